"""Lets tracing and planning spend only what the calls so far can repay.

It counts work and never reads a clock, so the same calls always take the same routes.
"""

from collections.abc import Iterable, Sequence
from math import ceil
from typing import Any

import numpy as np

from gmc.runtime.library import Array
from gmc.tracing import costs
from gmc.tracing.nodes import Unsupported


class Premature(Exception):
    """The attempt is worth making again after so many `calls` in all."""

    def __init__(self, calls: int, is_measured: bool) -> None:
        self.calls = calls
        self.is_measured = is_measured


class Budget:
    """One function's. Its first few plans are made partly on trust, which halves with each."""

    def __init__(self, is_waived: bool) -> None:
        self.is_waived = is_waived
        self.attempts = 0
        # Whether the function has run before, and whether its first call would repay nothing.
        self.has_been_called = self.is_brief = False
        self._explored = 0

    def price(self, operations: int, trusts: bool = True) -> float:
        """The seconds of plain work that must come before a plan of so many operations."""
        if self.is_waived:
            return 0.0
        cost = costs.PLANNING * operations
        if not trusts:
            return max(cost - costs.LEAST_TRUST, 0.0)
        share = 0.5 ** max(costs.TRUSTED_PLANS - self.attempts, 0)
        return max(share * cost, cost - costs.MOST_TRUST)

    def explores(self, extent: int) -> bool:
        """Whether arrays are large enough to find out at once what the function does with them."""
        return self.is_waived or extent > self._explored

    def disappoint(self, extent: int) -> None:
        """Arrays of this extent did not repay a look, so the next must be well beyond them."""
        self._explored = min(max(self._explored, 2 * extent), costs.VAST - 1)

    def calls_before_tracing(self, extent: int, elements: int) -> int:
        if self.explores(extent):
            return 1
        return ceil(self.price(1) / (costs.CALL + costs.ELEMENT * elements))


def extent_of(arrays: Iterable[Array]) -> int:
    """The most multiplications that one product of any of them takes, or 0 if they are small."""
    extent = 0
    for array in arrays:
        size = array.size
        if size >= costs.LARGE_ARRAY:
            return costs.VAST
        if size >= costs.LEAST_ORDER:
            order = max(array.shape)
            if order >= costs.LEAST_ORDER or size >= costs.LEAST_ORDER**2:
                extent = max(extent, size * order)
    return extent


def may_take_long(passes: float, values: Sequence[Any]) -> bool:
    """Whether a single call with a loop may repay a plan, by its counts, lengths and sizes."""
    arrays = [each for each in values if type(each) is np.ndarray and each.ndim]
    passes = max([passes, *map(len, arrays), *(each for each in values if type(each) is int)])
    once = max([costs.PASS, *(costs.ELEMENT * each.size for each in arrays)])
    is_long = passes >= costs.LONG_CALL / once
    return is_long or extent_of(arrays) * costs.MULTIPLICATION >= costs.LONG_CALL


class Meter:
    """Ends a run on stand-ins that takes longer than `calls` plain ones, unless that is None."""

    def __init__(self, calls: int | None) -> None:
        self._calls = calls
        self._steps = 0
        self.work = 0.0

    def count(self, steps: int = 1) -> None:
        self._steps += steps
        if self._steps > costs.LONGEST_TRACE:
            raise Unsupported("so many operations in one plan")
        spent = costs.TRACING * self._steps - costs.PATIENCE
        if self._calls and spent > self._calls * self.work:
            raise Premature(4 * self._calls, is_measured=False)

    def require(self, price: float) -> None:
        work = max(self.work, costs.CALL)
        if self._calls and self._calls * work < price:
            raise Premature(ceil(price / work) + 1, is_measured=True)
