"""The rules for sparse matrices, Kronecker products, blocks, slices and least squares.

Only a piece uses them, since it looks for NaNs, which their plans would not always read.
"""

from typing import Any

from gmc.tracing.operations import Rule
from gmc.tracing.structure import dense, sparse


def rule_for(function: Any, has_sparse: bool, otherwise: Rule | None) -> Rule | None:
    """`otherwise` is the function's rule for plain matrices."""
    if has_sparse or id(function) in sparse.MAKERS:
        return sparse.rule_for(function)
    rule = dense.RULES.get(id(function))
    return dense.either(otherwise, rule) if rule and otherwise else rule or otherwise
