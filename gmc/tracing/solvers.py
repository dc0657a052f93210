"""Rules for `scipy.linalg`'s solvers, and what is known of factors and triangles."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.linalg

from gmc.runtime.library import Array
from gmc.tracing import nodes
from gmc.tracing.nodes import BLAS_TYPES, SCIPY, Node, Unsupported
from gmc.tracing.operations import Rule, array_node

_TRIANGULAR = {True: "LowerTriangular", False: "UpperTriangular"}
_ASSUMED = {
    **dict.fromkeys(("pos", "positive definite"), "HPD"),
    **dict.fromkeys(("sym", "symmetric"), "Symmetric"),
    **dict.fromkeys(("her", "hermitian"), "Hermitian"),
}


def _arrays(matrix: object, *others: object) -> list[Node]:
    """SciPy's rules for other element types, and for order 1, vary between its versions."""
    arrays = list(map(array_node, (matrix, *others)))
    if not arrays[0].is_square or arrays[0].size == 1:
        raise Unsupported(f"a solve with {arrays[0]}")
    if any(each.dtype not in BLAS_TYPES for each in arrays):
        raise Unsupported("a SciPy solver on integers")
    return arrays


@cache
def _part(function: Callable[..., Array], *settings: object) -> Callable[[Array], Array]:
    """Equal settings give the same object, which is part of a plan's key."""
    return partial(function, *settings)


def _triangle_of(lower: bool, unit: bool, a: Array) -> Array:
    triangle = np.tril(a) if lower else np.triu(a)
    if unit:
        np.fill_diagonal(triangle, 1)
    return triangle


def _mirrored(lower: bool, conjugates: bool, a: Array) -> Array:
    half = a if lower else a.T
    full = np.where(np.tri(len(a), dtype=bool), half, half.T.conj() if conjugates else half.T)
    if conjugates:
        np.fill_diagonal(full, a.diagonal().real)
    return full if lower else full.T


def _permutation_of(pivots: Array) -> Array:
    rows = list(range(len(pivots)))
    for row, other in enumerate(pivots.tolist()):
        rows[row], rows[other] = rows[other], rows[row]
    return np.eye(len(rows), dtype=np.float32)[rows]


def _triangle(a: Node, lower: object, unit: object = False) -> Node:
    if type(lower) is not bool or type(unit) is not bool:
        raise Unsupported("options that are not Boolean")
    if _TRIANGULAR[lower] in a.properties and not unit:
        return a
    properties = (_TRIANGULAR[lower], "UnitDiagonal") if unit else (_TRIANGULAR[lower],)
    return nodes.prepared(a, _part(_triangle_of, lower, unit), *properties)


def _turned(a: Node, trans: object) -> Node:
    if trans not in (0, 1, 2, "N", "T", "C"):
        raise Unsupported(f"trans={trans!r}")
    turned = a if trans in (0, "N") else nodes.transpose(a)
    return nodes.conjugate(turned) if trans in (2, "C") else turned


@cache
def _order_of(function: Callable[..., Array], *orders: Any) -> str:
    """The layout of the result, which varies between SciPy's versions."""
    result = function(*(np.array([[2.0, 1.0], [3.0, 4.0]], order=order or "C") for order in orders))
    return "C" if result.flags.c_contiguous else "F"


def _inv(a: object, /, *, check_finite: bool = True) -> Node:
    (matrix,) = _arrays(a)
    inverse = nodes.inverse(matrix, SCIPY)
    inverse.order = _order_of(scipy.linalg.inv, matrix.order)
    return inverse


def _solve(
    a: object, b: object, /, lower: bool = False, *, assume_a: Any = None, check_finite: bool = True
) -> Node:
    matrix, right = _arrays(a, b)
    order = _order_of(scipy.linalg.solve, matrix.order, right.order)
    if assume_a in _ASSUMED and type(lower) is bool:
        assumed = _ASSUMED[assume_a]
        is_declared = assumed in matrix.properties or "SPD" in matrix.properties
        if not is_declared or matrix.dtype.kind == "c":
            mirrored = _part(_mirrored, lower, assumed != "Symmetric")
            matrix = nodes.prepared(matrix, mirrored, assumed)
    elif assume_a not in (None, "gen", "general"):
        raise Unsupported(f"solve with assume_a={assume_a!r}")
    return nodes.solve(matrix, right, order, library=SCIPY)


