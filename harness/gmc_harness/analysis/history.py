"""Stored runs by commit, and the steps among them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import numpy as np

from gmc_harness.analysis.comparison import common_baselines, relative_times
from gmc_harness.analysis.significance import SUITE_THRESHOLD
from gmc_harness.errors import BenchError
from gmc_harness.storage.folder import MANIFEST
from gmc_harness.storage.loading import Run, load_run
from gmc_harness.storage.small_times import TIMES

_LEAST_NOISE = 0.005
# A step has to lower the squared error by this many variances, times the log of the length.
_PENALTY = 5


@dataclass(frozen=True)
class Series:
    """Runs that can be compared. `values` are logs of gmc's time relative to the baselines."""

    title: str
    commits: list[str]
    values: list[float]
    # The index of the first run after each step.
    steps: list[int]

    def levels(self) -> list[tuple[int, int, float]]:
        bounds = pairwise([0, *self.steps, len(self.values)])
        return [
            (start, end, float(np.exp(np.mean(self.values[start:end])))) for start, end in bounds
        ]

    def changes(self) -> list[tuple[int, float]]:
        return [(after[0], after[2] / before[2] - 1) for before, after in pairwise(self.levels())]


def find_steps(values: Sequence[float]) -> list[int]:
    """The change points, without those too small for `compare` to call a change."""
    if len(values) < 4:
        return []
    # Most neighbours have no step between them, so their differences measure the noise.
    noise = max(_LEAST_NOISE, float(np.median(abs(np.diff(values)))) / 0.954)
    bounds = partition(values, _PENALTY * noise**2 * np.log(len(values)))
    levels = [np.mean(values[start:end]) for start, end in pairwise(bounds)]
    jumps = zip(bounds[1:-1], np.diff(levels), strict=True)
    return [int(index) for index, jump in jumps if abs(jump) >= np.log1p(SUITE_THRESHOLD)]


def partition(values: Sequence[float], penalty: float) -> list[int]:
    """The bounds of the levels, two values long or more, of least squared error plus penalties."""
    sums, squares = (np.cumsum([0, *np.power(values, power)]) for power in (1, 2))
    costs = np.full(len(values) + 1, np.inf)
    costs[0] = 0
    bounds = {0: [0]}
    for end in range(2, len(values) + 1):
        starts = np.arange(end - 1)
        errors = squares[end] - squares[starts] - (sums[end] - sums[starts]) ** 2 / (end - starts)
        start = int(np.argmin(costs[starts] + errors))
        costs[end] = costs[start] + errors[start] + penalty
        bounds[end] = [*bounds[start], end]
    return bounds[len(values)]


def collect_series(folders: Iterable[Path], say: Callable[[str], None]) -> list[Series]:
    groups: dict[tuple[object, ...], list[Run]] = {}
    marks = (path for each in folders for name in (MANIFEST, TIMES) for path in each.rglob(name))
    for folder in sorted({path.resolve().parent for path in marks}):
        try:
            run = load_run(folder)
        except BenchError as error:
            say(f"Skipping a run. {error}")
            continue
        machine, config = run.manifest["machine"], run.manifest["config"]
        # On a cluster, the host that started the run says nothing of those that timed it.
        timed_on = frozenset(run.tasks["setup"].dropna())
        setup = machine["host"], run.manifest["blas"], run.manifest["engine"], timed_on
        for threads in run.manifest["threads"] if run.manifest["finished"] else ():
            problems = tuple(each for each in run.problems.values() if each.threads == threads)
            key = (
                threads,
                *setup,
                machine["processor"],
                problems,
                config["cold_cache"],
                config["layout"],
                config.get("specialize", False),
            )
            groups.setdefault(key, []).append(run)
    found = [_series(runs, key[0]) for key, runs in groups.items()]
    if not any(series.values for series in found):
        raise BenchError("There is no finished run with gmc and a baseline to plot.")
    return [series for series in found if series.values]


def _series(runs: list[Run], threads: object) -> Series:
    def moment(run: Run) -> tuple[datetime, str]:
        started = run.manifest["started"]
        return datetime.fromisoformat((run.manifest["commit"] or {}).get("date", started)), started

    runs = sorted(runs, key=moment)
    first = runs[0].manifest
    names = {name for name, problem in runs[0].problems.items() if problem.threads == threads}
    yardsticks = common_baselines(runs, names)
    times = [relative_times(run, yardsticks).groupby("problem").mean() for run in runs]
    timed = sorted(names.intersection(*(each.index for each in times)))
    values = [float(each[timed].mean()) for each in times] if timed else []
    setups = sorted(set(runs[0].tasks["setup"].dropna()))
    heading = f"{first['machine']['host']}, {threads} thread(s), {len(timed)} problems"
    title = "\n".join([heading, *setups])
    return Series(title, [_commit_label(run) for run in runs], values, find_steps(values))


def _commit_label(run: Run) -> str:
    commit = run.manifest["commit"]
    return commit["id"][:7] + "+" * commit["dirty"] if commit else run.folder.name
