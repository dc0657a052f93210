"""Infers the properties of a result from those of its parts. Every rule is sound."""

from collections import Counter
from collections.abc import Sequence
from functools import cache, lru_cache

from gmc.algebra import sparsity
from gmc.algebra.properties import (
    DEFINITE,
    DIAGONAL,
    FULL_RANK,
    HERMITIAN,
    LOWER,
    ORTHOGONAL,
    ORTHOGONAL_COLUMNS,
    ORTHOGONAL_ROWS,
    PERMUTATION,
    REAL,
    SEMIDEFINITE,
    SQUARE,
    SYMMETRIC,
    UNIT_DIAGONAL,
    UPPER,
    Shape,
    closure,
    has,
)
from gmc.algebra.sparsity import Sparsity
from gmc.algebra.terms import ONE, Chain, Coefficient, Factor, Term, Terms

IDENTITY = closure(UNIT_DIAGONAL | DIAGONAL, (2, 2))
KEPT_BY_FACTORS = REAL | SYMMETRIC | HERMITIAN
_MOST_OPENINGS = 32
_KEPT_BY_PRODUCTS = DIAGONAL | ORTHOGONAL | PERMUTATION | REAL
_KEPT_BY_SUMS = DIAGONAL | SYMMETRIC | HERMITIAN | SEMIDEFINITE | REAL


@cache
def of_transpose(flags: int) -> int:
    swapped = flags & ~(DIAGONAL | ORTHOGONAL)
    for one, other in ((LOWER, UPPER), (ORTHOGONAL_COLUMNS, ORTHOGONAL_ROWS)):
        swapped |= (other if flags & one else 0) | (one if flags & other else 0)
    return swapped


def of_inverse(flags: int) -> int:
    """To invert a matrix is to assert its full rank, so a semidefinite one is definite."""
    return flags | FULL_RANK if flags & DIAGONAL else flags & ~UNIT_DIAGONAL | FULL_RANK


def of_factor(factor: Factor) -> int:
    flags = factor.symbol.properties
    if factor.transposed:
        flags = of_transpose(flags)
    return of_inverse(flags) if factor.inverted else flags


def of_product(left: int, right: int, rows: int, inner: int, columns: int) -> int:
    """The properties of a (rows x inner) times an (inner x columns) matrix."""
    both = left & right
    flags = both & _KEPT_BY_PRODUCTS
    if both & FULL_RANK and (rows >= inner >= columns or rows <= inner <= columns):
        flags |= FULL_RANK
    if both & SQUARE and both & DIAGONAL:
        flags |= both & UNIT_DIAGONAL
        if has(both, DIAGONAL):
            flags |= both & SEMIDEFINITE
    return closure(flags, (rows, columns))


def of_sandwich(left: Factor, core: int, right: Factor) -> int:
    """What B^T A B and B^H A B inherit from A, if `left` and `right` are such a pair."""
    if left.symbol is not right.symbol:
        return 0
    flags = core & SYMMETRIC if left == right.transpose() else 0
    if left == right.adjoint():
        flags |= core & (HERMITIAN | SEMIDEFINITE)
        rows, columns = right.shape
        if has(core, DEFINITE) and of_factor(right) & FULL_RANK and rows >= columns:
            flags |= FULL_RANK
    return flags


@lru_cache(maxsize=16)
def of_subchains(chain: Chain) -> list[list[int]]:
    """Return a table whose entry [i][j] holds the properties of chain[i] ... chain[j].

    Each comes from the whole sub-chain, so it holds however the product is parenthesized.
    """
    count = len(chain)
    shapes = [factor.shape for factor in chain]
    table = [[0] * count for _ in chain]
    for i in reversed(range(count)):
        row, first = table[i], chain[i]
        row[i] = of_factor(first)
        for j in range(i + 1, count):
            rows, (inner, columns) = shapes[i][0], shapes[j]
            flags = of_product(row[j - 1], table[j][j], rows, inner, columns)
            if first.symbol is chain[j].symbol:
                core = table[i + 1][j - 1] if j > i + 1 else IDENTITY
                flags = closure(flags | of_sandwich(first, core, chain[j]), (rows, columns))
            row[j] = flags
    return table


def of_chain(chain: Chain) -> int:
    return of_subchains(chain)[0][-1] if chain else IDENTITY


def of_coefficient(coefficient: Coefficient) -> int:
    """REAL, SEMIDEFINITE (not negative) and FULL_RANK (not zero), as far as they are known."""
    number = coefficient.number
    flags = FULL_RANK if number else 0
    if not number.imag:
        flags |= REAL | (SEMIDEFINITE if number.real >= 0 else 0)
    for factor, exponent in coefficient.powers:
        known = factor.symbol.properties | (FULL_RANK if exponent < 0 else 0)
        flags &= known | (SEMIDEFINITE if known & REAL and exponent % 2 == 0 else 0)
    return flags


