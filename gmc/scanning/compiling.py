"""Finds or makes the recurrence for a step, or the reason that there is none."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gmc.compiler import options_for
from gmc.errors import ArgumentError
from gmc.execution.foreign import numeric_array
from gmc.execution.sparse import is_sparse
from gmc.planner import Options
from gmc.program import Program
from gmc.scanning.closures import Parts
from gmc.scanning.functions import Signature, Trace
from gmc.scanning.loop import Loop
from gmc.scanning.nests import PYTHON_NUMBERS, Kind, kind_of
from gmc.scanning.programs import ProgramStep
from gmc.scanning.recurrence import MOST_KEPT, Recurrence
from gmc.tracing.cache import remember
from gmc.tracing.nodes import Unsupported
from gmc.tracing.whole.entries import Guards

_COMPILE_OPTIONS = ("method", "cost", "kernels", "rewrites", "specialize")
_PROGRAM_OPTIONS = ("constants", "carry", "outputs")
# One type may widen another, and that a third.
_MOST_WIDENINGS = 8


class Compiled(NamedTuple):
    """A recurrence, or else what rules one out. Either holds as long as the guards do."""

    recurrence: Recurrence | None
    obstacle: str
    guards: Guards
    # Whether the state may be of other kinds after a step, for which there is a recurrence.
    may_settle: bool = False


class _Unsettled(Unsupported):
    """The next state does not have the kinds of this one."""


_compiled: dict[Hashable, Compiled] = {}
# For each graph, apart from its numbers: the numbers with which it was first planned.
_first_numbers: dict[Hashable, Hashable] = {}


class Step:
    """A step with its options. `function` is what the Python loop calls."""

    def __init__(self, step: Any, loop: Loop, options: dict[str, Any]) -> None:
        self._options = options
        # The arrays that come with each call, beside the state and the sequences.
        self.fixed: list[Any] = []
        self.function: Callable[..., Any] = step
        if isinstance(step, Program):
            constants, carry, outputs = (options.pop(name, None) for name in _PROGRAM_OPTIONS)
            if unknown := options.keys() - {"specialize"}:
                raise ArgumentError(f"{min(unknown)} is for gmc.compile, if the step is a program.")
            if not all(isinstance(each or {}, Mapping) for each in (constants, carry)):
                raise ArgumentError("constants and carry must be dicts by the names of inputs.")
            constants = {
                name: v if type(v) in PYTHON_NUMBERS or is_sparse(v) else numeric_array(v, name)
                for name, v in (constants or {}).items()
            }
            self.function = ProgramStep(
                step, loop.state_form, loop.item_form, constants, carry or {}, outputs
            )
            self.function.require_faithful([*loop.state, *loop.sequences])
            self.fixed += constants.values()
            self._form: Any = (
                step,
                self.function.names,
                *map(kind_of, self.fixed),
                *map(type, self.fixed),
            )
        elif callable(step):
            parts = Parts(step)
            self._form, self.fixed = parts.form, parts.arrays
        else:
            raise ArgumentError(
                f"The step must be a function or a program, not a {type(step).__name__}."
            )

    def compiled(self, loop: Loop) -> Compiled:
        state = tuple(map(kind_of, loop.state))
        key = self._form, loop.state_form, state, loop.item_form, loop.item, _frozen(self._options)
        found = _compiled.get(key)
        if found is None or not found.guards.hold():
            found = self._compile(Signature(*key[:-1]))
            remember(_compiled, key, found, MOST_KEPT)
        return found

    def _compile(self, signature: Signature) -> Compiled:
        guards = Guards([], [], [])
        try:
            if isinstance(self.function, ProgramStep):
                return Compiled(self._of_program(self.function, signature), "", guards)
            return Compiled(self._of_function(signature, guards), "", guards)
        except Unsupported as obstacle:
            # A sum that starts from a number is no formula until that has become an array.
            may_settle = type(obstacle) is _Unsettled or not all(k.shape for k in signature.state)
            return Compiled(None, str(obstacle), guards, may_settle)

    def _of_program(self, step: ProgramStep, signature: Signature) -> Recurrence:
        options = step.program._options
        if options_for(**self._options).specialize:
            options = replace(options, specialize=True)
        state = signature.state
        for _ in range(_MOST_WIDENINGS):
            wiring = step.wiring([*state, *signature.item])
            before, state = state, _widened(state, [each.kind for each in wiring.states])
            if state == before:
                return Recurrence(wiring, options)
        raise _Unsettled("a state whose type keeps changing")

    def _of_function(self, signature: Signature, guards: Guards) -> Recurrence:
        given = dict(self._options)
        options = options_for(
            **{name: given.pop(name) for name in _COMPILE_OPTIONS if name in given}
        )
        declared = {**(given.pop("properties", None) or {}), **given}
        properties = {_from_root(self.function, path): each for path, each in declared.items()}
        ranks = [len(kind.shape) for kind in (*signature.state, *signature.item)]
        most = max([*ranks, *map(np.ndim, self.fixed)], default=0)
        try:
            return _traced(signature, properties, options, guards, on_stacks=most > 2)
        except Unsupported as obstacle:
            if most != 2 or type(obstacle) is _Unsettled:
                raise
            # A matrix may be a stack of vectors.
            try:
                return _traced(signature, properties, options, guards, on_stacks=True)
            except Unsupported as other:
                raise (other if type(other) is _Unsettled else obstacle) from None


def _from_root(step: Callable[..., Any], path: str) -> str:
    """A path may also start from the step's own name for the state or the item."""
    with suppress(TypeError, ValueError):
        for name, root in zip(inspect.signature(step).parameters, ("state", "item"), strict=False):
            if re.match(rf"{name}\b", path):
                return root + path.removeprefix(name)
    return path


def _traced(
    signature: Signature,
    properties: Mapping[str, Any],
    options: Options,
    guards: Guards,
    on_stacks: bool,
) -> Recurrence:
    for _ in range(_MOST_WIDENINGS):
        trace = Trace(signature, properties, on_stacks, guards)
        state = _widened(signature.state, trace.run())
        if state == signature.state:
            # A number that has changed, as a parameter does in a search, is an input from then on.
            shape, numbers = trace.keys()
            remember(_first_numbers, shape, first := _first_numbers.get(shape, numbers), MOST_KEPT)
            return Recurrence(trace.wiring(literals=first == numbers), options)
        signature = signature._replace(state=state)
    raise _Unsettled("a state whose type keeps changing")


def _widened(before: Sequence[Kind], after: Sequence[Kind]) -> tuple[Kind, ...]:
    """The next state's kinds, if the first state loses nothing by taking them at once."""
    for old, new in zip(before, after, strict=True):
        if old.shape != new.shape:
            raise _Unsettled("a state whose shape changes")
        if np.result_type(old.element, new.dtype) != new.dtype:
            raise _Unsettled("a state whose type narrows")
    return tuple(after)


def _frozen(value: Any) -> Any:
    kind = type(value)
    if kind is str or kind is bool:
        return value
    if kind is list or kind is tuple or kind is set:
        return tuple(map(_frozen, value))
    if kind is dict or isinstance(value, Mapping):
        return dict, *value, *map(_frozen, value.values())
    return (kind, value) if isinstance(value, Hashable) else object()
