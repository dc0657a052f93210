"""The normal forms of diagonals, traces and determinants."""

from collections.abc import Collection, Iterator

from gmc.algebra.properties import DIAGONAL, REAL
from gmc.algebra.structure import blocks, kronecker
from gmc.algebra.structure.factoring import determinant_parts, factors_by_structure
from gmc.algebra.symbols import SymbolTable
from gmc.algebra.terms import (
    ONE,
    Chain,
    Coefficient,
    Factor,
    Origin,
    Symbol,
    Term,
    Terms,
    product_of,
)
from gmc.errors import SingularMatrixError


def diagonal_part(
    terms: Terms, order: int, table: SymbolTable, formed: Collection[Symbol]
) -> Terms:
    """The diagonal matrix that has the diagonal of `terms`. Those in `formed` exist in full."""

    def part(term: Term) -> Term:
        before, middle, after = _diagonal_ends(term.chain)
        if not middle:
            return term
        (symbol, _, conjugated, inverted), shape = middle[0], (order, order)
        if by_parts := _diagonal_by_parts(middle, table, formed):
            return product_of(Term(term.coefficient, before), by_parts, Term(ONE, after))
        if len(middle) > 1 or inverted or not symbol.definition or symbol in formed:
            factor = table.diagonal_of((Term(ONE, middle),), order)
        else:
            factor = table.factor_for(tuple(map(part, symbol.definition)), shape)
            factor = factor.conjugate() if conjugated else factor
        return Term(term.coefficient, (*before, factor, *after))

    return terms if order == 1 else tuple(map(part, terms))


def _diagonal_by_parts(chain: Chain, table: SymbolTable, formed: Collection[Symbol]) -> Term | None:
    whole = (Term(ONE, chain),)

    def inner(terms: Terms, order: int) -> Term:
        return table.term_for(diagonal_part(terms, order, table, formed), (order, order))

    if (kron := kronecker.kron_of(whole, table)) and kron.has_square_parts:
        parts = [inner((Term(ONE, part.chain),), part.shape[0]) for part in kron.parts]
        product = kronecker.of_parts(parts, [part.shape for part in kron.parts], table)
        return kronecker.formed(product, table).scaled(kron.coefficient)
    if (grid := blocks.grid_of(whole, table)) and grid.heights == grid.widths:
        along = {(i, j): (inner(t, grid.heights[i]),) for (i, j), t in grid.cells.items() if i == j}
        if along:
            return table.term_for(blocks.assembled(grid._replace(cells=along), table), grid.shape)
    return None


def _diagonal_ends(chain: Chain) -> tuple[Chain, Chain, Chain]:
    """A chain as its leading diagonal factors, the rest, and its trailing diagonal factors."""
    others = [i for i, f in enumerate(chain) if not f.scales]
    start, end = (others[0], others[-1] + 1) if others else (0, 0)
    return chain[:start], chain[start:end], chain[end:]


def as_column(terms: Terms, order: int, table: SymbolTable) -> Terms:
    """The entries of a diagonal matrix, as a vector."""
    return _reshaped(Origin.COLUMN, terms, (order, order), table)


def as_diagonal(terms: Terms, order: int, table: SymbolTable) -> Terms:
    """The diagonal matrix with the entries of a column."""
    return _reshaped(Origin.DIAGONAL, terms, (order, 1), table)


def _reshaped(origin: Origin, terms: Terms, shape: tuple[int, int], table: SymbolTable) -> Terms:
    if not terms or shape == (1, 1):
        return terms
    factor = _stored(table.factor_for(terms, shape), table)
    result = Factor(table.derive(origin, factor.symbol))
    return (Term(ONE, (result.conjugate() if factor.conjugated else result,)),)


def _stored(factor: Factor, table: SymbolTable) -> Factor:
    """`factor` without an inverse that is still to be applied."""
    if not factor.inverted:
        return factor
    return Factor(table.define((Term(ONE, (factor,)),), factor.shape))


def trace(terms: Terms, order: int, table: SymbolTable, formed: Collection[Symbol]) -> Terms:
    if len(terms) == 1 and terms[0].chain:
        # trace(A B) = trace(B A), so the chain may start at its narrowest place.
        coefficient, chain = terms[0]
        start = min(range(len(chain)), key=lambda position: chain[position].shape[0])
        terms, order = (Term(coefficient, chain[start:] + chain[:start]),), chain[start].shape[0]
    if not terms or order == 1:
        return terms
    diagonal = table.factor_for(diagonal_part(terms, order, table, formed), (order, order))
    return (Term(_derived_number(Origin.TRACE, _stored(diagonal, table), table), ()),)


