"""The short list of what is known to change nothing and to run none of the user's code."""

import builtins
import copy
import math
import operator
import sys
from collections.abc import Callable, Mapping, Sequence
from types import FunctionType
from typing import Any

import numpy as np
import scipy.linalg

from gmc.tracing.operations import ATTRIBUTES, METHODS
from gmc.tracing.structure import sparse

SCALARS = frozenset(
    {bool, int, float, complex, str, bytes, type(None), type(...), range}
    | {kind for kind in np.sctypeDict.values() if issubclass(kind, np.number | np.bool_)}
)
_LIBRARIES = frozenset(("numpy", "scipy", "pandas", "gmc")) | sys.stdlib_module_names
_LONGEST_INSPECTED = 64
_WRITING = frozenset(("out", "overwrite_a", "overwrite_b", "overwrite_input"))


def _named(owner: object, names: str, positional: int) -> dict[Any, int]:
    return {getattr(owner, name): positional for name in names.split()}


JOINERS = {id(each): each.__getitem__ for each in (np.r_, np.c_)}
# Each function, and how many positional arguments it takes before one that it may write to.
_FUNCTIONS: dict[Any, int] = {
    **_named(builtins, "abs bool complex divmod float int len max min pow range round slice", 9),
    **_named(builtins, "enumerate list reversed sum tuple zip", 9),
    **_named(operator, "add sub mul truediv floordiv mod pow matmul neg pos invert getitem", 2),
    **_named(operator, "and_ or_ xor lshift rshift lt le gt ge eq ne contains", 2),
    **{function: 9 for function in vars(math).values() if type(function) is type(len)},
    **_named(copy, "copy deepcopy", 1),
    **_named(np, "array asarray asanyarray ascontiguousarray atleast_1d atleast_2d copy", 2),
    **_named(np, "shape ndim size isscalar iscomplexobj isrealobj result_type finfo dtype", 2),
    **_named(
        np, "empty empty_like zeros ones full zeros_like ones_like eye identity arange linspace", 3
    ),
    **_named(np, "diag diagonal tril triu transpose reshape ravel squeeze expand_dims", 2),
    **_named(np, "sum prod mean var std min max any all trace cumsum real imag", 2),
    **_named(np, "dot vdot inner outer kron hstack vstack column_stack concatenate stack", 2),
    **_named(np, "where allclose isclose array_equal clip", 3),
    **_named(np, "float32 float64 complex64 complex128 int32 int64", 1),
    **_named(np, "einsum", 64),
    **_named(np, "swapaxes matrix_transpose", 3),
    **_named(np.linalg, "matrix_transpose trace vecdot", 2),
    **_named(np.ma, "getmask is_masked", 1),
    **_named(np.linalg, "inv solve pinv det slogdet norm cholesky qr svd eigh eigvalsh", 2),
    **_named(np.linalg, "multi_dot matrix_power matrix_rank", 2),
    np.linalg.lstsq: 3,
    **_named(scipy.linalg, "inv pinv pinvh det norm qr svd eigh expm lu_factor", 1),
    **_named(scipy.linalg, "solve cholesky cho_factor cho_solve", 2),
    **dict.fromkeys((np.block, *JOINERS.values()), 1),
    scipy.linalg.block_diag: 64,
    scipy.linalg.lstsq: 2,
    **dict.fromkeys(sparse.MAKERS.values(), 3),
    scipy.linalg.lu_solve: 3,
    scipy.linalg.solve_triangular: 5,
    **_named(np.ndarray, "sum mean min max any all astype ravel flatten squeeze item tolist", 2),
    **dict.fromkeys((*ATTRIBUTES.values(), *METHODS.values()), 2),
    METHODS["reshape"]: 9,
    METHODS["transpose"]: 9,
    METHODS["conj"]: 1,
    METHODS["conjugate"]: 1,
}
_BY_IDENTITY = {id(function): count for function, count in _FUNCTIONS.items()}
NAMES = frozenset(getattr(each, "__name__", "").lstrip(".") for each in _FUNCTIONS) | {
    name for name, each in vars(np).items() if type(each) is np.ufunc
}
# These depend on an array's shape and element type alone.
QUERIES = frozenset(
    map(id, (len, np.shape, np.ndim, np.size, np.isscalar, np.iscomplexobj, np.isrealobj))
) | {id(np.ma.getmask), id(np.ma.is_masked)}


class Wrapper:
    """A callable that does what its `_function` does, and may check what its `_parameters` say."""

    _function: Callable[..., Any]
    _parameters: Any
    _checks: bool


def is_inert(value: Any) -> bool:
    """Whether using it runs only Python's and NumPy's own code."""
    kind = type(value)
    if kind is np.ndarray:
        return not value.dtype.hasobject
    if kind is tuple or kind is list:
        return len(value) <= _LONGEST_INSPECTED and all(map(_is_inert_item, value))
    if kind is slice:
        return all(type(each) in SCALARS for each in (value.start, value.stop, value.step))
    return kind in SCALARS or (kind is type and value in SCALARS) or issubclass(kind, np.dtype)


def _is_inert_item(value: object) -> bool:
    # A list may contain itself.
    if type(value) is list:
        return len(value) <= _LONGEST_INSPECTED and all(type(each) in SCALARS for each in value)
    return is_inert(value)


def positional_limit(function: object) -> int:
    """How many positional arguments a pure function may take, or -1 for any other function."""
    if type(function) is np.ufunc:
        # Those of np.frompyfunc call Python.
        return -1 if function.__name__.endswith("(vectorized)") else function.nin
    return _BY_IDENTITY.get(id(function), -1)


def only_reads(function: object, arguments: Sequence[object], named: Mapping[str, object]) -> bool:
    """Whether the call is pure, provided that its arguments are inert."""
    return len(arguments) <= positional_limit(function) and _WRITING.isdisjoint(named)


def is_library(function: FunctionType) -> bool:
    """Whether it belongs to a package whose insides hold nothing for a plan."""
    return str(function.__globals__.get("__name__")).partition(".")[0] in _LIBRARIES


def name_of(function: Any) -> str:
    name = getattr(function, "__name__", type(function).__name__)
    if getattr(function, "__objclass__", None) is np.ndarray:
        return f".{name}"
    is_numpys = type(function) is np.ufunc or getattr(function, "__module__", "") == "numpy"
    return f"np.{name}" if is_numpys else str(name)
