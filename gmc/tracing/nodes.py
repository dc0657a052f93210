"""Deferred values, with NumPy's rules for their shapes, element types and layouts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmc import limits
from gmc.algebra.sparsity import Sparsity
from gmc.runtime.library import ELEMENT_TYPES, Array, DType, Shape

# A Python number stands for its own type, which does not widen an array's.
Element = DType | complex
BLAS_TYPES = frozenset(ELEMENT_TYPES)
_WEAK: dict[type, complex] = {bool: 1, int: 1, float: 1.0, complex: 1j}
SCIPY = "SciPy"
_FULL_RANK = frozenset(("SPD", "HPD", "FullRank", "Non-singular", "Orthogonal", "Unitary"))


class Unsupported(Exception):
    """An operation is left to NumPy. The message completes "gmc.jit cannot trace"."""


class Form(NamedTuple):
    """The class that SciPy gives a sparse matrix, and its entries."""

    kind: type
    estimate: Sparsity


class Node:
    """An operand, or an operation on other nodes. In a formula, a 1-D one is a column.

    `order` is the layout that NumPy gives a matrix: "C", "F", or "" if it is not known.
    `detail` is whatever else its formula depends on, such as an operand's properties.
    """

    __slots__ = ("detail", "element", "form", "kind", "operands", "order", "shape", "value")

    def __init__(
        self,
        kind: str,
        operands: tuple[Node, ...],
        shape: Shape,
        element: Element,
        order: str = "C",
        detail: Any = (),
    ) -> None:
        self.kind = kind
        self.operands = operands
        self.shape = shape
        self.element = element
        self.order = order
        self.detail = detail
        self.value: Any = None
        self.form: Form | None = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        if self.form:
            return max(self.form.estimate.entries, *self.shape)
        return self.shape[0] * self.shape[1] if self.ndim == 2 else (*self.shape, 1)[0]

    @property
    def dtype(self) -> DType:
        return np.result_type(self.element)

    @property
    def working_element(self) -> Element:
        """`numpy.linalg` computes in double precision, and rounds its result. SciPy does not."""
        solver = self.operands[0] if self.kind == "solve" else self
        library = solver.detail[1] if solver.kind == "pinv" else solver.detail
        if solver.kind in ("inverse", "logdet", "detsign", "det", "pinv") and library != SCIPY:
            return np.result_type(self.dtype, solver.operands[0].dtype, np.float64)
        return self.element

    @property
    def properties(self) -> tuple[str, ...]:
        return self.detail if self.kind == "operand" else ()

    @property
    def has_layout(self) -> bool:
        return self.ndim == 2 and 1 not in self.shape

    @property
    def has_unknown_layout(self) -> bool:
        return self.has_layout and not self.order

    @property
    def is_weak(self) -> bool:
        return not isinstance(self.element, np.dtype)

    @property
    def is_square(self) -> bool:
        return self.ndim == 2 and self.shape[0] == self.shape[1]

    def __repr__(self) -> str:
        return f"an array of shape {self.shape}" if self.shape else "a scalar"


def operand(array: Array | np.generic, properties: tuple[str, ...] = ()) -> Node:
    """The one place that decides which arrays a plan may take."""
    dtype, shape = array.dtype, array.shape
    if len(shape) > 2:
        raise Unsupported(f"an array of shape {shape}: a stack is compiled only in a pure formula")
    if dtype not in BLAS_TYPES and not (dtype.kind in "biu" and dtype.isnative):
        raise Unsupported(f"elements of type {dtype}")
    if not 0 < min(shape, default=1) <= max(shape, default=1) <= limits.DIMENSION:
        raise Unsupported(f"an array of shape {shape}")
    node = Node("operand", (), shape, dtype, order_of(array), properties)
    node.value = array
    return node


def order_of(array: Array | np.generic) -> str:
    """The layout of a matrix, or of a stack's members if they follow one another in memory."""
    if array.flags.c_contiguous:
        return "C"
    steps = [abs(step) for step, size in zip(array.strides, array.shape, strict=True) if size > 1]
    for order, each in (("C", steps), ("F", steps[:-2] + steps[:-3:-1])):
        if each == sorted(each, reverse=True) and 0 not in each:
            return order
    return ""


def as_node(value: object) -> Node:
    if type(value) is Node:
        return value
    if type(value) not in _WEAK or (isinstance(value, int) and value.bit_length() > 53):
        raise Unsupported(f"algebra on a {type(value).__name__}")
    node = Node("number", (), (), _WEAK[type(value)])
    node.value = value
    return node


def prepared(source: Node, prepare: Callable[[Array], Array], *properties: str) -> Node:
    """A new operand that is made from an array, such as the triangle that a solver reads."""
    order = source.shape[0]
    return Node("prepared", (source,), (order, order), source.element, "C", (prepare, properties))


def common(*operands: Node) -> Element:
    """The type of a result. Integers and Booleans stay with NumPy, where they are exact."""
    first, last = operands[0].element, operands[-1].element
    if first is last and len(operands) <= 2 and isinstance(first, np.dtype) and first in BLAS_TYPES:
        return first
    dtype = np.result_type(*(each.element for each in operands))
    if dtype not in BLAS_TYPES:
        raise Unsupported(f"arithmetic in {dtype}")
    if all(each.is_weak for each in operands):
        return 1j if dtype.kind == "c" else 1.0
    return dtype


def same(a: Node, shape: Shape, order: str, element: Element | None = None) -> Node:
    """The same numbers in the same formula: a copy, or a vector with another shape."""
    return Node("same", (a,), shape, a.element if element is None else element, order)


