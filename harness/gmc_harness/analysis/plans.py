"""A check without noise: plans and FLOPs against a committed snapshot."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gmc
from gmc_harness.analysis.comparison import plan_changes
from gmc_harness.errors import BenchError
from gmc_harness.experiments.kinds import FUNCTION
from gmc_harness.experiments.problems import Problem
from gmc_harness.measuring.contenders.revision_peer import plan_record
from gmc_harness.storage.folder import read_json, write_atomically

Snapshot = dict[str, dict[str, Any]]


def current_plans(problems: Sequence[Problem]) -> Snapshot:
    """The default planner under the built-in time model and under FLOPs, and the paper's."""
    variants: dict[str, dict[str, Any]] = {
        "time": {"cost": gmc.TimeModel.built_in()},
        "flops": {"cost": "flops"},
        "paper": {"method": "paper"},
    }
    snapshot = {}
    for problem in (each for each in problems if each.kind != FUNCTION):
        for label, options in variants.items():
            record = plan_record(gmc.compile(problem.text, **options))
            snapshot[f"{problem.name} ({label})"] = {key: record[key] for key in ("flops", "steps")}
    return snapshot


def accept(snapshot: Snapshot, path: Path) -> None:
    """One plan to a line, so that a diff shows which have changed."""
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(plan)}" for name, plan in snapshot.items())
    write_atomically(path, f"{{\n{lines}\n}}\n".encode())


def differences(snapshot: Snapshot, path: Path) -> list[str]:
    if not path.exists():
        raise BenchError(f"There is no snapshot at {path}. Make one with --accept.")
    stored, lines = read_json(path), []
    try:
        for name in {**stored, **snapshot}:
            old, new = stored.get(name), snapshot.get(name)
            if not old or not new:
                lines.append(f"{name}: {'new' if new else 'gone'}")
            elif old != new:
                lines.append(f"{name}: {old['flops']:,} -> {new['flops']:,} FLOPs")
                lines += [f"    {change}" for change in plan_changes(old, new)]
    except (TypeError, KeyError, ValueError) as error:
        raise BenchError(f"{path} is damaged: {error}") from None
    return lines
