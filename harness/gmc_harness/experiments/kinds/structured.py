"""Formulas with sparse, banded, Kronecker and block operands, which have rivals of their own."""

from gmc.algebra import expressions as e
from gmc.algebra.formula import Formula
from gmc.algebra.structure.expressions import Blocks, Determinant, Kronecker, PseudoInverse
from gmc_baselines.interface import is_sparse

SPARSE, BANDED, KRONECKER, BLOCK_DIAGONAL = STRUCTURES = (
    "sparse", "banded", "kronecker", "block-diagonal",
)  # fmt: skip
# The case of a generated problem.
CHAIN = "chain"


def has_structure(formula: Formula) -> bool:
    """Whether it has anything that the dense rivals cannot be given."""
    nodes = (node for output in formula.outputs for node in output.definition.walk())
    unknown = Kronecker | Blocks | e.Slice | PseudoInverse | Determinant
    return any(map(is_sparse, formula.inputs)) or any(isinstance(x, unknown) for x in nodes)
