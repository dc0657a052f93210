"""What the catalogue needs to know about an operand."""

from __future__ import annotations

import math
from enum import IntEnum
from functools import cache
from typing import NamedTuple

from gmc.algebra.inference import of_transpose
from gmc.algebra.properties import (
    DIAGONAL,
    HERMITIAN,
    LOWER,
    PERMUTATION,
    REAL,
    SEMIDEFINITE,
    SQUARE,
    SYMMETRIC,
    UPPER,
    Shape,
    has,
)
from gmc.algebra.sparsity import Sparsity


class Storage(IntEnum):
    DENSE = 0
    DIAGONAL = 1
    SCALAR = 2
    LU = 3
    LDL = 4
    SPARSE = 5
    BAND = 6
    # Of a sparse or banded matrix, or of a sum of Kronecker products.
    FACTORS = 7
    PSEUDOINVERSE = 8


# The storages that the engine's instructions take.
PLAIN = frozenset((Storage.DENSE, Storage.DIAGONAL, Storage.SCALAR, Storage.LU, Storage.LDL))


def elements_of(shape: Shape, storage: Storage, estimate: Sparsity | None) -> int:
    rows, columns = shape
    if storage in PLAIN or storage is Storage.PSEUDOINVERSE:
        return rows if storage is Storage.DIAGONAL else rows * columns
    if estimate is None:
        # A solve by the eigenvectors of two equal parts takes as long as with this many entries.
        return rows * math.isqrt(rows) // 16
    if storage is Storage.SPARSE:
        return estimate.entries
    return (
        estimate.band_entries(shape) if storage is Storage.BAND else estimate.factor_entries(rows)
    )


class Kind(NamedTuple):
    """An operand without its identity. `owned` means that a kernel may overwrite it."""

    rows: int
    columns: int
    properties: int
    storage: Storage = Storage.DENSE
    inverted: bool = False
    owned: bool = False
    constant: bool = False
    # A dense operand has one if it could be held in another way.
    sparsity: Sparsity | None = None

    @property
    def shape(self) -> Shape:
        return self.rows, self.columns

    @property
    def elements(self) -> int:
        if self.storage is Storage.DENSE:
            return self.rows * self.columns
        return elements_of(self.shape, self.storage, self.sparsity)

    def transpose(self) -> Kind:
        rows, columns, flags, storage, inverted, owned, constant, estimate = self
        estimate = estimate and estimate.transpose()
        return Kind(
            columns, rows, of_transpose(flags), storage, inverted, owned, constant, estimate
        )

    def traits(self) -> Traits:
        rows, columns, flags, storage, inverted, _, _, _ = self
        return _traits(flags, storage, inverted, rows == 1, columns == 1)


_RELEVANT = DIAGONAL | SYMMETRIC | HERMITIAN | SEMIDEFINITE | PERMUTATION | REAL


class Traits(NamedTuple):
    """A kind without its sizes: all that a pattern may look at. Only squares have structure."""

    properties: int
    storage: Storage
    inverted: bool
    one_row: bool
    one_column: bool

    def transpose(self) -> Traits:
        flags, storage, inverted, one_row, one_column = self
        return Traits(of_transpose(flags), storage, inverted, one_column, one_row)


@cache
def _traits(
    flags: int, storage: Storage, inverted: bool, one_row: bool, one_column: bool
) -> Traits:
    relevant = flags & (_RELEVANT if flags & SQUARE else REAL)
    return Traits(relevant, storage, inverted, one_row, one_column)


def dense(x: Traits) -> bool:
    return x.storage is Storage.DENSE


def matrix(x: Traits) -> bool:
    return dense(x) and not x.one_row and not x.one_column


def column(x: Traits) -> bool:
    return dense(x) and x.one_column


def row(x: Traits) -> bool:
    return dense(x) and x.one_row


def diagonal(x: Traits) -> bool:
    return x.storage is Storage.DIAGONAL or (row(x) and column(x))


def dense_or_diagonal(x: Traits) -> bool:
    return dense(x) or diagonal(x)


def lower(x: Traits) -> bool:
    return matrix(x) and has(x.properties, LOWER)


def upper(x: Traits) -> bool:
    return matrix(x) and has(x.properties, UPPER)


def triangular(x: Traits) -> bool:
    return lower(x) or upper(x)


def real_upper(x: Traits) -> bool:
    return upper(x) and has(x.properties, REAL)


def symmetric(x: Traits) -> bool:
    return matrix(x) and has(x.properties, SYMMETRIC)


def real_symmetric(x: Traits) -> bool:
    return symmetric(x) and has(x.properties, REAL)


def symmetric_or_hermitian(x: Traits) -> bool:
    return matrix(x) and bool(x.properties & (SYMMETRIC | HERMITIAN))


def semidefinite(x: Traits) -> bool:
    """Enough for Cholesky, since a semidefinite matrix that has an inverse is definite."""
    return matrix(x) and has(x.properties, SEMIDEFINITE)


def permutation(x: Traits) -> bool:
    return matrix(x) and has(x.properties, PERMUTATION)


def lu_factors(x: Traits) -> bool:
    return x.storage is Storage.LU


def ldl_factors(x: Traits) -> bool:
    return x.storage is Storage.LDL
