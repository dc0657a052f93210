"""Names the entries of arrays, at positions that are numbers or depend on a loop's counter."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple


@dataclass(frozen=True)
class Varying:
    """A constant plus multiples of counters."""

    terms: tuple[tuple[str, int], ...]
    constant: int = 0

    def __add__(self, other: Index) -> Index:
        if isinstance(other, int):
            return Varying(self.terms, self.constant + other)
        factors = dict(self.terms)
        for counter, factor in other.terms:
            factors[counter] = factors.get(counter, 0) + factor
        terms = tuple(term for term in factors.items() if term[1])
        constant = self.constant + other.constant
        return Varying(terms, constant) if terms else constant

    __radd__ = __add__

    def __mul__(self, by: int) -> Index:
        terms = tuple((counter, factor * by) for counter, factor in self.terms)
        return Varying(terms, self.constant * by) if by else 0

    def __str__(self) -> str:
        parts = [name if by == 1 else f"{by} * {name}" for name, by in self.terms]
        parts += [str(self.constant)] if self.constant else []
        return " + ".join(parts).replace("+ -", "- ")


Index = int | Varying


class Run(NamedTuple):
    """Neighbours in a column. They share a vector, whose width is a power of two."""

    first: Index
    count: int = 1  # type: ignore[assignment]

    @property
    def last(self) -> Index:
        return self.first + (self.count - 1)

    @property
    def positions(self) -> range:
        assert isinstance(self.first, int)
        return range(self.first, self.first + self.count)

    @property
    def width(self) -> int:
        return 1 << (self.count - 1).bit_length()

    @property
    def spare(self) -> int:
        return self.width - self.count


@dataclass(frozen=True)
class Matrix:
    """A view of an array. `lower` and `upper` say that the other triangle holds zeros."""

    array: str
    rows: int
    columns: int
    down: int
    across: int
    start: int = 0
    lower: bool = False
    upper: bool = False
    # Whether a whole vector fits at the end of each column, and of each row.
    padded: tuple[bool, bool] = (False, False)

    def offset(self, row: Index, column: Index) -> Index:
        return row * self.down + column * self.across + self.start

    @property
    def elements(self) -> int:
        return self.rows * self.columns

    @property
    def is_by_rows(self) -> bool:
        return self.columns > 1 and (self.rows == 1 or self.down != 1)

    @property
    def T(self) -> Matrix:
        turned = replace(self, rows=self.columns, columns=self.rows, padded=self.padded[::-1])
        return replace(
            turned, down=self.across, across=self.down, lower=self.upper, upper=self.lower
        )

    def backwards(self) -> Matrix:
        """With the columns in reverse order, and no known zeros."""
        start = self.start + (self.columns - 1) * self.across
        return replace(self, across=-self.across, start=start, lower=False, upper=False)

    def diagonal(self) -> Matrix:
        length = min(self.rows, self.columns)
        return Matrix(
            self.array, length, 1, self.down + self.across, 0, self.start, padded=(False, True)
        )

    def is_zero(self, rows: Run, column: Index) -> bool:
        """Whether the entries are known to be, for every value of the counters."""
        right = column + rows.first * -1
        return isinstance(right, int) and (
            (self.lower and right >= rows.count) or (self.upper and right < 0)
        )
