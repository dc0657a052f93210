"""Puts the steps of a script in order, with as few plans between them as can be."""

from __future__ import annotations

from collections import defaultdict
from copy import deepcopy
from typing import Any

import numpy as np

from gmc.execution.shortcuts import are_finite
from gmc.tracing import costs, operations
from gmc.tracing.nodes import BLAS_TYPES, Node
from gmc.tracing.pieces.recording.script import Script, Step
from gmc.tracing.pieces.replaying.invariants import Hoisted, Item, ordered, parts_of
from gmc.tracing.pieces.replaying.listing import Listing
from gmc.tracing.pieces.replaying.pieces import Chooser, inspected, number_type
from gmc.tracing.pieces.replaying.structure import (
    IDENTITY,
    SYMMETRIC,
    has_structure,
    structure_of,
    symmetrized,
)
from gmc.tracing.pieces.session import Keeper
from gmc.tracing.plans import Graph
from gmc.tracing.tape import unchecked

# Two plans that need one of these each work it out for themselves.
_CHEAP = ("same", "transpose", "negative", "scale", "identity", "diagonal matrix")
_SUMS = ("add", "subtract")


def roots_of(script: Script) -> list[Item]:
    """What must be computed: for the effects, or because it may raise an error."""
    roots: list[Item] = [each for each in script.steps if each.is_needed]
    roots += [part for effect in script.effects for part in parts_of(script, effect)]
    calls = list({id(call): call for call in script.calls.values()}.values())
    reached = {each for each in ordered(script, roots) if type(each) is Node}
    return [*roots, *unchecked(calls, reached)]


