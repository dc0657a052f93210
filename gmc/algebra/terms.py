"""The normal form: a sum of terms, each a coefficient times a flat chain of factors.

Whatever cannot be flattened, such as a sum inside a product or the inverse of X^T X, becomes a
`Symbol` with a definition of its own. Equal definitions share one symbol.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

from gmc.algebra.expressions import abridged, finite_number
from gmc.algebra.properties import DIAGONAL, HERMITIAN, REAL, SQUARE, SYMMETRIC, Shape, has
from gmc.algebra.sparsity import Sparsity
from gmc.errors import FormulaError, SingularMatrixError


class Origin(Enum):
    """Where a symbol's value comes from."""

    # An Enum's own is written in Python, which shows in the time to plan.
    __hash__ = object.__hash__

    INPUT = "input"
    DEFINITION = "definition"
    # These are made of `Symbol.parts`.
    KRONECKER = "kron"
    BLOCKS = "block"
    SLICE = "slice"
    REGROUPED = "regroup"
    SPECTRUM = "eig"
    PSEUDOINVERSE = "pinv"
    DETERMINANT = "det"
    # These are derived from `Symbol.source`.
    SPARSE_FACTORS = "factors"
    CHOLESKY = "chol"
    LU = "lu"
    LDL = "ldl"
    HALF = "half"
    # The same entries, as a vector and as a diagonal matrix.
    COLUMN = "column"
    DIAGONAL = "diag"
    TRACE = "trace"
    LOG_DETERMINANT = "logdet"
    SIGN = "detsign"


@dataclass(frozen=True, eq=False, repr=False)
class Symbol:
    """A value that a plan can hold. `index` is its order of creation, which breaks ties."""

    index: int
    label: str
    shape: Shape
    properties: int
    origin: Origin
    is_scalar: bool = False
    constant: bool = False
    definition: Terms = ()
    source: Symbol | None = None
    # The value is the diagonal of the definition, with zeros elsewhere.
    diagonal_only: bool = False
    parts: tuple[Factor, ...] = ()
    # The sizes and indices that its kernel takes beside the parts.
    detail: tuple[Any, ...] = ()
    # Whether it, or a symbol in its definition, is made of parts.
    has_parts: bool = False
    # None unless it is made of sparse or banded matrices.
    sparsity: Sparsity | None = None

    def __repr__(self) -> str:
        return self.label


class Factor(NamedTuple):
    """A symbol under unary operators. An operator that changes nothing is never recorded."""

    symbol: Symbol
    transposed: bool = False
    conjugated: bool = False
    inverted: bool = False

    @property
    def shape(self) -> Shape:
        rows, columns = self.symbol.shape
        return (columns, rows) if self.transposed else (rows, columns)

    @property
    def scales(self) -> bool:
        """Whether a product with it only scales rows or columns, so that nothing cancels."""
        return has(self.symbol.properties, DIAGONAL | SQUARE)

    def transpose(self) -> Factor:
        symbol, transposed, conjugated, inverted = self
        if symbol.properties & SYMMETRIC:
            return self
        return Factor(symbol, not transposed, conjugated, inverted)

    def conjugate(self) -> Factor:
        symbol, transposed, conjugated, inverted = self
        if symbol.properties & REAL:
            return self
        if symbol.properties & HERMITIAN:
            return self.transpose()
        return Factor(symbol, transposed, not conjugated, inverted)

    def adjoint(self) -> Factor:
        return self.transpose().conjugate()

    def invert(self) -> Factor:
        return Factor(self.symbol, self.transposed, self.conjugated, not self.inverted)

    def applied_to_factor(self, other: Factor) -> Factor:
        """`other`, transposed and conjugated as this factor's symbol is."""
        other = other.transpose() if self.transposed else other
        return other.conjugate() if self.conjugated else other

    def applied_to(self, terms: Terms) -> Terms:
        """`terms`, transposed and conjugated as this factor's symbol is."""
        if self.transposed:
            terms = tuple(term.transpose() for term in terms)
        return tuple(term.conjugate() for term in terms) if self.conjugated else terms

    def __repr__(self) -> str:
        text = self.symbol.label
        if self.symbol.origin is Origin.DEFINITION and not text.isidentifier():
            text = f"({text})"
        return decorated(text, self.transposed, self.conjugated, self.inverted)


Chain = tuple[Factor, ...]


