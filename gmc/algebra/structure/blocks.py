"""Block matrices: how they are assembled, multiplied and solved with. Zero blocks are left out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from typing import NamedTuple

from gmc.algebra import inference, sparsity
from gmc.algebra.properties import (
    DIAGONAL,
    FULL_RANK,
    HERMITIAN,
    LOWER,
    ORTHOGONAL,
    REAL,
    SEMIDEFINITE,
    SYMMETRIC,
    UPPER,
    Shape,
)
from gmc.algebra.sparsity import Sparsity
from gmc.algebra.structure import views
from gmc.algebra.symbols import SymbolTable
from gmc.algebra.terms import MINUS_ONE, ONE, Factor, Origin, Term, Terms, product_of

Sizes = tuple[int, ...]
Place = tuple[int, int]
# More products of blocks than this take longer to plan than they could save.
_MOST_PRODUCTS = 1000


class Grid(NamedTuple):
    heights: Sizes
    widths: Sizes
    cells: Mapping[Place, Terms]

    @property
    def shape(self) -> Shape:
        return sum(self.heights), sum(self.widths)

    @property
    def is_triangular(self) -> bool:
        """By blocks, with a square one at each place on the diagonal."""
        is_full = all((i, i) in self.cells for i in range(len(self.heights)))
        is_one_sided = len({i < j for i, j in self.cells if i != j}) <= 1
        return self.heights == self.widths and is_full and is_one_sided

    def shape_at(self, place: Place) -> Shape:
        return self.heights[place[0]], self.widths[place[1]]

    def term(self, place: Place, table: SymbolTable) -> Term:
        return table.term_for(self.cells[place], self.shape_at(place))

    def part(self, rows: range, columns: range) -> Grid:
        """Some rows and columns of blocks."""
        cells = {
            (i - rows.start, j - columns.start): terms
            for (i, j), terms in self.cells.items()
            if i in rows and j in columns
        }
        heights, widths = (
            self.heights[rows.start : rows.stop],
            self.widths[columns.start : columns.stop],
        )
        return Grid(heights, widths, cells)


def spans(sizes: Sizes) -> list[range]:
    return [range(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def assembled(grid: Grid, table: SymbolTable) -> Terms:
    rows, columns = ([i for i, size in enumerate(each) if size] for each in grid[:2])
    heights, widths = (tuple(filter(None, each)) for each in grid[:2])
    cells = {(rows.index(i), columns.index(j)): t for (i, j), t in grid.cells.items() if t}
    if not cells or len(heights) == len(widths) == 1:
        return cells.get((0, 0), ())
    grid = Grid(heights, widths, cells)
    parts = {place: table.stored(cells[place], grid.shape_at(place)) for place in sorted(cells)}
    written = (
        [repr(parts.get((i, j), 0)) for j in range(len(widths))] for i in range(len(heights))
    )
    symbol = table.compose(
        Origin.BLOCKS,
        tuple(parts.values()),
        (heights, widths, tuple(parts)),
        f"[{'; '.join(map(', '.join, written))}]",
        grid.shape,
        _properties(grid, parts),
        _sparsity(grid, parts),
    )
    return (Term(ONE, (Factor(symbol),)),)


def grid_of(terms: Terms, table: SymbolTable) -> Grid | None:
    """A sum of products of block matrices as one, if they are cut alike. Diagonals fit any cut."""
    if not table.has_parts:
        return None
    mixing = [[f for f in term.chain if _is_cut(f) or not f.scales] for term in terms]
    grids = {factor: _of_factor(factor, table) for chain in mixing for factor in chain}
    first = next((chain for chain in mixing if chain), None)
    if first is None or not all(grids.values()):
        return None
    known = {factor: grid for factor, grid in grids.items() if grid}
    heights, widths = known[first[0]].heights, known[first[-1]].widths
    cells: dict[Place, list[Terms]] = {}
    for coefficient, chain in terms:
        total: Grid | None = _diagonal(None, heights, table)
        for factor in chain:
            total = total and product(
                total, known.get(factor) or _diagonal(factor, total.widths, table), table
            )
        if total is None or total.widths != widths:
            return None
        for place in total.cells:
            cells.setdefault(place, []).append((total.term(place, table).scaled(coefficient),))
    shapes = Grid(heights, widths, {}).shape_at
    return Grid(heights, widths, {p: table.sum_of(parts, shapes(p)) for p, parts in cells.items()})


def cut(y: Factor, heights: Sizes, table: SymbolTable) -> Grid:
    """`y` in rows of these heights: by its own blocks if they fit, or as parts of its value."""
    if (grid := _of_factor(y, table)) and grid.heights == heights:
        return grid
    if y.scales:
        return _diagonal(y, heights, table)
    whole, columns = table.stored((Term(ONE, (y,)),), y.shape), range(y.shape[1])
    cells = {
        (i, 0): views.sliced(whole, rows, columns, table) for i, rows in enumerate(spans(heights))
    }
    return Grid(heights, (len(columns),), cells)


def product(a: Grid, b: Grid, table: SymbolTable) -> Grid | None:
    pairs = [(left, right) for left in sorted(a.cells) for right in b.cells if left[1] == right[0]]
    if a.widths != b.heights or len(pairs) > _MOST_PRODUCTS:
        return None
    cells: dict[Place, list[Terms]] = {}
    for left, right in pairs:
        term = table.product(a.term(left, table), b.term(right, table))
        cells.setdefault((left[0], right[1]), []).append((term,))
    shapes = Grid(a.heights, b.widths, {}).shape_at
    return Grid(a.heights, b.widths, {p: table.sum_of(s, shapes(p)) for p, s in cells.items()})


def substituted(a: Grid, b: Grid, table: SymbolTable) -> Grid | None:
    """a^-1 b for a triangular `a`, block by block."""
    if not a.is_triangular or len(a.cells) * len(b.widths) > _MOST_PRODUCTS:
        return None
    count, cells = len(a.heights), dict[Place, Terms]()
    solution = Grid(a.widths, b.widths, cells)
    for i in range(count) if all(i >= j for i, j in a.cells) else reversed(range(count)):
        inverse = table.invert(a.term((i, i), table))
        for j in range(len(b.widths)):
            shape = b.shape_at((i, j))
            known = [
                (product_of(a.term((i, k), table), solution.term((k, j), table)).scaled(MINUS_ONE),)
                for k in range(count)
                if (i, k) in a.cells and (k, j) in cells
            ]
            if rest := table.sum_of([b.cells.get((i, j), ()), *known], shape):
                solved = table.product(inverse, table.term_for(rest, shape))
                cells[i, j] = (table.unstored(table.stored((solved,), shape)),)
    return solution


def by_schur_complement(a: Grid, b: Factor, pivot: int, table: SymbolTable) -> Terms:
    """a^-1 b, eliminating with the first block of `a` if `pivot` is 0, and else with its last.

    Nothing is pivoted across the blocks, so the result has to be checked.
    """
    count = len(a.heights)
    halves = range(count - 1 if pivot else 1), range(count - 1 if pivot else 1, count)
    sizes = tuple(sum(a.heights[half.start : half.stop]) for half in halves)
    p, q = pivot, 1 - pivot
    whole = {(i, j): assembled(a.part(halves[i], halves[j]), table) for i in (0, 1) for j in (0, 1)}
    m = Grid(sizes, sizes, whole)
    if not all((whole[p, p], whole[p, q], whole[q, p])):
        return ()
    inverse, upper, lower = (
        table.invert(m.term((p, p), table)),
        m.term((p, q), table),
        m.term((q, p), table),
    )
    columns = range(b.shape[1])
    sides = [views.sliced(b, rows, columns, table) for rows in spans(sizes)]

    def solved(by: Term, i: int, terms: Terms, less: Term) -> Term:
        shape = sizes[i], len(columns)
        rest = table.term_for(table.sum_of([terms, (less.scaled(MINUS_ONE),)], shape), shape)
        return Term(ONE, (table.stored((product_of(by, rest),), shape),))

    # Its negative, which is definite for a saddle point.
    negated = [
        (product_of(lower, inverse, upper),),
        tuple(t.scaled(MINUS_ONE) for t in whole[q, q]),
    ]
    complement = table.term_for(table.sum_of(negated, m.shape_at((q, q))), m.shape_at((q, q)))
    by_complement = table.invert(complement).scaled(MINUS_ONE)
    second = solved(by_complement, q, sides[q], product_of(lower, inverse, *sides[p]))
    first = solved(inverse, p, sides[p], product_of(upper, second))
    return assembled(Grid(sizes, (len(columns),), {(p, 0): (first,), (q, 0): (second,)}), table)


def _is_cut(factor: Factor) -> bool:
    return factor.symbol.origin is Origin.BLOCKS


def _of_factor(factor: Factor, table: SymbolTable) -> Grid | None:
    symbol, grid = factor.symbol, None
    if _is_cut(factor):
        heights, widths, places = symbol.detail
        cells = {
            place[::-1] if factor.transposed else place: (
                table.unstored(factor.applied_to_factor(part)),
            )
            for place, part in zip(places, symbol.parts, strict=True)
        }
        grid = Grid(widths, heights, cells) if factor.transposed else Grid(heights, widths, cells)
    elif symbol.definition and not symbol.diagonal_only:
        grid = grid_of(factor.applied_to(symbol.definition), table)
    if grid is None or not factor.inverted:
        return grid
    if not grid.is_triangular or len(grid.cells) > len(grid.heights):
        return None
    return grid._replace(cells={p: (table.invert(grid.term(p, table)),) for p in grid.cells})


def _diagonal(factor: Factor | None, sizes: Sizes, table: SymbolTable) -> Grid:
    """A diagonal matrix, or the identity, cut at these sizes."""
    cells: dict[Place, Terms] = {
        (i, i): views.sliced(factor, span, span, table) if factor else (Term(ONE, ()),)
        for i, span in enumerate(spans(sizes))
    }
    return Grid(sizes, sizes, cells)


def _properties(grid: Grid, parts: Mapping[Place, Factor]) -> int:
    flags = {place: inference.of_factor(part) for place, part in parts.items()}
    found = _common(list(flags.values())) & REAL
    if grid.heights != grid.widths:
        return found
    along = _common([flags.get((i, i), DIAGONAL) for i in range(len(grid.heights))])
    found |= along & LOWER if all(i >= j for i, j in parts) else 0
    found |= along & UPPER if all(i <= j for i, j in parts) else 0
    found |= along & FULL_RANK if grid.is_triangular else 0
    found |= along & (SEMIDEFINITE | ORTHOGONAL) if all(i == j for i, j in parts) else 0
    for flag, reflect in ((SYMMETRIC, Factor.transpose), (HERMITIAN, Factor.adjoint)):
        if all(parts.get((j, i)) == reflect(part) for (i, j), part in parts.items()):
            found |= flag
    return found


def _common(flags: Sequence[int]) -> int:
    return reduce(int.__and__, flags)


def _sparsity(grid: Grid, parts: Mapping[Place, Factor]) -> Sparsity | None:
    if 1 in grid.shape or not any(part.symbol.sparsity for part in parts.values()):
        return None
    rows, columns = spans(grid.heights), spans(grid.widths)
    shifted = []
    for (i, j), factor in parts.items():
        part, shift = inference.filled_part(factor), rows[i].start - columns[j].start
        shifted.append(part._replace(below=part.below + shift, above=part.above - shift))
    return sparsity.of_sum(shifted, grid.shape)
