"""`gmc-bench regress`: times a git revision against the working tree, until it can decide."""

import argparse
import math
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from gmc_harness.analysis.comparison import Comparison, compare_versions
from gmc_harness.commands.common import experiment_from, terminal
from gmc_harness.errors import BenchError
from gmc_harness.experiments.config import Chains, Experiment
from gmc_harness.experiments.problems import Problem
from gmc_harness.measuring import running
from gmc_harness.measuring.contenders import revisions
from gmc_harness.measuring.contenders.emitted import AFTER, BEFORE
from gmc_harness.measuring.tasks import Task
from gmc_harness.presentation.comparison import print_comparison
from gmc_harness.storage.folder import RunWriter, read_tasks
from gmc_harness.storage.loading import load_run
from gmc_harness.storage.manifest import manifest_for

# That of configs/regress.toml, so that the command works at any point of a bisection.
DEFAULT_EXPERIMENT = Experiment(
    processes=5,
    repetitions=9,
    min_sample_seconds=0.001,
    roofline_order=300,
    implementations=("gmc", "left-to-right", "armadillo-order"),
    chains=(Chains(count=20, max_size=300),),
)
DEFAULT_BUDGET = 240.0
# The run is judged at most this often, each time with half as many processes more.
LOOKS = 8


def execute(arguments: argparse.Namespace) -> int:
    experiment, problems = experiment_from(arguments.config, DEFAULT_EXPERIMENT)
    budget = arguments.budget
    if budget is None:
        budget = 0 if arguments.config and not experiment.precision else DEFAULT_BUDGET
    if not budget >= 0:
        raise BenchError("--budget must be a number of seconds, 0 or more.")
    say, root = terminal(stderr=True).print, revisions.checkout_root()
    with tempfile.TemporaryDirectory() as scratch:
        # Both are copies, in paths of one length, so that nothing but their code differs.
        old = revisions.export(root, arguments.revision, Path(scratch, "old"))
        new = revisions.copy_working_tree(root, Path(scratch, "new"))
        old = revisions.importable(old, arguments.revision, say)
        new = revisions.importable(new, "the working tree", say)
        comparison = compare_trees(old, new, experiment, problems, budget, say)
    print_comparison(comparison, arguments.format, terminal())
    return comparison.exit_status


def compare_trees(
    old: Path,
    new: Path,
    experiment: Experiment,
    problems: Sequence[Problem],
    budget: float,
    say: Callable[[str], None],
) -> Comparison:
    """The experiment's processes always run. More follow for up to `budget` seconds in all."""
    if experiment.precision:
        least = DEFAULT_EXPERIMENT
        experiment = replace(
            experiment,
            processes=max(experiment.processes, least.processes),
            repetitions=max(experiment.repetitions, least.repetitions),
        )
    trees = {BEFORE: str(old), AFTER: str(new)}
    experiment = replace(experiment, peers=trees, close_repetitions=0, precision=0)
    running.require_capacity(experiment, problems, list(trees))
    looks, planned = (LOOKS, max(2, experiment.processes)) if budget else (1, experiment.processes)
    with (
        tempfile.TemporaryDirectory() as scratch,
        RunWriter(Path(scratch), manifest_for(experiment, list(trees)), problems) as writer,
    ):
        start, done, wanted = time.monotonic(), 0, problems

        def has_time() -> bool:
            return (time.monotonic() - start) * (done + 1) / done < budget

        for look in range(looks):
            # Steps are timed for the kernels' verdicts, which need every problem.
            profiles = len(wanted) == len(problems)
            tasks = _tasks(experiment, wanted, range(done, planned), writer.scratch, profiles)
            with closing(running.execute_locally(tasks, ())) as records:
                for count, record in enumerate(records, start=1):
                    writer.add(record)
                    if count % len(wanted) == 0:
                        done += 1
                        if look and not has_time():
                            break
            notes = _version_notes(writer.folder)
            comparison = compare_versions(load_run(writer.folder), BEFORE, AFTER, looks)
            progress = f"{done} processes in {time.monotonic() - start:.0f} s"
            say(f"Timed {progress}")
            if comparison.is_decided or not has_time():
                break
            planned = math.ceil(1.5 * planned)
            wanted = [each for each in problems if each.name in comparison.open_problems]
    notes += comparison.notes
    if comparison.is_decided:
        notes.append(f"Decided after {progress}.")
    else:
        notes.append(f"Stopped after {progress}, with some verdicts open. Raise --budget for more.")
    return replace(comparison, notes=notes)


def _tasks(
    experiment: Experiment,
    problems: Sequence[Problem],
    processes: range,
    scratch: Path,
    profiles: bool,
) -> list[Task]:
    # Taking turns to start first cancels whatever that is worth.
    orders = (BEFORE, AFTER), (AFTER, BEFORE)
    return [
        Task(experiment, problem, process, orders[process % 2], {}, str(scratch), profiles=profiles)
        for process in processes
        for problem in problems
    ]


def _version_notes(folder: Path) -> list[str]:
    """Among other things, this shows an extension that did not load."""
    outcomes = [task["outcomes"] for task in read_tasks(folder)[0]]
    old, new = (
        next((each[name]["version"] for each in outcomes if "version" in each[name]), None)
        for name in (BEFORE, AFTER)
    )
    if old is None:
        raise BenchError(f"The revision does not run: {outcomes[0][BEFORE].get('detail')}")
    return [f"Before: {old}. After: {new}."] if new and old != new else []
