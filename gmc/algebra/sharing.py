"""Rewrites that do repeated work once. They reorder products, and change nothing else."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise

from gmc.algebra.formulation import Formulation, Rewrite
from gmc.algebra.properties import DIAGONAL, SEMIDEFINITE
from gmc.algebra.structure import views
from gmc.algebra.structure.factoring import FACTORS, factors_by_structure
from gmc.algebra.symbols import SymbolTable
from gmc.algebra.terms import (
    Chain,
    Factor,
    Origin,
    Symbol,
    Term,
    Terms,
    adjoint_chain,
    conjugate_chain,
    invert_chain,
    replaced,
    transpose_chain,
)

# Longer repeats are found in several rounds.
_LONGEST_SHARED = 12
_METHODS = {
    Origin.CHOLESKY: "Cholesky",
    Origin.LU: "LU",
    Origin.LDL: "LDL^T",
    Origin.SPARSE_FACTORS: "its sparsity",
    Origin.SPECTRUM: "the eigenvalues of its parts",
}


def share_products(formulation: Formulation, table: SymbolTable) -> Iterator[Rewrite]:
    """Compute once a product that occurs again: as it is, transposed, or inverted."""
    chains = list(formulation.chains())
    uses = Counter(factor.symbol for chain in chains for factor in chain)
    counts = Counter(
        chain[start:end]
        for chain in chains
        for start in range(len(chain) - 1)
        for end in range(start + 2, min(len(chain), start + _LONGEST_SHARED) + 1)
        if all(uses[factor.symbol] > 1 for factor in chain[start:end])
    )
    seen: set[Chain] = set()
    for part in counts:
        # A product of inverses is better applied by solves than formed.
        if part in seen or all(factor.inverted for factor in part):
            continue
        forms = _forms(part, table)
        seen.update(forms)
        if sum(counts[form] for form in forms) > 1:
            shared = table.factor_for_chain(part)
            replacements = {form: (to_form(shared),) for form, to_form in forms.items()}
            changes = _replace(formulation, replacements, spare=shared.symbol)
            yield Rewrite(f"share: {' '.join(map(repr, part))} is computed once", changes)


def _forms(part: Chain, table: SymbolTable) -> dict[Chain, Callable[[Factor], Factor]]:
    """The chains that one value serves, each with the operator that leads to it."""
    forms: dict[Chain, Callable[[Factor], Factor]] = {
        adjoint_chain(part): Factor.adjoint,
        conjugate_chain(part): Factor.conjugate,
        transpose_chain(part): Factor.transpose,
        part: lambda factor: factor,
    }
    # Solving with a product is as accurate as written only if it was written that way.
    if all(frozenset((a.symbol, b.symbol)) in table.inverted_together for a, b in pairwise(part)):
        forms.setdefault(invert_chain(transpose_chain(part)), lambda f: f.transpose().invert())
        forms.setdefault(invert_chain(part), Factor.invert)
    return forms


def join_cholesky(formulation: Formulation, table: SymbolTable) -> Iterator[Rewrite]:
    """M^-1 = L^-T L^-1, so that X^T M^-1 X becomes one triangular solve and one SYRK."""
    for symbol in _inversions(formulation):
        if symbol.properties & SEMIDEFINITE:
            yield _factor(formulation, symbol, table.derive(Origin.CHOLESKY, symbol))


def factor_once(formulation: Formulation, table: SymbolTable, repeated: bool) -> Formulation:
    """Factor ahead each inverted matrix that is constant or, if `repeated`, factored again.

    So is one that has factors by its structure. Without the kernels for that, it is made dense.
    """
    inverted = (f.symbol for chain in formulation.chains() for f in chain if f.inverted)
    for symbol in dict.fromkeys(inverted):
        if factors := factors_by_structure(symbol, table):
            formulation = formulation.after(_factor(formulation, symbol, factors))
        elif symbol.sparsity and not Factor(symbol).scales and not table.factors_sparse:
            full = views.dense(Factor(symbol), table).symbol
            formulation = formulation.after(_factor(formulation, symbol, full)._replace(note=""))
    factored = {symbol.source for symbol in formulation.order if symbol.origin in _METHODS}
    for symbol, count in _inversions(formulation).items():
        is_due = symbol.constant or (repeated and (count > 1 or symbol in factored))
        # A block system is often too ill conditioned for a solve that starts in single precision.
        is_due |= (
            symbol.origin is Origin.BLOCKS
            and (Factor(symbol, inverted=True),) not in formulation.chains()
        )
        if is_due and (method := table.factorization_for(symbol)):
            formulation = formulation.after(
                _factor(formulation, symbol, table.derive(method, symbol))
            )
    return formulation


def _inversions(formulation: Formulation) -> Counter[Symbol]:
    """How often each matrix that needs a factorization is inverted."""
    return Counter(
        factor.symbol
        for chain in formulation.chains()
        for factor in chain
        if factor.inverted
        and not (factor.symbol.source or factor.symbol.origin in FACTORS)
        and not factor.symbol.properties & DIAGONAL
    )


def _factor(formulation: Formulation, symbol: Symbol, factored: Symbol) -> Rewrite:
    factors, how = Factor(factored, inverted=True), factored.origin
    solves = (factors.adjoint(), factors) if how is Origin.CHOLESKY else (factors,)
    inverse = Factor(symbol, inverted=True)
    replacements: dict[Chain, Chain] = {
        (inverse.adjoint(),): adjoint_chain(solves),
        (inverse.conjugate(),): conjugate_chain(solves),
        (inverse.transpose(),): transpose_chain(solves),
        (inverse,): solves,
    }
    note = f"factor: {symbol} is factored once, by {_METHODS.get(how)}"
    return Rewrite(note, _replace(formulation, replacements))


def _replace(
    formulation: Formulation, replacements: Mapping[Chain, Chain], spare: Symbol | None = None
) -> dict[Symbol, Terms]:
    """Replace sub-chains, all of one length, in every definition but that of `spare`."""
    return {
        symbol: tuple(Term(term.coefficient, replaced(term.chain, replacements)) for term in terms)
        for symbol, terms in formulation.definitions.items()
        if symbol is not spare
    }


def inline_products(formulation: Formulation, table: SymbolTable) -> Iterator[Rewrite]:
    """Use a product's factors in place of its value, which pays when it has low rank."""
    for site in formulation.sites():
        for position, factor in enumerate(site.term.chain):
            expansion = formulation.expansion(factor)
            if len(expansion) != 1 or factor.inverted:
                continue
            factors, is_kept = expansion[0].chain, factor.symbol in table.intermediates
            if not is_kept or len(factors) == 1:
                coefficient, chain = site.spliced(position, position + 1, expansion[0])
                changes = site.replaced_by(Term(coefficient, table.simplify(chain)))
                closed = frozenset([factors[0].symbol] if is_kept else [])
                note = f"inline: {factor.symbol} is replaced by its factors"
                yield Rewrite(note, changes, closed=closed)