def _substitute(triangle: Node, right: Node) -> Node:
    return nodes.solve(triangle, right, "F", "triangular", SCIPY)


def _solve_triangular(
    a: object,
    b: object,
    /,
    trans: object = 0,
    lower: object = False,
    unit_diagonal: object = False,
    *,
    check_finite: bool = True,
) -> Node:
    matrix, right = _arrays(a, b)
    return _substitute(_turned(_triangle(matrix, lower, unit_diagonal), trans), right)


def _cho_solve(factor: Any, b: object, /, *, check_finite: bool = True) -> Node:
    packed, lower = _pair(factor)
    matrix, right = _arrays(packed, b)
    is_array = type(lower) is Node and not lower.shape and lower.dtype.kind == "b"
    if is_array and lower.value is not None:
        # SciPy 1.18's cho_factor returns its flag as an array, which can change in place.
        # A prepared triangle is made anew in each call.
        lower = bool(lower.value)
        triangle = nodes.prepared(matrix, _part(_triangle_of, lower, False), _TRIANGULAR[lower])
    else:
        triangle = _triangle(matrix, lower)
    first, second = (triangle, _turned(triangle, "C"))[:: 1 if lower else -1]
    return _substitute(second, _substitute(first, right))


def _lu_solve(factors: Any, b: object, /, trans: object = 0, *, check_finite: bool = True) -> Node:
    packed, pivots = _pair(factors)
    (matrix, right), pivots = _arrays(packed, b), array_node(pivots)
    if pivots.shape != matrix.shape[:1] or pivots.dtype.kind != "i" or type(trans) is not int:
        raise Unsupported("lu_solve with these arguments")
    permutation = nodes.prepared(pivots, _permutation_of, "Permutation")
    permutation.element = matrix.element
    lower, upper = (_turned(_triangle(matrix, side, side), trans) for side in (True, False))
    if trans == 0:
        return _substitute(upper, _substitute(lower, nodes.matmul(permutation, right)))
    solution = _substitute(lower, _substitute(upper, right))
    return nodes.same(nodes.matmul(nodes.transpose(permutation), solution), right.shape, "F")


def _pair(given: object) -> tuple[Any, Any]:
    if type(given) is not tuple or len(given) != 2:
        raise Unsupported("factors that are not a pair")
    return given


RULES: dict[Any, Rule] = {
    scipy.linalg.inv: _inv,
    scipy.linalg.solve: _solve,
    scipy.linalg.solve_triangular: _solve_triangular,
    scipy.linalg.cho_solve: _cho_solve,
    scipy.linalg.lu_solve: _lu_solve,
}


def _factor(lower: object) -> tuple[str, ...]:
    return _TRIANGULAR[bool(lower)], "FullRank"


# These run at once. Each entry takes the arguments after the matrix, and gives the properties of
# the result.
PROPERTIES: dict[Any, Callable[..., tuple[str, ...]]] = {
    np.linalg.cholesky: lambda *, upper=False: _factor(not upper),
    scipy.linalg.cholesky: lambda lower=False, *, check_finite=True: _factor(lower),
    scipy.linalg.cho_factor: lambda lower=False, *, check_finite=True: (),
    scipy.linalg.lu_factor: lambda *, check_finite=True: (),
    np.tril: lambda k=0: ("LowerTriangular",) if k <= 0 else (),
    np.triu: lambda k=0: ("UpperTriangular",) if k >= 0 else (),
}


def properties(
    function: Any, arguments: Sequence[Any], named: Mapping[str, Any]
) -> tuple[str, ...]:
    try:
        return PROPERTIES[function](*arguments, **named)
    except TypeError:
        return ()
