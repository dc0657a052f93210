"""Cuts a step's plan into stages, by what each value depends on, and makes their routines."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import IntFlag
from functools import reduce
from itertools import accumulate, pairwise, starmap
from operator import or_

from gmc import engine
from gmc.algebra.formula import Formula
from gmc.algebra.properties import HERMITIAN, SYMMETRIC
from gmc.codegen.instructions import ranks_of
from gmc.errors import NoKernelError
from gmc.execution import native, stacks
from gmc.execution.broadcasting import with_one_path
from gmc.execution.native import Routine
from gmc.kernels.elementwise import SCAL
from gmc.kernels.kinds import Kind, Storage
from gmc.planner import Options, make_plan
from gmc.planner.choices import unary_call
from gmc.planner.exact import SpecializedPlan
from gmc.planner.plan import Plan, Step, Value, View
from gmc.runtime.library import DType, Shape
from gmc.tracing.nodes import Unsupported


class Varies(IntFlag):
    """Whether a value may differ from one series to the next, and from one step to the next."""

    NEVER = 0
    BY_SERIES = 1
    BY_STEP = 2
    BY_BOTH = 3

    @classmethod
    def of(cls, by_step: bool, series: Shape) -> Varies:
        return cls(2 * by_step + bool(series))


class Stage:
    """A routine, with the work of one member and whether members go in lanes.

    `following` has each state's next value, if this stage is all of a step.
    """

    def __init__(
        self,
        varies: Varies,
        steps: Sequence[Step],
        inputs: Sequence[Value],
        outputs: Sequence[Value],
        dtype: DType,
        specialize: bool,
        following: Mapping[Value, Value] | None,
    ) -> None:
        is_stack = Varies.BY_SERIES in varies
        self.varies, self.inputs, self.outputs = varies, inputs, outputs
        self.output_ranks = b"".join(map(ranks_of, outputs))
        # Which of the routine's arrays hold each output.
        ends = pairwise(accumulate((len(ranks_of(value)) for value in outputs), initial=0))
        self.output_parts = list(zip(outputs, starmap(slice, ends), strict=True))
        carried = None
        if following is not None:
            carried = {v: outputs.index(following[v]) for v in inputs if v in following}
        self.routine = Routine(
            steps,
            inputs,
            outputs,
            dtype,
            is_stack=is_stack,
            keeps_scalars=not varies,
            specialize=specialize and Varies.BY_STEP in varies,
            carried=carried,
        )
        self.work, self.in_lanes = stacks.estimate(steps, self.routine, dtype)


def _kept_symmetric(plan: Plan, state: str, following: str) -> Plan:
    """Mirrors the next value of a symmetric state, where the plan does not know that it is one.

    Rounding leaves (I - K H) P a little skew. A plan that takes P for its transpose would not damp
    that as the step as written does, and it could grow from one step to the next.
    """
    outputs = dict(plan.outputs)
    before, after = dict(plan.inputs)[state], outputs[following]
    symmetry = before.properties & (SYMMETRIC | HERMITIAN)
    if not symmetry or before.is_flat or after.properties & (SYMMETRIC | HERMITIAN):
        return plan
    # A symmetric result of any kernel but a copy is mirrored.
    result = replace(after, properties=after.properties | symmetry)
    call = unary_call(SCAL, Kind(*after.shape, result.properties))
    steps = (*plan.steps, Step(call, 0, (View(after),), result))
    return replace(plan, steps=steps, outputs=tuple((outputs | {following: result}).items()))


class Stages:
    """Some of the four stages may be missing. `carried` pairs inputs with their next values."""

    def __init__(
        self,
        formula: Formula,
        options: Options,
        dtype: DType,
        inputs: Mapping[str, Varies],
        outputs: Mapping[str, Varies],
        carried: Sequence[tuple[str, str]],
    ) -> None:
        if not engine.is_ready():
            raise Unsupported("its absence")
        is_stack = Varies.BY_BOTH in outputs.values()
        most = Varies.BY_BOTH if is_stack else Varies.BY_STEP
        cheap = [name for name, varies in inputs.items() if varies != most]
        try:
            plan = make_plan(formula, with_one_path(options), dtype, cheap, is_stack)
        except NoKernelError as error:
            raise Unsupported(f"this formula: {error}") from None
        self.specialize = specialize = isinstance(plan, SpecializedPlan)
        # Scalars stay where they were written, so that no step has to check its ranges.
        plan = plan.ungathered() if plan.ungathered else plan
        for pair in carried:
            plan = _kept_symmetric(plan, *pair)
        self.plan = plan
        self._steps = (*plan.setup, *plan.steps)
        if any(value.sparsity and value.sparsity.is_given for _, value in plan.inputs):
            raise Unsupported("a sparse matrix")
        if not native.supports(plan) or any(step.entry.work for step in self._steps):
            raise Unsupported("a kernel that is not one of its instructions")
        if is_stack and not stacks.NativeStack.suits(plan):
            raise Unsupported("a stack of large matrices on portable vectors")
        self.varies = {value: inputs[name] for name, value in plan.inputs}
        self._half_filled: set[Value] = set()
        for step in self._steps:
            self.varies[step.result] = reduce(or_, map(self.varies.get, step.uses()), Varies.NEVER)
            if step.entry.lower_only or (step.addend and step.addend.value in self._half_filled):
                self._half_filled.update([step.result] if step.result.partial else [])
        self.steps: dict[Varies, list[Step]] = {}
        self.by_variation: dict[Varies, Stage] = {}
        given = {value for _, value in plan.inputs}
        needed: list[Value] = []
        following = {dict(plan.inputs)[a]: dict(plan.outputs)[b] for a, b in carried}
        for varies in sorted(Varies.__members__.values(), reverse=True):
            wanted = [value for name, value in plan.outputs if outputs.get(name) == varies]
            if any(self.varies[value] | varies != varies for value in wanted):
                raise Unsupported("a result that all series share, but that depends on a stack")
            wanted += [v for v in needed if self.varies[v] == varies and v not in given]
            if wanted := list(dict.fromkeys(wanted)):
                steps, reads = self._gather(varies, wanted)
                # The engine wants the values that come from the same step last.
                reads.sort(key=lambda v: v not in given and self.varies[v] == Varies.BY_STEP)
                self.steps[varies] = steps
                self.by_variation[varies] = Stage(
                    varies,
                    steps,
                    reads,
                    wanted,
                    dtype,
                    specialize,
                    following if varies == most == Varies.BY_STEP else None,
                )
                needed += reads

    def _gather(self, varies: Varies, wanted: list[Value]) -> tuple[list[Step], list[Value]]:
        """The steps of a stage, and what it reads."""
        needed, steps = dict.fromkeys(wanted), []
        for step in reversed(self._steps):
            value = step.result
            is_own = self.varies[value] == varies or value in wanted or not self._can_pass(value)
            if value in needed and is_own:
                steps.append(step)
                del needed[value]
                needed |= dict.fromkeys(step.uses())
        return steps[::-1], list(needed)

    def _can_pass(self, value: Value) -> bool:
        """Whether its own stage can return it. If not, each stage that needs it computes it."""
        varies = self.varies[value]
        return not (
            value in self._half_filled
            or (varies and value.storage is Storage.SCALAR)
            or (Varies.BY_SERIES in varies and len(ranks_of(value)) > 1)
        )
