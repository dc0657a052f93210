"""What a factorization of a band or a sparse matrix returns, and what can be done with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gmc.errors import zero_diagonal
from gmc.runtime.library import Array, DType
from gmc.structured.values import Scalar, contiguous

_ENTRIES_PER_SOLVE = 2**22


@dataclass(frozen=True, eq=False)
class Factors:
    """The factors of a matrix a, or of its transpose or conjugate if the flags say so."""

    order: int
    dtype: DType
    # Gives a^-1 y as a new array, or a^-T y if its second argument is true.
    solve: Callable[[Array, bool], Array]
    # Gives numbers whose product is det a.
    pivots: Callable[[], Array]
    # Gives the diagonal of a^-1, or None if that takes solves.
    inverse_diagonal: Callable[[], Array | None] = lambda: None
    transposed: bool = False
    conjugated: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.order, self.order

    @property
    def T(self) -> Factors:
        return replace(self, transposed=not self.transposed)

    def conj(self) -> Factors:
        return replace(self, conjugated=not self.conjugated)


def sptrs(f: Factors, y: Array) -> Array:
    """f^-1 y"""
    if not y.size:
        return y.copy()
    if f.conjugated:
        return sptrs(f.conj(), y.conj()).conj()
    return contiguous(f.solve(y, f.transposed))


def spinv(f: Factors) -> Array:
    """f^-1, as a dense array."""
    return sptrs(f, np.eye(f.order, dtype=f.dtype))


def spinvdiag(f: Factors) -> Array:
    """The diagonal of f^-1. Only a few of its columns exist at a time."""
    diagonal = f.inverse_diagonal()
    if diagonal is None:
        diagonal, step = np.empty(f.order, f.dtype), max(1, _ENTRIES_PER_SOLVE // f.order)
        for left in range(0, f.order, step):
            columns = np.eye(f.order, min(step, f.order - left), -left, f.dtype)
            diagonal[left : left + step] = f.solve(columns, False).diagonal(-left)
    return diagonal.conj() if f.conjugated else diagonal


def splogdet(f: Factors) -> Scalar:
    """log |det f|"""
    return f.dtype.type(np.log(abs(f.pivots())).sum()).real


def spdetsign(f: Factors) -> Scalar:
    """det f / |det f|"""
    sign = np.sign(f.pivots()).prod()
    # A long product of complex signs drifts off the unit circle.
    return f.dtype.type(np.sign(sign.conjugate() if f.conjugated else sign))


def unknown(order: int, dtype: DType) -> Factors:
    """For a matrix that is not finite, where LAPACK and SuperLU take a NaN for a zero pivot."""
    return Factors(order, dtype, lambda y, _: y * np.nan, lambda: np.full(1, np.nan, dtype))


def signed(pivots: Array, swaps: int) -> Array:
    """The pivots, with the sign of that many row swaps."""
    return np.concatenate([-pivots[:1], pivots[1:]]) if swaps % 2 else pivots


def is_doubtful(shares: Array) -> bool:
    """Whether a pivot, as a share of its diagonal entry, is within rounding of zero or below.

    Then LU with partial pivoting decides whether the matrix is singular, as in `potrf`.
    """
    return bool(shares.min(initial=1) <= 2**13 * np.finfo(shares.dtype).eps)


def require_nonzero(diagonal: Array, name: str) -> None:
    if not diagonal.all():
        raise zero_diagonal(name, int(np.flatnonzero(diagonal == 0)[0]))
