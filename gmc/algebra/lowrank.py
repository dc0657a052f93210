"""Identities for the inverse of S = R + U C U^H, with R and C definite and U narrow.

With K = C^-1 + U^H R^-1 U, which is small:

    push-through  S^-1 U C = R^-1 U K^-1
    Woodbury      S^-1 = R^-1 (I - U K^-1 U^H R^-1)

Both lose accuracy when R is ill conditioned, and Woodbury also when its two terms cancel.
Behind a guard, Woodbury is also tried on R + U V of which nothing is known to be definite.
"""

from collections.abc import Iterator
from itertools import filterfalse
from typing import NamedTuple

from gmc.algebra import inference
from gmc.algebra.formulation import Formulation, Rewrite, Site
from gmc.algebra.properties import DEFINITE, SEMIDEFINITE, Shape, has
from gmc.algebra.refinement import refined
from gmc.algebra.structure import blocks
from gmc.algebra.symbols import SymbolTable
from gmc.algebra.terms import (
    MINUS_ONE,
    ONE,
    Chain,
    Factor,
    Term,
    Terms,
    adjoint_chain,
    product_of,
)


class _Update(NamedTuple):
    """An inverted S = R + U C V within a term."""

    site: Site
    position: int
    terms: Terms
    base: Term
    narrow: Chain
    core: Term
    wide: Chain
    # Whether R and C are definite and V = U^H, so that K is definite too.
    is_definite: bool

    @property
    def following(self) -> Chain:
        return self.site.term.chain[self.position + 1 :]

    def note(self, name: str) -> str:
        rank = self.narrow[-1].shape[1]
        label = self.site.term.chain[self.position].symbol
        return f"{name}: the inverse of {label} goes through a {rank} x {rank} matrix"

    def rewrite(self, name: str, consumed: int, middle: Term) -> Rewrite:
        """Put `middle` in place of S^-1 and of the `consumed` factors after it."""
        term = self.site.spliced(self.position, self.position + 1 + consumed, middle)
        return Rewrite(self.note(name), self.site.replaced_by(term))

    def small_inverse(self, table: SymbolTable) -> Term:
        projected = product_of(
            Term(ONE, self.wide), table.invert(self.base), Term(ONE, self.narrow)
        )
        rank, known = self.narrow[-1].shape[1], DEFINITE if self.is_definite else 0
        return table.invert(
            table.term_for((table.invert(self.core), projected), (rank, rank), known)
        )

    def woodbury(self, applied_to: Chain, shape: Shape, table: SymbolTable) -> Term:
        base_inverse = table.invert(self.base)
        spread = product_of(
            Term(MINUS_ONE, self.narrow),
            self.small_inverse(table),
            Term(ONE, self.wide),
            base_inverse,
            Term(ONE, applied_to),
        )
        return product_of(base_inverse, table.term_for((Term(ONE, applied_to), spread), shape))


def push_through(formulation: Formulation, table: SymbolTable) -> Iterator[Rewrite]:
    """Only for R and C multiples of the identity, where K is no worse conditioned than S."""
    for update in _updates(formulation, table):
        narrow, core = update.narrow, update.core
        is_applied = update.following[: len(narrow)] == narrow
        if is_applied and not update.base.chain and not core.chain:
            # Unlike K, this needs no reciprocal of a scalar.
            gram = Term(core.coefficient, adjoint_chain(narrow) + narrow)
            rank = narrow[-1].shape[1]
            small = table.term_for((update.base, gram), (rank, rank), DEFINITE)
            middle = product_of(Term(ONE, narrow), table.invert(small))
            yield update.rewrite("push-through", len(narrow), middle)


def unguarded_identities(formulation: Formulation, table: SymbolTable) -> Iterator[Rewrite]:
    """Both identities wherever they hold, whatever that does to accuracy."""
    for update in _updates(formulation, table):
        yield from _push_through(update, table)
        order = update.narrow[0].shape[0]
        yield update.rewrite("Woodbury", 0, update.woodbury((), (order, order), table))


def guarded_woodbury(formulation: Formulation, table: SymbolTable) -> Iterator[Rewrite]:
    """Woodbury with one step of refinement, and a guard that checks the result at run time."""
    for update in _updates(formulation, table, is_guarded=True):

        def solver(b: Factor, update: _Update = update) -> Terms:
            return (update.woodbury((b,), b.shape, table),)

        note = update.note("Woodbury, refined and checked")
        yield from refined(update.site, update.position, update.terms, solver, note, table)


def _push_through(update: _Update, table: SymbolTable) -> Iterator[Rewrite]:
    narrow, core = update.narrow, update.core
    if update.following[: len(narrow)] == narrow:
        consumed = len(narrow)
        if update.following[consumed : consumed + len(core.chain)] == core.chain:
            consumed, core = consumed + len(core.chain), Term(core.coefficient, ())
        parts = (
            table.invert(update.base),
            Term(ONE, narrow),
            update.small_inverse(table),
            table.invert(core),
        )
        yield update.rewrite("push-through", consumed, product_of(*parts))


def _updates(
    formulation: Formulation, table: SymbolTable, is_guarded: bool = False
) -> Iterator[_Update]:
    for written in formulation.sites():
        if not any(factor.inverted and factor.symbol.definition for factor in written.term.chain):
            continue
        for site in (written, written.transposed()):
            for position, factor in enumerate(site.term.chain):
                terms = formulation.expansion(factor) if factor.inverted else ()
                if is_guarded:
                    terms = _with_updates_exposed(terms, formulation)
                for parts in _splittings(terms, factor.shape, table, is_guarded):
                    yield _Update(site, position, terms, *parts)


