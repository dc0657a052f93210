"""The result that every implementation is checked against: the formula, literally, in NumPy.

It shares no code with the compiler's planner or with a baseline.
"""

import shutil
import time
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import issparse

from gmc.algebra import expressions as e
from gmc.algebra.formula import Formula
from gmc.algebra.structure.expressions import Blocks, Determinant, Kronecker, PseudoInverse
from gmc_baselines.interface import Array
from gmc_harness.errors import BenchError

# In the Frobenius norm, relative. Rounding leaves about 1e-14 on the generated operands.
TOLERANCE = 1e-8
_WORTH_KEEPING_SECONDS = 0.05
_KEPT_BYTES = 1 << 30


def reference_results(formula: Formula, operands: Sequence[Array]) -> list[Array]:
    given: dict[str, Any] = {
        operand.name: values for operand, values in zip(formula.inputs, operands, strict=True)
    }
    results: dict[e.Expression, Array] = {}

    def value(node: e.Expression) -> Any:
        match node:
            case e.Operand():
                values = given[node.name]
                if issparse(values):
                    return values.toarray()
                return np.diag(values) if values.ndim == 1 else values
            case e.Output():
                return results[node]
            case e.Literal():
                return np.array([[node.value]])
            case e.Identity():
                return np.eye(node.shape[0])
            case e.Transpose():
                return value(node.operand).T
            case e.Conjugate():
                return value(node.operand)
            case e.Inverse():
                return np.linalg.inv(value(node.operand))
            case e.Scale():
                return value(node.scalar) * value(node.operand)
            case e.Product():
                return np.linalg.multi_dot([value(factor) for factor in node.factors])
            case e.Sum():
                return reduce(np.add, map(value, node.terms))
            case e.Trace():
                return np.array([[np.trace(value(node.operand))]])
            case e.LogDeterminant() | e.DeterminantSign():
                sign, logarithm = np.linalg.slogdet(value(node.operand))
                return np.array([[sign if isinstance(node, e.DeterminantSign) else logarithm]])
            case e.DiagonalOf():
                return np.diag(value(node.operand))[:, None]
            case e.DiagonalMatrix():
                return np.diag(value(node.operand)[:, 0])
            case e.Zero():
                return np.zeros(node.shape)
            case Kronecker():
                return reduce(np.kron, map(value, node.parts))
            case Blocks():
                return np.block([list(map(value, row)) for row in node.grid])
            case e.Slice():
                return value(node.operand)[np.ix_(node.rows, node.columns)]
            case PseudoInverse():
                return np.linalg.pinv(value(node.operand), node.cutoff)
            case Determinant():
                return np.array([[np.linalg.det(value(node.operand))]])
        raise BenchError(f"There is no reference for a {type(node).__name__}.")

    for output in formula.outputs:
        results[output] = value(output.definition)
    return list(results.values())


def kept_results(formula: Formula, operands: Sequence[Array], path: Path | None) -> list[Array]:
    """`reference_results`, kept in `path` for the next process if they were slow to compute."""
    if path and path.exists():
        with np.load(path) as stored:
            return list(stored.values())
    start = time.perf_counter()
    results = reference_results(formula, operands)
    if path and time.perf_counter() - start > _WORTH_KEEPING_SECONDS:
        used = sum(each.stat().st_size for each in path.parent.glob("*.npz"))
        room = min(_KEPT_BYTES - used, shutil.disk_usage(path.parent).free - _KEPT_BYTES)
        if sum(result.nbytes for result in results) < room:
            draft = path.with_suffix(".part.npz")
            np.savez(draft, *results)
            draft.replace(path)
    return results


def relative_error(results: Sequence[Any], references: Sequence[Array]) -> float:
    """The largest error among the results; infinite if one is missing, misshapen or not finite."""
    if len(results) != len(references):
        return float("inf")
    errors = []
    for result, reference in zip(results, references, strict=True):
        is_vector = 1 in reference.shape and np.size(result) == reference.size
        if np.shape(result) != reference.shape and not is_vector:
            return float("inf")
        difference = np.linalg.norm(np.reshape(result, reference.shape) - reference)
        errors.append(float(difference / (np.linalg.norm(reference) or 1)))
    return max(errors) if np.isfinite(errors).all() else float("inf")
