"""A rule for each of NumPy's functions that a plan can stand in for.

A rule takes the function's arguments, with nodes for arrays, and returns the result's node. It
accepts no call that NumPy would refuse. What it does not accept goes to NumPy.
"""

import copy
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from gmc import limits
from gmc.tracing import nodes
from gmc.tracing.nodes import BLAS_TYPES, Node, Unsupported, as_node

Rule = Callable[..., Any]
_ALL = slice(None)


def array_node(a: object) -> Node:
    if type(a) is not Node or not a.shape:
        raise Unsupported("an operation for arrays on something else")
    return a


def _unary(rule: Callable[[Node], Node]) -> Rule:
    return lambda a, /: rule(as_node(a))


def _binary(rule: Callable[[Node, Node], Node]) -> Rule:
    return lambda a, b, /: rule(as_node(a), as_node(b))


def _strong(a: Node) -> Node:
    """Functions other than ufuncs turn a Python number into an array first."""
    return nodes.same(a, (), "C", a.dtype) if a.is_weak else a


def _dot(a: Node, b: Node) -> Node:
    if a.shape and b.shape:
        return nodes.matmul(a, b)
    if any(not each.shape and not each.value for each in (a, b)):
        raise Unsupported("np.dot with a scalar that may be 0, for which it drops NaNs")
    product = nodes.multiply(_strong(a), _strong(b))
    return nodes.same(product, product.shape, "C")


def _vectors(a: Node, b: Node) -> tuple[Node, Node]:
    if (a.ndim, b.ndim) != (1, 1):
        raise Unsupported(f"a product for vectors of {a} and {b}")
    return a, b


def _outer(a: Node, b: Node) -> Node:
    _vectors(a, b)
    return nodes.matmul(nodes.same(a, (a.size, 1), "C"), nodes.as_row(b))


def _multi_dot(arrays: object, /) -> Node:
    chain = list(map(array_node, arrays)) if isinstance(arrays, list | tuple) else []
    if len(chain) < 2 or any(each.ndim != 2 for each in chain[1:-1]):
        raise Unsupported("multi_dot of these arrays")
    if len({nodes.common(each) for each in chain}) > 1:
        raise Unsupported("multi_dot of several element types")
    return reduce(nodes.matmul, chain)


def _power(base: object, exponent: object, /) -> Node:
    base = as_node(base)
    if base.shape or type(exponent) is not int or not 0 < exponent < limits.CHAIN_FACTORS:
        raise Unsupported(f"** on {base}")
    return reduce(nodes.multiply, [base] * exponent, as_node(1))


def _matrix_power(a: object, exponent: object, /) -> Node:
    a = array_node(a)
    if not a.is_square or type(exponent) is not int or abs(exponent) >= limits.CHAIN_FACTORS:
        raise Unsupported("this matrix_power")
    if exponent == 0:
        return Node("identity", (), a.shape, nodes.common(a), a.order)
    base = nodes.inverse(a) if exponent < 0 else a
    if abs(exponent) == 1:
        return base
    return Node("power", (base,), a.shape, nodes.common(base), "C", abs(exponent))


def _identity(order: object, /, *, dtype: Any = float) -> Node:
    if type(order) is Node and order.value is not None and not order.shape:
        order = order.value
    if not isinstance(order, int | np.integer) or type(order) is bool:
        raise Unsupported("an identity matrix of this order")
    if np.dtype(dtype) not in BLAS_TYPES or not 0 < order <= limits.DIMENSION:
        raise Unsupported("an identity matrix of this type or order")
    return Node("identity", (), (int(order),) * 2, np.dtype(dtype))


def _diag(a: object, /) -> Node:
    a = array_node(a)
    if a.ndim == 2:
        return nodes.diagonal(a)
    return Node("diagonal matrix", (a,), a.shape * 2, nodes.common(a))


def _slogdet(a: object, /) -> tuple[Node, Node]:
    a = array_node(a)
    if not a.is_square:
        raise Unsupported(f"the determinant of {a}")
    dtype = nodes.floating(a)
    return Node("detsign", (a,), (), dtype), Node("logdet", (a,), (), np.finfo(dtype).dtype)


def _asarray(a: object, /, dtype: Any = None) -> Node:
    a = array_node(a)
    if dtype is not None and np.dtype(dtype) != a.dtype:
        raise Unsupported(f"a conversion to {np.dtype(dtype)}")
    return a


def _copy(a: object, /, order: str = "K") -> Node:
    a = array_node(a)
    if order not in ("C", "F", "K"):
        raise Unsupported(f"a copy in the order {order!r}")
    return nodes.same(a, a.shape, a.order if order == "K" else order, nodes.common(a))


def _atleast_2d(a: object, /) -> Node:
    a = array_node(a)
    return a if a.ndim == 2 else nodes.as_row(a)


def _conjugate_method(a: Node, /) -> Node:
    return nodes.conjugate(a) if a.dtype.kind == "c" else a


