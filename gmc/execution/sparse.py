"""Sparse arguments. A plan is made for what is measured of them, rounded so that it is reused."""

import math
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gmc.algebra import sparsity
from gmc.algebra.expressions import Matrix, Operand
from gmc.algebra.formula import Formula
from gmc.errors import ArgumentError
from gmc.runtime.arguments import padded_diagonal, promoted
from gmc.runtime.library import DType

# Widths up to this are exact.
_NARROW = 16
# A declared density within this factor of the true one stands.
_DENSITY_MARGIN = 2
_ENTRIES_FOR_A_SAMPLE = 20_000


class Measured(NamedTuple):
    name: str
    entries: int
    below: int
    above: int


def is_sparse(value: object) -> bool:
    """Nobody has such an array before SciPy's module is imported, which is slow."""
    module = sys.modules.get("scipy.sparse")
    return module is not None and bool(module.issparse(value))


def compressed(operand: Operand, value: Any) -> Any:
    """A sound csr_array or csc_array, or a dense array for a vector."""
    from gmc import structured

    if value.dtype.kind not in "biufc" or value.dtype.itemsize > (
        16 if value.dtype.kind == "c" else 8
    ):
        raise ArgumentError(
            f"{operand.name} has elements of type {value.dtype}, which BLAS cannot use."
        )
    is_diagonal = value.ndim == 1 and "Diagonal" in operand.properties
    shape = (min(operand.shape), 1) if is_diagonal else operand.shape
    array = structured.sparse(value, operand.name, shape, promoted([value.dtype]))
    return array.toarray().reshape(value.shape) if 1 in shape else array


def typed(operand: Operand, array: Any, dtype: DType) -> Any:
    """The sparse array that a plan takes, from a checked one or from a dense array."""
    from gmc import structured

    if array.ndim == 1:
        array = padded_diagonal(array.astype(dtype), operand.name, operand.shape, dtype)
    is_ready = is_sparse(array) and array.dtype == dtype
    return array if is_ready else structured.sparse(array, operand.name, operand.shape, dtype)


def measured(operands: Mapping[str, Operand], arrays: Mapping[str, Any]) -> tuple[Measured, ...]:
    """Of those sparse arguments that their declarations do not describe well."""
    found = []
    for name, array in arrays.items():
        if type(array) is not np.ndarray and is_sparse(array):
            rows, columns = array.shape
            has_band = operands[name].widths not in (None, (rows - 1, columns - 1))
            actual = _measure(array, has_band)
            if not _is_described(operands[name], sparsity.Sparsity(*actual)):
                found.append(Measured(name, *map(_rounded_up, actual)))
    return tuple(found)


def redeclared(formula: Formula, found: tuple[Measured, ...]) -> Formula:
    by_name = {each.name: each for each in found}

    def operand(old: Operand) -> Operand:
        if old.name not in by_name:
            return old
        _, entries, below, above = by_name[old.name]
        names, density = old.declared - {"Tridiagonal"}, min(entries / math.prod(old.shape), 1.0)
        return Matrix(old.name, old.shape, *names, widths=(below, above), density=density)

    return replace(formula, inputs=tuple(map(operand, formula.inputs))) if found else formula


def measure(array: Any) -> tuple[int, int, int]:
    """The entries and the two widths, rounded."""
    entries, below, above = map(_rounded_up, _measure(array, False))
    return entries, below, above


def _measure(array: Any, is_exact: bool) -> tuple[int, int, int]:
    """A few rows may show that there is no narrow band, which then is not looked for."""
    from gmc import structured

    entries, starts, (rows, columns) = len(array.data), array.indptr, array.shape
    if not is_exact and entries > _ENTRIES_FOR_A_SAMPLE:
        lines = range(len(starts) // 8, len(starts) - 1, len(starts) // 4 + 1)
        offsets = np.concatenate(
            [[0], *(array.indices[starts[i] : starts[i + 1]] - i for i in lines)]
        )
        seen = sparsity.Sparsity(entries, -int(offsets.min()), int(offsets.max()))
        if not seen.fills_its_band(array.shape):
            return entries, rows - 1, columns - 1
    return structured.measure(array)


def _is_described(operand: Operand, actual: sparsity.Sparsity) -> bool:
    said = sparsity.declared(operand.declared, operand.widths, operand.density, operand.shape)
    if said is None or not said.is_given:
        return False
    fits = actual.below <= said.below and actual.above <= said.above
    hides_a_band = actual.suits_band(operand.shape) and not said.suits_band(operand.shape)
    low, high = sorted((said.entries, actual.entries))
    return fits and not hides_a_band and high <= _DENSITY_MARGIN * low


def _rounded_up(count: int) -> int:
    """To the next power of the square root of two."""
    return count if count <= _NARROW else math.ceil(2 ** (math.ceil(2 * math.log2(count)) / 2))
