"""LAPACK on NumPy views. Nothing is copied, and every argument is checked before the call.

A function that can meet a singular matrix returns LAPACK's `info`: zero, or the 1-based position
of the failure. A negative `info` means a fault in this module, and raises.
"""

import ctypes

import numpy as np

from gmc.errors import ArgumentError, BlasError
from gmc.runtime.library import (
    INTEGER,
    Array,
    integer,
    matrix_layout,
    mismatch,
    pointer,
    result_type,
    routine,
)

_Integer = ctypes.c_int32 if INTEGER.itemsize == 4 else ctypes.c_int64
_TRIANGLE = (b"U", b"L")


def _call(name: str, result: Array, *arguments: object) -> int:
    info = _Integer()
    routine(name, result.dtype)(*arguments, ctypes.byref(info))
    if info.value < 0:
        raise BlasError(f"LAPACK's {name} refused its argument {-info.value}.")
    return info.value


def _square(name: str, a: Array) -> tuple[bool, bytes, bytes]:
    """Whether LAPACK sees the writeable square `a` transposed; its order and leading dimension."""
    flipped, lda = matrix_layout(a, result_type(a))
    if a.shape[0] != a.shape[1]:
        raise mismatch(name, a)
    return flipped, integer(len(a)), lda


def _by_columns(name: str, a: Array) -> bytes:
    flipped, lda = matrix_layout(a, result_type(a))
    if flipped:
        raise ArgumentError(f"{name} needs a matrix with contiguous columns.")
    return lda


def _valid_pivots(pivots: Array, rows: int) -> Array:
    """A private copy of row numbers, each known to lie inside a matrix of `rows` rows."""
    if type(pivots) is np.ndarray and pivots.ndim == 1 and pivots.dtype == INTEGER:
        pivots = pivots.copy()
        if 0 < len(pivots) <= rows and pivots.min() >= 1 and pivots.max() <= rows:
            return pivots
    raise ArgumentError(f"The pivots do not belong to a matrix of {rows} rows.")


def potrf(a: Array) -> int:
    """The lower triangle of a := L, where a = L L^H."""
    flipped, n, lda = _square("potrf", a)
    return _call("potrf", a, _TRIANGLE[not flipped], n, pointer(a), lda)


def trtri(a: Array, lower: bool, unit: bool = False) -> int:
    """One triangle of a := that of a^-1"""
    flipped, n, lda = _square("trtri", a)
    return _call(
        "trtri", a, _TRIANGLE[lower != flipped], b"U" if unit else b"N", n, pointer(a), lda
    )


def lauum(a: Array) -> None:
    """The lower triangle of a := L^H L, where L is that triangle."""
    flipped, n, lda = _square("lauum", a)
    _call("lauum", a, _TRIANGLE[not flipped], n, pointer(a), lda)


def getrf(a: Array) -> tuple[Array, int]:
    """a := L and U, where P a = L U. Return the 1-based row swaps, and `info`."""
    lda = _by_columns("getrf", a)
    m, n = a.shape
    pivots = np.empty(min(m, n), INTEGER)
    return pivots, _call("getrf", a, integer(m), integer(n), pointer(a), lda, pointer(pivots))


def laswp(a: Array, pivots: Array, backwards: bool = False) -> None:
    """Swap row i of `a` with row pivots[i] - 1, for each i in turn."""
    lda = _by_columns("laswp", a)
    pivots = _valid_pivots(pivots, len(a))
    routine("laswp", a.dtype)(
        integer(a.shape[1]), pointer(a), lda, integer(1), integer(len(pivots)),
        pointer(pivots), integer(-1 if backwards else 1),
    )  # fmt: skip


def sytrf(a: Array, panel: int) -> tuple[Array, Array, int]:
    """The lower triangle of a := L and the diagonal of D, where P a P^T = L D L^T.

    L has a unit diagonal, and D has blocks of order 1 and 2. Return LAPACK's pivots, the
    subdiagonal of D, and `info`. The workspace sets the width of LAPACK's panels.
    """
    _by_columns("sytrf", a)
    _, n, lda = _square("sytrf", a)
    pivots, subdiagonal = np.empty(len(a), INTEGER), np.zeros(len(a), a.dtype)
    work = np.empty(max(1, panel * len(a)), a.dtype)
    factors = (n, pointer(a), lda, pointer(pivots))
    info = _call("sytrf", a, b"L", *factors, pointer(work), integer(len(work)))
    if not info:
        _call("syconv", a, b"L", b"C", *factors, pointer(subdiagonal))
    return pivots, subdiagonal, info


def lacpy(a: Array, out: Array, lower: bool) -> None:
    """One triangle of out := that of a, for square matrices of one layout."""
    flipped, n, ldb = _square("lacpy", out)
    a_flipped, lda = matrix_layout(a, out.dtype)
    if a.shape != out.shape or a_flipped != flipped:
        raise mismatch("lacpy", a, out)
    routine("lacpy", out.dtype)(
        _TRIANGLE[lower != flipped], n, n, pointer(a), lda, pointer(out), ldb
    )


def clear_triangle(a: Array, lower: bool) -> None:
    """One triangle of a := 0, leaving out the diagonal."""
    _square("laset", a)
    corner = a[1:, :-1] if lower else a[:-1, 1:]
    flipped, n, lda = _square("laset", corner)
    zero = bytes(a.itemsize)
    routine("laset", a.dtype)(_TRIANGLE[lower != flipped], n, n, zero, zero, pointer(corner), lda)


def swap_rows(a: Array, pivots: Array, backwards: bool = False) -> None:
    """`laswp` for either layout."""
    flipped, lda = matrix_layout(a, result_type(a))
    if not flipped:
        laswp(a, pivots, backwards)
        return
    positions = np.arange(1.0, len(a) + 1)
    laswp(positions[:, None], pivots, backwards)
    order = positions.astype(INTEGER)
    routine("lapmt", a.dtype)(
        integer(1), integer(a.shape[1]), integer(len(a)), pointer(a), lda, pointer(order)
    )
