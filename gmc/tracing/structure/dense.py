"""Rules for functions of dense arrays. A small call is left alone: its plan would enter Python."""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any, NoReturn

import numpy as np
import scipy.linalg

from gmc import structured
from gmc.algebra import sparsity
from gmc.runtime.library import Array
from gmc.tracing import costs, nodes
from gmc.tracing.nodes import BLAS_TYPES, SCIPY, Node, Unsupported
from gmc.tracing.operations import Rule, array_node

Grid = Sequence[Sequence[Node | None]]


class Unknown:
    """A result that no plan gives. If the function uses it, NumPy makes the whole call."""

    def _refuse(self, *_: object) -> NoReturn:
        raise Unsupported("lstsq's residuals, rank and singular values")

    __getattr__ = __bool__ = __eq__ = __iter__ = _refuse
    __hash__ = object.__hash__


def either(first: Rule, second: Rule) -> Rule:
    def rule(*arguments: Any, **named: Any) -> Any:
        try:
            return second(*arguments, **named)
        except (Unsupported, TypeError):
            return first(*arguments, **named)

    return rule


def is_band(below: int, above: int, shape: Any) -> bool:
    """Whether a full array is better taken as a band."""
    return sparsity.within(shape[0] * shape[1], below, above, shape).suits_band(shape)


def hides_a_band(value: object, multiplications: int) -> bool:
    if type(value) is not np.ndarray or value.ndim != 2 or value.dtype not in BLAS_TYPES:
        return False
    is_worth = (
        costs.FEWEST_STRUCTURED
        <= value.size
        <= multiplications / costs.MULTIPLICATIONS_PER_INSPECTED
    )
    return (
        is_worth
        and len(value) == value.shape[1]
        and is_band(*structured.measure(value)[1:], value.shape)
    )


def may_skip_an_inverse(graph: Sequence[Node]) -> bool:
    """Whether a plan might cut off a singular matrix, or multiply it by a zero block.

    Each node comes after its operands.
    """
    # The kinds in each node's formula, and those beneath an inverse in it.
    inside: dict[Node, set[str]] = {}
    inverted: dict[Node, set[str]] = {}
    for node in graph:
        kind = "diagonal matrix" if "Diagonal" in node.properties else node.kind
        inside[node] = {kind}.union(*map(inside.__getitem__, node.operands))
        beneath = inside if kind == "inverse" else inverted
        inverted[node] = set().union(*map(beneath.__getitem__, node.operands))
    blocks = [node for node in graph if node.kind == "blocks"]
    with_zeros = [n for n in blocks if "zero" in inside[n] or not all(map(all, n.detail))]
    return (
        any(inverted[node] for node in blocks)
        or any(node.kind == "slice" and "diagonal matrix" in inverted[node] for node in graph)
        or (len(with_zeros) > 1 and any("blocks" in each for each in inverted.values()))
    )


def kron_of(a: Node, b: Node) -> Node:
    if a.ndim != b.ndim:
        raise Unsupported(f"the Kronecker product of {a} and {b}")
    shape = tuple(map(operator.mul, a.shape, b.shape))
    return Node("kron", (a, b), shape, nodes.common(a, b), _order_of((a, b)))


def blocks_of(grid: Grid) -> Node:
    """The grid has matrices or columns, and None for a zero block."""
    parts = [each for row in grid for each in row if each]
    heights, widths = (
        [{(*each.shape, 1)[axis] for each in line if each} for line in lines]
        for axis, lines in enumerate((grid, zip(*grid, strict=True)))
    )
    if any(len(sizes) != 1 for sizes in (*heights, *widths)):
        raise Unsupported("blocks that do not line up")
    shape = sum(chain(*heights)), sum(chain(*widths))
    places = tuple(tuple(each is not None for each in row) for row in grid)
    return Node("blocks", tuple(parts), shape, nodes.common(*parts), _order_of(parts), places)


def along_diagonal(parts: Sequence[Node]) -> Node:
    count = range(len(parts))
    return blocks_of([[part if i == j else None for j in count] for i, part in enumerate(parts)])


