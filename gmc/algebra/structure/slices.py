"""Moves a slice down to the operands, so that only that part of a result is computed."""

from collections.abc import Collection
from itertools import takewhile

from gmc.algebra.properties import Shape
from gmc.algebra.structure import blocks, views
from gmc.algebra.symbols import SymbolTable
from gmc.algebra.terms import ONE, Factor, Origin, Symbol, Term, Terms, product_of

# Their rows are had by a product with rows of the identity, as those of an inverse are.
_APPLIED = (Origin.KRONECKER, Origin.PSEUDOINVERSE)


class Slicer:
    """The symbols in `formed` exist in full anyway."""

    def __init__(self, table: SymbolTable, formed: Collection[Symbol]) -> None:
        self._table, self._formed = table, formed
        self._known: dict[tuple[Factor, range], Terms] = {}

    def part(self, terms: Terms, shape: Shape, rows: range, columns: range) -> Terms:
        mirrored = _transposed(self._rows(terms, shape, rows))
        return _transposed(self._rows(mirrored, (shape[1], len(rows)), columns))

    def _rows(self, terms: Terms, shape: Shape, rows: range) -> Terms:
        if rows == range(shape[0]):
            return terms
        parts = [self._rows_of_term(term, shape[0], rows) for term in terms]
        return self._table.sum_of(parts, (len(rows), shape[1]))

    def _rows_of_term(self, term: Term, height: int, rows: range) -> Terms:
        table = self._table
        leading = tuple(takewhile(lambda factor: factor.scales, term.chain))
        rest = term.chain[len(leading) :]
        if rest and not rest[0].inverted and rest[0].symbol.origin not in _APPLIED:
            first, rest = rest[0], rest[1:]
        else:
            first = table.identity(height)
        if (first, rows) not in self._known:
            self._known[first, rows] = self._rows_of_factor(first, rows)
        if not (cut := self._known[first, rows]):
            return ()
        shape = len(rows), first.shape[1]
        # What was an intermediate stays one.
        is_plain = len(cut) == 1 and len(cut[0].chain) <= 1
        middle = cut[0] if is_plain else Term(ONE, (table.factor_for(cut, shape),))
        scalings = (views.sliced(factor, rows, rows, table)[0] for factor in leading)
        return (product_of(Term(term.coefficient, ()), *scalings, middle, Term(ONE, rest)),)

    def _rows_of_factor(self, factor: Factor, rows: range) -> Terms:
        symbol, table = factor.symbol, self._table
        if symbol.origin is Origin.BLOCKS and rows.step == 1:
            return self._rows_of_blocks(factor, rows)
        if symbol.definition and not symbol.diagonal_only and symbol not in self._formed:
            return self._rows(factor.applied_to(symbol.definition), factor.shape, rows)
        return views.sliced(factor, rows, range(factor.shape[1]), table)

    def _rows_of_blocks(self, factor: Factor, rows: range) -> Terms:
        grid = blocks.grid_of((Term(ONE, (factor,)),), self._table)
        if grid is None:
            return views.sliced(factor, rows, range(factor.shape[1]), self._table)
        kept = [
            range(max(rows.start, span.start) - span.start, min(rows.stop, span.stop) - span.start)
            for span in blocks.spans(grid.heights)
        ]
        cells = {
            place: self._rows(terms, grid.shape_at(place), kept[place[0]])
            for place, terms in grid.cells.items()
            if kept[place[0]]
        }
        return blocks.assembled(blocks.Grid(tuple(map(len, kept)), grid.widths, cells), self._table)


def _transposed(terms: Terms) -> Terms:
    return tuple(term.transpose() for term in terms)
