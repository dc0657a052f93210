"""Expressions exactly as the user wrote them, checked for shape and nothing else.

The baselines evaluate these trees literally. The planner works on their normal form.
"""

from __future__ import annotations

import cmath
import numbers
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NoReturn

from gmc import limits
from gmc.algebra.properties import Shape, declarations, declared_flags, names_of
from gmc.errors import ArgumentError, FormulaError, ShapeError


class Expression:
    """A matrix, vector or scalar formula. Build one with operators and `gmc.inv`."""

    # Makes NumPy defer to our reflected operators instead of broadcasting over us.
    __array_ufunc__ = None
    # Indexing would otherwise make it iterable.
    __iter__ = None

    def __init__(
        self, shape: Shape, children: Sequence[Expression] = (), is_scalar: bool = False
    ) -> None:
        self.shape = shape
        self.is_scalar = is_scalar
        self.children = tuple(children)
        self._depth: int = 1 + max((child._depth for child in children), default=0)
        self._leaf_count: int = sum(child._leaf_count for child in children) or 1
        limits.require_within(self._depth, limits.NESTING, "The nesting of the formula")
        limits.require_within(self._leaf_count, limits.OPERAND_USES, "The number of operands")

    @property
    def is_large(self) -> bool:
        """Whether a few more operators, each using it again, could take it past the limits."""
        return self._depth > limits.NESTING // 2 or self._leaf_count > limits.CHAIN_FACTORS

    def walk(self) -> Iterator[Expression]:
        """Yield this node and all below it, left to right, without entering an `Output`."""
        pending: list[Expression] = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(reversed(node.children))

    @property
    def T(self) -> Expression:
        return Transpose(self)

    @property
    def H(self) -> Expression:
        return Transpose(Conjugate(self))

    def conj(self) -> Expression:
        return Conjugate(self)

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> Expression:
        """As in NumPy, but a row, a column and an entry keep both their dimensions."""
        indices = index if isinstance(index, tuple) else (index,)
        if len(indices) == 1:
            is_row = self.shape[0] == 1 < self.shape[1]
            indices = (slice(None), *indices) if is_row else (*indices, slice(None))
        if len(indices) != 2:
            raise ShapeError(f"{with_shape(self)} takes one or two indices, not {len(indices)}.")
        return Slice(self, *(_range(self, axis, each) for axis, each in enumerate(indices)))

    def __matmul__(self, other: Expression) -> Expression:
        return multiply(self, as_expression(other))

    def __rmatmul__(self, other: Expression) -> Expression:
        return multiply(as_expression(other), self)

    def __mul__(self, other: Expression | complex) -> Expression:
        return _scale(self, as_expression(other))

    def __rmul__(self, other: complex) -> Expression:
        return _scale(as_expression(other), self)

    def __truediv__(self, other: Expression | complex) -> Expression:
        return divide(self, as_expression(other))

    def __rtruediv__(self, other: complex) -> Expression:
        return divide(as_expression(other), self)

    def __pow__(self, exponent: int) -> Expression:
        if not isinstance(exponent, numbers.Integral):
            raise ArgumentError(f"An exponent must be a whole number, not {exponent!r}.")
        if self.shape[0] != self.shape[1] or exponent == 0:
            raise ShapeError(f"Cannot raise {with_shape(self)} to the power {exponent}.")
        limits.require_within(abs(exponent), limits.CHAIN_FACTORS, "The exponent")
        return reduce(multiply, [self if exponent > 0 else Inverse(self)] * abs(exponent))

    def __array__(self, *arguments: object, **options: object) -> NoReturn:
        raise ArgumentError(
            f"{abridged(repr(self))} is a formula, not an array. Use gmc.inv and @, or gmc.jit."
        )

    def __neg__(self) -> Expression:
        return Scale(Literal(-1), self)

    def __pos__(self) -> Expression:
        return self

    def __add__(self, other: Expression | complex) -> Expression:
        earlier = self.terms if isinstance(self, Sum) else (self,)
        return Sum((*earlier, as_expression(other)))

    def __radd__(self, other: complex) -> Expression:
        left = as_expression(other)
        # Python's sum() starts from 0.
        return self if isinstance(left, Literal) and not left.value else left + self

    def __sub__(self, other: Expression | complex) -> Expression:
        return self + -as_expression(other)

    def __rsub__(self, other: complex) -> Expression:
        return as_expression(other) - self


