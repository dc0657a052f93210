"""Structure-aware kernels through SciPy's ordinary wrappers. Each returns a fresh array.

They stay in SciPy's BLAS, and pass a C-ordered array as its transpose to spare it a copy.
"""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from gmc_baselines.interface import Array

# Up to this many right-hand sides, LDL^T beats LU in stock LAPACK.
_FEW_COLUMNS = 50


def _by_columns(a: Array) -> tuple[Array, bool]:
    return (a, False) if a.flags.f_contiguous else (a.T, True)


def _checked(*returned: Any) -> Any:
    *_, result, info = returned
    if info:
        raise np.linalg.LinAlgError(f"LAPACK failed with info = {info}.")
    return result


def gemm(a: Array, b: Array) -> Any:
    if a.shape[1] == 1 and len(a) > 1 and b.shape[1] > 1:
        return a * b
    if len(a) == 1 and b.shape[1] > 1:
        return gemm(b.T, a.T).T
    stored_a, transposed_a = _by_columns(a)
    if b.shape[1] == 1:
        return blas.dgemv(1.0, stored_a, b[:, 0], trans=transposed_a)[:, None]
    stored_b, transposed_b = _by_columns(b)
    # Without an array to overwrite, the wrapper first fills a new one with zeros.
    out = np.empty((len(a), b.shape[1]), order="F")
    return blas.dgemm(1.0, stored_a, stored_b, 0.0, out, transposed_a, transposed_b, True)


def symm(a: Array, b: Array) -> Any:
    stored_a = _by_columns(a)[0]
    if b.shape[1] == 1:
        return blas.dsymv(1.0, stored_a, b[:, 0], lower=True)[:, None]
    stored_b, transposed = _by_columns(b)
    out = np.empty(stored_b.shape, order="F")
    blas.dsymm(1.0, stored_a, stored_b, 0.0, out, side=transposed, overwrite_c=True)
    return out.T if transposed else out


def syrk(a: Array) -> Any:
    stored, transposed = _by_columns(a)
    upper = blas.dsyrk(1.0, stored, trans=transposed)
    return _symmetric(upper)


def _symmetric(upper: Array) -> Array:
    """Complete a matrix whose strictly lower triangle is zero."""
    full = upper + upper.T
    np.fill_diagonal(full, upper.diagonal())
    return full


def triangular(a: Array, b: Array, lower: bool, solve: bool) -> Any:
    stored_a, transposed_a = _by_columns(a)
    if b.shape[1] == 1:
        kernel = blas.dtrsv if solve else blas.dtrmv
        return kernel(stored_a, b[:, 0], lower=lower != transposed_a, trans=transposed_a)[:, None]
    stored_b, transposed = _by_columns(b)
    result = (blas.dtrsm if solve else blas.dtrmm)(
        1.0,
        stored_a,
        stored_b,
        side=transposed,
        lower=lower != transposed_a,
        trans_a=transposed_a != transposed,
    )
    return result.T if transposed else result


def posv(a: Array, b: Array) -> Any:
    return _checked(*lapack.dposv(_by_columns(a)[0], b, lower=True))


def sysv(a: Array, b: Array) -> Any:
    if b.shape[1] > _FEW_COLUMNS:
        return gesv(a, b)
    return _checked(*lapack.dsysv(_by_columns(a)[0], b, lwork=64 * len(a), lower=True))


def gesv(a: Array, b: Array) -> Any:
    stored, transposed = _by_columns(a)
    factors, pivots, info = lapack.dgetrf(stored)
    return _checked(*lapack.dgetrs(_checked(factors, info), pivots, b, trans=transposed))


def trtri(a: Array, lower: bool) -> Any:
    return _checked(*lapack.dtrtri(a, lower=lower))


def potri(a: Array) -> Any:
    factor = _checked(*lapack.dpotrf(a))
    return _symmetric(_checked(*lapack.dpotri(factor, overwrite_c=True)))


def getri(a: Array) -> Any:
    factors, pivots, info = lapack.dgetrf(a)
    return _checked(*lapack.dgetri(_checked(factors, info), pivots, 64 * len(a), True))


def plus_diagonal(a: Array, diagonal: Array) -> Array:
    total = a.copy("K")
    np.fill_diagonal(total, a.diagonal() + diagonal)
    return total
