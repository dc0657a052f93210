"""Expressions that are put together from others: Kronecker products, blocks and least squares."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real

from gmc import limits
from gmc.algebra.expressions import (
    Expression,
    Function,
    Literal,
    NumberOfSquare,
    Operand,
    Slice,
    Zero,
    abridged,
    as_expression,
    with_shape,
)
from gmc.algebra.formula import Formula
from gmc.errors import ArgumentError, NoKernelError, ShapeError

# An expression, or a number. 0 and None stand for a zero block of the shape that fits.
Block = Expression | complex | None


class Kronecker(Expression):
    def __init__(self, parts: Sequence[Expression]) -> None:
        rows = columns = 1
        for part in parts:
            rows, columns = rows * part.shape[0], columns * part.shape[1]
        limits.require_within(max(rows, columns), limits.DIMENSION, "A size of a Kronecker product")
        super().__init__((rows, columns), parts)
        self.parts = self.children

    def __repr__(self) -> str:
        return f"kron({', '.join(map(repr, self.parts))})"


class Blocks(Expression):
    """`grid` has rows of blocks. Each row has one height, and each column one width."""

    def __init__(self, grid: Sequence[Sequence[Expression]]) -> None:
        self.grid = tuple(map(tuple, grid))
        self.heights = tuple(row[0].shape[0] for row in grid)
        self.widths = tuple(each.shape[1] for each in grid[0])
        shape = sum(self.heights), sum(self.widths)
        limits.require_within(max(shape), limits.DIMENSION, "A size of a block matrix")
        blocks = [each for row in grid for each in row]
        super().__init__(shape, [each for each in blocks if not isinstance(each, Zero)])

    def __repr__(self) -> str:
        rows = (f"[{', '.join(map(repr, row))}]" for row in self.grid)
        return f"block([{', '.join(rows)}])"


class PseudoInverse(Function):
    """Singular values up to `cutoff` times the largest count as zero.

    Without a cutoff it is that of `numpy.linalg.lstsq`: the larger size times the precision.
    """

    word = "pinv"

    def __init__(self, operand: Expression, cutoff: float | None) -> None:
        super().__init__(operand, (operand.shape[1], operand.shape[0]))
        self.cutoff = cutoff


class Determinant(NumberOfSquare):
    word = "det"


_NAMES: dict[type, str] = {
    Kronecker: "a Kronecker product",
    Blocks: "a block matrix",
    Slice: "a slice",
    PseudoInverse: "pinv or lstsq",
    Determinant: "det",
}


def det(operand: Expression) -> Expression:
    """The determinant. That of a singular matrix is 0."""
    return Determinant(as_expression(operand))


def pinv(operand: Expression, rcond: float = 1e-15) -> Expression:
    """The pseudo-inverse, as `numpy.linalg.pinv` has it."""
    return PseudoInverse(as_expression(operand), _cutoff(rcond))


def lstsq(a: Expression, b: Expression, rcond: float | None = None) -> Expression:
    """The x of least norm among those that minimize |a x - b|, as `numpy.linalg.lstsq` has it."""
    a, b = as_expression(a), as_expression(b)
    if a.shape[0] != b.shape[0]:
        raise ShapeError(f"lstsq needs as many rows in {with_shape(a)} as in {with_shape(b)}.")
    return PseudoInverse(a, None if rcond is None else _cutoff(rcond)) @ b


def kron(first: Expression, second: Expression, *more: Expression) -> Expression:
    """The Kronecker product."""
    return Kronecker([as_expression(each) for each in (first, second, *more)])


def block(rows: Sequence[Sequence[Block]] | Sequence[Block]) -> Expression:
    """The matrix with these rows of blocks, as `numpy.block` has it. 0 or None is a zero block."""
    _require_list(rows, "block")
    is_nested = [isinstance(row, list | tuple) for row in rows]
    if not any(is_nested):
        return block([rows])  # type: ignore[arg-type]
    if not all(is_nested):
        raise ArgumentError("block takes a list of rows, each a list of blocks.")
    grid = [[_block(each) for each in _require_list(row, "A row of blocks")] for row in rows]
    if len({len(row) for row in grid}) == 1:
        try:
            return _aligned(grid)
        except ShapeError:
            if len(grid) == 1 or len(grid[0]) == 1 or any(None in row for row in grid):
                raise
    # As in NumPy, the rows may be cut in different places.
    return _aligned([[_aligned([row])] for row in grid])


def hstack(blocks: Sequence[Block]) -> Expression:
    """The blocks side by side."""
    return block([list(_require_list(blocks, "hstack"))])


def vstack(blocks: Sequence[Block]) -> Expression:
    """The blocks one below the other."""
    return block([[each] for each in _require_list(blocks, "vstack")])


def block_diag(*blocks: Expression) -> Expression:
    """The blocks along the diagonal, with zeros elsewhere."""
    parts = [as_expression(each) for each in _require_list(blocks, "block_diag")]
    limits.require_within(len(parts), limits.CHAIN_FACTORS, "The number of diagonal blocks")
    return _aligned(
        [[p if i == j else None for j in range(len(parts))] for i, p in enumerate(parts)]
    )


def refuse_structure(formula: Formula, owner: str) -> None:
    """For what has dense kernels only. It takes a band as an ordinary matrix."""
    # The inputs also know which operands were found to be sparse.
    sparse = {o.name for o in formula.inputs if "Sparse" in o.declared and 1 not in o.shape}
    for node in (node for output in formula.outputs for node in output.definition.walk()):
        is_sparse = isinstance(node, Operand) and node.name in sparse
        if name := "a sparse operand" if is_sparse else _NAMES.get(type(node)):
            raise NoKernelError(f"{owner} cannot express {name}: {abridged(repr(node))}.")


def _block(value: object) -> Expression | None:
    expression = None if value is None else as_expression(value)
    return None if isinstance(expression, Literal) and not expression.value else expression


def _aligned(grid: Sequence[Sequence[Expression | None]]) -> Expression:
    heights = [_common_size(row, 0) for row in grid]
    widths = [_common_size(column, 1) for column in zip(*grid, strict=True)]
    return Blocks(
        [
            [each or Zero((height, width)) for each, width in zip(row, widths, strict=True)]
            for row, height in zip(grid, heights, strict=True)
        ]
    )


def _common_size(line: Sequence[Expression | None], axis: int) -> int:
    """A line of nothing but zeros is one entry wide, as the number 0 is."""
    first, *others = [each for each in line if each] or [Literal(0)]
    for other in others:
        if other.shape[axis] != first.shape[axis]:
            place, size = ("beside", "rows") if axis == 0 else ("below", "columns")
            raise ShapeError(
                f"The block {with_shape(other)} cannot stand {place} {with_shape(first)}: "
                f"they need the same number of {size}."
            )
    return first.shape[axis]


def _require_list(value: object, owner: str) -> Sequence[Block]:
    if not isinstance(value, list | tuple) or not value:
        raise ArgumentError(f"{owner} needs a list of at least one block.")
    return value


def _cutoff(rcond: object) -> float:
    if not isinstance(rcond, Real) or not 0 <= float(rcond) < 1:
        raise ArgumentError(f"rcond must be a number from 0 up to 1, not {rcond!r}.")
    return float(rcond)
