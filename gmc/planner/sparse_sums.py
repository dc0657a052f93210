"""Writes a sum whose total is sparse or banded."""

from gmc.algebra.properties import DIAGONAL, REAL, SQUARE
from gmc.algebra.terms import Symbol, Terms
from gmc.kernels.elementwise import FILL
from gmc.kernels.kernel import Call
from gmc.kernels.kinds import Kind, Storage
from gmc.kernels.structured import SPADD, SPSCAL
from gmc.planner.plan import UNIT, Multiplier, Step, View
from gmc.planner.sums import Solver
from gmc.planner.trees import storage_of
from gmc.planner.writing import Writer


def write_sparse_sum(
    symbol: Symbol, terms: Terms, writer: Writer, solve: Solver
) -> tuple[Step, ...]:
    """The terms are added in their order. The total so far is `beta` times `total`."""
    storage, flags = storage_of(symbol), symbol.properties & (REAL | SQUARE)
    result = Kind(*symbol.shape, flags, storage, False, False, symbol.constant, symbol.sparsity)
    sizes = (*symbol.shape, 1)

    def scaled(alpha: Multiplier, term: int) -> tuple[Multiplier, View]:
        if not (chain := terms[term].chain):
            diagonal = result._replace(properties=flags | DIAGONAL, storage=Storage.DIAGONAL)
            call = Call(FILL, (result.rows, 1, 1), (), diagonal)
            return UNIT, writer.write(call, (), alpha=alpha)
        tree = solve(chain, 0)
        is_ahead = tree.kind.constant and not symbol.constant
        if (
            tree.choice
            and tree.choice.call.entry.scales
            and not is_ahead
            and not tree.kind.inverted
        ):
            return UNIT, writer.tree(tree, alpha=alpha)
        view = writer.explicit(tree)
        return alpha, view if view.value.storage is Storage.DIAGONAL else held(view)

    def held(view: View) -> View:
        return writer.converted(view, storage, symbol.sparsity)

    parts = (scaled(writer.multiplier(term.coefficient), i) for i, term in enumerate(terms))
    beta, total = next(parts)
    for alpha, view in parts:
        total = held(total) if view.value.storage is Storage.DIAGONAL else total
        call = Call(SPADD, sizes, (writer.kind_of(view), writer.kind_of(total)), result)
        beta, total = UNIT, writer.write(call, (view,), alpha=alpha, addend=total, beta=beta)
    total = held(total)
    if beta != UNIT or not writer.is_last_result(total) or total.value.constant != symbol.constant:
        writer.write(Call(SPSCAL, sizes, (writer.kind_of(total),), result), (total,), alpha=beta)
    return writer.finish(symbol)
