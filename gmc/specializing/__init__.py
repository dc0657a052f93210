"""Builds a routine's steps as C for their exact sizes, which the engine then calls."""

from collections.abc import Sequence

from gmc.kernels.kinds import Storage
from gmc.planner.exact import LARGEST_SIZE
from gmc.planner.plan import Step, Value
from gmc.runtime.library import DType
from gmc.specializing import libraries, source

_HELD_AS_ARRAYS = (Storage.DENSE, Storage.DIAGONAL)
_READABLE = (*_HELD_AS_ARRAYS, Storage.SCALAR, Storage.LU)


def build(
    steps: Sequence[Step],
    inputs: Sequence[Value],
    outputs: Sequence[Value],
    dtype: DType,
    in_lanes: bool,
) -> int:
    """The function's address, or 0 if the engine's own instructions are to run."""
    values = [*inputs, *(step.result for step in steps)]
    if (
        dtype.kind != "f"
        or not steps
        or any(step.kernel not in source.WRITERS for step in steps)
        or any(v.storage not in _READABLE or max(v.shape) > LARGEST_SIZE for v in values)
        or any(v.storage not in _HELD_AS_ARRAYS for v in outputs)
    ):
        return 0
    text = source.emit(steps, inputs, outputs, dtype, in_lanes)
    return libraries.address_of(source.ENTRY, text) if text else 0
