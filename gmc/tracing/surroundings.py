"""Finds what a function reads besides its arguments, so that a plan cannot go stale."""

import dis
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

Reader = Callable[[], Any]
_PLAIN_VALUES = (int, float, complex, str, type(None), np.number, np.bool_)
_LIBRARIES = ("numpy", "scipy", "builtins", "math", "functools", "_functools", "_operator")
# What those libraries offer that may answer differently each time.
_IMPURE = frozenset(
    ("random", "stats", "io", "load", "loadtxt", "genfromtxt", "fromfile", "memmap")
) | {"globals", "eval", "exec", "open", "input", "getattr", "vars", "__import__", "__dict__"}
_SIDE_EFFECTS = frozenset(("IMPORT_NAME", "STORE_ATTR", "STORE_GLOBAL"))


class Surroundings:
    """The global and enclosed variables of a function, and of the plain functions it calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._readers: list[Reader] = []
        self._root = function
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
        names, is_impure = _inspected(function.__code__)
        self.is_opaque |= is_impure
        readers: list[Reader] = [partial(scope.get, name) for name in names if name in scope]
        readers += [partial(_content, cell) for cell in function.__closure__ or ()]
        self._readers += readers
        values = [reader() for reader in readers]
        self.is_opaque |= bool(vars(function))
        # The root's defaults arrive as arguments.
        if function is not self._root:
            values += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        for value in values:
            if not isinstance(value, _PLAIN_VALUES) and not _is_pure_library(value):
                self.is_opaque |= not isinstance(value, FunctionType)
                self._visit(value, seen)


def _is_pure_library(value: object) -> bool:
    if isinstance(value, np.ufunc):
        return True
    if isinstance(value, ModuleType):
        path = value.__name__.split(".")
    elif callable(value) and not isinstance(value, partial):
        # A bound method, such as a generator's or a dict's, reads its object.
        if not isinstance(getattr(value, "__self__", None), ModuleType | None):
            return False
        path = [*str(getattr(value, "__module__", "")).split("."), getattr(value, "__name__", "")]
    else:
        return False
    return path[0] in _LIBRARIES and _IMPURE.isdisjoint(path)


def _identity(value: object) -> object:
    return (type(value), value) if isinstance(value, (*_PLAIN_VALUES, FunctionType)) else id(value)


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


@lru_cache(maxsize=1024)
def _inspected(outer: CodeType) -> tuple[frozenset[str], bool]:
    """The names in the code, and whether it is impure. An opaque function asks on each call."""
    codes = list(_codes(outer))
    names = frozenset(name for code in codes for name in code.co_names)
    operations = {each.opname for code in codes for each in dis.get_instructions(code)}
    return names, bool(names & _IMPURE or operations & _SIDE_EFFECTS)


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)
