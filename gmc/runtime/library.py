"""Finds SciPy's BLAS and LAPACK routines, and turns arrays into arguments for them.

SciPy's Python wrappers copy any block that is not contiguous. Its Cython function pointers take
a leading dimension, and ctypes calls them without the GIL. Whatever may start threads stays in this
one library, because the idle threads of a second BLAS would spin against ours.
"""

import ctypes
import struct
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cython_blas, cython_lapack
from threadpoolctl import ThreadpoolController

from gmc.errors import ArgumentError, BlasError

Array = NDArray[Any]
DType = np.dtype[Any]

_PREFIXES = {
    np.dtype(np.float32): "s",
    np.dtype(np.float64): "d",
    np.dtype(np.complex64): "c",
    np.dtype(np.complex128): "z",
}
ELEMENT_TYPES = tuple(_PREFIXES)


def _load(name: str) -> Callable[..., None]:
    capsule = cython_blas.__pyx_capi__.get(name) or cython_lapack.__pyx_capi__[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None)(pointer_in(capsule, name_of(capsule)))


@cache
def routine(name: str, dtype: DType) -> Callable[..., None]:
    """The routine for an element type. Every argument is a pointer, and bytes pass as one."""
    if dtype not in _PREFIXES:
        raise ArgumentError(f"BLAS cannot work on elements of type {dtype}.")
    return _load(_PREFIXES[dtype] + name)


@cache
def blas_pool() -> Any:
    """threadpoolctl's handle on this BLAS, or None. NumPy's wheels bring another."""
    return next((pool for pool in _pools() if pool is not numpy_pool()), numpy_pool())


@cache
def numpy_pool() -> Any:
    """The handle on the BLAS of NumPy's wheel, or None."""
    return next((pool for pool in _pools() if "numpy" in Path(pool.filepath).parent.name), None)


@cache
def _pools() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _integer_type() -> DType:
    """Measure the integer width by how many bytes LAPACK writes for its version number."""
    major, minor, patch = (ctypes.create_string_buffer(b"\xff" * 16) for _ in range(3))
    _load("ilaver")(major, minor, patch)
    width = len(major.raw[:16].rstrip(b"\xff"))
    if width not in (4, 8):
        raise BlasError(f"LAPACK's integers are {width} bytes wide, but gmc needs 4 or 8.")
    return np.dtype(f"i{width}")


INTEGER = _integer_type()
_INTEGER_FORMAT = struct.Struct("i" if INTEGER.itemsize == 4 else "q")


@lru_cache(maxsize=8192)
def integer(value: int) -> bytes:
    try:
        return _INTEGER_FORMAT.pack(value)
    except struct.error:
        raise BlasError(f"{value} does not fit this BLAS's {INTEGER} integers.") from None


def scalar(value: complex, dtype: DType) -> bytes:
    if value in (0, 1, -1):
        return _common_scalar(value, dtype)
    return bytes(dtype.type(value).tobytes())


@cache
def _common_scalar(value: complex, dtype: DType) -> bytes:
    return bytes(dtype.type(value.real).tobytes())


def _pointer_reader() -> Callable[[Array], ctypes.c_void_p]:
    """`array.ctypes` costs more than a small kernel, so read the pointer where NumPy keeps it.

    It is the first field after the object header, which NumPy's C ABI fixes.
    """
    header, field_at = object.__basicsize__, ctypes.c_void_p.from_address

    def from_field(array: Array) -> ctypes.c_void_p:
        return field_at(id(array) + header)

    probe = np.empty(2)[1:]
    if hasattr(ctypes, "pythonapi") and from_field(probe).value == probe.ctypes.data:
        return from_field
    return lambda array: ctypes.c_void_p(array.ctypes.data)


# The result is valid only while the caller holds the array.
pointer = _pointer_reader()


def layout(matrix: Array) -> tuple[bool, int] | None:
    """Whether BLAS sees `matrix` transposed, and its leading dimension; None if it cannot."""
    rows, columns = matrix.shape
    down, across = matrix.strides
    size = matrix.itemsize
    if down == size or rows <= 1:
        if columns <= 1 or rows == 0:
            return False, rows or 1
        if across >= rows * size and not across % size:
            return False, across // size
    if (across == size or columns <= 1) and down >= (columns or 1) * size and not down % size:
        return True, down // size
    return None


def matrix_layout(matrix: Array, dtype: DType) -> tuple[bool, bytes]:
    """The `layout` of a matrix that BLAS may read, with the leading dimension as an argument."""
    if type(matrix) is np.ndarray and matrix.ndim == 2 and matrix.dtype == dtype:
        found = layout(matrix)
        if found and matrix.flags.aligned:
            return found[0], integer(found[1])
    raise _unusable(matrix, f"a {dtype} matrix with contiguous rows or columns")


def vector_increment(vector: Array, dtype: DType) -> bytes:
    if type(vector) is np.ndarray and vector.ndim == 1 and vector.dtype == dtype:
        step, rest = divmod(vector.strides[0], vector.itemsize) if len(vector) > 1 else (1, 0)
        if step > 0 and not rest and vector.flags.aligned:
            # The 32-bit BLAS also computes the last offset in its own integers.
            integer(step * len(vector))
            return integer(step)
    raise _unusable(vector, f"a {dtype} vector with a positive stride")


def result_type(result: Array) -> DType:
    """The element type of an array that BLAS may write."""
    if type(result) is not np.ndarray or not result.flags.writeable:
        raise _unusable(result, "a writeable array")
    return result.dtype


def mismatch(name: str, *arrays: Array) -> ArgumentError:
    shapes = ", ".join(str(array.shape) for array in arrays)
    return ArgumentError(f"{name} cannot work on the shapes {shapes}.")


def _unusable(value: object, needed: str) -> ArgumentError:
    found = type(value).__name__
    if type(value) is np.ndarray:
        found = f"{value.dtype} of shape {value.shape} and strides {value.strides}"
    return ArgumentError(f"BLAS needs {needed}, not {found}.")
