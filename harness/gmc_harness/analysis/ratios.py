"""gmc's speedup over each rival on each problem: its interval, and whether it is a win."""

from __future__ import annotations

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gmc_harness.measuring import margins
from gmc_harness.measuring.contenders.implementations import is_ours
from gmc_harness.measuring.margins import CLOCKS, CONFIRMATION, ROUND, STAGES, WALL
from gmc_harness.storage.loading import Run

WIN, UNDECIDED, LOSS = OUTCOMES = "win", "undecided", "loss"
_PAIR = ["problem", "implementation"]
_ROUND = ["problem", "process", "repetition"]


def counted(samples: pd.DataFrame, by: Sequence[str] = _PAIR) -> pd.DataFrame:
    """Without a rival's samples that later ones have replaced. gmc keeps all of its own."""
    rank = samples["stage"].map(STAGES.index).astype(int)
    is_last = rank == rank.groupby([samples[key] for key in by]).transform("max")
    return samples[is_last | (samples["implementation"] == "gmc")]


def beside_gmc(samples: pd.DataFrame) -> pd.DataFrame:
    """The rivals' samples, with the logarithm of each over gmc's in its round as `ratio`."""
    is_gmc = samples["implementation"] == "gmc"
    ours = samples.loc[is_gmc, [*_ROUND, "seconds"]].rename(columns={"seconds": "ours"})
    theirs = samples[~is_gmc].merge(ours, on=_ROUND)
    return theirs.assign(ratio=np.log(theirs["seconds"] / theirs["ours"]))


def ratios_of(run: Run) -> pd.DataFrame:
    """By problem and rival: `speedup`, `low`, `high`, `outcome`, `stage` and `samples`."""
    rivals = beside_gmc(run.staged_samples)
    groups: dict[tuple[str, str], list[Any]] = defaultdict(list)
    for row in counted(rivals).itertuples():
        groups[str(row.problem), str(row.implementation)].append(row)
    centres = {key: statistics.median(row.ratio for row in rows) for key, rows in groups.items()}
    deviations: dict[tuple[bool, str], list[float]] = defaultdict(list)
    for rows in groups.values():
        if len(rows) > 1:
            deviations[_method(rows)].append(margins.deviation([row.ratio for row in rows]))
    # A distant rival has one sample. How far off that may be shows where pairs have replaced one.
    first = rivals[rivals["stage"] == ROUND]
    for *key, ratio in first[[*_PAIR, "ratio"]].to_numpy():
        if groups[key[0], key[1]][0].stage != ROUND:
            error = abs(ratio - centres[key[0], key[1]])
            deviations[True, WALL].append(error * math.sqrt(math.pi / 2))
    usual = {
        method: margins.usual_noise(deviations[method], method[1])
        for method in set(map(_method, groups.values()))
    }
    table = pd.DataFrame(
        [
            (*key, centres[key], _margin(rows, usual[_method(rows)]), rows[0].stage, len(rows))
            for key, rows in groups.items()
        ],
        columns=[*_PAIR, "centre", "margin", "stage", "samples"],
    ).set_index(_PAIR)
    centre, margin = (table.pop(key).astype(float) for key in ("centre", "margin"))
    bounds = {"speedup": centre, "low": centre - margin, "high": centre + margin}
    # Among thousands of ratios, some seem losses by chance. Unconfirmed ones must be far clearer.
    is_loss = centre + margin * np.where(table["stage"] == CONFIRMATION, 1, 2) < 0
    return _judged(table.assign(**{key: np.exp(logs) for key, logs in bounds.items()}), is_loss)


def rebased(ratios: pd.DataFrame, subject: str) -> pd.DataFrame:
    """The same for another `subject`, through gmc. The margins of the two ratios add as errors do.

    No fresh samples were taken for such a ratio, so a loss must be twice as clear.
    """
    if subject == "gmc":
        return ratios
    names = ratios.index.get_level_values("implementation")
    logs = ratios[["speedup", "high"]].apply(np.log)
    logs = logs.assign(margin=logs["high"] - logs["speedup"])
    own = logs[names == subject].droplevel("implementation")
    is_kept = (names != subject) & ratios.index.get_level_values("problem").isin(own.index)
    theirs = logs[is_kept]
    own = own.reindex(theirs.index.get_level_values("problem")).set_axis(theirs.index)
    centre, margin = theirs["speedup"] - own["speedup"], np.hypot(theirs["margin"], own["margin"])
    bounds = {"speedup": centre, "low": centre - margin, "high": centre + margin}
    table = ratios[is_kept].assign(stage=ROUND, **{k: np.exp(v) for k, v in bounds.items()})
    return _judged(table, centre + 2 * margin < 0)


def rivals_only(ratios: pd.DataFrame) -> pd.DataFrame:
    """Without gmc's own variants, and with the `problem` and the `rival` as columns."""
    table = ratios.reset_index().rename(columns={"implementation": "rival"})
    return table[~table["rival"].map(is_ours).astype(bool)]


def standings(ratios: pd.DataFrame) -> pd.DataFrame:
    """By problem, the same against the fastest `rival` that is not ours. A win is one over all."""
    rivals = rivals_only(ratios)
    best = rivals.loc[rivals.groupby("problem")["speedup"].idxmin()].set_index("problem")
    is_loss = (rivals["outcome"] == LOSS).groupby(rivals["problem"]).any()
    bounds = rivals.groupby("problem")[["low", "high"]].min()
    return _judged(best.assign(low=bounds["low"], high=bounds["high"]), is_loss)


def tally(outcomes: pd.Series[str]) -> dict[str, int]:
    return {outcome: int((outcomes == outcome).sum()) for outcome in OUTCOMES}


def _judged(table: pd.DataFrame, is_loss: pd.Series[bool]) -> pd.DataFrame:
    outcome = np.select([table["low"] > 1, is_loss], [WIN, LOSS], UNDECIDED)
    return table.assign(outcome=outcome)


def _method(rows: Sequence[Any]) -> tuple[bool, str]:
    """Ratios that agree in this have a similar noise."""
    return rows[0].stage == ROUND, min((row.clock for row in rows), key=CLOCKS.index)


def _margin(rows: Sequence[Any], usual: float) -> float:
    by_process = defaultdict(list)
    for row in rows:
        by_process[row.process].append(row.ratio)
    levels = [statistics.median(each) for each in by_process.values()]
    return margins.margin([row.ratio for row in rows], usual, levels)
