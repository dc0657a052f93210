"""What one call of a jitted function keeps while it runs."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from types import CellType, CodeType
from typing import Any

import numpy as np

from gmc.execution.shortcuts import bytes_of, form_of, has_bytes, has_form
from gmc.tracing import costs
from gmc.tracing.parameters import Parameters
from gmc.tracing.structure import sparse


class Keeper:
    """Names the values that one replay keeps. `on_stale` hears if their operands keep changing."""

    def __init__(self, on_stale: Callable[[], None]) -> None:
        self.on_stale = on_stale


class _Kept:
    __slots__ = ("copies", "credit", "size", "values")

    def __init__(self) -> None:
        self.copies: list[Any] = []
        self.values: tuple[Any, ...] = ()
        self.credit, self.size = costs.MOST_CHANGES, 0


class Session:
    """Nothing is taken to be unchanged, whatever code has run: it is compared with a copy."""

    __slots__ = ("_facts", "_kept", "awaited", "observed")

    def __init__(self, parameters: Parameters) -> None:
        # Declarations that wait for their function to be entered.
        self.awaited = parameters if parameters.properties else None
        # For each site, the marks of what it has last read.
        self.observed: dict[object, dict[int, object]] = {}
        self._kept: dict[Keeper, _Kept] = {}
        self._facts: dict[int, tuple[Any, bytes, bytes, tuple[str, ...]]] = {}

    def close(self) -> None:
        """A generator or a traceback may outlive the call."""
        self._kept.clear()
        self._facts.clear()

    def enter(self, code: CodeType, names: Sequence[str], cells: Sequence[CellType]) -> None:
        parameters = self.awaited
        if parameters is None or getattr(parameters.owner, "__code__", None) is not code:
            return
        self.awaited = None
        pairs = zip(names, cells, strict=True)
        values = {name: cell.cell_contents for name, cell in pairs if name in parameters.names}
        for array, properties in parameters.declared(values, {}):
            if type(array) is np.ndarray and array.nbytes <= self._room():
                fact = weakref.ref(array), form_of(array), bytes_of(array), properties
                self._facts[id(array)] = fact

    def facts_of(self, array: Any) -> tuple[str, ...]:
        """The declared properties, while the array is as it was given."""
        if not (fact := self._facts.get(id(array))) or fact[0]() is not array:
            return ()
        return (
            fact[3] if has_form(array, array.dtype, fact[1]) and has_bytes(array, fact[2]) else ()
        )

    def kept(self, keeper: Keeper, *operands: Any) -> tuple[Any, ...] | None:
        """The values of an earlier pass. Guards have seen to the forms of the operands."""
        if not (kept := self._kept.get(keeper)) or not kept.values:
            return None
        for operand, copy in zip(operands, kept.copies, strict=True):
            if not (
                has_bytes(operand, copy) if type(operand) is np.ndarray else _copy(operand) == copy
            ):
                kept.copies, kept.values, kept.size = [], (), 0
                kept.credit -= 1
                if kept.credit < 0:
                    keeper.on_stale()
                return None
        kept.credit += 1
        return kept.values

    def keep(self, keeper: Keeper, size: int, operands: Sequence[Any], *values: Any) -> Any:
        if size <= self._room():
            kept = self._kept.setdefault(keeper, _Kept())
            kept.copies, kept.values, kept.size = list(map(_copy, operands)), values, size
        return values

    def _room(self) -> int:
        taken = sum(each.size for each in self._kept.values())
        return costs.MOST_HOISTED - taken - sum(len(each[2]) for each in self._facts.values())


def _copy(value: Any) -> Any:
    """By its bytes where equal values may differ, as 0.0 and -0.0 do."""
    if type(value) in sparse.KINDS:
        return [(each.shape, bytes_of(each)) for each in sparse.arrays_of(value)]
    is_numeric = isinstance(value, np.ndarray | np.generic | float | complex)
    return bytes_of(np.asarray(value)) if is_numeric else value
