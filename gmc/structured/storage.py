"""Changes of storage."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gmc.errors import PropertyError
from gmc.runtime.library import Array
from gmc.structured.arguments import measure
from gmc.structured.least_squares import PseudoInverse
from gmc.structured.values import (
    Band,
    Sparse,
    by_rows,
    canonical,
    contiguous,
    coordinates,
    lines,
    loops,
)


def tosparse(x: Any) -> Sparse:
    if isinstance(x, PseudoInverse):
        return by_rows(x.formed())
    if isinstance(x, Band):
        offsets = x.offsets[::-1]
        return sp.dia_array((x.by_columns(), offsets), shape=x.shape).tocsr()
    if not isinstance(x, np.ndarray):
        return x.copy()
    if x.ndim == 2:
        return by_rows(x)
    starts = np.arange(len(x) + 1, dtype=np.int32 if len(x) < 2**31 else np.int64)
    return sp.csr_array((x.copy(), starts[:-1].copy(), starts), shape=(len(x), len(x)))


def todense(x: Any) -> Array:
    if isinstance(x, np.ndarray):
        return contiguous(x) if x.ndim == 2 else np.diag(x)
    if isinstance(x, PseudoInverse):
        return x.formed()
    if isinstance(x, Band):
        full = np.zeros(x.shape, x.dtype)
        x.copy_to(full)
        return full
    return np.asarray(x.toarray())


def toband(x: Any, widths: tuple[int, int] | None = None, name: str = "") -> Band:
    """A dense array is read only within `widths`, which are (below, above) or else measured."""
    if isinstance(x, np.ndarray) and x.ndim == 1:
        band = Band.zeros((len(x), len(x)), *(widths or (0, 0)), x.dtype)
        band.diagonal()[:] = x
        return band
    below, above = widths or measure(x)[1:]
    band = Band.zeros(x.shape, below, above, x.dtype)
    if isinstance(x, np.ndarray) and (native := loops(x)):
        native.dense_to_band(*band.parts, x)
    elif isinstance(x, np.ndarray):
        for k in band.offsets:
            band.diagonal(k)[:] = x.diagonal(k)
    elif not _scatter(x, band):
        # Duplicates may cancel.
        _, lower, upper = measure(canonical(x))
        if lower > below or upper > above:
            raise PropertyError(
                f"{name or 'The matrix'} is not banded with the widths ({below}, {above}): "
                f"its non-zero entries need ({lower}, {upper})."
            )
    return band


def _scatter(x: Sparse, band: Band) -> bool:
    """Add the entries that lie in the band to it. Returns whether all others are zero."""
    if native := loops():
        return bool(
            native.sparse_to_band(*lines(x), *(band if x.format == "csr" else band.T).parts)
        )
    rows, columns = coordinates(x)
    offsets = columns.astype(np.intp) - rows
    inside = (-band.below <= offsets) & (offsets <= band.above)
    places = (offsets + band.below) * band.data.shape[1] + np.minimum(rows, columns)
    np.add.at(band.data.reshape(-1), places[inside], x.data[inside])
    return not x.data[~inside].any()
