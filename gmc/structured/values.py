"""Band storage, and what the kernels share about their values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gmc.runtime.library import Array, DType

# A csr_array or a csc_array. Its indices may be unsorted, and may repeat.
Sparse = Any
Scalar = Any


@dataclass(frozen=True, eq=False)
class Band:
    """Entry (i, j) is data[below + j - i, min(i, j)], so that the transpose is a view.

    What follows the end of a diagonal in its row of `data` has no meaning.
    """

    data: Array
    shape: tuple[int, int]
    below: int
    above: int

    @staticmethod
    def zeros(shape: tuple[int, int], below: int, above: int, dtype: DType) -> Band:
        below, above = max(0, min(below, shape[0] - 1)), max(0, min(above, shape[1] - 1))
        return Band(np.zeros((below + above + 1, min(shape)), dtype), shape, below, above)

    @property
    def dtype(self) -> DType:
        return self.data.dtype

    @property
    def offsets(self) -> range:
        return range(-self.below, self.above + 1)

    @property
    def T(self) -> Band:
        return Band(self.data[::-1], (self.shape[1], self.shape[0]), self.above, self.below)

    def conj(self) -> Band:
        return Band(self.data.conj(), self.shape, self.below, self.above)

    def rows(self, offset: int) -> slice:
        """The rows that a diagonal crosses."""
        return slice(max(0, -offset), min(self.shape[0], self.shape[1] - offset))

    def diagonal(self, offset: int = 0) -> Array:
        rows = self.rows(offset)
        return self.data[self.below + offset, : rows.stop - rows.start]

    def by_columns(self, spare: int = 0) -> Array:
        """LAPACK's storage, under `spare` rows of zeros."""
        packed = np.zeros((spare + len(self.data), self.shape[1]), self.dtype, "F")
        for k in self.offsets:
            packed[spare + self.above - k, self.T.rows(-k)] = self.diagonal(k)
        return packed


def scaled(a: Array, alpha: Scalar, out: Array | None = None) -> Array:
    """alpha a in the type of a, even if that cannot hold alpha."""
    if out is a and alpha == 1:
        return a
    out = np.empty_like(a) if out is None else out
    if alpha == 1:
        out[...] = a
        return out
    limits = np.finfo(a.dtype)
    fits = float(limits.tiny) <= abs(alpha) <= float(limits.max)
    narrow = a.dtype if np.iscomplexobj(alpha) else limits.dtype
    np.multiply(a, np.asarray(alpha, narrow if fits else None), out=out)
    return out


def contiguous(a: Array) -> Array:
    return a if a.flags.forc and a.flags.aligned else a.copy("K")


def with_entries(x: Sparse, data: Array) -> Sparse:
    return type(x)((data, x.indices.copy(), x.indptr.copy()), shape=x.shape)


def canonical(x: Sparse) -> Sparse:
    """A copy with sorted indices, and with neither duplicates nor stored zeros."""
    x = with_entries(x, x.data.copy())
    x.sum_duplicates()
    x.eliminate_zeros()
    return x


def coordinates(x: Sparse) -> tuple[Array, Array]:
    """The row and the column of each stored entry."""
    lines = np.repeat(np.arange(len(x.indptr) - 1, dtype=x.indices.dtype), np.diff(x.indptr))
    return (lines, x.indices) if x.format == "csr" else (x.indices, lines)
