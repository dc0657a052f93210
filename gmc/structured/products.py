"""Products with a sparse or a band matrix. Each is multiplied by `alpha`."""

import numpy as np

from gmc.runtime.library import Array
from gmc.runtime.products import gemm
from gmc.structured.storage import toband, todense
from gmc.structured.values import (
    Band,
    Scalar,
    Sparse,
    contiguous,
    coordinates,
    lines,
    loops,
    scaled,
    unpacked,
)

# From this width and this many columns on, BLAS on dense pieces of a band wins despite their zeros.
_WIDE = 32
_PANEL = 64
_CACHED_BYTES = 2**22


def spmm(x: Sparse, y: Array, alpha: Scalar = 1) -> Array:
    """Sparse times dense."""
    if y.flags.c_contiguous or y.shape[1] <= _WIDE or y.nbytes < _CACHED_BYTES:
        product = contiguous(x @ y)
    else:
        # SciPy copies y by rows. A few columns at a time, the copy is still cached when it is used.
        product = np.empty((x.shape[0], y.shape[1]), x.dtype)
        for left in range(0, y.shape[1], _WIDE):
            product[:, left : left + _WIDE] = x @ y[:, left : left + _WIDE]
    return scaled(product, alpha, product)


def spgemm(x: Sparse, y: Sparse, alpha: Scalar = 1) -> Sparse:
    """Sparse times sparse."""
    # Of two formats, SciPy would convert y even if that is the larger.
    product = (x.asformat(y.format) if x.nnz < y.nnz else x) @ y
    scaled(product.data, alpha, product.data)
    return product


def spgemm_dense(x: Sparse, y: Sparse, alpha: Scalar = 1) -> Array:
    """Sparse times sparse, as a dense array."""
    if not (native := loops()):
        return np.asarray(spgemm(x, y, alpha).toarray())
    if x.format == y.format == "csc":
        return spgemm_dense(y.T, x.T, alpha).T
    left, right = lines(x), lines(y.tocsr())
    if left[1].dtype != right[1].dtype:
        left, right = (
            (a, i.astype(np.int64), p.astype(np.int64), n) for a, i, p, n in (left, right)
        )
    product = np.zeros((x.shape[0], y.shape[1]), x.dtype)
    native.sparse_times_sparse(*left, *right, x.format == "csc", product)
    return scaled(product, alpha, product)


def spdiagdot(x: Sparse, y: Sparse | Array, alpha: Scalar = 1) -> Array:
    """The diagonal of x y."""
    length = min(x.shape[0], y.shape[1])
    if x.shape[0] != y.shape[1]:
        x, y = x[:length], y[:, :length]
    if isinstance(y, np.ndarray):
        rows, columns = coordinates(x)
        terms = type(x)((x.data * y[columns, rows], x.indices, x.indptr), shape=x.shape)
    else:
        terms = x.multiply(y.T)
    sums = terms @ np.ones(x.shape[1], x.dtype)
    return scaled(sums, alpha, sums)


def gbmm(x: Band, y: Array, alpha: Scalar = 1) -> Array:
    """Band times dense."""
    y = contiguous(y)
    product = np.zeros((x.shape[0], y.shape[1]), x.dtype, "F" if y.flags.f_contiguous else "C")
    if min(len(x.data), y.shape[1]) >= _WIDE:
        _add_panels(x, y, product)
    elif native := loops():
        native.band_times_dense(*x.parts, y, product)
    else:
        for k in x.offsets:
            product[x.rows(k)] += x.diagonal(k)[:, None] * y[x.T.rows(-k)]
    return scaled(product, alpha, product)


def gbgbmm(x: Band, y: Band, alpha: Scalar = 1) -> Band:
    """Band times band."""
    widths = x.below + y.below, x.above + y.above
    if min(len(x.data), len(y.data)) >= max(_WIDE, max(y.shape) / 6):
        return toband(gbmm(x, todense(y), alpha), widths)
    z = Band.zeros((x.shape[0], y.shape[1]), *widths, x.dtype)
    if native := loops():
        native.band_times_band(*x.parts, *y.parts, *z.parts)
    else:
        _add_diagonals(x, y, z)
    scaled(z.data, alpha, z.data)
    return z


def _add_panels(x: Band, y: Array, product: Array) -> None:
    # The spare zeros are what a panel of rows sees on both sides of the band.
    full = unpacked(x.T.by_columns(_PANEL), _PANEL + x.below, x.T.shape).T
    for top in range(0, min(x.shape[0], x.shape[1] + x.below), _PANEL):
        bottom = min(top + _PANEL, x.shape[0])
        rows, columns = slice(top, bottom), slice(max(0, top - x.below), bottom + x.above)
        gemm(full[rows, columns].copy(), y[columns], product[rows])


def _add_diagonals(x: Band, y: Band, z: Band) -> None:
    for p in x.offsets:
        for q in y.offsets:
            # z[i, i + p + q] gains x[i, i + p] y[i + p, i + p + q].
            start = max(0, -p, -p - q)
            count = min(x.shape[0], x.shape[1] - p, y.shape[1] - p - q) - start
            if count > 0:
                left = x.diagonal(p)[start + min(0, p) :][:count]
                right = y.diagonal(q)[start + p + min(0, q) :][:count]
                z.diagonal(p + q)[start + min(0, p + q) :][:count] += left * right