class Operand(Expression):
    """A named input. `declared` holds its properties as given, in canonical spelling.

    `widths` counts the diagonals below and above the main one that may hold entries, and
    `density` is the share of a sparse operand's entries that are stored, where they are declared.
    """

    def __init__(
        self, name: str, shape: Shape, properties: Sequence[str], is_scalar: bool = False
    ) -> None:
        super().__init__(shape, is_scalar=is_scalar)
        self.name = name
        self.declared, self.widths, self.density = declarations(properties, shape, name)

    @property
    def properties(self) -> frozenset[str]:
        """The declared properties and all that they imply for real data."""
        return self.declared | names_of(declared_flags(self.declared, self.shape, real=True))

    def __repr__(self) -> str:
        return self.name


class Matrix(Operand):
    """A matrix operand. A vector has the shape (n, 1) or (1, n); (n,) means a column."""

    def __init__(
        self,
        name: str,
        shape: Sequence[int],
        *properties: str,
        widths: tuple[int, int] | None = None,
        density: float | None = None,
    ) -> None:
        if widths is not None:
            given = widths if isinstance(widths, tuple | list) else [widths]
            properties += (f"Banded({', '.join(map(str, given))})",)
        if density is not None:
            properties += (f"Sparse({density})",)
        super().__init__(checked_name(name), _checked_shape(shape, name, least=1), properties)


class Scalar(Operand):
    """A number that is given at call time."""

    def __init__(self, name: str, *properties: str) -> None:
        super().__init__(checked_name(name), (1, 1), properties, is_scalar=True)


class Literal(Expression):
    def __init__(self, value: complex) -> None:
        super().__init__((1, 1), is_scalar=True)
        self.value = finite_number(value)

    def __repr__(self) -> str:
        return f"{self.value:g}"


class Identity(Expression):
    """The identity matrix of an order."""

    def __init__(self, order: int) -> None:
        super().__init__(_checked_shape((order, order), "An identity matrix", least=0))

    def __repr__(self) -> str:
        return "I"


