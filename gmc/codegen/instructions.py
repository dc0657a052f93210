"""Writes steps as the engine's records, which gmc/engine/instructions.h describes."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from gmc import engine
from gmc.algebra.properties import LOWER, REAL, SYMMETRIC, UNIT_DIAGONAL
from gmc.codegen.buffers import Buffer, Memory
from gmc.codegen.packing import pack, pack_beside
from gmc.codegen.routine import Divisors, is_scalar
from gmc.codegen.scalings import ScaledProduct
from gmc.kernels.elementwise import FILL
from gmc.kernels.kernel import Call
from gmc.kernels.kinds import Kind, Storage
from gmc.planner.plan import UNIT, Multiplier, Power, Step, Value, View
from gmc.planner.ranges import Check

_NONE = -1
_ABSENT = (_NONE, 0)
_INSTRUCTION = struct.Struct("18q2d2q2d2q")
_DENSE, _DIAGONAL, _SCALAR = range(3)
_FACTORED = (Storage.LU, Storage.LDL)
# A kernel is the engine's operation of its own name, but for these. The engine tells a vector from
# a matrix by itself.
_OPERATION_OF = {
    **dict.fromkeys(("gemm", "symm", "gemv", "dot", "ger"), "product"),
    "syrk": "gemmt",
    "trmv": "trmm",
    "trsv": "trsm",
}
_AS_WRITTEN = ("product", "gemmt", "syr2k")
_PIVOTING = ("gesv", "sysv", "geinv", "gesv_mixed", "sysv_mixed", "posv_mixed")
# Multiplications, or eight times as many elements: some ten microseconds.
_LONG_WORK = 200_000
# A complex number in double precision fills this many of the smallest elements.
_SCALAR_ELEMENTS = 4
# Results up to this size do not make a peak of memory.
_SMALL_ELEMENTS = 4096

Operand = tuple[int, int]


class Origin(NamedTuple):
    """The step that an instruction belongs to, and the value that its error would name."""

    step: Step
    culprit: Value


class Encoding(NamedTuple):
    records: tuple[bytes, ...]
    inputs: int
    workspace: int
    kept: int
    origins: list[Origin]


def operation_for(kernel: str) -> str:
    return _OPERATION_OF.get(kernel, kernel)


def is_supported(step: Step) -> bool:
    return operation_for(step.kernel) in _numbers("OPERATIONS")


def ranks_of(value: Value) -> bytes:
    """The dimensions of the arrays that hold a value between routines. Factors have pivots too."""
    if value.storage in _FACTORED:
        return bytes((2, 1))
    return bytes([0 if is_scalar(value) else 1 if value.is_flat else 2])


def encode(
    steps: Sequence[Step],
    inputs: Sequence[Value],
    outputs: Sequence[Value],
    *,
    keeps_scalars: bool = False,
    is_stack: bool = False,
) -> Encoding:
    """Unless it `keeps_scalars` in double precision, they are returned as 1 x 1 matrices."""
    if not keeps_scalars:
        steps, outputs = without_scalar_outputs(steps, outputs)
    encoder = _Encoder(Memory(steps, frozenset(outputs)), inputs, is_stack)
    for step in steps:
        encoder.add_step(step)
    return encoder.finish(outputs)


def encode_built(
    steps: Sequence[Step], inputs: Sequence[Value], outputs: Sequence[Value]
) -> Encoding:
    """One instruction in place of all `steps`, which calls the code that was built for them."""
    encoder = _Encoder(Memory([], ()), inputs, is_stack=False)
    encoder.add_built(steps[0], outputs)
    return encoder.finish(outputs)


def without_scalar_outputs(
    steps: Sequence[Step], outputs: Sequence[Value]
) -> tuple[list[Step], list[Value]]:
    fills = {value: _as_matrix(value) for value in outputs if is_scalar(value)}
    return [*steps, *fills.values()], [fills[v].result if v in fills else v for v in outputs]


def _as_matrix(scalar: Value) -> Step:
    call = Call(FILL, (1, 1, 1), (), Kind(1, 1, scalar.properties))
    return Step(call, 0, (), Value((1, 1), 0), alpha=Multiplier(1.0, (Power(scalar, 1, False),)))


def _if_long(work: int) -> list[str]:
    return ["LONG"] if work >= _LONG_WORK else []


@cache
def _numbers(enumeration: str) -> dict[str, int]:
    return {name: n for n, name in enumerate(getattr(engine.native, enumeration).split())}


class _Encoder:
    def __init__(self, memory: Memory, inputs: Sequence[Value], is_stack: bool) -> None:
        self._memory = memory
        self._is_stack = is_stack
        self._divisors = Divisors()
        self._slots: list[tuple[int, int, int, int]] = []
        self._slot_of: dict[Value, int] = {}
        self._pivots_of: dict[Value, int] = {}
        self._buffers: dict[Buffer, int] = {}
        self._powers: list[int] = []
        self._instructions: list[bytes] = []
        self._origins: list[Origin] = []
        # For each step, the number of its last instruction.
        self._ends: list[int] = []
        for value in inputs:
            self._declare(value, None)
        self._inputs = len(self._slots)

    def add_step(self, step: Step) -> None:
        for value in self._divisors.new_in(step):
            self._add("require_nonzero", Origin(step, value), x=self._operand(View(value)))
        slot = self._declare(step.result, self._memory.buffer_of[step.result])
        origin = Origin(step, step.special_first[0].value if step.operands else step.result)
        if step.kernel == "scalar":
            for position, summand in enumerate(step.summands or [Multiplier(0.0)]):
                total = (slot, 0) if position else _ABSENT
                self._add("scalar", origin, addend=total, z=(slot, 0), alpha=summand)
        else:
            self._add_kernel(step, slot, origin)
        if step in self._memory.mirrored:
            is_plain = step.result.properties & SYMMETRIC
            flags = ["CONJUGATE"] * (not is_plain) + _if_long(8 * step.result.elements)
            self._add("mirror", origin, flags, x=(slot, 0))
        self._ends.append(len(self._instructions) - 1)

    def add_built(self, first: Step, outputs: Sequence[Value]) -> None:
        for value in outputs:
            self._declare(value, Buffer(value.elements, 0, 0))
        self._add("built", Origin(first, first.result))
        self._ends.append(0)

    def finish(self, outputs: Sequence[Value]) -> Encoding:
        slots = []
        for value in outputs:
            slots.append(self._slot_of[value])
            slots += [self._pivots_of[value]] if value in self._pivots_of else []
        output_of = {self._slots[slot][3]: position for position, slot in enumerate(slots)}
        temporaries = [each for each, number in self._buffers.items() if number not in output_of]
        results = [each for each, number in self._buffers.items() if number in output_of]
        has_peak = any(each.elements > _SMALL_ELEMENTS for each in results) and not self._is_stack
        packing = pack_beside(temporaries, results) if has_peak else pack(temporaries)
        buffers = [
            (
                each.elements,
                packing.offsets.get(each, _NONE),
                output_of.get(number, _NONE),
                self._ends[each.last],
            )
            for each, number in self._buffers.items()
        ]
        tables = (*([n for row in rows for n in row] for rows in (self._slots, buffers)),)
        records = [struct.pack(f"{len(t)}q", *t) for t in (*tables, self._powers, slots)]
        return Encoding(
            (b"".join(self._instructions), *records),
            self._inputs,
            packing.size,
            packing.kept,
            self._origins,
        )

    def _add_kernel(self, step: Step, slot: int, origin: Origin) -> None:
        operation = operation_for(step.kernel)
        flips = step.right_side and operation not in _AS_WRITTEN
        views = [view.transpose() for view in step.special_first] if flips else step.operands
        x, y, *more = [*map(self._operand, views), *[_ABSENT] * (5 - len(views))]
        if step.entry.reads_lower and views[0].properties & SYMMETRIC:
            # Its upper triangle may not have been filled.
            x = (x[0], False)
        if operation == "copy" and step.result.is_flat:
            # A diagonal is held as a column, whichever way the vector lay.
            x = (x[0], self._slots[x[0]][:2] != self._slots[slot][:2])
        if isinstance(step, ScaledProduct):
            more[0] = (self._slot_of[step.diagonal.value], step.diagonal.inverted)
        scratch = self._memory.scratch_of.get(step)
        pivots = self._pivots_of.get(origin.culprit, _NONE)
        if operation == "conj" and pivots != _NONE:
            self._add("conj", origin, x=(pivots, 0), z=(self._pivots_of[step.result], 0))
        elif step.result in self._pivots_of:
            pivots = self._pivots_of[step.result]
        elif operation in _PIVOTING:
            now = len(self._ends)
            pivots = self._new_pivots(views[0].shape[0], now, now)
        self._add(
            operation,
            origin,
            self._flags(step, operation, views, scratch is not None),
            x=x,
            y=y,
            addend=self._operand(step.addend, flips) if step.addend else _ABSENT,
            z=(slot, flips and step.result.storage is not Storage.DIAGONAL),
            more=more,
            factors=self._new_slot(scratch.elements, 1, _DENSE, scratch) if scratch else _NONE,
            pivots=pivots,
            alpha=step.alpha,
            beta=step.beta,
        )

    def _flags(self, step: Step, operation: str, views: Sequence[View], copies: bool) -> list[str]:
        work = step.flops // 2 + 8 * sum(value.elements for value in (step.result, *step.uses()))
        flags = _if_long(work)
        if isinstance(step, Check):
            measures = [] if step.measure == "entries" else [step.measure.upper()]
            return flags + measures + ["LOWER"] * step.lower
        if not views:
            return flags
        x = views[0]
        # A temporary that is only factored may lack its upper triangle.
        is_whole = copies or x.value not in self._memory.buffer_of
        conditions = {
            "LOWER": x.properties & LOWER,
            "UNIT": x.properties & UNIT_DIAGONAL,
            "LDL": x.value.storage is Storage.LDL,
            "EITHER_TRIANGLE": is_whole and x.properties & REAL,
        }
        if self._is_stack and len(views) == 2 and operation in ("product", "trmm", "trsm", "getrs"):
            # The members of the result then lie side by side, as one wide matrix.
            conditions["BY_COLUMNS"], conditions["BY_ROWS"] = (v.value.constant for v in views)
        return flags + [name for name, holds in conditions.items() if holds]

    def _add(
        self,
        operation: str,
        origin: Origin,
        flags: Sequence[str] = (),
        *,
        x: Operand = _ABSENT,
        y: Operand = _ABSENT,
        addend: Operand = _ABSENT,
        z: Operand = _ABSENT,
        more: Sequence[Operand] = (_ABSENT,) * 3,
        factors: int = _NONE,
        pivots: int = _NONE,
        alpha: Multiplier = UNIT,
        beta: Multiplier = UNIT,
    ) -> None:
        self._origins.append(origin)
        self._instructions.append(
            _INSTRUCTION.pack(
                _numbers("OPERATIONS")[operation],
                sum(1 << _numbers("FLAGS")[flag] for flag in flags),
                *x, *y, *addend, *z, *more[0], *more[1], *more[2], factors, pivots,
                *self._multiplier(alpha), *self._multiplier(beta),
            )
        )  # fmt: skip

    def _multiplier(self, multiplier: Multiplier) -> tuple[float, float, int, int]:
        first = len(self._powers) // 3
        # Dividing last keeps a quotient such as 3 s / s exact.
        for power in sorted(multiplier.powers, key=lambda power: power.exponent < 0):
            self._powers += self._slot_of[power.value], power.exponent, power.conjugated
        return multiplier.number.real, multiplier.number.imag, first, len(multiplier.powers)

    def _operand(self, view: View, flipped: bool = False) -> Operand:
        is_kept = view.value.storage in (Storage.DIAGONAL, Storage.LDL)
        return self._slot_of[view.value], not is_kept and view.transposed != flipped

    def _declare(self, value: Value, buffer: Buffer | None) -> int:
        rows, columns = value.shape
        if value.storage is Storage.DIAGONAL:
            slot = self._new_slot(rows, 1, _DIAGONAL, buffer)
        else:
            slot = self._new_slot(rows, columns, _SCALAR if is_scalar(value) else _DENSE, buffer)
        if buffer and is_scalar(value):
            buffer.elements = _SCALAR_ELEMENTS
        if value.storage in _FACTORED:
            self._pivots_of[value] = (
                self._new_pivots(rows, len(self._ends), buffer.last)
                if buffer
                else self._new_slot(2 * rows, 1, _DENSE, None)
            )
        self._slot_of[value] = slot
        return slot

    def _new_pivots(self, order: int, first: int, last: int) -> int:
        return self._new_slot(2 * order, 1, _DENSE, Buffer(2 * order, first, last))

    def _new_slot(self, rows: int, columns: int, form: int, buffer: Buffer | None) -> int:
        number = self._buffers.setdefault(buffer, len(self._buffers)) if buffer else _NONE
        self._slots.append((rows, columns, form, number))
        return len(self._slots) - 1
