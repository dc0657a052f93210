"""A compiled step: binds arrays to its stages, and runs them over time on the engine."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from gmc import engine
from gmc.algebra.formula import Formula
from gmc.codegen.instructions import ranks_of
from gmc.codegen.routine import is_scalar
from gmc.errors import Error, in_member, in_step
from gmc.execution.native import Held
from gmc.planner import Options
from gmc.planner.plan import Value
from gmc.runtime.library import Array, DType, Shape
from gmc.scanning.nests import Form, Kind, as_kind
from gmc.scanning.stages import Stage, Stages, Varies
from gmc.tracing.cache import remember
from gmc.tracing.nodes import Unsupported

MOST_KEPT = 128
# Items and outputs of another type than the plan's are converted in blocks of about this size.
_BLOCK_BYTES = 2**18
_TITLES = {
    Varies.NEVER: "Once",
    Varies.BY_SERIES: "Once for each series",
    Varies.BY_STEP: "In each step",
    Varies.BY_BOTH: "In each step, for each series",
}
_planned: dict[Hashable, Stages] = {}


class Source(NamedTuple):
    """An input: its position among the values, its shape, and the dimensions of one member.

    The values are the leaves of the state, then those of the item, then the fixed arrays.
    """

    position: int
    shape: Shape
    rank: int

    @property
    def series(self) -> Shape:
        return self.shape[: len(self.shape) - self.rank]


class Result(NamedTuple):
    """A leaf of the next state or of the output, and the formula's output that it is."""

    name: str
    kind: Kind
    series: Shape


class Wiring(NamedTuple):
    """How a formula is a step. Formulas with equal `identity` are equal."""

    formula: Formula
    identity: Hashable
    dtype: DType
    sources: Mapping[str, Source]
    states: Sequence[Result]
    item_count: int
    outputs: Sequence[Result]
    output_form: Form
    # The last of the fixed arrays, which do not come with the call.
    constants: Sequence[Any]
    # They are computed only because that may raise an error.
    unused: Sequence[Result] = ()


