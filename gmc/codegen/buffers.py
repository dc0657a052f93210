"""Assigns memory to values by liveness: what is overwritten, and how long each lives."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from gmc.algebra.properties import DIAGONAL, HERMITIAN, REAL, SYMMETRIC
from gmc.kernels.kinds import Storage
from gmc.planner.plan import Step, Value, View
from gmc.planner.ranges import Check


@dataclass(eq=False)
class Buffer:
    """Memory that `steps` write in turn. It is in use from step `first` to step `last`."""

    elements: int
    first: int
    last: int
    steps: list[Step] = field(default_factory=list)
    # The buffer ends up as this result, and outlives the call.
    result: Value | None = None


def overwritten(step: Step) -> View | None:
    """The operand that a step's result starts from, and whose memory it may take over."""
    if step.addend:
        return step.addend
    if step.entry.overwrites or step.entry.elementwise:
        return step.special_first[-1]
    return None


def _reads_lower(step: Step, value: Value) -> bool:
    return isinstance(step, Check) and step.lower and step.operands[0].value is value


class Memory:
    """The buffers for a run of steps, after which only `results` are needed."""

    def __init__(self, steps: Sequence[Step], results: Collection[Value]) -> None:
        self.buffer_of: dict[Value, Buffer] = {}
        self.scratch_of: dict[Step, Buffer] = {}
        self.in_place: set[Step] = set()
        self._readers: dict[Value, list[Step]] = {}
        self._results = results
        # What `gmc.structured` returns may lie in any order, or be a view of its operand.
        outside = [step for step in steps if step.entry.work]
        self._lent = {step.result for step in outside}
        self._lent.update(step.operands[0].value for step in outside if step.entry.aliases)
        last_use = {}
        for index, step in enumerate(steps):
            for value in step.uses():
                self._readers.setdefault(value, []).append(step)
                last_use[value] = index
        for index, step in enumerate(steps):
            buffer = self._buffer_for(step, index)
            buffer.steps.append(step)
            buffer.last = last_use.get(step.result, index)
            buffer.result = step.result if step.result in results else None
            self.buffer_of[step.result] = buffer
            scratch = step.entry.scratch(*step.call.sizes)
            if scratch and (step.entry.mixed or not self._may_destroy(step, step.special_first[0])):
                self.scratch_of[step] = Buffer(scratch, index, index)
        self.mirrored = self._find_mirrored(steps)

    def temporaries(self) -> list[Buffer]:
        buffers = [*dict.fromkeys(self.buffer_of.values()), *self.scratch_of.values()]
        return [buffer for buffer in buffers if not buffer.result]

    def _buffer_for(self, step: Step, index: int) -> Buffer:
        source = overwritten(step)
        if (
            source
            and not step.entry.work
            and source.value.storage in (Storage.DENSE, Storage.DIAGONAL)
            and (source.value.is_flat or not source.transposed)
            and self._may_destroy(step, source)
        ):
            self.in_place.add(step)
            return self.buffer_of[source.value]
        return Buffer(step.result.elements, index, index)

    def dies_in(self, step: Step, value: Value) -> bool:
        """Whether it is a temporary that the step reads once, and nothing reads later."""
        readers = self._readers[value]
        is_last_read = readers[-1] is step and step not in readers[:-1]
        return value in self.buffer_of and value not in self._results and is_last_read

    def _may_destroy(self, step: Step, view: View) -> bool:
        return view.value not in self._lent and self.dies_in(step, view.value)

    def _find_mirrored(self, steps: Sequence[Step]) -> set[Step]:
        """The steps after which the upper triangle is filled in from the lower."""
        mirrored = set()
        half_filled = set()
        for step in steps:
            value = step.result
            is_half = step.entry.lower_only or (step.addend and step.addend.value in half_filled)
            if is_half and (value.partial or self._is_only_factored(value)):
                half_filled.add(value)
            elif is_half or self._is_nearly_symmetric_result(step):
                mirrored.add(step)
        return mirrored

    def _is_only_factored(self, value: Value) -> bool:
        """Cholesky in place reads the lower triangle alone."""
        readers = [each for each in self._readers.get(value, []) if not _reads_lower(each, value)]
        return (
            len(readers) == 1
            and readers[0].entry.reads_lower
            and readers[0].special_first[0].value is value
            and bool(value.properties & REAL)
            and value not in self._results
        )

    def _is_nearly_symmetric_result(self, step: Step) -> bool:
        """Rounding breaks the symmetry of L^-1 A L^-T, which an eigensolver would then miss."""
        value = step.result
        return (
            value in self._results
            and value.storage is Storage.DENSE
            and bool(value.properties & (SYMMETRIC | HERMITIAN))
            and not value.properties & DIAGONAL
            and step.kernel != "copy"
        )
