"""What structure offers in place of a dense factorization."""

from gmc.algebra.lowrank import determinant_lemma
from gmc.algebra.properties import DIAGONAL, SQUARE, has
from gmc.algebra.structure import blocks, kronecker
from gmc.algebra.symbols import SymbolTable
from gmc.algebra.terms import ONE, Factor, Origin, Symbol, Term

FACTORS = (Origin.SPARSE_FACTORS, Origin.SPECTRUM)


def factors_by_structure(symbol: Symbol, table: SymbolTable) -> Symbol | None:
    """The factors of a sparse or banded matrix, or of a sum of Kronecker products."""
    estimate, shape = symbol.sparsity, symbol.shape
    if not (estimate or symbol.has_parts) or symbol.origin in FACTORS:
        return None
    if symbol.origin is Origin.PSEUDOINVERSE:
        return table.derive(Origin.LU, symbol)
    if has(symbol.properties, DIAGONAL | SQUARE):
        return None
    if Origin.SPECTRUM in table.factorizations and (found := kronecker.spectrum_of(symbol, table)):
        return found
    is_sparse = estimate and (
        estimate.is_given or estimate.suits_sparse(shape) or estimate.suits_band_factors(shape[0])
    )
    if is_sparse and table.factors_sparse:
        return table.derive(Origin.SPARSE_FACTORS, symbol)
    return None


def determinant_parts(factor: Factor, table: SymbolTable) -> list[tuple[Term, int, int]]:
    """Smaller matrices with their orders, and the powers of their determinants in its own."""
    order, sign = factor.shape[0], -1 if factor.inverted else 1
    matrix = (Term(ONE, (factor._replace(inverted=False),)),)
    if parts := determinant_lemma(factor, table):
        return parts
    if not factor.symbol.has_parts:
        return []
    if (kron := kronecker.kron_of(matrix, table)) and kron.has_square_parts:
        parts = [(Term(ONE, chain), n, sign * order // n) for chain, (n, _) in kron.parts]
        return [*parts, (Term(kron.coefficient, ()), 1, sign * order)]
    if (grid := blocks.grid_of(matrix, table)) and grid.is_triangular:
        return [(grid.term((i, i), table), n, sign) for i, n in enumerate(grid.heights)]
    return []
