"""Builds a routine's steps as C for their exact sizes, which the engine then calls."""

from collections.abc import Sequence

from gmc.kernels.kinds import Storage
from gmc.planner.exact import LARGEST_SIZE
from gmc.planner.plan import Step, Value
from gmc.runtime.library import DType
from gmc.specializing import libraries, source

_HELD_AS_ARRAYS = (Storage.DENSE, Storage.DIAGONAL)
_READABLE = (*_HELD_AS_ARRAYS, Storage.SCALAR, Storage.LU)
# Beyond this size, the engine's own products are as fast.
_LARGEST_PRODUCT = 20


def build(
    steps: Sequence[Step],
    inputs: Sequence[Value],
    outputs: Sequence[Value],
    dtype: DType,
    in_lanes: bool,
) -> tuple[int, ...]:
    """The addresses of the functions in the engine's `Code`, or none if nothing is built."""
    values = [*inputs, *(step.result for step in steps)]
    if (
        dtype.kind != "f"
        or not steps
        or any(step.kernel not in source.WRITERS for step in steps)
        or any(v.storage not in _READABLE or max(v.shape) > LARGEST_SIZE for v in values)
        or any(v.storage not in _HELD_AS_ARRAYS for v in outputs)
    ):
        return ()
    is_products = not any(step.entry.factors or step.entry.divides for step in steps)
    if is_products and max(max(value.shape) for value in values) > _LARGEST_PRODUCT:
        return ()
    text = source.emit(steps, inputs, outputs, dtype, in_lanes)
    names = (source.ENTRY * (not in_lanes), source.ENTRY * in_lanes)
    return libraries.addresses_of(names, text) if text else ()
