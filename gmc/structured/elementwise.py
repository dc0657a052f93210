"""Sums and scalings of sparse and band matrices. A diagonal is a 1-D array."""

from dataclasses import replace
from typing import Any

import numpy as np

from gmc.runtime.library import Array
from gmc.structured.storage import tosparse
from gmc.structured.values import Band, Scalar, Sparse, scaled, with_entries

_RUN = 2**14


def rowscale(d: Array, y: Sparse | Band, alpha: Scalar = 1) -> Sparse | Band:
    """alpha diag(d) y"""
    return _by_rows(np.multiply, d, y, alpha)


def rowdivide(d: Array, y: Sparse | Band, alpha: Scalar = 1) -> Sparse | Band:
    """alpha diag(d)^-1 y"""
    return _by_rows(np.divide, d, y, alpha)


def spscal(x: Sparse | Band, alpha: Scalar) -> Sparse | Band:
    """alpha x"""
    data = scaled(x.data, alpha)
    return replace(x, data=data) if isinstance(x, Band) else with_entries(x, data)


def spadd(
    x: Any, y: Any, alpha: Scalar = 1, beta: Scalar = 1, overwrite: bool = False
) -> Sparse | Band:
    """alpha x + beta y, for two sparse matrices or two bands. One may be a diagonal instead.

    With `overwrite` one is a band and the other a diagonal, and the band becomes the result.
    """
    if overwrite:
        band, d, alpha, beta = (x, y, alpha, beta) if isinstance(x, Band) else (y, x, beta, alpha)
        scaled(band.data, alpha, band.data)
        band.diagonal()[:] += d if beta == 1 else scaled(d, beta)
        return band
    if isinstance(x, Band) or isinstance(y, Band):
        return _add_bands(x, y, alpha, beta)
    if isinstance(x, np.ndarray):
        x, y, alpha, beta = y, x, beta, alpha
    if isinstance(y, np.ndarray):
        y = tosparse(y) if x.format == "csr" else tosparse(y).T
    x, y = x if alpha == 1 else spscal(x, alpha), y if beta == 1 else spscal(y, beta)
    return x + y


def spdiag(x: Sparse | Band) -> Array:
    """The diagonal of x."""
    return np.array(x.diagonal())


def entries(x: Sparse | Band) -> list[Array]:
    """The numbers that x stores, as views that are short enough to stay in cache."""
    runs = map(x.diagonal, x.offsets) if isinstance(x, Band) else [x.data]
    return [run[at : at + _RUN] for run in runs for at in range(0, len(run), _RUN)]


def _by_rows(operation: np.ufunc, d: Array, y: Sparse | Band, alpha: Scalar) -> Sparse | Band:
    result: Sparse | Band
    if isinstance(y, Band):
        result = Band.zeros(y.shape, y.below, y.above, y.dtype)
        for k in y.offsets:
            operation(y.diagonal(k), d[y.rows(k)], out=result.diagonal(k))
    else:
        spread = np.repeat(d, np.diff(y.indptr)) if y.format == "csr" else d.take(y.indices)
        result = with_entries(y, operation(y.data, spread, out=spread))
    scaled(result.data, alpha, result.data)
    return result


def _add_bands(x: Any, y: Any, alpha: Scalar, beta: Scalar) -> Band:
    shape = x.shape if isinstance(x, Band) else y.shape
    x, y = (z if isinstance(z, Band) else Band(z[None], shape, 0, 0) for z in (x, y))
    if len(x.data) < len(y.data):
        x, y, alpha, beta = y, x, beta, alpha
    total = Band.zeros(shape, max(x.below, y.below), max(x.above, y.above), x.dtype)
    first, second = (total.data[total.below - z.below :][: len(z.data)] for z in (x, y))
    scaled(x.data, alpha, first)
    second += y.data if beta == 1 else scaled(y.data, beta)
    return total
