"""The plans of one function, and what each saves."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from gmc.errors import FormulaError, NoKernelError, PropertyError, SingularMatrixError
from gmc.planner import Options
from gmc.tracing import costs, hopes
from gmc.tracing.budget import Budget
from gmc.tracing.nodes import Node
from gmc.tracing.plans import Graph, Plan


class Planned(NamedTuple):
    """A plan and the seconds that it saves, or else why there is none."""

    plan: Plan | None
    saving: float = 0.0
    reason: str = ""
    # The whole route has none of a piece's overhead.
    pays_whole: bool = False


def remember(cache: dict[Any, Any], key: Hashable, value: object, size: int) -> None:
    """Drops the oldest entries. It takes no lock, which a forked child could find held."""
    cache[key] = value
    while len(cache) > size:
        with suppress(KeyError, RuntimeError, StopIteration):
            del cache[next(iter(cache))]


class Plans:
    """The plans of one function. With `insists`, a plan is used whether it saves time or not."""

    def __init__(self, options: Options, size: int, checks: bool, insists: bool) -> None:
        self.options = options
        self.size = size
        self.checks = checks
        self.insists = insists
        self.cache: dict[Hashable, Planned] = {}
        self.hits = self.misses = 0
        self.budget = Budget(insists)

    def price(self, graph: Graph, trusts: bool = True) -> float:
        operations = costs.operations(graph.nodes)
        return 0.0 if graph.key in self.cache else self.budget.price(operations, trusts)

    def get(self, graph: Graph, name_of: Callable[[Node], str]) -> Planned:
        planned = self.cache.pop(graph.key, None)
        if planned is None:
            self.misses += 1
            self.budget.attempts += 1
            planned = self._make(graph, name_of)
        else:
            self.hits += 1
        remember(self.cache, graph.key, planned, self.size)
        return planned

    def _make(self, graph: Graph, name_of: Callable[[Node], str]) -> Planned:
        try:
            names = {
                node: name_of(node)
                for node in graph.nodes
                if not node.operands or node.kind == "prepared"
            }
            plan = hopes.planned(graph, partial(graph.plan, self.options, names.__getitem__))
        except PropertyError:
            raise
        except (FormulaError, NoKernelError, SingularMatrixError) as error:
            return Planned(None, reason=str(error))
        if self.options.cost != "time":
            return Planned(plan)
        if costs.arithmetic(graph.nodes) < costs.SMALL:
            return Planned(plan, pays_whole=True)
        written = costs.as_written(graph.nodes)
        saving = (1 - costs.MARGIN) * written - plan.program.cost
        saving -= costs.conversion(graph.nodes, plan.dtype)
        return Planned(plan, saving, pays_whole=saving > 0 or written < costs.BRIEF)
