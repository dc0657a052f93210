"""Records a call, an expression, or as many statements as can be, with what they leave behind."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import CellType
from typing import Any, NamedTuple

import numpy as np

from gmc.tracing import purity
from gmc.tracing.nodes import Node, Unsupported
from gmc.tracing.parameters import Parameters
from gmc.tracing.pieces.recording.arrays import Arrays
from gmc.tracing.pieces.recording.interpreter import Interpreter
from gmc.tracing.pieces.recording.objects import Bound
from gmc.tracing.pieces.recording.scopes import Frame, Globals, Scope
from gmc.tracing.pieces.recording.script import (
    Place,
    Script,
    Step,
    Term,
    Whole,
    is_deferred,
    sample_of,
)
from gmc.tracing.pieces.rewriting import RESULT, RETURNED, Spot
from gmc.tracing.pieces.session import Session


class Refusal(Exception):
    """Nothing could be recorded. With `is_error`, the statements would raise one themselves."""

    def __init__(self, reader: Interpreter, cause: Exception) -> None:
        self.is_error = not isinstance(cause, Unsupported | RecursionError)
        self.reason = f"code that raises {type(cause).__name__}" if self.is_error else str(cause)
        self.place: Place | None = reader.script.place
        self.has_branched = reader.script.has_branched


class Recording(NamedTuple):
    """A replay takes `parameters`. It returns `end`, or a tuple of the value if that is None."""

    script: Script
    parameters: str
    end: int | None


class _Reader(Interpreter):
    def __init__(
        self, session: Session | None, awaited: Parameters | None, is_strict: bool, unrolls: bool
    ) -> None:
        super().__init__(Arrays(Script(is_strict), self._facts), awaited, unrolls or is_strict)
        self._session = session
        self._was_awaited = awaited
        self._built: dict[int, tuple[Any, Step]] = {}

    def __enter__(self) -> _Reader:
        self._errors = np.errstate(all="raise", under="ignore")
        self._errors.__enter__()
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self._errors.__exit__(None, None, None)
        try:
            if isinstance(error, Exception):
                self.script.release()
                raise Refusal(self, error) from None
        finally:
            # It is part of cycles, and holds the function's arrays.
            for each in filter(None, (self.frame, self.arrays, self)):
                vars(each).clear()

    def _facts(self, step: Step) -> tuple[str, ...]:
        found = self._session.facts_of(step.sample) if self._session and step.is_known else ()
        if found:
            self.script.guard("session.facts_of({}) == {}", step, found)
        return found

    def _escaped(self, value: Any) -> Any:
        """The operand for an object that outlives the run. A container is made once."""
        kind = type(value)
        if kind is Term:
            return self.script.pinned(value)
        is_ours = kind.__module__.startswith("gmc.tracing") and kind not in (Step, Node)
        if is_ours or isinstance(value, Iterator):
            raise Unsupported("a method, an inner function or an iterator that is kept")
        if not issubclass(kind, tuple | list | dict | slice):
            return value
        if id(value) not in self._built:
            parts = (value.start, value.stop, value.step) if kind is slice else value
            items = [self._escaped(each) for each in (value.values() if kind is dict else parts)]
            text, operands = {
                dict: ("dict(zip({}, {}))", (Whole(tuple(parts)), items)),
                slice: ("slice(*{})", (items,)),
                list: ("{}", (items,)),
                tuple: ("{}", (tuple(items),)),
            }.get(kind, ("{}._make({})", (kind, items)))
            self._built[id(value)] = value, self.script.step(text, *operands, aliases=True)
        return self._built[id(value)][1]

    def finish(self, live: frozenset[str], returned: Sequence[Any] = ()) -> None:
        """A deferred value that nothing reads again is not computed."""
        script, frame = self.script, self.frame
        for name in list(frame.values) if frame else ():
            assert frame
            if name not in live and not _must_stay(frame.values[name]):
                frame.values[name] = None
            text = f"cells[{frame.cells[name][0]}].cell_contents = {{}}"
            script.effect(text, frame.values[name])
        if self._session and self._was_awaited and self._was_awaited.properties:
            script.guard("session.awaited is {}", self._was_awaited)
            if self.awaited is None:
                script.effect("session.awaited = None")
        for value in returned:
            script.effect("return ({},)", value)
        for effect in script.effects:
            effect.operands = tuple(map(self._escaped, effect.operands))

    def enter(self, function: Any, names: Sequence[str], cells: Sequence[CellType]) -> Frame:
        self.frame = Frame(self, Globals(self, function), names, cells)
        return self.frame


def _must_stay(value: Any) -> bool:
    """A variable that is never read may still keep an object alive, such as a temporary file."""
    if type(value) is Term:
        return value.step is not None
    return _holds_object(value)


def _holds_object(value: Any) -> bool:
    if type(value) is Term:
        return not is_deferred(value) and not purity.is_inert(sample_of(value))
    if type(value) is Bound:
        return _holds_object(value.owner)
    items = value.values() if type(value) is dict else value
    return issubclass(type(value), tuple | list | dict) and any(map(_holds_object, items))


def record_call(
    function: Callable[..., Any],
    arguments: Sequence[Any],
    named: Mapping[str, Any],
    parameters: Parameters,
    is_strict: bool,
    unrolls: bool,
) -> Recording:
    with _Reader(None, parameters, is_strict, unrolls) as reader:
        script = reader.script
        script.guard(f"len(given) == {len(arguments)}")
        script.guard("tuple(named) == {}", tuple(named)) if named else script.guard("not named")
        given = [script.load(f"given[{place}]", each) for place, each in enumerate(arguments)]
        options = {name: script.load("named[{}]", each, name) for name, each in named.items()}
        called = script.load("{}", function, function)
        reader.finish(frozenset(), [reader.call(called, *given, **options)])
    return Recording(script, "*given, **named", None)


def record_spot(spot: Spot, function: Any, given: Sequence[Any], unrolls: bool) -> Recording:
    """`given` has the cells, the session, and the variables of the comprehensions around it."""
    cells, session, *others = given
    parameters = ", ".join(["cells", "session", *(f"item{n}" for n in range(len(others)))])
    count = len(spot.statements)
    while True:
        done = 0
        try:
            with _Reader(session, session.awaited, False, unrolls) as reader:
                script, end = reader.script, None
                frame = reader.enter(function, spot.names, cells)
                if spot.expression:
                    scope = Scope(frame, ())
                    for place, name in enumerate(spot.items):
                        scope.values[name] = script.load(f"item{place}", others[place], name=name)
                    reader.finish(frozenset(), [reader.value(spot.expression, scope)])
                    return Recording(script, parameters, None)
                for statement, end, live in spot.statements[:count]:
                    if jump := reader.block([statement], frame):
                        if jump.kind is not ast.Return:
                            raise Unsupported(f"a {jump.kind.__name__} statement")
                        frame.write(RESULT, jump.value)
                        end, live, jump = RETURNED, spot.always | {RESULT}, None
                        break
                    done += 1
                done -= end != RETURNED
                reader.finish(live)
                return Recording(script, parameters, end)
        except Refusal:
            # What a statement has recorded cannot be taken back, so it starts again without it.
            if (count := done) <= 0:
                raise
