"""The statistics of one run: the paper's, with geometric means and intervals beside them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gmc_harness.analysis.ratios import (
    LOSS,
    UNDECIDED,
    WIN,
    counted,
    ratios_of,
    rivals_only,
    standings,
    tally,
)
from gmc_harness.analysis.roofline import RATES, roofline_seconds
from gmc_harness.errors import BenchError
from gmc_harness.measuring.contenders.implementations import is_ours
from gmc_harness.measuring.margins import CLOSE, CONFIRMATION, ROUND, SHARED
from gmc_harness.storage.loading import Run, log_times

FAIR_RATE = 0.85
NEAR_TIE = "Typical 95% margin of a near tie"
_RESAMPLES = 2000
_NOISY_SPREAD = 0.10
_MUCH_STOLEN = 0.05
# A difference that matters.
_MUCH = 1.1
# tracemalloc sees none of their arrays.
_UNTRACED_MEMORY = ["jax"]


class Interval(NamedTuple):
    """A geometric mean over problems, and its 95% bootstrap interval."""

    mean: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.mean:.2f} ({self.low:.2f} to {self.high:.2f})"


@dataclass(frozen=True)
class Summary:
    """`seconds`, `speedups` and `peaks` have a row per problem and a column per implementation."""

    seconds: pd.DataFrame
    speedups: pd.DataFrame
    peaks: pd.DataFrame
    roofline_share: pd.Series[float]
    by_implementation: pd.DataFrame
    headlines: list[tuple[str, str]]
    warnings: list[str]
    # For each kind of host: its `hosts`, its `problems`, and the `speedup` over the best rival.
    setups: pd.DataFrame
    # The seconds from a parsed formula to a callable, laid out as `seconds` is.
    compiling: pd.DataFrame
    # The logarithms of the samples that count, with a row for each round.
    logs: pd.DataFrame
    # The intervals and outcomes: by problem and rival, and by problem against its fastest rival.
    ratios: pd.DataFrame
    standings: pd.DataFrame
    # Whether each was tried on each problem, laid out as `seconds` is.
    entered: pd.DataFrame


def geometric_mean(values: Any) -> Interval:
    logs = np.log(np.asarray(values, float))
    logs = logs[np.isfinite(logs)]
    if not len(logs):
        return Interval(np.nan, np.nan, np.nan)
    rng = np.random.default_rng(0)
    means = [rng.choice(logs, len(logs)).mean() for _ in range(_RESAMPLES)]
    return Interval(*map(float, np.exp([logs.mean(), *np.percentile(means, [2.5, 97.5])])))


def speedups_over(logs: pd.DataFrame, subject: str) -> pd.DataFrame:
    """The median ratio of times within a round, which cancels the machine's slow drifts.

    Two that share no round are compared through gmc, which is in every one.
    """

    def over(name: str) -> pd.DataFrame:
        return logs.sub(logs[name], axis=0).groupby("problem").median()

    over_gmc = over("gmc")
    return over(subject).fillna(over_gmc.sub(over_gmc[subject], axis=0)).apply(np.exp)


def summarize(run: Run) -> Summary:
    samples = run.staged_samples
    logs = log_times(counted(samples))
    if "gmc" not in logs:
        raise BenchError(f"{run.folder} has no samples of gmc to report.")
    logs = logs.reindex(columns=run.implementations)
    speedups, ratios = speedups_over(logs, "gmc"), ratios_of(run)
    standing = standings(ratios)
    # Sharing a core slows both sides, so only their ratio is kept.
    alone = log_times(samples[samples["clock"] != SHARED]).reindex(columns=run.implementations)
    seconds = alone.groupby("problem").median().apply(np.exp)
    is_paired = (ratios["stage"] != ROUND).unstack(fill_value=False)
    is_paired = is_paired.reindex(index=seconds.index, columns=seconds.columns, fill_value=False)
    seconds = seconds.mask(is_paired, speedups.mul(seconds["gmc"], axis=0))
    keys = ["problem", "implementation"]
    facts = (
        run.outcomes[run.outcomes["status"] == "ok"]
        .groupby(keys)[["peak_bytes", "compile_seconds"]]
        .median()
    )
    peaks = facts["peak_bytes"].unstack().drop(columns=_UNTRACED_MEMORY, errors="ignore")
    peaks = peaks.reindex(index=seconds.index, columns=seconds.columns)
    rates = run.tasks[RATES].median()
    shares = seconds.rdiv(roofline_seconds(run).reindex(seconds.index), axis=0)
    table = _by_implementation(run, seconds, speedups, peaks, shares)
    table = table.join(_tallies(ratios, run.implementations))
    compiling = facts["compile_seconds"].unstack()
    headlines = [
        *_standing(standing, rivals_only(ratios)),
        *_efficiency(shares["gmc"], rates, compiling),
    ]
    headlines += _precision(run, ratios) + _reuse(run, ratios, seconds)
    setups = _setups(run, speedups)
    warnings = [*_host_warnings(setups), *_warnings(run, alone)]
    return Summary(
        seconds,
        speedups,
        peaks,
        shares["gmc"],
        table,
        headlines,
        warnings,
        setups,
        compiling,
        logs,
        ratios,
        standing,
        run.outcomes.groupby(keys).size().unstack(fill_value=0) > 0,
    )


def _setups(run: Run, speedups: pd.DataFrame) -> pd.DataFrame:
    best = best_rival(speedups)["speedup"]
    rows = {
        setup: {
            "hosts": ", ".join(sorted(set(tasks["host"]))),
            "problems": tasks["problem"].nunique(),
            "speedup": geometric_mean(best.reindex(tasks["problem"].unique())).mean,
        }
        for setup, tasks in run.tasks.groupby("setup")
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def _host_warnings(setups: pd.DataFrame) -> list[str]:
    if len(setups) < 2:
        return []
    kinds = (f"{row.problems} on {row.hosts} ({name})" for name, row in setups.iterrows())
    return [
        f"The means pool problems from unlike hosts: {'; '.join(kinds)}. Each ratio comes from "
        "one host, but the times of different problems cannot be compared."
    ]


def _precision(run: Run, ratios: pd.DataFrame) -> list[tuple[str, str]]:
    """How adaptive sampling ended."""
    precision, distances = run.manifest["config"]["precision"], abs(np.log(ratios["speedup"]))
    if not precision:
        return []
    margins = ratios["high"] / ratios["speedup"] - 1
    close, ties = margins[distances < np.log(CLOSE)], margins[distances < np.log(_MUCH)]
    met = f"{(close <= precision).sum():,} of the {len(close):,} within {CLOSE}x"
    lines = [("Ratios that reached their precision", met)]
    return lines + [(NEAR_TIE, f"{ties.median():.1%}")] * (len(ties) > 0)


def _reuse(run: Run, ratios: pd.DataFrame, seconds: pd.DataFrame) -> list[tuple[str, str]]:
    """Where pairs have replaced a checked evaluation, they show how far it was off."""
    checked = run.outcomes.set_index(["problem", "implementation"])["checked_seconds"].dropna()
    checked = checked[checked.index.isin(ratios.index[ratios["stage"] != ROUND])]
    if not run.manifest["config"].get("reuse_checks") or checked.empty:
        return []
    errors = checked / seconds.stack().reindex(checked.index)
    return [("A checked evaluation's time over that from pairs", str(geometric_mean(errors)))]


def _tallies(ratios: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    rivals = ratios.index.get_level_values("implementation")
    table = pd.DataFrame([tally(ratios["outcome"][rivals == name]) for name in names], names)
    return table.rename(columns={WIN: "wins", LOSS: "losses"})


def _by_implementation(
    run: Run,
    seconds: pd.DataFrame,
    speedups: pd.DataFrame,
    peaks: pd.DataFrame,
    shares: pd.DataFrame,
) -> pd.DataFrame:
    rows = []
    for name in run.implementations:
        ratios = speedups[name].dropna()
        interval = geometric_mean(ratios)
        memory = (peaks[name] / peaks["gmc"]).dropna()
        rows.append(
            {
                "implementation": name,
                "problems": int(seconds[name].count()),
                "failures": sum(failed == name for _, failed in run.failures),
                "mean_seconds": seconds[name].mean(),
                "mean_speedup": ratios.mean(),
                "geometric_speedup": interval.mean,
                "geometric_low": interval.low,
                "geometric_high": interval.high,
                "least_speedup": ratios.min(),
                "greatest_speedup": ratios.max(),
                "share_over_10x": (ratios > 10).mean(),
                "roofline_share": np.exp(np.log(shares[name][shares[name] > 0]).mean()),
                "peak_memory_ratio": np.exp(np.log(memory[memory > 0]).mean()),
            }
        )
    return pd.DataFrame(rows).set_index("implementation")


def best_rival(speedups: pd.DataFrame) -> pd.DataFrame:
    """For each problem, the fastest implementation that is not ours, and gmc's speedup over it."""
    rivals = speedups[[name for name in speedups if not is_ours(str(name))]].dropna(how="all")
    if rivals.empty:
        return pd.DataFrame({"rival": [], "speedup": []})
    return pd.DataFrame({"rival": rivals.idxmin(axis=1), "speedup": rivals.min(axis=1)})


