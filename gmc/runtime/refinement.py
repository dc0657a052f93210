"""Iterative refinement, and the tests that decide whether to trust it.

A mixed solve factors in single precision, at twice the rate, and refines in double precision.
Whenever the result might be less accurate than LAPACK's, the double-precision solve runs instead.
Its `work` is flat double-precision memory of half the matrix's size.
"""

from collections.abc import Callable

import numpy as np

from gmc.errors import Error, SingularMatrixError
from gmc.runtime import blas, solves
from gmc.runtime.factorizations import Factors, cholesky, getrf, sytrf
from gmc.runtime.library import Array

_SINGLE_EPSILON = 2.0**-24
_DOUBLE_EPSILON = 2.0**-53
_MOST_CORRECTIONS = 4
# A correction must shrink by this factor, or the matrix is too ill conditioned.
_SLOWEST_CONTRACTION = 5e-3
# Pivots that spread further show bad scaling, which a normwise test of convergence would miss.
_PIVOT_SPREAD = 1e4
# Far enough inside the single-precision range that nothing of weight underflows.
_PIVOT_RANGE = 1e18
_STABLE_ULPS = 32
_TINY = np.finfo(float).tiny


def posv_mixed(a: Array, b: Array, name: str, work: Array) -> None:
    """b := a^-1 b, where a is positive definite."""
    if not _refine(a, b, lambda: cholesky(solves.lower_copy(a, work.view("f4")), name), True):
        solves.posv(a, b, name, np.empty(a.size))


def sysv_mixed(a: Array, b: Array, name: str, work: Array) -> None:
    """b := a^-1 b, where a is symmetric."""
    if not _refine(a, b, lambda: sytrf(solves.lower_copy(a, work.view("f4")), name), True):
        solves.sysv(a, b, name, np.empty(a.size))


def gesv_mixed(a: Array, b: Array, name: str, work: Array) -> None:
    """b := a^-1 b"""
    if not _refine(a, b, lambda: getrf(solves.full_copy(a, work.view("f4")), name), False):
        solves.gesv(a, b, name, np.empty(a.size))


@np.errstate(all="ignore")
def _refine(a: Array, b: Array, factor: Callable[[], Factors], symmetric: bool) -> bool:
    """Overwrite `b` with the solution and return True, or leave it and return False."""
    try:
        factors = factor()
    except Error:
        return False
    sizes = factors.pivot_sizes()
    smallest, largest = float(sizes.min()), float(sizes.max())
    if not 1 / _PIVOT_RANGE < smallest <= largest < min(_PIVOT_RANGE, _PIVOT_SPREAD * smallest):
        return False

    right = b[:, None] if b.ndim == 1 else b
    residual = np.array(right, order="F")
    solution = _rough_solve(factors, residual)
    norms = _column_norms(solution)
    error, target = 1.0, _DOUBLE_EPSILON
    for step in range(_MOST_CORRECTIONS):
        residual[...] = right
        if b.ndim == 1:
            (blas.symv if symmetric else blas.gemv)(a, solution[:, 0], residual[:, 0], -1.0, 1.0)
        else:
            blas.gemm(a, solution, residual, -1.0, 1.0)
        correction = _rough_solve(factors, residual)
        solution += correction
        size = float((_column_norms(correction) / norms).max())
        contraction, error = size / error, size
        if step == 0:
            # The first correction is the single-precision error. Scaled by the ratio of the
            # precisions, it is the error that a double-precision solve would make.
            target *= max(1.0, size / _SINGLE_EPSILON)
        if error * min(1.0, 4 * contraction) <= target:
            right[...] = solution
            return True
        if not contraction <= _SLOWEST_CONTRACTION:
            break
    return False


def guard(correction: Array, solution: Array, residual: Array, b: Array, probe: Array) -> None:
    """Raise unless the refined solution of S x = b has converged and is backward stable.

    `probe` is S b, so that |probe| / |b| bounds the norm of S from below.
    """
    epsilon = float(np.finfo(solution.dtype).eps)
    with np.errstate(all="ignore"):
        size = _column_norms(solution)
        scale = size * (_column_norms(probe) / _column_norms(b))
        converged = _column_norms(correction) <= np.maximum(epsilon**0.6 * size, _TINY)
        stable = _column_norms(residual) <= np.maximum(_STABLE_ULPS * epsilon * scale, _TINY)
    if not np.all(converged & stable & np.isfinite(scale)):
        raise SingularMatrixError("The low-rank update is too ill conditioned to use.")


def _rough_solve(factors: Factors, b: Array) -> Array:
    """Solve in single precision, with each column scaled into its range."""
    norms = _column_norms(b)
    columns = np.asarray(b / norms, np.float32, order="F")
    factors.solve(columns)
    return np.multiply(columns, norms, order="F")


def _column_norms(b: Array) -> Array:
    return np.maximum(abs(b).max(axis=0), _TINY, dtype=float)  # type: ignore[no-any-return]
