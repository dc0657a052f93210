"""Runs a plan on every member of a stack."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gmc import engine, specializing
from gmc.codegen.routine import handed_over
from gmc.errors import Error, ShapeError, in_member
from gmc.execution.gathering import Gathering
from gmc.execution.interpreted import PythonEvaluator
from gmc.execution.native import Held, NativeEvaluator, Routine, preparation
from gmc.execution.shortcuts import Repeatable, have_shapes
from gmc.planner.exact import SpecializedPlan
from gmc.planner.plan import Plan, Step, Value
from gmc.planner.ranges import with_checks
from gmc.runtime.library import Array, DType, Shape

# They would take another path in each lane.
EXCLUDED_KERNELS = frozenset(
    (
        "sysv",
        "sytrf",
        "sytrs",
        "sytri",
        "posv_mixed",
        "sysv_mixed",
        "gesv_mixed",
        "permute",
        "guard",
    )
)
# Beyond these, the ordinary kernels fill their vectors and lanes outgrow the cache. The first is
# MOST_ORDER in engine/kernels/lanes.h.
_LARGEST_IN_LANES = 32
_MOST_ELEMENTS_IN_LANES = 10_000
# A lane keeps one running total, whose error grows with its length.
_LONGEST_IN_LANES = 256
# In multiplications, as the engine counts work. Outside lanes, a step has its own overhead.
_WORK_OF_AN_ELEMENT, _WORK_OF_A_STEP = 16, 2000


def common_shape(shapes: Mapping[str, Shape]) -> Shape:
    distinct = set(shapes.values()) - {()}
    try:
        return np.broadcast_shapes(*distinct) if len(distinct) > 1 else next(iter(distinct), ())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise ShapeError(f"The stacks do not broadcast: {listed}.") from None


def member_by_member(
    evaluator: NativeEvaluator | PythonEvaluator,
    arrays: Sequence[Array],
    shape: Shape,
    results: Sequence[Array],
) -> None:
    """Fill `results` with a call for each member."""
    spread = [np.broadcast_to(a, shape + a.shape[-2:]) if a.ndim > 2 else a for a in arrays]
    for index in np.ndindex(shape):
        try:
            computed = evaluator.evaluate(
                [a[index] if a.ndim > 2 else a for a in spread], [None] * len(results)
            )
        except Error as error:
            raise in_member(error, index) from None
        for result, member in zip(results, computed, strict=True):
            result[index] = np.reshape(member, result.shape[-2:])


def estimate(
    steps: Sequence[Step], routine: Routine, dtype: DType, shared: Sequence[Value] = ()
) -> tuple[float, bool]:
    """The work of one member, which does not move `shared` values, and whether it goes in lanes."""
    values = [*routine.inputs, *routine.outputs]
    elements = sum(value.elements for value in values) + routine.workspace
    shapes = [value.shape for value in (*values, *(step.result for step in steps))]
    in_lanes = (
        routine.allows_lanes
        and dtype.kind == "f"
        and max(map(min, shapes)) <= _LARGEST_IN_LANES
        and max(map(max, shapes)) <= _LONGEST_IN_LANES
        and elements <= _MOST_ELEMENTS_IN_LANES
    )
    work = sum(step.flops for step in steps) / 2 * (4 if dtype.kind == "c" else 1)
    work += _WORK_OF_AN_ELEMENT * (elements - sum(value.elements for value in shared))
    is_built = routine.native is not routine.ordinary
    return work + (0 if in_lanes or is_built else _WORK_OF_A_STEP * len(steps)), in_lanes


class NativeStack(Gathering):
    """In `plan`, the operands that all members share count as constants, like the real ones.

    If gathered scalars take one member out of range, all are computed again without.
    """

    def __init__(self, plan: Plan, dtype: DType, constants: Mapping[str, Array]) -> None:
        self._dtype, self._constants = dtype, constants
        super().__init__(plan)

    def _prepare(self) -> None:
        plan = with_checks(self._plan)
        dtype, constants = self._dtype, self._constants
        held: Held = {value: (constants[name],) for name, value in plan.inputs if name in constants}
        self._arguments = [value for name, value in plan.inputs if name not in constants]
        self._needed, specialize = handed_over(plan), isinstance(plan, SpecializedPlan)
        now, later = _split(plan.setup, set(held))
        if now:
            uses = [*self._needed, *(value for step in later for value in step.uses())]
            made = {step.result for step in now}
            kept = [value for value in dict.fromkeys(uses) if value in made]
            held = preparation(now, list(held), kept, dtype, specialize).extend(held)
        self._held = held
        known = [*held, *(value for value in self._arguments if value.constant)]
        self._shared = preparation(later, known, self._needed, dtype, specialize) if later else None
        stacked = [value for value in self._arguments if not value.constant]
        outputs = [value for _, value in plan.outputs]
        one_by_one = specialize and not specializing.suits_lanes(
            plan.steps, stacked + outputs, dtype
        )
        self._routine = Routine(
            plan.steps,
            stacked + self._needed,
            outputs,
            dtype,
            is_stack=True,
            specialize=specialize,
            one_by_one=one_by_one,
        )
        self._work, self._in_lanes = estimate(plan.steps, self._routine, dtype, self._needed)

    @staticmethod
    def suits(plan: Plan) -> bool:
        """The portable kernels are for small matrices, and a member must not call BLAS."""
        return engine.has_wide_vectors() or plan.flops < 10**6

    def _like(self, plan: Plan) -> NativeStack:
        return NativeStack(plan, self._dtype, self._constants)

    def _evaluate(self, arrays: Sequence[Array], shape: Shape) -> Sequence[Array]:
        held = self._held | {v: (a,) for v, a in zip(self._arguments, arrays, strict=True)}
        if self._shared:
            held = self._shared.extend(held)
        inputs = tuple(array for value in self._routine.inputs for array in held[value])
        ranks = bytes([min(array.ndim, 2) for array in inputs])
        matrices = bytes([2] * len(self._plan.outputs))
        try:
            return self._routine.native.run_stack(inputs, ranks, matrices, self._layout(shape))  # type: ignore[no-any-return]
        except Error as error:
            raise in_member(error, np.unravel_index(error.member[0], shape)) from None

    def shortcut(self, call: Repeatable, ranks: bytes, shape: Shape, cores: Sequence[Shape]) -> Any:
        """None if the engine cannot repeat the call.

        `ranks` has the dimensions of a member of each input, and `cores` the shapes of its results.
        """
        if (
            self._shared
            or self._has_left_range
            or not call.needs_no_conversion(self._arguments, ranks, self._dtype)
            or not have_shapes(self._routine.outputs, cores)
        ):
            return None
        inputs = {v: [(a, a.ndim) for a in arrays] for v, arrays in self._held.items()}
        inputs |= {
            v: [(s, r)] for v, s, r in zip(self._arguments, call.sources, ranks, strict=True)
        }
        needed = [each for value in self._routine.inputs for each in inputs[value]]
        return call.shortcut(
            self._routine.native,
            [source for source, _ in needed],
            bytes([rank for _, rank in needed]),
            bytes(map(len, cores)),
            self._layout(call.open_lengths(shape)),
        )

    def _layout(self, shape: Shape) -> tuple[Shape, float, bool]:
        return shape, self._work, self._in_lanes


def _split(steps: Sequence[Step], constants: set[Value]) -> tuple[list[Step], list[Step]]:
    """The steps that need nothing but constants, and the others."""
    now, later = [], []
    for step in steps:
        if constants.issuperset(step.uses()):
            now.append(step)
            constants.add(step.result)
        else:
            later.append(step)
    return now, later