def performance_ratios(summary: Summary) -> pd.DataFrame:
    """Each time over the best on its problem, among gmc and its rivals.

    A failure is infinite, and a problem that an implementation is not for is NaN.
    """
    timed = summary.speedups.dropna(axis=1, how="all")
    field = timed[[name for name in timed if name == "gmc" or not is_ours(str(name))]]
    field = field.dropna(how="all")
    ratios = field.div(field.min(axis=1), axis=0)
    return ratios.fillna(np.inf).where(summary.entered.reindex_like(ratios).fillna(False))


def _standing(best: pd.DataFrame, rivals: pd.DataFrame) -> list[tuple[str, str]]:
    if best.empty:
        return []

    def share(chosen: pd.Series[bool]) -> str:
        return f"{chosen.sum()} of {len(best)} problems ({chosen.mean():.0%})"

    is_win, is_undecided, is_loss = (best["outcome"] == each for each in (WIN, UNDECIDED, LOSS))
    is_vague = (best["low"] < 1 / _MUCH) | (best["high"] > _MUCH)
    worst, losses = "none", rivals[rivals["outcome"] == LOSS]
    far_behind = losses["problem"][losses["speedup"] < 1 / _MUCH]
    for _, row in losses.nsmallest(1, "speedup").iterrows():
        worst = f"{1 / row.speedup:.2f}x, to {row.rival} on {row.problem}"
        worst += "" if row.stage == CONFIRMATION else ", not confirmed by fresh samples"
    return [
        ("gmc is fastest on", share(is_win)),
        ("Undecided on", share(is_undecided)),
        ("Slower than a rival on", share(is_loss)),
        ("Undecided, and not known to be within 10%, on", share(is_undecided & is_vague)),
        ("Fastest or within 5% on", share(best["speedup"] >= 1 / 1.05)),
        ("More than 1.10x behind on", share(best.index.to_series().isin(far_behind))),
        ("Worst loss", worst),
        ("Speedup over the best rival on each problem", str(geometric_mean(best["speedup"]))),
    ]


