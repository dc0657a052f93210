"""Factorizations and substitution.

They work on whole rows, so they take the transpose of a matrix, whose columns those are.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gmc.codegen.standalone.code import Code
from gmc.codegen.standalone.matrices import Index, Matrix, Run, Varying

# The runs of a row that are worked on at once.
_TILE = 6


class Factors(NamedTuple):
    """P a = L U, where L has a unit diagonal. Without `pivots`, U = D L^T.

    The other triangles hold anything. Without vectors, L and U share an array.
    """

    lower: Matrix
    upper: Matrix
    divisors: Matrix
    pivots: Matrix | None = None


def divisors_of(code: Code, diagonal: Matrix) -> Matrix:
    """Careful code divides by the entries, since their reciprocals may overflow."""
    if not code.element.margin:
        return diagonal
    divisors = code.local(1, diagonal.rows).T
    code.expect(8 * diagonal.rows)
    for i in code.range(0, diagonal.rows):
        entry = code.get(diagonal, i, 0)
        _invert(code, divisors, i, entry, code.element.call("fabs", entry))
    return divisors


def factor_definite(code: Code, a: Matrix) -> Factors:
    """Cholesky without its roots. It reads the lower triangle."""
    order, width = a.rows, code.element.width
    rows = code.local(order, order)
    scaled = code.local(order, order) if width > 1 else rows.T
    divisors = code.local(1, order).T if code.element.margin else rows.diagonal()
    code.expect(order**3 // (6 * width) + order**2 * (width > 1) // 2)
    for i in code.range(0, order):
        for runs in code.tiles(i, order, _TILE):
            for run, rest in _reduced(code, a, rows, scaled, runs, i).items():
                code.store(rows, run, i, rest)
        pivot = code.get(rows, i, i)
        if order == 2 and code.element.margin and code.element.dtype == np.float64:
            _invert_at_once(code, divisors, i, a)
        else:
            _invert(code, divisors, i, pivot, pivot, code.get(a, i, i))
        for (run,) in code.tiles(i + 1, order, 1):
            code.store(scaled, run, i, _divided(code, code.load(rows, run, i), divisors, i))
    return Factors(scaled, rows.T, divisors)


def factor_general(code: Code, a: Matrix) -> Factors:
    """With the pivots that LAPACK chooses."""
    element, order = code.element, a.rows
    rows, pivots = code.local(order, order), code.local(1, order).T
    lower = code.local(1, order * order) if element.width > 1 else rows
    lower = Matrix(lower.array, order, order, order, 1)
    divisors = code.local(1, order).T if element.margin else rows.diagonal()
    code.copy(a.T, rows)
    code.expect(order**3 // element.width + 4 * order**2)
    for j in code.range(0, order):
        if j != order - 1:
            code.set(pivots, j, 0, _largest(code, rows.T, j))
            _exchange(code, pivots, j, partial(_swap_factors, code, rows, lower, j))
        pivot = code.get(rows, j, j)
        if element.margin:
            above = code.sum(j, partial(magnitude, code, rows.T, j)) if j != 0 else ""
            _invert(code, divisors, j, pivot, element.call("fabs", pivot), above)
        for i in code.range(j + 1, order):
            factor = code.variable(_divided(code, code.get(rows, j, i), divisors, j))
            code.set(lower, i, j, factor)
            for (run,) in code.tiles(j + 1, order, 1):
                rest = f"{code.load(rows, run, i)} - {factor} * {code.load(rows, run, j)}"
                code.store(rows, run, i, rest)
    code.set(pivots, order - 1, 0, position(code, order - 1))
    return Factors(lower, rows.T, divisors, pivots)


def substitute(
    code: Code, triangle: Matrix, rows: Matrix, lower: bool, divisors: Matrix | None
) -> None:
    """b := triangle^-1 b, for the `rows` of b. Its known zeros must be those of the solution."""
    order, known = rows.columns, rows
    if not lower:
        triangle, rows = triangle.backwards().T.backwards().T, rows.backwards()

    def row(i: Index) -> Index:
        return i if lower else i * -1 + (order - 1)

    def is_zero(run: Run, i: Index) -> bool:
        return known.is_zero(run, row(i))

    code.expect(order * order * -(-rows.rows // code.element.width) // 2)
    for runs in code.tiles(0, rows.rows, _TILE):
        for i in code.range(0 if divisors else 1, order):
            for run, rest in _reduced(code, rows, rows, triangle, runs, i, is_zero).items():
                code.store(rows, run, i, _divided(code, rest, divisors, row(i)))


def divide(code: Code, rows: Matrix, divisors: Matrix) -> None:
    code.assign(rows, lambda run, i: _divided(code, code.load(rows, run, i), divisors, i))


def solve(code: Code, factors: Factors, rows: Matrix, transposed: bool = False) -> None:
    lower, upper, divisors, pivots = factors
    if not pivots:
        substitute(code, lower, rows, True, None)
        divide(code, rows, divisors)
        substitute(code, lower.T, rows, False, None)
        return

    def exchange() -> None:
        code.expect(8 * rows.elements // code.element.width)
        for step in code.range(0, rows.columns - 1):
            i = step * -1 + (rows.columns - 2) if transposed else step
            _exchange(code, pivots, i, partial(_swap, code, rows, i))

    if transposed:
        substitute(code, upper.T, rows, True, divisors)
        substitute(code, lower.T, rows, False, None)
        exchange()
    else:
        exchange()
        substitute(code, lower, rows, True, None)
        substitute(code, upper, rows, False, divisors)


def position(code: Code, row: Index) -> str:
    """Pivots are held as elements."""
    element = code.element
    return element.number(row) if isinstance(row, int) else element.each(f"({element.real})({row})")


def magnitude(code: Code, a: Matrix, column: Index, row: Index) -> str:
    return code.element.call("fabs", code.get(a, row, column))


def _reduced(
    code: Code,
    given: Matrix,
    done: Matrix,
    triangle: Matrix,
    runs: Sequence[Run],
    i: Index,
    is_zero: Callable[[Run, Index], bool] = lambda run, i: False,
) -> dict[Run, str]:
    """Row i, less its multiples of the rows that are done."""
    rests = {r: code.variable(code.load(given, r, i), r.width) for r in runs if not is_zero(r, i)}
    for p in code.range(0, i):
        for run, rest in rests.items():
            if not is_zero(run, p):
                code.line(f"{rest} -= {code.get(triangle, i, p)} * {code.load(done, run, p)};")
    return rests


def _divided(code: Code, entries: str, divisors: Matrix | None, i: Index) -> str:
    return f"{entries} {code.element.over} {code.get(divisors, i, 0)}" if divisors else entries


def _invert(
    code: Code, divisors: Matrix, i: Index, pivot: str, size: str, cancelled: str = ""
) -> None:
    """Hasty code keeps the reciprocal, of a pivot that is beyond doubt and in range."""
    element = code.element
    if element.margin:
        tiny = float(np.finfo(element.dtype).tiny)
        doubtful = f"{element.number(element.margin)} * {cancelled} + " if cancelled and i else ""
        code.require(f"{size} > {doubtful}{element.number(tiny)}")
        code.require(f"{size} < {element.number(1 / tiny)}")
        code.set(divisors, i, 0, f"{element.number(1)} / {pivot}")


def _invert_at_once(code: Code, divisors: Matrix, i: Index, a: Matrix) -> None:
    """Of order 2, the second pivot is the determinant over the first, so no division waits.

    The rounding errors are alike. The range is narrower, too much so for single precision.
    """
    element, first = code.element, code.get(a, 0, 0)
    least = float(np.finfo(element.dtype).tiny) ** (1 / 3)
    above, below, doubtful = element.number(1), first, ""
    if i:
        whole = code.variable(f"{first} * {code.get(a, 1, 1)}")
        above, below = first, code.variable(f"{whole} - {code.get(a, 1, 0)} * {code.get(a, 1, 0)}")
        doubtful, least = f"{element.number(element.margin)} * {whole} + ", least**2
    code.require(f"{below} > {doubtful}{element.number(least)}")
    code.require(f"{below} < {element.number(1 / least)}")
    code.set(divisors, i, 0, f"{above} / {below}")


def _largest(code: Code, a: Matrix, j: Index) -> str:
    """The first row from j on that has the largest entry in column j."""
    choose = code.element.choose
    row, largest = code.variable(position(code, j)), code.variable(magnitude(code, a, j, j))
    for i in code.range(j + 1, a.rows):
        size = code.variable(magnitude(code, a, j, i))
        wins = f"{size} > {largest}"
        if not code.element.margin:
            # A NaN is taken, or the zeros beside it would pass for a singular matrix.
            wins = f"({wins} || {size} != {size})"
        code.line(f"{row} = {choose(wins, position(code, i), row)};")
        code.line(f"{largest} = {choose(wins, size, largest)};")
    return row


def _exchange(code: Code, pivots: Matrix, row: Index, swap: Callable[[Index, str], None]) -> None:
    """`swap` takes the other row. In lanes each is tried, and it also takes those that want it."""
    pivot = code.get(pivots, row, 0)
    moves = f"{pivot} != {position(code, row)}"
    with code.block(f"if ({moves if code.element.lanes == 1 else f'WHERE({moves})'})"):
        was_straight, code.is_straight = code.is_straight, False
        if code.element.lanes == 1:
            code.line(f"ptrdiff_t other = (ptrdiff_t){pivot};")
            swap(Varying((("other", 1),)), "")
        else:
            for other in code.range(row + 1, pivots.rows):
                swap(other, f"{pivot} == {position(code, other)}")
        code.is_straight = was_straight


def _swap(code: Code, rows: Matrix, one: Index, other: Index, where: str) -> None:
    for (run,) in code.tiles(0, rows.rows, 1):
        x, y = (code.variable(code.load(rows, run, i), run.width) for i in (one, other))
        code.store(rows, run, one, code.element.choose(where, y, x) if where else y)
        code.store(rows, run, other, code.element.choose(where, x, y) if where else x)


def _swap_factors(
    code: Code, rows: Matrix, lower: Matrix, one: Index, other: Index, where: str
) -> None:
    _swap(code, rows, one, other, where)
    for p in code.range(0, one if lower.array != rows.array else 0):
        x, y = (code.variable(code.get(lower, i, p)) for i in (one, other))
        code.set(lower, one, p, y)
        code.set(lower, other, p, x)
