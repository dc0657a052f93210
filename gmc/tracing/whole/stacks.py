"""Stand-ins for a function on stacks of matrices.

Whether the last dimensions of an array are a member's or the stack's depends on its use: an
(N, n) array is a matrix to `@`, and a stack of vectors to `matvec`. So a stand-in has NumPy's whole
shape, and makes the node of one member only when it is told how many dimensions a member has.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import cache, partial
from math import prod
from typing import Any

import numpy as np

from gmc.runtime.library import Shape
from gmc.tracing import costs, nodes, purity
from gmc.tracing.budget import Meter
from gmc.tracing.nodes import Element, Node, Unsupported
from gmc.tracing.whole.standins import both_ways, one_way

_ALL = slice(None)


class StackRecorder:
    """One run on stand-ins. `leaves` has, for each operand node, the key of its array."""

    def __init__(self, meter: Meter, minds_layouts: bool) -> None:
        self.made: list[Stacked] = []
        self.leaves: dict[Node, object] = {}
        self.names: dict[object, str] = {}
        self._meter = meter
        self._minds_layouts = minds_layouts
        self._keys: dict[int, object] = {}
        self._declared: dict[object, tuple[str, ...]] = {}

    def leaf(self, key: object, shape: Shape, element: Element, order: str) -> Stacked:
        def member(rank: int) -> Node:
            core, properties = shape[len(shape) - rank :], self._declared.get(key, ())
            if properties and rank != min(2, len(shape)):
                raise Unsupported("a matrix with properties as a stack of vectors")
            node = Node("operand", (), core, element, "", properties)
            if self._minds_layouts and (order == "C" or node.has_layout):
                node.order = order
            self.leaves[node] = key
            return node

        leaf = Stacked(self, shape, None, member, is_new=False)
        self._keys[id(leaf)] = key
        return leaf

    def stand_in(self, node: Node) -> Stacked:
        """For an array that the function reads from outside."""
        return self.leaf(node, node.shape, node.element, node.order)

    def name(self, value: object, name: str) -> None:
        self.names.setdefault(self._keys.get(id(value)), name)

    def declare(self, value: object, properties: tuple[str, ...]) -> None:
        if type(value) is Stacked:
            if id(value) not in self._keys or value._make.cache_info().currsize:
                raise Unsupported("properties of a computed stack")
            self._declared[self._keys[id(value)]] = properties

    def apply(self, function: Any, /, *arguments: Any, **named: Any) -> Any:
        if function in (np.eye, np.identity) and list(map(type, arguments)) == [int] and not named:
            identity = Node("identity", (), arguments * 2, np.dtype(float))
            return self.result(identity.shape, 2, lambda: identity)
        if function is len:
            return len(*arguments, **named)
        if function not in _RULES or not any(type(each) is Stacked for each in arguments):
            raise Unsupported(f"{purity.name_of(function)} on a stack")
        self._meter.count()
        result = _RULES[function](*arguments, **named)
        size, last = prod(result.shape), prod(result.shape[-1:])
        self._meter.work += costs.CALL + costs.MEMBER * prod(result.shape[:-2])
        self._meter.work += size * (costs.ELEMENT + costs.MULTIPLICATION * last)
        return result

    def result(self, shape: Shape, rank: int, make: Callable[[], Node]) -> Stacked:
        def member(wanted: int) -> Node:
            if wanted != rank:
                raise Unsupported("a result whose members are taken apart or together")
            return make()

        return Stacked(self, shape, rank, member)


def _refuse(*_: object, **__: object) -> Any:
    raise Unsupported("this use of a stack")


class Stacked:
    """`_rank` is the number of a member's dimensions, or None while any will do.

    Its own attributes start with an underscore, since a traced function may name no such one.
    """

    def __init__(
        self,
        recorder: StackRecorder,
        shape: Shape,
        rank: int | None,
        member: Callable[[int], Node],
        is_new: bool = True,
    ) -> None:
        self._recorder, self.shape, self.ndim, self._rank = recorder, shape, len(shape), rank
        self._make = cache(member)
        # The computed array whose memory this is, if it is not an argument's.
        self._owner: Stacked | None = self if is_new else None
        self._is_used = not is_new
        recorder.made.append(self)

    def _member(self, rank: int) -> Node:
        self._is_used = True
        return self._make(min(rank, self.ndim))

    def __getattr__(self, name: str) -> Any:
        if name == "mT" or (name == "T" and self.ndim == 2):
            return _transposed(self)
        if name in ("swapaxes", "transpose", "conj", "conjugate"):
            return partial(self._recorder.apply, getattr(np, name), self)
        raise Unsupported(f".{name} on a stack")

    def __len__(self) -> int:
        return self.shape[0]

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: object, **named: object) -> Any:
        return self._recorder.apply(ufunc if method == "__call__" else None, *inputs, **named)

    __neg__, __getitem__ = one_way(np.negative), one_way(operator.getitem)
    __matmul__, __rmatmul__ = both_ways(np.matmul)
    __add__, __radd__ = both_ways(np.add)
    __sub__, __rsub__ = both_ways(np.subtract)
    __mul__, __rmul__ = both_ways(np.multiply)
    __truediv__, __rtruediv__ = both_ways(np.divide)
    __iadd__ = __isub__ = __imul__ = __itruediv__ = __imatmul__ = __setitem__ = _refuse
    __iter__ = __bool__ = __array__ = __repr__ = __format__ = __eq__ = __ne__ = _refuse


def _elementwise(combine: Callable[..., Node], *operands: Any) -> Stacked:
    arrays = [each for each in operands if type(each) is Stacked]
    shape = np.broadcast_shapes(*(each.shape for each in arrays))
    rank = max((each._rank for each in arrays if each._rank is not None), default=None)

    def member(rank: int) -> Node:
        return combine(
            *(x._member(rank) if type(x) is Stacked else nodes.as_node(x) for x in operands)
        )

    return Stacked(arrays[0]._recorder, shape, rank, member)


def _of_members(combine: Callable[..., Node], ranks: Shape, *operands: Stacked) -> Stacked:
    if any(type(x) is not Stacked or x.ndim < r for x, r in zip(operands, ranks, strict=True)):
        raise Unsupported("an operand with too few dimensions")
    pairs = list(zip(operands, ranks, strict=True))
    node = combine(*(each._member(rank) for each, rank in pairs))
    leading = np.broadcast_shapes(*(each.shape[: each.ndim - rank] for each, rank in pairs))
    return operands[0]._recorder.result(leading + node.shape, node.ndim, lambda: node)


def _view(combine: Callable[[Node], Node], rank: int, a: Stacked) -> Stacked:
    view = _of_members(combine, (rank,), a)
    view._owner = a._owner
    return view


def _matrix_or_vector(a: Stacked) -> int:
    return 1 if a.ndim == 1 else 2


def _transposed(a: Stacked) -> Stacked:
    return _view(nodes.transpose, 2, a)


def _swapaxes(a: Stacked, first: int, second: int, /) -> Stacked:
    if {range(a.ndim)[first], range(a.ndim)[second]} != {a.ndim - 2, a.ndim - 1}:
        raise Unsupported("a swap with an axis of the stack")
    return _transposed(a)


def _transpose(a: Stacked, /, *axes: Any) -> Stacked:
    order = axes[0] if len(axes) == 1 else axes or range(a.ndim)[::-1]
    if [range(a.ndim)[each] for each in order] != [*range(a.ndim - 2), a.ndim - 1, a.ndim - 2]:
        raise Unsupported("a transposition with an axis of the stack")
    return _transposed(a)


def _indexed(a: Stacked, index: Any) -> Stacked:
    """Only what adds or drops a last dimension of length 1."""
    parts = list(index) if type(index) is tuple else [index]
    if any(type(part) not in (slice, int, type(None), type(...)) for part in parts):
        raise Unsupported("this index on a stack")
    if parts[:1] == [...]:
        parts[:1] = [_ALL] * (a.ndim - sum(part is not None for part in parts[1:]))
    parts += [_ALL] * (a.ndim - sum(part is not None for part in parts))
    whole = [_ALL] * a.ndim
    if parts == [*whole, None] and (a._rank == 0 or not a.ndim):
        return _view(lambda x: nodes.same(x, (1,), "C"), 0, a)
    if parts == [*whole, None]:
        return _view(lambda x: nodes.same(x, (x.size, 1), "C"), 1, a)
    if parts == [*whole, None, None]:
        return _view(lambda x: nodes.same(x, (1, 1), "C"), 0, a)
    if parts == [*whole[1:], None, _ALL]:
        return _view(nodes.as_row, 1, a)
    for size, dropped in ((-1, [*whole[1:], 0]), (-2, [*whole[2:], 0, _ALL])):
        if parts == dropped and a.ndim >= 2 and a.shape[size] == 1:
            return _view(nodes.as_vector, 2, a)
    if parts == [*whole[2:], 0, 0] and a.shape[-2:] == (1, 1):
        return _view(lambda x: nodes.same(x, (), "C"), 2, a)
    raise Unsupported("this index on a stack")


def _conjugated(a: Stacked) -> Stacked:
    """Of real data, NumPy's method gives the array itself."""
    result = _elementwise(nodes.conjugate, a)
    result._owner = a._owner
    return result


