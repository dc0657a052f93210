"""Where the entries of a full array or a canonical CSR array lie."""

from typing import Any

import numpy as np

from gmc.algebra.expressions import Operand


def entry_outside(a: Any, below: int, above: int) -> tuple[int, int] | None:
    """The first place, by rows, that is not zero and lies outside these widths."""
    if isinstance(a, np.ndarray):
        is_outside = (a != 0) & ~band_mask(a.shape, below, above)
        first = int(is_outside.argmax())
        return divmod(first, a.shape[1]) if is_outside.flat[first] else None
    entries = a.tocoo(copy=False)
    offsets = entries.col - entries.row
    outside = np.flatnonzero((offsets < -below) | (offsets > above))
    return (int(entries.row[outside[0]]), int(entries.col[outside[0]])) if outside.size else None


def band_mask(shape: tuple[int, ...], below: int, above: int) -> Any:
    rows, columns = shape
    return np.tri(rows, columns, above, bool) & ~np.tri(rows, columns, -below - 1, bool)


def is_regular_triangle(a: Any) -> bool:
    rows, columns = a.shape
    return bool(a.diagonal().all()) and not (
        entry_outside(a, rows, 0) and entry_outside(a, 0, columns)
    )


def free_widths(operand: Operand) -> tuple[int, int]:
    """The diagonals in which the declared structure leaves room for an entry."""
    below, above = operand.widths or operand.shape
    return (
        0 if "UpperTriangular" in operand.properties else below,
        0 if "LowerTriangular" in operand.properties else above,
    )
