"""Reads a run's folder, finished or not."""

from __future__ import annotations

import io
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gmc_harness.errors import BenchError
from gmc_harness.experiments.problems import Problem
from gmc_harness.measuring.margins import CLOCKS, ROUND, STAGES, WALL
from gmc_harness.storage.folder import (
    MANIFEST,
    PROBLEMS,
    SAMPLE_COLUMNS,
    SAMPLES,
    read_json,
    read_manifest,
    read_tasks,
)
from gmc_harness.storage.small_times import TIMES, read_times

_SAMPLE_TYPES: dict[Any, Any] = {
    "problem": str, "implementation": str, "seconds": float, "process": int, "repetition": int,
}  # fmt: skip
_WORDS = ("status", "detail", "form")
_NUMBERS = (
    "error",
    "compile_seconds",
    "first_call_seconds",
    "checked_seconds",
    "peak_bytes",
    "goal",
    "margin",
)
_FACTS = (*_WORDS, *_NUMBERS)
_FIGURES = ("paper_flops", "necessary_bytes", "gemm_rate", "bandwidth", "stolen_share")


@dataclass(frozen=True, eq=False)
class Run:
    """`samples` has none from an implementation that failed on that problem in any process."""

    folder: Path
    manifest: dict[str, Any]
    problems: dict[str, Problem]
    samples: pd.DataFrame
    # A row per problem, process and implementation.
    outcomes: pd.DataFrame
    # A row per problem and process: its host, that host's state, and the roofline's inputs.
    tasks: pd.DataFrame
    plans: dict[tuple[str, str], dict[str, Any]]
    # By problem and implementation, then by process: the seconds of each step of the plan.
    step_seconds: dict[tuple[str, str], dict[int, list[float]]]
    # How the environment of any host overruled OpenBLAS.
    forced_blas: list[str]

    @property
    def implementations(self) -> list[str]:
        return list(self.manifest["implementations"])

    @cached_property
    def staged_samples(self) -> pd.DataFrame:
        """`samples`, with the `stage` and the `clock` that formats 1 and 2 imply."""
        implied = {"stage": ROUND, "clock": WALL}
        return self.samples.assign(**{k: v for k, v in implied.items() if k not in self.samples})

    @cached_property
    def failures(self) -> dict[tuple[str, str], str]:
        """What went wrong, by problem and implementation."""
        failed = self.outcomes[self.outcomes["status"] != "ok"]
        rows = zip(
            *(failed[key] for key in ("problem", "implementation", "status", "detail")), strict=True
        )
        return {(problem, name): f"{status}: {detail}" for problem, name, status, detail in rows}


def _read(
    folder: Path,
) -> tuple[dict[str, Any], dict[str, Problem], list[dict[str, Any]], pd.DataFrame]:
    if (folder / TIMES).exists() and not (folder / MANIFEST).exists():
        return read_times(folder)
    manifest, (tasks, _) = read_manifest(folder), read_tasks(folder)
    for key in ("config", "implementations", "threads", "machine", "versions", "blas", "started"):
        manifest[key]
    problems = {each["name"]: Problem(**each) for each in read_json(folder / PROBLEMS)}
    committed = None if manifest.get("finished") else tasks[-1]["samples_bytes"] if tasks else 0
    samples = _read_samples(folder / SAMPLES, committed, manifest["format_version"])
    return manifest, problems, tasks, samples


def load_run(folder: Path) -> Run:
    try:
        manifest, problems, tasks, samples = _read(folder)
        outcomes = pd.DataFrame(
            [
                (task["problem"], task["process"], name, *map(outcome.get, _FACTS))
                for task in tasks
                for name, outcome in task["outcomes"].items()
            ],
            columns=["problem", "process", "implementation", *_FACTS],
        ).astype(dict.fromkeys(_NUMBERS, float))
        figures = pd.DataFrame(
            [
                (task["problem"], task["host"], _setup(task, manifest), *map(task.get, _FIGURES))
                for task in tasks
            ],
            columns=["problem", "host", "setup", *_FIGURES],
        ).astype(dict.fromkeys(_FIGURES, float))
        plans = {
            (task["problem"], name): outcome["plan"]
            for task in tasks
            for name, outcome in task["outcomes"].items()
            if outcome.get("plan")
        }
        step_seconds = _step_seconds(tasks)
        forced = sorted({x for task in tasks for x in task.get("setup", {}).get("forced_blas", ())})
    except BenchError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise BenchError(
            f"The run in {folder} is damaged: {type(error).__name__}: {error}"
        ) from None
    if unknown := set(samples["problem"]) - problems.keys():
        raise BenchError(f"{folder / SAMPLES} names an unknown problem, '{min(unknown)}'.")
    keys = ["problem", "implementation"]
    failed = pd.MultiIndex.from_frame(outcomes.loc[outcomes["status"] != "ok", keys])
    samples = samples[~pd.MultiIndex.from_frame(samples[keys]).isin(failed)]
    return Run(folder, manifest, problems, samples, outcomes, figures, plans, step_seconds, forced)


def _setup(task: dict[str, Any], manifest: dict[str, Any]) -> str | None:
    """In words. In version 1, only that of the host which started the run is known."""
    setup = task.get("setup")
    if not setup and not any(each["status"] == "ok" for each in task["outcomes"].values()):
        return None
    if not setup and task["host"] != manifest["machine"]["host"]:
        return "not recorded"
    setup = setup or {
        **manifest["machine"],
        "blas": manifest["blas"],
        "engine": manifest.get("engine"),
    }
    cores = setup["cores"] and f"{setup['cores']} cores"
    parts = setup["processor"], cores, setup["blas"], setup["engine"]
    return ", ".join(filter(None, parts))


def _step_seconds(tasks: list[dict[str, Any]]) -> dict[tuple[str, str], dict[int, list[float]]]:
    found: dict[tuple[str, str], dict[int, list[float]]] = {}
    for task in tasks:
        for name, outcome in task["outcomes"].items():
            if seconds := list(map(float, outcome.get("step_seconds", ()))):
                found.setdefault((task["problem"], name), {})[task["process"]] = seconds
    return found


def _read_samples(path: Path, committed: int | None, version: int) -> pd.DataFrame:
    content = path.read_bytes()[:committed] if path.exists() else b""
    content = content if content.strip() else ",".join(SAMPLE_COLUMNS).encode()
    samples = pd.read_csv(io.BytesIO(content), dtype=_SAMPLE_TYPES, keep_default_na=False)
    words = {"stage": STAGES, "clock": CLOCKS} if version >= 3 else {}
    if missing := [name for name in (*_SAMPLE_TYPES, *words) if name not in samples]:
        raise BenchError(
            f"{path} has no column '{missing[0]}'. Its columns must be as gmc wrote them."
        )
    if not (np.isfinite(samples["seconds"]) & (samples["seconds"] > 0)).all():
        raise BenchError(f"{path} has a time that is not a positive number.")
    for name, known in words.items():
        if not samples[name].isin(known).all():
            raise BenchError(f"{path} has a {name} that is none of {', '.join(known)}.")
    if samples.duplicated(["problem", "implementation", "process", "repetition"]).any():
        raise BenchError(f"{path} has the same sample twice.")
    return samples


def log_times(samples: pd.DataFrame) -> pd.DataFrame:
    """A column per implementation, and a row per round in which they ran side by side."""
    index = ["problem", "process", "repetition"]
    wide = samples.pivot(index=index, columns="implementation", values="seconds")
    return wide.astype(float).apply(np.log)
