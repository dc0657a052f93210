"""The speedups of a run: their distribution, the performance profile, and what they depend on."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from gmc_harness.analysis.ratios import standings
from gmc_harness.analysis.summary import Summary, performance_ratios
from gmc_harness.experiments.kinds import BY_ORDER
from gmc_harness.experiments.problems import Problem
from gmc_harness.presentation import style

_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (1, 1)))
_BINS = 6
# In points from the right edge of the axes.
_MEAN_OFFSET, _TALLY_OFFSET = 38, 112


def speedup_figure(summary: Summary, width: float = style.WIDTH) -> Figure:
    """A row for each implementation, with a point for each problem."""
    table = summary.by_implementation.drop("gmc").dropna(subset="geometric_speedup")
    groups = {
        family: names
        for family in style.FAMILIES
        if (names := [name for name in table.index if style.family_of(name) == family])
    }
    height = 1.3 + 0.26 * (len(table) + 1.2 * len(groups))
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots()
    places: dict[str, float] = {}
    place = 0.0
    for family, names in groups.items():
        heading = axes.annotate(
            family.title, (0.01, place), xycoords=("figure fraction", "data"), va="center",
            weight="bold", fontsize=9.5, bbox={"facecolor": "white", "linewidth": 0, "pad": 1},
        )  # fmt: skip
        heading.set_in_layout(False)
        for name in names:
            places[name] = place = place + 1
            _draw_row(axes, summary, name, place)
            if width >= style.WIDTH:
                counts = table.loc[name, ["wins", "undecided", "losses"]]
                _beside(axes, " / ".join(f"{n:.0f}" for n in counts), place, _TALLY_OFFSET)
        place += 1.2
    axes.set_xscale("log")
    axes.axvline(1, color="black", linewidth=0.8, zorder=1)
    axes.set_yticks(list(places.values()), list(map(style.literal, places)), fontsize=9)
    axes.set_ylim(max(place - 0.5, 1), -0.6)
    axes.tick_params(axis="y", length=0)
    axes.tick_params(axis="x", labelsize=9 if width < style.WIDTH else 10)
    axes.spines["left"].set_visible(False)
    axes.grid(axis="x", color="#e4e4e4")
    axes.set_xlabel("Speedup of gmc")
    style.plain(axes)
    style.factor_ticks(axes.xaxis)
    mean = Line2D([], [], marker="D", ms=4, color="black", label="geometric mean, 95% interval")
    figure.legend(
        handles=[*style.outcome_keys(axes, style.GREY), mean],
        loc="outside upper center",
        ncols=2 if width < style.WIDTH else 4,
        frameon=False,
        fontsize=9,
    )
    if width >= style.WIDTH:
        _beside(axes, "win / undecided / loss", -0.3, _TALLY_OFFSET, 7.5)
    return figure


def _draw_row(axes: Axes, summary: Summary, name: str, place: float) -> None:
    ratios = summary.ratios.xs(name, level="implementation")
    row = summary.by_implementation.loc[name].to_dict()
    # The same seed puts a problem at the same height in every row.
    heights = place + np.random.default_rng(0).uniform(-0.32, 0.32, len(ratios))
    colour = style.family_of(name).colour
    style.mark_outcomes(axes, ratios["speedup"], heights, ratios["outcome"], colour, 13)
    mean = row["geometric_speedup"]
    axes.plot([row["geometric_low"], row["geometric_high"]], [place, place], color="black", lw=1.5)
    axes.plot(mean, place, "D", color="black", markersize=5.5, markeredgecolor="white", mew=0.7)
    _beside(axes, f"{mean:.2f}x", place, _MEAN_OFFSET)


def _beside(axes: Axes, text: str, place: float, offset: float, size: float = 9) -> None:
    axes.annotate(
        text, (1, place), xycoords=("axes fraction", "data"), xytext=(offset, 0),
        textcoords="offset points", ha="right", va="center", fontsize=size,
    )  # fmt: skip


def profile_figure(summary: Summary, width: float = style.WIDTH) -> Figure:
    """Dolan and Moré's performance profile. Each family's strongest member stands out."""
    ratios = performance_ratios(summary)
    figure = Figure(figsize=(width, 4.4), layout="constrained")
    axes = figure.subplots()
    end = float(np.clip(ratios[ratios < np.inf].max().max() * 1.05, 2, 100))
    strength = ratios.clip(upper=end).apply(np.log).mean().sort_values()
    shown: set[style.Family] = set()
    for name in ["gmc", *map(str, strength.index.drop("gmc"))]:
        family, steps = style.family_of(name), np.sort(ratios[name].dropna().clip(upper=2 * end))
        shares = np.arange(len(steps) + 1) / len(steps)
        (line,) = axes.step([1, *steps, 2 * end], [*shares, 1], where="post", color="black")
        if name == "gmc":
            line.set(label=name, linewidth=2.4, zorder=4)
        elif family not in shown:
            dashes = _DASHES[len(shown) % len(_DASHES)]
            line.set(label=style.literal(name), color=family.colour, lw=1.8, ls=dashes, zorder=3)
            shown.add(family)
        else:
            line.set(color=family.colour, linewidth=0.7, alpha=0.35)
    # At a factor of 1 the band starts at the wins, and ends where the losses begin.
    bounds = summary.standings[["low", "high"]].to_numpy(float)
    factors = np.geomspace(1, end, 400)
    if len(bounds):
        least, most = (bounds * factors[:, None, None] >= 1).sum(axis=1).T / len(ratios)
        axes.fill_between(factors, least, most, color="black", alpha=0.15, lw=0, label="undecided")
    axes.set(xscale="log", xlim=(0.98, end), ylim=(0, 1.02), ylabel="Share of problems")
    axes.set_xlabel("Within this factor of the fastest on each problem")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(color="#e4e4e4")
    title = "Faint lines: the rest of each family" if len(strength) > len(shown) + 1 else None
    axes.legend(loc="lower right", fontsize=9, title=title, title_fontsize=8, framealpha=1)
    style.plain(axes)
    style.factor_ticks(axes.xaxis)
    return figure


def scaling_figure(summary: Summary, problems: Mapping[str, Problem]) -> Figure:
    """The speedup over the best library, against the size and the number of the operands."""
    # scipy-plain is handed a plan, so it would hide what planning gains.
    best = standings(summary.ratios.query("implementation != 'scipy-plain'"))
    best = best.loc[[name for name in best.index if problems[name].kind not in BY_ORDER]]
    speedups = best["speedup"]
    inputs = [problems[name].formula().inputs for name in speedups.index]
    sizes = [np.sqrt(np.mean([x.shape[0] * x.shape[1] for x in each])) for each in inputs]
    lengths = np.array([len(each) for each in inputs])
    figure = Figure(figsize=(style.WIDTH, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    spread = np.random.default_rng(0).uniform(-0.2, 0.2, len(lengths))
    bins = np.argsort(np.argsort(sizes)) * min(_BINS, 1 + len(sizes) // 5) // max(1, len(sizes))
    for axes, values, offsets, groups in (
        (left, sizes, 0, bins),
        (right, lengths, spread, lengths),
    ):
        style.mark_outcomes(
            axes, np.add(values, offsets), speedups, best["outcome"], style.BLUE, 18
        )
        means = pd.DataFrame({"x": values, "y": np.log(speedups)}).groupby(groups).mean()
        axes.plot(means["x"], np.exp(means["y"]), "D-", color="black", ms=4, label="geometric mean")
        axes.axhline(1, color="black", linewidth=0.8)
        axes.grid(axis="y", color="#e4e4e4")
        style.plain(axes)
    left.set(yscale="log", ylabel="Speedup over the fastest library")
    left.set_xlabel("Size: root of the mean entries per operand")
    right.set_xlabel("Length: the number of operands")
    right.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    handles = [*style.outcome_keys(left, style.BLUE), left.lines[0]]
    figure.legend(handles=handles, loc="outside upper right", ncols=4, frameon=False, fontsize=9)
    style.factor_ticks(left.yaxis)
    return figure