def _reshape(a: object, /, *shape: Any) -> Node:
    """Only vectors, for which the order of the entries cannot change."""
    a = array_node(a)
    sizes = shape[0] if len(shape) == 1 and type(shape[0]) is tuple else shape
    if max(a.shape) == a.size and all(type(size) is int for size in sizes):
        vector = nodes.as_vector(a)
        for length in (a.size, -1):
            if sizes in ((length,), (length, 1)):
                return nodes.same(vector, (a.size, *sizes[1:]), "C")
            if sizes == (1, length):
                return nodes.as_row(vector)
    raise Unsupported(f"reshaping {a}")


def _index(a: object, index: object, /) -> Node:
    a = array_node(a)
    parts = index if type(index) is tuple else (index,)
    if all(each is None or (type(each) is slice and each == _ALL) for each in parts):
        if None not in parts and len(parts) <= a.ndim:
            return nodes.same(a, a.shape, a.order)
        if a.ndim == 1 and parts in ((_ALL, None), (None, _ALL), (None,)):
            return nodes.as_row(a) if parts[0] is None else _reshape(a, -1, 1)
    raise Unsupported(f"indexing on {a}")


def _matrix_transpose(a: object, /) -> Node:
    if array_node(a).ndim != 2:
        raise Unsupported(f".mT on {a}")
    return nodes.transpose(array_node(a))


def _method(name: str) -> Callable[..., Any]:
    def call(array: Any, /, *arguments: Any, **named: Any) -> Any:
        return getattr(array, name)(*arguments, **named)

    call.__name__ = f".{name}"
    return call


METHODS = {
    name: _method(name)
    for name in (
        "conj",
        "conjugate",
        "copy",
        "diagonal",
        "dot",
        "reshape",
        "trace",
        "transpose",
        "toarray",
        "tocsc",
        "tocsr",
    )
}
ATTRIBUTES = {name: operator.attrgetter(name) for name in ("T", "mT")}
IN_PLACE = {
    operator.iadd: operator.add,
    operator.isub: operator.sub,
    operator.imul: operator.mul,
    operator.itruediv: operator.truediv,
}
# The type of the result, where it is a tuple.
RESULT_TYPES: dict[Any, Any] = {np.linalg.slogdet: type(np.linalg.slogdet(np.eye(1)))}


def _table(*rows: tuple[Any, ...]) -> dict[Any, Rule]:
    return {function: rule for rule, *functions in rows for function in functions}


# The result is the argument or shares its memory, so on an array that is known it costs nothing.
VIEWS = _table(
    (lambda a, /: nodes.transpose(array_node(a)), np.transpose, ATTRIBUTES["T"]),
    (lambda a, /: nodes.transpose(array_node(a)), METHODS["transpose"]),
    (_matrix_transpose, ATTRIBUTES["mT"]),
    (_asarray, np.asarray, np.asanyarray),
    (lambda a, /: array_node(a), np.atleast_1d),
    (_atleast_2d, np.atleast_2d),
    (_reshape, METHODS["reshape"]),
    (_index, operator.getitem),
)
COPIES = _table(
    (_copy, np.copy),
    (lambda a, /, order="C": _copy(a, order), METHODS["copy"]),
    (lambda a, /: _copy(a), copy.copy, copy.deepcopy, operator.pos),
    (lambda a, /, dtype=None: _copy(_asarray(a, dtype)), np.array),
)
RULES = _table(
    (_binary(nodes.matmul), operator.matmul, np.matmul),
    (_binary(nodes.add), operator.add, np.add),
    (_binary(nodes.subtract), operator.sub, np.subtract),
    (_binary(nodes.multiply), operator.mul, np.multiply),
    (_binary(nodes.divide), operator.truediv, np.divide),
    (_power, operator.pow, np.power),
    (_unary(nodes.negative), operator.neg, np.negative),
    (_unary(nodes.conjugate), np.conjugate),
    (_conjugate_method, METHODS["conj"], METHODS["conjugate"]),
    (_binary(_dot), np.dot, METHODS["dot"]),
    (_binary(lambda a, b: _dot(a, nodes.transpose(b) if a.shape and b.shape else b)), np.inner),
    (_binary(lambda a, b: nodes.matmul(nodes.conjugate(_vectors(a, b)[0]), b)), np.vdot),
    (_binary(_outer), np.outer),
    (_multi_dot, np.linalg.multi_dot),
    (_matrix_power, np.linalg.matrix_power),
    (_unary(nodes.inverse), np.linalg.inv),
    (_binary(nodes.solve), np.linalg.solve),
    (_identity, np.eye, np.identity),
    (_diag, np.diag),
    (_unary(nodes.diagonal), np.diagonal, METHODS["diagonal"]),
    (_unary(nodes.trace), np.trace, METHODS["trace"]),
    (_slogdet, np.linalg.slogdet),
    *((rule, function) for function, rule in (VIEWS | COPIES).items()),
)
