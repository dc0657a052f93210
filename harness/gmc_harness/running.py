"""Carries out an experiment: builds the peers, times each task, and stores it as it comes."""

import dataclasses
import hashlib
import statistics
from collections.abc import Callable, Collection, Iterator, Sequence
from datetime import UTC, datetime
from itertools import count, groupby
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from gmc.planner.timemodel import current_model
from gmc_baselines.interface import External
from gmc_harness import machine, store
from gmc_harness.capacity import require_memory
from gmc_harness.config import Experiment
from gmc_harness.errors import BenchError
from gmc_harness.implementations import by_name, is_peer
from gmc_harness.peers import build_all
from gmc_harness.problems import Problem
from gmc_harness.processes import claimed_cores, require_cores
from gmc_harness.tasks import Task, Worker

Done = Collection[tuple[str, int]]
# Takes tasks without their launches, and yields the record of each that is not yet done.
Executor = Callable[[Sequence[Task], Done], Iterator[dict[str, Any]]]
_RATE_PROBLEM = "Matrix A({0}, {0}) <>\nMatrix B({0}, {0}) <>\nX = A*B\n"


def manifest_for(experiment: Experiment, names: Sequence[str]) -> dict[str, Any]:
    model = current_model()
    return {
        "format_version": store.FORMAT_VERSION,
        "started": _now(),
        "finished": None,
        "config": experiment.to_dict(),
        "implementations": list(names),
        "threads": list(experiment.threads),
        "commit": machine.commit(),
        "code": machine.code_digest(),
        "machine": machine.describe_machine(),
        "versions": machine.versions(),
        "blas": machine.blas_name(),
        "time_model": hashlib.sha256(model.to_json().encode()).hexdigest()[:16],
    }


def default_folder(stem: str, manifest: dict[str, Any]) -> Path:
    """results/STEM-N: the unfinished run of this very experiment, or else the next free number."""
    for number in count(1):
        folder = Path("results", f"{stem}-{number}")
        if not folder.exists():
            break
        try:
            stored = store.read_manifest(folder)
        except BenchError:
            continue
        if not stored.get("finished") and not store.differences(manifest, stored):
            break
    return folder


def require_capacity(
    experiment: Experiment, problems: Sequence[Problem], names: Sequence[str]
) -> None:
    require_cores(max(experiment.threads))
    require_memory(problems, sum(isinstance(by_name(name), External) for name in names))


def time_problems(
    writer: store.RunWriter,
    experiment: Experiment,
    problems: Sequence[Problem],
    console: Console,
    execute: Executor,
) -> None:
    names = tuple(writer.manifest["implementations"])
    if writer.done:
        console.print(f"Resuming {writer.folder} after {len(writer.done)} finished tasks.")
    if "peers" not in writer.manifest:
        writer.update(peers=_measure_peers(experiment, names, execute))
    tasks = [
        Task(experiment, problem, process, names, {}, str(writer.scratch))
        for process in range(experiment.processes)
        for problem in problems
    ]
    columns = TextColumn("Timing"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    # It is redrawn between tasks only, so that it takes no time from one.
    with Progress(*columns, console=console, auto_refresh=False, speed_estimate_period=3600) as bar:
        row = bar.add_task("", total=len(tasks), completed=len(writer.done))
        for record in execute(tasks, writer.done):
            writer.add(record)
            bar.update(row, advance=1, refresh=True)
            if not console.is_terminal and len(writer.done) % max(1, len(tasks) // 10) == 0:
                left = bar.tasks[0].time_remaining
                suffix = f", about {left:.0f} s left" if left else ""
                console.print(f"Timed {len(writer.done)} of {len(tasks)} tasks{suffix}")


def execute_locally(tasks: Sequence[Task], done: Done) -> Iterator[dict[str, Any]]:
    """One worker process for each process number and thread count, one after another."""
    launched = [
        task for task in with_launches(tasks) if (task.problem.name, task.process) not in done
    ]
    for (_, threads), group in groupby(launched, lambda task: (task.process, task.problem.threads)):
        with claimed_cores(threads, wait=False) as cores, Worker(threads, cores) as worker:
            yield from map(worker.perform, group)


def with_launches(tasks: Sequence[Task]) -> list[Task]:
    """Build every peer's programs now, so that no compiler runs while anything is timed."""
    first = tasks[0]
    problems = [task.problem for task in tasks]
    launches = build_all(first.implementations, problems, first.experiment.peers)
    return [dataclasses.replace(task, launches=launches[task.problem.text]) for task in tasks]


def _measure_peers(
    experiment: Experiment, names: Sequence[str], execute: Executor
) -> dict[str, dict[str, Any]]:
    """Each peer's version and BLAS, and its dgemm rate as a share of gmc's in the same task."""
    peers = [name for name in names if is_peer(by_name(name))]
    if not peers or "gmc" not in names:
        return {}
    order, threads = experiment.roofline_order, max(experiment.threads)
    probing = dataclasses.replace(experiment, repetitions=7, close_repetitions=0, cold_cache=False)
    problem = Problem("dgemm", _RATE_PROBLEM.format(order), threads)
    (record,) = execute([Task(probing, problem, 0, ("gmc", *peers), {})], set())
    seconds: dict[str, list[float]] = {}
    for name, sample, _, _ in record["samples"]:
        seconds.setdefault(name, []).append(sample)
    found = {}
    for name in peers:
        outcome, distribution = record["outcomes"][name], getattr(by_name(name), "distribution", "")
        version = f"{distribution} {machine.versions().get(distribution)}" if distribution else "?"
        facts = {
            "version": outcome.get("version", version),
            "blas": outcome.get("blas", "NumPy's or SciPy's"),
        }
        if name in seconds and "gmc" in seconds:
            pairs = zip(seconds["gmc"], seconds[name], strict=True)
            facts["gemm_rate"] = 2 * order**3 / statistics.median(seconds[name])
            facts["share_of_our_rate"] = statistics.median(ours / theirs for ours, theirs in pairs)
        found[name] = facts
    return found


def mark_finished(writer: store.RunWriter) -> None:
    writer.update(finished=_now())


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
