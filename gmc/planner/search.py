"""A bounded best-first search over formulations, above the chain algorithm."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from gmc import limits
from gmc.algebra import distribution, lowrank, sharing
from gmc.algebra.formulation import Formulation, Rewrite
from gmc.algebra.structure.opening import guarded_schur, open_structures
from gmc.algebra.symbols import SymbolTable
from gmc.algebra.terms import Term
from gmc.errors import Error, NoKernelError
from gmc.kernels.elementwise import GUARD
from gmc.planner.lowering import Freedom, Lowering
from gmc.planner.metrics import Cost

Rule = Callable[[Formulation, SymbolTable], Iterator[Rewrite]]

_EXACT: tuple[Rule, ...] = (sharing.share_products, sharing.inline_products, sharing.join_cholesky)
_REGROUPING = (lowrank.push_through, distribution.factor_out, distribution.split_symmetric)
_RULES = {
    Freedom.PAPER: (),
    Freedom.EXACT: (*_EXACT, distribution.apply_products),
    Freedom.STABLE: (*_EXACT, distribution.apply_sums, *_REGROUPING),
    Freedom.ALL: (*_EXACT, distribution.multiply_out, *_REGROUPING, lowrank.unguarded_identities),
}
# These come first, on formulas with Kronecker products, blocks or slices.
_OPENING: dict[Freedom, tuple[Rule, ...]] = {
    Freedom.PAPER: (),
    Freedom.EXACT: (open_structures, distribution.apply_products),
    Freedom.STABLE: (open_structures, distribution.apply_sums),
    Freedom.ALL: (open_structures, distribution.multiply_out),
}
_GUARDED = (lowrank.guarded_woodbury, guarded_schur)
# In units of `Lowering.effort`, and about a third of a second.
_BUDGET = 80_000
# The search also ends once this many expansions in a row have found nothing better.
_PATIENCE, _SHORT_PATIENCE = 40, 5


def best_formulations(lowering: Lowering) -> tuple[Formulation, Formulation | None]:
    """The cheapest formulation found, and its fallback if it has guards."""
    form = lowering.form
    written = Formulation.as_written(form.outputs)
    rules = _RULES[lowering.freedom]
    opened = _opened(written, lowering)
    start = _factored(opened, lowering)
    if start is not opened:
        try:
            lowering.cost(start)
        except NoKernelError:
            start = opened
    if not rules or _is_plain_chain(written):
        return start, None
    may_guard = (
        lowering.freedom is not Freedom.EXACT
        and GUARD in lowering.chooser.kernels
        and not any(symbol.constant for symbol in form.inputs)
        and next(_rewrites(opened, _GUARDED, form.table), None) is not None
    )
    best = _search(start, rules, lowering, _BUDGET // 2 if may_guard else _BUDGET)
    if may_guard:
        tried = _descended(opened, _GUARDED, lowering, lambda each: _opened(each, lowering))
        start = _factored(tried, lowering) if tried.guards else start
        guarded = _search(start, (lowrank.guarded_woodbury, *rules), lowering, _BUDGET // 2)
        if lowering.cost(guarded) < lowering.cost(best):
            return guarded, best if guarded.guards else None
    return best, None


def _opened(formulation: Formulation, lowering: Lowering) -> Formulation:
    if not lowering.form.table.has_parts:
        return formulation
    return _descended(formulation, _OPENING[lowering.freedom], lowering)


def _descended(
    start: Formulation,
    rules: Sequence[Rule],
    lowering: Lowering,
    then: Callable[[Formulation], Formulation] = lambda each: each,
) -> Formulation:
    """A short search, in which inverses are factored only to be costed, so that rules see them."""

    def cost(formulation: Formulation) -> Cost:
        return lowering.cost(_factored(formulation, lowering))

    return _best_first(start, rules, lowering, then, cost, _BUDGET, _SHORT_PATIENCE)


def _is_plain_chain(formulation: Formulation) -> bool:
    """One product of distinct inputs, where no rewrite can help."""
    chains = list(formulation.chains())
    symbols = {factor.symbol for factor in chains[0]} if len(chains) == 1 else None
    return (
        symbols is not None and len(symbols) == len(chains[0]) and not any(s.parts for s in symbols)
    )


def _search(
    start: Formulation, rules: Sequence[Rule], lowering: Lowering, budget: int
) -> Formulation:
    factored = partial(_factored, lowering=lowering)
    return _best_first(start, rules, lowering, factored, lowering.cost, budget, _PATIENCE)


def _best_first(
    start: Formulation,
    rules: Sequence[Rule],
    lowering: Lowering,
    then: Callable[[Formulation], Formulation],
    cost_of: Callable[[Formulation], Cost],
    budget: int,
    patience: int,
) -> Formulation:
    """`then` follows each rewrite."""
    deadline = lowering.effort + budget
    best, best_cost = start, cost_of(start)
    seen = {frozenset(start.definitions.items())}
    # The counter makes the earlier, shorter derivation win a tie.
    frontier = [(best_cost, 0, start)]
    fruitless = 0
    table = lowering.form.table
    scalings = None if lowering.form.gathers else _scalings(start, table)
    while frontier and fruitless < patience:
        current = heapq.heappop(frontier)[2]
        fruitless += 1
        for rewrite in _rewrites(current, rules, table):
            if lowering.effort > deadline:
                return best
            candidate = then(current.after(rewrite))
            lowering.effort += 3 * len(candidate.order)
            key = frozenset(candidate.definitions.items())
            if key in seen or max(map(len, candidate.chains()), default=0) > limits.CHAIN_FACTORS:
                continue
            seen.add(key)
            if scalings is not None and not _scalings(candidate, table) <= scalings:
                continue
            try:
                cost = cost_of(candidate)
            except Error:
                continue
            heapq.heappush(frontier, (cost, len(seen), candidate))
            if cost < best_cost:
                best, best_cost, fruitless = candidate, cost, 0
    return best


def _scalings(formulation: Formulation, table: SymbolTable) -> set[Term]:
    terms = (term for terms in formulation.definitions.values() for term in terms)
    return set(filter(table.is_scaled, terms))


def _rewrites(
    formulation: Formulation, rules: Sequence[Rule], table: SymbolTable
) -> Iterator[Rewrite]:
    present = {term.coefficient for terms in formulation.definitions.values() for term in terms}

    def keeps_range(rewrite: Rewrite) -> bool:
        coefficients = (term.coefficient for terms in rewrite.changes.values() for term in terms)
        return all(each in present or table.may_gather(each) for each in coefficients)

    for rule in rules:
        try:
            yield from filter(keeps_range, rule(formulation, table))
        except Error:
            # Such as a coefficient that overflows. The formula as written is still fine.
            continue


def _factored(formulation: Formulation, lowering: Lowering) -> Formulation:
    repeated = lowering.freedom is not Freedom.PAPER
    return sharing.factor_once(formulation, lowering.form.table, repeated)