def _order_of(parts: Sequence[Node]) -> str:
    """NumPy's choice between the two layouts depends on the sizes and on its version."""
    return "C" if all(each.order == "C" or each.ndim < 2 for each in parts) else ""


def _large(node: Node) -> Node:
    if node.size < costs.FEWEST_STRUCTURED:
        raise Unsupported(f"the structure of {node}, which is small")
    return node


def _within(node: Node) -> Iterator[Node]:
    pending, seen = [node], {node}
    while pending:
        yield (each := pending.pop())
        pending += set(each.operands) - seen
        seen.update(each.operands)


def _has_parts(node: Node) -> Node:
    if not any(each.kind in ("kron", "blocks") for each in _within(array_node(node))):
        raise Unsupported(f"this function of {node}, which has no structure")
    return node


def _matrices(given: object, rank: int = 2) -> list[Node]:
    parts = list(map(array_node, given)) if type(given) in (list, tuple) else []  # type: ignore[call-overload]
    if not parts or any(each.ndim != rank for each in parts):
        raise Unsupported("joining these arrays")
    return parts


def _block(rows: Any, /) -> Node:
    if type(rows) is not list or any(type(row) is not list for row in rows):
        raise Unsupported("np.block of anything but a list of rows")
    return _large(blocks_of(list(map(_matrices, rows))))


def _concatenate(arrays: object, /, axis: object = 0) -> Node:
    parts = _matrices(arrays)
    if type(axis) is not int or not -2 <= axis < 2:
        raise Unsupported(f"joining along the axis {axis}")
    return _large(blocks_of([parts] if axis % 2 else [[each] for each in parts]))


def _block_diag(*arrays: object) -> Node:
    node = _large(along_diagonal(_matrices(arrays)))
    node.order = "C"
    return node


def _slice(a: Node, index: object, /) -> Node:
    """Only of a value that takes long to compute."""
    indices = index if type(index) is tuple else (index,)
    is_basic = all(type(each) in (int, slice) or isinstance(each, np.integer) for each in indices)
    work = costs.multiplications(_within(array_node(a)))
    if not is_basic or len(indices) > a.ndim or work < costs.FEWEST_SLICED:
        raise Unsupported(f"indexing on {a}")
    inverted = (part for each in _within(a) if each.kind == "inverse" for part in _within(each))
    if any(each.kind == "diagonal matrix" for each in inverted):
        raise Unsupported("a slice that might cut off a singular matrix")
    try:
        padded = (*indices, slice(None))[: a.ndim]
        found = [range(size)[each] for size, each in zip(a.shape, padded, strict=True)]
    except IndexError:
        raise Unsupported("an index that is out of range") from None
    shape = tuple(len(each) for each in found if type(each) is range)
    lines = [each if type(each) is range else range(each, each + 1) for each in found]
    if 0 in shape:
        raise Unsupported("an empty slice")
    is_row = a.ndim == 2 and type(found[0]) is not range
    return Node("slice", (a,), shape, a.element, a.order, (*[*lines, range(1)][:2], is_row))


def _pseudoinverse(a: object, cutoff: object, library: str) -> Node:
    (matrix,) = _matrices([a])
    if type(cutoff) is Node or not isinstance(cutoff, float) or not 0 <= cutoff < 1:
        raise Unsupported("this cutoff for singular values")
    if matrix.size * min(matrix.shape) < costs.FEWEST_SLICED or matrix.dtype != nodes.floating(
        matrix
    ):
        raise Unsupported(f"pinv or lstsq of {matrix}")
    return Node("pinv", (matrix,), matrix.shape[::-1], matrix.element, "C", (cutoff, library))


def _epsilon(a: object) -> float:
    return float(np.finfo(nodes.floating(array_node(a))).eps)


def _scipy_pinv(a: Node, /, *, check_finite: bool = True) -> Node:
    node = _pseudoinverse(a, max(array_node(a).shape) * _epsilon(a), SCIPY)
    node.order = ""
    return node


def _solution(inverse: Node, b: object, order: str) -> tuple[Any, ...]:
    solution = nodes.matmul(inverse, array_node(b))
    solution.order = order
    return solution, Unknown(), Unknown(), Unknown()


