"""What section 4 of the paper reports, and the same figures for a run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from gmc_harness.analysis.ratios import rebased, standings, tally
from gmc_harness.analysis.summary import Summary, speedups_over
from gmc_harness.measuring.margins import CONFIRMATION

# Its nine rivals in its order, with its labels. Octave stands in where there is no MATLAB.
RIVALS = {
    "julia-naive": "Jl n", "julia-recommended": "Jl r",
    "armadillo-naive": "Arma n", "armadillo-recommended": "Arma r",
    "eigen-naive": "Eig n", "eigen-recommended": "Eig r",
    "blaze-naive": "Bl n",
    "matlab-naive": "Mat n", "matlab-recommended": "Mat r",
    "octave-naive": "Oct n", "octave-recommended": "Oct r",
}  # fmt: skip

# What is set against them: the paper's plans on a stock BLAS, as it timed them, and then ours.
SUBJECTS = {
    "gmc-paper-julia": "Its plans as Julia",
    "scipy-plain": "Its plans as SciPy calls",
    "gmc-paper": "Its plans on the engine",
    "gmc": "gmc's plans on the engine",
}
# The paper reports the mean of this many.
_REPETITIONS = 20
# The worst of many ratios is mostly noise, unless each side has this many samples, or fresh ones.
_LEAST_SAMPLES = 5


class Claims(NamedTuple):
    """A pair is the least and the most among the rivals. Shares are of the problems."""

    mean_speedups: tuple[float, float]
    overall_mean: float
    fastest: float
    well_behind: float
    worst_loss: float
    tenfold: tuple[float, float]
    generation_mean: float
    generation_most: float
    mean_seconds: float
    seconds: tuple[float, float]
    most_behind: float
    outcomes: str = "not stated"


# Its text gives the range of the means, and only its bar chart gives each.
PUBLISHED = Claims((6, 15), 9, 0.86, 0.04, 1.66, (0.10, 0.25), 0.03, 0.07, 0.13, (2e-4, 0.9), 200)


def timed_rivals(summary: Summary) -> list[str]:
    timed = summary.speedups.dropna(axis=1, how="all").columns
    stand_in = "octave" if "matlab-naive" in timed else "matlab"
    return [name for name in RIVALS if name in timed and not name.startswith(stand_in)]


def timed_subjects(summary: Summary) -> list[str]:
    timed = summary.speedups.dropna(axis=1, how="all").columns
    return [name for name in SUBJECTS if name in timed]


def follows_protocol(summary: Summary) -> bool:
    """Whether all that was timed has the paper's number of samples."""
    return bool(summary.logs.groupby("problem").count().isin([0, _REPETITIONS]).all(axis=None))


def seconds_of(summary: Summary) -> pd.DataFrame:
    if follows_protocol(summary):
        return summary.logs.apply(np.exp).groupby("problem").mean()
    return summary.seconds


def speedups_of(subject: str, rivals: list[str], summary: Summary) -> pd.DataFrame:
    if follows_protocol(summary):
        seconds = seconds_of(summary)
        return seconds[rivals].div(seconds[subject], axis=0).dropna(how="all")
    return speedups_over(summary.logs, subject)[rivals].dropna(how="all")


def ratios_against(subject: str, rivals: list[str], summary: Summary) -> pd.DataFrame:
    """With their intervals and outcomes."""
    ratios = rebased(summary.ratios, subject)
    return ratios[ratios.index.get_level_values("implementation").isin(rivals)]


def _worst_loss(subject: str, rivals: list[str], summary: Summary) -> float:
    """NaN if it rests on too few samples."""
    speedups = speedups_of(subject, rivals, summary)
    if not (speedups < 1).any(axis=None):
        return 1
    problem = str(speedups.min(axis=1).idxmin())
    counts = summary.logs.groupby("problem").count()
    is_known = all(
        counts[name][problem] >= _LEAST_SAMPLES
        or summary.ratios["stage"].get((problem, name)) == CONFIRMATION
        for name in (subject, str(speedups.idxmin(axis=1)[problem]))
    )
    return 1 / speedups.min().min() if is_known else np.nan


def claims_of(subject: str, summary: Summary) -> Claims:
    speedups = speedups_of(subject, timed_rivals(summary), summary)
    means, tenfold = speedups.mean(), (speedups > 10).sum() / speedups.count()
    best = speedups.min(axis=1)
    seconds = seconds_of(summary)[subject]
    standing = standings(ratios_against(subject, timed_rivals(summary), summary))
    planner = "gmc" if subject == "gmc" else "gmc-paper"
    generation = summary.compiling.reindex(columns=[planner])[planner]
    return Claims(
        (means.min(), means.max()),
        means.mean(),
        (best >= 1).mean(),
        (best < 1 / 1.1).mean(),
        _worst_loss(subject, timed_rivals(summary), summary),
        (tenfold.min(), tenfold.max()),
        generation.mean(),
        generation.max(),
        seconds.mean(),
        (seconds.min(), seconds.max()),
        speedups.max().max(),
        ", ".join(map(str, tally(standing["outcome"]).values())),
    )
