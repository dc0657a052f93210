"""Products with a sparse or a band matrix. Each is multiplied by `alpha`."""

import numpy as np

from gmc.runtime.library import Array
from gmc.structured.values import Band, Scalar, Sparse, contiguous, coordinates, scaled


def spmm(x: Sparse, y: Array, alpha: Scalar = 1) -> Array:
    """Sparse times dense."""
    product = contiguous(x @ y)
    return scaled(product, alpha, product)


def spgemm(x: Sparse, y: Sparse, alpha: Scalar = 1) -> Sparse:
    """Sparse times sparse."""
    product = x @ y
    scaled(product.data, alpha, product.data)
    return product


def spgemm_dense(x: Sparse, y: Sparse, alpha: Scalar = 1) -> Array:
    """Sparse times sparse, as a dense array."""
    return np.asarray(spgemm(x, y, alpha).toarray())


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
    product = np.zeros((x.shape[0], y.shape[1]), x.dtype)
    for k in x.offsets:
        product[x.rows(k)] += x.diagonal(k)[:, None] * y[x.T.rows(-k)]
    return scaled(product, alpha, product)


def gbgbmm(x: Band, y: Band, alpha: Scalar = 1) -> Band:
    """Band times band."""
    z = Band.zeros((x.shape[0], y.shape[1]), x.below + y.below, x.above + y.above, x.dtype)
    for p in x.offsets:
        for q in y.offsets:
            # z[i, i + p + q] gains x[i, i + p] y[i + p, i + p + q].
            start = max(0, -p, -p - q)
            count = min(x.shape[0], x.shape[1] - p, y.shape[1] - p - q) - start
            if count > 0:
                left = x.diagonal(p)[start + min(0, p) :][:count]
                right = y.diagonal(q)[start + p + min(0, q) :][:count]
                z.diagonal(p + q)[start + min(0, p + q) :][:count] += left * right
    scaled(z.data, alpha, z.data)
    return z
