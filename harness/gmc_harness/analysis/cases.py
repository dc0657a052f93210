"""The ratios of a run by kind, case and order, for the problems that have them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gmc_harness.analysis.ratios import rebased
from gmc_harness.analysis.summary import Summary
from gmc_harness.experiments.kinds import BY_ORDER
from gmc_harness.storage.loading import Run

_KEYS = ["kind", "case", "order", "length"]


def described(run: Run) -> pd.DataFrame:
    """By problem: its `kind`, `case`, `order` and `length`."""
    problems = {name: each.stored() for name, each in run.problems.items() if each.kind in BY_ORDER}
    return pd.DataFrame(list(problems.values()), list(problems), _KEYS)


def case_ratios(run: Run, summary: Summary, subject: str = "gmc") -> pd.DataFrame:
    """A row for each problem and `rival`, with the speedup of `subject` over it."""
    table = (
        rebased(summary.ratios, subject).reset_index().rename(columns={"implementation": "rival"})
    )
    return table.join(described(run), on="problem", how="inner")


def unit_seconds(run: Run, summary: Summary) -> pd.DataFrame:
    """By kind and order: each one's time for a call, member or step, in the geometric mean.

    A mean that would lack a case is left out, as it could not be compared.
    """
    cases = described(run)
    logs = summary.seconds.reindex(cases.index).div(cases["length"].clip(lower=1), axis=0)
    groups = logs.apply(np.log).groupby([cases["kind"], cases["order"]])
    return groups.mean().where(groups.count().eq(groups.size(), axis=0)).apply(np.exp)
