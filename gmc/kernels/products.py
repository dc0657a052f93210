"""Kernels that multiply. Where costs tie, the earlier entry wins."""

from gmc.kernels.kernel import Kernel, gram, nothing, product
from gmc.kernels.kinds import (
    column,
    dense,
    dense_or_diagonal,
    diagonal,
    lower,
    matrix,
    permutation,
    real_symmetric,
    real_upper,
    row,
    symmetric_or_hermitian,
    triangular,
    upper,
)

# Where a kernel for vectors or diagonals applies, those for two matrices do not compete.
_MATRIX = 1


def _general(m: int, k: int, n: int) -> int:
    return 2 * m * k * n


def _triangular(m: int, k: int, n: int) -> int:
    return m * m * n


def two_triangles(m: int, k: int, n: int) -> int:
    """Entry (i, j) of the result takes i - j + 1 products and one addition fewer."""
    return m * (m + 1) * (2 * m + 1) // 6


DIAGMM = Kernel(
    "diagmm",
    (product(diagonal, dense_or_diagonal),),
    lambda m, k, n: m * n,
    elementwise=True,
    scales=True,
)
PERMUTE = Kernel("permute", (product(permutation, dense),), nothing, beyond_paper=True)
DOT = Kernel("dot", (product(row, column),), _general, scales=True, accumulates=True)
GER = Kernel("ger", (product(column, row),), _general, scales=True, accumulates=True)
TRMV = Kernel("trmv", (product(triangular, column),), _triangular, overwrites=True)
SYMV = Kernel("symv", (product(real_symmetric, column),), _general, scales=True, accumulates=True)
GEMV = Kernel("gemv", (product(matrix, column),), _general, scales=True, accumulates=True)
LAUUM = Kernel(
    "lauum",
    (gram(real_upper),),
    two_triangles,
    beyond_paper=True,
    overwrites=True,
    lower_only=True,
    tier=_MATRIX,
)
TRTRMM = Kernel(
    "trtrmm",
    (product(lower, lower), product(upper, upper)),
    two_triangles,
    beyond_paper=True,
    overwrites=True,
    scales=True,
    tier=_MATRIX,
)
LUMM = Kernel(
    "lumm",
    (product(lower, upper), product(upper, lower)),
    lambda m, k, n: m * (2 * m * m + 1) // 3,
    beyond_paper=True,
    overwrites=True,
    scales=True,
    tier=_MATRIX,
)
TRMM = Kernel(
    "trmm", (product(triangular, matrix),), _triangular, overwrites=True, scales=True, tier=_MATRIX
)
SYRK = Kernel(
    "syrk",
    (gram(matrix),),
    lambda m, k, n: m * (m + 1) * k,
    paper_flops=lambda m, k, n: m * m * k,
    scales=True,
    accumulates=True,
    lower_only=True,
    tier=_MATRIX,
)
GEMMT = Kernel(
    "gemmt",
    (product(matrix, matrix, result=symmetric_or_hermitian),),
    lambda m, k, n: m * (m + 1) * k,
    beyond_paper=True,
    scales=True,
    accumulates=True,
    lower_only=True,
    tier=_MATRIX,
)
SYMM = Kernel(
    "symm",
    (product(real_symmetric, matrix),),
    _general,
    paper_flops=_triangular,
    scales=True,
    accumulates=True,
    tier=_MATRIX,
)
GEMM = Kernel(
    "gemm", (product(dense, dense),), _general, scales=True, accumulates=True, tier=_MATRIX
)
# X Y + (X Y)^T spans two terms of a sum, so the planner of sums picks it and no pattern does.
SYR2K = Kernel(
    "syr2k", (), lambda m, k, n: 2 * m * m * k + m, scales=True, accumulates=True, lower_only=True
)

KERNELS = (
    DIAGMM, PERMUTE, DOT, GER, TRMV, SYMV, GEMV, LAUUM, TRTRMM, LUMM, TRMM, SYRK, GEMMT, SYMM,
    GEMM, SYR2K,
)  # fmt: skip
