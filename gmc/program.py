"""A compiled formula: its plan, and the calls that run it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gmc import engine
from gmc.algebra.expressions import Operand
from gmc.algebra.formula import Formula
from gmc.codegen import explanation, python, sources
from gmc.codegen.c_interface import DEFAULT_NAME
from gmc.errors import ArgumentError, OptionError, suggestion
from gmc.execution import native
from gmc.execution.broadcasting import Broadcaster
from gmc.execution.calling import as_array, bind, check_destinations, promotion_type, shaped_array
from gmc.execution.checks import verify
from gmc.execution.foreign import Labels, require_faithful
from gmc.execution.interpreted import PythonEvaluator
from gmc.execution.once import once
from gmc.execution.shortcuts import Repeatable
from gmc.execution.sparse import Measured, is_sparse, measured
from gmc.execution.variants import Variant, Variants
from gmc.planner import Options
from gmc.planner.metrics import metric_name
from gmc.planner.plan import Step
from gmc.runtime.arguments import converted, promoted
from gmc.runtime.library import Array, DType, Shape

LANGUAGES = ("python", "c", "julia")
_MOST_SHORTCUTS = 16
_USUAL_STACK_BYTES = 2**20


class _Call(NamedTuple):
    """Checked arguments in the order of the inputs, and the types that they promote to."""

    arrays: dict[str, Array]
    dtype: DType
    result_types: dict[str, DType]
    sparse: tuple[Measured, ...]


class Program(engine.Dispatcher):
    """Made by `gmc.compile`. Call it with the inputs, by name or in the order of `inputs`.

    A call returns the result, or a tuple of the results in the order of `outputs`. It may be made
    from several threads at once. Arguments of another element type, and stacks, get a plan of
    their own on first use.
    """

    def __init__(
        self,
        formula: Formula,
        options: Options,
        dtype: DType,
        constants: Mapping[str, Any],
        labels: Mapping[str, Labels] | None = None,
    ) -> None:
        self._formula = formula
        self._options = options
        self._dtype = dtype
        self._constants = constants
        self._labels = dict(labels or {})
        self._compiled = Variant(formula, options, dtype, constants)
        self._plan = self._compiled.plan
        self._variants = Variants(self._compiled)
        self._broadcaster = Broadcaster(self._variants)

    def _call(self, /, *arguments: Any, **named: Any) -> Any:
        """The first call with arguments of some types and shapes. The engine repeats it."""
        given = bind(self.inputs, arguments, named)
        call = self._checked(given, check=False)
        results = tuple(self._run(call, None).values())
        is_one_type = all(each == call.dtype for each in call.result_types.values())
        if (
            is_one_type
            and not call.sparse
            and len(given) == len(self.inputs)
            and len(self._shortcuts) < _MOST_SHORTCUTS
        ):
            values = [given[name] for name in self.inputs]
            repeatable = Repeatable(
                values, self.inputs, range(len(values)), len(results) > 1, any_length=True
            )
            ranks = bytes([min(array.ndim, 2) for array in call.arrays.values()])
            shortcut = self._broadcaster.shortcut(self._variants.get(call.dtype), repeatable, ranks)
            self._shortcuts.extend([shortcut] if shortcut else [])
        return results if len(results) > 1 else results[0]

    def run(
        self,
        arguments: Mapping[str, Any],
        *,
        check: bool = False,
        out: Mapping[str, Array] | Array | None = None,
    ) -> dict[str, Any]:
        """Return the results by name.

        `check` verifies that the arguments are finite and have their declared properties.
        `out` maps output names to arrays that receive them; for one output, it may be the array.
        """
        return self._run(self._checked(arguments, check), out)

    def profile(self, arguments: Mapping[str, Any]) -> tuple[float, ...]:
        """Evaluate once, and return the seconds of each of `steps`."""
        call = self._checked(arguments, check=False)
        if call.dtype != self._dtype or any(array.ndim > 2 for array in call.arrays.values()):
            raise ArgumentError(f"The steps are those for single operands of type {self._dtype}.")
        if call.sparse:
            raise ArgumentError(
                f"The steps are not those for {call.sparse[0].name}. Declare its density and band."
            )
        return self.evaluator.profile(self._compiled.prepared(call.arrays))

    @once
    def evaluator(self) -> native.NativeEvaluator | PythonEvaluator:
        """Internal. What runs the plan on single operands."""
        return self._compiled.evaluator

    def shortcut(
        self, call: Repeatable, ranks: bytes, forms: Sequence[tuple[Shape, str]] = ()
    ) -> Any:
        """Internal. What lets the engine repeat the call, or None.

        `ranks` has the dimensions of a member of each input. `forms` has each result's shape and
        order, if they are not the program's own.
        """
        return self._broadcaster.shortcut(self._compiled, call, ranks, forms)

    @once
    def operands(self) -> Mapping[str, Operand]:
        """The declaration of each input, by name. Constants are no longer inputs."""
        return self._compiled.operands

    @once
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs: in order of declaration for text, or else of first use."""
        return tuple(self.operands)

    @once
    def outputs(self) -> tuple[str, ...]:
        return self._compiled.outputs

    @property
    def steps(self) -> tuple[Step, ...]:
        """The kernel calls of one evaluation. Each has `kernel`, `flops` and `cost`."""
        return self._plan.steps

    @property
    def flops(self) -> int:
        """The operations of one evaluation by LAPACK's usual counts, which leave out padding."""
        return self._plan.flops

    @property
    def cost(self) -> Any:
        """The plan's cost in the chosen metric. For a tuple of metrics it is a tuple."""
        return self._plan.cost

    def explain(self) -> str:
        """The inputs, a table of the steps, and the rewrites used."""
        advice = explanation.advice(
            self._plan, self._formula, self._options, self._dtype, self._constants
        )
        return explanation.as_text(self._plan, metric_name(self._options.cost)) + advice

    def source(
        self, language: str = "python", *, name: str = DEFAULT_NAME, standalone: bool = False
    ) -> str:
        """The code for "python", "julia" or "c".

        The last two are planned again with the kernels that they have, and take constants as
        ordinary arguments. In C, `name` is the function's, and `standalone` does without BLAS and
        allocation.
        """
        language = str(language).lower()
        if language not in LANGUAGES:
            hint = suggestion(language, LANGUAGES) or f" Known: {', '.join(LANGUAGES)}."
            raise OptionError(f"Unknown language '{language}'.{hint}")
        if language != "c" and (standalone or name != DEFAULT_NAME):
            option = "Standalone code" if standalone else "A chosen name"
            raise OptionError(f"{option} is for the language 'c', not for '{language}'.")
        problem = self._formula, self._options, self._dtype
        if standalone:
            files = sources.standalone_files(*problem, name)
            if files.stack_bytes > _USUAL_STACK_BYTES:
                size = f"{files.stack_bytes:,} bytes of stack"
                warnings.warn(
                    f"{name} may need {size}. Standalone C is for small matrices.", stacklevel=2
                )
            return files.source
        if language == "c":
            return sources.c_source(*problem, name)
        if language == "julia":
            return sources.julia_source(*problem)
        return python.emit(self._plan, self._dtype)

    def header(self, *, name: str = DEFAULT_NAME) -> str:
        """The header for `source("c", standalone=True)`."""
        return sources.standalone_files(self._formula, self._options, self._dtype, name).header

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process compiles it again."""
        return Program, (self._formula, self._options, self._dtype, self._constants, self._labels)

    def __repr__(self) -> str:
        inputs, outputs = ", ".join(self.inputs), ", ".join(self.outputs)
        return f"<gmc.Program ({inputs}) -> {outputs}; {self.flops:,} FLOPs>"

    def _repr_html_(self) -> str:
        return explanation.as_html(self._plan, metric_name(self._options.cost))

    @once
    def _has_complex_literal(self) -> bool:
        return self._formula.has_complex_literal

    def _checked(self, arguments: Mapping[str, Any], check: bool) -> _Call:
        given = self._arguments(arguments)
        arrays = {name: shaped_array(self.operands[name], value) for name, value in given.items()}
        require_faithful(self._formula, given | self._labels, arrays)
        types = {name: promotion_type(given[name], array) for name, array in arrays.items()}
        types |= {name: promotion_type(v, as_array(v)) for name, v in self._constants.items()}
        literals = [1j] if self._has_complex_literal else []
        dtype = promoted([*types.values(), *literals]) if types else self._dtype
        if check:
            operands = {operand.name: operand for operand in self._formula.inputs}
            for name, value in (arrays | dict(self._constants)).items():
                is_ready = is_sparse(value)
                verify(
                    operands[name],
                    value if is_ready else np.asarray(value, promoted([np.result_type(value)])),
                )
        result_types = self._result_types(types, literals, dtype)
        return _Call(arrays, dtype, result_types, measured(self.operands, arrays))

    def _run(self, call: _Call, out: Mapping[str, Array] | Array | None) -> dict[str, Any]:
        leading = {name: a.shape[:-2] for name, a in call.arrays.items() if a.ndim > 2}
        if leading and (names := [n for n, a in call.arrays.items() if is_sparse(a)]):
            raise ArgumentError(
                f"{names[0]} is sparse, so {next(iter(leading))} cannot be a stack."
            )
        stack_of = self._broadcaster.stack_of(leading) if leading else {}
        destinations = check_destinations(out, self._formula.outputs, call.result_types, stack_of)
        if leading:
            results = self._broadcaster.evaluate(call.arrays, call.dtype, stack_of)
        else:
            variant = self._variants.get(call.dtype, sparse=call.sparse)
            direct = [destinations.get(name) for name in self.outputs]
            computed = variant.evaluator.evaluate(variant.prepared(call.arrays), direct)
            results = dict(zip(self.outputs, computed, strict=True))
        for name, result in results.items():
            if result.dtype != call.result_types[name] and result is not destinations.get(name):
                results[name] = converted(result, call.result_types[name])
        for name, destination in destinations.items():
            if results[name] is not destination:
                result = results[name].toarray() if is_sparse(results[name]) else results[name]
                destination[...] = np.reshape(result, destination.shape)
        return results | destinations

    def _arguments(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        if not isinstance(arguments, Mapping):
            raise ArgumentError(f"run() takes a dict of arrays, not a {type(arguments).__name__}.")
        for name in arguments:
            if name in self._constants:
                raise ArgumentError(f"{name} is a constant of this program, not an argument.")
            if name not in self.operands and name not in self._formula.unused:
                hint = suggestion(str(name), self.inputs) or f" Inputs: {', '.join(self.inputs)}."
                raise ArgumentError(f"The program has no input '{name}'.{hint}")
        if missing := [name for name in self.inputs if name not in arguments]:
            raise ArgumentError(f"No value is given for {', '.join(missing)}.")
        return {name: arguments[name] for name in self.inputs}

    def _result_types(
        self, types: Mapping[str, DType | complex], literals: list[complex], dtype: DType
    ) -> dict[str, DType]:
        """As in NumPy, a result's type comes from the inputs that it depends on."""
        if len(self.outputs) == 1:
            return {self.outputs[0]: dtype}
        return {
            name: promoted([*(types[each] for each in needed), *literals]) if needed else dtype
            for name, needed in self._compiled.dependencies.items()
        }
