"""What Numba's users write for themselves, since its `np.linalg` knows no structure.

The triangular and Cholesky solves call SciPy's BLAS and LAPACK, as Numba's own products do.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding  # type: ignore[import-untyped]
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

_compiled: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.njit(cache=True)


def _routine(module: str, name: str, pointers: int) -> Any:
    """By symbol, because Numba cannot cache a function that holds an address."""
    symbol = f"gmc_baselines_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.{module}", name))
    return numba.types.ExternalFunction(symbol, numba.void(*[numba.types.voidptr] * pointers))


_trsm = _routine("cython_blas", "dtrsm", 11)
_trsv = _routine("cython_blas", "dtrsv", 8)
_potrf = _routine("cython_lapack", "dpotrf", 5)
_L, _N, _R, _T, _U = (np.array([ord(letter)], np.uint8) for letter in "LNRTU")
_ONE, _STEP = np.ones(1), np.ones(1, np.int32)


def _on_the_stack(typing: Any, count: Any) -> Any:
    """A pointer to `count` numbers that alias nothing, which LLVM can then keep in registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(
            builder, context.get_data_type(numba.float64), count.literal_value
        )

    return numba.types.CPointer(numba.float64)(count), generate


on_the_stack = intrinsic(prefer_literal=True)(_on_the_stack)


@_compiled
def _substitute(a: Any, x: Any, lower: bool) -> None:
    """x := a^-1 x. BLAS sees a C-ordered array as its transpose."""
    flip_a, flip_x = not a.flags.f_contiguous, not x.flags.f_contiguous
    sizes = np.array(x.shape, np.int32)
    order, columns = sizes.ctypes, sizes[1:].ctypes
    half = (_L if lower != flip_a else _U).ctypes
    trans, plain = (_T if flip_a != flip_x else _N).ctypes, _N.ctypes
    if x.shape[1] == 1:
        _trsv(
            half,
            (_T if flip_a else _N).ctypes,
            plain,
            order,
            a.ctypes,
            order,
            x.ctypes,
            _STEP.ctypes,
        )
    else:
        side, m, n = (_R.ctypes, columns, order) if flip_x else (_L.ctypes, order, columns)
        _trsm(side, half, trans, plain, m, n, _ONE.ctypes, a.ctypes, order, x.ctypes, m)


@_compiled
def trsm(a: Any, b: Any, lower: bool) -> Any:
    x = np.copy(b)
    _substitute(a, x, lower)
    return x


@_compiled
def posv(a: Any, b: Any) -> Any:
    # `a` is symmetric, so whichever way it lies in memory is a copy by columns.
    factor = (a.T.copy() if a.flags.f_contiguous else a.copy()).T
    numbers = np.array((len(a), 0), np.int32)
    _potrf(_L.ctypes, numbers.ctypes, factor.ctypes, numbers.ctypes, numbers[1:].ctypes)
    if numbers[1]:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    x = np.copy(b)
    _substitute(factor, x, True)
    _substitute(factor.T, x, False)
    return x


@_compiled
def gemv(a: Any, x: Any) -> Any:
    """Numba gives a 2-D column to GEMM, which would first pack `a`."""
    return (a @ x.ravel()).reshape(-1, 1)


@_compiled
def scale_rows(diagonal: Any, a: Any) -> Any:
    """Numba's broadcasting would walk a column-major array by rows."""
    out = np.empty_like(a)
    if a.flags.f_contiguous:
        for j in range(a.shape[1]):
            for i in range(a.shape[0]):
                out[i, j] = diagonal[i] * a[i, j]
    else:
        for i in range(a.shape[0]):
            for j in range(a.shape[1]):
                out[i, j] = diagonal[i] * a[i, j]
    return out


@_compiled
def row_dots(a: Any, b: Any) -> Any:
    out = np.zeros((len(a), 1))
    if a.flags.f_contiguous:
        for j in range(a.shape[1]):
            for i in range(a.shape[0]):
                out[i, 0] += a[i, j] * b[i, j]
    else:
        for i in range(a.shape[0]):
            for j in range(a.shape[1]):
                out[i, 0] += a[i, j] * b[i, j]
    return out


@_compiled
def plus_diagonal(a: Any, diagonal: Any) -> Any:
    total = np.copy(a)
    for i in range(len(diagonal)):
        total[i, i] += diagonal[i]
    return total
