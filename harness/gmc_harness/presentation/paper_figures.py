"""The paper's two figures: its systems in its order, with its markers."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from gmc_harness.analysis import paper
from gmc_harness.analysis.ratios import standings, tally
from gmc_harness.analysis.summary import Summary, geometric_mean
from gmc_harness.presentation import style

_LOOKS = {
    "julia": (style.VERMILION, "^"),
    "armadillo": (style.GREEN, "s"),
    "eigen": (style.PURPLE, "D"),
    "blaze": (style.ORANGE, "*"),
    "matlab": (style.SKY, "o"),
    "octave": (style.SKY, "o"),
}


class _Series(NamedTuple):
    name: str
    label: str
    colour: str
    marker: str

    @property
    def is_recommended(self) -> bool:
        return self.name.endswith("-recommended")


def _cast(summary: Summary) -> tuple[str, list[_Series]]:
    """The paper's algorithm and its rivals. A run without those shows the baselines that it has."""
    timed = list(map(str, summary.speedups.dropna(axis=1, how="all").columns))
    if rivals := paper.timed_rivals(summary):
        subject = paper.timed_subjects(summary)[0]
        return subject, [_Series(n, paper.RIVALS[n], *_LOOKS[n.partition("-")[0]]) for n in rivals]
    subject = "gmc-paper" if "gmc-paper" in timed else "gmc"
    names = [name for name in timed if style.family_of(name) != style.family_of("gmc")]
    looks = dict.fromkeys(_LOOKS.values())
    return subject, [
        _Series(n, style.literal(n), *look) for n, look in zip(names, looks, strict=False)
    ]


def means_figure(summary: Summary) -> Figure:
    subject, rivals = _cast(summary)
    speedups = paper.speedups_of(subject, [each.name for each in rivals], summary)
    figure = Figure(figsize=(style.WIDTH, 4.4), layout="constrained")
    axes = figure.subplots()
    places = range(len(rivals))
    bars = axes.bar(places, speedups.mean(), 0.62, zorder=2)
    for bar, each in zip(bars, rivals, strict=True):
        # As in the paper, a recommended variant is lighter.
        bar.set(facecolor=(each.colour, 0.5 if each.is_recommended else 1), edgecolor=each.colour)
    names = paper.timed_rivals(summary)
    shows_ours = bool(names) and subject != "gmc"
    axes.bar_label(bars, fmt="%.1f", padding=-13 if shows_ours else 2, fontsize=9)
    typical = [geometric_mean(speedups[each.name]).mean for each in rivals]
    axes.plot(places, typical, "D", color="black", mec="white", ms=6, label="geometric mean")
    if names:
        if shows_ours:
            ours = paper.speedups_of("gmc", names, summary).mean()
            axes.plot(
                places, ours, "_", color=style.BLUE, ms=22, mew=2, label="mean speedup of gmc"
            )
        (low, high), overall = paper.PUBLISHED.mean_speedups, paper.PUBLISHED.overall_mean
        axes.axhspan(
            low, high, color="#ececec", zorder=0, label=f"published means: {low} to {high}"
        )
        label = f"published average: about {overall}"
        axes.axhline(overall, color="black", linestyle="--", linewidth=1, zorder=3, label=label)
    axes.axhline(1, color="black", linewidth=0.6, zorder=3)
    axes.set_xticks(
        places, [each.label for each in rivals], rotation=-30, ha="left", rotation_mode="anchor"
    )
    ratios = paper.ratios_against(subject, [each.name for each in rivals], summary)
    names_of = ratios.index.get_level_values("implementation")
    tallies = (tally(ratios["outcome"][names_of == each.name]).values() for each in rivals)
    above = axes.secondary_xaxis("top")
    above.set_xticks(places, [" / ".join(map(str, each)) for each in tallies], fontsize=8)
    above.set_xlabel("Problems won / undecided / lost", fontsize=9)
    above.tick_params(length=0)
    above.spines["top"].set_visible(False)
    axes.set_ylabel(f"Mean speedup of {subject}")
    axes.margins(y=0.08)
    style.plain(axes)
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure


def times_figure(summary: Summary) -> Figure:
    subject, rivals = _cast(summary)
    seconds = paper.seconds_of(summary).dropna(subset=subject).sort_values(subject)
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    axes, strip = figure.subplots(2, sharex=True, height_ratios=(14, 1))
    size = float(np.clip(1700 / len(seconds), 3, 36))
    for each in (_Series(subject, subject, style.BLUE, "+"), *rivals):
        times = seconds[each.name].reset_index(drop=True).dropna()
        points = axes.scatter(
            times.index,
            times,
            s=size,
            marker=each.marker,
            color=each.colour,
            label=each.label,
            lw=0.7,
        )
        points.set_urls([style.link_to(seconds.index[place]) for place in times.index])
        if each.is_recommended:
            # Clear and not absent, so that its inside can be clicked.
            points.set(facecolor=(1, 1, 1, 0.01), edgecolor=each.colour)
        if each.name == subject:
            points.set(sizes=[2.2 * size], linewidth=1.2, zorder=3)
    axes.set(yscale="log", ylabel="Execution time [s]", xticks=[], axisbelow=True)
    ratios = paper.ratios_against(subject, [each.name for each in rivals], summary)
    outcomes = standings(ratios)["outcome"].reindex(seconds.index)
    places = np.arange(len(seconds))
    style.mark_outcomes(strip, places, 0 * places, outcomes, "black", 1.3 * size)
    strip.set_yticks([0], ["Outcome"])
    strip.tick_params(length=0)
    strip.spines[:].set_visible(False)
    strip.set_xlabel(f"Test problems, sorted by the time of {subject}")
    keys = style.outcome_keys(strip, "black")
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    axes.margins(x=0.02)
    axes.grid(axis="y", color="#dddddd")
    figure.legend(
        handles=axes.get_legend_handles_labels()[0],
        loc="outside upper center",
        ncols=10,
        frameon=False,
        fontsize=9,
        handletextpad=0.1,
        columnspacing=1,
    )
    return figure
