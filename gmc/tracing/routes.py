"""What is known of the calls of a function that have one set of shapes and types."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gmc.tracing import costs
from gmc.tracing.budget import Budget, extent_of
from gmc.tracing.cache import remember
from gmc.tracing.parameters import container_of, contents
from gmc.tracing.pieces.running import Pieces
from gmc.tracing.whole.entries import Entry

# Each value of a whole number or a global needs an entry. After so many, calls go in pieces.
MOST_TRACES = 16
_MOST_GAUGES = 64


class Route:
    """Arguments such as `self` hide their sizes. The gauge is the largest array found in one."""

    __slots__ = (
        *("calls", "due", "elements", "entries", "extent", "gauge"),
        *("is_never_whole", "pieces", "rested", "rests", "traces"),
    )

    def __init__(self, values: Sequence[Any], extent_around: int, budget: Budget) -> None:
        arrays = [each for each in values if type(each) is np.ndarray]
        self.gauge = _gauge_of(values) if len(arrays) < len(values) else None
        # Where no array is in sight, the function may make large ones or find them.
        self.extent = max(extent_of(arrays), extent_around, not arrays and not self.gauge)
        self.elements = sum([each.size for each in arrays])
        self.entries: list[Entry] = []
        self.traces = 0
        self.is_never_whole = self.gauge is not None
        # For each reading of the gauge, the plain calls to come, and the rests so far.
        self.rests: dict[object, int] = {}
        self.rested: dict[object, int] = {}
        self.pieces: dict[object, Pieces] = {}
        self.wait(budget)

    def wait(self, budget: Budget) -> None:
        """The function is traced when `calls` that no entry fits have reached `due`."""
        self.calls, self.due = 0, budget.calls_before_tracing(self.extent, self.elements)

    def awake(
        self, values: Sequence[Any], budget: Budget, make: Callable[[bool], Pieces]
    ) -> Pieces | None:
        """None if this call takes the plain route. `make` is told whether the arrays are large."""
        reading = self.gauge and self._reading(values)
        remaining = self.rests.get(reading)
        if remaining:
            self.rests[reading] = remaining - 1
            return None
        if pieces := self.pieces.get(reading):
            return pieces
        extent = self._extent(values)
        if remaining is None and not budget.explores(extent):
            if self.is_never_whole:
                waiting = budget.calls_before_tracing(extent, self.elements)
                remember(self.rests, reading, waiting, _MOST_GAUGES)
            return None
        may_be_large = extent > 1 or not (self.elements or self.gauge)
        remember(self.pieces, reading, pieces := make(may_be_large), _MOST_GAUGES)
        return pieces

    def rest(self, values: Sequence[Any], budget: Budget) -> None:
        """Take the plain route for a while, and for longer each time."""
        budget.disappoint(self._extent(values))
        reading = self.gauge and self._reading(values)
        count = self.rested.get(reading, 0)
        remember(self.rested, reading, count + 1, _MOST_GAUGES)
        remember(self.rests, reading, costs.RESTS[min(count, len(costs.RESTS) - 1)], _MOST_GAUGES)

    def _extent(self, values: Sequence[Any]) -> int:
        array = self.gauge and self._gauged(values)
        return self.extent if array is None else max(self.extent, extent_of([array]))

    def _reading(self, values: Sequence[Any]) -> object:
        array = self._gauged(values)
        return None if array is None else array.shape

    def _gauged(self, values: Sequence[Any]) -> Any:
        position, key = self.gauge  # type: ignore[misc]
        try:
            array = container_of(values[position])[key]
        except (LookupError, TypeError):
            return None
        return array if type(array) is np.ndarray else None


def _gauge_of(values: Sequence[Any]) -> tuple[int, Any] | None:
    found = [
        (item.size, position, key)
        for position, value in enumerate(values)
        for key, item in contents(value)
        if type(item) is np.ndarray
    ]
    return max(found, key=lambda each: each[0])[1:] if found else None
