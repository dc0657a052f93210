"""Kernels that put matrices together, or take them apart. `storage` names that of the result."""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmc.runtime.arguments import diagonal
from gmc.runtime.library import Array, DType
from gmc.structured.arguments import sparse
from gmc.structured.storage import todense, tosparse
from gmc.structured.values import Band


def kron(parts: Sequence[Any], storage: str) -> Any:
    if storage == "sparse":
        product = reduce(lambda a, b: sp.kron(a, b, format="csr"), map(tosparse, parts))
        # SciPy's empty product is always of float64.
        return sp.csr_array(product, dtype=parts[0].dtype)
    if storage == "diagonal":
        return reduce(np.multiply.outer, map(_diagonal, parts)).ravel()

    def pair(a: Array, b: Array) -> Array:
        spread = np.multiply(a[:, None, :, None], b[None, :, None, :], order="C")
        return spread.reshape(len(a) * len(b), -1)

    return reduce(pair, map(todense, parts))


def block(
    parts: Sequence[Any],
    heights: Sequence[int],
    widths: Sequence[int],
    places: Sequence[tuple[int, int]],
    storage: str,
    dtype: DType,
) -> Any:
    """The parts at their places in a grid, with zeros elsewhere."""
    parts = [
        np.full((1, 1), part, dtype) if np.ndim(part) == 0 and _is_dense(part) else part
        for part in parts
    ]
    tops, lefts = ([0, *accumulate(sizes)] for sizes in (heights, widths))
    shape = tops[-1], lefts[-1]
    if storage == "diagonal":
        entries = np.zeros(shape[0], dtype)
        for (i, j), part in zip(places, parts, strict=True):
            if i == j:
                entries[tops[i] : tops[i + 1]] = _diagonal(part)
        return entries
    if storage == "sparse":
        listed = [tosparse(part).tocoo() for part in parts]
        shifted = zip(places, listed, strict=True)
        at = np.hstack(
            [np.array([[tops[i]], [lefts[j]]]) + each.coords for (i, j), each in shifted]
        )
        return sp.csr_array(
            (np.concatenate([each.data for each in listed]), tuple(at)), shape=shape
        )
    largest = max(parts, key=lambda part: part.size if _is_dense(part) else 0)
    is_by_rows = _is_dense(largest) and largest.flags.c_contiguous
    make = np.empty if len(parts) == len(heights) * len(widths) else np.zeros
    whole = make(shape, dtype, "C" if is_by_rows else "F")
    for (i, j), part in zip(places, parts, strict=True):
        is_ready = _is_dense(part) and part.ndim == 2
        whole[tops[i] : tops[i + 1], lefts[j] : lefts[j + 1]] = part if is_ready else todense(part)
    return whole


def part(x: Any, rows: range, columns: range, storage: str) -> Any:
    """Some rows and columns of x. Of a dense array they are a view."""
    down, across = (
        slice(r.start, r.stop if r.stop >= 0 else None, r.step) for r in (rows, columns)
    )
    if storage == "diagonal":
        return x[down]
    if _is_dense(x) and x.ndim == 1:
        at, i, j = np.intersect1d(
            np.r_[rows.start : rows.stop : rows.step],
            np.r_[columns.start : columns.stop : columns.step],
            True,
            True,
        )
        return sp.csr_array((x[at], (i, j)), shape=(len(rows), len(columns)))
    return (tosparse(x) if isinstance(x, Band) else x)[down, across]


def regroup(x: Array, sizes: Sequence[int], axes: Sequence[int], shape: tuple[int, int]) -> Array:
    """The entries of x by rows as a tensor of these `sizes`, with its `axes` in another order."""
    return x.reshape(sizes).transpose(axes).reshape(shape)


def sparse_diagonal(a: Any, name: str, shape: tuple[int, int], dtype: DType) -> Array:
    """The argument for an operand that is both sparse and diagonal."""
    if isinstance(a, np.ndarray):
        return diagonal(a, name, shape, dtype)
    return np.asarray(sparse(a, name, shape, dtype).diagonal())


def flat(x: Any, dtype: DType) -> Array:
    """A vector or a number as the other kernels hold it."""
    return np.ascontiguousarray(x, dtype).ravel()


def _is_dense(x: Any) -> bool:
    return isinstance(x, np.ndarray | np.generic | float | complex)


def _diagonal(x: Any) -> Array:
    return np.asarray(x if _is_dense(x) and x.ndim == 1 else x.diagonal())
