"""BLAS on NumPy views. Nothing is copied, and every argument is checked before the call.

A transposed operand is passed as `a.T`. A C-ordered array is the transpose of a Fortran-ordered
one, so each wrapper only flips flags: if the result is C-ordered, it computes the transpose.
`lower` always speaks of the array as NumPy shows it.
"""

from gmc.runtime.library import (
    Array,
    integer,
    matrix_layout,
    mismatch,
    pointer,
    result_type,
    routine,
    scalar,
    vector_increment,
)

_TRANSPOSE = (b"N", b"T")
_TRIANGLE = (b"U", b"L")
_SIDE = (b"L", b"R")
_DIAGONAL = (b"N", b"U")


def gemm(a: Array, b: Array, out: Array, alpha: complex = 1.0, beta: complex = 0.0) -> None:
    """out := alpha a b + beta out"""
    dtype = result_type(out)
    flipped, ldc = matrix_layout(out, dtype)
    a_flipped, lda = matrix_layout(a, dtype)
    b_flipped, ldb = matrix_layout(b, dtype)
    (m, k), n = a.shape, out.shape[1]
    if b.shape != (k, n) or len(out) != m:
        raise mismatch("gemm", a, b, out)
    if flipped:
        a, b, lda, ldb, m, n = b, a, ldb, lda, n, m
        a_flipped, b_flipped = not b_flipped, not a_flipped
    routine("gemm", dtype)(
        _TRANSPOSE[a_flipped], _TRANSPOSE[b_flipped], integer(m), integer(n), integer(k),
        scalar(alpha, dtype), pointer(a), lda, pointer(b), ldb,
        scalar(beta, dtype), pointer(out), ldc,
    )  # fmt: skip


def symm(a: Array, b: Array, out: Array, alpha: complex = 1.0, beta: complex = 0.0) -> None:
    """out := alpha a b + beta out, where a is symmetric and stored in full."""
    dtype = result_type(out)
    flipped, ldc = matrix_layout(out, dtype)
    lda = matrix_layout(a, dtype)[1]
    b_flipped, ldb = matrix_layout(b, dtype)
    if b_flipped != flipped:
        # SYMM cannot transpose b. GEMM can, and performs the same operations.
        gemm(a, b, out, alpha, beta)
        return
    if b.shape != out.shape or a.shape != (len(b), len(b)):
        raise mismatch("symm", a, b, out)
    m, n = out.shape[::-1] if flipped else out.shape
    routine("symm", dtype)(
        _SIDE[flipped], b"L", integer(m), integer(n), scalar(alpha, dtype), pointer(a), lda,
        pointer(b), ldb, scalar(beta, dtype), pointer(out), ldc,
    )  # fmt: skip


def syrk(a: Array, out: Array, alpha: complex = 1.0, beta: complex = 0.0) -> None:
    """The lower triangle of out := alpha a a^T + beta out"""
    dtype = result_type(out)
    flipped, ldc = matrix_layout(out, dtype)
    a_flipped, lda = matrix_layout(a, dtype)
    n, k = a.shape
    if out.shape != (n, n):
        raise mismatch("syrk", a, out)
    routine("syrk", dtype)(
        _TRIANGLE[not flipped], _TRANSPOSE[a_flipped], integer(n), integer(k),
        scalar(alpha, dtype), pointer(a), lda, scalar(beta, dtype), pointer(out), ldc,
    )  # fmt: skip


def syr2k(a: Array, b: Array, out: Array, alpha: complex = 1.0, beta: complex = 0.0) -> None:
    """The lower triangle of out := alpha (a b^T + b a^T) + beta out, for a and b of one layout."""
    dtype = result_type(out)
    flipped, ldc = matrix_layout(out, dtype)
    a_flipped, lda = matrix_layout(a, dtype)
    b_flipped, ldb = matrix_layout(b, dtype)
    n, k = a.shape
    if out.shape != (n, n) or b.shape != a.shape or a_flipped != b_flipped:
        raise mismatch("syr2k", a, b, out)
    routine("syr2k", dtype)(
        _TRIANGLE[not flipped], _TRANSPOSE[a_flipped], integer(n), integer(k),
        scalar(alpha, dtype), pointer(a), lda, pointer(b), ldb,
        scalar(beta, dtype), pointer(out), ldc,
    )  # fmt: skip


