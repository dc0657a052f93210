"""Builds a routine's steps as C for their exact sizes, which the engine then calls."""

from collections.abc import Mapping, Sequence

from gmc import engine
from gmc.kernels.kinds import Storage
from gmc.planner.exact import LARGEST_SIZE
from gmc.planner.plan import Step, Value
from gmc.runtime.library import DType
from gmc.specializing import blocks, libraries, recurrences, source

_HELD_AS_ARRAYS = (Storage.DENSE, Storage.DIAGONAL)
_READABLE = (*_HELD_AS_ARRAYS, Storage.SCALAR, Storage.LU)
# Beyond this size, the engine's own products are as fast.
_LARGEST_PRODUCT = 20


def suits_lanes(steps: Sequence[Step], moved: Sequence[Value], dtype: DType) -> bool:
    """Products fill their vectors without lanes, and so save turning the `moved` values.

    A factorization does not, since each pivot waits for the last. The unit is about a nanosecond.
    """
    width = engine.vector_bytes() // dtype.itemsize
    size, flops = max(max(value.shape) for value in moved), sum(step.flops for step in steps)
    dividing = [step for step in steps if step.entry.factors or step.entry.divides]
    pivots = sum(step.special_first[0].shape[0] for step in dividing)
    alone = 8 * pivots + 0.18 * (flops - sum(s.flops for s in dividing)) / min(size, width)
    return size < 4 or (1.2 * sum(value.elements for value in moved) + flops / 4) / width < alone


def build(
    steps: Sequence[Step],
    inputs: Sequence[Value],
    outputs: Sequence[Value],
    dtype: DType,
    is_stack: bool,
    in_lanes: bool,
    carried: Mapping[Value, int] | None = None,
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
    text = source.emit(steps, inputs, outputs, dtype, is_stack, in_lanes, carried)
    loop = blocks.ENTRY * is_stack if carried is None else recurrences.ENTRY
    names = (source.ENTRY * (not in_lanes), source.ENTRY * in_lanes, loop)
    return libraries.addresses_of(names, text) if text else ()
