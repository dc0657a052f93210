"""The solution of a chain: a binary tree of kernel choices."""

from __future__ import annotations

from typing import NamedTuple

from gmc.algebra import inference
from gmc.algebra.properties import DIAGONAL, SQUARE, has
from gmc.algebra.terms import Chain, Factor, Origin, Symbol
from gmc.kernels.kinds import Kind, Storage
from gmc.planner.choices import Choice
from gmc.planner.metrics import Cost

_FACTORED = {
    Origin.LU: Storage.LU,
    Origin.LDL: Storage.LDL,
    Origin.SPARSE_FACTORS: Storage.FACTORS,
    Origin.SPECTRUM: Storage.FACTORS,
    Origin.PSEUDOINVERSE: Storage.PSEUDOINVERSE,
}


class Tree(NamedTuple):
    """A way to compute a sub-chain. If `kind` is inverted, the inverse is still to be applied.

    A leaf has a `factor`. A product without a `right` multiplies `left` by its own transpose,
    or by its conjugate transpose if `adjoint`. A kernel of one operand takes `left` alone.
    """

    cost: Cost
    kind: Kind
    choice: Choice | None = None
    left: Tree | None = None
    right: Tree | None = None
    adjoint: bool = False
    factor: Factor | None = None
    # The product whose inverse is pending, for error messages.
    inverse_of: Chain = ()


def leaf(factor: Factor, zero: Cost) -> Tree:
    symbol = factor.symbol
    flags = inference.of_factor(factor)
    kind = Kind(*factor.shape, flags, storage_of(symbol), factor.inverted, False, symbol.constant)
    if estimate := symbol.sparsity:
        kind = kind._replace(sparsity=estimate.transpose() if factor.transposed else estimate)
    return Tree(zero, kind, factor=factor)


def storage_of(symbol: Symbol) -> Storage:
    if symbol.is_scalar:
        return Storage.SCALAR
    if symbol.shape[0] > 1 and has(symbol.properties, DIAGONAL | SQUARE):
        return Storage.DIAGONAL
    estimate = symbol.sparsity
    if estimate is None or symbol.origin in _FACTORED:
        return _FACTORED.get(symbol.origin, Storage.DENSE)
    if symbol.origin is Origin.INPUT:
        return Storage.SPARSE if estimate.is_given else Storage.DENSE
    if estimate.suits_band(symbol.shape):
        return Storage.BAND
    return Storage.SPARSE if estimate.suits_sparse(symbol.shape) else Storage.DENSE
