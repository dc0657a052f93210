"""Memory for temporaries and results.

A call borrows one flat array, and the generated code lays its temporaries out in it. Each
concurrent call gets its own, so programs are safe to share between threads.
"""

from collections import deque
from typing import Literal

import numpy as np

from gmc.runtime.elementwise import by_columns
from gmc.runtime.library import Array, DType, pointer

Order = Literal["C", "F"]

# Larger workspaces go back to the system: their page faults are small beside the arithmetic.
KEPT_BYTES = 256 * 2**20
_ALIGNMENT = 64
_idle: deque[Array] = deque(maxlen=4)


def borrow(size: int, dtype: DType) -> Array:
    """Uninitialised memory for `size` elements, aligned to a cache line."""
    needed = size * dtype.itemsize + _ALIGNMENT
    try:
        memory = _idle.pop()
    except IndexError:
        memory = np.empty(0, np.uint8)
    if len(memory) < needed:
        del memory
        memory = np.empty(needed, np.uint8)
    return np.ndarray(size, dtype, memory, -(pointer(memory).value or 0) % _ALIGNMENT)


def give_back(work: Array) -> None:
    memory = work.base
    if isinstance(memory, np.ndarray) and len(memory) <= KEPT_BYTES:
        _idle.append(memory)


def release_workspace() -> None:
    """Free the memory that gmc keeps between calls for its temporaries."""
    _idle.clear()


def block(work: Array, offset: int, size: int) -> Array:
    """A part of the workspace, or new memory if that ends sooner."""
    end = offset + size
    return work[offset:end] if end <= len(work) else np.empty(size, work.dtype)


def matrix(work: Array, offset: int, shape: tuple[int, int], order: Order) -> Array:
    return block(work, offset, shape[0] * shape[1]).reshape(shape, order=order)


def order_of(a: Array) -> Order:
    return "F" if by_columns(a) else "C"


def output(given: Array | None, shape: tuple[int, int], dtype: DType, order: Order) -> Array:
    """The caller's array for a result, or else a new one."""
    return np.empty(shape, dtype, order) if given is None else given
