"""Restates the times.json that `make small` once wrote as a run's data. The file stays as it is."""

import statistics
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd

from gmc_harness.errors import BenchError
from gmc_harness.experiments.chains import small_chain
from gmc_harness.experiments.config import Experiment
from gmc_harness.experiments.kinds import CALL, STACK, small
from gmc_harness.experiments.problems import Problem, case_problem
from gmc_harness.measuring.margins import ROUND, WALL
from gmc_harness.storage.folder import FORMAT_VERSION, SAMPLE_COLUMNS, read_json

TIMES = "times.json"
_UNKNOWN = "not recorded"
Record = dict[str, Any]


def read_times(folder: Path) -> tuple[Record, dict[str, Problem], list[Record], pd.DataFrame]:
    """The manifest, the problems, the tasks and the samples."""
    stored = read_json(folder / TIMES)
    if stored["format"] != 1:
        raise BenchError(f"{folder / TIMES} has the unknown format {stored['format']}.")
    groups: dict[Problem, dict[str, list[Record]]] = defaultdict(lambda: defaultdict(list))
    for record in stored["records"]:
        groups[_problem(record, stored["seed"])][record["system"]].append(record)
    tasks: list[Record] = []
    rows = []
    for problem, systems in groups.items():
        outcomes = {}
        for name, record in _named(systems).items():
            failure = record.get("failure")
            outcomes[name] = {"status": "crashed" if failure else "ok", "detail": failure}
            outcomes[name]["form"] = record["variant"]
            # It has the time of one member.
            whole = (seconds * (problem.length or 1) for seconds in record["seconds"])
            rows += [
                (problem.name, name, seconds, 0, repetition, 0, _UNKNOWN, ROUND, WALL)
                for repetition, seconds in enumerate(whole)
            ]
        tasks.append(
            {"problem": problem.name, "process": 0, "host": _UNKNOWN, "outcomes": outcomes}
        )
    written = datetime.fromtimestamp((folder / TIMES).stat().st_mtime, UTC)
    rounds = max(len(record["seconds"]) for record in stored["records"])
    config = Experiment(seed=stored["seed"], processes=1, repetitions=rounds, chains=())
    machine = dict.fromkeys(("host", "platform"), _UNKNOWN)
    manifest = {
        "format_version": FORMAT_VERSION,
        **dict.fromkeys(("started", "finished"), written.isoformat(timespec="seconds")),
        "config": config.to_dict(),
        "implementations": list(dict.fromkeys(n for task in tasks for n in task["outcomes"])),
        "threads": [1],
        "machine": machine | {"processor": stored["processor"], "cores": None},
        "blas": "an unrecorded BLAS",
        "engine": None,
        **{key: stored[key] for key in ("versions", "commit")},
    }
    problems = {problem.name: problem for problem in groups}
    return manifest, problems, tasks, pd.DataFrame(rows, columns=list(SAMPLE_COLUMNS))


def _problem(record: Record, seed: int) -> Problem:
    case, order, members = record["problem"], record["order"], record["members"]
    if case in small.TUNED:
        text = small.TUNED[case].text(order)
    else:
        text = small_chain(seed, int(case.removeprefix("chain")) - 1, order)
    return case_problem(STACK if members else CALL, case, order, text, length=members)


def _named(systems: dict[str, list[Record]]) -> dict[str, Record]:
    """A system's fastest form has its name. If it has several, each is also SYSTEM-FORM."""

    def rank(record: Record) -> tuple[bool, float]:
        return "failure" in record, statistics.median(record["seconds"] or [0])

    named = {system: min(records, key=rank) for system, records in systems.items()}
    for system, records in systems.items():
        named |= {f"{system}-{each['variant']}": each for each in records if len(records) > 1}
    return named
