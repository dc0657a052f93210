"""Kronecker products: how they are formed, multiplied, inverted and applied."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from gmc.algebra import inference, sparsity
from gmc.algebra.properties import HERMITIAN, REAL, SQUARE, Shape, closure
from gmc.algebra.sparsity import Sparsity
from gmc.algebra.structure import views
from gmc.algebra.symbols import SymbolTable
from gmc.algebra.terms import ONE, Chain, Coefficient, Factor, Origin, Symbol, Term, Terms

# An eigendecomposition takes as long as this many operations of a product, times the order cubed.
EIGEN_WORK = 30
# Below this order, the calls that it takes are slower than a dense factorization.
LEAST_ORDER = 250


class Part(NamedTuple):
    """The empty chain is the identity."""

    chain: Chain
    shape: Shape


class Kron(NamedTuple):
    coefficient: Coefficient
    parts: tuple[Part, ...]

    @property
    def shape(self) -> Shape:
        rows, columns = zip(*(part.shape for part in self.parts), strict=True)
        return math.prod(rows), math.prod(columns)

    @property
    def has_square_parts(self) -> bool:
        return all(rows == columns for _, (rows, columns) in self.parts)


def of_parts(terms: Sequence[Term], shapes: Sequence[Shape], table: SymbolTable) -> Kron:
    """Nested products are flattened, and scalars are taken out."""
    coefficient, parts = ONE, list[Part]()
    for term, shape in zip(terms, shapes, strict=True):
        inner = kron_of((term,), table) or Kron(term.coefficient, (Part(term.chain, shape),))
        coefficient = coefficient.times(inner.coefficient)
        parts += [part for part in inner.parts if part != Part((), (1, 1))]
    table.has_moved_scalars |= not coefficient.is_sign
    return Kron(coefficient, tuple(parts))


def formed(kron: Kron, table: SymbolTable) -> Term:
    coefficient, parts = kron
    if len(parts) <= 1 or not any(part.chain for part in parts):
        return Term(coefficient, parts[0].chain if parts else ())
    factors = tuple(_stored(part, table) for part in parts)
    flags = -1 if kron.has_square_parts else REAL
    for part in parts:
        flags &= closure(inference.of_chain(part.chain), part.shape)
    shape = kron.shape
    estimate = _sparsity(factors, shape) if 1 not in shape else None
    label = f"kron({', '.join(repr(Term(ONE, part.chain)) for part in parts)})"
    symbol = table.compose(Origin.KRONECKER, factors, (), label, shape, flags, estimate)
    return Term(coefficient, (Factor(symbol),))


def kron_of(terms: Terms, table: SymbolTable) -> Kron | None:
    """One product of Kronecker products as one: (A x B) (C x D) = A C x B D."""
    if len(terms) != 1 or not terms[0].chain or not table.has_parts:
        return None
    coefficient, total = terms[0].coefficient, list[Part]()
    for factor in terms[0].chain:
        kron = _of_factor(factor, table)
        if kron is None:
            return None
        if total and [p.shape[1] for p in total] != [p.shape[0] for p in kron.parts]:
            return None
        coefficient = coefficient.times(kron.coefficient)
        total = [
            Part(table.simplify(a.chain + b.chain), (a.shape[0], b.shape[1]))
            for a, b in zip(total, kron.parts, strict=False)
        ] or list(kron.parts)
    return Kron(coefficient, tuple(total))


def applied(kron: Kron, y: Factor, table: SymbolTable) -> Term:
    """`kron` times `y`, as one product for each part.

    The rows of y are a tensor with an axis for each part. Each product moves its axis from the
    front to the back, so for a vector and parts in their order nothing is ever copied.
    """
    sizes = [part.shape[1] for part in kron.parts] + [y.shape[1]]
    axes = list(range(len(sizes)))

    def regrouped(value: Factor, wanted: list[int], rows: int) -> Factor:
        detail = tuple(sizes[axis] for axis in axes), tuple(map(axes.index, wanted))
        return views.regrouped(value, *detail, (rows, math.prod(sizes) // rows), table)

    def growth(axis: int) -> float:
        rows, columns = kron.parts[axis].shape
        return 1 / columns - 1 / rows

    for axis in sorted((i for i, part in enumerate(kron.parts) if part.chain), key=growth):
        others = [each for each in axes if each != axis]
        chain, shape = kron.parts[axis]
        y = table.factor_for_chain((*chain, regrouped(y, [axis, *others], shape[1]))).transpose()
        axes, sizes[axis] = [*others, axis], shape[0]
    columns = len(kron.parts)
    result = regrouped(y, [columns, *range(columns)], sizes[columns])
    return Term(kron.coefficient, (result.transpose(),))


def spectrum_of(symbol: Symbol, table: SymbolTable) -> Symbol | None:
    """The eigendecomposition of a sum such as A x B + s I or A x I + I x B, where that pays.

    Each place has one Hermitian matrix or the identity, so all terms share their eigenvectors.
    """
    terms, order = symbol.definition, symbol.shape[0]
    krons = [kron_of((term,), table) for term in terms if term.chain]
    if len(terms) < 2 or not krons or not all(k and k.has_square_parts for k in krons):
        return None
    rows = [kron.parts for kron in krons if kron]
    if len({tuple(part.shape for part in row) for row in rows}) > 1:
        return None
    places = [{part for part in place if part.chain} for place in zip(*rows, strict=True)]
    matrices = [part for place in places for part in place]
    work = sum(EIGEN_WORK * part.shape[0] ** 3 for part in matrices)
    otherwise = min(
        order**3 // 3, (symbol.sparsity or sparsity.of_full(symbol.shape)).band_factoring(order)
    )
    if (
        max(map(len, places)) > 1
        or not all(inference.of_chain(part.chain) & HERMITIAN for part in matrices)
        or order < LEAST_ORDER
        or work > otherwise
    ):
        return None
    found = iter(filter(None, krons))
    idle = Kron(ONE, tuple(Part((), part.shape) for part in rows[0]))
    summands = [next(found) if t.chain else idle._replace(coefficient=t.coefficient) for t in terms]
    scalars = [Factor(table.define((Term(each.coefficient, ()),), (1, 1))) for each in summands]
    orders = tuple(part.shape[0] for part in rows[0])
    uses = tuple(tuple(bool(part.chain) for part in each.parts) for each in summands)
    parts = (*(_stored(part, table) for part in matrices), *scalars)
    flags = symbol.properties & inference.KEPT_BY_FACTORS
    return table.compose(Origin.SPECTRUM, parts, (orders, uses), symbol.label, symbol.shape, flags)


def _of_factor(factor: Factor, table: SymbolTable) -> Kron | None:
    symbol = factor.symbol
    if symbol.origin is Origin.KRONECKER:
        stored = [factor.applied_to_factor(part) for part in symbol.parts]
        kron = Kron(ONE, tuple(Part(table.unstored(part).chain, part.shape) for part in stored))
    elif symbol.diagonal_only or not (
        found := kron_of(factor.applied_to(symbol.definition), table)
    ):
        return None
    else:
        kron = found
    if not factor.inverted:
        return kron
    if not kron.has_square_parts:
        return None
    inverses = (Part(table.invert(Term(ONE, chain)).chain, shape) for chain, shape in kron.parts)
    return Kron(kron.coefficient.reciprocal(), tuple(inverses))


def _stored(part: Part, table: SymbolTable) -> Factor:
    return table.stored((Term(ONE, part.chain),), part.shape)


def _sparsity(factors: Sequence[Factor], shape: Shape) -> Sparsity | None:
    if not any(factor.symbol.sparsity for factor in factors):
        return None
    entries, below, above, is_bound = 1, 0, 0, True
    for factor in factors:
        part, (rows, columns) = inference.filled_part(factor), factor.shape
        entries *= part.entries
        below, above = below * rows + part.below, above * columns + part.above
        is_bound &= part.is_bound
    if not all(factor.symbol.properties & SQUARE for factor in factors):
        below, above = shape
    return sparsity.within(entries, below, above, shape, is_bound)
