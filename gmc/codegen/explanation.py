"""A plan as a table, in text and in HTML."""

import math
from collections.abc import Collection
from dataclasses import replace
from html import escape
from typing import Any

from gmc.algebra.formula import Formula
from gmc.algebra.properties import REAL, describe
from gmc.codegen.names import Namespace
from gmc.codegen.routine import Routine, handed_over, interface_names
from gmc.errors import Error
from gmc.kernels.kinds import Storage
from gmc.planner import Options, make_plan
from gmc.planner.lowering import Freedom
from gmc.planner.metrics import metric_name
from gmc.planner.plan import Plan, Step, Value
from gmc.runtime.library import DType

_HEADINGS = ("#", "kernel", "computes", "shapes", "result", "FLOPs", "cost")
_NUMERIC = (0, 5, 6)
_TIMES = ((1, "s"), (1e-3, "ms"), (1e-6, "us"), (1e-9, "ns"))
_UNITS = {"flops": "FLOPs", "paper": "FLOPs", "memory": "bytes", "bytes": "bytes"}
_MUCH_CHEAPER = 1.5


def as_text(plan: Plan, metric: str) -> str:
    rows = [_HEADINGS, *_rows(plan, metric)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = [
        "  ".join(
            cell.rjust(width) if column in _NUMERIC else cell.ljust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]
    return "\n".join([*_inputs(plan), "", *table, "", *_notes(plan, metric)]).strip("\n")


def as_html(plan: Plan, metric: str) -> str:
    def row(cells: tuple[str, ...], tag: str) -> str:
        aligned = ("right" if column in _NUMERIC else "left" for column in range(len(cells)))
        pairs = zip(cells, aligned, strict=True)
        return "<tr>{}</tr>".format(
            "".join(f'<{tag} style="text-align:{side}">{escape(c)}</{tag}>' for c, side in pairs)
        )

    body = "".join(row(cells, "td") for cells in _rows(plan, metric))
    notes = "<br>".join(map(escape, _notes(plan, metric)))
    return (
        f"<table><thead>{row(_HEADINGS, 'th')}</thead><tbody>{body}</tbody></table><p>{notes}</p>"
    )


def advice(
    plan: Plan, formula: Formula, options: Options, dtype: DType, constants: Collection[str] = ()
) -> str:
    """A further line for `as_text` if rewrites="all" would be much cheaper. It plans again."""
    if options.freedom in (Freedom.PAPER, Freedom.ALL):
        return ""
    try:
        other = make_plan(formula, replace(options, freedom=Freedom.ALL), dtype, constants)
    except Error:
        # Such as inv(A - A), which only that level finds to be singular.
        return ""
    ours, theirs = (p.cost[0] if isinstance(p.cost, tuple) else p.cost for p in (plan, other))
    if ours <= _MUCH_CHEAPER * theirs:
        return ""
    metric = metric_name(options.cost).split("; ")[0]
    return (
        f'\nrewrites="all" would cost {_cost(theirs, metric)} in place of {_cost(ours, metric)}, '
        "but may lose accuracy."
    )


def equations(plan: Plan) -> list[tuple[Step, str]]:
    """Each step of the setup and of a call, in the paper's notation."""
    namespace = Namespace(verbatim=True)
    names = interface_names(plan, namespace)
    routines = (
        Routine(plan.setup, handed_over(plan), names, namespace),
        Routine(plan.steps, [value for _, value in plan.outputs], names, namespace),
    )
    return [(step, _one_line(each.equation(step))) for each in routines for step in each.steps]


def _rows(plan: Plan, metric: str) -> list[tuple[str, ...]]:
    rows = []
    for number, (step, equation) in enumerate(equations(plan), start=1 - len(plan.setup)):
        shapes = " ".join("{}x{}".format(*view.shape) for view in step.operands)
        result = "" if step.kernel == "guard" else _described(step.result)
        order = str(number) if number > 0 else "once"
        rows.append(
            (
                order,
                step.kernel,
                equation,
                shapes,
                result,
                f"{step.flops:,}",
                _cost(step.cost, metric),
            )
        )
    return list(rows)


def _inputs(plan: Plan) -> list[str]:
    return [
        f"{_one_line(name)}: {_described(value)}{' (constant)' if value.constant else ''}"
        for name, value in plan.inputs
    ]


def _notes(plan: Plan, metric: str) -> list[str]:
    notes = [f"Total: {plan.flops:,} FLOPs; cost ({metric}) {_cost(plan.cost, metric)}"]
    notes += [f"Rewrite, {_one_line(note)}" for note in plan.rewrites]
    if plan.fallback:
        kernels = ", ".join(step.kernel for step in plan.fallback.steps)
        notes.append(f"If the guard fails: {kernels}; {plan.fallback.flops:,} FLOPs more")
    if plan.ungathered:
        notes.append("Scalars are gathered, or applied as written if that would leave the range")
    return notes


def _described(value: Value) -> str:
    flags = value.properties & REAL if value.partial or value.shape == (1, 1) else value.properties
    words = [describe(flags)]
    if (estimate := value.sparsity) and value.storage is Storage.SPARSE:
        words.append(f"Sparse({estimate.entries / math.prod(value.shape):.2g})")
    if estimate and (value.storage is Storage.BAND or estimate.suits_band(value.shape)):
        words.append(
            f"Banded({estimate.below}, {estimate.above})" if estimate.is_bound else "Hessenberg"
        )
    return "{}x{} {}".format(*value.shape, ", ".join(filter(None, words))).rstrip()


def _cost(cost: Any, metric: str) -> str:
    """With its unit. For a tuple of costs, `metric` has a name for each."""
    if isinstance(cost, tuple):
        return f"({'; '.join(map(_cost, cost, metric.split('; ')))})"
    if metric == "time":
        scale, unit = next((each for each in _TIMES if cost >= 0.9995 * each[0]), _TIMES[-1])
        return f"{cost / scale:.3g} {unit}"
    number = f"{cost:,}" if isinstance(cost, int) else f"{float(cost):.3g}"
    return f"{number} {_UNITS.get(metric, '')}".rstrip()


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
