"""Solves and inverses that include their factorization.

`work` is flat memory for the factors. Without it they overwrite `a`.
"""

import numpy as np

from gmc.runtime import elementwise, lapack
from gmc.runtime.elementwise import by_columns
from gmc.runtime.factorizations import LDL, LU, cholesky, getrf, sytrf
from gmc.runtime.library import Array
from gmc.runtime.triangular import trtri


def posv(a: Array, b: Array, name: str, work: Array | None = None) -> None:
    """b := a^-1 b, where a is positive definite."""
    cholesky(a if work is None else lower_copy(a, work), name).solve(b)


def sysv(a: Array, b: Array, name: str, work: Array | None = None) -> None:
    """b := a^-1 b, where a is symmetric."""
    sytrf(a if work is None else lower_copy(a, work, symmetric=True), name).solve(b)


def gesv(a: Array, b: Array, name: str, work: Array | None = None) -> None:
    """b := a^-1 b"""
    getrf(a if work is None else full_copy(a, work), name).solve(b)


def potrf(a: Array, name: str) -> None:
    """a := the lower triangular L with a = L L^H."""
    cholesky(a, name)
    lapack.clear_triangle(a, lower=False)


def poinv(a: Array, name: str) -> None:
    """The lower triangle of a := a^-1, where a is positive definite."""
    cholesky(a, name)
    trtri(a, lower=True)
    lapack.lauum(a)


def geinv(a: Array, out: Array, name: str, work: Array | None = None) -> None:
    """out := a^-1"""
    getrf(a if work is None else full_copy(a, work), name).invert(out)


def sytri(factors: LDL, out: Array) -> None:
    """out := the inverse of the factored matrix."""
    elementwise.full(np.ones(len(out)), out)
    factors.solve(out)


def getri(factors: LU, out: Array) -> None:
    """out := the inverse of the factored matrix."""
    factors.invert(out)


def full_copy(a: Array, work: Array) -> Array:
    """A copy of `a` in `work`, in the same layout and in the element type of `work`."""
    copied = work[: a.size].reshape(a.shape, order="F" if by_columns(a) else "C")
    copied[...] = a
    return copied


def lower_copy(a: Array, work: Array, symmetric: bool = False) -> Array:
    """A copy in `work` of the lower triangle of a Hermitian or `symmetric` matrix."""
    if symmetric or a.dtype.kind == "f":
        # The matrix equals its transpose, and LAPACK is faster on the lower triangle by columns.
        a = a if by_columns(a) else a.T
    copied = work[: a.size].reshape(a.shape, order="F" if by_columns(a) else "C")
    for start in range(0, len(a), 128):
        copied[start:, start : start + 128] = a[start:, start : start + 128]
    return copied
