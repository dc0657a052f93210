"""Finds what a function reads besides its arguments, so that a plan cannot go stale."""

from collections.abc import Callable, Iterator
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

Reader = Callable[[], Any]
_PLAIN_VALUES = (int, float, complex, str, type(None), np.number, np.bool_)
_LIBRARIES = ("numpy", "scipy", "builtins", "math", "functools", "_functools", "_operator")


class Surroundings:
    """The global and enclosed variables of a function, and of the plain functions it calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._readers: list[Reader] = []
        # Whether something is read whose changes `snapshot` cannot see, such as an attribute.
        self.is_opaque = not isinstance(function, FunctionType)
        self._visit(function, set())

    def snapshot(self) -> tuple[object, ...]:
        """A value that changes whenever one of the variables is bound to something else."""
        return tuple([_identity(reader()) for reader in self._readers])

    def _visit(self, function: object, seen: set[object]) -> None:
        if not isinstance(function, FunctionType) or function in seen:
            return
        seen.add(function)
        scope = function.__globals__
        readers: list[Reader] = [
            partial(scope.get, name) for name in _names(function.__code__) if name in scope
        ]
        readers += [partial(_content, cell) for cell in function.__closure__ or ()]
        self._readers += readers
        for value in (reader() for reader in readers):
            if not isinstance(value, _PLAIN_VALUES) and not _is_from_library(value):
                self.is_opaque |= not isinstance(value, FunctionType)
                self._visit(value, seen)


def _is_from_library(value: object) -> bool:
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0] in _LIBRARIES
    home = str(getattr(value, "__module__", "")).partition(".")[0]
    is_routine = callable(value) and not isinstance(value, partial)
    return isinstance(value, np.ufunc) or (is_routine and home in _LIBRARIES)


def _identity(value: object) -> object:
    return (type(value), value) if isinstance(value, (*_PLAIN_VALUES, FunctionType)) else id(value)


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
