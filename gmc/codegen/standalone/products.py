"""One product for every kernel that multiplies: it skips the zeros that it knows of."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from gmc.codegen.standalone.code import Code
from gmc.codegen.standalone.matrices import Index, Matrix, Run

# A tile's sums and operands fit the 16 registers that most processors have at least.
_TILE, _TILE_IN_32_REGISTERS = 3, 4
# Up to this order, picking a mirrored block's entries takes fewer shuffles than turning it.
_MOST_GATHERED = 4
# Makes entries of the result from the product's, and their rows and column.
Finish = Callable[[str, Run, Index], str]


def cost(code: Code, x: Matrix, columns: int) -> int:
    """Of a product that is computed by columns, in instructions."""
    return -(-x.rows // code.element.width) * (x.columns + 1) * columns + code.cost_of_turning(x)


def multiply(code: Code, x: Matrix, y: Matrix, z: Matrix, finish: Finish) -> None:
    """z := finish(x y). Entries that z marks as zeros are not needed."""
    element = code.element
    is_ragged = element.width > 1 and code.runs(x.rows)[-1].spare and not x.padded[0]
    if element.width > 1 and x.rows > 1 and (x.down != 1 or (is_ragged and z.columns > 1)):
        given, x = x, replace(code.local(x.rows, x.columns), lower=x.lower, upper=x.upper)
        code.copy(given, x)
    code.expect(2 * -(-z.rows // element.width) * z.columns * x.columns)
    is_large = element.lanes * element.width * element.dtype.itemsize == 64
    most, is_half = _TILE_IN_32_REGISTERS if is_large else _TILE, z.lower or z.upper
    height, breadth = _even(z.rows, most), _even(z.columns, most)
    if code.is_straight:
        height, breadth = z.rows, 1
    elif element.width > 1:
        height = 1 if is_half else most
        breadth = _even(z.columns, 8 // min(height, len(code.runs(z.rows))))
    for rows in code.tiles(0, z.rows, height):
        start, stop = rows[0].first if z.upper else 0, rows[-1].last + 1 if z.lower else z.columns
        for columns in code.groups(start, stop, breadth):
            places = [(run, j) for j in columns for run in rows if not z.is_zero(run, j)]
            extent = _extent(x, y, rows, columns)
            sums = code.sums(
                *extent, [run for run, _ in places], partial(terms, code, x, y, places)
            )
            for (run, j), total in zip(places, sums, strict=True):
                code.store(z, run, j, finish(total, run, j))


def mirror(code: Code, z: Matrix) -> None:
    """Fills the upper triangle from the lower."""
    if not code.is_known(z):
        code.expect(z.elements)
        for j in code.range(1, z.columns):
            for i in code.range(0, j):
                code.set(z, i, j, code.get(z, j, i))
        return
    stored, runs = z.T if z.is_by_rows else z, code.runs(z.rows)
    for n, later in enumerate(runs):
        for earlier in runs[:n]:
            down, across = (later, earlier) if z.is_by_rows else (earlier, later)
            vectors = code.turned(stored, across, down.positions)
            for j, vector in zip(across.positions, vectors, strict=True):
                code.store(stored, down, j, vector)
        if 1 < later.count <= _MOST_GATHERED:
            block = later.positions
            offsets = [[z.offset(max(i, j), min(i, j)) for i in block] for j in block]
            vectors = [code.gather(z.array, each) for each in offsets]
            for j, vector in zip(block, vectors, strict=True):
                code.store(stored, later, j, vector)
            continue
        for k, turned in enumerate(code.turned(stored, later, later.positions) * (later.count > 1)):
            j = later.positions[k]
            own = code.variable(code.load(stored, later, j), later.width)
            halves = (own, turned, k + 1) if z.is_by_rows else (turned, own, k)
            code.store(stored, later, j, code.spliced(*halves, later))


def terms(
    code: Code, x: Matrix, y: Matrix, places: Sequence[tuple[Run, Index]], p: Index
) -> list[str]:
    """What column p of x adds to each place."""
    needed = [(run, j) for run, j in places if not x.is_zero(run, p) and not y.is_zero(Run(p), j)]
    loaded = {run: code.load(x, run, p) for run in dict(needed)}
    products = {(run, j): f"{loaded[run]} * {code.get(y, p, j)}" for run, j in needed}
    return [products.get(place, "") for place in places]


def _even(length: int, most: int) -> int:
    return -(-length // -(-length // most))


def _extent(
    x: Matrix, y: Matrix, rows: Sequence[Run], columns: Sequence[Index]
) -> tuple[Index, Index]:
    """Where the inner index meets more than zeros. Only a square's bounds stay within it."""
    start: Index = 0
    last: Index = x.columns - 1
    if y.rows == y.columns:
        start, last = columns[0] if y.lower else start, columns[-1] if y.upper else last
    if x.rows == x.columns:
        start, last = rows[0].first if x.upper else start, rows[-1].last if x.lower else last
    return start, last + 1
