"""NumPy's operations on traced arrays, with its rules for dimensions and element types."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from gmc import limits
from gmc.algebra.expressions import (
    Expression,
    Identity,
    Inverse,
    Literal,
    Matrix,
    Scale,
)
from gmc.errors import DimensionError, ShapeError, TraceError

if TYPE_CHECKING:
    from gmc.tracing.tracer import Tracer


def _result(expression: Expression, ndim: int, name: str, *operands: Tracer) -> Tracer:
    elements = [operand.element for operand in operands]
    is_weak = not any(isinstance(element, np.dtype) for element in elements)
    element = (
        max(elements, key=lambda each: isinstance(each, complex))
        if is_weak
        else np.result_type(*elements)
    )
    if name in ("add", "matmul", "negative") and element == np.dtype(bool):
        raise TraceError(f"gmc.jit cannot trace logic on the Boolean {operands[0]}.")
    if name in ("inv", "divide") and isinstance(element, np.dtype) and element.kind in "biu":
        element = np.dtype(float)
    return operands[0].trace.record(expression, ndim, element, name, *operands)


def matmul(a: Tracer, b: Tracer) -> Tracer:
    if not a.ndim or not b.ndim or a.shape[-1] != b.shape[0]:
        raise ShapeError(f"Cannot form the matrix product of {a} and {b}.")
    if a.ndim == 1:
        return _result(b.expression.T @ a.expression, b.ndim - 1, "matmul", a, b)
    return _result(a.expression @ b.expression, b.ndim, "matmul", a, b)


def _scales(a: Tracer, b: Tracer) -> bool:
    """Whether NumPy broadcasts `a` to the shape of `b` as one number."""
    return a.size == 1 and a.ndim <= b.ndim


def multiply(a: Tracer, b: Tracer) -> Tracer:
    if not _scales(a, b) and not _scales(b, a):
        raise TraceError(
            f"gmc.jit cannot trace the elementwise product (*) of {a} and {b}. "
            "For a matrix product, use @."
        )
    scalar, other = (a, b) if _scales(a, b) else (b, a)
    return _result(Scale(scalar.expression, other.expression), other.ndim, "multiply", a, b)


def divide(a: Tracer, b: Tracer) -> Tracer:
    if not _scales(b, a):
        raise TraceError(f"gmc.jit cannot trace elementwise division (/) by {b}.")
    return _result(a.expression / b.expression, a.ndim, "divide", a, b)


def add(a: Tracer, b: Tracer) -> Tracer:
    # Python's sum() starts from 0.
    for zero, other in ((a, b), (b, a)):
        if isinstance(zero.expression, Literal) and not zero.expression.value:
            return _result(other.expression, other.ndim, "add", a, b)
    if a.shape != b.shape:
        raise TraceError(f"gmc.jit cannot trace a sum (+ or -) that broadcasts {a} and {b}.")
    return _result(a.expression + b.expression, a.ndim, "add", a, b)


def subtract(a: Tracer, b: Tracer) -> Tracer:
    return add(a, negative(b))


def copy(a: Tracer) -> Tracer:
    return a


def negative(a: Tracer) -> Tracer:
    value = a.expression
    return _result(
        Literal(-value.value) if isinstance(value, Literal) else -value, a.ndim, "negative", a
    )


def conjugate(a: Tracer) -> Tracer:
    return _result(a.expression.conj(), a.ndim, "conjugate", a)


def transpose(a: Tracer) -> Tracer:
    return _result(a.expression.T, 2, "transpose", a) if a.ndim == 2 else a


def dot(a: Tracer, b: Tracer) -> Tracer:
    return matmul(a, b) if a.ndim and b.ndim else multiply(a, b)


def _outer(a: Tracer, b: Tracer) -> Tracer:
    if (a.ndim, b.ndim) != (1, 1):
        raise TraceError(f"gmc.jit traces np.outer of 1-D arrays only, not of {a} and {b}.")
    return _result(a.expression @ b.expression.T, 2, "outer", a, b)


def _inv(a: Tracer) -> Tracer:
    if a.ndim != 2 or a.shape[0] != a.shape[1]:
        raise DimensionError(f"Cannot invert {a}: it is not a square matrix.")
    return _result(Inverse(a.expression), 2, "inv", a)


def _diag(a: Tracer) -> Tracer:
    operand = a.expression
    if a.ndim != 1 or not isinstance(operand, Matrix):
        raise TraceError(f"gmc.jit traces np.diag of a 1-D argument only, not of {a}.")
    name = f"diag({operand.name})"
    a.trace.aliases[name] = operand.name
    return _result(
        Matrix(name, a.shape * 2, "Diagonal", *operand.declared & {"Positive"}), 2, "diag", a
    )


def power(base: Tracer, exponent: Tracer) -> Tracer:
    count = exponent.expression.value if isinstance(exponent.expression, Literal) else 0.5
    if base.ndim or count not in range(-limits.CHAIN_FACTORS, limits.CHAIN_FACTORS):
        raise TraceError(f"gmc.jit traces ** for a scalar and a whole number only, not for {base}.")
    one = _result(Literal(1), 0, "one", base, exponent)
    return reduce(multiply if count.real > 0 else divide, [base] * int(abs(count)), one)


def _matrix_power(a: Tracer, exponent: Tracer) -> Tracer:
    count = exponent.expression.value if isinstance(exponent.expression, Literal) else 0.5
    if a.ndim != 2 or a.shape[0] != a.shape[1] or count.imag or count.real % 1:
        raise TraceError(f"np.matrix_power needs a square matrix and a whole number, not {a}.")
    base, times = _inv(a) if count.real < 0 else a, int(abs(count))
    power = base.expression**times if times else Identity(len(a))
    return _result(power, 2, f"power {times}", base)


def _as_vector(a: Tracer) -> Tracer:
    if a.ndim != 1:
        raise TraceError(f"gmc.jit traces np.vdot of 1-D arrays only, not of {a}.")
    return a


FUNCTIONS: dict[Any, tuple[Callable[..., Tracer] | None, int]] = {
    np.matmul: (matmul, 2),
    np.dot: (dot, 2),
    np.vdot: (lambda a, b: matmul(conjugate(_as_vector(a)), _as_vector(b)), 2),
    np.outer: (_outer, 2),
    np.inner: (lambda a, b: dot(a, transpose(b) if a.ndim else b), 2),
    np.add: (add, 2),
    np.subtract: (subtract, 2),
    np.multiply: (multiply, 2),
    np.divide: (divide, 2),
    np.power: (power, 2),
    np.negative: (negative, 1),
    np.conjugate: (conjugate, 1),
    np.transpose: (transpose, 1),
    np.diag: (_diag, 1),
    np.linalg.inv: (_inv, 1),
    np.linalg.solve: (lambda a, b: matmul(_inv(a), b), 2),
    np.linalg.matrix_power: (_matrix_power, 2),
    np.linalg.multi_dot: (matmul, 1),
}
