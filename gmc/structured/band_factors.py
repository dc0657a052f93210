"""Cholesky, LU and substitution within a band."""

import numpy as np

from gmc.errors import SingularMatrixError, not_definite, zero_diagonal, zero_pivot
from gmc.runtime.library import Array, routine
from gmc.structured.factors import Factors, is_doubtful, signed
from gmc.structured.values import Band


def gbtrf(x: Band, name: str, definite: bool = False) -> Factors:
    """Factor a square band. If it is `definite`, only its lower triangle is read."""
    if definite:
        return _cholesky(x, name)
    if not x.below or not x.above:
        return _triangle(x, name)
    # Row swaps widen U by the lower width, which would make a lower Hessenberg matrix cost n^3.
    return _lu(x.T, name).T if x.below > 2 * x.above + 8 else _lu(x, name)


def require_nonzero(diagonal: Array, name: str) -> None:
    if not diagonal.all():
        raise zero_diagonal(name, int(np.flatnonzero(diagonal == 0)[0]))


def _triangle(x: Band, name: str) -> Factors:
    require_nonzero(x.diagonal(), name)
    packed = x.by_columns()
    diagonal = packed[x.above]

    def solve(y: Array, transposed: bool) -> Array:
        if len(packed) == 1:
            return np.asarray(y / diagonal[:, None])
        tbtrs = routine("tbtrs", x.dtype)
        return np.asarray(tbtrs(packed, y, uplo="UL"[not x.above], trans="NT"[transposed])[0])

    return Factors(x.shape[0], x.dtype, solve, lambda: diagonal)


def _cholesky(x: Band, name: str) -> Factors:
    lower = Band(x.data[: x.below + 1], x.shape, x.below, 0)
    packed, failed = routine("pbtrf", x.dtype)(lower.by_columns(), lower=True, overwrite_ab=True)
    if failed:
        raise not_definite(name, failed - 1)
    pivots = packed[0].real ** 2
    if is_doubtful(pivots, x.diagonal()):
        whole = np.concatenate([lower.data, lower.data[-2::-1].conj()]) if x.below else lower.data
        try:
            _lu(Band(whole, x.shape, x.below, x.below), name)
        except SingularMatrixError:
            raise not_definite(name, int((pivots / x.diagonal().real).argmin())) from None

    def solve(y: Array, transposed: bool) -> Array:
        if transposed:
            return solve(y.conj(), False).conj()
        return np.asarray(routine("pbtrs", x.dtype)(packed, y, lower=True)[0])

    return Factors(x.shape[0], x.dtype, solve, lambda: pivots)


def _lu(x: Band, name: str) -> Factors:
    order, below, above, dtype = x.shape[0], x.below, x.above, x.dtype
    packed, swaps, failed = routine("gbtrf", dtype)(
        x.by_columns(below), below, above, overwrite_ab=True
    )
    if failed:
        raise zero_pivot(name, "LU")

    def solve(y: Array, transposed: bool) -> Array:
        # SciPy's wrapper changes the swaps for the length of the call.
        gbtrs = routine("gbtrs", dtype)
        return np.asarray(gbtrs(packed, below, above, y, swaps.copy(), trans=transposed)[0])

    def pivots() -> Array:
        return signed(packed[below + above], int(np.count_nonzero(swaps != np.arange(order))))

    return Factors(order, dtype, solve, pivots)
