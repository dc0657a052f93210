"""Compiles matrix formulas into the fastest sequence of BLAS and LAPACK calls."""

from gmc.algebra.expressions import Expression, Identity, Matrix, Scalar, Zero, inv
from gmc.errors import Error

__all__ = ["Error", "Expression", "Identity", "Matrix", "Scalar", "Zero", "inv"]
