"""Checks a program's arguments, and brings them into the form that the kernels take.

The element type must be the program's own, since promotion needs a plan for another type.
"""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from gmc.errors import ArgumentError, ShapeError
from gmc.runtime.library import Array, DType, layout

_ndarray = np.ndarray


def dense(a: Any, name: str, shape: tuple[int, int], dtype: DType) -> Array:
    """A matrix that BLAS can read. It is copied only if neither rows nor columns are contiguous."""
    if type(a) is not _ndarray or a.dtype is not dtype or a.shape != shape:
        _require(a, name, dtype, shape)
    flags = a.flags
    return a if flags.aligned and (flags.forc or layout(a)) else a.copy("K")  # type: ignore[no-any-return]


def vector(a: Any, name: str, shape: tuple[int, int], dtype: DType) -> Array:
    """A row or a column, as a contiguous 1-D array."""
    if type(a) is not _ndarray or a.dtype is not dtype or a.shape != shape:
        _require(a, name, dtype, shape, (shape[0] * shape[1],), *[()] * (shape == (1, 1)))
    return _contiguous(a.ravel())


def diagonal(a: Any, name: str, shape: tuple[int, int], dtype: DType) -> Array:
    """The diagonal of a square diagonal matrix, which may be given as just that."""
    _require(a, name, dtype, shape, shape[:1])
    return _contiguous(a if a.ndim == 1 else a.diagonal())


def padded_diagonal(a: Any, name: str, shape: tuple[int, int], dtype: DType) -> Array:
    """A rectangular diagonal matrix in full, which may be given as its diagonal."""
    _require(a, name, dtype, shape, (min(shape),))
    if a.ndim == 2:
        return dense(a, name, shape, dtype)
    padded = np.zeros(shape, dtype)
    np.fill_diagonal(padded, a)
    return padded


def number(a: Any, name: str, shape: tuple[int, int], dtype: DType) -> Any:
    if type(a) is float or type(a) is dtype.type:
        return dtype.type(a)
    _require(a, name, dtype, (), (1,), shape)
    return a.ravel()[0]


def as_given(result: Array, shape: tuple[int, int], vectors: tuple[Array, ...]) -> Any:
    """A vector result is 1-D if all vector arguments were. An inner product is then a number."""
    for given in vectors:
        if given.ndim == 2:
            return result.reshape(shape)
    return result[0] if shape == (1, 1) else result


def promoted(types: Iterable[DType | complex]) -> DType:
    """NumPy's common type, widened to one that BLAS has. Python numbers count as weak."""
    common = np.result_type(False, *types)
    if common.kind not in "fc":
        return np.dtype(np.float64)
    return np.dtype(np.promote_types(common, np.float32).char)


def converted(result: Any, dtype: DType) -> Any:
    """A result in its own type, after it was computed in the widest type of the formula."""
    return (result if dtype.kind == "c" else result.real).astype(dtype)


def numeric_array(value: object, name: str) -> Array:
    """`value` as a plain array of numbers, refusing whatever that would misread."""
    if type(value) is not _ndarray:
        if isinstance(value, np.ma.MaskedArray):
            raise ArgumentError(f"{name} is a masked array. Pass {name}.filled(...) instead.")
        if hasattr(value, "toarray") or hasattr(value, "todense"):
            raise ArgumentError(f"{name} is sparse, but gmc works on dense arrays only.")
    try:
        is_exact = isinstance(value, numbers.Rational) and not isinstance(value, np.generic)
        array = np.asarray(float(value) if is_exact else value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError) as error:
        raise ArgumentError(f"{name} is not an array of numbers: {error}") from None
    kind = array.dtype.kind
    if kind not in "biufc" or array.itemsize > (16 if kind == "c" else 8):
        raise ArgumentError(f"{name} has elements of type {array.dtype}, which BLAS cannot use.")
    return array


def _require(a: Any, name: str, dtype: DType, *shapes: tuple[int, ...]) -> None:
    if type(a) is not _ndarray or a.dtype != dtype:
        found = a.dtype if type(a) is _ndarray else type(a).__name__
        raise ArgumentError(f"{name} must be an array of {dtype}, not {found}.")
    if a.shape not in shapes:
        expected = " or ".join(map(str, shapes))
        raise ShapeError(f"{name} must have the shape {expected}, not {a.shape}.")


def _contiguous(a: Array) -> Array:
    flags = a.flags
    return a if flags.c_contiguous and flags.aligned else a.copy()
