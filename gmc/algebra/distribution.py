"""Rewrites that move products across sums. They change where rounding errors arise."""

from collections.abc import Iterator
from itertools import takewhile

from gmc.algebra import inference
from gmc.algebra.formulation import Formulation, Rewrite, Site
from gmc.algebra.properties import DIAGONAL, REAL, SYMMETRIC, Shape, has
from gmc.algebra.symbols import SymbolTable
from gmc.algebra.terms import (
    ONE,
    Chain,
    Factor,
    Origin,
    Symbol,
    Term,
    Terms,
    collect,
    transpose_chain,
)


def distribute(formulation: Formulation, table: SymbolTable) -> Iterator[Rewrite]:
    """A (B + C) = A B + A C, for each run of neighbours on one side of a sum, and for all."""
    for site in formulation.sites():
        length = len(site.term.chain)
        for position, factor in enumerate(site.term.chain):
            if factor.inverted:
                continue
            parts = _separable_parts(formulation.expansion(factor), factor.shape, table)
            if len(parts) > 1:
                spans = [(start, position + 1) for start in range(position)]
                spans += [(position, end) for end in range(position + 2, length + 1)]
                for start, end in dict.fromkeys([(0, length), *spans]):
                    yield _distribute(site, start, position, end, parts, table)


def _separable_parts(terms: Terms, shape: Shape, table: SymbolTable) -> Terms:
    """Terms without a product stay together: A - B is exact where A x - B x would cancel."""
    plain = tuple(
        term for term in terms if len(term.chain) <= 1 and not any(f.inverted for f in term.chain)
    )
    if len(plain) == len(terms):
        return ()
    if len(plain) < 2:
        return terms
    return (table.term_for(plain, shape), *(term for term in terms if term not in plain))


def _distribute(
    site: Site, start: int, position: int, end: int, parts: Terms, table: SymbolTable
) -> Rewrite:
    chain = site.term.chain
    before, after = chain[start:position], chain[position + 1 : end]
    spread = collect(
        Term(part.coefficient, table.simplify(before + part.chain + after)) for part in parts
    )
    note = f"distribute: {' '.join(map(repr, chain[start:end]))} is multiplied out"
    return Rewrite(note, _with_sum(site, start, end, spread, table))


def factor_out(formulation: Formulation, table: SymbolTable) -> Iterator[Rewrite]:
    """A B + A C = A (B + C), and the same from the right."""
    for symbol, terms in formulation.definitions.items():
        if len(terms) > 1 and symbol not in formulation.sealed:
            for common, result in _common_prefixes(terms, symbol.shape[1], table):
                yield Rewrite(_factored_out(common), {symbol: result})
            mirrored = tuple(term.transpose() for term in terms)
            for common, result in _common_prefixes(mirrored, symbol.shape[0], table):
                restored = tuple(term.transpose() for term in result)
                yield Rewrite(_factored_out(transpose_chain(common)), {symbol: restored})


def _factored_out(common: Chain) -> str:
    return f"factor out: {' '.join(map(repr, common))} is applied once to a sum"


def _common_prefixes(
    terms: Terms, columns: int, table: SymbolTable
) -> Iterator[tuple[Chain, Terms]]:
    groups: dict[Factor, list[Term]] = {}
    for term in terms:
        if term.chain:
            groups.setdefault(term.chain[0], []).append(term)
    for group in groups.values():
        if len(group) > 1:
            aligned = zip(*(term.chain for term in group), strict=False)
            common = tuple(same[0] for same in takewhile(lambda f: len(set(f)) == 1, aligned))
            rests = collect(Term(term.coefficient, term.chain[len(common) :]) for term in group)
            coefficient, rest = table.term_for(rests, (common[-1].shape[1], columns))
            others = (term for term in terms if term not in group)
            yield common, (Term(coefficient, common + rest), *others)


def split_symmetric(formulation: Formulation, table: SymbolTable) -> Iterator[Rewrite]:
    """B^T A B = T + T^T with T = B^T H B, where H + H^T = A and H is triangular.

    The product with A, the larger of the two when B is tall, then costs half.
    """
    for site in formulation.sites():
        chain = site.term.chain
        for position, core in enumerate(chain):
            flags = core.symbol.properties
            if core.inverted or not has(flags, SYMMETRIC | REAL) or flags & DIAGONAL:
                continue
            for reach in range(1, min(position, len(chain) - 1 - position) + 1):
                start, end = position - reach, position + reach + 1
                if chain[start] != chain[end - 1].transpose():
                    break
                half = Factor(table.derive(Origin.HALF, core.symbol))
                term = Term(ONE, (*chain[start:position], half, *chain[position + 1 : end]))
                note = f"split: the symmetric {core} is used as a triangle plus its transpose"
                yield Rewrite(note, _with_sum(site, start, end, (term, term.transpose()), table))


def _with_sum(
    site: Site, start: int, end: int, terms: Terms, table: SymbolTable
) -> dict[Symbol, Terms]:
    """Put a sum in place of the factors from `start` up to `end`, whose value it has."""
    coefficient, chain = site.term
    if end - start == len(chain):
        return site.replaced_by(*(term.scaled(coefficient) for term in terms))
    shape = chain[start].shape[0], chain[end - 1].shape[1]
    middle = table.term_for(terms, shape, inference.of_chain(chain[start:end]))
    return site.replaced_by(site.spliced(start, end, middle))