def _lstsq(a: Node, b: object, /, rcond: object = None) -> tuple[Any, ...]:
    if isinstance(rcond, float) and not rcond:
        raise Unsupported("a cutoff of 0, which LAPACK replaces")
    default = max(array_node(a).shape) * float(np.finfo(float).eps)
    return _solution(_pseudoinverse(a, default if rcond is None else rcond, ""), b, "C")


def _scipy_lstsq(a: object, b: object, /, *, check_finite: bool = True) -> tuple[Any, ...]:
    return _solution(_pseudoinverse(a, _epsilon(a), SCIPY), b, "F")


def _det(a: Node, /) -> Node:
    if not _has_parts(a).is_square:
        raise Unsupported(f"the determinant of {a}")
    return Node("det", (a,), (), nodes.floating(a))


def _checked_cholesky(lower: bool, a: Array) -> Array:
    """The whole product's triangle has entries from both triangles of a part."""
    if not scipy.linalg.ishermitian(a):
        raise FloatingPointError
    return np.linalg.cholesky(a, upper=not lower)


_CHOLESKY: dict[object, Callable[[Array], Array]] = {
    lower: partial(_checked_cholesky, lower) for lower in (True, False)
}


def _cholesky(a: Node, lower: object, order: str) -> Node:
    """chol(A x B) = chol(A) x chol(B)"""
    if array_node(a).kind != "kron" or type(lower) is not bool or a.dtype.char not in "dD":
        raise Unsupported("the Cholesky factor of anything but a Kronecker product")
    if not all(each.is_square and each.dtype == a.dtype for each in a.operands):
        raise Unsupported("the Cholesky factor of these parts")
    triangle = "LowerTriangular" if lower else "UpperTriangular"
    factor = kron_of(*(nodes.prepared(each, _CHOLESKY[lower], triangle) for each in a.operands))
    factor.order = order
    return factor


def _cho_factor(a: Node, /, lower: object = False, *, check_finite: bool = True) -> tuple[Any, ...]:
    """It has a plan only as the matrix that `cho_solve` solves with."""
    if not _has_parts(a).is_square or type(lower) is not bool:
        raise Unsupported(f"cho_factor of {a}")
    return Node("cho_factor", (a,), a.shape, nodes.common(a), "F", lower), lower


def _cho_solve(factor: Any, b: object, /, *, check_finite: bool = True) -> Node:
    packed = factor[0] if type(factor) is tuple and len(factor) == 2 else None
    if type(packed) is not Node or packed.kind != "cho_factor" or factor[1] is not packed.detail:
        raise Unsupported("factors that are known")
    matrix = Node("definite", (packed,), packed.shape, packed.element)
    return nodes.solve(matrix, array_node(b), "F", "definite", SCIPY)


_RULES: dict[Any, Rule] = {
    np.kron: lambda a, b, /: _large(kron_of(array_node(a), array_node(b))),
    np.block: _block,
    np.concatenate: _concatenate,
    np.hstack: lambda arrays, /: _concatenate(arrays, 1),
    np.vstack: lambda arrays, /: _concatenate(arrays, 0),
    scipy.linalg.block_diag: _block_diag,
    operator.getitem: _slice,
    np.linalg.pinv: lambda a, /, rcond=1e-15: _pseudoinverse(a, rcond, ""),
    scipy.linalg.pinv: _scipy_pinv,
    np.linalg.lstsq: _lstsq,
    scipy.linalg.lstsq: _scipy_lstsq,
    np.linalg.det: _det,
    np.linalg.cholesky: lambda a, /, *, upper=False: _cholesky(a, not upper, "C"),
    scipy.linalg.cholesky: lambda a, /, lower=False, *, check_finite=True: _cholesky(a, lower, ""),
    scipy.linalg.cho_factor: _cho_factor,
    scipy.linalg.cho_solve: _cho_solve,
}
RULES = {id(function): rule for function, rule in _RULES.items()}
# Their zero blocks are worth knowing.
JOINING = (np.block, np.concatenate, np.hstack, np.vstack, scipy.linalg.block_diag)