def _with_updates_exposed(terms: Terms, formulation: Formulation) -> Terms:
    """Opens a bracket such as that in I - s (P + u v^T)."""
    exposed: list[Term] = []
    for term in terms:
        inner = formulation.expansion(term.chain[0]) if len(term.chain) == 1 else ()
        if len(inner) > 1 and not term.chain[0].inverted:
            inner = _with_updates_exposed(inner, formulation)
            if any(map(_narrowest, inner)):
                exposed += [each.scaled(term.coefficient) for each in inner]
                continue
        exposed.append(term)
    return tuple(exposed)


def _narrowest(term: Term) -> int:
    """Where a square product of low rank is narrowest, or 0."""
    heights = [factor.shape[0] for factor in term.chain]
    return heights.index(min(heights)) if heights else 0


def _side_by_side(terms: Terms, table: SymbolTable) -> tuple[Chain, Chain]:
    """U and V such that U V is the sum of these terms of low rank."""
    cuts = [(term, _narrowest(term)) for term in terms]
    ranks, order = tuple(t.chain[cut].shape[0] for t, cut in cuts), terms[0].chain[0].shape[0]
    left = {(0, i): (Term(t.coefficient, t.chain[:cut]),) for i, (t, cut) in enumerate(cuts)}
    right = {(i, 0): (Term(ONE, t.chain[cut:]),) for i, (t, cut) in enumerate(cuts)}
    narrow = blocks.assembled(blocks.Grid((order,), ranks, left), table)
    wide = blocks.assembled(blocks.Grid(ranks, (order,), right), table)
    return narrow[0].chain, wide[0].chain


def determinant_lemma(factor: Factor, table: SymbolTable) -> list[tuple[Term, int, int]]:
    """det(R + U V) = det(R) det(I + V R^-1 U), as matrices with their orders and powers.

    R has to be definite and cheap to invert, and U V a semidefinite sum of at most half the rank.
    """
    (order, _), terms = factor.shape, factor.applied_to(factor.symbol.definition)
    if order < table.least_order_for_lemma or factor.symbol.diagonal_only:
        return []
    updates, others = _by_rank(terms)
    rank = sum(term.chain[_narrowest(term)].shape[0] for term in updates)
    if not (
        0 < 2 * rank <= order
        and not factor.symbol.sparsity
        # Dense kernels alone cannot put several updates side by side.
        and (len(updates) == 1 or table.factors_sparse)
        and all(map(_is_cheap_to_invert, others))
        and has(inference.of_sum(others, factor.shape), DEFINITE)
        and has(inference.of_sum(updates, factor.shape), SEMIDEFINITE)
    ):
        return []
    base, power = table.term_for(others, factor.shape), -1 if factor.inverted else 1
    coefficient, chain = updates[0]
    narrow, wide = chain[: _narrowest(updates[0])], chain[_narrowest(updates[0]) :]
    if len(updates) > 1:
        coefficient, (narrow, wide) = ONE, _side_by_side(updates, table)
    projected = product_of(Term(coefficient, wide), table.invert(base), Term(ONE, narrow))
    small = table.term_for((Term(ONE, ()), projected), (rank, rank))
    return [(base, order, power), (small, rank, power)]


def _by_rank(terms: Terms) -> tuple[Terms, Terms]:
    """The terms of low rank, and the others."""
    return tuple(filter(_narrowest, terms)), tuple(filterfalse(_narrowest, terms))


def _splittings(
    terms: Terms, shape: Shape, table: SymbolTable, is_guarded: bool
) -> Iterator[tuple[Term, Chain, Term, Chain, bool]]:
    """Each way to read a sum as R + U C V, as R, U, C, V and whether it is definite."""
    if is_guarded:
        updates, others = _by_rank(terms)
        if len(updates) > 1 and others and all(map(_is_cheap_to_invert, others)):
            narrow, wide = _side_by_side(updates, table)
            if narrow[-1].shape[1] < shape[0]:
                yield table.term_for(others, shape), narrow, Term(ONE, ()), wide, False
    for position, (coefficient, chain) in enumerate(terms):
        others = terms[:position] + terms[position + 1 :]
        reaches = [reach for reach in range(1, len(chain)) if chain[reach].shape[0] < shape[0]]
        is_definite = False
        for reach in reaches:
            narrow, core = chain[:reach], Term(coefficient, chain[reach:-reach])
            if (
                2 * reach <= len(chain)
                and chain[-reach:] == adjoint_chain(narrow)
                and has(inference.of_term(core), DEFINITE)
                and has(inference.of_sum(others, shape), DEFINITE)
            ):
                is_definite = True
                yield table.term_for(others, shape), narrow, core, chain[-reach:], True
        # Nothing is known of R then, so it must be far cheaper to try than S is to factor.
        if is_guarded and not is_definite and others and all(map(_is_cheap_to_invert, others)):
            for reach in reaches:
                base, scalars = table.term_for(others, shape), Term(coefficient, ())
                yield base, chain[:reach], scalars, chain[reach:], False


def _is_cheap_to_invert(term: Term) -> bool:
    return all(f.scales or f.symbol.sparsity or f.symbol.has_parts for f in term.chain)
