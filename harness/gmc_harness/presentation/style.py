"""What the figures share: their colours, their axes, and how they become files."""

from __future__ import annotations

import io
import re
from typing import Any, NamedTuple
from urllib.parse import quote

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, NullFormatter

from gmc_harness.analysis.ratios import LOSS, UNDECIDED, WIN
from gmc_harness.measuring.contenders.implementations import is_ours

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, SKY, GREEN, ORANGE = "#0072b2", "#56b4e9", "#009e73", "#e69f00"
VERMILION, PURPLE, GREY = "#d55e00", "#cc79a7", "#777777"
RED = "#b3261e"
WIDTH = 8.0
_FINE = (1, 1.25, 1.5, 2, 3, 5, 7, 8, 9)


class Family(NamedTuple):
    title: str
    colour: str
    # The names of its members start with one of these.
    prefixes: tuple[str, ...] = ()


_OTHERS = Family("Other baselines", ORANGE)
_OURS = Family("gmc's variants, and the paper's plans", GREY, ("scipy-plain",))
FAMILIES = (
    Family(
        "NumPy and SciPy",
        BLUE,
        (
            "numpy",
            "plain",
            "expert",
            "scipy-sparse",
            "multi_dot",
            "left-to-right",
            "armadillo-order",
        ),
    ),
    Family(
        "Python optimisers and compilers",
        GREEN,
        ("opt_einsum", "pytensor", "numba", "jax", "cola"),
    ),
    Family("C++ libraries", VERMILION, ("armadillo-", "eigen-", "blaze-")),
    Family("Numerical languages", PURPLE, ("julia-", "octave-", "matlab-")),
    _OTHERS,
    _OURS,
)


def family_of(name: str) -> Family:
    found = (family for family in FAMILIES if name.startswith(family.prefixes))
    return _OURS if is_ours(name) else next(found, _OTHERS)


def mark_outcomes(
    axes: Axes, x: Any, y: Any, outcomes: pd.Series[str], colour: Any, size: float
) -> None:
    """A point for each problem, which leads to it, and whose shape is its outcome."""
    for outcome, look in _looks(colour).items():
        chosen = (outcomes == outcome).to_numpy()
        points = axes.scatter(
            np.asarray(x)[chosen],
            np.asarray(y)[chosen],
            s=size * (1.5 if outcome == LOSS else 1),
            **look,
        )
        points.set_urls(list(map(link_to, outcomes.index[chosen])))


def outcome_keys(axes: Axes, colour: str) -> list[Artist]:
    return [axes.scatter([], [], s=20, label=name, **look) for name, look in _looks(colour).items()]


def _looks(colour: Any) -> dict[str, dict[str, Any]]:
    return {
        WIN: {"facecolor": (colour, 0.55), "linewidths": 0, "zorder": 2},
        UNDECIDED: {"facecolor": "white", "edgecolor": colour, "linewidths": 0.7, "zorder": 1.9},
        LOSS: {"marker": "X", "facecolor": RED, "linewidths": 0, "zorder": 2},
    }


def literal(text: str) -> str:
    """Keeps matplotlib from reading a label as mathematics."""
    return text.replace("$", r"\$")


def link_to(problem: object) -> str:
    """Where a point leads, within the report."""
    return f"#problem-{quote(str(problem))}"


def plain(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)


def factor_ticks(axis: Axis, unit: str = "x") -> None:
    """Label a logarithmic axis with factors, more finely the shorter it is."""
    low, high = sorted(axis.get_view_interval())
    span = high / low
    steps = (1,) if span > 2000 else (1, 3) if span > 60 else (1, 2, 5) if span > 6 else _FINE
    axis.set_major_locator(FixedLocator([s * 10.0**n for n in range(-6, 9) for s in steps]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}{unit}"))
    axis.set_minor_formatter(NullFormatter())


def rendered(figure: Figure, suffix: str) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=suffix, dpi=150)
    return content.getvalue()


def inline_svg(figure: Figure) -> str:
    """For a page: text stays text, and links stay in the same tab."""
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "gmc"}):
        text = rendered(figure, "svg").decode()
    text = re.sub(r"<(metadata|style)\b.*?</\1>", "", text[text.index("<svg") :], flags=re.DOTALL)
    text = re.sub(r'<g id="[^"]*"', "<g", text.replace(' target="_blank"', ""))
    return re.sub(r">\s+<", "><", text)
