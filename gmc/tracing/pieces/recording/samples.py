"""Finds the form of a pure function's result, by calling it on arrays that cost little."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gmc.tracing import costs
from gmc.tracing.nodes import Unsupported
from gmc.tracing.pieces.recording.script import flattened, mapped
from gmc.tracing.purity import name_of

# Each dimension of their results is one of an argument's.
_KEEP_DIMENSIONS = frozenset(
    ("sum", "prod", "mean", "var", "std", "min", "max", "any", "all", "abs", "clip", "tril", "triu")
) | {"dot", "inner", "einsum", "allclose", "isclose", "astype"}
_MOST_ENTRIES = 1024


def is_elementwise(function: Any) -> bool:
    is_operator = getattr(function, "__module__", "") == "_operator"
    return type(function) is np.ufunc or (is_operator and function is not operator.getitem)


def is_solver(function: Any) -> bool:
    return "linalg" in str(getattr(function, "__module__", "")) and function is not np.linalg.norm


def seconds_of(function: Any, arguments: Sequence[Any]) -> float:
    arrays = [each for each in flattened(arguments) if type(each) is np.ndarray]
    seconds: float = costs.CALL + costs.ELEMENT * sum(each.size for each in arrays)
    if is_solver(function) and arrays and arrays[0].ndim > 1:
        return seconds + costs.MULTIPLICATION * int(arrays[0].size * min(arrays[0].shape[-2:]))
    return seconds


def result_for(function: Any, arguments: Sequence[Any], named: Mapping[str, Any]) -> Any:
    """Its entries mean nothing."""
    given = arguments, tuple(named.values())
    arrays = [each for each in flattened(given) if type(each) is np.ndarray]
    sizes = sorted({1, *(size for each in arrays for size in each.shape)})
    may_shrink = (
        is_elementwise(function)
        or getattr(function, "__name__", "").lstrip(".") in _KEEP_DIMENSIONS
    )
    shrinks = is_solver(function) or (may_shrink and any(a.size > _MOST_ENTRIES for a in arrays))

    def small(value: Any) -> Any:
        if type(value) is not np.ndarray:
            return value
        array = np.zeros_like(value, shape=[sizes.index(size) + 1 for size in value.shape])
        if array.ndim > 1:
            array[...] = np.eye(*array.shape[-2:])
        return array

    def finished(value: Any) -> Any:
        if type(value) is not np.ndarray:
            return type(value)(0.625) if isinstance(value, float | np.floating) else value
        if not shrinks:
            return value
        if not all(0 < size <= len(sizes) for size in value.shape):
            raise Unsupported(f"the result of {name_of(function)}")
        make = np.empty_like if value.dtype.kind in "fc" else np.zeros_like
        return make(value, shape=[sizes[size - 1] for size in value.shape])

    positional, values = mapped(small, given) if shrinks else given
    with np.errstate(all="ignore"):
        result = function(*positional, **dict(zip(named, values, strict=True)))
    parts = [each for each in flattened(result) if type(each) is np.ndarray]
    if shrinks and any(np.may_share_memory(a, b) for a in parts for b in flattened(positional)):
        raise Unsupported(f"the view that {name_of(function)} gives")
    if isinstance(result, tuple):
        return getattr(type(result), "_make", tuple)(map(finished, result))
    return finished(result)
