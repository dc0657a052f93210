"""Calls with stacks: which results are stacks, and the plan that computes each group of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from gmc.errors import NoKernelError
from gmc.execution import native, stacks
from gmc.execution.calling import result_shapes
from gmc.execution.shortcuts import Repeatable
from gmc.execution.variants import Variant, Variants
from gmc.planner import Options, make_plan
from gmc.runtime.library import Array, DType, Shape


class Broadcaster:
    """A stack has a plan for each variant, and for each set of inputs that its members share."""

    def __init__(self, variants: Variants) -> None:
        self._variants = variants
        self._stacks: dict[tuple[Variant, frozenset[str]], stacks.NativeStack | None] = {}

    def stack_of(self, leading: Mapping[str, Shape]) -> dict[str, Shape]:
        """As in NumPy, a result is a stack of the inputs that it depends on."""
        return {
            output: stacks.common_shape({n: leading[n] for n in leading if n in needed})
            for output, needed in self._variants.compiled.dependencies.items()
        }

    def evaluate(
        self, given: Mapping[str, Array], dtype: DType, stack_of: Mapping[str, Shape]
    ) -> dict[str, Any]:
        groups: dict[Shape, list[str]] = defaultdict(list)
        for name, shape in stack_of.items():
            groups[shape].append(name)
        results: dict[str, Any] = {}
        for shape, names in groups.items():
            variant = self._variants.get(dtype, tuple(names))
            arrays = variant.prepared(given)
            computed = (
                self._evaluate_stack(variant, arrays, shape)
                if shape
                else variant.evaluator.evaluate(arrays, [None] * len(variant.outputs))
            )
            results |= {n: r for n, r in zip(variant.outputs, computed, strict=True) if n in names}
        whole = self._variants.compiled
        cores = result_shapes(whole.plan, [array.ndim for array in given.values()])
        return {
            name: results[name].reshape(stack_of[name] + core)[()]
            for name, core in zip(whole.outputs, cores, strict=True)
        }

    def shortcut(
        self,
        variant: Variant,
        call: Repeatable,
        ranks: bytes,
        forms: Sequence[tuple[Shape, str]] = (),
    ) -> Any:
        """What lets the engine repeat a call, with stacks or without, or None."""
        given = zip(variant.operands, call.inputs, ranks, strict=True)
        leading = {n: a.shape[: a.ndim - r] for n, a, r in given if getattr(a, "ndim", 0) > r}
        if not leading:
            return variant.evaluator.shortcut(call, forms)
        shape, *others = set(self.stack_of(leading).values())
        shared = frozenset(variant.operands.keys() - leading.keys())
        if others or not shape or not (stack := self._stack(variant, shared)):
            return None
        cores = [whole[len(shape) :] for whole, _ in forms] or result_shapes(variant.plan, ranks)
        return stack.shortcut(call, ranks, shape, cores)

    def _evaluate_stack(
        self, variant: Variant, arrays: Sequence[Array], shape: Shape
    ) -> Sequence[Array]:
        shared = frozenset(n for n, a in zip(variant.operands, arrays, strict=True) if a.ndim <= 2)
        if (stack := self._stack(variant, shared)) and 0 not in shape:
            return stack.evaluate(arrays, shape)
        results = [np.empty(shape + each.shape, variant.dtype) for each in variant.formula.outputs]
        stacks.member_by_member(variant.evaluator, arrays, shape, results)
        return results

    def _stack(self, variant: Variant, shared: frozenset[str]) -> stacks.NativeStack | None:
        if (variant, shared) not in self._stacks:
            self._stacks[variant, shared] = _plan_stack(variant, shared)
        return self._stacks[variant, shared]


def with_one_path(options: Options) -> Options:
    """Without the kernels whose course depends on the data."""
    kernels = [each for each in options.kernels if each.name not in stacks.EXCLUDED_KERNELS]
    return replace(options, kernels=frozenset(kernels))


def _plan_stack(variant: Variant, shared: frozenset[str]) -> stacks.NativeStack | None:
    options = with_one_path(variant.options)
    with suppress(NoKernelError):
        common = shared.union(variant.constants)
        plan = make_plan(variant.formula, options, variant.dtype, common, is_stack=True)
        if native.supports(plan) and stacks.NativeStack.suits(plan):
            return stacks.NativeStack(plan, variant.dtype, variant.prepared_constants)
    return None
