"""Band storage, and what the kernels share about their values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmc import engine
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
    def parts(self) -> tuple[Any, ...]:
        """As the engine takes a band."""
        return self.data, *self.shape, self.below, self.above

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
        self.copy_to(unpacked(packed, spare + self.above, self.shape))
        return packed

    def copy_to(self, a: Array) -> None:
        """Write the entries within the band, and no others."""
        if native := loops(a):
            native.band_to_dense(*self.parts, a)
            return
        for k in self.offsets:
            diagonal = a.diagonal(k)
            diagonal.flags.writeable = True
            diagonal[:] = self.diagonal(k)


def loops(*arrays: Array) -> Any:
    """The engine, if it is there and can step through these arrays, or else None."""
    fit = all(a.flags.aligned and not any(s % a.itemsize for s in a.strides) for a in arrays)
    return engine.native if fit and hasattr(engine.native, "band_lu") else None


def lines(x: Sparse) -> tuple[Any, ...]:
    """As the engine takes compressed rows: those of x, or of its transpose if x is CSC."""
    return x.data, x.indices, x.indptr, x.shape[x.format == "csr"]


def unpacked(packed: Array, above: int, shape: tuple[int, int]) -> Array:
    """LAPACK's band storage with the matrix's own indices. Only those in the band may be used."""
    steps = packed.itemsize, (len(packed) - 1) * packed.itemsize
    return np.lib.stride_tricks.as_strided(packed[above:], shape, steps)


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


def shifted(a: Array, exponent: Array | int) -> Array:
    """a 2^exponent, even if the type of a cannot hold that power."""
    result = np.empty_like(a)
    np.ldexp(a.real, exponent, out=result.real)
    if a.dtype.kind == "c":
        np.ldexp(a.imag, exponent, out=result.imag)
    return result


def contiguous(a: Array) -> Array:
    return a if a.flags.forc and a.flags.aligned else a.copy("K")


def with_entries(x: Sparse, data: Array) -> Sparse:
    return type(x)((data, x.indices.copy(), x.indptr.copy()), shape=x.shape)


def by_rows(a: Array) -> Sparse:
    """A dense matrix as a csr_array. SciPy's own search for its entries is ten times slower."""
    index = np.int32 if a.size < 2**31 else np.int64
    rows, columns = np.divmod(np.flatnonzero(a != 0).astype(index), a.shape[1])
    starts = np.searchsorted(rows, np.arange(len(a) + 1, dtype=index)).astype(index)
    return sp.csr_array((a[rows, columns], columns, starts), shape=a.shape)


def canonical(x: Sparse) -> Sparse:
    """A copy with sorted indices, and with neither duplicates nor stored zeros."""
    x = with_entries(x, x.data.copy())
    x.sum_duplicates()
    x.eliminate_zeros()
    return x


def coordinates(x: Sparse) -> tuple[Array, Array]:
    """The row and the column of each stored entry."""
    major = np.repeat(np.arange(len(x.indptr) - 1, dtype=x.indices.dtype), np.diff(x.indptr))
    return (major, x.indices) if x.format == "csr" else (x.indices, major)
