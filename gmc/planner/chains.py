"""The default chain algorithm: the paper's dynamic program, with four additions.

1. A sub-chain's properties come from all its factors, so they hold under any split.
2. A sub-chain keeps its best solution per structure: computed, with its inverse pending, or in
   each storage that a product of sparse or banded matrices can have.
3. X X^T computes X once, also when X is itself a product.
4. On a tie, a step extends the previous result while that is still in cache.
"""

from collections.abc import Callable, Collection
from itertools import product

from gmc.algebra import inference
from gmc.algebra.properties import HERMITIAN, SYMMETRIC
from gmc.algebra.terms import Chain, adjoint_chain, invert_chain, transpose_chain
from gmc.kernels.kinds import PLAIN, Kind, Storage
from gmc.planner import storages
from gmc.planner.choices import Chooser
from gmc.planner.trees import Tree, leaf

# Whether the inverses of two neighbouring sub-chains may become the inverse of one product.
MayMerge = Callable[[Chain, Chain], bool]
# Entry [i][j] has the best tree per structure for the factors from i to j.
Table = list[list[list[Tree]]]


def solve_subchains(
    chain: Chain,
    chooser: Chooser,
    may_merge: MayMerge,
    triangle: int,
    forbidden: Collection[tuple[int, int]],
) -> Table:
    """With `triangle`, only the whole chain's lower triangle matters. `forbidden` stay unsolved."""
    n = len(chain)
    properties = inference.of_subchains(chain)
    cheapest = chooser.cheapest
    table: Table = [[[] for _ in chain] for _ in chain]
    for i, factor in enumerate(chain):
        table[i][i].append(leaf(factor, chooser.metric.zero))
    is_plain = all(_is_plain(row[i][0].kind) for i, row in enumerate(table))
    for length in range(1, n):
        for i in range(n - length):
            j = i + length
            if forbidden and (i, j) in forbidden:
                continue
            flags = properties[i][j]
            wanted = flags | triangle if length == n - 1 else flags
            best = _mirrored(chain[i : j + 1], table[i], i, wanted, chooser)
            if not is_plain and not all(_is_plain(table[k][k][0].kind) for k in range(i, j + 1)):
                table[i][j] = _for_each_storage(chain, table, i, j, wanted, chooser, best)
                continue
            # Splits that take off one factor come first, and so win ties.
            for k in (j - 1, *range(i, j - 1)):
                for left in table[i][k]:
                    for right in table[k + 1][j]:
                        cost = left.cost + right.cost
                        if best is not None and not cost < best.cost:
                            continue
                        choice = cheapest(left.kind, right.kind, wanted, False)
                        if choice and (best is None or cost + choice.cost < best.cost):
                            best = Tree(cost + choice.cost, choice.call.result, choice, left, right)
            pending = None
            if chain[i].inverted and chain[j].inverted:
                pending = _merged(chain, table, i, j, flags, chooser, may_merge)
            table[i][j] = [tree for tree in (best, pending) if tree]
    return table


def _is_plain(kind: Kind) -> bool:
    return kind.storage is Storage.DIAGONAL or (kind.storage in PLAIN and not kind.sparsity)


def _for_each_storage(
    chain: Chain, table: Table, i: int, j: int, flags: int, chooser: Chooser, known: Tree | None
) -> list[Tree]:
    estimate = inference.sparsity_of_chain(chain[i : j + 1])
    best = {known.kind.storage: known} if known else {}
    for k in (j - 1, *range(i, j - 1)):
        for left, right in product(table[i][k], table[k + 1][j]):
            for choice in storages.choices(left.kind, right.kind, flags, estimate, chooser):
                cost, kind = left.cost + right.cost + choice.cost, choice.call.result
                if kind.storage not in best or cost < best[kind.storage].cost:
                    best[kind.storage] = Tree(cost, kind, choice, left, right)
    return list(best.values())


def _mirrored(
    part: Chain, row: list[list[Tree]], start: int, flags: int, chooser: Chooser
) -> Tree | None:
    """The best tree for a sub-chain X X^T or X X^H that computes X alone."""
    half, odd = divmod(len(part), 2)
    if odd or not flags & (SYMMETRIC | HERMITIAN):
        return None
    adjoint = part[half:] != transpose_chain(part[:half])
    if adjoint and part[half:] != adjoint_chain(part[:half]):
        return None
    trees = []
    for left in row[start + half - 1]:
        shared = left.kind._replace(owned=False)
        if shared.storage not in PLAIN:
            continue
        choice = chooser.cheapest(shared, shared.transpose(), flags, not adjoint)
        if choice:
            trees.append(
                Tree(left.cost + choice.cost, choice.call.result, choice, left, None, adjoint)
            )
    return min(trees, key=lambda tree: tree.cost, default=None)


def _merged(
    chain: Chain,
    table: Table,
    i: int,
    j: int,
    flags: int,
    chooser: Chooser,
    may_merge: MayMerge,
) -> Tree | None:
    """The best tree for A^-1 B^-1 as the pending inverse of B A."""
    best = None
    for k in range(i, j):
        sides = [tree for tree in (*table[k + 1][j], *table[i][k]) if tree.kind.inverted]
        if len(sides) == 2 and may_merge(chain[i : k + 1], chain[k + 1 : j + 1]):
            b, a = (tree._replace(kind=tree.kind._replace(inverted=False)) for tree in sides)
            choice = chooser.cheapest(b.kind, a.kind, flags, False)
            if choice and (best is None or b.cost + a.cost + choice.cost < best.cost):
                kind = choice.call.result._replace(inverted=True)
                best = Tree(b.cost + a.cost + choice.cost, kind, choice, b, a)
    return best and best._replace(inverse_of=invert_chain(chain[i : j + 1]))
