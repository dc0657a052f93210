"""`gmc-bench run`: times an experiment, and stores each task as it comes."""

import argparse
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from gmc_harness.analysis.summary import forced_blas_warnings
from gmc_harness.commands.common import experiment_from, names_for, terminal
from gmc_harness.commands.report import report
from gmc_harness.experiments import config
from gmc_harness.experiments.config import Experiment
from gmc_harness.experiments.problems import Problem, safe_label
from gmc_harness.measuring import running
from gmc_harness.measuring.contenders import implementations
from gmc_harness.measuring.tasks import Task
from gmc_harness.storage.folder import RunWriter, read_tasks
from gmc_harness.storage.manifest import default_folder, manifest_for, mark_finished

# That of configs/default.toml.
DEFAULT_EXPERIMENT = config.from_dict({"processes": 1, "precision": 0.03, "budget_seconds": 2})


def execute(arguments: argparse.Namespace) -> int:
    experiment, problems = experiment_from(arguments.config, DEFAULT_EXPERIMENT, arguments.threads)
    stem = safe_label(arguments.config.resolve().stem) if arguments.config else "default"
    return run(experiment, problems, stem, arguments.out, arguments.scheduler)


def run(
    experiment: Experiment,
    problems: Sequence[Problem],
    stem: str,
    out: Path | None,
    scheduler: str | None = None,
) -> int:
    console = terminal(stderr=True)
    names = names_for(experiment, problems, console)
    executor: running.Executor = running.execute_locally
    if scheduler:
        from gmc_harness.measuring.cluster import execute_on_cluster

        executor = partial(execute_on_cluster, scheduler)
    else:
        running.require_capacity(experiment, problems, names)
    manifest = manifest_for(experiment, names)
    manifest["systems"] = running.system_versions(experiment, names, problems)
    folder = out or default_folder(stem, manifest)
    with RunWriter(folder, manifest, problems) as writer:
        console.print(f"Running {len(problems)} problems on {manifest['blas']}, into {folder}")
        for warning in forced_blas_warnings(manifest["forced_blas"]):
            console.print(f"Warning: {warning}", style="yellow")
        time_problems(writer, experiment, problems, console, executor)
        # The report comes first, so that a run which says it is finished has one.
        status = report(folder, finishing=True)
        mark_finished(writer)
    return status


def time_problems(
    writer: RunWriter,
    experiment: Experiment,
    problems: Sequence[Problem],
    console: Console,
    execute: running.Executor,
) -> None:
    names = tuple(writer.manifest["implementations"])
    if writer.done:
        console.print(f"Resuming {writer.folder} after {len(writer.done)} finished tasks.")
    if "peers" not in writer.manifest:
        writer.update(peers=running.measure_peers(experiment, names, execute))
    total = experiment.processes * len(problems)
    columns = TextColumn("Timing"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    # It is redrawn between tasks only, so that it takes no time from one.
    with Progress(*columns, console=console, auto_refresh=False, speed_estimate_period=3600) as bar:
        row = bar.add_task("", total=total, completed=len(writer.done))
        for record in _records(writer, experiment, problems, execute):
            writer.add(record)
            bar.update(row, advance=1, refresh=True)
            if not console.is_terminal and len(writer.done) % max(1, total // 10) == 0:
                left = bar.tasks[0].time_remaining
                suffix = f", about {left:.0f} s left" if left else ""
                console.print(f"Timed {len(writer.done)} of {total} tasks{suffix}")


def _records(
    writer: RunWriter,
    experiment: Experiment,
    problems: Sequence[Problem],
    execute: running.Executor,
) -> Iterator[dict[str, Any]]:
    """When sampling is adaptive, only the first process times the distant rivals."""
    names, scratch = tuple(writer.manifest["implementations"]), str(writer.scratch)
    first = [Task(experiment, each, 0, names, {}, scratch, profiles=True) for each in problems]
    chosen = {problem.name: names for problem in problems}
    if experiment.precision:
        yield from execute(first, writer.done)
        first, by_name = [], {problem.name: problem for problem in problems}
        for task in read_tasks(writer.folder)[0]:
            if task["process"] == 0:
                distant = {n for n, each in task["outcomes"].items() if each.get("close") is False}
                distant.discard(implementations.yardstick(names, by_name[task["problem"]].kind))
                chosen[task["problem"]] = tuple(name for name in names if name not in distant)
    later = [
        Task(experiment, problem, process, chosen[problem.name], {}, scratch)
        for process in range(1, experiment.processes)
        for problem in problems
    ]
    if first or later:
        yield from execute(first + later, writer.done)
