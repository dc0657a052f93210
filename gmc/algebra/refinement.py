"""Makes a cheap but unsafe way to solve a system into a rewrite that checks its result."""

from collections.abc import Callable, Iterator

from gmc.algebra.formulation import Guard, Rewrite, Site
from gmc.algebra.structure import views
from gmc.algebra.symbols import SymbolTable
from gmc.algebra.terms import MINUS_ONE, ONE, Factor, Term, Terms, collect, product_of

# The solution for a right-hand side, or nothing if there is no such way.
Solver = Callable[[Factor], Terms]


def refined(
    site: Site, position: int, matrix: Terms, solver: Solver, note: str, table: SymbolTable
) -> Iterator[Rewrite]:
    """One step of refinement and a guard, for the inverse of `matrix` at `position`.

    It is applied to what follows, up to the narrowest place.
    """
    following = site.term.chain[position + 1 :]
    widths = [factor.shape[1] for factor in following]
    if not widths or min(widths) >= following[0].shape[0]:
        return
    count = widths.index(min(widths)) + 1
    b = views.dense(table.factor_for_chain(following[:count]), table)
    sealed = set()

    def named(*terms: Term) -> Factor:
        factor = table.factor_for(collect(terms), b.shape)
        sealed.add(factor.symbol)
        sealed.update(part.symbol for term in terms for part in term.chain[-1:] if part != b)
        return factor

    def times_matrix(x: Factor) -> list[Term]:
        return [product_of(term, Term(ONE, (x,))) for term in matrix]

    def residual(x: Factor) -> Factor:
        return named(Term(ONE, (b,)), *(term.scaled(MINUS_ONE) for term in times_matrix(x)))

    if not (estimate := solver(b)):
        return
    first = named(*estimate)
    correction = named(*solver(residual(first)))
    solution = named(Term(ONE, (first,)), Term(ONE, (correction,)))
    guard = Guard(correction, solution, residual(solution), b, named(*times_matrix(b)))
    term = site.spliced(position, position + 1 + count, Term(ONE, (solution,)))
    yield Rewrite(note, site.replaced_by(term), frozenset(sealed), (guard,))
