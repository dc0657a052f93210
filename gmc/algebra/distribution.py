"""Rewrites that move products across sums. They change where rounding errors arise."""

from collections.abc import Iterable, Iterator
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
    adjoint_chain,
    transpose_chain,
)


def apply_sums(formulation: Formulation, table: SymbolTable) -> Iterator[Rewrite]:
    """(B + C) V = B V + C V and its mirror image, where V is all of one side, computed first.

    Each column then has errors like those from the last bits of B and C. If V were multiplied
    out too, or the columns combined later, what cancels there would multiply what cancels in
    B + C. An intermediate that meets another is opened in the same way.
    """
    return _applied(formulation, table, products_only=False)


def apply_products(formulation: Formulation, table: SymbolTable) -> Iterator[Rewrite]:
    """(A B) V = A (B V) for an intermediate A B, where V is computed first."""
    return _applied(formulation, table, products_only=True) if table.intermediates else iter(())


def _applied(
    formulation: Formulation, table: SymbolTable, products_only: bool
) -> Iterator[Rewrite]:
    multiplied = formulation.multiplied()
    for site, position, parts in _sums_in_products(formulation.sites(), formulation, table):
        if products_only and len(parts) > 1:
            continue
        opened = site.term.chain[position].symbol
        sides = [side for side in (False, True) if (site.symbol, side) not in multiplied]
        for first, value in _applications(site, position, parts, sides, table):
            yield first
            # The exception is J P J^T for a symmetric P. J is applied to one side, then the other.
            chain = site.term.chain
            is_sandwich = (
                chain in (transpose_chain(chain), adjoint_chain(chain)) and not products_only
            )
            if is_sandwich and value not in formulation.sealed:
                terms = formulation.definitions.get(value, value.definition)
                sites = (Site(value, terms, index) for index in range(len(terms)))
                for inner, place, same in _sums_in_products(sites, formulation, table):
                    if inner.term.chain[place].symbol is opened:
                        for second, _ in _applications(inner, place, same, (False, True), table):
                            changes = {**first.changes, **second.changes}
                            yield Rewrite(first.note, changes, closed=first.closed | second.closed)


def _applications(
    site: Site, position: int, parts: Terms, sides: Iterable[bool], table: SymbolTable
) -> Iterator[tuple[Rewrite, Symbol]]:
    """For each of the `sides` of the factor at `position`, its rewrite and its value."""
    chain = site.term.chain
    for on_right in sides:
        start, end = (position, len(chain)) if on_right else (0, position + 1)
        side = chain[start:position] + chain[position + 1 : end]
        mixing = [f for f in side if not f.scales]
        # It would take an explicit inverse, or solves whose separate errors do not cancel.
        if not side or (mixing and all(factor.inverted for factor in mixing)):
            continue
        value = table.factor_for_chain(side)
        before, after = ((), (value,)) if on_right else ((value,), ())
        if len(parts) > 1:
            rewrite = _distribute(site, start, end, parts, before, after, table)
        else:
            applied = Term(parts[0].coefficient, table.simplify(before + parts[0].chain + after))
            rewrite = _apply_product(site, start, end, applied, table)
        yield rewrite._replace(closed=rewrite.closed | {value.symbol}), value.symbol


def _apply_product(site: Site, start: int, end: int, applied: Term, table: SymbolTable) -> Rewrite:
    """Put `applied` in the span as a closed value, or the two sides of C^T C could still meet."""
    closed = site.symbol
    if applied.chain and end - start < len(site.term.chain):
        applied = Term(applied.coefficient, (table.factor_for_chain(applied.chain),))
        closed = applied.chain[0].symbol
    note = f"inline: {' '.join(map(repr, site.term.chain[start:end]))} is applied factor by factor"
    changes = site.replaced_by(site.spliced(start, end, applied))
    return Rewrite(note, changes, closed=frozenset([closed]))


def multiply_out(formulation: Formulation, table: SymbolTable) -> Iterator[Rewrite]:
    """A (B + C) = A B + A C, for each run of neighbours on one side of a sum, and for all."""
    for site, position, parts in _sums_in_products(formulation.sites(), formulation, table):
        chain = site.term.chain
        spans = [(start, position + 1) for start in range(position)]
        spans += [(position, end) for end in range(position + 2, len(chain) + 1)]
        for start, end in dict.fromkeys([(0, len(chain)), *spans]):
            before, after = chain[start:position], chain[position + 1 : end]
            yield _distribute(site, start, end, parts, before, after, table)


def _sums_in_products(
    sites: Iterable[Site], formulation: Formulation, table: SymbolTable
) -> Iterator[tuple[Site, int, Terms]]:
    for site in sites:
        for position, factor in enumerate(site.term.chain):
            if not factor.inverted:
                terms = formulation.expansion(factor)
                parts = _separable_parts(terms, factor.shape, table) if len(terms) > 1 else terms
                if len(parts) > 1 or (parts and factor.symbol in table.intermediates):
                    yield site, position, parts