def _efficiency(
    shares: pd.Series[float], rates: pd.Series[float], compiling: pd.DataFrame
) -> list[tuple[str, str]]:
    shares = shares[shares > 0]
    if shares.empty:
        return []
    lines = [
        ("Share of the roofline", str(geometric_mean(shares))),
        ("The same, with no problem above 1", str(geometric_mean(shares.clip(upper=1)))),
        (
            "Roofline",
            f"{rates['gemm_rate'] / 1e9:.1f} GFLOP/s, {rates['bandwidth'] / 1e9:.1f} GB/s",
        ),
    ]
    for name in ("gmc", "gmc-paper"):
        if name in compiling:
            mean, most = 1e3 * compiling[name].mean(), 1e3 * compiling[name].max()
            lines.append(
                (f"Generation time of {name}", f"mean {mean:.2f} ms, at most {most:.2f} ms")
            )
    return lines


def forced_blas_warnings(forced: list[str]) -> list[str]:
    return [f"{each} on the rivals' BLAS, so speedups may be inflated." for each in forced]


def _warnings(run: Run, logs: pd.DataFrame) -> list[str]:
    warnings = forced_blas_warnings(run.forced_blas)
    if not run.manifest.get("finished"):
        warnings.append("The run is unfinished. The command that started it resumes it.")
    for name in run.implementations:
        if count := sum(failed == name for _, failed in run.failures):
            warnings.append(f"{name} failed on {count} of {len(run.problems)} problems.")
    for name, peer in run.manifest.get("peers", {}).items():
        share = peer.get("share_of_our_rate")
        if share is None:
            warnings.append(f"The dgemm rate of {name} could not be measured.")
        elif share < FAIR_RATE:
            warnings.append(
                f"{name} multiplies at {share:.2f} of our rate, so speedups over it are inflated."
            )
    ours = logs["gmc"].dropna().groupby("problem")
    spread = float(np.expm1((ours.quantile(0.75) - ours.quantile(0.25)).median()))
    if spread > _NOISY_SPREAD:
        warnings.append(
            f"The machine was noisy: the middle half of a problem's samples typically spans "
            f"{spread:.0%}. Trust means over problems, and not the ratio on a single one."
        )
    if ours.size().min() < 3 and not run.manifest["config"]["precision"]:
        warnings.append("Some problems have fewer than three samples, so their noise is unknown.")
    if (stolen := run.tasks["stolen_share"].mean()) > _MUCH_STOLEN:
        warnings.append(
            f"The hypervisor took {stolen:.0%} of the cores' time. That slows several threads, "
            "which wait for each other, far more than one."
        )
    load = run.manifest["machine"].get("load_avg_1min", 0)
    if load > 0.5 + (run.manifest["machine"].get("cores") or 1) / 2:
        warnings.append(f"The machine was busy when the run started: its load average was {load}.")
    return warnings