class Coefficient(NamedTuple):
    """A number times whole powers of 1 x 1 symbols, in the order of their index.

    s / s stays as it is, since s may be zero. `cancelled` is the spread that numbers have lost by
    being multiplied, as 1e9 and 1e-9 do.
    """

    number: complex = 1.0
    powers: tuple[tuple[Factor, int], ...] = ()
    cancelled: float = 1.0

    @property
    def is_sign(self) -> bool:
        return self in (ONE, MINUS_ONE)

    def times(self, other: Coefficient) -> Coefficient:
        if other == ONE:
            return self
        exponents: dict[tuple[Factor, bool], int] = {}
        for factor, exponent in (*self.powers, *other.powers):
            exponents[factor, exponent < 0] = exponents.get((factor, exponent < 0), 0) + exponent
        powers = tuple((factor, exponent) for (factor, _), exponent in exponents.items())
        number, cancelled = (
            finite_number(self.number * other.number),
            self.cancelled * other.cancelled,
        )
        small, large = sorted((abs(self.number), abs(other.number)))
        if small and large != 1 != small and abs(number) < sys.float_info.min:
            raise FormulaError("A product of numbers in the formula underflows.")
        if 0 < small < 1 < large:
            lost = min(1 / small, large)
            cancelled *= lost * lost
        return Coefficient(number, _in_order(powers), cancelled)

    def reciprocal(self) -> Coefficient:
        if self.number == 0:
            raise SingularMatrixError("The formula divides by zero.")
        powers = tuple((factor, -exponent) for factor, exponent in self.powers)
        return Coefficient(finite_number(1 / self.number), _in_order(powers), self.cancelled)

    def conjugate(self) -> Coefficient:
        powers = tuple((factor.conjugate(), exponent) for factor, exponent in self.powers)
        return Coefficient(
            finite_number(self.number.conjugate()), _in_order(powers), self.cancelled
        )

    def __repr__(self) -> str:
        parts = [
            f"{factor}" if power == 1 else f"{factor}^{power}" for factor, power in self.powers
        ]
        return " ".join(parts if parts and self.number == 1 else [f"{self.number:g}", *parts])


ONE = Coefficient()
MINUS_ONE = Coefficient(-1.0)


def _in_order(powers: Iterable[tuple[Factor, int]]) -> tuple[tuple[Factor, int], ...]:
    return tuple(sorted(powers, key=lambda p: (p[0].symbol.index, p[0].conjugated, p[1] < 0)))


def spread_of(number: complex) -> float:
    """By how much a product with it can move a value towards either end of the range."""
    size = abs(number) or 1.0
    return max(size, 1 / size)


class Term(NamedTuple):
    """A coefficient times a chain. The empty chain is the identity."""

    coefficient: Coefficient
    chain: Chain

    def scaled(self, coefficient: Coefficient) -> Term:
        return Term(self.coefficient.times(coefficient), self.chain)

    def transpose(self) -> Term:
        return Term(self.coefficient, transpose_chain(self.chain))

    def conjugate(self) -> Term:
        return Term(self.coefficient.conjugate(), conjugate_chain(self.chain))

    def adjoint(self) -> Term:
        return self.transpose().conjugate()

    def __repr__(self) -> str:
        chain = " ".join(map(repr, self.chain))
        if self.coefficient in (ONE, MINUS_ONE):
            return ("" if self.coefficient == ONE else "-") + (chain or "I")
        return f"{self.coefficient} {chain}".rstrip()


# They are added from the left. The empty sum is zero.
Terms = tuple[Term, ...]


def product_of(*terms: Term) -> Term:
    result = Term(ONE, ())
    for coefficient, chain in terms:
        result = Term(result.coefficient.times(coefficient), result.chain + chain)
    return result


def transpose_chain(chain: Chain) -> Chain:
    return tuple([factor.transpose() for factor in reversed(chain)])


def conjugate_chain(chain: Chain) -> Chain:
    return tuple([factor.conjugate() for factor in chain])


def adjoint_chain(chain: Chain) -> Chain:
    return tuple([factor.adjoint() for factor in reversed(chain)])


def invert_chain(chain: Chain) -> Chain:
    """The inverse of a chain whose factors are all square."""
    return tuple([factor.invert() for factor in reversed(chain)])


def replaced(chain: Chain, replacements: Mapping[Chain, Chain]) -> Chain:
    """Replace sub-chains, all of one length, from the left."""
    length = len(next(iter(replacements)))
    result: list[Factor] = []
    position = 0
    while position < len(chain):
        found = replacements.get(chain[position : position + length])
        result += found or (chain[position],)
        position += length if found else 1
    return tuple(result)


def collect(terms: Iterable[Term]) -> Terms:
    """Add up terms that differ in their number alone, and drop those that vanish."""
    numbers: dict[tuple[tuple[tuple[Factor, int], ...], Chain], complex] = {}
    for (number, powers, _), chain in terms:
        numbers[powers, chain] = numbers.get((powers, chain), 0.0) + number
    return tuple(
        Term(Coefficient(finite_number(number), powers), chain)
        for (powers, chain), number in numbers.items()
        if number != 0
    )


def symbols_in(terms: Terms) -> list[Symbol]:
    """The symbols that `terms` use directly, in order and with repeats."""
    found = []
    for coefficient, chain in terms:
        found += [factor.symbol for factor, _ in coefficient.powers]
        found += [factor.symbol for factor in chain]
    return found


def sources_of(symbol: Symbol) -> list[Symbol]:
    """What a symbol without a definition is made from."""
    return [symbol.source] if symbol.source else [part.symbol for part in symbol.parts]


def render(terms: Terms) -> str:
    return abridged(" + ".join(map(repr, terms)).replace("+ -", "- ") or "0")


def decorated(text: str, transposed: bool, conjugated: bool, inverted: bool) -> str:
    """Write the unary operators in the paper's notation."""
    if conjugated and not transposed:
        text = f"conj({text})"
    letter = ("H" if conjugated else "T") if transposed else ""
    if inverted:
        return f"{text}^-{letter or 1}"
    return f"{text}^{letter}" if letter else text
