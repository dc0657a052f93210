"""Verifies that an array is finite and has its declared properties: `check=True`.

Where the entries lie is tested here, and their values in `dense` or `sparse`.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gmc.algebra.expressions import Operand
from gmc.errors import NotPositiveDefiniteError, PropertyError, RankError, in_member
from gmc.execution.checks import dense
from gmc.execution.checks.bands import entry_outside
from gmc.runtime.library import Array

_ERRORS = {
    **dict.fromkeys(("SPD", "HPD", "SPSD", "HPSD"), NotPositiveDefiniteError),
    **dict.fromkeys(("FullRank", "Non-singular"), RankError),
}


def verify(operand: Operand, array: Any) -> None:
    """`array` has a shape that the operand accepts. It is in floating point, or sparse."""
    if not isinstance(array, np.ndarray):
        from gmc.execution.checks import sparse

        matrix = sparse.canonical(array)
        _require_finite(operand, matrix.data)
        _require_bands(operand, matrix)
        _require_values(operand, matrix, sparse.TESTS)
        return
    for index in np.ndindex(array.shape[:-2]):
        try:
            _verify_member(operand, array[(*index, ...)])
        except PropertyError as error:
            raise (in_member(error, index) if index else error) from None


def _verify_member(operand: Operand, array: Array) -> None:
    _require_finite(operand, array)
    rows, columns = operand.shape
    if array.size == rows * columns:
        matrix = array.reshape(operand.shape)
    elif rows == columns:
        _require_values(operand, array, dense.DIAGONAL_TESTS)
        return
    else:
        matrix = np.zeros(operand.shape, array.dtype)
        np.fill_diagonal(matrix, array)
    _require_bands(operand, matrix)
    _require_values(operand, matrix, dense.TESTS)


def _require_finite(operand: Operand, values: Array) -> None:
    if not np.isfinite(values).all():
        raise PropertyError(f"{operand.name} has an entry that is infinite or NaN.")


def _require_bands(operand: Operand, matrix: Any) -> None:
    for name, *bands in _declared_bands(operand):
        places = [place for band in bands if (place := entry_outside(matrix, *band))]
        if len(places) == len(bands):
            found = " and ".join(f"{operand.name}[{i}, {j}] is {matrix[i, j]:g}" for i, j in places)
            raise PropertyError(
                f"{operand.name} is declared {name}, but its values are not: {found}."
            )


def _declared_bands(operand: Operand) -> Iterator[tuple[Any, ...]]:
    """Each property that confines the entries, and the widths of which one pair must hold."""
    rows, columns = operand.shape
    named = (
        ("Diagonal", (0, 0)),
        ("LowerTriangular", (rows, 0)),
        ("UpperTriangular", (0, columns)),
        ("Tridiagonal", (1, 1)),
        ("Hessenberg", (1, columns), (rows, 1)),
    )
    yield from (each for each in named if each[0] in operand.declared)
    if operand.widths and "Banded" in operand.declared:
        yield f"Banded{operand.widths}", operand.widths


def _require_values(operand: Operand, array: Any, tests: Mapping[str, dense.Test]) -> None:
    for name, holds in tests.items():
        if name in operand.declared and not holds(array, operand):
            error = _ERRORS.get(name, PropertyError)
            raise error(f"{operand.name} is declared {name}, but its values are not.")
