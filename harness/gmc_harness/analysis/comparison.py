"""Compares two runs, or two versions within one run, problem by problem."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

from gmc.commands.console import FINDING, FINE
from gmc_harness.analysis import significance
from gmc_harness.analysis.kernels import kernel_changes
from gmc_harness.analysis.ratios import beside_gmc, counted
from gmc_harness.analysis.significance import Evidence
from gmc_harness.errors import BenchError
from gmc_harness.measuring.contenders.implementations import PLANNED_BASELINE, is_ours, yardstick
from gmc_harness.storage.loading import Run, log_times

NEWLY_FAILING, FIXED, STILL_FAILING, NOT_TIMED = (
    "newly failing",
    "fixed",
    "still failing",
    "not timed",
)
# The clock's own cost blurs a kernel that takes less of the time than this.
_LEAST_KERNEL_SHARE = 0.01
# A kernel with this share of a move of the suite is not called unchanged, however little it moved.
_ACCOUNTING_SHARE = 0.2
Plans = Mapping[str, Mapping[str, Any] | None]


@dataclass(frozen=True)
class ProblemVerdict:
    problem: str
    verdict: str
    evidence: Evidence = Evidence(np.nan, np.nan)  # noqa: RUF009
    failure: str = ""
    flops: tuple[int | None, int | None] = (None, None)
    # The steps that went, with "-", and that came, with "+".
    plan_changes: tuple[str, ...] = ()


@dataclass(frozen=True)
class KernelVerdict:
    kernel: str
    verdict: str
    evidence: Evidence
    # Of the time of the problems whose plan is unchanged.
    share: float
    # Its part in the suite's change: its own change, times its share of the whole suite.
    contribution: float = 0.0
    # Lower than the usual one if it accounts for a move of the suite.
    threshold: float = significance.KERNEL_THRESHOLD


@dataclass(frozen=True)
class Comparison:
    verdict: str
    evidence: Evidence
    problems: list[ProblemVerdict]
    notes: list[str] = field(default_factory=list)
    suite_threshold: float = significance.SUITE_THRESHOLD
    kernels: list[KernelVerdict] = field(default_factory=list)
    # The part in the suite's change of the problems whose plan has changed.
    replanned: float = 0.0

    @property
    def has_moved(self) -> bool:
        return self.verdict in (significance.SLOWER, significance.FASTER)

    @property
    def is_decided(self) -> bool:
        """Whether more samples would be wasted."""
        return not self.open_problems

    @property
    def open_problems(self) -> list[str]:
        """Those to time again. A verdict on the suite or on a kernel needs them all."""
        if any(each.verdict == NEWLY_FAILING for each in self.problems):
            return []

        def is_open(evidence: Evidence, threshold: float) -> bool:
            return not np.isnan(evidence.p) and not significance.is_decided(evidence, threshold)

        needs_all = is_open(self.evidence, self.suite_threshold) or any(
            is_open(each.evidence, each.threshold) for each in self.kernels
        )
        return [
            each.problem
            for each in self.problems
            if needs_all or is_open(each.evidence, significance.PROBLEM_THRESHOLD)
        ]

    @property
    def detectable(self) -> dict[str, float]:
        """The slowdown that would show in the suite, and in a typical problem or kernel."""
        return {
            what: median(significance.detectable(evidence, threshold) for evidence in tests)
            for what, (threshold, tests) in self._tests().items()
            if tests
        }

    def _tests(self) -> dict[str, tuple[float, list[Evidence]]]:
        found = {
            "suite": (self.suite_threshold, [self.evidence]),
            "problem": (significance.PROBLEM_THRESHOLD, [e.evidence for e in self.problems]),
            "kernel": (significance.KERNEL_THRESHOLD, [e.evidence for e in self.kernels]),
        }
        return {
            what: (threshold, [each for each in tests if not np.isnan(each.p)])
            for what, (threshold, tests) in found.items()
        }

    @property
    def exit_status(self) -> int:
        found = {self.verdict, *(each.verdict for each in self.problems)}
        found |= {each.verdict for each in self.kernels}
        return FINDING if found & {significance.SLOWER, NEWLY_FAILING} else FINE


@dataclass(frozen=True)
class Side:
    """One version: a value per problem and process, its failures, and its plans."""

    values: pd.Series[float]
    failures: Mapping[str, str]
    plans: Plans

    @classmethod
    def of(cls, run: Run, name: str, values: pd.Series[float]) -> Side:
        failures = {problem: text for (problem, each), text in run.failures.items() if each == name}
        stored = {problem: plan for (problem, each), plan in run.plans.items() if each == name}
        return cls(values.dropna(), failures, stored)


def compare_runs(old: Run, new: Run) -> Comparison:
    shared = _shared_problems(old, new)
    yardsticks = common_baselines([old, new], shared)
    before, after = (Side.of(run, "gmc", relative_times(run, yardsticks)) for run in (old, new))
    notes = []
    if skipped := len(old.problems.keys() | new.problems.keys()) - len(shared):
        notes.append(f"{skipped} problems are not the same in both runs, and are left out.")
    notes += [f"{run.folder} is unfinished." for run in (old, new) if not run.manifest["finished"]]
    if set(old.tasks["setup"].dropna()) != set(new.tasks["setup"].dropna()):
        notes.append(
            "The processor, BLAS or engine differs, which can move gmc against the baselines."
        )
    if all(run.samples["process"].nunique() > 1 for run in (old, new)):
        suite, by_problem = _across_processes(before, after, significance.unpaired)
    else:
        notes.append(
            "A run has one process, so the noise is taken from the spread among the problems. "
            "Whatever that process did to all of them alike counts as a change."
        )
        first, second = (side.values.groupby("problem").mean() for side in (before, after))
        changes = (second - first).dropna()
        suite, each = significance.across_problems(changes)
        by_problem = dict(zip(changes.index, each, strict=True))
    return judge(shared, before, after, suite, by_problem, notes)


def compare_versions(run: Run, old: str, new: str, looks: int) -> Comparison:
    """Two versions that ran side by side. `looks` is how often a growing run may be judged."""

    def test(changes: Any) -> Evidence:
        return significance.one_of(looks, significance.paired(changes))

    logs = log_times(run.samples).reindex(columns=[old, new])
    changes = (logs[new] - logs[old]).groupby(["problem", "process"]).median()
    sides = Side.of(run, old, 0 * changes), Side.of(run, new, changes)
    comparison = judge(
        list(run.problems),
        *sides,
        *_across_processes(*sides, lambda zeros, values: test(values)),
        [],
        significance.PAIRED_SUITE_THRESHOLD,
    )
    if not {old, new} <= {name for _, name in run.step_seconds}:
        note = "No kernel can be named, since one of the versions does not time its steps."
        return replace(comparison, notes=[note])
    by_kernel, shares = kernel_changes(run, old, new)
    shares = shares[shares >= _LEAST_KERNEL_SHARE]
    tested = significance.holm([test(by_kernel.loc[name].dropna()) for name in shares.index])
    timed = [each for each in comparison.problems if not np.isnan(each.evidence.change)]
    replanned = [np.log1p(each.evidence.change) for each in timed if each.plan_changes]
    # Logarithms add up. This turns one into its part of the suite's relative change.
    move = comparison.evidence.change
    scale = (move / np.log1p(move) if move else 1) / max(1, len(timed))
    kernels = []
    for (name, share), each in zip(shares.items(), tested, strict=True):
        part = float(np.log1p(each.change) * share * (len(timed) - len(replanned)) * scale)
        threshold = significance.KERNEL_THRESHOLD
        if comparison.has_moved and part / move >= _ACCOUNTING_SHARE:
            threshold = min(threshold, abs(each.change * _ACCOUNTING_SHARE * move / part) / 2)
        verdict = significance.verdict(each, threshold)
        kernels.append(KernelVerdict(str(name), verdict, each, share, part, threshold))
    return replace(comparison, kernels=kernels, replanned=float(sum(replanned) * scale))


def common_baselines(runs: list[Run], problems: Collection[str]) -> set[tuple[str, str]]:
    """For each problem, the baselines that have samples in every process of every run."""
    timed = set.intersection(*map(_always_timed, runs))
    usable = {
        (problem, name) for problem, name in timed if problem in problems and not is_ours(name)
    }
    independent = {pair for pair in usable if pair[1] != PLANNED_BASELINE}
    return independent or usable


def _always_timed(run: Run) -> set[tuple[str, str]]:
    samples = run.samples
    if run.manifest["config"]["precision"] and run.manifest["config"]["processes"] > 1:
        # Which others a later process times depends on how fast gmc is.
        kept = {name: yardstick(run.implementations, x.kind) for name, x in run.problems.items()}
        samples = samples[samples["implementation"] == samples["problem"].map(kept)]
    return set(zip(samples["problem"], samples["implementation"], strict=True))


def relative_times(run: Run, yardsticks: set[tuple[str, str]]) -> pd.Series[float]:
    """By problem and process: the median of log(gmc / a baseline), averaged over the baselines."""
    keys = ["problem", "process", "implementation"]
    samples = beside_gmc(counted(run.staged_samples, keys))
    is_used = pd.MultiIndex.from_frame(samples[["problem", "implementation"]]).isin(yardsticks)
    return -samples[is_used].groupby(keys)["ratio"].median().groupby(keys[:2]).mean()


def _across_processes(
    old: Side, new: Side, test: Callable[[Any, Any], Evidence]
) -> tuple[Evidence, dict[str, Evidence]]:
    """The evidence on the suite, and on each problem that both sides have timed."""
    tables = [
        side.values.unstack("process") if len(side.values) else pd.DataFrame()
        for side in (old, new)
    ]
    timed = list(tables[0].index.intersection(tables[1].index))
    tables = [table.loc[timed] for table in tables]
    rows = zip(*(table.to_numpy(float) for table in tables), strict=True)
    tested = [test(a[~np.isnan(a)], b[~np.isnan(b)]) for a, b in rows]
    # Only processes that timed every problem estimate the same mean.
    means = [table.dropna(axis=1).mean().to_numpy() for table in tables]
    suite = test(*means) if timed and all(map(len, means)) else Evidence(np.nan, np.nan)
    return suite, dict(zip(timed, tested, strict=True))


def judge(
    problems: list[str],
    old: Side,
    new: Side,
    suite: Evidence,
    by_problem: Mapping[str, Evidence],
    notes: list[str],
    threshold: float = significance.SUITE_THRESHOLD,
) -> Comparison:
    tested = significance.holm(list(by_problem.values()))
    evidence = dict(zip(by_problem, tested, strict=True))
    results = [_problem_verdict(name, old, new, evidence.get(name)) for name in problems]
    comparison = Comparison(
        significance.verdict(suite, threshold), suite, results, notes, threshold
    )
    if comparison.exit_status == FINE and all(np.isnan(each.p) for each in tested):
        raise BenchError(
            "Nothing is comparable: a verdict needs problems on which both gmc and a baseline were "
            "timed: at least five of them, or at least two worker processes on each side "
            "(`processes` in the config)."
        )
    return comparison


def plan_changes(old: Mapping[str, Any] | None, new: Mapping[str, Any] | None) -> tuple[str, ...]:
    if not old or not new:
        return ()
    return tuple(line for line in difflib.ndiff(old["steps"], new["steps"]) if line[0] in "+-")


def _problem_verdict(name: str, old: Side, new: Side, evidence: Evidence | None) -> ProblemVerdict:
    before, after = old.plans.get(name), new.plans.get(name)
    if name in new.failures:
        verdict = STILL_FAILING if name in old.failures else NEWLY_FAILING
    elif evidence is None:
        verdict = FIXED if name in old.failures and after else NOT_TIMED
    else:
        verdict = significance.verdict(evidence, significance.PROBLEM_THRESHOLD)
    return ProblemVerdict(
        name,
        verdict,
        evidence or Evidence(np.nan, np.nan),
        new.failures.get(name, ""),
        (before["flops"] if before else None, after["flops"] if after else None),
        plan_changes(before, after),
    )


def _shared_problems(old: Run, new: Run) -> list[str]:
    for run in (old, new):
        if run.samples.empty and not run.failures:
            raise BenchError(f"Nothing is comparable: {run.folder} has no samples.")
    for key in ("cold_cache", "layout", "specialize"):
        if old.manifest["config"].get(key, False) != new.manifest["config"].get(key, False):
            raise BenchError(f"Nothing is comparable: the runs differ in {key}.")
    shared = [name for name, problem in old.problems.items() if new.problems.get(name) == problem]
    if not shared:
        is_threads = not set(old.manifest["threads"]) & set(new.manifest["threads"])
        what = "thread counts" if is_threads else "problems"
        raise BenchError(f"Nothing is comparable: the runs have different {what}.")
    return shared
