"""Cholesky, LU and substitution within a band. The engine and LAPACK share their storage."""

from contextlib import suppress
from typing import Any

import numpy as np

from gmc.errors import NotPositiveDefiniteError, SingularMatrixError, not_definite, zero_pivot
from gmc.runtime.library import Array, routine
from gmc.structured.factors import Factors, is_doubtful, require_nonzero, signed, unknown
from gmc.structured.values import Band, loops

# Beyond this width, LAPACK's calls to BLAS beat the engine's loops.
_NARROW = 12


def gbtrf(x: Band, name: str, definite: bool = False) -> Factors:
    """Factor a square band. If it is `definite`, only its lower triangle is read."""
    if definite:
        return _cholesky(x, name)
    if not x.below or not x.above:
        return _triangle(x, name)
    if _may_be_definite(x):
        with suppress(NotPositiveDefiniteError):
            return _cholesky(x, name)
    # Row swaps widen U by the lower width, which would make a lower Hessenberg matrix cost n^3.
    return _lu(x.T, name).T if x.below > 2 * x.above + 8 else _lu(x, name)


def _may_be_definite(x: Band) -> bool:
    if x.below != x.above or not (x.diagonal().real > 0).all():
        return False
    return all((x.diagonal(k) == x.diagonal(-k).conj()).all() for k in range(x.above + 1))


def _solver(width: int, y: Array) -> Any:
    """The engine, or None if LAPACK is faster. That passes over the band once for each column."""
    return loops() if width <= _NARROW or y.shape[1] >= 4 else None


def _triangle(x: Band, name: str) -> Factors:
    require_nonzero(x.diagonal(), name)
    packed, lower = x.by_columns(), not x.above
    diagonal = packed[x.above]

    def solve(y: Array, transposed: bool) -> Array:
        if len(packed) == 1:
            return np.asarray(y / diagonal[:, None])
        if native := _solver(len(packed), y):
            native.band_substitute(packed, x.above, lower, transposed, y := y.copy())
            return y
        tbtrs = routine("tbtrs", y.dtype)
        return np.asarray(tbtrs(packed, y, uplo="UL"[lower], trans="NT"[transposed])[0])

    return Factors(x.shape[0], x.dtype, solve, lambda: diagonal)


def _cholesky(x: Band, name: str) -> Factors:
    lower = Band(x.data[: x.below + 1], x.shape, x.below, 0)
    packed = lower.by_columns()
    if x.below <= _NARROW and (native := loops()):
        failed = native.band_cholesky(packed, 0)
    else:
        packed, failed = routine("pbtrf", x.dtype)(packed, lower=True, overwrite_ab=True)
    if failed:
        raise not_definite(name, failed - 1)
    pivots = packed[0].real ** 2
    if x.below and is_doubtful(shares := pivots / x.diagonal().real):
        whole = np.concatenate([lower.data, lower.data[-2::-1].conj()])
        try:
            _lu(Band(whole, x.shape, x.below, x.below), name)
        except SingularMatrixError:
            raise not_definite(name, int(shares.argmin())) from None

    def solve(y: Array, transposed: bool) -> Array:
        is_complex = y.dtype.kind == "c"
        if transposed and is_complex:
            return solve(y.conj(), False).conj()
        if not (native := _solver(len(packed), y)):
            return np.asarray(routine("pbtrs", y.dtype)(packed, y, lower=True)[0])
        y = y.copy()
        # L^-H z is the conjugate of L^-T conj(z).
        for is_second in (False, True):
            native.band_substitute(packed, 0, True, is_second, y)
            if is_complex:
                np.conjugate(y, out=y)
        return y

    return Factors(x.shape[0], x.dtype, solve, lambda: pivots)


def _lu(x: Band, name: str) -> Factors:
    order, below, above, dtype = x.shape[0], x.below, x.above, x.dtype
    middle = below + above
    if below <= _NARROW and (native := loops()):
        packed, swaps = x.by_columns(below), np.empty(order, np.int32)
        failed = native.band_lu(packed, middle, swaps)
    else:
        packed, swaps, failed = _lapack_lu(x)
    if failed and not all(np.isfinite(x.diagonal(k)).all() for k in x.offsets):
        return unknown(order, dtype)
    if failed:
        raise zero_pivot(name, "LU")

    def solve(y: Array, transposed: bool) -> Array:
        if not (native := _solver(middle, y)):
            # SciPy's wrapper changes the swaps for the length of the call.
            gbtrs = routine("gbtrs", dtype)
            return np.asarray(gbtrs(packed, below, above, y, swaps.copy(), trans=transposed)[0])
        y = y.copy()
        if not transposed:
            native.band_eliminate(packed, middle, swaps, False, y)
        native.band_substitute(packed, middle, False, transposed, y)
        if transposed:
            native.band_eliminate(packed, middle, swaps, True, y)
        return y

    def pivots() -> Array:
        return signed(packed[middle], int(np.count_nonzero(swaps != np.arange(order))))

    return Factors(order, dtype, solve, pivots)


def _lapack_lu(x: Band) -> tuple[Array, Array, int]:
    factor, limits, middle = routine("gbtrf", x.dtype), np.finfo(x.dtype), x.below + x.above
    packed, swaps, failed = factor(x.by_columns(x.below), x.below, x.above, overwrite_ab=True)
    lift = 2.0 ** (2 * limits.nmant)
    if (abs(packed[middle]) < limits.tiny).any() and abs(x.data).max() < limits.max / lift**2:
        # LAPACK multiplies by a pivot's reciprocal, which overflows if the pivot is subnormal.
        packed, swaps, failed = factor(x.by_columns(x.below) * lift, x.below, x.above)
        packed[: middle + 1] /= lift
    return packed, swaps, failed or not packed[middle].all()
