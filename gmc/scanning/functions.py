"""Runs a NumPy step on the stand-ins of `jit`'s whole route, and wires its formula."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gmc.algebra.properties import declared_names
from gmc.compiler import options_for
from gmc.errors import (
    ArgumentError,
    FormulaError,
    NoKernelError,
    PropertyError,
    SingularMatrixError,
    suggestion,
)
from gmc.runtime.arguments import promoted
from gmc.scanning.closures import Rebuilder, Seen
from gmc.scanning.nests import Form, Kind, flatten, has_plain_containers, join, paths
from gmc.scanning.recurrence import Result, Source, Wiring
from gmc.tracing import nodes, purity
from gmc.tracing.budget import Meter
from gmc.tracing.nodes import BLAS_TYPES, Node, Unsupported
from gmc.tracing.operations import RESULT_TYPES, RULES
from gmc.tracing.parameters import Parameters, Properties
from gmc.tracing.plans import Graph
from gmc.tracing.tape import unchecked
from gmc.tracing.whole.entries import Guards
from gmc.tracing.whole.stacks import Stacked, StackRecorder
from gmc.tracing.whole.standins import Recorder, StandIn
from gmc.tracing.whole.surroundings import Surroundings

# A graph gives its formula only with a plan, which is not used. These make it soonest.
_HASTY = options_for(rewrites="exact", cost="flops")
_LAST_KEY = re.compile(r"(\w+)'?\]?$")


class Signature(NamedTuple):
    """All that a trace depends on, but for what lies behind modules."""

    step: Form
    state_form: Form
    state: tuple[Kind, ...]
    item_form: Form
    item: tuple[Kind, ...]


class _Surroundings(Surroundings):
    def view(self, value: Any) -> Any:
        return value.value if type(value) is Seen else super().view(value)


class _StackRecorder(StackRecorder):
    """A log-likelihood needs the determinant of each member, and constants such as log(2 pi)."""

    def apply(self, function: Any, /, *arguments: Any, **named: Any) -> Any:
        is_constant = all(map(purity.is_inert, (*arguments, *named.values())))
        if is_constant and function not in (np.eye, np.identity):
            if not purity.only_reads(function, arguments, named):
                raise Unsupported(f"{purity.name_of(function)} with these arguments")
            result = function(*arguments, **named)
            return self.stand_in(nodes.operand(result)) if type(result) is np.ndarray else result
        if function is not np.linalg.slogdet:
            lifted = [
                self.stand_in(nodes.operand(a)) if isinstance(a, np.inexact) else a
                for a in arguments
            ]
            return super().apply(function, *lifted, **named)
        (stack,) = arguments
        parts = RULES[function](stack._member(2), **named)
        made = [self.result(stack.shape[:-2], 0, partial(parts.__getitem__, n)) for n in range(2)]
        return RESULT_TYPES[function](*made)


class Trace:
    """One run of the step. It raises `Unsupported` if that makes no formula."""

    def __init__(
        self,
        signature: Signature,
        properties: Mapping[str, Properties],
        on_stacks: bool,
        guards: Guards,
    ) -> None:
        self._signature = signature
        self._recorder = (_StackRecorder if on_stacks else Recorder)(Meter(None), False)
        self._surroundings = _Surroundings(self._recorder, Parameters(Trace, {}, ()), False)
        self._surroundings.guards = guards
        # For each value, its name and its stand-in.
        self._names: list[str] = []
        self._leaves: list[Any] = []
        self._shapes: list[tuple[int, ...]] = []
        self._originals: dict[object, Any] = {}
        self._properties = properties

    def run(self) -> tuple[Kind, ...]:
        """Returns the kinds of the next state."""
        signature = self._signature
        if not all(map(has_plain_containers, (signature.state_form, signature.item_form))):
            raise Unsupported("a named tuple with methods of its own, or an object as a key")
        given = [
            join(form, map(self._changeable, paths(form, root), kinds))
            for form, kinds, root in (
                (signature.state_form, signature.state, "state"),
                (signature.item_form, signature.item, "item"),
            )
        ]
        rebuilder = Rebuilder(self._leaf, self._surroundings.view, self._enter)
        step = rebuilder.build(signature.step, "step")
        self._declare()
        try:
            with np.errstate(all="raise"):
                returned = step(*given)
        except Unsupported:
            raise
        except Exception as error:
            raise Unsupported(f"code that raises {type(error).__name__}") from None
        rebuilder.require_unchanged()
        if type(returned) not in (tuple, list) or len(returned) != 2:
            raise Unsupported("a result that is not a pair")
        parts: list[Any] = []
        if flatten(returned[0], parts, signature.state_form) != signature.state_form:
            raise Unsupported("a state whose structure changes")
        self._output_form = flatten(returned[1], parts)
        self._wanted = list(map(self._node_of, parts))
        self._kinds = [
            Kind(part.shape if type(part) is Stacked else node.shape, node.dtype, node.is_weak)
            for part, node in zip(parts, self._wanted, strict=True)
        ]
        return tuple(self._kinds[: len(signature.state)])

    def keys(self) -> tuple[Hashable, Hashable]:
        """What identifies the formula apart from its numbers, and with them."""
        return Graph(self._wanted, literals=False).key, Graph(self._wanted, literals=True).key

    def wiring(self, literals: bool) -> Wiring:
        """Without `literals`, one plan serves all numbers of one sign."""
        recorder, count = self._recorder, len(self._signature.state)
        if not self._wanted:
            raise Unsupported("a step without a state or an output")
        if any(node.dtype not in BLAS_TYPES for node in self._wanted):
            raise Unsupported("a result that holds integers")
        if isinstance(recorder, Recorder):
            positions = {leaf._node: position for position, leaf in enumerate(self._leaves)}
            extra = unchecked(recorder.tape.calls, Graph(self._wanted, literals).positions)
        else:
            positions = {node: key for node, key in recorder.leaves.items() if type(key) is int}
            extra = []
        wanted = list(dict.fromkeys([*self._wanted, *extra]))
        graph = Graph(wanted, literals)
        if any(node.kind == "prepared" for node in graph.nodes):
            raise Unsupported("a solver that reads part of a matrix")
        # NumPy computes with Python's numbers, and inside `linalg`, in double precision.
        worked = [n for n in graph.nodes if n.operands or n in wanted]
        dtype = promoted([np.result_type(n.working_element) for n in worked if n.kind != "number"])
        ranks = {node: node.ndim for node in graph.nodes}
        varying = count + len(self._signature.item)
        if dtype.char in "fF":
            # A plan's scalars are in double precision, but a 1 x 1 matrix has the arrays' type.
            for node in graph.nodes:
                if not node.shape and positions.get(node, varying) < varying:
                    node.shape = (1,)
        names = {node: self._names[position] for node, position in positions.items()}
        try:
            plan = graph.plan(_HASTY, lambda node: names.get(node, ""))
        except PropertyError:
            raise
        except (FormulaError, NoKernelError, SingularMatrixError) as error:
            raise Unsupported(f"this formula: {error}") from None
        sources, constants = {}, []
        for name, source in zip(plan.program.inputs, plan.sources, strict=True):
            node = graph.nodes[source]
            if node in positions:
                sources[name] = Source(positions[node], self._shapes[positions[node]], ranks[node])
                continue
            whole: Any = getattr(recorder, "leaves", {}).get(node, node)
            constants.append(self._surroundings.captured.get(whole, whole.value))
            position = len(self._leaves) + len(constants) - 1
            sources[name] = Source(position, np.shape(constants[-1]), ranks[node])
        name_of = {
            n: plan.program.outputs[r.output] for n, r in zip(wanted, plan.results, strict=True)
        }
        results = [
            Result(name_of[node], kind, kind.shape[: len(kind.shape) - ranks[node]])
            for node, kind in zip(self._wanted, self._kinds, strict=True)
        ]
        return Wiring(
            plan.program._formula,
            (graph.key, plan.program.inputs),
            dtype,
            sources,
            results[:count],
            varying - count,
            results[count:],
            self._output_form,
            constants,
            [Result(name_of[node], Kind(node.shape, node.dtype), ()) for node in extra],
        )

    def _leaf(self, name: str, kind: Kind) -> Any:
        shape, element = kind.shape, kind.dtype
        if kind.is_weak:
            node = Node("operand", (), (), kind.element)
        else:
            is_stack = isinstance(self._recorder, StackRecorder)
            node = nodes.operand(
                np.broadcast_to(np.zeros((), element), shape[-2:] if is_stack else shape)
            )
        if isinstance(self._recorder, StackRecorder):
            leaf: Any = self._recorder.leaf(len(self._leaves), shape, node.element, "")
        else:
            leaf = self._recorder.stand_in(node)
        self._names.append(name)
        self._leaves.append(leaf)
        self._shapes.append(shape)
        self._originals[_identity(leaf)] = leaf
        return leaf

    def _changeable(self, name: str, kind: Kind) -> Any:
        """The step may update its arguments in place, since they are its own copies."""
        leaf = self._leaf(name, kind)
        if type(leaf) is not StandIn or not kind.shape or kind.dtype not in BLAS_TYPES:
            return leaf
        copy = self._recorder.apply(np.copy, leaf)
        self._originals[_identity(copy)] = leaf
        return copy

    def _node_of(self, part: Any) -> Node:
        if type(part) is Stacked:
            return part._member(2 if part._rank is None else part._rank)
        if type(part) is StandIn:
            return part._node
        return nodes.operand(part) if isinstance(part, np.generic) else nodes.as_node(part)

    def _declare(self) -> None:
        """An array goes by its path, or by the last name in that."""
        for path, given in self._properties.items():
            listed = given.replace(",", " ").split() if isinstance(given, str) else given
            named = zip(self._names, self._leaves, strict=True)
            found = [leaf for name, leaf in named if path in (name, *_LAST_KEY.findall(name))]
            if not found:
                hint = suggestion(path, self._names) or f" Arrays: {', '.join(self._names)}."
                raise ArgumentError(
                    f"'{path}' is neither an option nor an array of the step.{hint}"
                )
            is_list = isinstance(listed, list | tuple | set | frozenset)
            properties = tuple(
                sorted(declared_names(listed if is_list else [listed], (1, 1), path))
            )
            for leaf in found:
                self._recorder.declare(leaf, properties)

    def _enter(
        self, parameters: Parameters, arguments: Sequence[Any], named: Mapping[str, Any]
    ) -> None:
        """What a function of `jit` declares of an argument holds for the array that this is."""
        values = parameters.values(arguments, named, lambda _: None)
        for value, properties in parameters.declared(values, {}):
            if type(value) in (StandIn, Stacked) and _identity(value) in self._originals:
                with suppress(Unsupported):
                    self._recorder.declare(self._originals[_identity(value)], properties)


def _identity(stand_in: Any) -> object:
    """An update in place gives a stand-in another."""
    return stand_in._node if type(stand_in) is StandIn else id(stand_in)
