"""Well-conditioned values that have an operand's declared properties, and no helpful others.

A matrix is one entry of size 1 to 2 in each row and column, plus dense noise of norm below 0.7.
That keeps its condition number under 10 at any size, and takes only O(n^2) to make.
"""

import zlib
from typing import Any

import numpy as np
from scipy import sparse

from gmc.algebra.expressions import Operand
from gmc.algebra.formula import Formula
from gmc_baselines.interface import Array, is_flat_diagonal, is_sparse

_NOISE = 0.35
# Of a sparse operand that declares none.
_DENSITY = 0.01
_ON_THE_DIAGONAL = {"Symmetric", "UnitDiagonal", "LowerTriangular", "UpperTriangular"}


def operands_for(formula: Formula, seed: str) -> list[Array]:
    """Column-major values in the formula's order. A square diagonal matrix is 1-D.

    A sparse operand, or a band with its widths, is a CSR array.
    """
    return [
        _values(operand, np.random.default_rng([zlib.crc32(seed.encode()), index]))
        for index, operand in enumerate(formula.inputs)
    ]


def _values(operand: Operand, rng: np.random.Generator) -> Any:
    known, (rows, columns) = operand.properties, operand.shape
    least = min(rows, columns)
    large = 1 + rng.random(least)
    if not known & {"SPSD", "Positive"}:
        # Both signs, so that a symmetric matrix is indefinite.
        large[rng.permutation(least)[: (least + 1) // 2]] *= -1
    if known & {"UnitDiagonal", "Permutation", "OrthogonalColumns", "OrthogonalRows"}:
        large = np.ones(least)
    if is_flat_diagonal(operand):
        return large
    if is_sparse(operand):
        return _sparse(operand, large, rng)
    if (rows, columns) == (1, 1):
        return large.reshape(1, 1)
    noise = rng.random((columns, rows)).T
    if "Positive" not in known:
        noise -= 0.5
        noise *= 2 * np.sqrt(max(rows, columns))
    noise *= _NOISE / max(rows, columns)
    diagonal = np.arange(least)
    if known & _ON_THE_DIAGONAL:
        values = _structured(noise, known)
        values[diagonal, diagonal] = large
        if "Symmetric" in known and not known & {"SPSD", "UnitDiagonal", "Tridiagonal"}:
            _move_off_diagonal(values, rng)
    elif "Permutation" in known:
        values = np.eye(rows)[rng.permutation(rows)]
    elif known & {"OrthogonalColumns", "OrthogonalRows"}:
        values = np.linalg.qr(noise)[0] if rows >= columns else np.linalg.qr(noise.T)[0].T
    elif known & {"Tridiagonal", "Hessenberg", "Banded"}:
        values = _structured(noise, known)
        values[diagonal, diagonal] = large
    else:
        # The large entries lie off the diagonal, so LU has to pivot.
        values = noise
        values[rng.permutation(rows)[:least], rng.permutation(columns)[:least]] = large
    return np.asfortranarray(values)


def _sparse(operand: Operand, large: Array, rng: np.random.Generator) -> Any:
    """Noise is scaled by its largest row or column sum, which bounds its norm."""
    known, (rows, columns) = operand.properties, operand.shape
    if operand.widths:
        offsets = np.arange(-operand.widths[0], operand.widths[1] + 1)
        bands = rng.random((len(offsets), columns))
        noise = sparse.dia_array((bands, offsets), shape=operand.shape).tocsr()
    else:
        stored = rows * columns * (_DENSITY if operand.density is None else operand.density)
        count = max(0, round(stored) - len(large))
        places = rng.integers(rows, size=count), rng.integers(columns, size=count)
        noise = sparse.csr_array((rng.random(count), places), shape=operand.shape)
    if "Positive" not in known:
        noise.data -= 0.5
    if "LowerTriangular" in known or "Symmetric" in known:
        noise = sparse.tril(noise, -1)
    if "UpperTriangular" in known:
        noise = sparse.triu(noise, 1)
    noise = noise + noise.T if "Symmetric" in known else noise
    noise = noise * (2 * _NOISE / max(1, *(abs(noise).sum(axis=n).max() for n in (0, 1))))
    at = np.arange(len(large)), np.arange(len(large))
    if not operand.widths and not known & _ON_THE_DIAGONAL:
        at = rng.permutation(rows)[: len(large)], rng.permutation(columns)[: len(large)]
    peaks = sparse.csr_array((large, at), shape=operand.shape)
    is_bare = known & {"Diagonal", "Permutation", "OrthogonalColumns", "OrthogonalRows"}
    return peaks if is_bare else sparse.csr_array(peaks + noise)


def _structured(noise: Array, known: frozenset[str]) -> Array:
    if "Symmetric" in known:
        noise = (noise + noise.T) / np.sqrt(2)
    is_banded = bool(known & {"Tridiagonal", "Banded"})
    if "LowerTriangular" in known or is_banded:
        noise = np.tril(noise, 0 if "LowerTriangular" in known else 1)
    if "UpperTriangular" in known or is_banded or "Hessenberg" in known:
        noise = np.triu(noise, 0 if "UpperTriangular" in known else -1)
    return noise


def _move_off_diagonal(values: Array, rng: np.random.Generator) -> None:
    """Pair up half the rows, so that LDL^T needs row swaps and 2 x 2 pivots."""
    count = len(values) // 4
    first, second = rng.permutation(len(values))[: 2 * count].reshape(2, count)
    values[first, second] = values[second, first] = values[first, first]
    values[first, first] = values[second, second] = 0


def as_arguments(formula: Formula, operands: list[Array], flat_diagonals: bool) -> list[object]:
    arguments: list[object] = []
    for operand, values in zip(formula.inputs, operands, strict=True):
        if operand.is_scalar:
            arguments.append(values.item())
        else:
            arguments.append(
                np.diag(values).T if values.ndim == 1 and not flat_diagonals else values
            )
    return arguments