def trmm(a: Array, b: Array, lower: bool, unit: bool = False, alpha: complex = 1.0) -> None:
    """b := alpha a b, where a is triangular."""
    _triangular_matrix("trmm", a, b, lower, unit, alpha)


def trsm(a: Array, b: Array, lower: bool, unit: bool = False, alpha: complex = 1.0) -> None:
    """b := alpha a^-1 b, where a is triangular."""
    _triangular_matrix("trsm", a, b, lower, unit, alpha)


def _triangular_matrix(
    name: str, a: Array, b: Array, lower: bool, unit: bool, alpha: complex
) -> None:
    dtype = result_type(b)
    flipped, ldb = matrix_layout(b, dtype)
    a_flipped, lda = matrix_layout(a, dtype)
    if a.shape != (len(b), len(b)):
        raise mismatch(name, a, b)
    m, n = b.shape[::-1] if flipped else b.shape
    routine(name, dtype)(
        _SIDE[flipped], _TRIANGLE[lower != a_flipped], _TRANSPOSE[a_flipped != flipped],
        _DIAGONAL[unit], integer(m), integer(n), scalar(alpha, dtype),
        pointer(a), lda, pointer(b), ldb,
    )  # fmt: skip


def gemv(a: Array, x: Array, out: Array, alpha: complex = 1.0, beta: complex = 0.0) -> None:
    """out := alpha a x + beta out"""
    dtype = result_type(out)
    incy, incx = vector_increment(out, dtype), vector_increment(x, dtype)
    flipped, lda = matrix_layout(a, dtype)
    if a.shape != (len(out), len(x)) or not len(x):
        raise mismatch("gemv", a, x, out)
    m, n = a.shape[::-1] if flipped else a.shape
    if not beta:
        clear(out)
    routine("gemv", dtype)(
        _TRANSPOSE[flipped], integer(m), integer(n), scalar(alpha, dtype), pointer(a), lda,
        pointer(x), incx, scalar(beta, dtype), pointer(out), incy,
    )  # fmt: skip


def symv(a: Array, x: Array, out: Array, alpha: complex = 1.0, beta: complex = 0.0) -> None:
    """out := alpha a x + beta out, where a is symmetric and stored in full."""
    dtype = result_type(out)
    incy, incx = vector_increment(out, dtype), vector_increment(x, dtype)
    lda = matrix_layout(a, dtype)[1]
    if a.shape != (len(out), len(x)) or len(out) != len(x):
        raise mismatch("symv", a, x, out)
    if not beta:
        clear(out)
    routine("symv", dtype)(
        b"L", integer(len(x)), scalar(alpha, dtype), pointer(a), lda,
        pointer(x), incx, scalar(beta, dtype), pointer(out), incy,
    )  # fmt: skip


def clear(vector: Array) -> None:
    """Some OpenBLAS releases multiply by beta = 0, which would keep a stale NaN."""
    vector.fill(0)


def trmv(a: Array, x: Array, lower: bool, unit: bool = False) -> None:
    """x := a x, where a is triangular."""
    _triangular_vector("trmv", a, x, lower, unit)


def trsv(a: Array, x: Array, lower: bool, unit: bool = False) -> None:
    """x := a^-1 x, where a is triangular."""
    _triangular_vector("trsv", a, x, lower, unit)


def _triangular_vector(name: str, a: Array, x: Array, lower: bool, unit: bool) -> None:
    dtype = result_type(x)
    incx = vector_increment(x, dtype)
    flipped, lda = matrix_layout(a, dtype)
    if a.shape != (len(x), len(x)):
        raise mismatch(name, a, x)
    routine(name, dtype)(
        _TRIANGLE[lower != flipped], _TRANSPOSE[flipped], _DIAGONAL[unit], integer(len(x)),
        pointer(a), lda, pointer(x), incx,
    )  # fmt: skip


def axpy(x: Array, out: Array, alpha: complex = 1.0) -> None:
    """out := alpha x + out, for vectors."""
    dtype = result_type(out)
    incy, incx = vector_increment(out, dtype), vector_increment(x, dtype)
    if len(x) != len(out):
        raise mismatch("axpy", x, out)
    routine("axpy", dtype)(
        integer(len(x)), scalar(alpha, dtype), pointer(x), incx, pointer(out), incy
    )
