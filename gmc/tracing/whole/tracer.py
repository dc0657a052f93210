"""Runs a function on stand-ins, and makes an entry if it proves to be a formula."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gmc.tracing import nodes, purity
from gmc.tracing.nodes import BLAS_TYPES, Node, Unsupported
from gmc.tracing.parameters import Parameters
from gmc.tracing.plans import Graph, Plan, Planned, Plans, StackPlan
from gmc.tracing.tape import unchecked
from gmc.tracing.whole.entries import ArrayOf, Entry, Fixed, Pattern
from gmc.tracing.whole.stacks import StackRecorder, members_of
from gmc.tracing.whole.standins import Recorder, StandIn
from gmc.tracing.whole.surroundings import Surroundings

# These select code or sizes, as in np.eye(n), so the function sees their values.
_FIXED = (int, str, type(None), np.integer, np.bool_, np.dtype)


def trace(
    function: Callable[..., Any],
    arguments: Sequence[Any],
    named: Mapping[str, Any],
    parameters: Parameters,
    plans: Plans,
    must_gain: bool,
    may_view: bool,
) -> Entry:
    """Raises `Unsupported`, having changed nothing. With `may_view`, the entry is only for show."""
    values = [*arguments, *named.values()]
    patterns = list(map(_pattern, values))
    names, properties = parameters.names(len(arguments), named), parameters.properties
    omitted = parameters.omitted(names)
    recorder = Recorder()
    declared = {id(omitted[name]): properties[name] for name in properties if name in omitted}
    surroundings = Surroundings(recorder, declared)
    positions: dict[Node, int] = {}
    for position, (name, pattern) in enumerate(zip(names, patterns, strict=True)):
        if type(pattern) is not Fixed:
            value = values[position]
            if may_view and np.ndim(value) <= 2 and not np.size(value):
                # As in gmc 0.1, a program takes no empty array: it stands for a zero matrix.
                node = Node("zero", (), value.shape, value.dtype)
            else:
                node = _argument(value, properties.get(name, ()))
            values[position], positions[node] = recorder.stand_in(node), position
    returned = _returned(function, surroundings, values, named)
    results = _results(returned, may_view)
    graph = Graph(results, literals=True)
    if extra := unchecked(recorder.tape.calls, graph.positions):
        graph = Graph([*results, *extra], literals=True)
    if any(node.kind == "prepared" for node in graph.nodes):
        raise Unsupported("a solver that reads part of a matrix, in one plan")
    planned = plans.get(graph, lambda node: names[positions[node]] if node in positions else "")
    plan = _plan_of(planned, graph)
    if must_gain and not planned.pays_whole:
        raise Unsupported("a plan that saves no time")

    inputs = [graph.nodes[source] for source in plan.sources]
    # An array that only gave its shape is watched too.
    captured = surroundings.captured | {
        node: node.value for node in inputs if node not in recorder.outside
    }
    positions |= {node: len(values) + offset for offset, node in enumerate(captured)}
    return Entry(
        tuple(named),
        tuple(captured.values()),
        (*patterns, *map(_pattern, captured.values())),
        surroundings.guards,
        plan,
        tuple(positions[node] for node in inputs),
        len(results),
        _container(returned),
    )


def trace_stack(
    function: Callable[..., Any],
    arguments: Sequence[Any],
    named: Mapping[str, Any],
    parameters: Parameters,
    plans: Plans,
) -> Entry:
    """The same for a function on stacks. Its plan is that of one member, whatever their number."""
    values = [*arguments, *named.values()]
    patterns = list(map(_pattern, values))
    names, recorder = parameters.names(len(arguments), named), StackRecorder()
    for position, (name, pattern) in enumerate(zip(names, patterns, strict=True)):
        if type(pattern) is not Fixed:
            value = values[position]
            element = _argument(np.empty(1, value.dtype) if np.ndim(value) else value, ()).element
            declared = parameters.properties.get(name, ())
            values[position] = recorder.leaf(position, np.shape(value), element, declared)
    surroundings = Surroundings(recorder, {})
    returned = _returned(function, surroundings, values, named)
    parts = list(returned) if isinstance(returned, tuple | list) else [returned]
    graph = Graph(members_of(parts, recorder), literals=True)
    if all(part.shape == node.shape for part, node in zip(parts, graph.wanted, strict=True)):
        raise Unsupported("results that are no stacks")
    if any(node.is_weak or node.dtype not in BLAS_TYPES for node in graph.wanted):
        raise Unsupported("a result that is a Python number or holds integers")
    positions: dict[object, int] = {position: position for position in range(len(values))}
    positions |= {node: len(values) + n for n, node in enumerate(surroundings.captured)}
    place_of = {node: positions[key] for node, key in recorder.leaves.items()}
    name_at = dict(enumerate(names))
    plan = _plan_of(plans.get(graph, lambda node: name_at.get(place_of.get(node, -1), "")), graph)
    inputs = [graph.nodes[source] for source in plan.sources]
    captured = tuple(surroundings.captured.values())
    if not all(node in place_of for node in inputs):
        raise Unsupported("a zero or an infinite number in a plan for stacks")
    return Entry(
        tuple(named),
        captured,
        (*patterns, *map(_pattern, captured)),
        surroundings.guards,
        StackPlan.of(plan, [node.ndim for node in inputs], [part.shape for part in parts]),
        tuple(place_of[node] for node in inputs),
        len(parts),
        _container(returned),
    )


def _returned(
    function: Callable[..., Any],
    surroundings: Surroundings,
    values: Sequence[Any],
    named: Mapping[str, Any],
) -> Any:
    try:
        copy = surroundings.view(function)
        count = len(values) - len(named)
        with np.errstate(all="raise"):
            return copy(*values[:count], **dict(zip(named, values[count:], strict=True)))
    except Unsupported:
        raise
    except Exception as error:
        raise Unsupported(f"code that raises {type(error).__name__}") from None


def _plan_of(planned: Planned, graph: Graph) -> Plan:
    if planned.plan is None:
        raise Unsupported(f"this formula: {planned.reason}")
    if planned.plan.dtype.char in "fF" and any(n.is_weak and n.operands for n in graph.nodes):
        raise Unsupported("arithmetic on Python numbers in single precision")
    return planned.plan


def _container(returned: Any) -> Any:
    kind = type(returned)
    return getattr(kind, "_make", kind) if issubclass(kind, tuple | list) else None


def _pattern(value: Any) -> Pattern:
    kind = type(value)
    if kind is np.ndarray and value.ndim:
        return ArrayOf(value.shape, value.dtype)
    if kind is type and value in purity.SCALARS:
        return Fixed(value)
    if kind in purity.SCALARS or issubclass(kind, np.dtype):
        if issubclass(kind, _FIXED):
            return Fixed(value)
        if issubclass(kind, float | complex | np.inexact):
            return kind
    raise Unsupported(f"an argument of type {kind.__name__} in one plan")


def _argument(value: Any, properties: tuple[str, ...]) -> Node:
    if type(value) in (float, complex):
        return Node("operand", (), (), nodes.as_node(value).element, "", properties)
    return nodes.operand(value, properties)


def _results(returned: Any, may_view: bool) -> list[Node]:
    parts = list(returned) if isinstance(returned, tuple | list) else [returned]
    if not parts or any(type(part) is not StandIn for part in parts):
        raise Unsupported("a result that is not a computed array, or a tuple of them")
    owners = [part if part._viewed() is None else part._viewed() for part in parts]
    for part, owner in zip(parts, owners, strict=True):
        node = part._node
        # A diagonal does not keep what it views.
        viewed = _under_views(owner._node) if owner._node.kind == "diagonal" else owner._node
        is_shared = viewed.kind == "operand" or sum(other is owner for other in owners) > 1
        if is_shared and not may_view:
            raise Unsupported("a result that shares memory with another array")
        if node.is_weak or node.dtype not in BLAS_TYPES:
            raise Unsupported("a result that is a Python number or holds integers")
    return [part._node for part in parts]


def _under_views(node: Node) -> Node:
    while node.kind in ("diagonal", "transpose", "same"):
        node = node.operands[0]
    return node
