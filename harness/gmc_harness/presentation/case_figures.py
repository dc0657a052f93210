"""The figures of single calls, stacks, recurrences and functions."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from gmc_harness.analysis.cases import described, unit_seconds
from gmc_harness.analysis.ratios import standings
from gmc_harness.analysis.summary import Summary
from gmc_harness.experiments.kinds import CALL, FUNCTION, RECURRENCE, STACK
from gmc_harness.presentation import style
from gmc_harness.storage.loading import Run

_UNITS = {
    CALL: "One call",
    STACK: "One member of a stack",
    RECURRENCE: "One step of a recurrence",
    FUNCTION: "One call of a function",
}
_LOOKS = {
    "gmc": (style.BLUE, "o-"),
    "gmc-specialized": (style.SKY, "o-"),
    "gmc-two-threads": (style.BLUE, ":"),
    "numpy": (style.GREY, "s-"),
    "numba": (style.ORANGE, "^-"),
    "numba-loops": (style.VERMILION, "^--"),
    "jax": (style.PURPLE, "D-"),
    "eigen-fixed": (style.GREEN, "v-"),
    "plain": ("black", "s-"),
    "expert": ("black", "x--"),
}


def orders_figure(run: Run, summary: Summary) -> Figure:
    """Time against order, with a panel for each kind."""
    seconds = unit_seconds(run, summary).query("order > 0")
    kinds = [kind for kind in _UNITS if kind in seconds.index]
    figure = Figure(figsize=(max(style.WIDTH, 4.0 * len(kinds)), 4.6), layout="constrained")
    for axes, kind in zip(figure.subplots(1, len(kinds), squeeze=False)[0], kinds, strict=True):
        times = 1e6 * seconds.loc[[kind]].droplevel("kind").dropna(axis=1, how="all")
        places = list(times.index)
        for name in (name for name in _LOOKS if name in times):
            colour, line = _LOOKS[name]
            axes.plot(places, times[name], line, color=colour, markersize=4, label=name)
        axes.set(xscale="log", yscale="log", title=_UNITS[kind], xlabel="Order")
        every = 1 + len(places) // 9
        axes.set_xticks(places[::every], list(map(str, places[::every])))
        axes.set_xticks([], minor=True)
        style.factor_ticks(axes.yaxis, "")
        axes.grid(color="#e4e4e4")
        style.plain(axes)
    figure.axes[0].set_ylabel("Microseconds, geometric mean over the cases")
    lines = {str(each.get_label()): each for axes in figure.axes for each in axes.lines}
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=4, frameon=False)
    return figure


def cases_figure(run: Run, summary: Summary) -> Figure:
    """A row for each case, with its speedup over the fastest rival at each order."""
    table = standings(summary.ratios).join(described(run), how="inner")
    rows = list(dict.fromkeys(zip(*described(run)[["kind", "case"]].T.to_numpy(), strict=True)))
    orders = sorted(set(table["order"]))
    figure = Figure(figsize=(style.WIDTH, 1.6 + 0.27 * len(rows)), layout="constrained")
    axes = figure.subplots()
    keys = style.outcome_keys(axes, style.GREY)
    # Each order has a height of its own within a row, so that a loss shows its order too.
    sized = [order for order in orders if order]
    for order in orders:
        shade = sized.index(order) / (len(sized) - 1) if order and len(sized) > 1 else 0.5
        chosen, colour = table[table["order"] == order], colormaps["viridis"](0.85 * shade)[:3]
        places = [rows.index(row) for row in zip(chosen["kind"], chosen["case"], strict=True)]
        heights = np.add(places, 0.6 * (shade - 0.5))
        axes.hlines(heights, chosen["low"], chosen["high"], color=colour, linewidth=0.7, zorder=1)
        style.mark_outcomes(axes, chosen["speedup"], heights, chosen["outcome"], colour, 22)
        keys += [Line2D([], [], color=colour, lw=4, label=f"order {order}")] * bool(order)
    has_one_kind = len({kind for kind, _ in rows}) == 1
    labels = [style.literal(case if has_one_kind else f"{case}, {kind}") for kind, case in rows]
    axes.set_yticks(range(len(rows)), labels, fontsize=9)
    axes.set(xscale="log", ylim=(len(rows) - 0.4, -0.6))
    axes.set_xlabel("Speedup of gmc over the fastest rival, with its 95% interval")
    axes.axvline(1, color="black", linewidth=0.8, zorder=1)
    axes.grid(color="#e4e4e4")
    style.plain(axes)
    style.factor_ticks(axes.xaxis)
    figure.legend(handles=keys, loc="outside upper center", ncols=6, frameon=False, fontsize=9)
    return figure
