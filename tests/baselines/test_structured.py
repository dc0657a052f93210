"""The generator of structured chains, their operands, and the rivals on them."""

from pathlib import Path

import numpy as np
import pytest

from gmc.language import parse
from gmc_baselines.interface import is_sparse
from gmc_harness.commands.common import experiment_from, names_for, terminal
from gmc_harness.commands.main import main
from gmc_harness.experiments import config
from gmc_harness.experiments.kinds import STRUCTURED
from gmc_harness.experiments.kinds.structured import STRUCTURES, has_structure
from gmc_harness.experiments.operands import operands_for
from gmc_harness.experiments.problems import problems_of
from gmc_harness.measuring.contenders.workloads import workload_for
from gmc_harness.measuring.tasks import Task
from gmc_harness.storage.loading import load_run
from support.external import require_peer

SIZES = {"min_size": 2, "max_size": 24, "size_step": 1, "min_length": 1, "max_length": 5}
WRITTEN = """
Matrix S(12, 12) <Sparse(0.3), SPD>
Matrix D(12, 12) <Diagonal>
Matrix A(3, 3)
Matrix B(12, 4)
Scalar a
IdentityMatrix I(12, 12)
X = inv(S + a*I + D) * kron(A, B^T*B)[:, 11::-2]
Y = block([[S, B], [B^T, 0]]) * vstack([B, B[0:4, :]]) * pinv(B)
z = det(A) + logdet(S) + trace(S*D*S) + (B^T*S*B)[0, 1]
"""


def chains(count=80, structures=STRUCTURES):
    table = {"chains": {"count": count, "structures": structures, **SIZES}}
    return problems_of(config.from_dict(table), Path())


def error(name, problem):
    workload = workload_for(Task(config.Experiment(), problem, 0, (), {}), Path())
    return workload.error(workload.in_process(name).results)


@pytest.mark.parametrize(
    ("structure", "word"),
    list(zip(STRUCTURES, ("Sparse(", "Banded(", "kron(", "block_diag("), strict=True)),
)
def test_every_chain_has_the_structure_that_was_asked_for(structure, word):
    problems = chains(40, [structure])
    assert all(word in each.text and has_structure(each.formula()) for each in problems)
    texts = "".join(each.text for each in problems)
    assert (
        "inv(trans(" in texts and sum(x in texts for x in ("Sparse", "Band", "kron", "block")) == 1
    )


@pytest.mark.parametrize(
    "declared",
    [
        "Sparse(0.1)",
        "Sparse(0.1), SPD",
        "Sparse, LowerTriangular",
        "Banded(1, 3)",
        "Banded(2, 2), SPD",
    ],
)
def test_a_sparse_operand_has_its_properties_and_is_well_conditioned(declared):
    formula = parse(f"Matrix A(80, 80) <{declared}>\nX = A*A")
    (values,), (operand,) = operands_for(formula, "seed"), formula.inputs
    full, (below, above) = values.toarray(), operand.widths or (79, 79 * ("Lower" not in declared))
    assert is_sparse(operand) and 80 <= values.nnz < 800 and np.linalg.cond(full) < 10
    assert np.array_equal(full, np.triu(np.tril(full, above), -below))
    if "SPD" in declared:
        assert np.array_equal(full, full.T) and np.linalg.eigvalsh(full).min() > 0


@pytest.mark.parametrize("name", ["gmc", "scipy-sparse", "cola"])
def test_each_is_right_on_random_chains(name):
    require_peer(name)
    assert [each.text for each in chains() if not error(name, each) < 1e-11] == []


def test_scipy_sparse_is_right_on_a_formula_file(tmp_path):
    (tmp_path / "f.gmc").write_text(WRITTEN)
    experiment, (problem,) = experiment_from(tmp_path, config.Experiment())
    assert names_for(experiment, [problem], terminal()) == ["gmc", "scipy-sparse"]
    assert problem.kind == STRUCTURED and error("scipy-sparse", problem) < 1e-11


def test_a_run_gives_each_chain_the_rivals_that_can_express_it(tmp_path):
    sizes = "count = 2\nmin_size = 12\nmax_size = 12\n"
    (tmp_path / "c.toml").write_text(
        "implementations = ['gmc', 'multi_dot', 'scipy-sparse']\n"
        "processes = 1\nmin_sample_seconds = 0\nroofline_order = 32\n"
        f"[[chains]]\n{sizes}[[chains]]\n{sizes}structures = ['kronecker', 'sparse']"
    )
    assert main(["run", str(tmp_path / "c.toml"), "--out", str(tmp_path / "run")]) == 0
    timed = load_run(tmp_path / "run").samples.groupby("problem")["implementation"].agg(set)
    assert timed.tolist() == [{"gmc", "multi_dot"}] * 2 + [{"gmc", "scipy-sparse"}] * 2
