"""Decides whether some deferred values get a plan, and calls the plan."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gmc import engine
from gmc.errors import Error
from gmc.execution.shortcuts import Repeatable
from gmc.tracing import costs
from gmc.tracing.cache import Plans
from gmc.tracing.nodes import Node
from gmc.tracing.pieces.recording.script import blank_like
from gmc.tracing.pieces.report import Report
from gmc.tracing.plans import Graph, Plan

# A NaN or an infinity in any entry of an operand of these reaches the result.
_SPREADING = ("product", "add", "subtract", "scale", "transpose", "same", "negative", "scale lines")


class Piece(engine.Dispatcher):
    """A plan as a function of its inputs, which returns a tuple of all its outputs."""

    def __init__(self, plan: Plan, inputs: Sequence[Node], checks: bool) -> None:
        self._plan, self._checks = plan, checks
        forms: list[Any] = [(each.shape, "C") for each in plan.program._formula.outputs]
        for result in plan.results:
            forms[result.output] = result.shape, result.order
        self._forms = forms
        shortcut = None
        if type(plan) is Plan and not any(each.form for each in inputs):
            samples = [blank_like(n).astype(plan.dtype) if n.shape else _number(n) for n in inputs]
            call = Repeatable(
                samples, [None] * len(samples), range(len(samples)), returns_tuple=True
            )
            shortcut = plan.program.shortcut(call, bytes([n.ndim for n in inputs]), forms)
        self.is_native = shortcut is not None
        self._shortcuts.extend([shortcut] if shortcut and not checks else [])

    def _call(self, *inputs: Any) -> Any:
        if self._checks:
            self._plan.check(inputs)
        try:
            with np.errstate(all="ignore"):
                results = self._plan.run(inputs)
        except Error:
            # Only the check has the last word. Otherwise NumPy has.
            raise FloatingPointError from None
        by_output = {each.output: v for each, v in zip(self._plan.results, results, strict=True)}
        return tuple(map(by_output.get, range(len(self._forms))))


def number_type(node: Node) -> type:
    """The one in which a plan gets a scalar."""
    return complex if node.dtype.kind == "c" else float


def _number(node: Node) -> Any:
    return number_type(node)(1)


def inspected(graph: Graph) -> list[Node]:
    """The operands in which a NaN must be looked for, since the plan might not read it."""
    spreads = set(graph.wanted)
    for node in reversed(graph.nodes):
        if node in spreads and node.kind in _SPREADING:
            spreads.update(node.operands)
    given = [each for each in graph.nodes if each.kind == "operand"]
    # A band that was found has been searched for everything else.
    is_plain = not any(
        n.form or (n.detail and "Banded" not in n.detail[0]) for n in given if n.shape
    )
    return [n for n in given if not (is_plain and n in spreads and n.size > costs.MOST_TURNED)]


class Chooser:
    """Adds up the seconds that plans `gain`. A draft plans nothing, and adds up their `price`."""

    def __init__(self, plans: Plans, is_draft: bool, report: Report | None = None) -> None:
        self.gain = self.price = 0.0
        self.count = 0
        self.insists = plans.insists
        self.plans = plans
        self._is_draft = is_draft
        self._report = report

    def piece(
        self, graph: Graph, name_of: Callable[[Node], str], checks: bool
    ) -> tuple[Piece, Plan] | None:
        """None leaves the values to NumPy."""
        plans, nodes = self.plans, graph.nodes
        work = costs.arithmetic(nodes)
        gain = costs.overheads_saved(nodes) if engine.is_ready() else -costs.PIECE
        gain -= costs.FINITE * sum(each.size for each in (*inspected(graph), *graph.wanted))
        is_small = work < costs.SMALL
        may_gain = gain > 0 if is_small else costs.multiplications(nodes) > 0
        if any(node.has_unknown_layout for node in graph.wanted):
            self._left(graph, "the layout of a result is not known")
            return None
        if not (may_gain or self.insists or self._report):
            return None
        if self._is_draft:
            self.gain += max(gain, 0) + (0 if is_small else costs.PROMISE * work)
            self.price += plans.price(graph, plans.budget.has_been_called)
            self.count += 1
            return None
        planned = plans.get(graph, name_of)
        if (plan := planned.plan) is None:
            self._left(graph, planned.reason)
            return None
        inputs = [nodes[source] for source in plan.sources]
        piece = Piece(plan, inputs, checks or plans.checks)
        gain += (0 if is_small else planned.saving) - (0 if piece.is_native else costs.PIECE)
        if gain <= 0 and not self.insists:
            self._left(graph, "its plan would save no time", plan)
            return None
        if self._report:
            self._report.piece(costs.operations(nodes), "", plan)
        self.gain += gain
        self.count += 1
        return piece, plan

    def _left(self, graph: Graph, reason: str, plan: Plan | None = None) -> None:
        if self._report and not self._is_draft:
            self._report.piece(costs.operations(graph.nodes), reason, plan)
