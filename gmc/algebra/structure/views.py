"""The symbols that hold another's entries: some of them, or all in another arrangement."""

from gmc.algebra import inference, sparsity
from gmc.algebra.expressions import written_range
from gmc.algebra.properties import REAL, SYMMETRIC, Shape
from gmc.algebra.symbols import IDENTITY, SymbolTable
from gmc.algebra.terms import ONE, Factor, Origin, Term, Terms


def sliced(factor: Factor, rows: range, columns: range, table: SymbolTable) -> Terms:
    """Part of a factor's value. Only a diagonal may be inverted, and is then cut alike."""
    if (rows, columns) == (range(factor.shape[0]), range(factor.shape[1])):
        return (Term(ONE, (factor,)),)
    symbol, flipped = factor.symbol, factor.transposed
    rows, columns = (columns, rows) if flipped else (rows, columns)
    if symbol.origin is Origin.SLICE:
        rows, columns = map(_within, symbol.detail, (rows, columns))
        symbol = symbol.parts[0].symbol
    if symbol.properties & SYMMETRIC and _order(columns) < _order(rows):
        rows, columns, flipped = columns, rows, not flipped
    is_identity = symbol.diagonal_only and symbol.definition == IDENTITY
    if is_identity and rows == columns:
        return IDENTITY
    shape, whole = (len(rows), len(columns)), Factor(symbol)
    written = ", ".join(map(written_range, (rows, columns), symbol.shape))
    flags = inference.IDENTITY if is_identity else symbol.properties
    estimate = inference.sparsity_of_factor(whole) if 1 not in shape else None
    part = table.compose(
        Origin.SLICE,
        (whole,),
        (rows, columns),
        f"{'I' if is_identity else whole}[{written}]",
        shape,
        inference.of_slice(flags, symbol.shape, rows, columns),
        estimate and sparsity.of_slice(estimate, symbol.shape, rows, columns),
    )
    result = factor._replace(transposed=flipped).applied_to_factor(Factor(part))
    return (Term(ONE, (result._replace(inverted=factor.inverted),)),)


def regrouped(
    factor: Factor, sizes: tuple[int, ...], axes: tuple[int, ...], shape: Shape, table: SymbolTable
) -> Factor:
    """The entries by rows as a tensor of these `sizes`, with its `axes` in another order."""
    flags, label = factor.symbol.properties & REAL, f"regroup({factor})"
    return Factor(table.compose(Origin.REGROUPED, (factor,), (sizes, axes), label, shape, flags))


def dense(factor: Factor, table: SymbolTable) -> Factor:
    """`factor` as a full array, if it might be held in another way."""
    symbol = factor.symbol
    if symbol.sparsity or symbol.origin is Origin.PSEUDOINVERSE:
        shape, label = factor.shape, repr(factor)
        flags = REAL & symbol.properties if factor.scales else inference.of_factor(factor)
        detail = shape, (0, 1)
        return Factor(table.compose(Origin.REGROUPED, (factor,), detail, label, shape, flags))
    return factor


def _within(outer: range, inner: range) -> range:
    step = outer.step * inner.step
    return range(outer[inner[0]], outer[inner[-1]] + (1 if step > 0 else -1), step)


def _order(indices: range) -> tuple[int, int, int]:
    return len(indices), indices[0], indices[-1]
