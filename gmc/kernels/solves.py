"""Kernels that factor, solve or invert. The counts are those of LAPACK Working Note 41."""

from gmc.kernels.kernel import Condition, Count, Kernel, inverse, solve
from gmc.kernels.kinds import (
    column,
    dense,
    dense_or_diagonal,
    diagonal,
    ldl_factors,
    lower,
    lu_factors,
    matrix,
    semidefinite,
    symmetric,
    triangular,
    upper,
)
from gmc.kernels.products import two_triangles

_DIAGONAL, _TRIANGULAR, _DEFINITE, _GENERAL = range(4)
# Two corrections are usual: three solves and two residuals, of 2 m^2 n each.
_REFINEMENT_PASSES = 5


def _cholesky(m: int, k: int, n: int) -> int:
    return m * (m + 1) * (2 * m + 1) // 6


def _lu(m: int, k: int, n: int) -> int:
    return m * (4 * m * m - 3 * m + 5) // 6


def _substitution(m: int, k: int, n: int) -> int:
    return m * m * n


def _two_substitutions(m: int, k: int, n: int) -> int:
    return 2 * m * m * n


def _triangular_inverse(m: int, k: int, n: int) -> int:
    return m * (m * m + 2) // 3


def _square(m: int, k: int, n: int) -> int:
    return m * m


def _driver(name: str, x: Condition, factor: Count, tier: int) -> Kernel:
    return Kernel(
        name,
        (solve(x, dense),),
        lambda m, k, n: factor(m, k, n) + _two_substitutions(m, k, n),
        tier=tier,
        overwrites=True,
        scratch=_square,
    )


def _mixed(driver: Kernel, factor: Count) -> Kernel:
    return Kernel(
        f"{driver.name}_mixed",
        driver.patterns,
        lambda m, k, n: factor(m, k, n) + _REFINEMENT_PASSES * _two_substitutions(m, k, n),
        beyond_paper=True,
        tier=driver.tier,
        overwrites=True,
        scratch=lambda m, k, n: (m * m + 1) // 2,
        mixed=True,
    )


DIAGSV = Kernel(
    "diagsv", (solve(diagonal, dense_or_diagonal),), lambda m, k, n: m * n, elementwise=True
)
TRSV = Kernel(
    "trsv", (solve(triangular, column),), _substitution, tier=_TRIANGULAR, overwrites=True
)
TRTRSM = Kernel(
    "trtrsm",
    (solve(lower, lower), solve(upper, upper)),
    two_triangles,
    beyond_paper=True,
    tier=_TRIANGULAR,
    overwrites=True,
)
TRSM = Kernel("trsm", (solve(triangular, dense),), _substitution, tier=_TRIANGULAR, overwrites=True)
POSV = _driver("posv", semidefinite, _cholesky, _DEFINITE)
SYSV = _driver("sysv", symmetric, _cholesky, _GENERAL)
GESV = _driver("gesv", matrix, _lu, _GENERAL)
POSV_MIXED = _mixed(POSV, _cholesky)
SYSV_MIXED = _mixed(SYSV, _cholesky)
GESV_MIXED = _mixed(GESV, _lu)
GETRS = Kernel("getrs", (solve(lu_factors, dense),), _two_substitutions, overwrites=True)
SYTRS = Kernel("sytrs", (solve(ldl_factors, dense),), _two_substitutions, overwrites=True)

DIAGINV = Kernel("diaginv", (inverse(diagonal),), lambda m, k, n: m, elementwise=True)
TRTRI = Kernel(
    "trtri", (inverse(triangular),), _triangular_inverse, tier=_TRIANGULAR, overwrites=True
)
POINV = Kernel(
    "poinv",
    (inverse(semidefinite),),
    lambda m, k, n: 2 * _cholesky(m, k, n) + _triangular_inverse(m, k, n),
    tier=_DEFINITE,
    overwrites=True,
    lower_only=True,
)
GETRI = Kernel("getri", (inverse(lu_factors),), lambda m, k, n: _triangular_inverse(m, k, n) + m**3)
GEINV = Kernel(
    "geinv",
    (inverse(matrix),),
    lambda m, k, n: _lu(m, k, n) + GETRI.flops(m, k, n),
    tier=_GENERAL,
    scratch=_square,
)
SYTRI = Kernel("sytri", (inverse(ldl_factors),), lambda m, k, n: 2 * m**3)

# A factorization on its own has no pattern. The planner asks for one to share it.
POTRF = Kernel("potrf", (), _cholesky, overwrites=True)
GETRF = Kernel("getrf", (), _lu, overwrites=True)
SYTRF = Kernel("sytrf", (), _cholesky, overwrites=True)

KERNELS = (
    DIAGSV, TRSV, TRTRSM, TRSM, POSV, SYSV, GESV, POSV_MIXED, SYSV_MIXED, GESV_MIXED, GETRS,
    SYTRS, DIAGINV, TRTRI, POINV, GEINV, GETRI, SYTRI, POTRF, GETRF, SYTRF,
)  # fmt: skip
