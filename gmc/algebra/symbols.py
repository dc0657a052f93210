"""Creates the symbols of one compilation, so that equal values get the same symbol."""

import math
from collections.abc import Collection, Hashable, Iterable
from itertools import pairwise
from typing import Any

from gmc.algebra import inference
from gmc.algebra.expressions import abridged, finite_number
from gmc.algebra.properties import (
    DEFINITE,
    DIAGONAL,
    FULL_RANK,
    HERMITIAN,
    LOWER,
    ORTHOGONAL,
    ORTHOGONAL_COLUMNS,
    REAL,
    SEMIDEFINITE,
    SYMMETRIC,
    Shape,
    closure,
    has,
)
from gmc.algebra.sparsity import Sparsity
from gmc.algebra.terms import (
    ONE,
    Chain,
    Coefficient,
    Factor,
    Origin,
    Symbol,
    Term,
    Terms,
    collect,
    invert_chain,
    product_of,
    render,
    symbols_in,
)
from gmc.errors import SingularMatrixError

IDENTITY = (Term(ONE, ()),)


class SymbolTable:
    """`simplifies` allows Q^-1 = Q^T, Q^T Q = I and A^-1 A = I, which the paper does not use.

    `factorizations` are those that the allowed kernels can compute and solve with.
    `keeps_sums` keeps the order and the brackets of every sum.
    From `least_order_for_lemma` on, the determinant of a low-rank update goes by a small matrix.
    """

    def __init__(
        self,
        simplifies: bool,
        single_precision: bool = False,
        factorizations: Collection[Origin] = (),
        keeps_sums: bool = True,
        least_order_for_lemma: float = math.inf,
    ) -> None:
        self.simplifies = simplifies
        self.keeps_sums = keeps_sums
        # Products that meet another in a product, so that they are not opened freely.
        self.intermediates: set[Symbol] = set()
        self.single_precision = single_precision
        # Whether a scalar has left a factor of a product, or an inverse.
        self.has_moved_scalars = False
        # The scalars that were taken out of each determinant.
        self.left_determinant: dict[Symbol, list[Coefficient]] = {}
        # The inverted multiples of the identity that stand for a division.
        self.divisors: set[Factor] = set()
        self.factorizations = factorizations
        self.factors_sparse = Origin.SPARSE_FACTORS in factorizations
        self.least_order_for_lemma = least_order_for_lemma
        # Whether any symbol is made of parts.
        self.has_parts = False
        self._most_scalars, self._widest_number = (
            (2, 2.0**32) if single_precision else (8, 2.0**256)
        )
        # Neighbours that came from one written inverse, as in inv(B A) = A^-1 B^-1.
        self.inverted_together: set[frozenset[Symbol]] = set()
        self._count = 0
        self._defined: dict[Hashable, Symbol] = {}
        self._diagonals: dict[tuple[int, Terms], Symbol] = {}
        self._derived: dict[tuple[Origin, Symbol], Symbol] = {}
        self._composed: dict[Hashable, Symbol] = {}

    def input(
        self,
        name: str,
        shape: Shape,
        properties: int,
        is_scalar: bool,
        constant: bool,
        estimate: Sparsity | None = None,
    ) -> Symbol:
        index = self._next()
        return Symbol(
            index, name, shape, properties, Origin.INPUT, is_scalar, constant, sparsity=estimate
        )

    def define(self, terms: Terms, shape: Shape, label: str = "", known: int = 0) -> Symbol:
        """The symbol whose value is exactly `terms`. `known` adds to the inferred properties."""
        key = _key(terms, shape)
        if key not in self._defined:
            used = symbols_in(terms)
            self._defined[key] = Symbol(
                self._next(),
                label or render(terms),
                shape,
                closure(inference.of_sum(terms, shape) | known, shape),
                Origin.DEFINITION,
                is_scalar=shape == (1, 1) and not any(term.chain for term in terms),
                constant={symbol.constant for symbol in used} == {True},
                definition=terms,
                has_parts=self.has_parts and any(symbol.has_parts for symbol in used),
                sparsity=inference.sparsity_of_sum(terms, shape),
            )
        return self._defined[key]

    def compose(
        self,
        origin: Origin,
        parts: Chain,
        detail: tuple[Any, ...],
        label: str,
        shape: Shape,
        flags: int,
        estimate: Sparsity | None = None,
    ) -> Symbol:
        """What one kernel makes of several `parts`, none of which is inverted."""
        key = origin, parts, detail, shape
        self.has_parts = True
        if key not in self._composed:
            self._composed[key] = Symbol(
                self._next(),
                abridged(label),
                shape,
                closure(flags, shape),
                origin,
                constant=all(part.symbol.constant for part in parts),
                parts=parts,
                detail=detail,
                has_parts=True,
                sparsity=estimate,
            )
        return self._composed[key]

    def identity(self, order: int) -> Factor:
        return self.diagonal_of(IDENTITY, order)

    def stored(self, terms: Terms, shape: Shape) -> Factor:
        """A factor that equals `terms`, with no inverse that is still to be applied."""
        if terms == IDENTITY:
            return self.identity(shape[0])
        factor = self.factor_for(terms, shape)
        return Factor(self.define(terms, shape)) if factor.inverted else factor

    def unstored(self, factor: Factor) -> Term:
        """The reverse of `stored` for scalars, the identity and inverses. A product stays one."""
        symbol, terms = factor.symbol, factor.applied_to(factor.symbol.definition)
        if len(terms) == 1 and all(each.inverted for each in terms[0].chain):
            is_plain = terms[0].coefficient == ONE and not symbol.diagonal_only
            if is_plain or terms == IDENTITY:
                return terms[0]
        return (
            Term(Coefficient(1.0, ((factor, 1),)), ()) if symbol.is_scalar else Term(ONE, (factor,))
        )

    def product(self, *terms: Term) -> Term:
        coefficient, chain = product_of(*terms)
        return Term(coefficient, self.simplify(chain))

    def defined(self) -> frozenset[Symbol]:
        return frozenset((*self._defined.values(), *self._diagonals.values()))

    def diagonal_of(self, terms: Terms, order: int) -> Factor:
        """The diagonal matrix with the diagonal of `terms`. It is an array even at order 1."""
        if (order, terms) not in self._diagonals:
            shape = (order, order)
            flags = _kept_by_diagonal(inference.of_sum(terms, shape)) | DIAGONAL
            self._diagonals[order, terms] = Symbol(
                self._next(),
                f"diag({render(terms)})",
                shape,
                closure(flags, shape),
                Origin.DEFINITION,
                constant={symbol.constant for symbol in symbols_in(terms)} == {True},
                definition=terms,
                diagonal_only=True,
            )
        return Factor(self._diagonals[order, terms])

    def factor_for(self, terms: Terms, shape: Shape, known: int = 0) -> Factor:
        """A factor that equals `terms`, through an existing symbol for a transpose if any."""
        if len(terms) == 1 and terms[0].coefficient == ONE and len(terms[0].chain) == 1:
            return terms[0].chain[0]
        if _key(terms, shape) not in self._defined:
            for reflect, undo in (
                (Term.transpose, Factor.transpose),
                (Term.adjoint, Factor.adjoint),
            ):
                mirrored = self._defined.get(_key(tuple(map(reflect, terms)), shape[::-1]))
                if mirrored is not None:
                    return undo(Factor(mirrored))
        return Factor(self.define(terms, shape, known=known))

    def factor_for_chain(self, chain: Chain) -> Factor:
        return self.factor_for((Term(ONE, chain),), (chain[0].shape[0], chain[-1].shape[1]))

    def term_for(self, terms: Terms, shape: Shape, known: int = 0) -> Term:
        """One term that equals `terms`, for use inside a product."""
        if len(terms) == 1:
            return terms[0]
        if any(term.chain for term in terms) or shape[0] != shape[1]:
            return Term(ONE, (self.factor_for(terms, shape, known),))
        return Term(Coefficient(1.0, ((Factor(self.define(terms, (1, 1))), 1),)), ())

    def sum_of(self, parts: Iterable[Terms], shape: Shape) -> Terms:
        """The terms that add up `parts` from the left, where each part is a bracket."""
        if not self.keeps_sums:
            return collect(term for part in parts for term in part)
        total: Terms = ()
        for part in filter(None, parts):
            if len(total) <= 1 < len(part):
                # x + (a + b) rounds as a + b + x does.
                total, part = part, total
            elif len(part) > 1:
                part = (self.term_for(part, shape),)
            if part and part[0].chain:
                total = self._with_scalars_added(total, shape)
            total += part
            if len(total) == 2 and not symbols_in(total):
                number = finite_number(total[0].coefficient.number + total[1].coefficient.number)
                total = (Term(Coefficient(number), ()),)
        return total if shape == (1, 1) else self._with_scalars_added(total, shape)

    def _with_scalars_added(self, terms: Terms, shape: Shape) -> Terms:
        """Scalars are added as scalars, which may have more precision than the arrays."""
        if len(terms) > 1 and not any(term.chain for term in terms):
            return (self.term_for(terms, shape),)
        return terms

    def derive(self, origin: Origin, source: Symbol) -> Symbol:
        """What one kernel makes of `source`, such as its factorization."""
        if (origin, source) not in self._derived:
            shape, flags = _derived_form(origin, source)
            self._derived[origin, source] = Symbol(
                self._next(),
                f"{origin.value}({source.label})",
                shape,
                closure(flags, shape),
                origin,
                constant=source.constant,
                source=source,
                sparsity=source.sparsity if origin is Origin.SPARSE_FACTORS else None,
            )
        return self._derived[origin, source]

    def factorization_for(self, symbol: Symbol) -> Origin | None:
        flags = symbol.properties
        suited = [Origin.CHOLESKY] if flags & SEMIDEFINITE else []
        suited += [Origin.LDL, Origin.LU] if flags & SYMMETRIC else [Origin.LU]
        return next((origin for origin in suited if origin in self.factorizations), None)

    def invert(self, term: Term) -> Term:
        pieces = self.square_pieces(term)
        self.inverted_together.update(frozenset((a.symbol, b.symbol)) for a, b in pairwise(pieces))
        return Term(term.coefficient.reciprocal(), self.simplify(invert_chain(pieces)))

    def square_pieces(self, term: Term) -> Chain:
        """The chain of a square term of full rank, cut wherever both sides are square."""
        pieces: list[Factor] = []
        start = 0
        for position, factor in enumerate(term.chain):
            order, inner = term.chain[0].shape[0], factor.shape[1]
            if inner < order:
                raise SingularMatrixError(
                    f"{render((term,))} is singular: it is {order} x {order}, "
                    f"but its rank is at most {inner}."
                )
            if inner == order:
                pieces.append(self.factor_for_chain(term.chain[start : position + 1]))
                start = position + 1
        return tuple(pieces)

    def simplify(self, chain: Chain) -> Chain:
        if not self.simplifies:
            return chain
        kept: list[Factor] = []
        for factor in chain:
            if factor.inverted and has(factor.symbol.properties, ORTHOGONAL):
                factor = factor.invert().adjoint()
            if kept and kept[-1].symbol is factor.symbol and _cancel(kept[-1], factor):
                kept.pop()
            else:
                kept.append(factor)
        return tuple(kept)

    def is_scaled(self, term: Term) -> bool:
        return not term.coefficient.is_sign or any(f in self.divisors for f in term.chain)

    def may_gather(self, coefficient: Coefficient) -> bool:
        """Whether to apply it all at once, while the product that it scales runs unscaled.

        In h A (h A (h A x)), both h^3 and A A A x may leave a range that the formula stays in.
        """
        count = sum(abs(exponent) for _, exponent in coefficient.powers)
        size, widest = abs(coefficient.number), self._widest_number
        return count <= self._most_scalars and 1 / widest <= size <= widest

    def _next(self) -> int:
        self._count += 1
        return self._count


