"""Picks the cheapest kernel for one product: the paper's `match`."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from gmc.algebra.properties import describe
from gmc.errors import NoKernelError
from gmc.kernels.catalogue import matching
from gmc.kernels.elementwise import FULL
from gmc.kernels.kernel import Call, Kernel
from gmc.kernels.kinds import Kind, Storage, Traits
from gmc.planner.metrics import Cost, Metric

_DENSE, _DIAGONAL = Storage.DENSE, Storage.DIAGONAL


class Choice(NamedTuple):
    """A product's kernel, after any calls that invert or expand its operands."""

    cost: Cost
    call: Call
    right_side: bool
    left_first: tuple[Call, ...]
    right_first: tuple[Call, ...]


class _Option(NamedTuple):
    kernel: Kernel
    right_side: bool
    left_first: tuple[Kernel, ...]
    right_first: tuple[Kernel, ...]


class Chooser:
    def __init__(self, kernels: frozenset[Kernel], metric: Metric) -> None:
        self.kernels = kernels
        self.metric = metric
        self._choices: dict[tuple[Kind, Kind, int, bool], Choice | None] = {}
        self._unmatched = ""
        # What `storages.choices` has found.
        self.by_storage: dict[Hashable, list[Choice]] = {}

    def cheapest(self, left: Kind, right: Kind, properties: int, twins: bool) -> Choice | None:
        """The best way to a product with these `properties`. `twins` means right is left^T."""
        key = (left, right, properties, twins)
        try:
            return self._choices[key]
        except KeyError:
            choice = self._choices[key] = self._choose(*key)
        if choice is None:
            self._unmatched = self._unmatched or _operation(left, right)
        return choice

    def can_invert(self, kind: Kind) -> bool:
        return bool(_inverters(kind.traits(), self.kernels))

    def inversion(self, kind: Kind) -> Call:
        """The cheapest explicit inverse of an inverted operand."""
        if not self.can_invert(kind):
            raise self.no_kernel(_operation(kind))
        kernels = _inverters(kind.traits(), self.kernels)
        return min((unary_call(kernel, kind) for kernel in kernels), key=self.metric.of)

    def no_kernel(self, operation: str = "") -> NoKernelError:
        allowed = sorted(kernel.name for kernel in self.kernels if kernel.patterns)
        return NoKernelError(
            f"No allowed kernel computes {operation or self._unmatched}. "
            f"Allowed: {', '.join(allowed) or 'none'}."
        )

    def _choose(self, left: Kind, right: Kind, properties: int, twins: bool) -> Choice | None:
        constant = left.constant and right.constant
        dense_result = Kind(left.rows, right.columns, properties, _DENSE, False, True, constant)
        options = _options(
            left.traits(), right.traits(), dense_result.traits(), twins, self.kernels
        )
        cost_of = self.metric.of
        best = None
        for kernel, right_side, left_kernels, right_kernels in options:
            left_first = _prepare(left, left_kernels) if left_kernels else ()
            right_first = _prepare(right, right_kernels) if right_kernels else ()
            x = left_first[-1].result if left_first else left
            y = right_first[-1].result if right_first else right
            if twins:
                y = x.transpose()
            if right_side:
                x, y = y.transpose(), x.transpose()
            inner = 1 if x.storage is _DIAGONAL else x.columns
            if y.storage is _DIAGONAL:
                result = dense_result._replace(storage=_DIAGONAL)
                call = Call(kernel, (x.rows, inner, 1), (x, y), result)
            else:
                call = Call(kernel, (x.rows, inner, y.columns), (x, y), dense_result)
            cost = cost_of(call)
            if left_first or right_first:
                for earlier in reversed(left_first + right_first):
                    cost = cost_of(earlier) + cost
            if best is None or cost < best.cost:
                best = Choice(cost, call, right_side, left_first, right_first)
        return best


def unary_call(kernel: Kernel, kind: Kind) -> Call:
    """A call that maps an operand to a result of the same shape and properties."""
    stays_diagonal = kind.storage is _DIAGONAL and kernel is not FULL
    result = kind._replace(
        storage=_DIAGONAL if stays_diagonal else _DENSE, inverted=False, owned=True, sparsity=None
    )
    return Call(kernel, (kind.rows, 1 if stays_diagonal else kind.columns, 1), (kind,), result)


def _prepare(kind: Kind, kernels: tuple[Kernel, ...]) -> tuple[Call, ...]:
    calls = []
    for kernel in kernels:
        calls.append(unary_call(kernel, kind))
        kind = calls[-1].result
    return tuple(calls)


@lru_cache(maxsize=1 << 15)
def _options(
    left: Traits, right: Traits, result: Traits, twins: bool, allowed: frozenset[Kernel]
) -> tuple[_Option, ...]:
    """The kernels that apply as the operands are. Only if none does are operands prepared."""
    options = []
    for (left_first, x), (right_first, y) in product(_forms(left, allowed), _forms(right, allowed)):
        if twins and left_first != right_first:
            continue
        found = [(kernel, False) for kernel in matching(x, y, result, twins)]
        mirrored = matching(y.transpose(), x.transpose(), result.transpose(), twins)
        found += [(kernel, True) for kernel in mirrored]
        for kernel, right_side in _best_suited(found, allowed):
            options.append(_Option(kernel, right_side, left_first, () if twins else right_first))
        if options and not left_first and not right_first:
            break
    return tuple(options)


def _best_suited(
    found: list[tuple[Kernel, bool]], allowed: frozenset[Kernel]
) -> list[tuple[Kernel, bool]]:
    found = [(kernel, side) for kernel, side in found if kernel in allowed]
    tier = min((kernel.tier for kernel, _ in found), default=0)
    # A general product is its own mirror image, and yields to anything more specific on a tie.
    found.sort(key=lambda pair: pair[0].name == "gemm")
    return [
        (kernel, side)
        for kernel, side in found
        if kernel.tier == tier and not (side and kernel.accumulates and (kernel, False) in found)
    ]


def _forms(
    operand: Traits, allowed: frozenset[Kernel]
) -> Iterator[tuple[tuple[Kernel, ...], Traits]]:
    """The operand as it is, then inverted explicitly, then with a diagonal written out."""
    yield (), operand
    is_diagonal = operand.storage is _DIAGONAL
    plain = operand._replace(inverted=False, storage=_DIAGONAL if is_diagonal else _DENSE)
    for first in [(k,) for k in _inverters(operand, allowed)] if operand.inverted else [()]:
        if first:
            yield first, plain
        if is_diagonal:
            yield (*first, FULL), plain._replace(storage=_DENSE)


@lru_cache(maxsize=1 << 12)
def _inverters(operand: Traits, allowed: frozenset[Kernel]) -> tuple[Kernel, ...]:
    found = [(kernel, False) for kernel in matching(operand, None, operand)]
    return tuple(kernel for kernel, _ in _best_suited(found, allowed))


def _operation(*kinds: Kind) -> str:
    named = list(zip("XY", kinds, strict=False))
    written = " ".join(name + ("^-1" if kind.inverted else "") for name, kind in named)
    details = (
        f"{name} is {kind.rows} x {kind.columns} ({describe(kind.properties) or 'general'})"
        for name, kind in named
    )
    what = "a product" if not any(k.inverted for k in kinds) else "a solve with an inverse"
    return f"{written} ({what if len(kinds) > 1 else 'an inverse'}), where {' and '.join(details)}"
