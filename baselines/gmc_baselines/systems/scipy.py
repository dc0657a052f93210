"""SciPy with a kernel for each structure, in three orders of evaluation."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gmc.algebra.expressions import Expression, Operand, Output, Product, Sum, Transpose
from gmc.algebra.formula import Formula
from gmc_baselines import scipy_kernels
from gmc_baselines.dialect import VectorDiagonals, is_diagonal, python_function, structure
from gmc_baselines.interface import Function, InProcess
from gmc_baselines.numpy_dialect import NumPy
from gmc_baselines.solving import joined

_TRIANGLES = ("lower", "upper", "diagonal")
_SYMMETRIC = ("definite", "symmetric")


class _LeftToRight(VectorDiagonals, NumPy):
    ONES = "np.ones({})"
    RECIPROCAL = "(1.0 / {})"
    ENTRYWISE_PRODUCT = "({} * {})"
    FULL = "np.diag({})"
    SYMMETRIC_SOLVER = "sysv"

    def multiply(self, left: Expression, right: Expression) -> str:
        a, b = self.code(left), self.code(right)
        if is_diagonal(left) or is_diagonal(right):
            return f"({a}[:, None] * {b})" if is_diagonal(left) else f"({a} * {b})"
        if 1 not in left.shape and _are_transposes(left, right):
            return f"k.syrk({a})"
        on_left, on_right = structure(left), structure(right)
        if on_left in _TRIANGLES:
            return f"k.triangular({a}, {b}, {on_left == 'lower'}, solve=False)"
        if on_right in _TRIANGLES:
            return f"k.triangular({b}.T, {a}.T, {on_right == 'upper'}, solve=False).T"
        if on_left in _SYMMETRIC:
            return f"k.symm({a}, {b})"
        return f"k.symm({b}, {a}.T).T" if on_right in _SYMMETRIC else f"k.gemm({a}, {b})"

    def solve(self, matrix: Expression, other: Expression, from_right: bool) -> str:
        a, b, kind = self.code(matrix), self.as_matrix(other), structure(matrix)
        flip = ".T" if from_right else ""
        if kind in _TRIANGLES:
            lower = (kind == "lower") != from_right
            return f"k.triangular({a}{flip}, {b}{flip}, {lower}, solve=True){flip}"
        solver = {"definite": "posv", "symmetric": self.SYMMETRIC_SOLVER}.get(kind, "gesv")
        return f"k.{solver}({a}{flip}, {b}{flip}){flip}"

    def inverse(self, matrix: Expression) -> str:
        a, kind = self.code(matrix), structure(matrix)
        if kind in _TRIANGLES:
            return f"k.trtri({a}, {kind == 'lower'})"
        return f"k.potri({a})" if kind == "definite" else f"k.getri({a})"

    def sum(self, node: Sum) -> str:
        diagonals = [term for term in node.terms if is_diagonal(term)]
        others = [term for term in node.terms if not is_diagonal(term)]
        if not diagonals or not others:
            return super().sum(node)
        dense, diagonal = (self.signed_sum(terms, self.code) for terms in (others, diagonals))
        return f"k.plus_diagonal({dense}, {diagonal})"


def _are_transposes(left: Expression, right: Expression) -> bool:
    return any(
        isinstance(one, Transpose) and one.operand is other and isinstance(other, Operand | Output)
        for one, other in ((left, right), (right, left))
    )


class _ArmadilloOrder(_LeftToRight):
    def product(self, factors: Sequence[Expression]) -> str:
        return super().product(armadillo_order(factors))


def armadillo_order(factors: Sequence[Expression]) -> Sequence[Expression]:
    """The two sides of the last product, by the heuristic in section 4 of the paper.

    Three or four factors leave out the last or the first, whichever leaves the smaller matrix.
    A longer chain starts with its first four, and goes on from left to right.
    """
    if len(factors) in (3, 4):
        without_last = factors[0].shape[0] * factors[-2].shape[1]
        without_first = factors[1].shape[0] * factors[-1].shape[1]
        if without_first < without_last:
            return factors[0], Product(factors[1:])
    return joined(factors[:-1]), factors[-1]


class _Plain(_LeftToRight):
    """Gets its order from the plan, and makes one ordinary call for each step."""

    SYMMETRIC_SOLVER = "gesv"


def _build(dialect: type[_LeftToRight], formula: Formula) -> Function:
    scope = {"np": np, "k": scipy_kernels}
    return python_function(dialect(formula, solves=True), scope, flat_diagonals=True)


IMPLEMENTATIONS = (
    InProcess("left-to-right", partial(_build, _LeftToRight)),
    InProcess("armadillo-order", partial(_build, _ArmadilloOrder)),
    InProcess("scipy-plain", partial(_build, _Plain), takes_plan=True),
)
