"""Checks a sparse argument, and measures the band of a matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gmc.errors import ArgumentError, ShapeError
from gmc.runtime.library import Array, DType
from gmc.structured.values import Sparse, by_rows, canonical, coordinates, lines, loops

_COMPRESSED = {"csr": sp.csr_array, "csc": sp.csc_array}
_INDEX_TYPES = (np.dtype(np.int32), np.dtype(np.int64))
_ENTRIES_PER_SCAN = 2**17


def sparse(a: Any, name: str, shape: tuple[int, int], dtype: DType) -> Sparse:
    """`a` as a sound csr_array or csc_array. Integers and narrower types are converted."""
    if not (isinstance(a, np.ndarray) or sp.issparse(a)):
        raise ArgumentError(f"{name} must be a sparse or a dense array, not {type(a).__name__}.")
    if a.dtype != dtype and a.dtype.kind not in "biu" and not np.can_cast(a.dtype, dtype):
        raise ArgumentError(f"{name} must be an array of {np.dtype(dtype)}, not {a.dtype}.")
    if a.shape != shape and not (1 in shape and a.shape == (shape[0] * shape[1],)):
        raise ShapeError(f"{name} must have the shape {shape}, not {a.shape}.")
    if isinstance(a, np.ndarray):
        return by_rows(np.asarray(a, dtype).reshape(shape))
    try:
        a = _compressed(a)
    except (ValueError, TypeError, IndexError, OverflowError) as error:
        raise ArgumentError(f"{name} is not a valid sparse matrix: {error}.") from None
    if a.shape != shape:
        a = a.reshape(shape).tocsr()
    # Duplicates add up in their own type, as they do in `toarray`.
    return a if a.dtype == dtype else canonical(a).astype(dtype)


def measure(a: Sparse | Array) -> tuple[int, int, int]:
    """How many entries are stored, and how far non-zeros lie below and above the diagonal."""
    if isinstance(a, np.ndarray):
        is_by_rows = abs(a.strides[1]) <= abs(a.strides[0])
        scan = native.dense_widths if (native := loops(a)) else _dense_widths
        widths = scan(a if is_by_rows else a.T)
    elif native := loops():
        is_by_rows, widths = a.format == "csr", native.sparse_widths(*lines(a))
    else:
        is_by_rows, widths = True, _sparse_widths(a)
    below, above = widths if is_by_rows else widths[::-1]
    return int(a.size), below, above


def _sparse_widths(a: Sparse) -> tuple[int, int]:
    rows, columns = coordinates(a)
    offsets = (columns - rows) * (a.data != 0)
    return -int(offsets.min(initial=0)), int(offsets.max(initial=0))


def _dense_widths(a: Array) -> tuple[int, int]:
    rows, columns = a.shape
    if not a.size or (a[-1, 0] != 0 and a[0, -1] != 0):
        return max(0, rows - 1), max(0, columns - 1)
    below = above = 0
    step = max(1, _ENTRIES_PER_SCAN // columns)
    for start in range(0, rows, step):
        used = a[start : start + step] != 0
        at = np.flatnonzero(used.any(axis=1))
        first, last = used.argmax(axis=1)[at], columns - 1 - used[:, ::-1].argmax(axis=1)[at]
        below = int((start + at - first).max(initial=below))
        above = int((last - start - at).max(initial=above))
    return below, above


def _compressed(a: Any) -> Sparse:
    """SciPy's conversions trust the indices, so each format is checked before it is converted."""
    if a.format == "bsr":
        _check_lines(a, a.shape[0] // a.blocksize[0], a.shape[1] // a.blocksize[1], 3)
        a = sp.bsr_array((a.data, a.indices, a.indptr), shape=a.shape)
    elif a.format == "coo":
        a = sp.coo_array((a.data, a.coords), shape=a.shape)
    elif a.format == "dia":
        a = sp.dia_array((a.data, a.offsets), shape=a.shape)
    elif a.format == "lil":
        lengths = list(map(len, a.rows))
        if len(lengths) != a.shape[0] or lengths != list(map(len, a.data)):
            raise ValueError("its rows and its data differ in length")
    if a.format not in _COMPRESSED:
        a = a.tocsr()
    count, length = (1, *a.shape)[-2:] if a.format == "csr" else a.shape[::-1]
    _check_lines(a, count, length, 1)
    kind, parts = _COMPRESSED[a.format], (a.data, a.indices, a.indptr)
    if (
        type(a) is kind
        and a.indices.dtype == a.indptr.dtype in _INDEX_TYPES
        and len(a.data) == a.indptr[-1]
        and all(part.flags.c_contiguous and part.flags.aligned for part in parts)
    ):
        return a
    return kind(tuple(np.require(part, requirements=["C", "A"]) for part in parts), shape=a.shape)


def _check_lines(a: Any, count: int, length: int, data_rank: int) -> None:
    starts, indices = a.indptr, a.indices
    if not all(type(x) is np.ndarray and x.dtype.kind in "iu" for x in (starts, indices)):
        raise ValueError("its indices are not arrays of integers")
    if starts.shape != (count + 1,) or a.data.ndim != data_rank or indices.shape != (len(a.data),):
        raise ValueError("its arrays have the wrong lengths")
    if starts[0] != 0 or starts[-1] > len(indices) or (starts[1:] < starts[:-1]).any():
        raise ValueError("its index pointer does not rise from 0 to the number of entries")
    # Without its sign, a negative index is a large one.
    unsigned = indices[: starts[-1]].view(indices.dtype.str.replace("i", "u"))
    if len(unsigned) and int(unsigned.max()) >= min(length, np.iinfo(indices.dtype).max + 1):
        raise ValueError("an index is out of range")
