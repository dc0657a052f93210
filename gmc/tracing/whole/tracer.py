"""Runs a function on stand-ins, and makes an entry if it proves to be a formula."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gmc.tracing import costs, nodes, purity
from gmc.tracing.budget import Meter, Premature
from gmc.tracing.cache import Planned, Plans
from gmc.tracing.nodes import BLAS_TYPES, Node, Unsupported
from gmc.tracing.parameters import Parameters
from gmc.tracing.plans import Graph, Plan, StackPlan
from gmc.tracing.structure.dense import hides_a_band
from gmc.tracing.tape import unchecked
from gmc.tracing.whole.entries import ArrayOf, Entry, Fixed, Pattern
from gmc.tracing.whole.stacks import StackRecorder, members_of
from gmc.tracing.whole.standins import Recorder, StandIn
from gmc.tracing.whole.surroundings import Surroundings

# These select code or sizes, as in np.eye(n), so the function sees their values.
_FIXED = (int, str, type(None), np.integer, np.bool_, np.dtype)


class Request(NamedTuple):
    """A call to trace. With `for_show` its entry is never run, and may differ in what it shares."""

    function: Callable[..., Any]
    arguments: Sequence[Any]
    named: Mapping[str, Any]
    parameters: Parameters
    plans: Plans
    calls: int | None
    for_show: bool


def trace(request: Request, must_gain: bool, minds_layouts: bool = False) -> Entry:
    """Raises `Unsupported` or `Premature`, having changed nothing."""
    _, arguments, named, parameters, _, calls, for_show = request
    values = [*arguments, *named.values()]
    patterns = [_pattern(minds_layouts, each) for each in values]
    recorder = Recorder(meter := Meter(calls), minds_layouts)
    surroundings = Surroundings(recorder, parameters, for_show)
    positions: dict[Node, int] = {}
    for position, (value, pattern) in enumerate(zip(values, patterns, strict=True)):
        if type(pattern) is not Fixed:
            if for_show and np.ndim(value) <= 2 and not np.size(value):
                # As in gmc 0.1, a program takes no empty array: it stands for a zero matrix.
                node = Node("zero", (), value.shape, value.dtype)
            else:
                node = _argument(value)
            values[position], positions[node] = recorder.stand_in(node), position
    try:
        returned = _returned(request, surroundings, values)
        results = _results(returned, for_show)
        graph = Graph(results, literals=True)
        if extra := unchecked(recorder.tape.calls, graph.positions):
            graph = Graph([*results, *extra], literals=True)
    finally:
        # It is part of a cycle, and holds the function's constants.
        recorder.tape.clear()
    if any(node.kind == "prepared" for node in graph.nodes):
        raise Unsupported("a solver that reads part of a matrix, in one plan")
    if not for_show and any(node.has_layout and not node.order for node in results):
        return trace(request, must_gain, _may_mind_layouts(minds_layouts))
    work = costs.multiplications(graph.nodes)
    if must_gain and any(hides_a_band(each, work) for each in (*arguments, *named.values())):
        raise Unsupported("a banded argument, which each call has to check")
    planned, plan = _planned(
        request, graph, meter, lambda n: recorder.names.get(n, "") if n in positions else ""
    )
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
        (*patterns, *(_pattern(minds_layouts, each) for each in captured.values())),
        surroundings.guards,
        plan,
        tuple(positions[node] for node in inputs),
        len(results),
        _container(returned),
        meter.work,
    )


def trace_stack(request: Request, minds_layouts: bool = False) -> Entry:
    """The same for a function on stacks. Its plan is that of one member, whatever their number."""
    _, arguments, named, parameters, _, calls, for_show = request
    values = [*arguments, *named.values()]
    patterns = [_pattern(minds_layouts, each) for each in values]
    recorder = StackRecorder(meter := Meter(calls), minds_layouts)
    for position, (value, pattern) in enumerate(zip(values, patterns, strict=True)):
        if type(pattern) is not Fixed:
            element = _argument(np.empty(1, value.dtype) if np.ndim(value) else value).element
            order = nodes.order_of(np.asarray(value))
            values[position] = recorder.leaf(position, np.shape(value), element, order)
    surroundings = Surroundings(recorder, parameters, for_show)
    returned = _returned(request, surroundings, values)
    parts = list(returned) if isinstance(returned, tuple | list) else [returned]
    graph = Graph(members_of(parts, recorder), literals=True)
    if all(part.shape == node.shape for part, node in zip(parts, graph.wanted, strict=True)):
        raise Unsupported("results that are no stacks")
    if any(node.is_weak or node.dtype not in BLAS_TYPES for node in graph.wanted):
        raise Unsupported("a result that is a Python number or holds integers")
    pairs = zip(parts, graph.wanted, strict=True)
    if not for_show and any(not n.order and sum(s > 1 for s in p.shape) > 1 for p, n in pairs):
        return trace_stack(request, _may_mind_layouts(minds_layouts))
    positions: dict[object, int] = {position: position for position in range(len(values))}
    positions |= {node: len(values) + n for n, node in enumerate(surroundings.captured)}
    place_of = {node: positions[key] for node, key in recorder.leaves.items()}
    names = {
        n: recorder.names.get(key, "") for n, key in recorder.leaves.items() if type(key) is int
    }
    _, plan = _planned(request, graph, meter, lambda node: names.get(node, ""))
    inputs = [graph.nodes[source] for source in plan.sources]
    captured = tuple(surroundings.captured.values())
    if not all(node in place_of for node in inputs):
        raise Unsupported("a zero or an infinite number in a plan for stacks")
    return Entry(
        tuple(named),
        captured,
        (*patterns, *(_pattern(minds_layouts, each) for each in captured)),
        surroundings.guards,
        StackPlan.of(plan, [node.ndim for node in inputs], [part.shape for part in parts]),
        tuple(place_of[node] for node in inputs),
        len(parts),
        _container(returned),
        meter.work,
    )


def _returned(request: Request, surroundings: Surroundings, values: Sequence[Any]) -> Any:
    try:
        copy = surroundings.view(request.function)
        count, named = len(request.arguments), request.named
        with np.errstate(all="raise"):
            return copy(*values[:count], **dict(zip(named, values[count:], strict=True)))
    except (Unsupported, Premature):
        raise
    except Exception as error:
        raise Unsupported(f"code that raises {type(error).__name__}") from None


def _may_mind_layouts(already_does: bool) -> bool:
    if already_does:
        raise Unsupported("a result whose layout is not known")
    return True


def _planned(
    request: Request, graph: Graph, meter: Meter, name_of: Callable[[Node], str]
) -> tuple[Planned, Plan]:
    if not request.for_show and _may_lose_nans(graph):
        raise Unsupported("a diagonal of a product that would lose a NaN, in one plan")
    meter.require(request.plans.price(graph))
    planned = request.plans.get(graph, name_of)
    if planned.plan is None:
        raise Unsupported(f"this formula: {planned.reason}")
    if planned.plan.dtype.char in "fF" and any(n.is_weak and n.operands for n in graph.nodes):
        raise Unsupported("arithmetic on Python numbers in single precision")
    return planned, planned.plan


def _may_lose_nans(graph: Graph) -> bool:
    """As trace(diag(d) @ A) does, whose plan reads only the diagonal of A. A piece looks first."""
    diagonal: set[Node] = set()
    # Those with an operand's entries still in their places, and those of them beside zeros.
    unmixed: set[Node] = set()
    masked: set[Node] = set()
    for node in graph.nodes:
        matrices = {each for each in node.operands if each.has_layout}
        is_product = node.kind in ("product", "solve", "power")
        if node.kind in ("trace", "diagonal") and matrices & masked:
            return True
        if not node.has_layout or (is_product and not (matrices & diagonal)):
            continue
        if node.kind in ("identity", "diagonal matrix") or (matrices and matrices <= diagonal):
            diagonal.add(node)
        elif node.kind == "operand" or (node.kind != "inverse" and matrices & unmixed):
            unmixed.add(node)
            if is_product or matrices & masked:
                masked.add(node)
    return False


def _container(returned: Any) -> Any:
    kind = type(returned)
    return getattr(kind, "_make", kind) if issubclass(kind, tuple | list) else None


def _pattern(minds_layouts: bool, value: Any) -> Pattern:
    kind = type(value)
    if kind is np.ndarray and value.ndim:
        return ArrayOf(value.shape, value.dtype, nodes.order_of(value) if minds_layouts else None)
    if kind is type and value in purity.SCALARS:
        return Fixed(value)
    if kind in purity.SCALARS or issubclass(kind, np.dtype):
        if issubclass(kind, _FIXED):
            return Fixed(value)
        if issubclass(kind, float | complex | np.inexact):
            return kind
    raise Unsupported(f"an argument of type {kind.__name__} in one plan")


def _argument(value: Any) -> Node:
    if type(value) in (float, complex):
        return Node("operand", (), (), nodes.as_node(value).element)
    return nodes.operand(value)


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
