"""Runs plans on the engine."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gmc import engine, errors, specializing
from gmc.codegen import instructions
from gmc.codegen.instructions import Origin, ranks_of
from gmc.codegen.routine import error_name, handed_over, is_scalar
from gmc.codegen.scalings import ScaledProduct, fold_scalings
from gmc.execution.calling import result_shapes
from gmc.execution.gathering import Gathering
from gmc.execution.interpreted import PythonEvaluator
from gmc.execution.once import once
from gmc.execution.shortcuts import Repeatable, have_shapes
from gmc.planner.exact import SpecializedPlan
from gmc.planner.plan import Plan, Step, Value
from gmc.planner.ranges import with_checks
from gmc.runtime.library import ELEMENT_TYPES, Array, DType, Shape
from gmc.runtime.ranges import OutOfRange

# The arrays that hold a value between routines.
Held = dict[Value, tuple[Array, ...]]
_ZERO_DIAGONAL, _NOT_DEFINITE, _ZERO_PIVOT = 2, 3, 4
# The ranks that stand for a NumPy scalar, and for a matrix in a given order.
_NUMBER = 3
_ORDERED = {"C": 4, "F": 5}


def supports(plan: Plan) -> bool:
    steps = (*plan.setup, *plan.steps, *(plan.fallback.steps if plan.fallback else ()))
    return engine.is_ready() and all(map(instructions.is_supported, steps))


class Routine:
    """Steps as the engine's instructions. With `own_kernels_only`, BLAS gets no product.

    With `specialize`, one instruction calls code that is built for these steps, where that pays.
    It is for lanes if the routine `is_stack`, unless it goes `one_by_one`. The `ordinary` routine
    then has the instructions. With `carried`, the position of the output that is each state's next
    value, it also has the loop of a recurrence.
    """

    def __init__(
        self,
        steps: Sequence[Step],
        inputs: Sequence[Value],
        outputs: Sequence[Value],
        dtype: DType,
        fallback: Routine | None = None,
        *,
        own_kernels_only: bool = False,
        specialize: bool = False,
        one_by_one: bool = False,
        carried: Mapping[Value, int] | None = None,
        **options: bool,
    ) -> None:
        self.inputs, self.outputs, self._is_by_rows = inputs, outputs, specialize
        if dtype.kind == "f" and not options.get("is_stack") and engine.scales_in_products():
            steps = fold_scalings(steps, outputs)
        encoding = instructions.encode(steps, inputs, outputs, **options)
        self.origins, self.workspace = encoding.origins, encoding.workspace
        element_type = ELEMENT_TYPES.index(dtype)
        on_failure = fallback and fallback.native, own_kernels_only
        self.native: Any = engine.native.Routine(
            element_type, *encoding[:4], partial(_error, encoding.origins), *on_failure
        )
        self.ordinary = self.native
        self.allows_lanes = is_stack = options.get("is_stack", False)
        # What keeps its scalars is work on constants, which is not repeated.
        if not specialize or options.get("keeps_scalars"):
            return
        steps, outputs = instructions.without_scalar_outputs(steps, outputs)
        in_lanes = is_stack and not one_by_one
        if addresses := specializing.build(
            steps, inputs, outputs, dtype, is_stack, in_lanes, carried
        ):
            self.allows_lanes = in_lanes
            built = instructions.encode_built(steps, inputs, outputs)
            self.native = engine.native.Routine(
                element_type,
                (*built.records, self.ordinary),
                *built[1:4],
                partial(_error_behind_built, encoding.origins),
                *on_failure,
                *addresses,
            )

    def extend(self, held: Held) -> Held:
        """`held` with the outputs, for a routine that keeps its scalars."""
        arrays = tuple(array for value in self.inputs for array in held[value])
        ranks = b"".join(map(ranks_of, self.outputs))
        results = iter(self.native.run(arrays, ranks_in(arrays), ranks, (None,) * len(ranks), 0)[0])
        if self._is_by_rows:
            # Built code would copy any other layout on each call.
            results = (np.asarray(each, order="C") for each in results)
        return held | {v: tuple(next(results) for _ in ranks_of(v)) for v in self.outputs}


def ranks_in(arrays: Sequence[Array]) -> bytes:
    return bytes([array.ndim for array in arrays])


def preparation(
    steps: Sequence[Step],
    known: Sequence[Value],
    needed: Sequence[Value],
    dtype: DType,
    specialize: bool = False,
) -> Routine:
    """The routine that computes those of the `needed` values that are not `known`."""
    outputs = [value for value in needed if value not in known]
    return Routine(steps, known, outputs, dtype, specialize=specialize, keeps_scalars=True)


class NativeEvaluator(Gathering):
    """A plan on single operands. Each is an array as `calling.prepared` makes it."""

    def __init__(
        self, plan: Plan, dtype: DType, constants: Mapping[str, Array], **options: bool
    ) -> None:
        self._dtype, self._constants, self._options = dtype, constants, options
        super().__init__(plan)

    def _prepare(self) -> None:
        plan = with_checks(self._plan)
        dtype, constants, options = self._dtype, self._constants, self._options
        self._arguments = [value for _, value in plan.inputs if not value.constant]
        held: Held = {value: (constants[name],) for name, value in plan.inputs if value.constant}
        folded, specialize = handed_over(plan), isinstance(plan, SpecializedPlan)
        if plan.setup:
            held = preparation(plan.setup, list(held), folded, dtype, specialize).extend(held)
        self._folded = tuple(array for value in folded for array in held[value])

        def routine(plan: Plan, fallback: Routine | None = None) -> Routine:
            outputs = [value for _, value in plan.outputs]
            inputs = [*self._arguments, *folded]
            return Routine(
                plan.steps,
                inputs,
                outputs,
                dtype,
                fallback,
                specialize=specialize,
                carried=None,
                **options,
            )

        self._routine = routine(plan, routine(plan.fallback) if plan.fallback else None)

    def profile(self, arrays: Sequence[Array]) -> tuple[float, ...]:
        if self._plan.ungathered:
            return self._unchecked.profile(arrays)
        seconds: dict[Step, float] = defaultdict(float)
        measured = self._run(arrays, (None,) * len(self._plan.outputs), timed=True)[1]
        for (step, _), each in zip(self._routine.origins, measured.tolist(), strict=True):
            seconds[step.origin if isinstance(step, ScaledProduct) else step] += each
        return tuple(seconds[step] for step in self._plan.steps)

    def shortcut(self, call: Repeatable, forms: Sequence[tuple[Shape, str]] = ()) -> Any:
        """None if the engine cannot repeat the call.

        `forms` has each result's shape and order, if they are not the program's own.
        """
        ranks = bytes([np.ndim(each) for each in call.inputs])
        # A shortcut that fails comes back here, and would be added once more each time.
        if self._has_left_range or not call.needs_no_conversion(
            self._arguments, ranks, self._dtype
        ):
            return None
        forms = forms or [(shape, "") for shape in result_shapes(self._plan, ranks)]
        if not have_shapes(self._routine.outputs, [shape for shape, _ in forms]):
            return None
        return call.shortcut(
            self._routine.native,
            (*call.sources, *self._folded),
            ranks + ranks_in(self._folded),
            bytes([_output_rank(*form) for form in forms]),
        )

    def _like(self, plan: Plan) -> NativeEvaluator | PythonEvaluator:
        if supports(plan):
            return NativeEvaluator(plan, self._dtype, self._constants, **self._options)
        return PythonEvaluator(plan, self._dtype, self._constants)

    @once
    def _unchecked(self) -> NativeEvaluator:
        plan = replace(self._plan, ungathered=None)
        return NativeEvaluator(plan, self._dtype, self._constants, **self._options)

    def _evaluate(self, arrays: Sequence[Array], out: Sequence[Array | None]) -> Sequence[Any]:
        """A result is written straight into its array in `out` where that is possible."""
        direct = tuple(each if self._can_fill(each, arrays) else None for each in out)
        return self._run(arrays, direct, timed=False)[0]  # type: ignore[no-any-return]

    def _run(self, arrays: Sequence[Array], out: tuple[Array | None, ...], timed: bool) -> Any:
        inputs = (*arrays, *self._folded)
        ranks = ranks_in(inputs)
        shapes = result_shapes(self._plan, ranks[: len(arrays)])
        routine = self._routine.ordinary if timed else self._routine.native
        return routine.run(inputs, ranks, bytes(map(_output_rank, shapes)), out, timed)

    def _can_fill(self, out: Array | None, inputs: Sequence[Array]) -> bool:
        return (
            type(out) is np.ndarray
            and out.ndim == 2
            and min(out.shape) > 1
            and out.dtype == self._dtype
            and out.flags.aligned
            and (_has_whole_rows(out) or _has_whole_rows(out.T))
            and not any(np.may_share_memory(out, array) for array in inputs)
        )


def _has_whole_rows(array: Array) -> bool:
    """As a block of a larger array by rows has, within the reach of BLAS's integers."""
    step, rest = divmod(array.strides[0], array.itemsize)
    return array.strides[1] == array.itemsize and not rest and array.shape[1] <= step < 2**31


def _output_rank(shape: Shape, order: str = "") -> int:
    return _ORDERED[order] if order and len(shape) == 2 else len(shape) or _NUMBER


def _error_behind_built(
    origins: list[Origin], status: int, _: int, place: int, member: int
) -> errors.Error:
    position, at = divmod(place, len(origins))
    return _error(origins, status, at, position, member)


def _error(origins: list[Origin], status: int, at: int, position: int, member: int) -> errors.Error:
    step, culprit = origins[at]
    name = error_name(culprit)
    error: errors.Error
    if status == _ZERO_DIAGONAL:
        error = errors.zero_diagonal(name, None if is_scalar(culprit) else position)
    elif status == _NOT_DEFINITE:
        error = errors.not_definite(name, position)
    elif status == _ZERO_PIVOT:
        error = errors.zero_pivot(name, "LDL^T" if step.kernel.startswith("sy") else "LU")
    else:
        error = OutOfRange() if step.kernel == "headroom" else errors.inaccurate()
    if member >= 0:
        error.member = (member,)
    return error
