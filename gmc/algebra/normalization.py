"""Brings a written formula into normal form."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

from gmc import limits
from gmc.algebra import inference, reductions, sparsity
from gmc.algebra.expressions import (
    Conjugate,
    DeterminantSign,
    DiagonalMatrix,
    DiagonalOf,
    Expression,
    Function,
    Identity,
    Inverse,
    Literal,
    LogDeterminant,
    Operand,
    Output,
    Product,
    Scale,
    Slice,
    Sum,
    Transpose,
    abridged,
)
from gmc.algebra.formula import Formula
from gmc.algebra.intermediates import with_intermediates
from gmc.algebra.properties import LOWER, REAL, UPPER, Shape, closure, declared_flags, names_of
from gmc.algebra.structure import blocks, kronecker, views
from gmc.algebra.structure.expressions import Blocks, Determinant, Kronecker, PseudoInverse
from gmc.algebra.structure.slices import Slicer
from gmc.algebra.symbols import SymbolTable
from gmc.algebra.terms import (
    ONE,
    Chain,
    Coefficient,
    Factor,
    Origin,
    Symbol,
    Term,
    Terms,
    symbols_in,
)
from gmc.errors import FormulaError, LimitError, SingularMatrixError


@dataclass(frozen=True)
class NormalForm:
    """A symbol for each input and each output of a formula, in the formula's order."""

    table: SymbolTable
    inputs: tuple[Symbol, ...]
    outputs: tuple[Symbol, ...]
    # The definitions that no rewrite has brought in.
    written: frozenset[Symbol]
    gathers: bool
    # The results that are returned as sparse arrays.
    sparse_outputs: frozenset[Symbol]


def properties_of(expression: Expression) -> frozenset[str]:
    """The names of the properties that `expression` has for all real operands."""
    normalizer = Normalizer(SymbolTable(simplifies=False), real=True, constants=())
    try:
        return names_of(inference.of_sum(normalizer.terms(expression), expression.shape))
    except LimitError:
        raise
    except FormulaError:
        # Its numbers cannot be gathered.
        return frozenset()


