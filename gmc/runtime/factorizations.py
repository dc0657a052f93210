"""Cholesky, LU and LDL^T. Each overwrites its matrix, and returns factors that can solve.

`name` is what an error calls the matrix.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gmc.errors import NotPositiveDefiniteError, SingularMatrixError
from gmc.runtime import blas, elementwise, lapack
from gmc.runtime.elementwise import by_columns
from gmc.runtime.library import INTEGER, Array
from gmc.runtime.triangular import trsm, trtri

_PANEL = 192
# The orders at which panels over our own triangular solve beat LAPACK's routine.
BLOCKED_CHOLESKY = range(500, 1 << 62)
BLOCKED_LU = range(450, 1200)
# Narrow panels do less matrix-vector work, and pay while the matrix stays in cache.
NARROW_LDL_BYTES = 16_000_000


@dataclass(frozen=True)
class Cholesky:
    """a = L L^H, with L in the lower triangle of `packed`."""

    packed: Array

    def solve(self, b: Array) -> None:
        trsm(self.packed, b, lower=True)
        # BLAS cannot conjugate without transposing: L^H x = b is L^T conj(x) = conj(b).
        _conjugate(b)
        trsm(self.packed.T, b, lower=False)
        _conjugate(b)

    def pivot_sizes(self) -> Array:
        return np.square(abs(self.packed.diagonal()))  # type: ignore[no-any-return]


@dataclass(frozen=True)
class LU:
    """P a = L U, or P a^T = L U if `transposed`, with both factors in `packed`."""

    packed: Array
    pivots: Array
    transposed: bool

    @property
    def T(self) -> LU:
        return LU(self.packed, self.pivots, not self.transposed)

    def solve(self, b: Array) -> None:
        if self.transposed:
            trsm(self.packed.T, b, lower=True)
            trsm(self.packed.T, b, lower=False, unit=True)
            lapack.swap_rows(_as_matrix(b), self.pivots, backwards=True)
        else:
            lapack.swap_rows(_as_matrix(b), self.pivots)
            trsm(self.packed, b, lower=True, unit=True)
            trsm(self.packed, b, lower=False)

    def invert(self, out: Array) -> None:
        """out := U^-1 L^-1 P, where inverting L first saves a third of the operations."""
        inverse = out.T if self.transposed else out
        elementwise.copy(self.packed, inverse)
        lapack.clear_triangle(inverse, lower=False)
        np.fill_diagonal(inverse, 1)
        trtri(inverse, lower=True, unit=True)
        trsm(self.packed, inverse, lower=False)
        lapack.swap_rows(inverse.T, self.pivots, backwards=True)

    def conjugated(self, out: Array) -> LU:
        packed = out if by_columns(out) else out.T
        return LU(np.conjugate(self.packed, out=packed), self.pivots, self.transposed)

    def pivot_sizes(self) -> Array:
        return abs(self.packed.diagonal())


@dataclass(frozen=True)
class LDL:
    """P a P^T = L D L^T. `pairs` has the first row of each 2 x 2 block of D."""

    packed: Array
    pivots: Array
    pairs: Array
    subdiagonal: Array

    def solve(self, b: Array) -> None:
        rows = _as_matrix(b)
        lapack.swap_rows(rows, self.pivots)
        trsm(self.packed, b, lower=True, unit=True)
        self._divide(rows)
        trsm(self.packed.T, b, lower=False, unit=True)
        lapack.swap_rows(rows, self.pivots, backwards=True)

    def _divide(self, b: Array) -> None:
        """b := D^-1 b. A 2 x 2 block is first divided by its off-diagonal entry, its largest."""
        pairs, divisors = self.pairs, self.packed.diagonal().copy()
        first, second = divisors[pairs] / self.subdiagonal, divisors[pairs + 1] / self.subdiagonal
        divisors[pairs] = divisors[pairs + 1] = self.subdiagonal * (first * second - 1)
        elementwise.diagsv(divisors, b, b)
        # Strips bound the temporaries, and keep them in cache.
        width = max(1, 16384 // max(1, len(pairs)))
        for start in range(0, b.shape[1] if len(pairs) else 0, width):
            strip = b[:, start : start + width]
            top, bottom = strip[pairs], strip[pairs + 1]
            strip[pairs] = second[:, None] * top - bottom
            strip[pairs + 1] = first[:, None] * bottom - top

    def conjugated(self, out: Array) -> LDL:
        packed = np.conjugate(self.packed, out=out)
        return LDL(packed, self.pivots, self.pairs, self.subdiagonal.conj())

    def pivot_sizes(self) -> Array:
        sizes = abs(self.packed.diagonal())
        sizes[self.pairs] = sizes[self.pairs + 1] = abs(self.subdiagonal)
        return sizes


Factors = Cholesky | LU | LDL


def cholesky(a: Array, name: str) -> Cholesky:
    """Factor `a`, reading only its lower triangle."""
    order = len(a)
    width = _PANEL if order in BLOCKED_CHOLESKY and a.dtype.kind == "f" else order
    for start in range(0, order, width):
        end = start + width
        if failed := lapack.potrf(a[start:end, start:end]):
            raise NotPositiveDefiniteError(
                f"{name} is singular or not positive definite: "
                f"its Cholesky factorization fails at index {start + failed - 1}."
            )
        if end < order:
            trsm(a[start:end, start:end], a[end:, start:end].T, lower=True)
            blas.syrk(a[end:, start:end], a[end:, end:], -1.0, 1.0)
    return Cholesky(a)


def getrf(a: Array, name: str) -> LU:
    """Factor `a`, or its transpose if that is the one with contiguous columns."""
    transposed = not by_columns(a)
    packed, order = a.T if transposed else a, len(a)
    width = _PANEL if order in BLOCKED_LU else order
    pivots = np.empty(order, INTEGER)
    for start in range(0, order, width):
        end = start + width
        swaps, failed = lapack.getrf(packed[start:, start:end])
        if failed:
            raise _singular(name, "LU")
        pivots[start:end] = swaps + start
        if start:
            lapack.laswp(packed[start:, :start], swaps)
        if end < order:
            lapack.laswp(packed[start:, end:], swaps)
            trsm(packed[start:end, start:end], packed[start:end, end:], lower=True, unit=True)
            blas.gemm(packed[end:, start:end], packed[start:end, end:], packed[end:, end:], -1, 1)
    return LU(packed, pivots, transposed)


def sytrf(a: Array, name: str) -> LDL:
    """Factor the symmetric `a`, with Bunch-Kaufman pivoting."""
    packed = a if by_columns(a) else a.T
    pivots, subdiagonal, failed = lapack.sytrf(packed, 32 if a.nbytes < NARROW_LDL_BYTES else 64)
    if failed:
        raise _singular(name, "LDL^T")
    # LAPACK marks both rows of a 2 x 2 block negative, and swaps only the second.
    pairs = np.flatnonzero(pivots < 0)[::2]
    pivots = abs(pivots)
    pivots[pairs] = pairs + 1
    return LDL(packed, pivots, pairs, subdiagonal[pairs])


def _singular(name: str, method: str) -> SingularMatrixError:
    return SingularMatrixError(f"{name} is singular: its {method} factorization has a zero pivot.")


def _as_matrix(b: Array) -> Array:
    return b[:, None] if b.ndim == 1 else b


def _conjugate(b: Array) -> None:
    if b.dtype.kind == "c":
        np.conjugate(b, out=b)
