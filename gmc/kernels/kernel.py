"""A catalogue entry, and the patterns that say what it computes.

A kernel is declared with its special operand X on the left. The matcher also tries it on the
transposed product, Z^T = Y^T X^T, which gives every kernel a right-hand form.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from gmc.algebra.properties import REAL
from gmc.kernels.kinds import Kind, Storage, Traits
from gmc.kernels.timing import Timing

Condition = Callable[[Traits], bool]
# A count in terms of m, k and n, where X is m x k and Y is k x n. Without a Y, n is 1.
Count = Callable[[int, int, int], int]
Work = Callable[["Call"], int]


class Pattern(NamedTuple):
    """Z := X Y, X^-1 Y, X X^T or X^-1, with a condition on each operand that occurs."""

    form: str
    x: Condition
    y: Condition | None = None
    z: Condition | None = None


def product(x: Condition, y: Condition, result: Condition | None = None) -> Pattern:
    return Pattern("X Y", x, y, result)


def solve(x: Condition, y: Condition) -> Pattern:
    return Pattern("X^-1 Y", x, y)


def gram(x: Condition) -> Pattern:
    return Pattern("X X^T", x)


def inverse(x: Condition) -> Pattern:
    return Pattern("X^-1", x)


def nothing(m: int, k: int, n: int) -> int:
    return 0


@dataclass(frozen=True, eq=False, repr=False)
class Kernel:
    """`flops` are LAPACK's usual counts on real data. They leave out the padding to whole tiles."""

    name: str
    patterns: tuple[Pattern, ...]
    flops: Count
    # How it is calibrated, or the name of a kernel that takes as long.
    timing: Timing | str
    # What a plan shows as applied to the operands, as in diag(X Y).
    function: str = ""
    # The count in the paper's Table 1, where that differs.
    paper_flops: Count | None = None
    # Not available to the paper's algorithm.
    beyond_paper: bool = False
    # Among the kernels that match, only those of the lowest tier compete. So a matrix that is
    # declared SPD always meets Cholesky, and fails there if it is not.
    tier: int = 0
    # Works in place on its last operand, which is first copied unless it is a dead temporary.
    overwrites: bool = False
    # Reads its last operand entry by entry, so it needs no copy and may still work in place.
    elementwise: bool = False
    # Takes a multiplier alpha, and, if it accumulates, adds beta times the result's old value.
    scales: bool = False
    accumulates: bool = False
    # Fills only the lower triangle of a symmetric or Hermitian result.
    lower_only: bool = False
    # Reads only the lower triangle of X.
    reads_lower: bool = False
    # Divides by the diagonal of X, which is first searched for a zero.
    divides: bool = False
    # Factors X.
    factors: bool = False
    # Elements of temporary memory for the factors of X.
    scratch: Count = nothing
    # Factors X in single precision, so it needs float64 data and cannot overwrite X.
    mixed: bool = False
    # In place of `flops`, for a kernel of `gmc.structured`, which runs between the engine's steps.
    work: Work | None = None
    # The storage of such a kernel's product, if it is not that of Y.
    gives: Storage | None = None
    # Only moves entries, though they count as work.
    moves: bool = False
    # Its result may be a view of its operand.
    aliases: bool = False

    def __repr__(self) -> str:
        return self.name


class Call(NamedTuple):
    """A kernel applied to kinds of operands. This is what a cost function is given."""

    entry: Kernel
    sizes: tuple[int, int, int]
    operands: tuple[Kind, ...]
    result: Kind

    @property
    def kernel(self) -> str:
        return self.entry.name

    @property
    def flops(self) -> int:
        work = self.entry.work
        return (work(self) if work else self.entry.flops(*self.sizes)) * self.real_operations

    @property
    def real_operations(self) -> int:
        """A complex multiplication and addition take four times the real operations."""
        return 1 if self.result.properties & REAL else 4

    @property
    def copies(self) -> bool:
        """Whether the operand that the kernel overwrites has to be copied first."""
        return self.entry.overwrites and not self.operands[-1].owned
