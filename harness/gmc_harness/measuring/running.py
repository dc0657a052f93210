"""Carries out tasks on this machine: builds the peers, then times one task after another."""

import contextlib
import dataclasses
import hashlib
import importlib.metadata
import json
import statistics
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from gmc import Error
from gmc_baselines.interface import External
from gmc_harness.experiments.capacity import require_memory
from gmc_harness.experiments.config import Experiment
from gmc_harness.experiments.problems import Problem
from gmc_harness.measuring import machine
from gmc_harness.measuring.contenders.implementations import by_name, is_peer, registry
from gmc_harness.measuring.contenders.peers import build_all
from gmc_harness.measuring.processes import claimed_cores, require_cores
from gmc_harness.measuring.tasks import Task, Worker

Done = Collection[tuple[str, int]]
# Takes tasks without their launches, and yields the record of each that is not yet done.
Executor = Callable[[Sequence[Task], Done], Iterator[dict[str, Any]]]
# Large enough for a BLAS to reach its rate.
_RATE_ORDER = 1200
_RATE_PROBLEM = "Matrix A({0}, {0}) <>\nMatrix B({0}, {0}) <>\nX = A*B\n"


def require_capacity(
    experiment: Experiment, problems: Sequence[Problem], names: Sequence[str]
) -> None:
    require_cores(max(experiment.threads))
    require_memory(problems, sum(isinstance(by_name(name), External) for name in names))


def execute_locally(tasks: Sequence[Task], done: Done) -> Generator[dict[str, Any], None, None]:
    """One worker process for each process number and thread count, one after another."""
    launched = [
        task for task in with_launches(tasks) if (task.problem.name, task.process) not in done
    ]
    for (_, threads), group in groupby(launched, _worker_of):
        with claimed_cores(threads, wait=False) as cores, Worker(threads, cores) as worker:
            yield from map(worker.perform, group)


def _worker_of(task: Task) -> tuple[int | None, int]:
    """A worker that only drives external peers can stay, since it restarts them itself."""
    is_driver = set(task.implementations) <= task.launches.keys()
    return None if is_driver else task.process, task.problem.threads


def with_launches(tasks: Sequence[Task]) -> list[Task]:
    """Build every peer's programs now, so that no compiler runs while anything is timed."""
    names = list(dict.fromkeys(name for task in tasks for name in task.implementations))
    launches = build_all(names, [task.problem for task in tasks], tasks[0].experiment.peers)
    return [dataclasses.replace(task, launches=launches[task.problem.text]) for task in tasks]


def check(experiment: Experiment, problems: Sequence[Problem], names: Sequence[str]) -> list[str]:
    """Compile and check everything, and time nothing. The result says what has failed."""
    tasks = [Task(experiment, each, 0, tuple(names), {}, only_checks=True) for each in problems]
    return [
        f"{name} on {record['problem']}: {outcome['status']}: {outcome['detail']}"
        for record in execute_locally(tasks, ())
        for name, outcome in record["outcomes"].items()
        if outcome["status"] != "ok"
    ]


def system_versions(
    experiment: Experiment, names: Sequence[str], problems: Sequence[Problem]
) -> dict[str, str]:
    """What identifies each peer and file of functions: a distribution, or a digest."""
    files = [Path(file) for file in dict.fromkeys(each.file for each in problems if each.file)]
    found = {path.name: hashlib.sha256(path.read_bytes()).hexdigest()[:16] for path in files}
    for system in map(by_name, names):
        if isinstance(system, External):
            formula = Problem("dgemm", _RATE_PROBLEM.format(experiment.roofline_order), 1).formula()
            with contextlib.suppress(Error):
                text = json.dumps(system.unit([formula], experiment.peers))
                found[system.name] = hashlib.sha256(text.encode()).hexdigest()[:16]
        elif system.distribution:
            found[system.name] = importlib.metadata.version(system.distribution)
    return found


def measure_peers(
    experiment: Experiment, names: Sequence[str], execute: Executor
) -> dict[str, dict[str, Any]]:
    """Each peer's version and BLAS, and its dgemm rate as a share of gmc's in the same task."""
    peers = [name for name in names if name in registry() and is_peer(by_name(name))]
    if not peers or "gmc" not in names or not (experiment.chains or experiment.formulas):
        return {}
    order, threads = min(experiment.roofline_order, _RATE_ORDER), max(experiment.threads)
    probing = dataclasses.replace(
        experiment,
        repetitions=5,
        close_repetitions=0,
        precision=0,
        cold_cache=False,
    )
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
