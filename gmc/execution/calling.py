"""Checks what a caller hands to a program, before anything is computed or overwritten."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from gmc.algebra.expressions import Expression, Operand, Output
from gmc.errors import ArgumentError, ShapeError, suggestion
from gmc.execution.foreign import numeric_array
from gmc.execution.sparse import compressed, is_sparse, typed
from gmc.kernels.kinds import Storage
from gmc.planner.plan import Plan
from gmc.runtime.arguments import padded_diagonal
from gmc.runtime.library import Array, DType, Shape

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


def shaped_array(operand: Operand, value: object, may_be_stack: bool = True) -> Array:
    if type(value) is not np.ndarray and is_sparse(value):
        return compressed(operand, value)  # type: ignore[no-any-return]
    array = numeric_array(value, operand.name)
    if array.shape[-2:] != operand.shape or not (may_be_stack or array.ndim == 2):
        _require_shapes(operand.name, array, accepted_shapes(operand), may_be_stack)
    return array


def as_array(value: Any) -> Array:
    """A checked value. A sparse one stays as it is."""
    return value if is_sparse(value) else np.asarray(value)


def prepared(operand: Operand, array: Array, dtype: DType) -> Array:
    """The array as an evaluator takes it. Scalars stay in double precision."""
    if operand.is_scalar:
        return array.astype(np.promote_types(dtype, np.float64), copy=False)
    if is_sparse(array) or ("Sparse" in operand.declared and _is_held_sparse(operand, array)):
        return typed(operand, array, dtype)  # type: ignore[no-any-return]
    if array.dtype != dtype:
        # A dimension that only repeats is not written out.
        distinct = array[tuple(slice(None if step else 1) for step in array.strides)]
        array = np.broadcast_to(np.asarray(distinct, dtype), array.shape)
    rows, columns = operand.shape
    if array.ndim == 1 and 1 < min(rows, columns) < max(rows, columns):
        return padded_diagonal(array, operand.name, operand.shape, dtype)
    return array


def _is_held_sparse(operand: Operand, array: Array) -> bool:
    rows, columns = operand.shape
    return 1 not in operand.shape and not (array.ndim == 1 and rows == columns)


def result_shapes(plan: Plan, ranks: Iterable[int]) -> list[Shape]:
    """A vector result is 1-D if all vector arguments are. An inner product is then a number."""
    arguments = (value for _, value in plan.inputs if not value.constant)
    vectors = [rank for value, rank in zip(arguments, ranks, strict=True) if value.is_vector]
    is_flat = bool(vectors) and max(vectors) < 2
    return [
        ()
        if value.storage is Storage.SCALAR or (is_flat and value.shape == (1, 1))
        else (value.elements,)
        if is_flat and value.is_vector
        else value.shape
        for _, value in plan.outputs
    ]


def promotion_type(value: object, array: Array) -> DType | complex:
    """A Python number stands for itself, so that it does not widen float32 arrays."""
    if type(value) in PYTHON_NUMBERS:
        return 1j if type(value) is complex else 1.0
    return array.dtype


def check_destinations(
    out: Mapping[str, Array] | Array | None,
    outputs: Sequence[Output],
    types: Mapping[str, DType],
    stacks: Mapping[str, Shape],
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
        shapes = [stacks.get(name, ()) + shape for shape in accepted_shapes(by_name[name])]
        _require_shapes(f"out for {name}", array, shapes)
    for (one, first), (other, second) in combinations(destinations.items(), 2):
        if np.shares_memory(first, second):
            raise ArgumentError(f"The out arrays for {one} and {other} overlap.")
    return destinations


def _require_shapes(
    name: str, array: Array, shapes: list[Shape], may_be_stack: bool = False
) -> None:
    if array.shape not in shapes:
        expected = " or ".join(map(str, shapes))
        rows, columns = max(shapes, key=len)[-2:]
        hint = f" A stack has the shape (..., {rows}, {columns})."
        is_larger = may_be_stack and array.ndim > min(map(len, shapes))
        raise ShapeError(
            f"{name} must have the shape {expected}, not {array.shape}.{hint * is_larger}"
        )
