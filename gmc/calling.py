"""Checks what a caller hands to a program, before anything is computed or overwritten."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from gmc.algebra.expressions import Expression, Operand, Output
from gmc.errors import ArgumentError, ShapeError, suggestion
from gmc.runtime.arguments import numeric_array
from gmc.runtime.library import Array, DType

PYTHON_NUMBERS = (int, float, complex)


def bind(names: Sequence[str], positional: Sequence[Any], named: dict[str, Any]) -> dict[str, Any]:
    if len(positional) > len(names):
        raise ArgumentError(
            f"The program takes {len(names)} inputs ({', '.join(names)}), not {len(positional)}."
        )
    bound = dict(zip(names, positional, strict=False))
    if twice := [name for name in bound if name in named]:
        raise ArgumentError(f"{twice[0]} is given both by position and by name.")
    return bound | named


def accepted_shapes(expression: Expression) -> list[tuple[int, ...]]:
    shapes: list[tuple[int, ...]] = [expression.shape]
    if 1 in expression.shape:
        shapes.append((expression.shape[0] * expression.shape[1],))
    elif isinstance(expression, Operand) and "Diagonal" in expression.properties:
        shapes.append((min(expression.shape),))
    return [(), *shapes] if expression.shape == (1, 1) else shapes


def shaped_array(operand: Operand, value: object) -> Array:
    array = numeric_array(value, operand.name)
    if array.shape != operand.shape:
        _require_shape(operand.name, array, operand)
    return array


def promotion_type(value: object, array: Array) -> DType | complex:
    """A Python number stands for itself, so that it does not widen float32 arrays."""
    if type(value) in PYTHON_NUMBERS:
        return 1j if type(value) is complex else 1.0
    return array.dtype


def check_destinations(
    out: Mapping[str, Array] | Array | None, outputs: Sequence[Output], types: Mapping[str, DType]
) -> dict[str, Array]:
    if out is None:
        return {}
    by_name = {output.name: output for output in outputs}
    if not isinstance(out, Mapping) and len(outputs) > 1:
        raise ArgumentError(f"out must map output names to arrays. Outputs: {', '.join(by_name)}.")
    destinations = dict(out) if isinstance(out, Mapping) else {outputs[0].name: out}
    for name, array in destinations.items():
        if name not in by_name:
            raise ArgumentError(
                f"The program has no output '{name}'.{suggestion(str(name), by_name)}"
            )
        if not isinstance(array, np.ndarray) or not array.flags.writeable:
            raise ArgumentError(f"out for {name} must be a writeable NumPy array.")
        if not np.can_cast(types[name], array.dtype):
            raise ArgumentError(
                f"out for {name} is {array.dtype}, but the result is {types[name]}."
            )
        _require_shape(f"out for {name}", array, by_name[name])
    for (one, first), (other, second) in combinations(destinations.items(), 2):
        if np.shares_memory(first, second):
            raise ArgumentError(f"The out arrays for {one} and {other} overlap.")
    return destinations


def _require_shape(name: str, array: Array, declared: Expression) -> None:
    shapes = accepted_shapes(declared)
    if array.shape not in shapes:
        expected = " or ".join(map(str, shapes))
        raise ShapeError(f"{name} must have the shape {expected}, not {array.shape}.")
