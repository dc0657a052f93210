"""A shortcut for brief calls on whole arrays, through SciPy's own wrappers.

They reach the same BLAS in a quarter of the time that ctypes takes. But they hold the GIL, and
silently copy whatever does not suit them, so anything else goes to `gmc.runtime.blas`.
"""

import re
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas as wrappers
from scipy.linalg import find_best_blas_type

from gmc.runtime import blas
from gmc.runtime.library import ELEMENT_TYPES, Array, DType, blas_pool, numpy_pool

# About a millisecond of work each.
_MOST_ELEMENTS = 4_000_000
_MOST_MULTIPLICATIONS = 6_000_000
# From this release on, OpenBLAS's GEMV is about a quarter faster.
_FASTER_GEMV = (0, 3, 31)
_ndarray = np.ndarray


@cache
def _wrapper(name: str, dtype: DType) -> Any:
    """None for the complex SYMV, which SciPy does not wrap."""
    prefix = find_best_blas_type(dtype=dtype)[0] if dtype in ELEMENT_TYPES else "no "
    return getattr(wrappers, prefix + name, None)


def _whole(name: str, a: Array, b: Array, out: Array) -> Any:
    """The wrapper, if it would write into `out` itself and read the others where they are."""
    if type(a) is type(b) is type(out) is _ndarray and a.dtype is b.dtype is out.dtype:
        flags = out.flags
        if flags.behaved and flags.forc and a.flags.forc and b.flags.forc:
            return _wrapper(name, out.dtype)
    return None


def _with_vectors(name: str, a: Array, x: Array, out: Array) -> Any:
    call = _whole(name, a, x, out)
    fits = call and x.ndim == out.ndim == 1 and a.shape == out.shape + x.shape
    return call if fits and 0 < a.size <= _MOST_ELEMENTS else None


def prefers_numpy_gemv() -> bool:
    """On one thread, NumPy's BLAS has no idle threads that could spin against ours."""
    pool = _pool_with_faster_gemv()
    return pool is not None and pool.get_num_threads() == blas_pool().get_num_threads() == 1


@cache
def _pool_with_faster_gemv() -> Any:
    pools = blas_pool(), numpy_pool()
    if not all(pool and pool.internal_api == "openblas" and pool.version for pool in pools):
        return None
    ours, theirs = (tuple(map(int, re.findall(r"\d+", pool.version))) for pool in pools)
    return numpy_pool() if ours < _FASTER_GEMV <= theirs else None


def gemv(a: Array, x: Array, out: Array, alpha: complex = 1.0, beta: complex = 0.0) -> None:
    """out := alpha a x + beta out"""
    call = _with_vectors("gemv", a, x, out)
    if call and alpha == 1 and not beta and prefers_numpy_gemv():
        a.dot(x, out)
    elif call:
        if not beta:
            blas.clear(out)
        by_rows = a.flags.c_contiguous
        call(alpha, a.T if by_rows else a, x, beta, out, 0, 1, 0, 1, by_rows, True)
    else:
        blas.gemv(a, x, out, alpha, beta)


def symv(a: Array, x: Array, out: Array, alpha: complex = 1.0, beta: complex = 0.0) -> None:
    """out := alpha a x + beta out, where a is symmetric and stored in full."""
    if (call := _with_vectors("symv", a, x, out)) and len(x) == len(out):
        if not beta:
            blas.clear(out)
        call(alpha, a.T if a.flags.c_contiguous else a, x, beta, out, 0, 1, 0, 1, True, True)
    else:
        blas.symv(a, x, out, alpha, beta)


def trmv(a: Array, x: Array, lower: bool, unit: bool = False) -> None:
    """x := a x, where a is triangular."""
    if call := _with_vectors("trmv", a, x, x):
        by_rows = a.flags.c_contiguous
        call(a.T if by_rows else a, x, 0, 1, lower != by_rows, by_rows, unit, True)
    else:
        blas.trmv(a, x, lower, unit)


def trsv(a: Array, x: Array, lower: bool, unit: bool = False) -> None:
    """x := a^-1 x, where a is triangular."""
    if call := _with_vectors("trsv", a, x, x):
        by_rows = a.flags.c_contiguous
        call(a.T if by_rows else a, x, 1, 0, lower != by_rows, by_rows, unit, True)
    else:
        blas.trsv(a, x, lower, unit)


def trmm(a: Array, b: Array, lower: bool, unit: bool = False, alpha: complex = 1.0) -> None:
    """b := alpha a b, where a is triangular."""
    if not _triangular("trmm", a, b, lower, unit, alpha):
        blas.trmm(a, b, lower, unit, alpha)


def trsm(a: Array, b: Array, lower: bool, unit: bool = False) -> None:
    """b := a^-1 b, where a is triangular."""
    if not _triangular("trsm", a, b, lower, unit, 1.0):
        blas.trsm(a, b, lower, unit)


def _triangular(name: str, a: Array, b: Array, lower: bool, unit: bool, alpha: complex) -> bool:
    """Whether the wrapper has done it."""
    call = _whole(name, a, b, b)
    fits = call and b.ndim == 2 and a.shape == (len(b), len(b))
    if not (fits and 0 < b.size * len(b) <= _MOST_MULTIPLICATIONS):
        return False
    flip_a, flip_b = not a.flags.f_contiguous, not b.flags.f_contiguous
    a, b = a.T if flip_a else a, b.T if flip_b else b
    call(alpha, a, b, flip_b, lower != flip_a, flip_a != flip_b, unit, True)
    return True


def gemm(a: Array, b: Array, out: Array, alpha: complex = 1.0, beta: complex = 0.0) -> None:
    """out := alpha a b + beta out"""
    call = _whole("gemm", a, b, out)
    if not (
        call
        and a.ndim == b.ndim == 2
        and (len(a), a.shape[1], b.shape[1]) == (*out.shape[:1], len(b), *out.shape[1:])
        and 0 < out.size * len(b) <= _MOST_MULTIPLICATIONS
    ):
        blas.gemm(a, b, out, alpha, beta)
        return
    if not out.flags.f_contiguous:
        a, b, out = b.T, a.T, out.T
    flip_a, flip_b = not a.flags.f_contiguous, not b.flags.f_contiguous
    call(alpha, a.T if flip_a else a, b.T if flip_b else b, beta, out, flip_a, flip_b, True)