def of_scaled(flags: int, coefficient: Coefficient) -> int:
    if coefficient == ONE:
        return flags
    scalar = of_coefficient(coefficient)
    return flags & (DIAGONAL | SYMMETRIC | SQUARE | scalar | (HERMITIAN if scalar & REAL else 0))


def of_term(term: Term) -> int:
    return of_scaled(of_chain(term.chain), term.coefficient)


def of_sum(terms: Terms, shape: Shape) -> int:
    if not terms:
        return closure(REAL | DIAGONAL, shape)
    parts = [closure(of_term(term), shape) for term in terms]
    if len(parts) == 1:
        return parts[0]
    flags = of_addition(parts)
    if shape[0] == shape[1]:
        # T + T^T is symmetric although neither term is.
        for flag, reflect in ((SYMMETRIC, Term.transpose), (HERMITIAN, Term.adjoint)):
            others = Counter(
                term for term, part in zip(terms, parts, strict=True) if not part & flag
            )
            if all(others[reflect(term)] == count for term, count in others.items()):
                flags |= flag
    return closure(flags, shape)


def symmetry_multiplied_out(terms: Terms, shape: Shape) -> int:
    """SYMMETRIC and HERMITIAN, where they show only without brackets, as in (I - P H) P."""
    pending = list(terms)
    opened: list[Term] = []
    for _ in range(_MOST_OPENINGS):
        if not pending:
            return of_sum(tuple(opened), shape) & (SYMMETRIC | HERMITIAN)
        coefficient, chain = term = pending.pop()
        position = next((i for i, factor in enumerate(chain) if _may_hide_symmetry(factor)), None)
        if position is None or len(chain) > _MOST_OPENINGS:
            opened.append(term)
            continue
        for part in chain[position].applied_to(chain[position].symbol.definition):
            spliced = chain[:position] + part.chain + chain[position + 1 :]
            pending.append(Term(coefficient.times(part.coefficient), spliced))
    return 0


def _may_hide_symmetry(factor: Factor) -> bool:
    symbol = factor.symbol
    is_symmetric = symbol.properties & (SYMMETRIC | HERMITIAN)
    return bool(symbol.definition) and not factor.inverted and not is_symmetric


def of_addition(parts: Sequence[int]) -> int:
    flags = _KEPT_BY_SUMS | SQUARE
    for part in parts:
        flags &= part
    if flags & SEMIDEFINITE and any(part & FULL_RANK for part in parts):
        flags |= FULL_RANK
    return flags


def of_slice(flags: int, shape: Shape, rows: range, columns: range) -> int:
    kept = REAL
    if rows == columns and shape[0] == shape[1]:
        kept |= SYMMETRIC | HERMITIAN | SEMIDEFINITE | UNIT_DIAGONAL
        kept |= DIAGONAL if rows.step > 0 or has(flags, DIAGONAL) else 0
        kept |= FULL_RANK if flags & (SEMIDEFINITE | DIAGONAL) else 0
    kept |= ORTHOGONAL_COLUMNS if len(rows) == shape[0] else 0
    kept |= ORTHOGONAL_ROWS if len(columns) == shape[1] else 0
    return flags & kept


def sparsity_of_factor(factor: Factor) -> Sparsity | None:
    if factor.scales:
        return sparsity.of_diagonal(factor.shape[0])
    found = None if factor.inverted else factor.symbol.sparsity
    return found.transpose() if found and factor.transposed else found


def filled_part(factor: Factor) -> Sparsity:
    return sparsity_of_factor(factor) or sparsity.of_full(factor.shape)


def sparsity_of_chain(chain: Chain) -> Sparsity | None:
    """Of a chain that is not empty. It is worked out from the left, whatever the order will be."""
    total, rows = sparsity_of_factor(chain[0]), chain[0].shape[0]
    for factor in chain[1:]:
        part, (inner, columns) = sparsity_of_factor(factor), factor.shape
        if not total or not part:
            return None
        if not factor.scales:
            total = sparsity.of_product(total, part, (rows, columns), inner)
    return total and total._replace(is_given=False)


def sparsity_of_sum(terms: Terms, shape: Shape) -> Sparsity | None:
    """Diagonals alone have a storage of their own, and so none."""
    if 1 in shape or not any(factor.symbol.sparsity for _, chain in terms for factor in chain):
        return None
    identity = sparsity.of_diagonal(shape[0])
    parts = [sparsity_of_chain(chain) if chain else identity for _, chain in terms]
    return sparsity.of_sum(list(filter(None, parts)), shape) if all(parts) else None