class Schedule:
    """With `specializes`, plans may rest on the signs and the structure that operands have now."""

    def __init__(self, script: Script, chooser: Chooser, specializes: bool) -> None:
        self.listing = Listing()
        self._script, self._chooser, self._specializes = script, chooser, specializes
        self._names: dict[Item, str] = {}
        self._properties: dict[Node, tuple[str, ...]] = {}
        # The values that later passes use again, and the copies of them that may be changed.
        self._kept: dict[Item, str] = {}

    def write(self, roots: list[Item], hoisted: Hoisted | None, keeper: Keeper) -> None:
        for root in roots:
            if type(root) is Step and root.is_known:
                self._text(root)
        if hoisted:
            inner = set(hoisted.work)
            steps = [each for each in roots if type(each) is Step and not each.is_known]
            guards = [
                s for s in steps if s.is_guard and inner.issuperset(parts_of(self._script, s))
            ]
            self._hoist(hoisted, guards, keeper)
            roots = [each for each in roots if each not in inner and each not in guards]
        self._compute(roots)
        self.listing.effects = [self._line(each, True) for each in self._script.effects]
        lines = len(self.listing.guards) + len(self.listing.effects)
        self._chooser.gain += (hoisted.saved if hoisted else 0) - costs.LINE * lines
        self._chooser.gain -= costs.REPLAY + sum(each.seconds for each in self._script.effects)

    def _hoist(self, hoisted: Hoisted, guards: list[Step], keeper: Keeper) -> None:
        listing, chooser = self.listing, self._chooser
        # A plan also tells later ones what its results are, such as definite.
        before, chooser.insists = (chooser.gain, chooser.insists), True
        self._compute([*hoisted.values, *guards])
        chooser.gain, chooser.insists = before
        values = ", ".join([self._text(each) for each in hoisted.values])
        key, operands = listing.constant(keeper), self._text(tuple(hoisted.operands))
        listing.work.append(f"kept = session.keep({key}, {hoisted.size}, {operands}, {values})")
        self._names = {k: name for k, name in self._names.items() if type(k) is Step and k.is_known}
        for each in hoisted.values:
            self._names[each], self._kept[each] = listing.register(), ""
        listing.work = [
            f"if (kept := session.kept({key}, *{operands})) is None:",
            *(f"    {line}" for line in listing.work),
            f"{', '.join(self._names[each] for each in hoisted.values)}, = kept",
        ]

    def _compute(self, roots: list[Item]) -> None:
        """A stage is the plan for all the values that need no later step."""
        script, stage = self._script, dict[Item, int]()
        items = ordered(script, roots, self._names)
        asked = set(roots)
        for item in items:
            is_done = item in self._names or (type(item) is Step and item.is_known)
            parts = [] if is_done else parts_of(script, item)
            takes = type(item) is Step or not item.operands
            taken = [each for each in parts if takes and self._is_deferred(each)]
            taken += [] if is_done else self._ingredients(item)
            asked.update(taken)
            stage[item] = max((stage[each] + (each in taken) for each in parts + taken), default=0)
        stages = defaultdict(list)
        for item in items:
            stages[stage[item]].append(item)
        for number, members in sorted(stages.items()):
            for item in members:
                if type(item) is Step and item in asked:
                    self._text(item)
            if wanted := [each for each in members if each in asked and self._is_deferred(each)]:
                later = [each for each in items if stage[each] > number and type(each) is Node]
                self._plan([*wanted, *self._shared(wanted, later)])  # type: ignore[list-item]

    def _is_deferred(self, item: Item) -> bool:
        is_given = item in self._names or item in self._script.sources
        return type(item) is Node and not is_given and item.kind != "number"

    def _ingredients(self, item: Item) -> list[Item]:
        """The scalars and vectors that make a large matrix. They would only widen its search."""
        if type(item) is not Node or item.size < costs.MOST_TURNED or not item.has_layout:
            return []
        operands = item.operands
        scalars = [each for each in operands if not each.shape and any(map(_is_outer, operands))]
        found: list[Item] = []
        for node in operands if _is_outer(item) else scalars:
            while node.kind in ("same", "transpose") and node not in self._names:
                node = node.operands[0]
            found += [node] * (self._is_deferred(node) and node in self._script.calls)
        return found

    def _shared(self, wanted: list[Item], later: list[Node]) -> list[Node]:
        """What this plan computes on its way, and a later one needs too."""
        inside = set(ordered(self._script, wanted, self._names))
        pending, found = [part for node in later for part in node.operands], dict[Node, bool]()
        while pending:
            if (node := pending.pop()) in found or node in wanted or not self._is_deferred(node):
                continue
            is_compact = node.size <= costs.MOST_GROWTH * sum(each.size for each in node.operands)
            is_worth = node.kind not in _CHEAP and node in self._script.calls and is_compact
            found[node] = node in inside and is_worth and bool(node.order or node.ndim < 2)
            pending += () if found[node] else node.operands
        return [node for node, is_shared in found.items() if is_shared]

    def _plan(self, wanted: list[Node]) -> None:
        made = [each for each in wanted if each.form and not self._is_sparse_product(each)]
        for node in made:
            # A plan takes a plain sum as SciPy makes it, and does not make it again.
            parts = filter(self._is_deferred, ordered(self._script, [node], self._names))
            if all(type(e) is Node and e.form and e.kind in (*_CHEAP, *_SUMS) for e in parts):
                self._text(node)
        if others := [each for each in wanted if each not in made]:
            self._plan_all(others)
        for node in made:
            self._text(node)

    def _is_sparse_product(self, node: Node) -> bool:
        """Any other sparse result is left to SciPy.

        Code relies on a copy's or a sum's order, and no plan makes one from full inputs.
        """
        items = ordered(self._script, [node], self._names)
        parts = [each for each in items if type(each) is Node and each.form]
        deferred = [each for each in parts if self._is_deferred(each)]
        return len(deferred) < len(parts) and any(each.kind == "product" for each in deferred)

    def _plan_all(self, wanted: list[Node]) -> None:
        script, copies = self._script, dict[Node, Node]()

        def copied(node: Node) -> Node:
            if node not in copies:
                is_given = node in self._names and node not in script.sources
                # Formed, it would be taken for a general matrix.
                if node.kind in ("identity", "diagonal matrix"):
                    is_given &= any(map(self._is_deferred, node.operands))
                kind, operands = ("operand", ()) if is_given else (node.kind, node.operands)
                detail = self._properties.get(node, ()) if is_given else node.detail
                parts = tuple(map(copied, operands))
                copies[node] = Node(kind, parts, node.shape, node.element, node.order, detail)
                copies[node].value, copies[node].form = node.value, node.form
            return copies[node]

        graph = Graph([copied(each) for each in wanted], literals=True)
        originals = {copy: node for node, copy in copies.items()}
        guards = self._specialized(graph, originals) if self._specializes else []
        graph = Graph(graph.wanted, literals=True) if guards else graph
        checks = not script.checked.isdisjoint(copies)
        chosen = self._chooser.piece(graph, lambda n: script.names.get(originals[n], ""), checks)
        copies.clear()
        if not chosen:
            for node in wanted:
                self._text(node)
            return
        (piece, plan), listing = chosen, self.listing
        listing.guards += guards
        given = [self._input(originals[graph.nodes[each]], plan.dtype) for each in plan.sources]
        checked = [
            self._text(originals[each]) + ".data" * bool(each.form) for each in inspected(graph)
        ]
        outputs = ["_"] * len(plan.program.outputs)
        for node, result in zip(wanted, plan.results, strict=True):
            outputs[result.output] = self._names[node] = listing.register(_is_large(node))
            self._properties[node] = result.properties
        listing.work.append(
            f"{', '.join(outputs)}, = {listing.constant(piece)}({', '.join(given)})"
        )
        checked += [self._names[each] + ".data" * bool(each.form) for each in wanted]
        listing.work.append(
            f"if not {listing.constant(are_finite)}({', '.join(checked)}): return False"
        )
        for node in wanted:
            name = self._names[node]
            # A plan with a product of matrices computes one triangle, and mirrors it.
            is_update = (
                guards
                and not node.form
                and _is_large(node)
                and plan.program.flops < node.shape[0] ** 3 / 2
            )
            if is_update and "Symmetric" in self._properties[node]:
                listing.work.append(f"{name} = {listing.constant(symmetrized)}({name})")
            if node.dtype != plan.dtype and not node.form:
                real = ".real" * (node.dtype.kind != plan.dtype.kind)
                listing.work.append(f"{name} = {name}{real}.astype({listing.constant(node.dtype)})")

    def _specialized(self, graph: Graph, originals: dict[Node, Node]) -> list[str]:
        """Marks operands with what their values show, and returns the guards for that."""
        most = costs.multiplications(graph.nodes) / costs.MULTIPLICATIONS_PER_INSPECTED
        solves = any(each.kind in ("inverse", "logdet") for each in graph.nodes)
        guards = []
        for node in graph.nodes:
            step = self._script.sources.get(originals[node])
            if node.kind != "operand" or node.detail or not (type(step) is Step and step.is_known):
                continue
            if not node.shape and solves and node.dtype.kind in "if" and step.sample > 0:
                node.detail = ("Positive",)
                guards.append(f"if not {self._text(step)} > 0: return None")
            is_large = (
                node.is_square and not node.form and costs.FEWEST_INSPECTED <= node.size <= most
            )
            if is_large and node.dtype in BLAS_TYPES and (found := structure_of(step.sample)):
                if step in self._script.carried and has_structure(step.sample, SYMMETRIC):
                    # A loop that starts from the identity goes on with no more than this.
                    found = SYMMETRIC
                node.kind, node.detail = (
                    ("identity", ()) if found == IDENTITY else ("operand", found)
                )
                look = self.listing.constant(has_structure)
                guards.append(f"if not {look}({self._text(step)}, {found}): return None")
                self._chooser.gain -= costs.INSPECTION * costs.ELEMENT * node.size
        return guards

    def _input(self, node: Node, dtype: Any) -> str:
        text, constant = self._text(node), self.listing.constant
        if not node.shape:
            return f"{constant(number_type(node))}({text})"
        is_exact = node.dtype == dtype and "Permutation" not in node.properties
        return (
            text if is_exact or node.form else f"{constant(np.asarray)}({text}, {constant(dtype)})"
        )

    def _line(self, step: Step, may_alias: bool) -> str:
        return step.text.format(*[self._text(each, may_alias) for each in step.operands])

    def _text(self, value: Any, may_alias: bool = False) -> str:
        """An expression for it. Whatever no plan has computed is written down as NumPy's calls."""
        kind, listing = type(value), self.listing
        if kind is slice:
            return f"slice{self._text((value.start, value.stop, value.step))}"
        if kind is tuple or kind is list:
            items = "".join([f"{self._text(each, may_alias)}, " for each in value])
            return f"({items})" if kind is tuple else f"[{items}]"
        if kind is not Step and kind is not Node:
            return listing.constant(value)
        if may_alias and value in self._kept:
            return self._copy_of(value)
        if value in self._names:
            return self._names[value]
        if kind is Node and (value in self._script.sources or value.kind == "number"):
            return self._text(self._script.sources.get(value, value.value), may_alias)
        text = self._line(value, value.aliases) if kind is Step else self._as_written(value)
        is_known = kind is Step and value.is_known
        lines = listing.guards if is_known else listing.work
        if kind is Step and value.is_guard:
            name = ""
            lines.append(f"if not ({text}): return {None if is_known else False}")
        elif text.isidentifier() and not is_known:
            name = text
        else:
            lines.append(
                f"{(name := listing.register(not is_known and _is_large(value)))} = {text}"
            )
        self._names[value] = name
        return name

    def _copy_of(self, item: Item) -> str:
        if not self._kept[item]:
            name = self._kept[item] = self.listing.register()
            copy = self.listing.constant(deepcopy)
            self.listing.work.append(f"{name} = {copy}({self._names[item]})")
        return self._kept[item]

    def _as_written(self, node: Node) -> str:
        function, arguments, named, result = self._script.calls[node]
        views = function in operations.VIEWS or node.kind == "diagonal"
        given = [self._text(each, views) for each in arguments]
        given += [f"{name}={self._text(each)}" for name, each in named.items()]
        if function in operations.IN_PLACE:
            given[0] += ".copy('K')"
        text = f"{self.listing.constant(function)}({', '.join(given)})"
        if type(result) is not tuple:
            return text
        for part in result:
            self._names[part] = self.listing.register()
        self.listing.work.append(f"{', '.join(self._names[part] for part in result)} = {text}")
        return self._names[node]


def _is_outer(node: Node) -> bool:
    return node.kind == "product" and node.has_layout and node.operands[0].shape[-1] == 1


def _is_large(item: Any) -> bool:
    size = item.size if type(item) is Node else getattr(item.sample, "size", 0)
    return isinstance(size, int) and size > costs.MOST_TURNED