def _separable_parts(terms: Terms, shape: Shape, table: SymbolTable) -> Terms:
    """Terms without a product stay together: A - B is exact where A x - B x would cancel."""

    def is_plain(term: Term) -> bool:
        return len(term.chain) <= 1 and not any(
            factor.inverted or factor.symbol.origin in (Origin.KRONECKER, Origin.BLOCKS)
            for factor in term.chain
        )

    if not table.keeps_sums:
        terms = tuple(sorted(terms, key=is_plain, reverse=True))
    plain = tuple(takewhile(is_plain, terms))
    if len(plain) == len(terms):
        return ()
    return terms if len(plain) < 2 else (table.term_for(plain, shape), *terms[len(plain) :])


def _distribute(
    site: Site, start: int, end: int, parts: Terms, before: Chain, after: Chain, table: SymbolTable
) -> Rewrite:
    """Multiply each of `parts` by `before` and `after`, in place of the factors in the span."""
    spread = tuple(
        Term(part.coefficient, table.simplify(before + part.chain + after)) for part in parts
    )
    note = f"distribute: {' '.join(map(repr, site.term.chain[start:end]))} is multiplied out"
    return Rewrite(note, _with_sum(site, start, end, spread, table))


def factor_out(formulation: Formulation, table: SymbolTable) -> Iterator[Rewrite]:
    """A B + A C = A (B + C), and the same from the right."""
    for symbol, terms in formulation.definitions.items():
        if len(terms) > 1 and symbol not in formulation.sealed:
            # The sum may become a product, whose factors must not be bracketed with others.
            closed = frozenset([symbol] if table.keeps_sums else [])
            for common, result in _common_prefixes(terms, symbol.shape[1], table):
                yield Rewrite(_factored_out(common), {symbol: result}, closed=closed)
            mirrored = tuple(term.transpose() for term in terms)
            for common, result in _common_prefixes(mirrored, symbol.shape[0], table):
                restored = tuple(term.transpose() for term in result)
                yield Rewrite(
                    _factored_out(transpose_chain(common)), {symbol: restored}, closed=closed
                )


def _factored_out(common: Chain) -> str:
    return f"factor out: {' '.join(map(repr, common))} is applied once to a sum"


def _common_prefixes(
    terms: Terms, columns: int, table: SymbolTable
) -> Iterator[tuple[Chain, Terms]]:
    groups: dict[Factor, list[int]] = {}
    for position, term in enumerate(terms):
        if term.chain:
            group = groups.setdefault(term.chain[0], [])
            # Only the leading terms of a sum are a bracket as they stand.
            if position == len(group) or not table.keeps_sums:
                group.append(position)
    for group in groups.values():
        if len(group) > 1:
            aligned = zip(*(terms[i].chain for i in group), strict=False)
            common = tuple(same[0] for same in takewhile(lambda f: len(set(f)) == 1, aligned))
            shape = common[-1].shape[1], columns
            rests = [(Term(terms[i].coefficient, terms[i].chain[len(common) :]),) for i in group]
            coefficient, rest = table.term_for(table.sum_of(rests, shape), shape)
            others = (term for i, term in enumerate(terms) if i not in group)
            yield common, (Term(coefficient, common + rest), *others)


def split_symmetric(formulation: Formulation, table: SymbolTable) -> Iterator[Rewrite]:
    """B^T A B = T + T^T with T = B^T H B, where H + H^T = A and H is triangular.

    The product with A, the larger of the two when B is tall, then costs half.
    """
    for site in formulation.sites():
        chain = site.term.chain
        for position, core in enumerate(chain):
            flags = core.symbol.properties
            is_full = not flags & DIAGONAL and not core.symbol.sparsity
            if core.inverted or not has(flags, SYMMETRIC | REAL) or not is_full:
                continue
            for reach in range(1, min(position, len(chain) - 1 - position) + 1):
                start, end = position - reach, position + reach + 1
                if chain[start] != chain[end - 1].transpose():
                    break
                half = Factor(table.derive(Origin.HALF, core.symbol))
                term = Term(ONE, (*chain[start:position], half, *chain[position + 1 : end]))
                note = f"split: the symmetric {core} is used as a triangle plus its transpose"
                changes = _with_sum(site, start, end, (term, term.transpose()), table)
                closed = [factor.symbol for factor in chain[start:position] if table.keeps_sums]
                yield Rewrite(note, changes, closed=frozenset(closed))


def _with_sum(
    site: Site, start: int, end: int, terms: Terms, table: SymbolTable
) -> dict[Symbol, Terms]:
    """Put a sum in place of the factors from `start` up to `end`, whose value it has."""
    coefficient, chain = site.term
    if end - start == len(chain):
        parts: list[Terms] = [(term,) for term in site.terms]
        parts[site.position] = tuple(term.scaled(coefficient) for term in terms)
        return {site.symbol: table.sum_of(parts, site.symbol.shape)}
    shape = chain[start].shape[0], chain[end - 1].shape[1]
    terms = table.sum_of([(term,) for term in terms], shape)
    middle = table.term_for(terms, shape, inference.of_chain(chain[start:end]))
    return site.replaced_by(site.spliced(start, end, middle))