class Normalizer:
    """Gathers the scalars of each product into one coefficient."""

    GATHERS = True

    def __init__(self, table: SymbolTable, real: bool, constants: Collection[str]) -> None:
        self.table = table
        self._real = real
        self._constants = constants
        self._inputs: dict[str, Symbol] = {}
        self._outputs: dict[Output, Symbol] = {}
        self._splits = 0
        # The products that were factors of another.
        self._brackets: list[Chain] = []

    def form(self, formula: Formula) -> NormalForm:
        inputs = tuple(map(self.input, formula.inputs))
        outputs = tuple(map(self.output, formula.outputs))
        sparse = {each.label for each in inputs if each.sparsity and each.sparsity.is_given}
        needed = formula.dependencies().values() if sparse else ()
        kept = frozenset(
            symbol
            for symbol, names in zip(outputs, needed, strict=False)
            if names & sparse
            and 1 not in symbol.shape
            and (symbol.sparsity or Factor(symbol).scales)
        )
        return NormalForm(self.table, inputs, outputs, self.table.defined(), self.GATHERS, kept)

    def input(self, operand: Operand) -> Symbol:
        name, shape = operand.name, operand.shape
        if name not in self._inputs:
            properties = declared_flags(operand.declared, shape, self._real)
            if operand.widths:
                below, above = operand.widths
                properties = closure(properties | UPPER * (not below) | LOWER * (not above), shape)
            estimate = sparsity.declared(operand.declared, operand.widths, operand.density, shape)
            if estimate and not estimate.is_given and not self.table.factors_sparse:
                # Without the kernels for it, a band is an ordinary matrix.
                estimate = None
            self._inputs[name] = self.table.input(
                name, shape, properties, operand.is_scalar, name in self._constants, estimate
            )
        return self._inputs[name]

    def output(self, output: Output) -> Symbol:
        if output not in self._outputs:
            terms = self.terms(output.definition)
            known = self._known(output.definition, terms)
            self._outputs[output] = self.table.define(terms, output.shape, output.name, known)
        return self._outputs[output]

    def _known(self, expression: Expression, terms: Terms) -> int:
        """Properties that inference on the `terms` of `expression` would miss."""
        rows, columns = expression.shape
        if (
            self.table.simplifies
            and rows == columns
            and any(s.definition for s in symbols_in(terms))
        ):
            # Numbers may overflow when they are multiplied out.
            with suppress(FormulaError):
                return inference.symmetry_multiplied_out(terms, expression.shape)
        return 0

    def _argument(self, expression: Expression) -> Terms:
        """What an inverse or a function is applied to."""
        return self.terms(expression)

    def terms(self, expression: Expression) -> Terms:
        if 0 in expression.shape:
            return ()
        match expression:
            case Operand():
                return _reference(self.input(expression))
            case Output():
                symbol = self.output(expression)
                is_alias = sum(max(len(term.chain), 1) for term in symbol.definition) <= 1
                return symbol.definition if is_alias else _reference(symbol)
            case Literal():
                return (Term(Coefficient(expression.value), ()),)
            case Identity():
                return (Term(ONE, ()),)
            case Transpose():
                return tuple(term.transpose() for term in self.terms(expression.operand))
            case Conjugate():
                return tuple(term.conjugate() for term in self.terms(expression.operand))
            case Inverse():
                return self._inverse(expression.operand)
            case Scale():
                return self._scale(expression)
            case Product():
                return self._product(expression)
            case Sum():
                return self.table.sum_of(map(self.terms, expression.terms), expression.shape)
            case Function():
                return self._function(expression)
            case Slice():
                whole, slicer = expression.operand, Slicer(self.table, set(self._outputs.values()))
                return slicer.part(
                    self.terms(whole), whole.shape, expression.rows, expression.columns
                )
            case Kronecker():
                return self._kronecker(expression)
            case Blocks():
                rows = enumerate(expression.grid)
                cells = {(i, j): self.terms(each) for i, row in rows for j, each in enumerate(row)}
                grid = blocks.Grid(expression.heights, expression.widths, cells)
                return blocks.assembled(grid, self.table)
        return ()

    def _kronecker(self, product: Kronecker) -> Terms:
        parts, shapes = [], [each.shape for each in product.parts]
        for each in product.parts:
            if not (terms := self.terms(each)):
                return ()
            parts.append(self._beside(ONE, self.table.term_for(terms, each.shape), each.shape))
        return (kronecker.formed(kronecker.of_parts(parts, shapes, self.table), self.table),)

    def _function(self, function: Function) -> Terms:
        table, operand = self.table, function.operand
        terms, order, formed = (
            self._argument(operand),
            operand.shape[0],
            set(self._outputs.values()),
        )
        match function:
            case DiagonalMatrix():
                return reductions.as_diagonal(terms, order, table)
            case DiagonalOf():
                diagonal = reductions.diagonal_part(terms, order, table, formed)
                return reductions.as_column(diagonal, order, table)
            case PseudoInverse() if terms:
                return self._pseudoinverse(terms, function)
            case PseudoInverse() | Determinant() if order and not terms:
                return ()
            case Determinant():
                term = table.term_for(terms, operand.shape) if order else Term(ONE, ())
                return reductions.determinant(term, order, table)
            case LogDeterminant() | DeterminantSign():
                if order and not terms:
                    raise SingularMatrixError(
                        f"{abridged(repr(operand))} is zero, so it is singular."
                    )
                term = table.term_for(terms, operand.shape) if order else Term(ONE, ())
                if isinstance(function, LogDeterminant):
                    return reductions.log_determinant(term, order, table)
                return reductions.determinant_sign(term, order, table)
        return reductions.trace(terms, order, table, formed)

    def _pseudoinverse(self, terms: Terms, function: PseudoInverse) -> Terms:
        table, shape = self.table, function.shape
        matrix = table.stored(terms, function.operand.shape)
        flags, label = matrix.symbol.properties & REAL, f"pinv({matrix})"
        if matrix.symbol.is_scalar:
            matrix = table.diagonal_of((table.unstored(matrix),), 1)
        detail = (function.cutoff,)
        found = Factor(table.compose(Origin.PSEUDOINVERSE, (matrix,), detail, label, shape, flags))
        # At order 1 it may be read as a number.
        return (Term(ONE, (views.dense(found, table) if shape == (1, 1) else found,)),)

    def _inverse(self, operand: Expression) -> Terms:
        return self._inverted(self._argument(operand), operand)

    def _inverted(self, terms: Terms, operand: Expression) -> Terms:
        if not terms:
            raise SingularMatrixError(f"{abridged(repr(operand))} is zero, so it has no inverse.")
        term = self.table.term_for(terms, operand.shape)
        self.table.has_moved_scalars |= bool(term.chain) and not term.coefficient.is_sign
        return (self.table.invert(term),)

    def _scale(self, scale: Scale) -> Terms:
        scalar, terms = self.terms(scale.scalar), self.terms(scale.operand)
        if not scalar or not terms:
            return ()
        coefficient = self._coefficient(scalar)
        # Scaling each term of s (A - B) would round before the cancellation; a sign is exact.
        if len(terms) > 1 and not coefficient.is_sign:
            terms = (self.table.term_for(terms, scale.shape),)
        if len(terms) == 1:
            terms = (self._beside(coefficient, terms[0], scale.shape),)
        return tuple(term.scaled(coefficient) for term in terms)

    def _beside(self, coefficient: Coefficient, term: Term, shape: Shape) -> Term:
        """`term`, as a value of its own if its scalars must not join `coefficient`."""
        if term.chain and not term.coefficient.is_sign:
            with suppress(FormulaError):
                if self.table.may_gather(coefficient.times(term.coefficient)):
                    return term
            return Term(ONE, (self.table.factor_for((term,), shape),))
        return term

    def _coefficient(self, terms: Terms) -> Coefficient:
        """The coefficient that equals a 1 x 1 sum."""
        coefficient, chain = self.table.term_for(terms, (1, 1))
        if not chain:
            return coefficient
        factor = self.table.factor_for_chain(chain)
        power = (Factor(factor.symbol, conjugated=factor.conjugated), -1 if factor.inverted else 1)
        return coefficient.times(Coefficient(1.0, (power,)))

    def _product(self, product: Product) -> Terms:
        earlier = len(self._brackets)
        parts = [self.terms(factor) for factor in product.factors]
        if not all(parts):
            return ()
        coefficient = ONE
        chains: list[Chain] = []
        for factor, terms in zip(product.factors, parts, strict=True):
            term = self._beside(coefficient, self.table.term_for(terms, factor.shape), factor.shape)
            coefficient = coefficient.times(term.coefficient)
            self.table.has_moved_scalars |= not term.coefficient.is_sign
            chains.append(term.chain)
            self._brackets += [term.chain] if len(term.chain) > 1 else []
        chain = tuple(each for part in chains for each in part)
        limits.require_within(len(chain), limits.CHAIN_FACTORS, "The number of factors")
        self._splits += len(chain) ** 3 // 6
        limits.require_within(self._splits, limits.CHAIN_SPLITS, "The number of ways to split")
        simplified = self.table.simplify(chain)
        if self.table.keeps_sums and self.table.simplifies:
            simplified = with_intermediates(
                simplified, chains, self._brackets[earlier:], self.table
            )
        return (Term(coefficient, simplified),)


def _reference(symbol: Symbol) -> Terms:
    if symbol.is_scalar:
        return (Term(Coefficient(1.0, ((Factor(symbol), 1),)), ()),)
    return (Term(ONE, (Factor(symbol),)),)
