"""A formula's plans: one for each element type, group of outputs and sparsity that it meets."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, partial
from types import MappingProxyType
from typing import Any

from gmc import engine
from gmc.algebra.formula import Formula
from gmc.execution import native
from gmc.execution.calling import as_array, prepared
from gmc.execution.interpreted import PythonEvaluator
from gmc.execution.once import once
from gmc.execution.runs import native_run
from gmc.execution.sparse import Measured, redeclared
from gmc.planner import Options, make_plan
from gmc.runtime.library import Array, DType

_MOST_FOR_SPARSE = 32


class Variant:
    """One plan, with what runs it on single operands."""

    def __init__(
        self, formula: Formula, options: Options, dtype: DType, constants: Mapping[str, Any]
    ) -> None:
        self.formula, self.options, self.dtype, self.constants = formula, options, dtype, constants
        self.plan = make_plan(formula, options, dtype, constants)
        self.operands = MappingProxyType(
            {each.name: each for each in formula.inputs if each.name not in constants}
        )
        self.outputs = tuple(output.name for output in formula.outputs)
        if constants:
            # The work on constants alone is done now.
            self.evaluator  # noqa: B018

    @once
    def evaluator(self) -> native.NativeEvaluator | PythonEvaluator:
        """It is made on first use, since explaining a plan needs no BLAS."""
        is_mixed = any(step.entry.work for step in (*self.plan.setup, *self.plan.steps))
        is_mixed |= any(value.sparsity and value.sparsity.is_given for _, value in self.plan.inputs)
        if not is_mixed and native.supports(self.plan):
            return native.NativeEvaluator(self.plan, self.dtype, self.prepared_constants)
        dense = native_run if is_mixed and engine.is_ready() else None
        return PythonEvaluator(self.plan, self.dtype, self.prepared_constants, dense)

    @once
    def prepared_constants(self) -> dict[str, Array]:
        return {
            each.name: prepared(each, as_array(self.constants[each.name]), self.dtype)
            for each in self.formula.inputs
            if each.name in self.constants
        }

    @once
    def dependencies(self) -> dict[str, frozenset[str]]:
        return self.formula.dependencies()

    def prepared(self, arrays: Mapping[str, Array]) -> list[Array]:
        return [prepared(each, arrays[name], self.dtype) for name, each in self.operands.items()]


class Variants:
    """The variant that was compiled, and the others, which are planned on first use."""

    def __init__(self, compiled: Variant) -> None:
        self.compiled = compiled
        self._planned = {(compiled.dtype, compiled.outputs): compiled}
        # Sparse arguments come in too many forms to keep a plan, with its constants, for each.
        self._for_sparse = lru_cache(_MOST_FOR_SPARSE)(partial(_variant, compiled))

    def get(
        self, dtype: DType, outputs: tuple[str, ...] = (), sparse: tuple[Measured, ...] = ()
    ) -> Variant:
        """Without `outputs`, it computes them all."""
        key = dtype, outputs or self.compiled.outputs
        if sparse:
            return self._for_sparse(*key, sparse)
        if key not in self._planned:
            self._planned[key] = _variant(self.compiled, *key, ())
        return self._planned[key]


def _variant(
    whole: Variant, dtype: DType, outputs: tuple[str, ...], sparse: tuple[Measured, ...]
) -> Variant:
    formula = whole.formula if outputs == whole.outputs else whole.formula.part(outputs)
    # A part has the declarations as written, and not those of sparse constants.
    declared = {each.name: each for each in whole.formula.inputs}
    formula = replace(formula, inputs=tuple(declared[each.name] for each in formula.inputs))
    formula, names = redeclared(formula, sparse), {each.name for each in formula.inputs}
    constants = {name: value for name, value in whole.constants.items() if name in names}
    return Variant(formula, whole.options, dtype, constants)
