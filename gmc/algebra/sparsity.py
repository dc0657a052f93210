"""Estimates of where a matrix has entries, through products and sums.

Entries are taken to lie at random within their band. That overestimates the fill of a grid's
matrices, and underestimates it beside a full row.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from gmc.algebra.properties import Shape

# Below this many elements the calls for a band take longer than dense arithmetic.
LEAST_ELEMENTS = 150 * 150
# No estimate makes a matrix dense from this many elements on.
MOST_ELEMENTS = 2**28
# Dense kernels are about this much faster for each entry than band and sparse ones.
_OVER_BANDS, _OVER_SPARSE = 4, 12
_USUAL_ENTRIES_IN_A_ROW = 8


class Sparsity(NamedTuple):
    """`entries` is an estimate. The widths count the diagonals below and above the main one."""

    entries: int
    below: int
    above: int
    # Whether nothing lies outside the widths. A Hessenberg matrix may have either side.
    is_bound: bool = True
    # Whether it is an input that arrives as a sparse array.
    is_given: bool = False

    def transpose(self) -> Sparsity:
        return self._replace(below=self.above, above=self.below)

    def band_entries(self, shape: Shape) -> int:
        return (self.below + self.above + 1) * min(shape)

    def fills_its_band(self, shape: Shape) -> bool:
        return self.band_entries(shape) <= _OVER_SPARSE // _OVER_BANDS * max(self.entries, 1)

    def suits_band(self, shape: Shape) -> bool:
        elements = math.prod(shape)
        is_narrow = _OVER_BANDS * self.band_entries(shape) <= elements
        return elements >= LEAST_ELEMENTS and is_narrow and self.fills_its_band(shape)

    def suits_sparse(self, shape: Shape) -> bool:
        elements = math.prod(shape)
        is_thin = _OVER_SPARSE * self.entries + _OVER_BANDS * LEAST_ELEMENTS <= elements
        return elements >= MOST_ELEMENTS or is_thin

    def band_factoring(self, order: int) -> int:
        """The operations of LU in the band, from its narrower side."""
        return 2 * order * (min(self.below, self.above) + 1) * (self.below + self.above + 1)

    def factor_entries(self, order: int) -> int:
        """Only the data can tell. This lies between the fill of a grid and of a random matrix."""
        return min(
            self.band_entries((order, order)), order**2, math.ceil(self.entries * order**0.4)
        )

    def suits_band_factors(self, order: int) -> bool:
        return (
            order**2 >= LEAST_ELEMENTS and _OVER_BANDS * self.band_factoring(order) <= order**3 / 2
        )


def within(entries: float, below: int, above: int, shape: Shape, is_bound: bool = True) -> Sparsity:
    below, above = min(max(below, 0), shape[0] - 1), min(max(above, 0), shape[1] - 1)
    return Sparsity(min(math.ceil(entries), _room(below, above, shape)), below, above, is_bound)


def declared(
    names: frozenset[str], widths: tuple[int, int] | None, density: float | None, shape: Shape
) -> Sparsity | None:
    entries = float(math.prod(shape))
    if 1 in shape or not (widths or names & {"Sparse", "Hessenberg"}):
        return None
    if "Sparse" in names and density is not None:
        entries *= density
    elif "Sparse" in names and not widths:
        entries = _USUAL_ENTRIES_IN_A_ROW * max(shape)
    is_either_side = "Hessenberg" in names and not widths
    below, above = widths or (1 if is_either_side else shape[0], shape[1])
    found = within(entries, below, above, shape, not is_either_side)
    return found._replace(is_given="Sparse" in names)


def of_diagonal(order: int) -> Sparsity:
    return Sparsity(order, 0, 0)


def of_full(shape: Shape) -> Sparsity:
    return within(math.prod(shape), *shape, shape)


def multiplications(left: Sparsity, right: Sparsity, inner: int) -> int:
    return math.ceil(left.entries * right.entries / inner)


def of_product(left: Sparsity, right: Sparsity, shape: Shape, inner: int) -> Sparsity:
    is_bound = left.is_bound and right.is_bound
    band = within(
        math.prod(shape), left.below + right.below, left.above + right.above, shape, is_bound
    )
    filled = -math.expm1(-multiplications(left, right, inner) / band.entries)
    at_least = min(left.entries, right.entries, band.entries)
    return band._replace(entries=max(math.ceil(band.entries * filled), at_least))


def of_sum(parts: Sequence[Sparsity], shape: Shape) -> Sparsity:
    below, above = max(part.below for part in parts), max(part.above for part in parts)
    is_bound = all(part.is_bound for part in parts)
    return within(sum(part.entries for part in parts), below, above, shape, is_bound)


def of_slice(whole: Sparsity, shape: Shape, rows: range, columns: range) -> Sparsity:
    part, shift = (len(rows), len(columns)), rows.start - columns.start
    if rows.step != 1 or columns.step != 1:
        return within(whole.entries * math.prod(part) / math.prod(shape), *part, part)
    entries = whole.entries * min(part[0] / shape[0], part[1] / shape[1])
    if not whole.is_bound:
        return within(entries, *part, part)
    return within(entries, whole.below - shift, whole.above + shift, part)


def _room(below: int, above: int, shape: Shape) -> int:
    """The number of places within a band."""
    rows, columns = shape

    def corner(side: int, other: int) -> int:
        beyond = max(side - other, 0)
        return (side * (side + 1) - beyond * (beyond + 1)) // 2

    return rows * columns - corner(rows - 1 - below, columns) - corner(columns - 1 - above, rows)
