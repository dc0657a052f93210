"""Takes a function apart into the arrays that it can reach, and a form that holds all the rest.

Functions of equal form do the same to their arrays. So a fresh closure finds the plan of an earlier
one, and a changed value finds another. What lies behind a module is left to the tracer's guards.
"""

from __future__ import annotations

import dis
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple, NoReturn

import numpy as np

from gmc.scanning.nests import (
    Form,
    Kind,
    container,
    is_named_tuple,
    is_plain_container,
    is_plain_key,
    steps_into,
)
from gmc.tracing import purity
from gmc.tracing.nodes import Unsupported

_MOST_ITEMS, _MOST_DEPTH, _MOST_PARTS = 64, 16, 256


class Seen(NamedTuple):
    """In a rebuilt function, a value that the tracer is to hand on as it is."""

    value: Any


class Parts:
    """`form` has all of a value but its `arrays`. Beyond some size, the rest cannot be used."""

    def __init__(self, value: Any) -> None:
        self.arrays: list[Any] = []
        self._room = _MOST_PARTS
        (self.form,) = self._forms([value], frozenset(), 0)

    def _forms(self, values: Iterable[Any], names: frozenset[str], depth: int) -> tuple[Form, ...]:
        """`names` has the attributes that the code around the values may read."""
        forms: list[Form] = []
        for value in values:
            kind = type(value)
            if kind is np.ndarray:
                self.arrays.append(value)
                forms.append(("array", value.shape, value.dtype))
            elif kind is ModuleType or kind is type or purity.positional_limit(value) >= 0:
                forms.append(("value", value))
            elif kind in purity.SCALARS or issubclass(kind, np.dtype):
                # A zero has a sign, which does not count for equality.
                forms.append(("value", value, kind, not value and repr(value)))
            else:
                self._room -= 1
                form = (
                    self._room > 0 and depth < _MOST_DEPTH and self._inside(value, names, depth + 1)
                )
                forms.append(form or ("object", _title_of(value), (), ()))
        return tuple(forms)

    def _inside(self, value: Any, names: frozenset[str], depth: int) -> Form:
        kind = type(value)
        if kind is FunctionType:
            if purity.is_library(value):
                return "value", value
            code = value.__code__
            global_names, attributes = names_in(code)
            try:
                variables = _variables(value, global_names)
            except ValueError:
                return None
            forms = self._forms(variables.values(), attributes, depth)
            return "function", code, tuple(variables), forms
        if kind is MethodType:
            value, kind = partial(value.__func__, value.__self__), partial
        if kind is partial:
            keys = [""] * len(value.args)
            if type(value.func) is FunctionType:
                code = value.func.__code__
                names, keys = names_in(code)[1], [*code.co_varnames[: code.co_argcount], *keys]
            forms = self._forms((value.func, *value.args, *value.keywords.values()), names, depth)
            return "partial", tuple(keys[: len(value.args)]), tuple(value.keywords), forms
        # A step would see any other key itself, and no guard would see that change.
        if kind is dict and len(value) <= _MOST_ITEMS and all(map(is_plain_key, value)):
            return "container", kind, tuple(value), self._forms(value.values(), names, depth)
        if (kind is tuple or kind is list or is_named_tuple(kind)) and len(value) <= _MOST_ITEMS:
            return "container", kind, None, self._forms(value, names, depth)
        if isinstance(value, purity.Wrapper) and not value._checks:
            return "jit", value._parameters, self._forms([value._function], names, depth)
        if not callable(value) and (held := _plain_attributes(value, names)):
            return "object", kind.__name__, tuple(held), self._forms(held.values(), names, depth)
        return None


def _title_of(value: Any) -> str:
    """It runs none of the value's code."""
    return value.__name__ if type(value) is FunctionType else type(value).__name__


def _variables(function: FunctionType, global_names: Iterable[str]) -> dict[str, Any]:
    """Globals, cells as `^name`, and defaults as `=name` and `*name`. An empty cell raises."""
    code, scope = function.__code__, function.__globals__
    variables = {name: scope[name] for name in global_names if name in scope}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        variables["^" + name] = cell.cell_contents
    if defaults := function.__defaults__:
        names = code.co_varnames[: code.co_argcount][-len(defaults) :]
        variables |= {f"={name}": value for name, value in zip(names, defaults, strict=True)}
    if function.__kwdefaults__:
        variables |= {f"*{name}": value for name, value in function.__kwdefaults__.items()}
    return variables


