"""What the README and the docs say of single calls, stacks, recurrences and functions."""

import math
from collections.abc import Collection, Iterator
from typing import Any

import pandas as pd

from gmc_harness.analysis.cases import case_ratios, described, unit_seconds
from gmc_harness.analysis.published import Published
from gmc_harness.analysis.ratios import LOSS, WIN, tally
from gmc_harness.analysis.summary import geometric_mean
from gmc_harness.errors import BenchError
from gmc_harness.experiments.kinds import CALL, FUNCTION, RECURRENCE, STACK
from gmc_harness.measuring.contenders.implementations import FIXED_SIZES, SPECIALIZED, is_ours
from gmc_harness.presentation.doc_tables import duration, factor, listed, provenance, table

_RIVALS = {
    "numpy": "NumPy",
    "jax": "JAX",
    "numba": "Numba",
    "numba-loops": "Numba's plain loops",
    FIXED_SIZES: "fixed-size Eigen",
}
_MARKS = {WIN: "", LOSS: " (loss)"}


def _ratios(published: Published, kind: str, subject: str = "gmc") -> pd.DataFrame:
    ratios = case_ratios(published.run, published.summary, subject)
    if subject == "gmc" and kind not in set(ratios["kind"]):
        raise BenchError(f"{published.run.folder} has no ratios on a {kind}.")
    return ratios[ratios["kind"] == kind]


def _span(ratios: pd.DataFrame) -> str:
    return " to ".join(dict.fromkeys(map(str, (ratios["order"].min(), ratios["order"].max()))))


def _against(ratios: pd.DataFrame, rivals: Collection[str] = tuple(_RIVALS)) -> str:
    """It names `rivals`, and any other that wins a case, so that no mean hides a loss."""
    ahead: list[str] = []
    behind = []
    for name, label in _RIVALS.items():
        chosen = ratios[ratios["rival"] == name]
        lost = tally(chosen["outcome"])[LOSS]
        if chosen.empty or not (lost or name in rivals):
            continue
        if (mean := geometric_mean(chosen["speedup"]).mean) < 1:
            behind.append(f"{factor(1 / mean)} slower than {label}")
        else:
            losses = f" (losing {lost} of {len(chosen)})" * bool(lost)
            ahead.append(f"{factor(mean)} {'' if ahead else 'as fast '}as {label}{losses}")
    return ", but ".join(listed(each) for each in (ahead, behind) if each)


def _sentences(
    published: Published, kind: str, openings: tuple[str, str], rivals: Collection[str]
) -> list[str]:
    ratios = _ratios(published, kind)
    lines = [f"- {openings[0].format(_span(ratios))} is {_against(ratios)}."]
    if against := _against(_ratios(published, kind, SPECIALIZED), rivals):
        lines.append(f"  {openings[1]} is {against}.")
    return lines


def small_headline(published: Published) -> list[str]:
    calls = _ratios(published, CALL)
    # Eigen pays for no call from Python, and has only the lesser orders.
    in_cpp, calls = calls[calls["rival"] == FIXED_SIZES], calls[calls["rival"] != FIXED_SIZES]
    lines = [f"- One `jit` call at orders {_span(calls)} is {_against(calls)}."]
    if len(in_cpp):
        lines.append(f"  At orders {_span(in_cpp)} it is {_against(in_cpp)} inside C++.")
    # Unlike `gmc`, it is given the tuned formula.
    openings = "On stacks, at orders {}, it", "A tuned formula with `specialize=True`"
    return lines + _sentences(published, STACK, openings, ("numba", FIXED_SIZES))


def recurrences_headline(published: Published) -> list[str]:
    openings = "On Kalman filters and the like, at orders {}, `scan`", "Specialized, it"
    return _sentences(published, RECURRENCE, openings, ("numba-loops",))


def _outcomes(ratios: pd.DataFrame) -> str:
    return ", ".join(map(str, tally(ratios["outcome"]).values()))


