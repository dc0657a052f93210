"""A small problem with its operands, as a rival is given it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gmc.algebra.formula import Formula
from gmc_baselines.interface import Array

# A function, and the arguments with which it is timed.
Call = tuple[Callable[..., Any], Sequence[Any]]


class Loop(NamedTuple):
    """Makes a formula a recurrence. Its operands are constants, the state, and then sequences.

    Its first results are the next state. Those at the places `kept` are stacked over the steps.
    """

    constants: int
    states: int
    kept: tuple[int, ...]
    reverse: bool = False

    def parts(self, operands: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any], Sequence[Any]]:
        end = self.constants + self.states
        return operands[: self.constants], operands[self.constants : end], operands[end:]

    def steps(self, count: str) -> str:
        return f"range({count} - 1, -1, -1)" if self.reverse else f"range({count})"


class Version(NamedTuple):
    """The operands of one way to write a problem, and the shapes of one member's results."""

    operands: Sequence[Array]
    shapes: Sequence[tuple[int, ...]]


@dataclass(frozen=True)
class Work:
    """`source` defines the plain function, as `evaluate`, and `formula` is its tuned version.

    Tuned operands hold a diagonal matrix as its diagonal, and a vector as a column.
    """

    source: str
    written: Version
    formula: Formula
    tuned: Version
    # The members of a stack or the steps of a recurrence, or 0 for a single call.
    length: int = 0
    loop: Loop | None = None

    @property
    def is_stack(self) -> bool:
        return bool(self.length) and not self.loop

    @property
    def parameters(self) -> list[str]:
        return self.source.partition("(")[2].partition(")")[0].split(", ")

    def properties(self, names: Sequence[str]) -> dict[str, list[str]]:
        """What is declared of each operand, under these names."""
        pairs = zip(names, self.formula.inputs, strict=True)
        return {name: sorted(operand.declared) for name, operand in pairs if operand.declared}

    @property
    def broadcasting_source(self) -> str:
        return self.source.replace(".T", ".mT") if self.is_stack else self.source


def defined(source: str, **scope: Any) -> Callable[..., Any]:
    exec(source, scope)
    return scope["evaluate"]  # type: ignore[no-any-return]


def full(diagonals: Array) -> Array:
    return diagonals[..., None] * np.eye(diagonals.shape[-1])