def log_determinant(term: Term, order: int, table: SymbolTable) -> Terms:
    terms = []
    for factor, count in _factored(term, order, table):
        number = _derived_number(Origin.LOG_DETERMINANT, factor, table)
        terms.append(Term(number.times(Coefficient(float(count))), ()))
    return table.sum_of([(term,) for term in terms], (1, 1))


def determinant_sign(term: Term, order: int, table: SymbolTable) -> Terms:
    sign = ONE
    for factor, count in _factored(term, order, table):
        # A sign's reciprocal is its conjugate. That of a Cholesky factor is 1.
        number = _derived_number(Origin.SIGN, factor if count > 0 else factor.conjugate(), table)
        power = 1 if factor.symbol.origin is Origin.CHOLESKY else abs(count)
        power = 2 - power % 2 if factor.symbol.properties & REAL else power
        sign = sign.times(Coefficient(1.0, ((number.powers[0][0], power),)))
    return (Term(sign, ()),)


def determinant(term: Term, order: int, table: SymbolTable) -> Terms:
    """One kernel adds up the logarithms of all its pieces, since each alone might overflow."""

    def pieces(term: Term, order: int, power: int) -> Iterator[tuple[Factor, int]]:
        number, scalars = term.coefficient.number, term.coefficient.powers
        numbers = [(Coefficient(1.0, ((scalar, 1),)), count) for scalar, count in scalars]
        for each, count in [(Coefficient(number), 1), *numbers]:
            if each != ONE:
                yield table.stored((Term(each, ()),), (1, 1)), order * power * count
        for piece in table.square_pieces(term):
            parts = determinant_parts(piece, table)
            for inner, size, count in parts:
                yield from pieces(inner, size, power * count)
            if not parts:
                spectrum = kronecker.spectrum_of(piece.symbol, table)
                matrix = Factor(spectrum or piece.symbol, conjugated=piece.conjugated)
                yield matrix, -power if piece.inverted else power

    try:
        found = list(pieces(term, order, 1))
    except SingularMatrixError:
        # Its rank is too low by its shapes alone.
        return ()
    if not found:
        return (Term(ONE, ()),)
    parts, powers = zip(*found, strict=True)
    flags = REAL if all(part.symbol.properties & REAL for part in parts) else 0
    symbol = table.compose(Origin.DETERMINANT, parts, (powers,), f"det({term})", (1, 1), flags)
    return (Term(Coefficient(1.0, ((Factor(symbol), 1),)), ()),)


def _factored(term: Term, order: int, table: SymbolTable) -> list[tuple[Factor, int]]:
    """Triangular or factored matrices, and the powers of their determinants in that of `term`.

    The chain is cut as it is for an inverse, so that a solve finds the same factorizations.
    """
    pieces = list(table.square_pieces(term))
    unscaled = len(pieces)
    if term.coefficient != ONE:
        pieces.append(table.diagonal_of((Term(term.coefficient, ()),), order))
    found: list[tuple[Factor, int]] = []
    for position, piece in enumerate(pieces):
        symbol, _, conjugated, inverted = piece
        count = -1 if inverted else 1
        if parts := determinant_parts(piece, table):
            found += [
                (f, n * power)
                for part, size, power in parts
                for f, n in _factored(part, size, table)
            ]
            continue
        if factors := factors_by_structure(symbol, table):
            symbol = factors
        elif not symbol.properties & DIAGONAL:
            method = table.factorization_for(symbol) or Origin.LU
            symbol = table.derive(method, symbol)
            count *= 2 if method is Origin.CHOLESKY else 1
        if position < unscaled and not term.coefficient.is_sign:
            table.left_determinant.setdefault(symbol, []).append(term.coefficient)
        found.append((Factor(symbol, conjugated=conjugated), count))
    return found


def _derived_number(origin: Origin, of: Factor, table: SymbolTable) -> Coefficient:
    number = Factor(table.derive(origin, of.symbol))
    return Coefficient(1.0, ((number.conjugate() if of.conjugated else number, 1),))