def _by_order(published: Published, kind: str, title: str) -> Iterator[str]:
    """A row for each ratio, with its geometric mean over the cases of each order."""
    seconds = unit_seconds(published.run, published.summary).xs(kind)
    rows, orders = [], list(seconds.index)
    for subject in ("gmc", SPECIALIZED):
        ratios = _ratios(published, kind, subject)
        if ratios.empty:
            continue
        times = ("" if math.isnan(each) else duration(each) for each in seconds[subject])
        rows.append([f"Time of `{subject}`", *times, "", "", ""])
        for rival in published.run.implementations:
            chosen = ratios[ratios["rival"] == rival]
            if chosen.empty or (subject != "gmc" and is_ours(rival)):
                continue
            means = (geometric_mean(chosen["speedup"][chosen["order"] == n]).mean for n in orders)
            cells = ("" if math.isnan(mean) else f"{mean:#.3g}".rstrip(".") for mean in means)
            overall, least = geometric_mean(chosen["speedup"]), chosen["speedup"].min()
            figures = str(overall), f"{least:.2f}", _outcomes(chosen)
            rows.append([f"Its speedup over `{rival}`", *cells, *figures])
    closing = "All (95% interval)", "Least", "Wins, undecided, losses"
    yield from table((f"{title}, at order", *map(str, orders), *closing), rows)
    yield ""


def _figure(published: Published, name: str, caption: str) -> str:
    return f"![{caption}](../results/{published.run.folder.name}/{name}.png)"


def _length(published: Published, kind: str) -> str:
    return listed([f"{each:,}" for each in sorted(set(_ratios(published, kind)["length"]))])


def small(published: Published) -> list[str]:
    return [
        *provenance(published),
        *_by_order(published, CALL, "One call"),
        *_by_order(published, STACK, f"One of {_length(published, STACK)} members"),
        _figure(published, "orders", "The time of each system against the order"),
    ]


def recurrences(published: Published) -> list[str]:
    return [
        *provenance(published),
        *_by_order(published, RECURRENCE, f"One of {_length(published, RECURRENCE)} steps"),
        _figure(published, "orders", "The time of a step in each system against the order"),
    ]


def functions_headline(published: Published) -> list[str]:
    """In configs/functions.toml, the cases without an order are the programs with loops."""
    ratios = _ratios(published, FUNCTION).query("rival == 'plain'")

    def figures(chosen: pd.DataFrame) -> str:
        won, undecided, lost = tally(chosen["outcome"]).values()
        mean = geometric_mean(chosen["speedup"]).mean
        return f"{factor(mean)} ({won} won, {undecided} undecided, {lost} lost)"

    sized, loops, parts = ratios[ratios["order"] > 0], ratios[ratios["order"] == 0], []
    if len(sized):
        speedups = [f"{figures(each)} at order {order}" for order, each in sized.groupby("order")]
        count = sized["case"].nunique()
        parts.append(f"{count} functions of other packages by {listed(speedups)}")
    if len(loops):
        parts.append(f"{len(loops)} loops of our own by {figures(loops)}")
    return [f"- Once warm, `jit` speeds up {', and '.join(parts)}."]


def functions(published: Published) -> list[str]:
    run, cases = published.run, described(published.run)
    ratios = _ratios(published, FUNCTION).query("rival == 'plain'").set_index("problem")
    ours = run.outcomes.query("implementation == 'gmc'").groupby("problem").first()

    def cells(problem: Any) -> list[str]:
        if problem not in ratios.index:
            return ["failed", "", "", ""]
        row, plain = ratios.loc[problem], published.summary.seconds["plain"][problem]
        speedup = f"{row['speedup']:.2f}{_MARKS.get(str(row['outcome']), ' (undecided)')}"
        first = duration(ours["first_call_seconds"][problem])
        return [str(ours["form"][problem]), duration(plain), speedup, first]

    lines = provenance(published)
    for _, group in cases.groupby(cases["order"] == 0):
        orders = sorted(set(group["order"]))
        names = dict(zip(zip(group["case"], group["order"], strict=True), group.index, strict=True))
        rows = [
            [f"`{case}`", *(x for order in orders for x in cells(names.get((case, order))))]
            for case in dict.fromkeys(group["case"])
        ]
        heads, means = ["Function"], ["Geometric mean"]
        for order in orders:
            heads += [f"Route at order {order}" if order else "Route", "Plain", "Speedup"]
            heads.append("First call")
            mean = geometric_mean(ratios["speedup"][ratios["order"] == order])
            means += ["", "", str(mean), ""]
        lines += [*table(heads, [*rows, means]), ""]
    return lines[:-1]
