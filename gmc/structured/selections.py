"""Evenly spaced rows of the identity, which make a slice a factor of a chain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from gmc.errors import ShapeError
from gmc.runtime.library import Array, DType
from gmc.structured.values import Sparse, contiguous


@dataclass(frozen=True)
class Selection:
    rows: range
    size: int
    transposed: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return (self.size, len(self.rows)) if self.transposed else (len(self.rows), self.size)

    @property
    def T(self) -> Selection:
        return Selection(self.rows, self.size, not self.transposed)

    def conj(self) -> Selection:
        return self

    def formed(self, dtype: DType | None) -> Sparse:
        rows, count = self.rows, len(self.rows)
        index = np.int32 if self.size < 2**31 else np.int64
        at = np.arange(rows.start, rows.stop, rows.step).astype(index)
        parts = np.ones(count, dtype), at, np.arange(count + 1, dtype=index)
        return (sp.csc_array if self.transposed else sp.csr_array)(parts, shape=self.shape)


def selection(start: int, stop: int, step: int, size: int) -> Selection:
    """The rows range(start, stop, step) of the identity of order `size`."""
    rows = range(start, stop, step)
    if rows and not (0 <= rows[0] < size and 0 <= rows[-1] < size):
        raise ShapeError(f"A matrix of {size} rows does not have the rows in {rows}.")
    return Selection(rows or range(0), size)


def select(s: Selection, y: Array | Sparse) -> Array | Sparse:
    """s y, where s is not transposed."""
    rows = s.rows
    part = y[rows.start : rows.stop if rows.stop >= 0 else None : rows.step]
    return contiguous(part) if isinstance(y, np.ndarray) else part
