"""The pseudo-inverse of a dense matrix: by QR if its rank is safely full, and else by SVD."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gmc.runtime.library import Array, DType, routine
from gmc.structured.values import contiguous

# The rounding errors of R's inverse must not decide the rank.
_MARGIN = 4
_WIDEST_GRADING = 8


@dataclass(frozen=True, eq=False)
class _QR:
    """A tall matrix, with its rows in this `order`, as Q R. Q is in LAPACK's blocked form."""

    reflectors: Array
    blocks: Array
    triangle: Array
    order: Array | slice

    def apply(self, y: Array, adjoint: bool) -> Array:
        """R^-1 Q^H y, or Q R^-H y."""
        (rows, columns), dtype = self.reflectors.shape, self.reflectors.dtype
        gemqrt, trsm = routine("gemqrt", dtype), routine("trsm", dtype)
        if adjoint:
            padded = np.zeros((rows, y.shape[1]), dtype, "F")
            padded[:columns] = trsm(1, self.triangle, y, trans_a=2)
            padded[self.order] = gemqrt(self.reflectors, self.blocks, padded)[0]
            return padded
        y = y[self.order]
        rotated = gemqrt(self.reflectors, self.blocks, y, trans="TC"[dtype.kind == "c"])[0]
        return np.asarray(trsm(1, self.triangle, rotated[:columns]))


@dataclass(frozen=True, eq=False)
class _SVD:
    """A tall matrix as U diag(values) V^H, without the values that count as zero."""

    u: Array
    values: Array
    vh: Array

    def apply(self, y: Array, adjoint: bool) -> Array:
        first, second = (self.vh, self.u) if adjoint else (self.u.conj().T, self.vh.conj().T)
        return np.asarray(second @ (first @ y / self.values[:, None]))


@dataclass(frozen=True, eq=False)
class PseudoInverse:
    """That of a tall matrix, or its transpose or conjugate if the flags say so."""

    factors: _QR | _SVD
    shape: tuple[int, int]
    dtype: DType
    transposed: bool = False
    conjugated: bool = False

    @property
    def T(self) -> PseudoInverse:
        return replace(self, shape=self.shape[::-1], transposed=not self.transposed)

    def conj(self) -> PseudoInverse:
        return replace(self, conjugated=not self.conjugated)

    def formed(self) -> Array:
        # The identity of the longer side might not fit in memory.
        if self.shape[0] < self.shape[1]:
            return self.T.formed().T
        return gels(self, np.eye(self.shape[1], dtype=self.dtype))


def pinv(x: Array, cutoff: float | None = None) -> PseudoInverse:
    """Singular values up to `cutoff` times the largest count as zero. None is as in `lstsq`."""
    if len(x) < x.shape[1]:
        return pinv(x.T, cutoff).T
    if cutoff is None:
        # NumPy works in double precision, whatever the type.
        cutoff = len(x) * float(np.finfo(float).eps)
    factors: _QR | _SVD | None = _qr(x, cutoff)
    if not factors and x.dtype.char in "fF":
        factors = _qr(x.astype(np.promote_types(x.dtype, float)), cutoff)
    return PseudoInverse(factors or _svd(x, cutoff), (x.shape[1], len(x)), x.dtype)


def gels(p: PseudoInverse, y: Array) -> Array:
    """p y"""
    if not y.size or not p.shape[0]:
        return np.zeros((p.shape[0], y.shape[1]), p.dtype)
    if p.conjugated != p.transposed:
        return gels(p.conj(), y.conj()).conj()
    return contiguous(p.factors.apply(y, p.transposed).astype(p.dtype, copy=False))


def _qr(x: Array, cutoff: float) -> _QR | None:
    """None, unless the least singular value is certain to be above the cutoff."""
    columns, dtype = x.shape[1], x.dtype
    if not columns:
        return None
    # A small row keeps its digits only if it comes after the large ones.
    sizes = np.maximum(x.max(axis=1), -x.min(axis=1)) if dtype.kind == "f" else abs(x).max(axis=1)
    order = np.argsort(-sizes) if sizes.max() / _WIDEST_GRADING > sizes.min() else slice(None)
    reflectors, blocks, _ = routine("geqrt", dtype)(min(columns, 32), x[order])
    triangle = np.asfortranarray(np.triu(reflectors[:columns]))
    inverse, failed = routine("trtri", dtype)(triangle)
    # Frobenius norms bound the condition number from above, which an estimator would not.
    bound = float(routine("lange", dtype)("F", triangle)) * routine("lange", dtype)("F", inverse)
    # Where many entries are alike, the rounding errors of a column add up with one sign.
    noise = len(x) * float(np.finfo(dtype).eps)
    if not failed and bound * _MARGIN * max(cutoff, noise) < 1:
        return _QR(reflectors, blocks, triangle, order)
    return None


def _svd(x: Array, cutoff: float) -> _SVD:
    if not np.isfinite(x).all():
        # LAPACK's iteration may never end.
        unknown = np.full(len(x), np.nan, x.dtype)
        return _SVD(unknown[:, None], np.ones(1, x.dtype), unknown[None, : x.shape[1]])
    u, values, vh = np.linalg.svd(x.astype(np.promote_types(x.dtype, float)), full_matrices=False)
    rank = np.count_nonzero(values > cutoff * values.max(initial=0))
    return _SVD(u[:, :rank], values[:rank], vh[:rank])
