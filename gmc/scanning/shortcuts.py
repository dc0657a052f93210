"""Repeats a call on single operands through straight-line Python, which is written for its forms.

Taking a step apart and binding its arrays takes longer than a thousand small steps. A shortcut
checks all that a form records, and returns None for any other call and for one that fails. The
general way then does it, or says what is wrong. No text of the caller's reaches the source.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from gmc import engine
from gmc.errors import Error
from gmc.scanning.closures import Parts, names_in
from gmc.scanning.loop import Loop
from gmc.scanning.nests import LEAF, Form, as_kind, container
from gmc.scanning.recurrence import MOST_KEPT, Recurrence
from gmc.tracing.cache import remember
from gmc.tracing.whole.entries import Guards

_MOST_FOR_A_STEP = 4
_HEAD = "def shortcut(step, state, sequences, length, reverse, specialize, options):"
_SCOPE = {
    **{name: getattr(np, name) for name in ("ndarray", "array", "asarray", "empty")},
    "Error": Error,
    "FunctionType": FunctionType,
    "Parts": Parts,
    "as_kind": as_kind,
    "container": container,
    "engine": engine,
}
# By the step's code, the latest first.
_shortcuts: dict[Hashable, list[Callable[..., Any]]] = {}


def for_step(step: Any) -> Sequence[Callable[..., Any]]:
    return _shortcuts.get(_key_of(step), ())


def add(
    step: Any,
    loop: Loop,
    recurrence: Recurrence,
    guards: Guards,
    flags: tuple[Any, Any],
    options: dict[str, Any],
) -> None:
    """For a loop before its first step. `flags` has `reverse` and `specialize`."""
    wiring = recurrence.wiring
    kinds = [*loop.item, *(each.kind for each in wiring.outputs)]
    if recurrence.stacked or any(kind.dtype != wiring.dtype for kind in kinds):
        return
    source = _Source()
    given = source.named((*flags, _copied(options)))
    source.require(f"(reverse, specialize, options) == {given}")
    state, sequences = (
        list(source.leaves(form, name))
        for form, name in ((loop.state_form, "state"), (loop.item_form, "sequences"))
    )
    for name, leaf in zip(state, loop.state, strict=True):
        if type(leaf) is np.ndarray:
            source.require_array(name, leaf.shape, leaf.dtype)
        else:
            source.require(f"type({name}) is {source.named(type(leaf))}")
    if sequences:
        source.require(f"type({sequences[0]}) is ndarray")
        source.lines.append(f"if length is None: length = len({sequences[0]})")
    whole = source.named(np.integer)
    source.require(f"(type(length) is int or isinstance(length, {whole})) and length > 0")
    for name, kind in zip(sequences, loop.item, strict=True):
        source.require_array(name, _after_length(kind.shape), kind.dtype)
    fixed = source.arrays_of(step)
    source.require(f"{source.named(guards.hold)}()")
    checks, source.lines = source.lines, []
    values = [*state, *sequences, *fixed, *map(source.named, wiring.constants)]
    last, outputs = source.run(recurrence, values, bool(flags[0]))
    results = source.joined(loop.state_form, last), source.joined(wiring.output_form, outputs)
    lines = [
        *("try:", *(f" {line}" for line in checks)),
        "except (LookupError, TypeError, ValueError): return",
        *("try:", *(f" {line}" for line in source.lines)),
        "except Error: return",
        f"return {', '.join(results)}",
    ]
    exec(_code_of("\n ".join([_HEAD, *lines])), source.scope)
    kept = [source.scope["shortcut"], *for_step(step)][:_MOST_FOR_A_STEP]
    remember(_shortcuts, _key_of(step), kept, MOST_KEPT)


class _Source:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.scope: dict[str, Any] = dict(_SCOPE)
        self._variables = 0

    def named(self, value: Any) -> str:
        self.scope[name := f"c{len(self.scope)}"] = value
        return name

    def let(self, expression: str) -> str:
        self._variables += 1
        self.lines.append(f"v{self._variables} = {expression}")
        return f"v{self._variables}"

    def require(self, condition: str) -> None:
        self.lines.append(f"if not ({condition}): return")

    def require_array(self, name: str, shape: object, dtype: Any) -> None:
        has_type = f"({name}.dtype is {self.named(dtype)} or {name}.dtype == {self.named(dtype)})"
        self.require(f"type({name}) is ndarray and {name}.shape == {shape} and {has_type}")

    def items(self, name: str, kind: type, keys: Any, count: int) -> list[str]:
        self.require(f"type({name}) is {self.named(kind)} and len({name}) == {count}")
        if keys is not None:
            self.require(f"tuple({name}) == {self.named(keys)}")
        places = range(count) if keys is None else map(self.named, keys)
        return [self.let(f"{name}[{place}]") for place in places]

    def leaves(self, form: Form, name: str) -> Iterator[str]:
        if form is None:
            self.require(f"{name} is None")
        elif form is LEAF:
            yield name
        else:
            kind, keys, forms = form
            for each, item in zip(forms, self.items(name, kind, keys, len(forms)), strict=True):
                yield from self.leaves(each, item)

    def joined(self, form: Form, leaves: Iterator[str]) -> str:
        if form is None or form is LEAF:
            return next(leaves) if form else "None"
        kind, keys, forms = form
        items = _row([self.joined(each, leaves) for each in forms])
        if kind is tuple:
            return items
        return f"container({self.named(kind)}, {self.named(keys)}, {items})"

    def arrays_of(self, step: Any) -> list[str]:
        """Those of `Parts`, which is itself asked about all but the common forms."""
        parts, before = Parts(step), len(self.lines)
        try:
            return list(self._arrays(parts.form, "step"))
        except NotImplementedError:
            del self.lines[before:]
        name = self.let("Parts(step)")
        self.require(f"{name}.form == {self.named(parts.form)}")
        return [f"{name}.arrays[{n}]" for n in range(len(parts.arrays))]

    def _arrays(self, form: Form, name: str) -> Iterator[str]:
        match form:
            case "array", shape, dtype:
                self.require_array(name, shape, dtype)
                yield name
            case "value", value:
                self.require(f"{name} is {self.named(value)}")
            case "value", value, kind, zero:
                is_equal = f"repr({name}) == {self.named(zero)}"
                is_equal = is_equal if zero else f"{name} == {self.named(value)}"
                self.require(f"type({name}) is {self.named(kind)} and {is_equal}")
            case "container", kind, keys, forms:
                for each, item in zip(forms, self.items(name, kind, keys, len(forms)), strict=True):
                    yield from self._arrays(each, item)
            case "function", code, keys, forms if not any(key[0] == "*" for key in keys):
                variables = self._variables_of(name, code, keys)
                for each, variable in zip(forms, variables, strict=True):
                    yield from self._arrays(each, self.let(variable))
            case _:
                raise NotImplementedError

    def _variables_of(self, name: str, code: CodeType, keys: Sequence[str]) -> list[str]:
        """In the order of `closures._variables`."""
        self.require(f"type({name}) is FunctionType and {name}.__code__ is {self.named(code)}")
        defaults = sum(key[0] == "=" for key in keys)
        self.require(f"len({name}.__defaults__ or ()) == {defaults} and not {name}.__kwdefaults__")
        scope, cells = self.let(f"{name}.__globals__"), self.let(f"{name}.__closure__")
        for each in names_in(code)[0]:
            if each not in keys:
                self.require(f"{self.named(each)} not in {scope}")
        return [
            *(f"{scope}[{self.named(key)}]" for key in keys if key[0] not in "^="),
            *(f"{cells}[{n}].cell_contents" for n in range(len(code.co_freevars))),
            *(f"{name}.__defaults__[{n}]" for n in range(defaults)),
        ]

    def run(
        self, recurrence: Recurrence, values: Sequence[str], reverse: bool
    ) -> tuple[Iterator[str], Iterator[str]]:
        """Does what `Recurrence.run` does, and returns the last state and the outputs."""
        wiring, order = recurrence.wiring, "[::-1]" * reverse
        dtype, layout = self.named(wiring.dtype), ", 'C'" * recurrence.is_by_rows
        held = {
            value: [f"asarray({values[at]}, {self.named(kind)}{layout})"]
            for value, at, kind in recurrence.fixed
        }
        for value, at in recurrence.varying:
            is_state = at < len(wiring.states)
            held[value] = [
                f"array({values[at]}, {dtype}, order='C')" if is_state else values[at] + order
            ]
        for stage in recurrence.preparing:
            inputs = _row(array for value in stage.inputs for array in held[value])
            ranks = recurrence.records[stage][0], stage.output_ranks
            rest = self.named((*ranks, (None,) * len(stage.output_ranks), False))
            made = self.let(f"{self.named(stage.routine.native.run)}({inputs}, *{rest})[0]")
            arrays = [f"asarray({made}[{n}], None{layout})" for n in range(len(stage.output_ranks))]
            held |= {value: arrays[part] for value, part in stage.output_parts}
        outputs, stacked = [], dict[int, str]()
        for result, track in zip(wiring.outputs, recurrence.output_tracks, strict=True):
            outputs.append(self.let(f"empty({_after_length(result.kind.shape)}, {dtype})"))
            stacked.setdefault(track, outputs[-1])
        tracks = [
            self.let(
                f"{stacked[track]}.reshape{_after_length(shape)}{order}"
                if track in stacked
                else f"empty({(2, *shape)}, {dtype})"
            )
            for track, shape in enumerate(recurrence.row_shapes)
        ]
        assert recurrence.single
        ranks_read, feeds, described = map(self.named, recurrence.records[recurrence.single])
        inputs = _row(array for value in recurrence.single.inputs for array in held[value])
        routine = self.named(recurrence.single.routine.native)
        bound = _row([routine, inputs, ranks_read, feeds, _row(tracks), described])
        self.require(f"engine.native.scan(length, {bound}, None, 0) is None")
        for output, track in zip(outputs, recurrence.output_tracks, strict=True):
            if output != stacked[track]:
                self.lines.append(f"{output}[...] = {stacked[track]}.reshape({output}.shape)")
        last = []
        for (_, kind, _), track in zip(wiring.states, recurrence.state_tracks, strict=True):
            row = f"{tracks[track]}[{-1 if track in stacked else '(length - 1) % 2'}]"
            row += f".reshape({kind.shape})"
            is_plain = kind.shape and kind.dtype == wiring.dtype
            last.append(f"{row}.copy()" if is_plain else f"as_kind({row}, {self.named(kind)})")
        return iter(last), iter(outputs)


def _key_of(step: Any) -> int:
    """It only narrows the search. Hashing code would take longer."""
    function = step.__func__ if type(step) is MethodType else step
    return id(function.__code__ if type(function) is FunctionType else type(function))


def _row(items: Iterable[object]) -> str:
    return f"({''.join(f'{item}, ' for item in items)})"


def _after_length(shape: Iterable[int]) -> str:
    return _row(["length", *shape])


def _copied(value: Any) -> Any:
    """The caller may change its containers."""
    if isinstance(value, dict):
        return {key: _copied(each) for key, each in value.items()}
    if type(value) in (list, tuple, set):
        return type(value)(map(_copied, value))
    return value if isinstance(value, Hashable) else object()


@lru_cache(maxsize=MOST_KEPT)
def _code_of(source: str) -> CodeType:
    return compile(source, "<gmc.scan>", "exec")
