"""A plan: immutable steps, which explaining, counting and every emitter read."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from gmc.algebra.inference import of_transpose
from gmc.algebra.properties import Shape
from gmc.algebra.sparsity import Sparsity
from gmc.kernels.kernel import Call, Kernel
from gmc.kernels.kinds import PLAIN, Storage, elements_of


@dataclass(frozen=True, eq=False)
class Value:
    """An input or the result of one step. `label` is what an error calls it."""

    shape: Shape
    properties: int
    storage: Storage = Storage.DENSE
    label: str = ""
    constant: bool = False
    # A running sum. If the total is symmetric, only its lower triangle matters so far.
    partial: bool = False
    sparsity: Sparsity | None = None

    @property
    def elements(self) -> int:
        return elements_of(self.shape, self.storage, self.sparsity)

    @property
    def is_flat(self) -> bool:
        """Whether it is held as a 1-D array: a vector or a diagonal."""
        return self.storage is Storage.DIAGONAL or (1 in self.shape and self.storage in PLAIN)

    @property
    def is_vector(self) -> bool:
        return self.storage is Storage.DENSE and 1 in self.shape


class View(NamedTuple):
    """A value as a step uses it."""

    value: Value
    transposed: bool = False
    inverted: bool = False

    @property
    def shape(self) -> Shape:
        rows, columns = self.value.shape
        return (columns, rows) if self.transposed else (rows, columns)

    @property
    def properties(self) -> int:
        flags = self.value.properties
        return of_transpose(flags) if self.transposed else flags

    def transpose(self) -> View:
        return View(self.value, not self.transposed, self.inverted)


class Power(NamedTuple):
    value: Value
    exponent: int
    conjugated: bool


class Multiplier(NamedTuple):
    """A number times powers of scalars and of 1 x 1 matrices."""

    number: complex = 1.0
    powers: tuple[Power, ...] = ()


UNIT = Multiplier()


@dataclass(frozen=True, eq=False)
class Step:
    """result := alpha * (the product of the operands) + beta * addend

    `kernel` is the kernel's name, `flops` its operations, and `cost` its cost in the metric.
    """

    call: Call
    cost: Any
    operands: tuple[View, ...]
    result: Value
    # The kernel's special operand is the right one, so it works on the transposed product.
    right_side: bool = False
    alpha: Multiplier = UNIT
    addend: View | None = None
    beta: Multiplier = UNIT
    # The terms of a `scalar` step.
    summands: tuple[Multiplier, ...] = ()
    # The sizes and indices that a kernel of `gmc.structured` takes beside its operands.
    detail: tuple[Any, ...] = ()

    @property
    def entry(self) -> Kernel:
        return self.call.entry

    @property
    def kernel(self) -> str:
        return self.call.entry.name

    @property
    def flops(self) -> int:
        return self.call.flops

    @property
    def special_first(self) -> tuple[View, ...]:
        """The operands as written, but in the order of the kernel's pattern."""
        return self.operands[::-1] if self.right_side else self.operands

    def powers(self) -> Iterator[Power]:
        for multiplier in (self.alpha, self.beta, *self.summands):
            yield from multiplier.powers

    def uses(self) -> list[Value]:
        """Every value that the step reads, with repeats."""
        views = (*self.operands, self.addend) if self.addend else self.operands
        return [view.value for view in views] + [power.value for power in self.powers()]

    def __repr__(self) -> str:
        return f"Step(kernel={self.kernel!r}, flops={self.flops}, cost={self.cost})"


class Ranges(NamedTuple):
    """What must be checked because scalars were gathered, in the terms of `planner/ranges.py`."""

    # The results of the steps that work at another scale than the formula.
    watched: frozenset[Value] = frozenset()
    # Those that must fit the headroom of these steps, and those that need only fit the type.
    spreads: tuple[Multiplier, ...] = ()
    multipliers: tuple[Multiplier, ...] = ()


@dataclass(frozen=True)
class Plan:
    """`setup` runs once, on the constants. `fallback` runs if a guard in `steps` fails.

    `ungathered` makes the plan that runs if a check of the `ranges` fails, which is seldom needed.
    """

    inputs: tuple[tuple[str, Value], ...]
    outputs: tuple[tuple[str, Value], ...]
    setup: tuple[Step, ...]
    steps: tuple[Step, ...]
    cost: Any
    rewrites: tuple[str, ...] = ()
    fallback: Plan | None = None
    ranges: Ranges = Ranges()  # noqa: RUF009
    ungathered: Callable[[], Plan] | None = None

    @property
    def flops(self) -> int:
        return sum(step.flops for step in self.steps)

    def temporaries(self) -> list[Value]:
        outputs = {value for _, value in self.outputs}
        return [step.result for step in self.setup + self.steps if step.result not in outputs]