def transpose(a: Node) -> Node:
    if a.ndim < 2:
        return same(a, a.shape, a.order)
    return Node("transpose", (a,), a.shape[::-1], a.element, {"C": "F", "F": "C", "": ""}[a.order])


def as_row(a: Node) -> Node:
    return Node("transpose", (a,), (1, a.size), a.element)


def as_vector(a: Node) -> Node:
    """A row or a column as a 1-D array."""
    kind = "transpose" if a.ndim == 2 and a.shape[1] > 1 else "same"
    return Node(kind, (a,), (a.size,), a.element)


def conjugate(a: Node) -> Node:
    return Node("conjugate", (a,), a.shape, common(a), a.order)


def negative(a: Node) -> Node:
    return Node("negative", (a,), a.shape, common(a), a.order)


def matmul(a: Node, b: Node) -> Node:
    if not a.shape or not b.shape or a.shape[-1] != b.shape[0]:
        raise Unsupported(f"the matrix product of {a} and {b}")
    if a.ndim == 1:
        turned = transpose(b) if b.ndim == 2 else as_row(b)
        return Node("product", (turned, a), b.shape[1:], common(a, b))
    return Node("product", (a, b), a.shape[:1] + b.shape[1:], common(a, b))


def add(a: Node, b: Node, kind: str = "add") -> Node:
    # Python's sum() starts from 0.
    for zero, other in ((b, a), (a, b)) if kind == "add" else ((b, a),):
        if not zero.shape and zero.value is not None and zero.value == 0:
            return same(other, other.shape, other.order, common(a, b))
    if a.shape != b.shape:
        raise Unsupported(f"a sum (+ or -) that broadcasts {a} and {b}")
    order = a.order if a.order == b.order else "C" if "C" in (a.order, b.order) else ""
    return Node(kind, (a, b), a.shape, common(a, b), order)


def subtract(a: Node, b: Node) -> Node:
    return add(a, b, "subtract")


def multiply(a: Node, b: Node) -> Node:
    for factor, other in ((a, b), (b, a)):
        if factor.size == 1 and factor.ndim <= other.ndim:
            return Node("scale", (factor, other), other.shape, common(a, b), other.order)
    for factor, other in ((a, b), (b, a)):
        if side := _scaled_side(factor, other):
            return Node("scale lines", (as_vector(factor), other), *_like(other, factor), side)
    raise Unsupported(f"the elementwise product (*) of {a} and {b}")


def divide(a: Node, b: Node) -> Node:
    if a.is_weak and b.is_weak and not b.value:
        raise Unsupported("a division of Python numbers, which may raise ZeroDivisionError")
    if b.size == 1 and b.ndim <= a.ndim:
        return Node("divide", (a, b), *_like(a, b))
    if side := _scaled_side(b, a):
        return Node("divide lines", (as_vector(b), a), *_like(a, b), side)
    raise Unsupported(f"elementwise division (/) by {b}")


def _like(a: Node, other: Node) -> tuple[Shape, Element, str]:
    return a.shape, common(a, other), a.order


def _scaled_side(factor: Node, matrix: Node) -> str:
    """Which lines of `matrix` broadcasting scales by the entries of `factor`, if any."""
    if matrix.ndim != 2 or 1 in matrix.shape:
        return ""
    rows, columns = matrix.shape
    return {(rows, 1): "rows", (1, columns): "columns", (columns,): "columns"}.get(factor.shape, "")


def inverse(a: Node, library: str = "") -> Node:
    if not a.is_square:
        raise Unsupported(f"the inverse of {a}")
    if _may_hide_singularity(a):
        raise Unsupported("the inverse of an inverse, which would hide a singular matrix")
    return Node("inverse", (a,), a.shape, floating(a), "C", library)


def solve(a: Node, b: Node, order: str = "C", method: str = "", library: str = "") -> Node:
    """`method` is "triangular" where the function as written does not factor `a`."""
    inverted = inverse(a, library)
    if not b.shape or b.shape[0] != a.shape[0]:
        raise Unsupported(f"a solve with {a} for {b}")
    dtype = np.promote_types(floating(a), floating(b))
    return Node("solve", (inverted, b), b.shape, dtype, order, method)


def floating(a: Node) -> DType:
    """The type in which `numpy.linalg` treats it."""
    return a.dtype if a.dtype in BLAS_TYPES else np.dtype(float)


def _may_hide_singularity(a: Node) -> bool:
    """Whether inverting `a` could cancel the inverse of a matrix that may be singular."""
    pending, seen = [a], set()
    while pending:
        node = pending.pop()
        if node.kind == "inverse":
            (inverted,) = node.operands
            if inverted.kind != "operand" or _FULL_RANK.isdisjoint(inverted.detail):
                return True
        elif node.kind not in ("add", "subtract") and node not in seen:
            seen.add(node)
            pending += [each for each in node.operands if each.is_square]
    return False


def diagonal(a: Node) -> Node:
    if not a.is_square:
        raise Unsupported(f"the diagonal of {a}")
    return Node("diagonal", (a,), a.shape[:1], common(a))


def trace(a: Node) -> Node:
    if not a.is_square:
        raise Unsupported(f"the trace of {a}")
    return Node("trace", (a,), (), common(a))


def sum_of_products(a: Node, b: Node, axis: object) -> Node:
    """`np.sum(a * b, axis)`."""
    if a.shape != b.shape or type(axis) is bool or axis not in (None, *range(-a.ndim, a.ndim)):
        raise Unsupported(f"a sum of the products of {a} and {b}")
    if a.ndim == 1:
        return matmul(a, b)
    product = matmul(transpose(a), b) if axis in (0, -2) else matmul(a, transpose(b))
    return trace(product) if axis is None else diagonal(product)
