"""The GMC algorithm as published (Figure 4 of the paper), with nothing added."""

from gmc.algebra import inference
from gmc.algebra.properties import closure
from gmc.algebra.terms import Chain
from gmc.planner.choices import Chooser
from gmc.planner.trees import Tree, leaf


def solve_chain(chain: Chain, chooser: Chooser) -> Tree:
    n = len(chain)
    best = {(i, i): leaf(factor, chooser.metric.zero) for i, factor in enumerate(chain)}
    for length in range(1, n):
        for i in range(n - length):
            j = i + length
            for k in range(i, j):
                left, right = best.get((i, k)), best.get((k + 1, j))
                if left is None or right is None:
                    continue
                twins = _are_twins(left, right)
                choice = chooser.cheapest(left.kind, right.kind, _infer(left, right), twins)
                if choice is None:
                    continue
                cost = left.cost + right.cost + choice.cost
                if (i, j) not in best or cost < best[i, j].cost:
                    best[i, j] = Tree(cost, choice.call.result, choice, left, right)
    if (0, n - 1) not in best:
        raise chooser.no_kernel()
    return best[0, n - 1]


def _are_twins(left: Tree, right: Tree) -> bool:
    """Whether the product is X X^T for one operand X, the pattern of SYRK."""
    x, y = left.factor, right.factor
    return x is not None and y == x.transpose() and not x.inverted


def _infer(left: Tree, right: Tree) -> int:
    """The properties of a product, from those of its two operands alone."""
    x, y = left.kind, right.kind
    flags = inference.of_product(x.properties, y.properties, x.rows, x.columns, y.columns)
    if left.factor and right.factor:
        flags |= inference.of_sandwich(left.factor, inference.IDENTITY, right.factor)
        return closure(flags, (x.rows, y.columns))
    return flags