class Zero(Expression):
    """The zero matrix of a shape."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(_checked_shape(shape, "A zero matrix", least=0))

    def __repr__(self) -> str:
        return "0"


class Output(Expression):
    """The result of an assignment, which later assignments may use."""

    def __init__(self, name: str, definition: Expression) -> None:
        super().__init__(definition.shape, is_scalar=definition.is_scalar)
        self.name = checked_name(name)
        self.definition = definition

    def __repr__(self) -> str:
        return self.name


class Transpose(Expression):
    def __init__(self, operand: Expression) -> None:
        super().__init__((operand.shape[1], operand.shape[0]), (operand,), operand.is_scalar)
        self.operand = operand

    def __repr__(self) -> str:
        return f"{_grouped(self.operand, (Sum, Product, Scale))}^T"


class Conjugate(Expression):
    def __init__(self, operand: Expression) -> None:
        super().__init__(operand.shape, (operand,), operand.is_scalar)
        self.operand = operand

    def __repr__(self) -> str:
        return f"conj({self.operand})"


class Inverse(Expression):
    def __init__(self, operand: Expression) -> None:
        if operand.shape[0] != operand.shape[1]:
            raise ShapeError(f"Cannot invert {with_shape(operand)}: it is not square.")
        super().__init__(operand.shape, (operand,), operand.is_scalar)
        self.operand = operand

    def __repr__(self) -> str:
        return f"inv({self.operand})"


class Scale(Expression):
    """`scalar` times `operand`. The scalar may also be a 1 x 1 matrix such as x^T y."""

    def __init__(self, scalar: Expression, operand: Expression) -> None:
        super().__init__(operand.shape, (scalar, operand), scalar.is_scalar and operand.is_scalar)
        self.scalar = scalar
        self.operand = operand

    def __repr__(self) -> str:
        return f"{_grouped(self.scalar, (Sum, Product))}*{_grouped(self.operand, (Sum,))}"


class Product(Expression):
    """Two or more conforming factors, to be read from left to right."""

    def __init__(self, factors: Sequence[Expression]) -> None:
        limits.require_within(len(factors), limits.CHAIN_FACTORS, "The number of factors")
        super().__init__((factors[0].shape[0], factors[-1].shape[1]), factors)
        self.factors = self.children

    def __repr__(self) -> str:
        return "*".join(_grouped(factor, (Sum, Product)) for factor in self.factors)


class Sum(Expression):
    """Two or more terms of one shape. A difference has a term scaled by -1."""

    def __init__(self, terms: Sequence[Expression]) -> None:
        for term in terms:
            if term.shape != terms[0].shape:
                raise ShapeError(f"Cannot add {with_shape(terms[0])} and {with_shape(term)}.")
        super().__init__(terms[0].shape, terms, all(term.is_scalar for term in terms))
        self.terms = self.children

    def __repr__(self) -> str:
        return " + ".join(_grouped(term, (Sum,)) for term in self.terms).replace("+ -1*", "- ")


class Slice(Expression):
    """Some rows and some columns."""

    def __init__(self, operand: Expression, rows: range, columns: range) -> None:
        super().__init__((len(rows), len(columns)), (operand,))
        self.operand, self.rows, self.columns = operand, rows, columns

    def __repr__(self) -> str:
        rows, columns = map(written_range, (self.rows, self.columns), self.operand.shape)
        return f"{_grouped(self.operand, (Sum, Product, Scale))}[{rows}, {columns}]"


class Function(Expression):
    """A function of one matrix that is not an operator. `word` is its name in formula text."""

    word: str

    def __init__(self, operand: Expression, shape: Shape, is_scalar: bool = False) -> None:
        super().__init__(shape, (operand,), is_scalar)
        self.operand = operand

    def __repr__(self) -> str:
        return f"{self.word}({self.operand})"


class NumberOfSquare(Function):
    def __init__(self, operand: Expression) -> None:
        if operand.shape[0] != operand.shape[1]:
            raise ShapeError(f"Cannot take {self.word} of {with_shape(operand)}: it is not square.")
        super().__init__(operand, (1, 1), is_scalar=True)


class Trace(NumberOfSquare):
    word = "trace"


class LogDeterminant(NumberOfSquare):
    word = "logdet"


class DeterminantSign(NumberOfSquare):
    word = "detsign"


class DiagonalOf(Function):
    """The diagonal of a square matrix, as a column."""

    word = "diag"

    def __init__(self, operand: Expression) -> None:
        super().__init__(operand, (operand.shape[0], 1))


class DiagonalMatrix(Function):
    """The diagonal matrix with the entries of a column."""

    word = "diag"

    def __init__(self, operand: Expression) -> None:
        super().__init__(operand, (operand.shape[0], operand.shape[0]))


def trace(operand: Expression) -> Expression:
    """The sum of the diagonal of a square expression."""
    return Trace(as_expression(operand))


def logdet(operand: Expression) -> Expression:
    """The logarithm of the absolute value of the determinant."""
    return LogDeterminant(as_expression(operand))


def detsign(operand: Expression) -> Expression:
    """The determinant over its absolute value."""
    return DeterminantSign(as_expression(operand))


def diag(operand: Expression) -> Expression:
    """The diagonal of a square expression as a column, or the diagonal matrix of a vector."""
    operand = as_expression(operand)
    rows, columns = operand.shape
    if rows == columns:
        return operand if rows == 1 else DiagonalOf(operand)
    if 1 not in operand.shape:
        raise ShapeError(f"diag needs a square matrix or a vector, not {with_shape(operand)}.")
    return DiagonalMatrix(operand if columns == 1 else operand.T)


def inv(operand: Expression) -> Expression:
    """The inverse of a square expression, or the reciprocal of a scalar."""
    return Inverse(as_expression(operand))


def multiply(left: Expression, right: Expression) -> Expression:
    """The matrix product. A scalar, or a 1 x 1 side that does not conform, scales the other."""
    if left.is_scalar:
        return Scale(left, right)
    if right.is_scalar:
        return Scale(right, left)
    if left.shape[1] == right.shape[0]:
        earlier = left.factors if isinstance(left, Product) else (left,)
        # A long chain that was built from the right is no deeper than one built from the left.
        if isinstance(right, Product) and right._depth > limits.NESTING // 2:
            return Product((*earlier, *right.factors))
        return Product((*earlier, right))
    if left.shape == (1, 1):
        return Scale(left, right)
    if right.shape == (1, 1):
        return Scale(right, left)
    raise ShapeError(f"Cannot multiply {with_shape(left)} by {with_shape(right)}.")


def divide(dividend: Expression, divisor: Expression) -> Expression:
    if divisor.shape != (1, 1):
        raise ShapeError(f"Cannot divide by {with_shape(divisor)}. Multiply by its inv() instead.")
    return Scale(Inverse(divisor), dividend)


def finite_number(value: complex) -> complex:
    """Return `value` as a float if it is real, refusing what no float can hold."""
    try:
        number = complex(value)
    except OverflowError:
        number = complex("inf")
    if not cmath.isfinite(number):
        raise FormulaError("A number in the formula is not finite.")
    return number if number.imag else number.real


def checked_name(name: object) -> str:
    if not isinstance(name, str) or not name:
        raise ArgumentError(f"A name must be a non-empty string, not {name!r}.")
    limits.require_within(len(name), limits.NAME_LENGTH, "The length of a name")
    return name


def abridged(text: str) -> str:
    return text if len(text) <= 80 else f"{text[:38]} ... {text[-37:]}"


def with_shape(expression: Expression) -> str:
    rows, columns = expression.shape
    shape = "a scalar" if expression.is_scalar else f"{rows} x {columns}"
    return f"{abridged(repr(expression))} ({shape})"


def written_range(indices: range, size: int) -> str:
    if indices == range(size):
        return ":"
    if len(indices) == 1:
        return str(indices[0])
    stop = "" if indices.stop < 0 else indices.stop
    return f"{indices.start}:{stop}" + (f":{indices.step}" if indices.step != 1 else "")


def _range(operand: Expression, axis: int, index: object) -> range:
    every = range(operand.shape[axis])
    try:
        if isinstance(index, bool):
            raise TypeError
        found = every[index]  # type: ignore[call-overload]
    except IndexError:
        line = ("row", "column")[axis]
        raise ShapeError(f"{with_shape(operand)} has no {line} {index}.") from None
    except (TypeError, ValueError):
        raise ArgumentError(
            f"An index must be a whole number or a slice of them, not {abridged(repr(index))}."
        ) from None
    return found if isinstance(found, range) else range(found, found + 1)


def _scale(left: Expression, right: Expression) -> Expression:
    if (1, 1) not in (left.shape, right.shape):
        raise ArgumentError(
            f"{with_shape(left)} * {with_shape(right)} would be elementwise. "
            "Use @ for the matrix product."
        )
    return Scale(left, right) if left.shape == (1, 1) else Scale(right, left)


def as_expression(value: object) -> Expression:
    if isinstance(value, Expression):
        return value
    if isinstance(value, numbers.Complex):
        return Literal(value)  # type: ignore[arg-type]
    raise ArgumentError(
        f"Cannot use a value of type {type(value).__name__} in an expression. "
        "Declare a gmc.Matrix, and pass the array when you call the program."
    )


def _checked_shape(shape: object, owner: str, least: int) -> Shape:
    sizes = tuple(shape) if isinstance(shape, tuple | list) else ()
    if len(sizes) not in (1, 2) or not all(
        isinstance(size, numbers.Integral) and not isinstance(size, bool) for size in sizes
    ):
        raise ShapeError(f"{owner} needs a shape of two whole numbers, not {shape!r}.")
    rows, columns = (*map(int, sizes), 1)[:2]
    limits.require_within(max(abs(rows), abs(columns)), limits.DIMENSION, f"A size of {owner}")
    if min(rows, columns) < least:
        raise ShapeError(f"{owner} is {rows} x {columns}, but a size must be at least {least}.")
    return rows, columns


def _grouped(expression: Expression, loose: tuple[type, ...]) -> str:
    return f"({expression})" if isinstance(expression, loose) else repr(expression)