def _conjugate_times(a: Node, b: Node) -> Node:
    return nodes.matmul(nodes.conjugate(a), b)


_RULES: dict[Any, Callable[..., Stacked]] = {
    np.add: partial(_elementwise, nodes.add),
    np.subtract: partial(_elementwise, nodes.subtract),
    np.multiply: partial(_elementwise, nodes.multiply),
    np.divide: partial(_elementwise, nodes.divide),
    np.negative: partial(_elementwise, nodes.negative),
    np.conjugate: _conjugated,
    np.matmul: lambda a, b, /: _of_members(
        nodes.matmul, (_matrix_or_vector(a), _matrix_or_vector(b)), a, b
    ),
    getattr(np, "matvec", "matvec"): partial(_of_members, nodes.matmul, (2, 1)),
    getattr(np, "vecmat", "vecmat"): partial(_of_members, _conjugate_times, (1, 2)),
    np.vecdot: partial(_of_members, _conjugate_times, (1, 1)),
    np.linalg.vecdot: partial(_of_members, _conjugate_times, (1, 1)),
    np.linalg.inv: partial(_of_members, nodes.inverse, (2,)),
    np.linalg.solve: lambda a, b, /: _of_members(nodes.solve, (2, _matrix_or_vector(b)), a, b),
    np.linalg.trace: partial(_of_members, nodes.trace, (2,)),
    np.matrix_transpose: _transposed,
    np.linalg.matrix_transpose: _transposed,
    np.swapaxes: _swapaxes,
    np.transpose: _transpose,
    operator.getitem: _indexed,
}


def members_of(returned: list[Any], recorder: StackRecorder) -> list[Node]:
    """The node of a member of each result."""
    if not returned or any(type(each) is not Stacked for each in returned):
        raise Unsupported("a result that is not a computed array, or a tuple of them")
    if len({id(each._owner) for each in returned if each._owner is not None}) < len(returned):
        raise Unsupported("a result that shares memory with another array")
    results = [each._member(2 if each._rank is None else each._rank) for each in returned]
    if not all(each._is_used for each in recorder.made):
        raise Unsupported("a value that no result needs, but which may raise an error")
    return results
