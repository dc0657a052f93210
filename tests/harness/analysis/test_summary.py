"""The statistics of one run."""

from pathlib import Path

import numpy as np
import pytest

from gmc_harness.analysis import paper
from gmc_harness.analysis.summary import (
    geometric_mean,
    performance_ratios,
    speedups_over,
    summarize,
)
from gmc_harness.storage.loading import load_run
from support.runs import made_up_run


def test_the_bootstrap_interval_covers_the_geometric_mean():
    rng = np.random.default_rng(2)
    intervals = [geometric_mean(np.exp(rng.normal(1, 0.5, 50))) for _ in range(40)]
    assert sum(each.low < np.e < each.high for each in intervals) >= 34
    assert all(each.high / each.low < 1.5 for each in intervals)
    assert geometric_mean([1, 4, np.nan]).mean == pytest.approx(2)


def summary_of(folder, **options):
    return summarize(load_run(Path(made_up_run(folder, noise=0, **options))))


@pytest.mark.parametrize(("blas", "kinds"), [("openblas", 1), ("mkl", 2)])
def test_unlike_hosts_are_named_and_keep_their_own_roofline(tmp_path, blas, kinds):
    def edit(record):
        if record["problem"] == "chain001":
            record |= {"host": "other", "gemm_rate": 2e10}
            record["setup"] = record["setup"] | {"blas": blas}

    summary = summary_of(tmp_path, edit=edit)
    warnings = [text for text in summary.warnings if "unlike hosts" in text]
    assert (len(summary.setups), len(warnings)) == (kinds, kinds - 1)
    assert all("1 on other (cpu, 2 cores, mkl)" in text for text in warnings)
    assert summary.roofline_share["chain001"] == pytest.approx(1 / kinds)


def test_a_profile_leaves_out_our_variants_and_counts_a_failure_as_never(tmp_path):
    def edit(record):
        if record["problem"] == "chain002":
            record["outcomes"]["jax"] = {"status": "crashed", "detail": ""}

    names = ["gmc-c", "jax", "gmc"]
    ratios = performance_ratios(summary_of(tmp_path, names=names, edit=edit))
    assert ratios.loc["chain001"].to_dict() == pytest.approx({"jax": 1, "gmc": 1.5})
    assert ratios.loc["chain002"].to_dict() == {"jax": np.inf, "gmc": 1}


def test_the_papers_claims_count_only_its_systems(tmp_path):
    summary = summary_of(
        tmp_path,
        names=["gmc", "julia-naive", "numba", "octave-naive"],
        slowdown=lambda problem, process: {"chain001": 4, "chain002": 0.25}.get(problem, 1),
    )
    claims = paper.claims_of("gmc", summary)
    assert claims.mean_speedups == pytest.approx((20.5 / 8, 41 / 8))
    assert (claims.fastest, claims.worst_loss) == pytest.approx((7 / 8, 2))
    assert claims.tenfold == (0, 1 / 8)


def test_a_win_a_loss_and_undecided_are_three_outcomes(tmp_path):
    def slowdown(problem, process):
        # The last is 10% ahead in some processes and 10% behind in others.
        return {"chain001": 2.5, "chain002": 2, "chain003": 1.8 + process % 2 * 0.4}.get(problem, 1)

    summary = summary_of(tmp_path, slowdown=slowdown)
    assert list(summary.standings["outcome"][:4]) == ["loss", "undecided", "undecided", "win"]
    tallies = summary.by_implementation[["wins", "undecided", "losses"]]
    assert tallies.to_numpy().tolist() == [[0, 0, 0], [5, 2, 1], [8, 0, 0]]
    headlines = dict(summary.headlines)
    assert [headlines[key][0] for key in ("gmc is fastest on", "Undecided on")] == ["5", "2"]
    assert headlines["Worst loss"].endswith("on chain001, not confirmed by fresh samples")


def test_fresh_samples_replace_those_that_picked_a_loss(tmp_path):
    def edit(record):
        record["rounds"] = [["round", "wall"], *[["confirmation", "shared"]] * 2]
        record["samples"] = [
            ["gmc", 4, 0, 1],
            ["numpy-naive", 2, 0, 1],
            ["left-to-right", 12, 0, 1],
        ]
        for n in (1, 2):
            record["samples"] += [["gmc", 5, n, 1], ["numpy-naive", 6, n, 1]]

    summary = summary_of(tmp_path, edit=edit, processes=1)
    assert list(summary.speedups.iloc[0]) == pytest.approx([1, 1.2, 3])
    assert list(summary.seconds.iloc[0]) == pytest.approx([4, 4.8, 12])
    assert speedups_over(summary.logs, "numpy-naive")["left-to-right"].iloc[0] == pytest.approx(2.5)
    assert dict(summary.headlines)["Worst loss"] == "none"


def test_a_slight_loss_that_nothing_has_confirmed_is_undecided(tmp_path):
    options = {"processes": 1, "repetitions": 2, "chains": {"count": 1}}
    ratio = summary_of(tmp_path, slowdown=lambda *_: 2.13, **options).standings.iloc[0]
    assert ratio["high"] < 1 and ratio["outcome"] == "undecided"
