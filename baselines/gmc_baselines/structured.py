"""The rivals on formulas with sparse, banded, Kronecker and block operands.

They get a sparse or banded operand as a `scipy.sparse` array, and a diagonal one as its diagonal.
"""

import sys
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from gmc.algebra import expressions as e
from gmc.algebra.formula import Formula
from gmc.algebra.structure.expressions import Blocks, Determinant, Kronecker, PseudoInverse
from gmc.errors import FormulaError
from gmc_baselines.dialect import python_function
from gmc_baselines.interface import Function, InProcess, is_flat_diagonal, is_sparse
from gmc_baselines.numpy_dialect import NumPy


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def _solve(matrix: Any, other: Any) -> Any:
    """`spsolve` would factor too, but then solve for a sparse `other` column by column."""
    if sp.issparse(matrix):
        return splu(matrix.tocsc()).solve(_dense(other))
    return np.linalg.solve(matrix, _dense(other))


def _kron(left: Any, right: Any) -> Any:
    if sp.issparse(left) or sp.issparse(right):
        return sp.kron(sp.csr_array(left), right, format="csr")
    return np.kron(left, right)


class _AsWritten(NumPy):
    """From left to right, with solves for inverses. SciPy chooses each storage."""

    IDENTITY = "sp.eye_array({}, format='csr')"
    ZERO = "sp.csr_array(({}, {}))"
    DIAGONAL_OF = "{}.diagonal()[:, None]"
    DIAGONAL_MATRIX = "sp.diags_array(dense({})[:, 0], format='csr')"
    ROW_DOTS = "({} * {}).sum(axis=1).reshape(-1, 1)"

    def determinant(self, matrix: e.Expression, sign: bool) -> str:
        return f"np.linalg.slogdet(dense({self.as_matrix(matrix)}))[{int(not sign)}]"

    def operand(self, operand: e.Operand) -> str:
        name = super().operand(operand)
        return f"sp.diags_array({name}, format='csr')" if is_flat_diagonal(operand) else name

    def inverse(self, matrix: e.Expression) -> str:
        return f"solve({self.code(matrix)}, np.eye({matrix.shape[0]}))"

    def solve(self, matrix: e.Expression, other: e.Expression, from_right: bool) -> str:
        a, b = self.as_matrix(matrix), self.as_matrix(other)
        return f"solve({a}.T, {b}.T).T" if from_right else f"solve({a}, {b})"

    def code(self, node: e.Expression) -> str:
        match node:
            case Kronecker():
                *first, last = node.parts
                left = self.as_matrix(Kronecker(first) if len(first) > 1 else first[0])
                return f"kron({left}, {self.as_matrix(last)})"
            case Blocks():
                # A grid of dense blocks is dense. One with zero blocks is sparse.
                is_full = not any(isinstance(x, e.Zero) for row in node.grid for x in row)
                block = "dense({})" if is_full else "sp.coo_array({})"
                rows = (
                    ", ".join(block.format(self.as_matrix(x)) for x in row) for row in node.grid
                )
                grid = f"[[{'], ['.join(rows)}]]"
                return f"np.block({grid})" if is_full else f"sp.block_array({grid}, format='csr')"
            case e.Slice():
                rows_, columns = (
                    f"{x.start}:{x.stop if x.stop >= 0 else ''}:{x.step}"
                    for x in (node.rows, node.columns)
                )
                return f"{self.as_matrix(node.operand)}[{rows_}, {columns}]"
            case PseudoInverse():
                return f"np.linalg.pinv(dense({self.as_matrix(node.operand)}), {node.cutoff})"
            case Determinant():
                return f"np.linalg.det(dense({self.as_matrix(node.operand)}))"
        return super().code(node)


def _as_written(formula: Formula) -> Function:
    scope = {"np": np, "sp": sp, "dense": _dense, "solve": _solve, "kron": _kron}
    return python_function(_AsWritten(formula, solves=True), scope, flat_diagonals=True)


@cache
def _cola_on_numpy() -> Any:
    """It would take JAX wherever that is installed, and could then not solve with SciPy."""
    import cola
    from cola.backends import np_fns

    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "cola" and hasattr(module, "get_library_fns"):
            vars(module)["get_library_fns"] = lambda dtype: np_fns
    # Its own would copy both sides of every product.
    np_fns.cast = np.asarray
    return cola


def _in_cola(formula: Formula) -> Function:
    """One chain, as a lazy product that is applied to its narrower end.

    On NumPy, CoLA has no sparse operator and transposes only dense ones. So a sparse operand goes
    through SciPy, also for its solves, and each transpose is moved to the operands.
    """
    cola = _cola_on_numpy()

    def operator(node: e.Expression, values: Any, flips: bool, inverts: bool) -> Any:
        match node:
            case e.Transpose():
                return operator(node.operand, values, not flips, inverts)
            case e.Inverse():
                return operator(node.operand, values, flips, not inverts)
            case Kronecker():
                return cola.ops.Kronecker(
                    *(operator(x, values, flips, inverts) for x in node.parts)
                )
            case Blocks():
                blocks = (row[n] for n, row in enumerate(node.grid))
                return cola.ops.BlockDiag(*(operator(x, values, flips, inverts) for x in blocks))
            case e.Operand():
                array = values[node.name].T if flips else values[node.name]
                if is_sparse(node):
                    apply = splu(array.tocsc()).solve if inverts else array.__matmul__
                    return cola.ops.LinearOperator(array.dtype, array.shape, matmat=apply)
                if not inverts:
                    return cola.ops.Dense(array)
                # Above order 1000 its default is iterative, and too inexact to pass the check.
                if "SPD" in node.properties:
                    return cola.inv(cola.PSD(cola.ops.Dense(array)), cola.Cholesky())
                return cola.inv(cola.ops.Dense(array), cola.LU())
        raise FormulaError(f"The CoLA baseline cannot evaluate a {type(node).__name__}.")

    chain = formula.outputs[0].definition
    flips = chain.shape[0] < chain.shape[1]
    factors: Sequence[e.Expression] = chain.factors if isinstance(chain, e.Product) else [chain]
    factors = factors[::-1] if flips else factors
    names = [operand.name for operand in formula.inputs]

    def evaluate(*operands: Any) -> Any:
        values = dict(zip(names, operands, strict=True))
        *first, last = (operator(each, values, flips, False) for each in factors)
        result = cola.ops.Product(*first) @ last.to_dense() if first else last.to_dense()
        return result.T if flips else result

    return Function(evaluate, flat_diagonals=True)


SCIPY_SPARSE = InProcess("scipy-sparse", _as_written)
COLA = InProcess("cola", _in_cola, distribution="cola-ml")
