"""Turns what a caller hands over into plain arrays, and refuses what that would misread."""

import numbers
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gmc.algebra import expressions as algebra
from gmc.algebra.formula import Formula
from gmc.algebra.structure.expressions import Blocks, Kronecker, PseudoInverse
from gmc.errors import ArgumentError
from gmc.execution.sparse import is_sparse
from gmc.runtime.library import Array

_EXACT_INTEGERS = 2**53
# What marks the arrays of other libraries whose products are NumPy's: the array API, Dask, and
# pandas and xarray, whose labels are checked below.
_ARRAY_MARKS = ("__dlpack__", "__array_namespace__", "__dask_graph__", "axes", "dims")


def numeric_array(value: Any, name: str) -> Array:
    if type(value) is not np.ndarray:
        _require_plain_rules(value, name)
    try:
        is_exact = isinstance(value, numbers.Rational) and not isinstance(value, np.generic)
        array = np.asarray(float(value) if is_exact else value)
    except (TypeError, ValueError, OverflowError) as error:
        raise ArgumentError(f"{name} is not an array of numbers: {error}") from None
    kind = array.dtype.kind
    if kind not in "biufc" or array.itemsize > (16 if kind == "c" else 8):
        raise ArgumentError(f"{name} has elements of type {array.dtype}, which BLAS cannot use.")
    return array


def require_faithful(
    formula: Formula, given: Mapping[str, Any], arrays: Mapping[str, Array]
) -> None:
    """Refuse integers that floating point would change, and labels that are out of order.

    `given` may also have the `Labels` of constants.
    """
    for name, array in arrays.items():
        value = given[name]
        if (type(value) is np.ndarray or is_sparse(value)) and value.dtype.kind in "fc":
            continue
        if is_sparse(value):
            value = array = value.data if value.format in ("csr", "csc") else value.tocoo().data
        changed = _changed_integer(value, array)
        # A lone number can cancel only in a sum.
        if changed is not None and (array.size > 1 or _has_sum(formula)):
            raise ArgumentError(
                f"{name} holds the integer {changed}, which floating point would change. Subtract "
                f"an offset first, or convert {name} to float if the rounding does no harm."
            )
    if labelled := labels_of(given):
        known: dict[algebra.Expression, Axes] = {}
        for output in formula.outputs:
            known[output] = _axes_of(output, labelled, known)


def _require_plain_rules(value: Any, name: str) -> None:
    kind = type(value)
    if isinstance(value, np.ma.MaskedArray):
        raise ArgumentError(f"{name} is a masked array. Pass {name}.filled(...) instead.")
    if hasattr(kind, "toarray") or hasattr(kind, "todense"):
        raise ArgumentError(f"{name} is sparse, but not SciPy's kind. Convert it to a csr_array.")
    if isinstance(value, np.ndarray):
        rules = ("__matmul__", "__rmatmul__", "__array_ufunc__")
        is_plain = all(getattr(kind, rule) is getattr(np.ndarray, rule) for rule in rules)
    else:
        is_plain = not hasattr(kind, "__matmul__") or any(hasattr(kind, m) for m in _ARRAY_MARKS)
    if not is_plain:
        raise ArgumentError(
            f"{name} is a {kind.__name__}, which has its own rules for @. "
            f"Pass numpy.asarray({name}) if the plain numbers are meant."
        )


def _changed_integer(value: Any, array: Array) -> int | None:
    if type(value) is int:
        return value if float(value) != value else None
    if array.dtype.kind not in "iu" or array.itemsize < 8 or not array.size:
        return None
    if array.min() >= -_EXACT_INTEGERS and array.max() <= _EXACT_INTEGERS:
        return None
    large = map(int, array[abs(array.astype(float)) >= _EXACT_INTEGERS])
    return next((each for each in large if float(each) != each), None)


def _has_sum(formula: Formula) -> bool:
    nodes = (node for output in formula.outputs for node in output.definition.walk())
    return any(isinstance(node, algebra.Sum) for node in nodes)


class Axis(NamedTuple):
    """`labels` is a pandas index. xarray also names the dimension, among the operand's `names`."""

    operand: str
    labels: Any
    name: Any = None
    names: tuple[Any, ...] = ()


Axes = tuple[Axis | None, Axis | None]


class Labels(tuple[Axis, ...]):
    """The axes of a pandas or xarray object."""


def labels_of(given: Mapping[str, Any]) -> dict[str, Labels]:
    found = {name: value for name, value in given.items() if type(value) is Labels}
    for name, value in given.items():
        if not hasattr(type(value), "to_numpy"):
            continue
        if hasattr(type(value), "axes"):
            found[name] = Labels(Axis(name, labels) for labels in value.axes)
        elif hasattr(type(value), "indexes"):
            names = tuple(value.dims)
            found[name] = Labels(Axis(name, value.indexes.get(d), d, names) for d in names)
    return found


def _axes_of(
    node: algebra.Expression, labelled: Mapping[str, Labels], known: dict[algebra.Expression, Axes]
) -> Axes:
    def inner(part: algebra.Expression) -> Axes:
        if part not in known:
            known[part] = _axes_of(part, labelled, known)
        return known[part]

    def times(left: Axes, right: Axes) -> Axes:
        _agreed(left[1], right[0])
        return left[0], right[1]

    def plus(left: Axes, right: Axes) -> Axes:
        return _agreed(left[0], right[0]), _agreed(left[1], right[1])

    match node:
        case algebra.Operand() if node.name in labelled:
            return _axes_given(node, labelled[node.name])
        case algebra.Output():
            return inner(node.definition)
        case algebra.Product():
            return reduce(times, map(inner, node.factors))
        case algebra.Sum():
            return reduce(plus, map(inner, node.terms))
        case algebra.Transpose() | algebra.Inverse():
            return inner(node.operand)[::-1]
        case algebra.Conjugate():
            return inner(node.operand)
        case algebra.Scale():
            inner(node.scalar)
            return inner(node.operand)
        case algebra.Slice() | Kronecker() | Blocks():
            for part in node.children:
                inner(part)
        case PseudoInverse():
            return inner(node.operand)[::-1]
        case algebra.Function():
            # A diagonal keeps the labels along it.
            along = next(filter(None, inner(node.operand)), None)
            return along if node.shape[0] > 1 else None, along if node.shape[1] > 1 else None
    return None, None


def _axes_given(operand: algebra.Operand, axes: Labels) -> Axes:
    if len(axes) > 1:
        return axes[-2], axes[-1]
    rows, columns = (axes[0] if axes and size > 1 else None for size in operand.shape)
    return rows, columns


def _agreed(one: Axis | None, other: Axis | None) -> Axis | None:
    """Labels that have nothing in common leave only the positions to go by."""
    if one is None or other is None:
        return one or other
    is_crossed = one.name != other.name and (one.name in other.names or other.name in one.names)
    has_labels = one.labels is not None and other.labels is not None
    if is_crossed or (
        has_labels and not one.labels.equals(other.labels) and set(one.labels) & set(other.labels)
    ):
        raise ArgumentError(
            f"The labels of {one.operand} and {other.operand} are not in the same order, and gmc "
            "goes by position. Align them first, or pass .to_numpy() if positions are meant."
        )
    return one