@lru_cache(maxsize=1024)
def names_in(code: CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals and the attributes that it reads, in inner functions too."""
    loads = [(each.opname, each.argval) for each in dis.get_instructions(code)]
    variables = [name for load, name in loads if load in ("LOAD_GLOBAL", "LOAD_NAME")]
    attributes = {name for load, name in loads if load in ("LOAD_ATTR", "LOAD_METHOD")}
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            variables += names_in(constant)[0]
            attributes |= names_in(constant)[1]
    return tuple(dict.fromkeys(variables)), frozenset(attributes)


def _plain_attributes(value: Any, names: frozenset[str]) -> dict[str, Any]:
    """Those that are found without running any of the object's code."""
    kind = type(value)
    if isinstance(kind.__getattribute__, FunctionType) or issubclass(kind, np.ndarray):
        return {}
    held = getattr(value, "__dict__", {}) if kind.__dictoffset__ else {}
    return {
        name: each
        for name, each in held.items()
        if name in names and not hasattr(getattr(kind, name, None), "__set__")
    }


class Rebuilder:
    """Makes from a form what a traced step sees, which shares nothing that can be changed.

    `array` gives the next array's stand-in, `view` is the tracer's, and `enter` is told of each
    call of a function that `jit` has wrapped.
    """

    def __init__(
        self,
        array: Callable[[str, Kind], Any],
        view: Callable[[Any], Any],
        enter: Callable[[Any, Any, Any], None],
    ) -> None:
        self._array, self._view, self._enter = array, view, enter
        self._containers: list[tuple[Any, list[Any]]] = []

    def require_unchanged(self) -> None:
        for made, before in self._containers:
            if list(map(id, _contents(made))) != list(map(id, before)):
                raise Unsupported(f"a change to a {type(made).__name__} from outside")

    def build(self, form: Form, name: str) -> Any:
        return getattr(self, f"_of_{form[0]}")(name, *form[1:])

    def _all(self, forms: tuple[Form, ...], names: Any) -> list[Any]:
        return [self.build(form, name) for form, name in zip(forms, names, strict=True)]

    def _of_array(self, name: str, shape: Any, dtype: Any) -> Any:
        return self._array(name, Kind(shape, dtype))

    def _of_value(self, _: str, value: Any, *__: Any) -> Any:
        if type(value) is type and is_plain_container(value):
            return value
        try:
            return self._view(value)
        except Unsupported:
            # It may be in a branch that is not taken.
            return _with_attributes(purity.name_of(value), {})

    def _of_object(self, name: str, title: str, keys: Any, forms: Any) -> Any:
        held = self._all(forms, [f"{name}.{key}" for key in keys])
        return _with_attributes(title, dict(zip(keys, held, strict=True)))

    def _of_container(self, name: str, kind: Any, keys: Any, forms: Any) -> Any:
        items = self._all(forms, [name + step for step in steps_into(kind, keys, len(forms))])
        if not is_plain_container(kind):
            return _with_attributes(kind.__name__, dict(zip(kind._fields, items, strict=True)))
        self._containers.append((made := container(kind, keys, list(items)), _contents(made)))
        return made

    def _of_partial(self, name: str, positions: Any, keys: Any, forms: Any) -> Any:
        function, *values = self._all(forms, [name, *positions, *keys])
        named = dict(zip(keys, values[len(positions) :], strict=True))
        return partial(function, *values[: len(positions)], **named)

    def _of_jit(self, name: str, parameters: Any, forms: Any) -> Any:
        function = self.build(forms[0], name)

        def entered(*arguments: Any, **named: Any) -> Any:
            self._enter(parameters, arguments, named)
            return function(*arguments, **named)

        return entered

    def _of_function(self, _: str, code: CodeType, keys: Any, forms: Any) -> Any:
        values = map(Seen, self._all(forms, [key.lstrip("^=*") for key in keys]))
        variables = dict(zip(keys, values, strict=True))

        def marked(mark: str) -> dict[str, Seen]:
            return {key[1:]: value for key, value in variables.items() if key[0] == mark}

        cells = tuple(map(CellType, marked("^").values()))
        function = FunctionType(code, variables, None, tuple(marked("=").values()), cells)
        function.__kwdefaults__ = marked("*")
        return self._view(function)


def _contents(made: Any) -> list[Any]:
    return [*made, *made.values()] if type(made) is dict else [*made]


def _with_attributes(title: str, held: dict[str, Any]) -> Any:
    """Its type is called `title`, so that the tracer's reasons name it."""
    made = type(title, (_Attributes,), {})()
    vars(made).update(held)
    return made


class _Attributes:
    """An object of which some attributes can be read, and that is of no other use."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise Unsupported(f"a use of {type(self).__name__}, which is not known to be pure")

    def __getattr__(self, name: str) -> NoReturn:
        raise Unsupported(f"the attribute {name} of {type(self).__name__}")

    __call__ = __bool__ = __eq__ = __ne__ = __repr__ = __getitem__ = __iter__ = _refuse
