"""Folds a diagonal matrix between two factors into their general product.

The engine then scales while it packs, which saves a pass over a factor.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields

from gmc.kernels.kinds import Storage
from gmc.planner.plan import UNIT, Step, Value, View

# A shallower product may not pack at all, and beside a wider one the pass hardly counts.
_LEAST_DEPTH, _MOST_WIDTH = 100, 300


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaledProduct(Step):
    """alpha * x diagonal y + beta * addend, in place of the plan's step `origin`."""

    origin: Step
    diagonal: View

    def uses(self) -> list[Value]:
        return [*super().uses(), self.diagonal.value]


def fold_scalings(steps: Sequence[Step], results: Collection[Value]) -> list[Step]:
    if not any(map(_is_scaling, steps)):
        return list(steps)
    reads = Counter(value for step in steps for value in step.uses())
    # By result, in order. A step that has been folded away leaves.
    kept: dict[Value, Step] = {}
    for step in steps:
        kept[step.result] = step
        for position, view in enumerate(step.operands if _is_deep_product(step) else ()):
            scaling = kept.get(view.value)
            is_private = reads[view.value] == 1 and view.value not in results
            if is_private and scaling and _is_scaling(scaling):
                is_on_the_right = scaling.right_side != view.transposed
                if is_on_the_right == (position == 0):
                    kept[step.result] = _folded(step, position, kept.pop(view.value))
                    break
    return list(kept.values())


def _is_deep_product(step: Step) -> bool:
    rows, depth, columns = step.call.sizes
    is_product = step.kernel in ("gemm", "symm")
    return is_product and depth >= _LEAST_DEPTH and 1 < min(rows, columns) <= _MOST_WIDTH


def _is_scaling(step: Step) -> bool:
    return (
        step.kernel in ("diagmm", "diagsv")
        and step.alpha == UNIT
        and step.special_first[0].value.storage is Storage.DIAGONAL
        and not step.result.is_flat
    )


def _folded(product: Step, position: int, scaling: Step) -> ScaledProduct:
    diagonal, matrix = scaling.special_first
    operands = list(product.operands)
    operands[position] = matrix.transpose() if operands[position].transposed else matrix
    parts = {field.name: getattr(product, field.name) for field in fields(Step)}
    parts["operands"] = tuple(operands)
    return ScaledProduct(**parts, origin=product, diagonal=diagonal)