class Recurrence:
    """Each array that a stage writes in every step is a track: its outputs, or two rows in turn."""

    def __init__(self, wiring: Wiring, options: Options) -> None:
        self.wiring, self._dtype = wiring, wiring.dtype
        self.runs = 0
        results = [*wiring.states, *wiring.outputs, *wiring.unused]
        shapes = {each.series for each in results} - {()}
        if not results:
            raise Unsupported("a step without a state or an output")
        if len(shapes) > 1:
            raise Unsupported("results that are stacks of different shapes")
        self._series: Shape = next(iter(shapes), ())
        if 0 in self._series:
            raise Unsupported("a stack without a member")
        self._first_item = len(wiring.states)
        self._first_fixed = self._first_item + wiring.item_count
        inputs = {
            name: Varies.of(each.position < self._first_fixed, each.series)
            for name, each in wiring.sources.items()
        }
        outputs = {each.name: Varies.of(True, each.series) for each in results}
        carried = tuple(
            (name, wiring.states[each.position].name)
            for name, each in wiring.sources.items()
            if each.position < self._first_item
        )
        problem = options, self._dtype, inputs, outputs, carried
        key = (wiring.identity, options, self._dtype, *inputs.items(), *outputs.items(), carried)
        stages = _planned.get(key) or Stages(wiring.formula, *problem)
        remember(_planned, key, stages, MOST_KEPT)
        self._stages = stages
        *preparing, self.single, self.stacked = [
            stages.by_variation.get(Varies(n)) for n in range(4)
        ]
        self.preparing = [stage for stage in preparing if stage]
        # Built code would copy any other layout in each step.
        self.is_by_rows = stages.specialize and not self.stacked
        self._given = {value: wiring.sources[name] for name, value in stages.plan.inputs}
        self.fixed = [
            (value, each.position, self._type_of(value))
            for value, each in self._given.items()
            if each.position >= self._first_fixed
        ]
        self.varying = [
            (v, s.position) for v, s in self._given.items() if s.position < self._first_fixed
        ]
        self.row_shapes: list[Shape] = []
        track_of = self._number_tracks(self.single, 1)
        self._single_tracks = len(self.row_shapes)
        stacked_track_of = self._number_tracks(self.stacked, prod(self._series))
        value_of = dict(stages.plan.outputs)
        tracks = [(stacked_track_of if r.series else track_of)[value_of[r.name]] for r in results]
        self.state_tracks = tracks[: self._first_item]
        self.output_tracks = tracks[self._first_item :][: len(wiring.outputs)]
        # What the stack reads from the same step's work on single operands.
        reads = self.stacked.inputs if self.stacked else ()
        self._handed = {v: track_of[v] for v in reads if v in track_of and v not in self._given}
        self.records = {stage: self._record(stage) for stage in stages.by_variation.values()}
        self._first_handed = sum(len(ranks_of(v)) for v in reads if v not in self._handed)
        self._spread_items = [
            (value, (slice(None), *[None] * (len(self._series) - len(each.series))))
            for value, each in self._given.items()
            if self._first_item <= each.position < self._first_fixed
        ]

    def _type_of(self, value: Value) -> DType:
        return np.promote_types(self._dtype, np.float64) if is_scalar(value) else self._dtype

    def _number_tracks(self, stage: Stage | None, members: int) -> dict[Value, int]:
        numbers = {}
        for value in stage.outputs if stage else ():
            numbers[value] = len(self.row_shapes)
            self.row_shapes += [(members, prod(shape)) for shape in _shapes_of(value)]
        return numbers

    def _record(self, stage: Stage) -> tuple[bytes, tuple[int | None, ...], Any]:
        """For each array that it reads, its rank and the track that feeds it. And its layout."""
        ranks, feeds = b"", []
        for value in stage.inputs:
            source = self._given.get(value)
            own = bytes([source.rank]) if source else ranks_of(value)
            track = self._handed.get(value) if stage is self.stacked else None
            if source and source.position < self._first_item:
                track = self.state_tracks[source.position]
            ranks += own
            feeds += [None if track is None else track + each for each in range(len(own))]
        series = () if stage is self.single else self._series
        return ranks, tuple(feeds), (series, stage.work, stage.in_lanes)

    def explain(self) -> str:
        return "\n".join(
            f"{_TITLES[varies]}: {', '.join(step.kernel for step in steps) or 'a copy'}"
            for varies, steps in sorted(self._stages.steps.items())
        )

    def run(self, values: Sequence[Any], outputs: Sequence[Array], indices: range) -> list[Any]:
        """Fills `outputs`, and returns the last state. `indices` names the steps for an error."""
        self.runs += 1
        values = [*values, *self.wiring.constants]
        dtype = self._dtype
        try:
            held = self._hold(values)
        except Error as error:
            raise self._located(error, indices[0]) from None
        state = [np.array(each, dtype, order="C") for each in values[: self._first_item]]
        sequences = values[self._first_item : self._first_fixed]
        converted = sum([a[0].size for a in (*sequences, *outputs) if a.dtype != dtype])
        if not converted:
            state = self._run_block([*state, *sequences], held, outputs, indices)
        else:
            block = _BLOCK_BYTES // (dtype.itemsize * converted) + 1
            for start in range(0, len(indices), block):
                part = slice(start, start + block)
                given = [*state, *(each[part] for each in sequences)]
                state = self._run_block(given, held, [a[part] for a in outputs], indices[part])
        return [as_kind(a, each.kind) for a, each in zip(state, self.wiring.states, strict=True)]

    def _hold(self, values: Sequence[Any]) -> Held:
        """What is the same in every step."""
        held: Held = {v: (np.asarray(values[at], dtype),) for v, at, dtype in self.fixed}
        for stage in self.preparing:
            inputs = tuple([array for value in stage.inputs for array in held[value]])
            ranks, _, layout = self.records[stage]
            if stage.varies:
                made = stage.routine.native.run_stack(inputs, ranks, stage.output_ranks, layout)
            else:
                nowhere = (None,) * len(stage.output_ranks)
                made, _ = stage.routine.native.run(
                    inputs, ranks, stage.output_ranks, nowhere, False
                )
            for value, part in stage.output_parts:
                held[value] = made[part]
        if self.is_by_rows:
            held = {v: tuple([np.asarray(a, order="C") for a in held[v]]) for v in held}
        return held

    def _run_block(
        self, values: Sequence[Array], held: Held, outputs: Sequence[Array], indices: range
    ) -> list[Array]:
        dtype, length, held = self._dtype, len(indices), dict(held)
        tracks: list[Any] = [None] * len(self.row_shapes)
        copies = []
        for output, track in zip(outputs, self.output_tracks, strict=True):
            shape = (length, *self.row_shapes[track])
            if tracks[track] is None and output.dtype == dtype:
                tracks[track] = output.reshape(shape)
                continue
            copies.append((output, track))
            if tracks[track] is None:
                tracks[track] = np.empty(shape, dtype)
        for track, shape in enumerate(self.row_shapes):
            if tracks[track] is None:
                tracks[track] = np.empty((2, *shape), dtype)
        for value, position in self.varying:
            held[value] = (np.asarray(values[position], dtype),)
        single = self._bound(self.single, held, tracks[: self._single_tracks])
        if self.stacked:
            held |= {value: (held[value][0][spread],) for value, spread in self._spread_items}
            for value, track in self._handed.items():
                shapes = enumerate(_shapes_of(value), track)
                held[value] = tuple(tracks[each][0].reshape(shape) for each, shape in shapes)
        stacked = self._bound(self.stacked, held, tracks[self._single_tracks :])
        if failure := engine.native.scan(length, single, stacked, self._first_handed):
            raise self._located(failure[1], indices[failure[0]])
        for output, track in copies:
            made = tracks[track].reshape(output.shape)
            output[...] = made if output.dtype.kind == "c" else made.real
        return [
            tracks[track][(length - 1) % len(tracks[track])].reshape(each.kind.shape)
            for track, each in zip(self.state_tracks, self.wiring.states, strict=True)
        ]

    def _bound(self, stage: Stage | None, held: Held, tracks: Sequence[Array]) -> Any:
        """The stage as gmc/engine/module/scan.cpp takes it."""
        if stage is None:
            return None
        ranks, feeds, layout = self.records[stage]
        inputs = tuple([array for value in stage.inputs for array in held[value]])
        return stage.routine.native, inputs, ranks, feeds, tuple(tracks), layout

    def _located(self, error: Error, step: int) -> Error:
        if error.member:
            error = in_member(error, np.unravel_index(error.member[0], self._series))
        return in_step(error, step)


def _shapes_of(value: Value) -> list[Shape]:
    """Those of the arrays that hold it. Factors have pivots too."""
    first: Shape = (value.elements,) if value.is_flat else value.shape
    return [first, (2 * value.shape[0],)][: len(ranks_of(value))]
