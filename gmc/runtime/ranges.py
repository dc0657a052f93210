"""The check that gathered scalars have kept every value in range. gmc/planner/ranges.py has why."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gmc.errors import SingularMatrixError
from gmc.runtime.library import Array

# A value that is all zeros may have underflowed. As written, it then has hardly a digit either.
_ALL_ZEROS = 64.0


class OutOfRange(SingularMatrixError):
    """Tells `in_range` to run the other plan."""


def headroom(
    arrays: Sequence[Array],
    out: Array,
    earlier: Array | None = None,
    spread: Sequence[tuple[complex, int]] = (),
    measure: str = "entries",
    lower: bool = False,
) -> None:
    """out[0] := the factor by which all `arrays` could be scaled either way, at most `earlier`.

    Raises unless that covers the `spread` of some scalars, each with its count.
    """
    limits = np.finfo(out.dtype)
    widest = 1 / float(limits.tiny)
    room = widest if earlier is None else float(earlier[0].real)
    for position, array in enumerate(arrays):
        sizes = abs(array[np.tri(len(array), dtype=bool)] if lower and not position else array)
        largest = float(sizes.max())
        smallest = largest if measure == "largest" else float(sizes.min())
        if not smallest and measure != "products":
            room = min(room, 1 / float(limits.eps) if largest else _ALL_ZEROS)
        if not math.isfinite(largest):
            room = 0
        elif largest:
            smallest = smallest or float(sizes.min(where=sizes > 0, initial=largest))
            below, above = smallest * widest, widest / largest
            if measure == "products":
                below, above = below * smallest, above / largest / array.size
            room = min(room, below, above)
    out[0] = room
    needed = 1.0
    for scalar, count in spread:
        # Nothing is lost beside a zero, and a division by it has a check of its own.
        size = float(abs(scalar)) or 1.0
        needed *= math.prod([max(size, 1 / size)] * count)
    if spread and not needed <= room:
        raise OutOfRange


def attempted(precompute: Callable[..., list[Any]], *constants: Any) -> list[Any] | None:
    """The work on constants with gathered scalars, or None if it fails."""
    try:
        with np.errstate(all="ignore"):
            return precompute(*constants)
    except np.linalg.LinAlgError:
        return None


def in_range(
    gathered: Callable[..., Any],
    ungathered: Callable[..., Any],
    arguments: Sequence[Any],
    first: Sequence[Any] | None = (),
    second: Sequence[Any] = (),
) -> Any:
    """Try the plan that gathers scalars, and then the other. Each has its own leading arguments.

    Any failure counts, since a matrix may be singular only because it has underflowed.
    """
    failure: Exception = OutOfRange()
    try:
        if first is not None:
            with np.errstate(all="ignore"):
                return gathered(*first, *arguments)
    except np.linalg.LinAlgError as error:
        failure = error
    try:
        return ungathered(*second, *arguments)
    except np.linalg.LinAlgError as error:
        is_same = getattr(error, "member", None) == getattr(failure, "member", None)
        # The first plan names an operand, where the second would name a multiple of it.
        raise (failure if is_same and not isinstance(failure, OutOfRange) else error) from None
