"""JAX on the CPU in float64: compiled ahead, with its operands already in its own arrays."""

import os
from collections.abc import Callable, Sequence
from functools import cache
from operator import is_
from typing import Any

from gmc.algebra.expressions import Expression, Transpose
from gmc.algebra.formula import Formula
from gmc_baselines.dialect import TRIANGULAR, is_diagonal, python_function, structure
from gmc_baselines.interface import Function, InProcess, is_flat_diagonal
from gmc_baselines.numpy_dialect import FlatNumPy
from gmc_baselines.ordering import CheapestOrder


class _Jax(CheapestOrder, FlatNumPy):
    # XLA fuses this, and never forms the diagonal matrix.
    PLUS_DIAGONAL = "({} + np.diag({}))"
    INVERTED_BY_SOLVING = ("lower", "upper", "definite")

    def multiply(self, left: Expression, right: Expression) -> str:
        if isinstance(left, Transpose) and right.shape[1] == 1 and not is_diagonal(left):
            # XLA would form the transpose of the matrix.
            return f"({self.code(right)}.T @ {self.code(left.operand)}).T"
        return super().multiply(left, right)

    def solve_from_left(self, matrix: Expression, other: Expression) -> str:
        a, b, kind = self.code(matrix), self.as_matrix(other), structure(matrix)
        if kind in TRIANGULAR and not isinstance(matrix, Transpose):
            # XLA stores by rows, so it is the transpose that reaches LAPACK without a copy.
            return f"linalg.solve_triangular({a}.T, {b}, trans=1, lower={kind != 'lower'})"
        if kind in TRIANGULAR:
            return f"linalg.solve_triangular({a}, {b}, lower={kind == 'lower'})"
        if kind == "definite":
            return f"linalg.cho_solve(linalg.cho_factor({a}, lower=True), {b})"
        return super().solve_from_left(matrix, other)


class _Fused(_Jax):
    """For tiny matrices. Without calls to a library, XLA makes one kernel of a loop or a batch."""

    def multiply(self, left: Expression, right: Expression) -> str:
        if is_diagonal(left) or is_diagonal(right):
            return super().multiply(left, right)
        return f"({self.code(left)}[:, :, None] * {self.code(right)}).sum(1)"

    def solve_from_left(self, matrix: Expression, other: Expression) -> str:
        if structure(matrix) not in (*TRIANGULAR, "definite") and matrix.shape[0] > 1:
            return super().solve_from_left(matrix, other)
        return f"eliminated({self.code(matrix)}, {self.as_matrix(other)})"


def _eliminated(a: Any, b: Any) -> Any:
    """Gauss and Jordan's elimination, unrolled, for a matrix that needs no pivoting."""
    np, order = configured().numpy, len(a)
    both = np.concatenate([a, b], axis=1)
    for j in range(order):
        row = both[j, 1:] / both[j, 0]
        both = np.where(np.arange(order)[:, None] == j, row, both[:, 1:] - both[:, :1] * row)
    return both


@cache
def configured() -> Any:
    """The `jax` module. XLA's pool has a thread per allowed core, unless BLAS is given fewer."""
    if threads := os.environ.get("OPENBLAS_NUM_THREADS"):
        os.environ["PJRT_NPROC"] = threads
    if threads == "1":
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_multi_thread_eigen=false".strip()
    import jax

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    # The result is awaited at once, so handing the call to another thread would only delay it.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    return jax


def traceable(formula: Formula, fused: bool = False) -> Callable[..., Any]:
    configured()
    import jax.numpy as jnp
    from jax.scipy import linalg

    scope = {"np": jnp, "linalg": linalg, "eliminated": _eliminated}
    dialect = (_Fused if fused else _Jax)(formula, solves=True)
    return python_function(dialect, scope, flat_diagonals=True).call


def awaited(compiled: Callable[..., Any], operands: Sequence[Any]) -> Callable[[], Any]:
    """A call that returns once its results are there. The operands are converted beforehand."""
    arrays = [configured().numpy.asarray(each, float) for each in operands]

    def call() -> Any:
        results = compiled(*arrays)
        for result in results if type(results) is tuple else (results,):
            result.block_until_ready()
        return results

    return call


def _build(formula: Formula) -> Function:
    jax = configured()
    shapes = [
        () if x.is_scalar else x.shape[:1] if is_flat_diagonal(x) else x.shape
        for x in formula.inputs
    ]
    described = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
    compiled = jax.jit(traceable(formula)).lower(*described).compile()
    known: Sequence[Any] = ()
    call: Callable[[], Any] | None = None

    def evaluate(*operands: Any) -> Any:
        """Converts only operands that it was not given last time, so timing leaves that out."""
        nonlocal known, call
        if call is None or not all(map(is_, operands, known)):
            known, call = operands, awaited(compiled, operands)
        return call()

    return Function(evaluate, flat_diagonals=True)


IMPLEMENTATIONS = (InProcess("jax", _build, distribution="jax", revision=2),)
