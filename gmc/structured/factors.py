"""What a factorization of a band or a sparse matrix returns, and what can be done with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gmc.runtime.library import Array, DType
from gmc.structured.values import Scalar, contiguous


@dataclass(frozen=True, eq=False)
class Factors:
    """The factors of a matrix a, or of its transpose or conjugate if the flags say so."""

    order: int
    dtype: DType
    # Gives a^-1 y as a new array, or a^-T y if its second argument is true.
    solve: Callable[[Array, bool], Array]
    # Gives numbers whose product is det a.
    pivots: Callable[[], Array]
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


def splogdet(f: Factors) -> Scalar:
    """log |det f|"""
    return f.dtype.type(np.log(abs(f.pivots())).sum()).real


def spdetsign(f: Factors) -> Scalar:
    """det f / |det f|"""
    sign = np.sign(f.pivots()).prod()
    # A long product of complex signs drifts off the unit circle.
    return f.dtype.type(np.sign(sign.conjugate() if f.conjugated else sign))


def signed(pivots: Array, swaps: int) -> Array:
    """The pivots, with the sign of that many row swaps."""
    return np.concatenate([-pivots[:1], pivots[1:]]) if swaps % 2 else pivots


def is_doubtful(pivots: Array, diagonal: Array) -> bool:
    """Whether a pivot of L D L^H is within rounding of zero. Then LU decides, as in `potrf`."""
    return bool((pivots <= 2**13 * np.finfo(pivots.dtype).eps * diagonal.real).any())
