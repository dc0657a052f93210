"""Computes the diagonal of a chain, without its last product where that is cheaper."""

from gmc.algebra.properties import DIAGONAL, REAL, SQUARE, closure
from gmc.algebra.terms import Chain, transpose_chain
from gmc.kernels.elementwise import DIAG, DIAGDOT
from gmc.kernels.kernel import Call
from gmc.kernels.kinds import PLAIN, Kind, Storage
from gmc.kernels.structured import SPDIAG, SPDIAGDOT, SPINVDIAG
from gmc.planner.chains import Table
from gmc.planner.choices import Choice, Chooser
from gmc.planner.storages import converted
from gmc.planner.trees import Tree


def cheapest_diagonal(chain: Chain, table: Table, chooser: Chooser) -> Tree:
    """The chain in full and then its diagonal, or two sides and their rows times columns."""
    last = len(chain) - 1
    trees = [_finished(whole, None, chooser) for whole in table[0][last]]
    for k in range(last):
        for left in table[0][k]:
            if chain[k + 1 :] == transpose_chain(chain[: k + 1]):
                trees.append(_finished(left, None, chooser, twins=True))
            trees += [_finished(left, right, chooser) for right in table[k + 1][last]]
    if not any(trees):
        raise chooser.no_kernel()
    return min(filter(None, trees), key=lambda tree: tree.cost)


def _finished(left: Tree, right: Tree | None, chooser: Chooser, twins: bool = False) -> Tree | None:
    sides = [left, right] if right else [left]
    if any(side.kind.inverted and not chooser.can_invert(side.kind) for side in sides):
        return None
    is_solved = left.kind.storage is Storage.FACTORS and not (right or twins)
    is_solved &= SPINVDIAG in chooser.kernels
    inversions = [
        (chooser.inversion(s.kind),) if s.kind.inverted and not is_solved else () for s in sides
    ]
    kinds = [
        calls[0].result if calls else s.kind for calls, s in zip(inversions, sides, strict=True)
    ]
    kinds += [kinds[0].transpose()] if twins else []
    x, y = kinds[0], kinds[-1]
    is_plain = x.storage in PLAIN and y.storage in PLAIN
    if not is_plain and not is_solved and not _has_sparse_kernel(kinds):
        return _after_conversion(left, right, chooser, twins)
    if Storage.DIAGONAL in (x.storage, y.storage):
        return left if len(kinds) == 1 else None
    flags = closure(x.properties & y.properties & REAL | DIAGONAL | SQUARE, (x.rows, x.rows))
    storage = Storage.DIAGONAL if x.rows > 1 else Storage.DENSE
    result = Kind(x.rows, x.rows, flags, storage, False, True, x.constant and y.constant)
    if len(kinds) == 1:
        kernel = DIAG if is_plain else SPINVDIAG if is_solved else SPDIAG
        call = Call(kernel, (x.rows, 1, 1), (x,), result)
    else:
        call = Call(DIAGDOT if is_plain else SPDIAGDOT, (x.rows, x.columns, 1), (x, y), result)
    cost = chooser.metric.of(call)
    for inversion in (each for calls in inversions for each in calls):
        cost = chooser.metric.of(inversion) + cost
    choice = Choice(
        cost,
        call,
        not is_plain and x.storage is Storage.DENSE,
        inversions[0],
        inversions[-1] if right else (),
    )
    return Tree(
        (left.cost + right.cost if right else left.cost) + cost, result, choice, left, right
    )


def _has_sparse_kernel(kinds: list[Kind]) -> bool:
    taken = (Storage.SPARSE, Storage.BAND if len(kinds) == 1 else Storage.DENSE, Storage.DIAGONAL)
    return all(kind.storage in taken for kind in kinds)


def _after_conversion(left: Tree, right: Tree | None, chooser: Chooser, twins: bool) -> Tree | None:
    def held(tree: Tree) -> Tree:
        wanted = {Storage.BAND: Storage.SPARSE, Storage.PSEUDOINVERSE: Storage.DENSE}
        return converted(tree, wanted.get(tree.kind.storage, tree.kind.storage), None, chooser)

    sides = held(left), right and held(right)
    return None if sides == (left, right) else _finished(*sides, chooser, twins)
