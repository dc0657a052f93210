"""Triangular solves and inverses that spend their time in GEMM and TRMM.

Stock TRSM runs at a third to two thirds of GEMM's rate, because of its diagonal blocks.
"""

import numpy as np

from gmc.runtime import blas, brief, lapack, narrow
from gmc.runtime.elementwise import by_columns
from gmc.runtime.library import Array

_INVERTED_BLOCK = 64
_SUBSTITUTED_BLOCK = 128
# Splitting pays from this many right-hand sides, and inverting the diagonal blocks from that many.
RECURSIVE_FROM_COLUMNS = 40
INVERTING_FROM_COLUMNS = 300
# Multiplying by a block's inverse raises the backward error by about the block's condition
# number (Frobenius norm, 1 for the identity). Above this, substitution does the work.
_BLOCK_CONDITION_LIMIT = 12.0


def halfway(order: int) -> int:
    """A split near the middle that keeps both parts aligned to the kernels' tiles."""
    return (order // 2 + 15) // 16 * 16


def trsm(a: Array, b: Array, lower: bool, unit: bool = False) -> None:
    """b := a^-1 b, where a is triangular and b is a matrix or a vector."""
    if b.ndim == 1:
        brief.trsv(a, b, lower, unit)
    elif b.shape[1] == 1:
        blas.trsv(a, b[:, 0], lower, unit)
    elif b.shape[1] < RECURSIVE_FROM_COLUMNS or b.size < 2000:
        brief.trsm(a, b, lower, unit)
    else:
        _solve_by_halves(a, b, lower, unit)


def _solve_by_halves(a: Array, b: Array, lower: bool, unit: bool) -> None:
    inverts = b.shape[1] >= INVERTING_FROM_COLUMNS and len(a) > 16
    if len(a) > (_INVERTED_BLOCK if inverts else _SUBSTITUTED_BLOCK):
        first, second = _solving_order(len(a), lower)
        gemm = narrow.gemm if by_columns(a) == by_columns(b) else blas.gemm
        _solve_by_halves(a[first, first], b[first], lower, unit)
        gemm(a[second, first], b[first], b[second], -1.0, 1.0)
        _solve_by_halves(a[second, second], b[second], lower, unit)
    elif inverts and (inverse := _safe_inverse(a, lower, unit)) is not None:
        blas.trmm(inverse, b, lower, unit)
    elif by_columns(b):
        # Substitution along rows is twice as fast, which more than pays for copying a strip.
        strip = np.ascontiguousarray(b)
        blas.trsm(a, strip, lower, unit)
        b[...] = strip
    else:
        brief.trsm(a, b, lower, unit)


def _solving_order(order: int, lower: bool) -> tuple[slice, slice]:
    top, bottom = slice(halfway(order)), slice(halfway(order), order)
    return (top, bottom) if lower else (bottom, top)


def _safe_inverse(a: Array, lower: bool, unit: bool) -> Array | None:
    """The inverse of a small triangular block, or None if it is too ill conditioned to use."""
    order = len(a)
    entries = np.zeros(order * order, a.dtype)
    block = entries.reshape((order, order), order="F" if by_columns(a) else "C")
    lapack.lacpy(a, block, lower)
    if unit:
        entries[:: order + 1] = 1
    squared_norm = float(np.vdot(entries, entries).real)
    if lapack.trtri(block, lower, unit):
        return None
    squared_condition = squared_norm * float(np.vdot(entries, entries).real)
    return block if squared_condition <= (_BLOCK_CONDITION_LIMIT * order) ** 2 else None


def trtri(a: Array, lower: bool, unit: bool = False) -> None:
    """One triangle of a := that of a^-1. The diagonal must have no zero."""
    if len(a) <= _INVERTED_BLOCK:
        lapack.trtri(a, lower, unit)
        return
    first, second = _solving_order(len(a), lower)
    # One product and one solve, as in LAPACK. Two products with inverses would be unstable.
    trtri(a[first, first], lower, unit)
    blas.trmm(a[first, first].T, a[second, first].T, not lower, unit, -1.0)
    trsm(a[second, second], a[second, first], lower, unit)
    trtri(a[second, second], lower, unit)
