"""Relates a call's values to the function's parameters, and to the properties declared for them."""

import dis
import inspect
import re
from ast import literal_eval
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from math import inf
from operator import getitem
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from gmc import limits
from gmc.algebra.properties import declarations
from gmc.errors import ArgumentError, suggestion
from gmc.tracing.purity import SCALARS, positional_limit

Properties = str | Sequence[str]
# A parameter, and then the attributes and items that lead from it to an array.
_STEP = re.compile(r"""\.(\w+)|\[(-?\d+|'[^']*'|"[^"]*")\]""")
_PATH = re.compile(rf"(\w+)((?:{_STEP.pattern})*)")
_MOST_ITEMS = 64
_LOOPING = frozenset(code for name, code in dis.opmap.items() if "JUMP_BACKWARD" in name)


class Parameters:
    """Those of `owner`, the function beneath any wrappers. They get values when it is entered."""

    def __init__(
        self,
        function: Callable[..., Any],
        properties: Mapping[str, Properties],
        options: Sequence[str],
    ) -> None:
        *_, self.owner = _layers(function)
        try:
            signature = inspect.signature(self.owner)
        except (TypeError, ValueError):
            signature = inspect.signature(lambda *arguments: None)
        self._parameters = signature.parameters
        self.names = frozenset(signature.parameters)
        self.properties = {
            path: self._checked(path, given, options) for path, given in properties.items()
        }

    def _checked(self, path: str, given: Properties, options: Sequence[str]) -> tuple[str, ...]:
        match = _PATH.fullmatch(path)
        if not match or match[1] not in self._parameters:
            hint = suggestion(path, [*self._parameters, *options])
            raise ArgumentError(f"'{path}' is neither a parameter nor an option.{hint}")
        listed = re.findall(r"[^\s,(]+(?:\([^)]*\))?", given) if isinstance(given, str) else given
        is_list = isinstance(listed, list | tuple | set | frozenset)
        size = limits.DIMENSION
        names, widths, _ = declarations(listed if is_list else [listed], (size, size), path)
        return (*sorted(names), *([f"Banded{widths}"] if widths else []))

    def are_declared(self, named: Mapping[str, Any]) -> bool:
        found = (self._parameters.get(name) for name in named)
        return all(p and p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) for p in found)

    def _positional(self, count: int) -> list[str]:
        parameters = self._parameters.values()
        names = [each.name for each in parameters if each.kind < each.VAR_POSITIONAL][:count]
        rest = next((each.name for each in parameters if each.kind is each.VAR_POSITIONAL), "args")
        return names + [f"{rest}[{index}]" for index in range(count - len(names))]

    def values(
        self, arguments: Sequence[Any], named: Mapping[str, Any], view: Callable[[Any], Any]
    ) -> dict[str, Any]:
        """By name, with *args as args[0] and so on. A declared default goes through `view`."""
        values = {**dict(zip(self._positional(len(arguments)), arguments, strict=True)), **named}
        for name, each in self._parameters.items():
            if name not in values and each.default is not each.empty:
                values[name] = view(each.default) if name in self.properties else each.default
        return values

    def declared(
        self, values: Mapping[str, Any], readers: Mapping[Any, Callable[[Any, Any], Any]]
    ) -> Iterator[tuple[Any, tuple[str, ...]]]:
        """Each declared array that this call has. One may still be missing, or be None.

        `readers` may have functions that stand in for `getattr` and `getitem`.
        """
        for path, properties in self.properties.items():
            name = re.split(r"[.\[]", path)[0]
            with suppress(AttributeError, LookupError, TypeError):
                value = values[path if path in values else name]
                for attribute, item in () if path in values else _STEP.findall(path):
                    read: Any = getattr if attribute else getitem
                    value = readers.get(read, read)(value, attribute or literal_eval(item))
                yield value, properties


def _layers(function: Any) -> Iterator[Any]:
    """The callable, and each one beneath it down to the one whose signature `inspect` shows."""
    for _ in range(_MOST_ITEMS):
        yield function
        kind, wrapped = type(function), getattr(function, "__wrapped__", None)
        if kind is MethodType or kind is partial:
            function = function.func if kind is partial else function.__func__
        elif positional_limit(function) >= 0:
            return
        elif callable(wrapped):
            if getattr(function, "__signature__", None) != getattr(wrapped, "__signature__", None):
                return
            function = wrapped
        elif type(kind.__call__) is FunctionType:
            function = kind.__call__
        else:
            return


def arrays_around(function: Any) -> list[Any]:
    """Those that it can reach without its arguments, as far as a glance shows."""
    values: list[Any] = []
    for layer in _layers(function):
        if type(layer) is FunctionType:
            values += map(layer.__globals__.get, layer.__code__.co_names)
            values += [*(layer.__defaults__ or ()), layer.__kwdefaults__]
            with suppress(ValueError):
                values += [cell.cell_contents for cell in layer.__closure__ or ()]
        elif type(layer) is partial:
            values += [*layer.args, layer.keywords]
        else:
            values.append(layer.__self__ if type(layer) is MethodType else layer)
    values += [item for v in values if type(v) is not ModuleType for _, item in contents(v)]
    return [each for each in values if type(each) is np.ndarray]


def passes_in(function: Any) -> float:
    """How often its loops may go round, for all that its code shows: 0 if it has none."""
    layers = [layer for layer in _layers(function) if type(layer) is FunctionType]
    codes = [layer.__code__ for layer in layers]
    codes += [each for code in codes for each in code.co_consts if type(each) is CodeType]
    operations = [code.co_code[::2] for code in codes]
    jumps = sum(each.count(jump) for each in operations for jump in _LOOPING)
    if jumps > sum(each.count(dis.opmap["FOR_ITER"]) for each in operations):
        return inf
    numbers = [each for code in codes for each in code.co_consts]
    numbers += [each for layer in layers for each in layer.__defaults__ or ()]
    return max([1, *(each for each in numbers if type(each) is int)]) if jumps else 0


def container_of(value: Any) -> Any:
    """The list, tuple or dictionary in which `value` keeps what it holds."""
    if type(value) is dict or issubclass(type(value), list | tuple):
        return value
    try:
        return object.__getattribute__(value, "__dict__")
    except AttributeError:
        return ()


def contents(value: Any) -> list[tuple[Any, Any]]:
    if type(value) is np.ndarray or type(value) in SCALARS:
        return []
    container = container_of(value)
    if type(container) is dict:
        first = list(islice(container.items(), 4 * _MOST_ITEMS))
        return [each for each in first if type(each[0]) is str]
    return list(enumerate(container[:_MOST_ITEMS])) if type(container) in (list, tuple) else []
