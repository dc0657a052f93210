"""Where the names of the statements that are read get their values."""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping, Sequence
from types import CellType
from typing import Any

from gmc.tracing.nodes import Unsupported
from gmc.tracing.pieces.recording.attributes import MISSING
from gmc.tracing.pieces.recording.objects import Objects
from gmc.tracing.pieces.recording.script import Step, Term, sample_of


class Scope:
    """The variables of an inner function or a comprehension, inside `outer`."""

    def __init__(self, outer: Scope | None, own: Collection[str], file: str = "") -> None:
        self.file: str = file or (outer.file if outer else "")
        self.values: dict[str, Any] = {}
        self._outer = outer
        self._own = own

    def read(self, name: str) -> Any:
        if name in self.values:
            return self.values[name]
        if name in self._own or self._outer is None:
            raise NameError(name)
        return self._outer.read(name)

    def write(self, name: str, value: Any) -> None:
        if name not in self._own:
            raise Unsupported("an assignment to an outer variable")
        self.values[name] = value


class Globals(Scope):
    def __init__(self, objects: Objects, function: Any) -> None:
        super().__init__(None, (), function.__code__.co_filename)
        self._objects = objects
        self._mappings = function.__globals__, function.__builtins__

    def read(self, name: str) -> Any:
        for mapping in self._mappings:
            if type(mapping) is not dict:
                break
            if (found := self._objects.entry(mapping, name, name)) is not MISSING:
                return found
        raise Unsupported(f"the undefined name {name}")


class Frame(Scope):
    """The variables of a function that is running. Each is in one of its `cells`."""

    def __init__(
        self, objects: Objects, outer: Scope, names: Sequence[str], cells: Sequence[CellType]
    ) -> None:
        super().__init__(outer, names)
        self._objects = objects
        self._found: dict[str, Any] = {}
        self.cells = {name: (place, cells[place]) for place, name in enumerate(names)}

    def cell(self, name: str) -> Step:
        place, cell = self.cells[name]
        return self._objects.script.step(f"cells[{place}]", sample=cell, is_known=True)

    def read(self, name: str) -> Any:
        if name in self.values or name not in self.cells:
            return super().read(name)
        place, cell = self.cells[name]
        text = f"cells[{place}].cell_contents"
        self._found[name] = self._objects.script.load(text, cell.cell_contents, name=name)
        return self._found[name]

    def write(self, name: str, value: Any) -> None:
        super().write(name, value)
        if type(before := self._found.get(name)) is Term and before.step:
            self._objects.script.carried.add(before.step)


class Enclosed(Scope):
    """The free variables of a function from outside, which may be those of the running `frame`."""

    def __init__(self, objects: Objects, function: Term, frame: Frame | None) -> None:
        real = sample_of(function)
        super().__init__(Globals(objects, real), ())
        self._script, self._function, self._frame = objects.script, function, frame
        self._names = real.__code__.co_freevars
        self._script.guard("{}.__code__ is {}", function, real.__code__)
        self._script.guard("{}.__globals__ is {}", function, real.__globals__)

    def read(self, name: str) -> Any:
        if name not in self._names:
            return super().read(name)
        place = self._names.index(name)
        cell, text = sample_of(self._function).__closure__[place], f"{{}}.__closure__[{place}]"
        if self._frame and name in self._frame.cells:
            is_same = cell is self._frame.cells[name][1]
            self._script.guard(
                f"({text} is {{}}) is {is_same}", self._function, self._frame.cell(name)
            )
            if is_same:
                return self._frame.read(name)
        contents = cell.cell_contents
        return self._script.load(f"{text}.cell_contents", contents, self._function, name=name)


def bound(
    parameters: ast.arguments, arguments: Sequence[Any], named: Mapping[str, Any], default: Any
) -> dict[str, Any]:
    """`default` takes a keyword, or a position from the end."""
    names = [each.arg for each in (*parameters.posonlyargs, *parameters.args)]
    values, rest = dict(zip(names, arguments, strict=False)), dict(named)
    for position, name in enumerate(names[len(arguments) :], len(arguments)):
        is_named = name in rest and position >= len(parameters.posonlyargs)
        values[name] = rest.pop(name) if is_named else default(position - len(names))
    for each in parameters.kwonlyargs:
        values[each.arg] = rest.pop(each.arg) if each.arg in rest else default(each.arg)
    surplus = tuple(arguments[len(names) :])
    is_twice = any(each.arg in rest for each in parameters.args)
    if is_twice or (surplus and not parameters.vararg) or (rest and not parameters.kwarg):
        raise TypeError
    for parameter, value in ((parameters.vararg, surplus), (parameters.kwarg, rest)):
        if parameter:
            values[parameter.arg] = value
    return values
