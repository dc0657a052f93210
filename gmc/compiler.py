"""`gmc.compile`: checks the options, and makes a program."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gmc.algebra.expressions import Expression
from gmc.algebra.formula import Formula
from gmc.errors import ArgumentError, OptionError, suggestion
from gmc.execution.calling import PYTHON_NUMBERS, as_array, promotion_type, shaped_array
from gmc.execution.foreign import labels_of, require_faithful
from gmc.execution.sparse import is_sparse, measured, redeclared
from gmc.kernels import structured
from gmc.kernels.catalogue import CATALOGUE, named
from gmc.kernels.elementwise import HEADROOM
from gmc.language import parse, parse_file
from gmc.planner import Options
from gmc.planner.lowering import Freedom
from gmc.planner.metrics import CostOption
from gmc.program import Program
from gmc.runtime.arguments import promoted
from gmc.runtime.library import ELEMENT_TYPES, DType

Source = Expression | Mapping[str, Expression] | str | os.PathLike[str] | Formula

METHODS = ("default", "paper")
REWRITES = ("exact", "stable", "all")
_ALL_KERNELS = frozenset((*CATALOGUE, HEADROOM))


def compile(
    source: Source,
    *,
    method: str = "default",
    cost: CostOption | None = None,
    kernels: Iterable[str] | None = None,
    constants: Mapping[str, Any] | None = None,
    rewrites: str = "stable",
    dtype: DTypeLike | None = None,
    specialize: bool = False,
) -> Program:
    """Compile an expression, a dict of named expressions, formula text, or the Path of a file.

    method: "paper" is the published algorithm with nothing added.
    cost: "time" (the default), "flops" (the default of the paper's method), "paper", "memory",
        "bytes", a `TimeModel`, a function of a kernel call, or a tuple of these.
    kernels: the names of the kernels that the plan may use.
    constants: values for some operands. They are copied, and work on them alone is done now.
    rewrites: "exact" only reorders and shares products, "stable" adds what keeps the accuracy,
        and "all" adds what may not.
    dtype: the element type to plan for at once. Other types are planned when they are passed.
    specialize: small real plans are built with a C compiler, for their exact sizes, on first use.
    """
    options = options_for(method, cost, kernels, rewrites, specialize)
    formula = _formula(source)
    values = _constant_values(formula, constants or {})
    formula = redeclared(formula, measured({each.name: each for each in formula.inputs}, values))
    types = [promotion_type(value, as_array(value)) for value in values.values()]
    types += [] if dtype is None else [_element_type(dtype)]
    types += [1j] if formula.has_complex_literal else []
    return Program(formula, options, promoted(types), values, labels_of(constants or {}))


def options_for(
    method: str = "default",
    cost: CostOption | None = None,
    kernels: Iterable[str] | None = None,
    rewrites: str = "stable",
    specialize: bool = False,
) -> Options:
    if not isinstance(specialize, bool | np.bool_):
        raise OptionError(f"specialize must be True or False, not {specialize!r}.")
    for option, value, known in (("method", method, METHODS), ("rewrites", rewrites, REWRITES)):
        if not isinstance(value, str) or value not in known:
            hint = suggestion(str(value), known) or f" Use one of {', '.join(known)}."
            raise OptionError(f"Unknown {option} {value!r}.{hint}")
    is_paper = method == "paper"
    return Options(
        Freedom.PAPER if is_paper else Freedom(rewrites),
        cost if cost is not None else "flops" if is_paper else "time",
        _ALL_KERNELS if kernels is None else named(kernels) | {HEADROOM, *structured.KERNELS},
        bool(specialize),
    )


def _formula(source: Source) -> Formula:
    if isinstance(source, Expression):
        return Formula.from_expressions({"result": source})
    if isinstance(source, Mapping):
        return Formula.from_expressions(source)
    if isinstance(source, str):
        if "=" not in source and source.endswith((".la", ".gmc", ".txt")):
            raise ArgumentError(f"A string is formula text. For a file, pass Path({source!r}).")
        return parse(source)
    if isinstance(source, os.PathLike):
        return parse_file(Path(source))
    if isinstance(source, Formula):
        return source
    raise ArgumentError(
        f"Cannot compile a {type(source).__name__}. Pass an expression, formula text, or a Path."
    )


def _constant_values(formula: Formula, constants: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(constants, Mapping):
        raise ArgumentError("constants must be a dict from operand names to arrays.")
    operands = {operand.name: operand for operand in formula.inputs}
    for name in constants:
        if name not in operands and name not in formula.unused:
            hint = suggestion(str(name), operands)
            raise ArgumentError(f"The formula has no operand '{name}' to hold constant.{hint}")
    values, arrays = {}, {}
    for name in constants.keys() & operands.keys():
        array = arrays[name] = shaped_array(operands[name], constants[name], may_be_stack=False)
        copy = array.copy() if is_sparse(array) else array.copy("K")
        values[name] = constants[name] if type(constants[name]) in PYTHON_NUMBERS else copy
    require_faithful(formula, constants, arrays)
    return values


def _element_type(dtype: DTypeLike) -> DType:
    try:
        if np.dtype(dtype) in ELEMENT_TYPES:
            return np.dtype(dtype)
    except (TypeError, ValueError):
        pass
    raise OptionError(f"dtype must be one of {', '.join(map(str, ELEMENT_TYPES))}, not {dtype!r}.")
