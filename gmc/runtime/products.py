"""Products and solves that use structure which stock BLAS cannot."""

from collections.abc import Iterator

from gmc.runtime import blas, brief, lapack, triangular
from gmc.runtime.elementwise import by_columns
from gmc.runtime.library import Array

_SQUARE_BLOCK = 96


def dot(x: Array, y: Array, out: Array, alpha: complex = 1.0, beta: complex = 0.0) -> None:
    """out[0] := alpha x^T y + beta out[0]. GEMV, since libraries return DOT's value unalike."""
    brief.gemv(x[:, None].T, y, out, alpha, beta)


def ger(x: Array, y: Array, out: Array, alpha: complex = 1.0, beta: complex = 0.0) -> None:
    """out := alpha x y^T + beta out. Stock GER cannot overwrite, and is several times slower."""
    brief.gemm(x[:, None], y[None], out, alpha, beta)


def gemmt(a: Array, b: Array, out: Array, alpha: complex = 1.0, beta: complex = 0.0) -> None:
    """The lower triangle of out := alpha a b + beta out. Some entries above it change too."""
    if len(out) <= _SQUARE_BLOCK:
        blas.gemm(a, b, out, alpha, beta)
        return
    split = triangular.halfway(len(out))
    gemmt(a[:split], b[:, :split], out[:split, :split], alpha, beta)
    blas.gemm(a[split:], b[:, :split], out[split:, :split], alpha, beta)
    gemmt(a[split:], b[:, split:], out[split:, split:], alpha, beta)


def syr2k(a: Array, b: Array, out: Array, alpha: complex = 1.0, beta: complex = 0.0) -> None:
    """The lower triangle of out := alpha (a b + (a b)^T) + beta out"""
    if by_columns(a) != by_columns(b) and min(a.shape) > 1:
        blas.syr2k(a, b.T, out, alpha, beta)
    else:
        gemmt(a, b, out, alpha, beta)
        gemmt(b.T, a.T, out, alpha, 1.0)


def trtrmm(a: Array, b: Array, lower: bool, unit: bool = False, alpha: complex = 1.0) -> None:
    """b := alpha a b, where both are lower or both upper triangular."""
    for rows, columns in _panels(len(b), lower):
        blas.trmm(a[rows, rows], b[rows, columns], lower, unit, alpha)


def trtrsm(a: Array, b: Array, lower: bool, unit: bool = False) -> None:
    """b := a^-1 b, where both are lower or both upper triangular."""
    for rows, columns in _panels(len(b), lower):
        triangular.trsm(a[rows, rows], b[rows, columns], lower, unit)


def lumm(a: Array, b: Array, lower: bool, unit: bool = False, alpha: complex = 1.0) -> None:
    """b := alpha a b, where a is lower and b upper triangular, or the reverse."""
    for rows, columns in _panels(len(b), not lower):
        zeros = slice(rows.stop, len(b)) if lower else slice(0, rows.start)
        if zeros.start < zeros.stop:
            blas.gemm(a[zeros, rows], b[rows, columns], b[zeros, columns], alpha)
        blas.trmm(a[rows, rows], b[rows, columns], lower, unit, alpha)


def lauum(b: Array) -> None:
    """The lower triangle of b := b^T b, where b is real and lower triangular."""
    lapack.lauum(b)


def _panels(order: int, lower: bool) -> Iterator[tuple[slice, slice]]:
    """Column panels of a triangular matrix, each with the rows in which it is not zero."""
    width = max(_SQUARE_BLOCK, order // 160 * 16)
    for start in range(0, order, width):
        end = min(start + width, order)
        yield slice(start, order) if lower else slice(0, end), slice(start, end)
