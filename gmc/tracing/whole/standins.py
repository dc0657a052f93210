"""Stand-ins for the arguments of a pure function. A use that no plan can hold ends the run."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np

from gmc.tracing import costs, nodes, operations, purity
from gmc.tracing.budget import Meter
from gmc.tracing.nodes import Node, Unsupported
from gmc.tracing.tape import RULES, Handle, Tape, blank

# These pass their items on without looking at them, or use the items' own operators.
CONTAINER_FUNCTIONS = (enumerate, list, reversed, sum, tuple, zip)


class Recorder:
    """One run on stand-ins. `outside` has the nodes of arrays that the function must not change."""

    def __init__(self, meter: Meter, minds_layouts: bool) -> None:
        self.tape = Tape(self._lift, partial(StandIn, self))
        self.outside: set[Node] = set()
        self.names: dict[object, str] = {}
        self._meter = meter
        self._minds_layouts = minds_layouts
        self._constant_bytes: list[int] = []

    def stand_in(self, node: Node) -> StandIn:
        """For a value that may be another on the next call."""
        node.value, node.order = None, node.order if self._minds_layouts else ""
        self.outside.add(node)
        return StandIn(self, node)

    def name(self, value: object, name: str) -> None:
        if type(value) is StandIn:
            self.names.setdefault(value._node, name)

    def declare(self, value: object, properties: tuple[str, ...]) -> None:
        if type(value) is StandIn:
            if value._node.operands:
                raise Unsupported("properties of a computed array, in one plan")
            value._node.detail = properties

    def apply(self, function: Any, /, *arguments: Any, **named: Any) -> Any:
        given = [*arguments, *named.values()]
        self._meter.count()
        if not _has_stand_in(given):
            return self._constant(function, arguments, named)
        if id(function) in purity.QUERIES and type(arguments[0]) is StandIn:
            return function(blank(arguments[0]._node), *arguments[1:], **named)
        if function is len or function in CONTAINER_FUNCTIONS:
            return function(*arguments, **named)
        if id(function) not in RULES:
            raise Unsupported(purity.name_of(function))
        return self._record(function, arguments, named)

    def update(self, function: Any, target: StandIn, other: object) -> None:
        if target._node in self.outside:
            raise Unsupported("an update in place of an array from outside")
        self._meter.count()
        self.tape.update(function, target, other)
        self._meter.work += costs.roughly([target._node])

    def _record(self, function: Any, arguments: Sequence[Any], named: Mapping[str, Any]) -> Any:
        call = self.tape.prepare(function, arguments, named)
        if call.refuses_nans:
            raise Unsupported("SciPy's check_finite in one plan")
        self._meter.work += costs.roughly(
            [call.result[1] if type(call.result) is tuple else call.result]
        )
        result = self.tape.record(call, arguments[0])
        return operations.RESULT_TYPES[function](*result) if type(result) is list else result

    def _constant(self, function: Any, arguments: Sequence[Any], named: Mapping[str, Any]) -> Any:
        if function in (np.eye, np.identity) and len(arguments) == 1 and set(named) <= {"dtype"}:
            return self._record(function, arguments, named)
        if not purity.only_reads(function, arguments, named):
            raise Unsupported(f"{purity.name_of(function)} with these arguments")
        result = function(*arguments, **named)
        if type(result) is range and len(result) > costs.LONGEST_TRACE:
            raise Unsupported("so long a loop in one plan")
        if type(result) is np.ndarray and result.ndim:
            # The entry keeps them all, where the function may hold one at a time.
            self._constant_bytes.append(result.nbytes)
            if sum(self._constant_bytes) - max(self._constant_bytes) > costs.MOST_KEPT:
                raise Unsupported("so many large constants in one plan")
            return StandIn(self, nodes.operand(result))
        if _has_array(result):
            raise Unsupported(f"the result of {purity.name_of(function)}")
        return result

    def _lift(self, value: Any) -> Any:
        if type(value) is StandIn:
            return value._node
        if type(value) in (tuple, list):
            return type(value)(map(self._lift, value))
        return nodes.operand(value) if isinstance(value, np.generic) else value


def _has_stand_in(value: object) -> bool:
    if type(value) in (tuple, list):
        return any(map(_has_stand_in, value))  # type: ignore[call-overload]
    return type(value) is StandIn


def _has_array(value: object) -> bool:
    if isinstance(value, tuple | list):
        return any(map(_has_array, value))
    return type(value) is np.ndarray


def one_way(function: Any, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Any, /, *others: object) -> Any:
        return self._recorder.apply(function, *((*others, self) if reflected else (self, *others)))

    return method


def both_ways(function: Any) -> tuple[Callable[..., Any], ...]:
    return one_way(function), one_way(function, reflected=True)


def _in_place(function: Any) -> Callable[..., Any]:
    def method(self: StandIn, other: object) -> Any:
        if not self._node.shape:
            return NotImplemented
        self._recorder.update(function, self, other)
        return self

    return method


def _refusal(operation: str) -> Callable[..., NoReturn]:
    def method(self: StandIn, *arguments: object, **options: object) -> NoReturn:
        raise Unsupported(f"{operation} on {self._node}")

    return method


class StandIn(Handle):
    __slots__ = ("_recorder",)

    def __init__(self, recorder: Recorder, node: Node) -> None:
        super().__init__(node)
        self._recorder = recorder

    def __getattr__(self, name: str) -> Any:
        node = self._node
        if name in ("shape", "ndim", "size", "dtype"):
            return getattr(blank(node), name)
        if name in operations.ATTRIBUTES and not node.is_weak:
            return self._recorder.apply(operations.ATTRIBUTES[name], self)
        if name in operations.METHODS and hasattr(blank(node), name):
            return partial(self._recorder.apply, operations.METHODS[name], self)
        raise Unsupported(f".{name} on {node}")

    def __len__(self) -> int:
        return len(blank(self._node))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: object, **named: object) -> Any:
        return self._recorder.apply(ufunc if method == "__call__" else None, *inputs, **named)

    __neg__, __pos__ = one_way(operator.neg), one_way(operator.pos)
    __getitem__ = one_way(operator.getitem)
    __matmul__, __rmatmul__ = both_ways(operator.matmul)
    __mul__, __rmul__ = both_ways(operator.mul)
    __truediv__, __rtruediv__ = both_ways(operator.truediv)
    __add__, __radd__ = both_ways(operator.add)
    __sub__, __rsub__ = both_ways(operator.sub)
    __pow__, __rpow__ = both_ways(operator.pow)
    __iadd__, __isub__ = _in_place(operator.iadd), _in_place(operator.isub)
    __imul__, __itruediv__ = _in_place(operator.imul), _in_place(operator.itruediv)

    __imatmul__ = __setitem__ = _refusal("an update in place")
    __iter__ = __reversed__ = __contains__ = _refusal("iteration")
    __bool__ = __float__ = __int__ = __complex__ = __index__ = _refusal("a use of the value")
    __array__ = __repr__ = __format__ = __hash__ = _refusal("a use of the value")
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refusal("a comparison")
