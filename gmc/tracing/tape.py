"""Records the calls that are deferred, and which of their results the function still holds."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from gmc.tracing import operations, solvers, structure
from gmc.tracing.einsum import einsum
from gmc.tracing.nodes import Node, Unsupported
from gmc.tracing.purity import name_of

# By identity, since the function may call something that has no hash.
RULES = {
    id(function): rule
    for function, rule in (operations.RULES | solvers.RULES | {np.einsum: einsum}).items()
}
_PARTS = ("diagonal", "slice")
_FALLIBLE = frozenset(
    (
        np.linalg.inv,
        np.linalg.solve,
        *solvers.RULES,
        np.linalg.cholesky,
        scipy.linalg.cholesky,
        scipy.linalg.cho_factor,
        *(np.linalg.lstsq, scipy.linalg.lstsq, np.linalg.pinv, scipy.linalg.pinv),
    )
)


class Call(NamedTuple):
    """A call as the function made it, with nodes for arrays."""

    function: Callable[..., Any]
    arguments: Sequence[Any]
    named: Mapping[str, Any]
    result: Any

    @property
    def may_fail(self) -> bool:
        is_inverse = self.function is np.linalg.matrix_power and self.arguments[1] < 0
        return is_inverse or self.function in _FALLIBLE

    @property
    def refuses_nans(self) -> bool:
        return self.function in solvers.RULES and bool(self.named.get("check_finite", True))


class Handle:
    """What the function holds in place of one array object. An update in place changes its node.

    A view keeps the handle that owns its memory, and `derive` makes it from that one's array. A
    diagonal or a slice does not keep it, so a product that nothing else holds need not be formed,
    unless a change could then miss another view.
    """

    __slots__ = ("__weakref__", "_derive", "_node", "_owner", "_viewed")

    def __init__(self, node: Node) -> None:
        self._node = node
        self._owner: Handle | None = None
        self._viewed: Callable[[], Handle | None] = _nothing
        self._derive: Callable[[Any], Any] | None = None


def _nothing() -> None:
    return None


class Tape:
    """`lift` turns an argument into a node, and `wrap` makes the handle of a result."""

    def __init__(
        self,
        lift: Callable[[Any], Any],
        wrap: Callable[[Node], Handle],
        has_structure: bool = False,
    ) -> None:
        self._has_structure = has_structure
        self.calls: list[Call] = []
        self._lift = lift
        self._wrap = wrap
        self._handles: list[weakref.ref[Handle]] = []

    def held(self) -> list[Handle]:
        self._handles = [each for each in self._handles if each() is not None]
        return [handle for each in self._handles if (handle := each()) is not None]

    def clear(self) -> None:
        self.calls, self._handles = [], []

    def prepare(self, function: Any, arguments: Sequence[Any], named: Mapping[str, Any]) -> Call:
        """The call with its result's node. Raises `Unsupported` if there is none."""
        lifted = [self._lift(each) for each in arguments]
        options = {name: self._lift(each) for name, each in named.items()}
        rule: Any = RULES.get(id(function))
        if self._has_structure:
            rule = structure.rule_for(function, _has_sparse([*lifted, *options.values()]), rule)
        try:
            result = rule(*lifted, **options)
        except (TypeError, ValueError):
            raise Unsupported(f"{name_of(function)} with these arguments") from None
        if type(function) is np.ufunc and result.is_weak:
            raise Unsupported(f"{name_of(function)} of Python numbers")
        return Call(function, lifted, options, result)

    def record(self, call: Call, first: object) -> Any:
        """The handle of the result, or a list of them. `first` is the first argument as given."""
        function, arguments, named, result = call[:4]
        if result is arguments[0]:
            return first
        self.calls.append(call)
        if type(result) is tuple:
            return [self.hold(each) if type(each) is Node else each for each in result]
        handle = self.hold(result)
        is_part = result.kind in _PARTS
        if isinstance(first, Handle) and (is_part or function in operations.VIEWS):
            owner = first if first._owner is None else first._owner
            before = None if first._owner is None else first._derive
            handle._derive = lambda array: function(
                before(array) if before else array, *arguments[1:], **named
            )
            handle._viewed = weakref.ref(owner)
            handle._owner = None if is_part and not owner._derive else owner
            if is_part and self._has_structure:
                self._join_overlapping(handle, owner)
        return handle

    def _join_overlapping(self, part: Any, owner: Handle) -> None:
        others: list[Any] = [
            each
            for each in self.held()
            if each is not part and each._viewed() is owner and each._node.kind in _PARTS
        ]
        for other in others:
            memory = np.empty(owner._node.shape, bool)
            if np.shares_memory(part._derive(memory), other._derive(memory)):
                part._owner = other._owner = owner

    def update(self, function: Any, target: Handle, other: object) -> None:
        """Record `target += other` or the like, where no other array shares its memory."""
        if target._derive or any(each._viewed() is target for each in self.held()):
            raise Unsupported("an update in place of an array that has views")
        call = self.prepare(operations.IN_PLACE[function], (target, other), {})
        before, result = target._node, call.result
        if result.shape != before.shape or result.dtype != before.dtype:
            raise Unsupported("an update in place that changes the shape or the type")
        result.order = before.order
        self.calls.append(call._replace(function=function))
        target._node = result

    def hold(self, node: Node) -> Handle:
        handle = self._wrap(node)
        self._handles.append(weakref.ref(handle))
        return handle


def _has_sparse(value: Any) -> bool:
    if type(value) in (list, tuple):
        return any(map(_has_sparse, value))
    return type(value) is Node and value.form is not None


def blank(node: Node) -> Any:
    """Something with the node's type and shape, for questions that do not read its entries."""
    if node.is_weak:
        return node.element
    zero = node.dtype.type(0)
    return np.broadcast_to(zero, node.shape) if node.shape else zero


def unchecked(calls: Sequence[Call], reached: Container[Node]) -> list[Node]:
    """Results that nothing uses. They are computed all the same, since that may raise an error."""
    results = (c.result[0] if type(c.result) is tuple else c.result for c in calls if c.may_fail)
    return [each for each in results if each not in reached]