def _key(terms: Terms, shape: Shape) -> Hashable:
    """Only the first two terms of a sum can change places without changing its rounding."""
    return shape, len(terms), frozenset(terms[:2]), terms[2:]


def _kept_by_diagonal(flags: int) -> int:
    return flags & (REAL | HERMITIAN | (DEFINITE if flags & SEMIDEFINITE else 0))


def _derived_form(origin: Origin, source: Symbol) -> tuple[Shape, int]:
    flags, order = source.properties, max(source.shape)
    match origin:
        case Origin.CHOLESKY:
            return source.shape, flags & REAL | LOWER | FULL_RANK
        case Origin.HALF:
            return source.shape, flags & REAL | LOWER
        case Origin.COLUMN:
            return (order, 1), flags & REAL
        case Origin.DIAGONAL:
            return (order, order), flags & REAL | DIAGONAL
        case Origin.TRACE:
            return (1, 1), _kept_by_diagonal(flags)
        case Origin.LOG_DETERMINANT:
            return (1, 1), REAL
        case Origin.SIGN:
            return (1, 1), flags & REAL
    return source.shape, flags & inference.KEPT_BY_FACTORS


def _cancel(left: Factor, right: Factor) -> bool:
    # Without known full rank, A^-1 A stays, so that a singular A is still reported.
    if left == right.invert():
        return bool(left.symbol.properties & FULL_RANK)
    return left == right.adjoint() and bool(inference.of_factor(right) & ORTHOGONAL_COLUMNS)
