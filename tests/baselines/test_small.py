"""Every form in which a rival is given a small problem has the right results."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from gmc_baselines.small import loops
from gmc_baselines.small.forms import FORMS
from gmc_baselines.small.work import defined
from gmc_harness.experiments import config
from gmc_harness.experiments.kinds.subjects import numbers
from gmc_harness.experiments.problems import problems_of
from gmc_harness.measuring.contenders.workloads import workload_for
from gmc_harness.measuring.running import check
from gmc_harness.measuring.tasks import Task
from support.external import require_peer


def workloads(**table):
    experiment = config.from_dict({"seed": 1, **table})
    for problem in problems_of(experiment, Path()):
        yield workload_for(Task(experiment, problem, 0, (), {}), Path())


def error(workload, function, arguments):
    return workload.error([numbers(function(*arguments))])


@pytest.mark.parametrize(
    "table",
    [
        {"calls": {"orders": [2, 5], "random_chains": 60}},
        {"stacks": {"orders": [2, 5], "random_chains": 60, "members": 3}},
        {"recurrences": {"orders": [2, 3, 5], "steps": 5}},
    ],
    ids=lambda table: next(iter(table)),
)
def test_numpy_and_the_loops_for_numba_are_right(table):
    """The loops run as plain Python here, which also checks their indices."""
    kernels = SimpleNamespace(on_the_stack=lambda count: np.full(count, np.nan))
    for workload in workloads(**table):
        work = workload.work
        plain = defined(loops.source(work), np=np, k=kernels), work.tuned.operands
        for call in (plain, *FORMS["numpy"](work).values()):
            assert error(workload, *call) < 1e-11, workload.problem.name


def test_no_recurrence_lets_rounding_errors_grow():
    """A tuned form takes its state to be symmetric, which rounding makes slightly untrue."""
    for workload in workloads(recurrences={"orders": [3, 8, 12], "steps": 1000}):
        assert error(workload, *FORMS["numpy"](workload.work)["tuned"]) < 1e-11


@pytest.mark.parametrize("system", ["numba", "numba-loops", "jax"])
def test_a_compiled_recurrence_is_right(system):
    require_peer(system.removesuffix("-loops"))
    table = {"orders": 2, "names": "rts_smoother" if system == "jax" else "recursive_least_squares"}
    experiment = config.from_dict({"recurrences": table | {"steps": 4}})
    assert check(experiment, problems_of(experiment, Path()), [system]) == []


def test_one_wrong_member_is_noticed():
    (workload,) = workloads(stacks={"orders": 3, "names": "mahalanobis", "members": 300})
    (right,) = workload.expected
    for spoilt in (right[-1] * (1 + 1e-6), np.nan):
        wrong = np.concatenate([right[:-1], np.broadcast_to(spoilt, right[-1:].shape)])
        assert workload.error([[right], [wrong]]) > 1e-7
    assert workload.error([[right]]) == 0 and workload.error([[right[1:]]]) == np.inf
