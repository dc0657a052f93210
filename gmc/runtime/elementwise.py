"""Kernels that touch each element once. `out` may be the operand itself.

A diagonal matrix and a vector are both 1-D arrays here.
"""

from typing import Any

import numpy as np

from gmc.errors import SingularMatrixError
from gmc.runtime import blas, lapack
from gmc.runtime.library import Array

_TILE = 128
_STRICTLY_UPPER = ~np.tri(_TILE, dtype=bool)
_UNBUFFERED_FROM = 20_000


def by_columns(a: Array) -> bool:
    return bool(a.strides[0] <= a.strides[-1])


def copy(a: Array, out: Array) -> None:
    if a.ndim == 1 or a.size <= 4 * _TILE * _TILE or by_columns(a) == by_columns(out):
        out[...] = a
        return
    if not by_columns(out):
        a, out = a.T, out.T
    # In strips, the rows of `a` stay in cache while they are read across.
    for start in range(0, len(a), 2 * _TILE):
        out[start : start + 2 * _TILE] = a[start : start + 2 * _TILE]


def scal(a: Array, out: Array, alpha: complex) -> None:
    """out := alpha a"""
    np.multiply(a, alpha, out=out)


def conj(a: Array, out: Array) -> None:
    np.conjugate(a, out=out)


def axpy(a: Array, b: Array, out: Array, alpha: complex = 1.0, beta: complex = 1.0) -> None:
    """out := alpha a + beta b, where `out` may be b but not a."""
    if beta != 1:
        b = np.multiply(b, beta, out=out)
    if alpha == 1:
        np.add(b, a, out=out)
    elif alpha == -1:
        np.subtract(b, a, out=out)
    elif b is not out:
        np.add(b, np.multiply(a, alpha, out=out), out=out)
    elif a.strides == out.strides and out.flags.forc:
        blas.axpy(a.ravel("K"), out.ravel("K"), alpha)
    else:
        out += alpha * a


def add_diagonal(d: Array | complex, out: Array) -> None:
    """Add the entries `d`, or one number, to the diagonal of `out`."""
    diagonal = out if out.ndim == 1 else np.einsum("ii->i", out)
    diagonal += d


def full(d: Array, out: Array) -> None:
    """out := the matrix with the diagonal d."""
    out.fill(0)
    np.fill_diagonal(out, d)


def diagmm(d: Array, b: Array, out: Array, alpha: complex = 1.0) -> None:
    """out := alpha diag(d) b"""
    _along_rows(np.multiply, b, d if alpha == 1 else alpha * d, out)


def diagsv(d: Array, b: Array, out: Array) -> None:
    """out := diag(d)^-1 b"""
    if b.size >= _UNBUFFERED_FROM and b.ndim == 2:
        # Multiplying is faster, and as accurate while no reciprocal leaves the normal range.
        sizes, smallest = abs(d), 4 * np.finfo(d.dtype).tiny
        if smallest <= sizes.min() and sizes.max() <= 1 / smallest:
            _along_rows(np.multiply, b, 1 / d, out)
            return
    _along_rows(np.divide, b, d, out)


def _along_rows(operation: np.ufunc, b: Array, d: Array, out: Array) -> None:
    if b.ndim == 1:
        operation(b, d, out=out)
    elif b.size < _UNBUFFERED_FROM or min(b.shape) < 32:
        operation(b, d[:, None], out=out)
    else:
        # With its usual buffer NumPy first copies the broadcast operand, which doubles the
        # time. The setting ends with the block.
        with np.errstate():
            np.setbufsize(16)
            operation(b, d[:, None], out=out)


def permute(p: Array, b: Array, out: Array) -> None:
    """out := p b, where p is a permutation matrix. `out` is not b."""
    rows = np.argsort(p.argmax(axis=0)) if by_columns(p) else p.argmax(axis=1)
    if b.ndim == 2 and by_columns(b):
        b.T.take(rows, axis=1, out=out.T, mode="clip")
    else:
        b.take(rows, axis=0, out=out, mode="clip")


def half(a: Array) -> None:
    """a := the lower triangular H with H + H^H = a."""
    lapack.clear_triangle(a, lower=False)
    np.einsum("ii->i", a)[:] *= 0.5


def mirror(a: Array, conjugate: bool = False) -> None:
    """Fill the upper triangle from the lower, to make `a` symmetric or Hermitian."""
    for start in range(0, len(a), _TILE):
        end = start + _TILE
        block, below = a[start:end, start:end], a[end:, start:end]
        reflected = block.T.conj() if conjugate else block.T.copy()
        np.copyto(block, reflected, where=_STRICTLY_UPPER[: len(block), : len(block)])
        if below.size:
            a[start:end, end:] = below.T.conj() if conjugate else below.T
    if conjugate:
        np.einsum("ii->i", a).imag = 0


def require_nonzero(diagonal: Any, name: str) -> None:
    """BLAS divides by a zero on the diagonal without a word, so look first."""
    if not diagonal.ndim:
        if not diagonal:
            raise SingularMatrixError(f"Cannot divide by {name}: it is zero.")
    elif np.count_nonzero(diagonal) < len(diagonal):
        position = int(np.argmin(diagonal != 0))
        raise SingularMatrixError(f"{name} is singular: its diagonal is zero at index {position}.")
