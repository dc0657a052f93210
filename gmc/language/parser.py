"""Gives a syntax tree its meaning: sizes, declarations and assignments."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Any

from lark import Token, Tree

from gmc import limits
from gmc.algebra.expressions import (
    Expression,
    Identity,
    Inverse,
    Literal,
    Matrix,
    Output,
    Scalar,
    Scale,
    Sum,
    Zero,
    divide,
    multiply,
    with_shape,
)
from gmc.algebra.formula import Formula
from gmc.algebra.properties import declarations
from gmc.algebra.structure.expressions import Blocks
from gmc.errors import FormulaError, ShapeError, suggestion
from gmc.files.text import plain_text, read_text
from gmc.language.functions import Argument, called
from gmc.language.sizes import Sizes, is_negative
from gmc.language.syntax import Source

Node = Tree[Any]

_SIZE_COUNTS = {
    "Matrix": (2,),
    "ColumnVector": (1,),
    "RowVector": (1,),
    "Scalar": (0,),
    "IdentityMatrix": (2, 1),
    "ZeroMatrix": (2,),
}
_SUPERSCRIPTS = str.maketrans("\u207b\u1d40\u1d34\u00b9\u00b2\u00b3", "-TH123")
_PUNCTUATION = re.compile(r"[\^{}().\s]")
# Counted before parsing, which takes too long for a refusal on the largest files.
_TOKEN = re.compile(r"\w+|[^\s\w]")
_TOKENS_PER_OPERAND = 4
# The zeros of block_diag take no tokens, and their number is the square of its blocks'.
_BLOCKS_PER_OPERAND = 10


def parse(text: str, name: str = "<formula>") -> Formula:
    """Read a formula in the language of docs/language.md. Errors call it `name`."""
    limits.require_within(len(text), limits.FORMULA_BYTES, "The length of the formula")
    text = plain_text(text)
    tokens = sum(len(_TOKEN.findall(line.partition("#")[0])) for line in text.split("\n"))
    limits.require_within(tokens, _TOKENS_PER_OPERAND * limits.OPERAND_USES, "The number of tokens")
    return _Reader(Source(text, name)).formula()


def parse_file(path: Path) -> Formula:
    return parse(read_text(path, limits.FORMULA_BYTES), str(path))


class _Reader:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._at = source.at
        self._sizes = Sizes(source, self._is_operand)
        self._declared: dict[str, Expression] = {}
        self._outputs: dict[str, Output] = {}
        self._blocks = 0

    def formula(self) -> Formula:
        statements: list[Any] = self._source.tree().children
        for statement in statements:
            if statement.data == "declaration":
                self._declare(*statement.children)
            else:
                self._assign(*statement.children)
        return Formula.of(list(self._outputs.values()), list(self._declared), self._source.text)

    def _declare(
        self, keyword: Token, name: Token, sizes: Node | None, listed: Node | None
    ) -> None:
        dimensions = (
            [self._sizes.required(size, "A size") for size in sizes.children] if sizes else []
        )
        with self._at(keyword):
            kind = next((kind for kind in _SIZE_COUNTS if kind.lower() == keyword.lower()), None)
            if kind is None:
                hint = suggestion(keyword, _SIZE_COUNTS)
                raise FormulaError(f"Unknown kind of operand '{keyword}'.{hint}")
            if len(dimensions) not in _SIZE_COUNTS[kind]:
                expected = ("no size", "one size", "two sizes")[_SIZE_COUNTS[kind][0]]
                raise FormulaError(f"A {kind} takes {expected}, but {name} has {len(dimensions)}.")
        rows, columns = (*dimensions, 1, 1)[:2]
        shape = {"RowVector": (1, rows), "IdentityMatrix": (rows, (1, *dimensions)[-1])}.get(
            kind, (rows, columns)
        )
        properties = (
            [self._property(node, shape, name) for node in listed.children] if listed else []
        )
        with self._at(name):
            self._require_new(name)
            self._declared[str(name)] = _operand(kind, str(name), shape, properties)

    def _property(self, node: Any, shape: tuple[int, int], operand: str) -> str:
        """As `gmc.Matrix` takes it, with sizes replaced by their values."""
        word, *arguments = node.children
        advice = " A density is a plain number, such as 0.01."
        numbers = [
            each.children[0]
            if each.data == "number" and self._sizes.value(each) is None
            else str(self._sizes.required(each, "A width", advice))
            for each in arguments
        ]
        written = f"{word}({', '.join(numbers)})" if numbers else str(word)
        with self._at(word):
            declarations([str(word)], shape, operand)
            declarations([written], shape, operand)
        return written

    def _assign(self, name: Token, value: Node) -> None:
        if name not in self._declared and (size := self._sizes.value(value)) is not None:
            with self._at(name):
                self._require_new(name)
            self._sizes.named[str(name)] = size
            return
        expression = self._expression(value)
        with self._at(name):
            declared = self._declared.get(name)
            if declared is None or name in self._outputs:
                self._require_new(name)
            elif isinstance(declared, Identity | Zero):
                raise FormulaError(f"{name} is a fixed matrix, so it cannot be assigned.")
            elif declared.shape != expression.shape:
                raise ShapeError(
                    f"Cannot assign {with_shape(expression)} to {with_shape(declared)}."
                )
            self._outputs[str(name)] = Output(str(name), expression)
            limits.require_within(len(self._outputs), limits.ASSIGNMENTS, "The number of outputs")

    def _require_new(self, name: str) -> None:
        if name in self._outputs:
            raise FormulaError(f"{name} is already assigned. Give each result its own name.")
        if name in self._declared or name in self._sizes.named:
            raise FormulaError(f"{name} is already defined.")

    def _is_operand(self, name: str) -> bool:
        return name in self._declared or name in self._outputs

    def _expression(self, node: Any) -> Expression:
        if node.data == "call":
            return self._call(node)
        if node.data == "postfixed":
            return self._postfixed(self._expression(node.children[0]), node.children[1:])
        operators = [child for child in node.children if isinstance(child, Token)]
        parts = [self._expression(child) for child in node.children if isinstance(child, Tree)]
        if node.data == "product":
            return self._product(parts, operators)
        if node.data == "sum":
            for operator, part in zip(operators, parts[1:], strict=True):
                with self._at(operator):
                    Sum((parts[0], part))
            with self._at(node):
                signed = zip(("+", *operators), parts, strict=True)
                return Sum([-part if sign == "-" else part for sign, part in signed])
        with self._at(node):
            if node.data == "name":
                return self._lookup(operators[0])
            if node.data == "number":
                return Literal(float(operators[0]))
            return -parts[0] if is_negative(operators) else parts[0]

    def _call(self, node: Any) -> Expression:
        name, *written = node.children
        arguments = list(map(self._argument, written))
        with self._at(name):
            result = called(name, arguments, self._is_operand(name))
            if isinstance(result, Blocks):
                self._blocks += sum(map(len, result.grid))
                most = _BLOCKS_PER_OPERAND * limits.OPERAND_USES
                limits.require_within(self._blocks, most, "The number of blocks, with the zeros,")
        return result

    def _argument(self, node: Any) -> Argument:
        if node.data == "list":
            return list(map(self._argument, node.children))
        return self._expression(node)

    def _postfixed(self, result: Expression, operators: list[Token | Node]) -> Expression:
        for first, second in pairwise(operators):
            if isinstance(first, Token) and isinstance(second, Token):
                with self._at(second):
                    _require_one_reading(first, second)
        for operator in operators:
            if isinstance(operator, Token):
                with self._at(operator):
                    result = _postfix(result, operator)
            else:
                indices = tuple(map(self._sizes.index, operator.children))
                with self._at(operator):
                    result = result[indices]
        return result

    def _product(self, factors: list[Expression], operators: list[Token]) -> Expression:
        result, position = factors[0], 1
        while position < len(factors):
            operator, factor = operators[position - 1], factors[position]
            with self._at(operator):
                limits.require_within(position + 1, limits.CHAIN_FACTORS, "The number of factors")
                if operator == "/":
                    result = divide(result, factor)
                elif end := _inner_product_end(result, factors, operators, position):
                    for later in factors[position + 1 : end + 1]:
                        factor = multiply(factor, later)
                    result, position = Scale(factor, result), end
                else:
                    result = multiply(result, factor)
            position += 1
        return result

    def _lookup(self, name: str) -> Expression:
        if name in self._sizes.named:
            return Literal(self._sizes.named[name])
        found = self._outputs.get(name) or self._declared.get(name)
        if found is None:
            hint = suggestion(name, [*self._declared, *self._outputs])
            raise FormulaError(f"Unknown name '{name}'.{hint or ' Declare it before its use.'}")
        return found


def _operand(kind: str, name: str, shape: tuple[int, int], properties: list[str]) -> Expression:
    if kind == "Scalar":
        return Scalar(name, *properties)
    matrix = Matrix(name, shape, *properties)
    if kind == "IdentityMatrix":
        if shape[0] != shape[1]:
            raise ShapeError(f"The identity matrix {with_shape(matrix)} must be square.")
        return Identity(shape[0])
    return Zero(shape) if kind == "ZeroMatrix" else matrix


def _postfix(operand: Expression, operator: str) -> Expression:
    exponent = _exponent(operator)
    if exponent.startswith("-"):
        operand, exponent = Inverse(operand), exponent[1:]
    if exponent in ("T", "H"):
        return operand.T if exponent == "T" else operand.H
    return operand ** int(exponent[:9])


def _exponent(operator: str) -> str:
    # As in MATLAB and Julia, ' conjugates and .' does not.
    exponent = {"'": "H", ".'": "T"}.get(operator) or operator.translate(_SUPERSCRIPTS)
    return _PUNCTUATION.sub("", exponent).upper()


def _require_one_reading(first: str, second: str) -> None:
    """MATLAB reads A^2^3 from the left, Julia from the right, and A¹² is not (A¹)²."""
    exponents = [_exponent(operator).lstrip("-") for operator in (first, second)]
    if all(map(str.isdigit, exponents)) and (exponents != ["1", "1"] or "¹" in second):
        raise FormulaError("A power of a power is ambiguous. Add brackets, or write one exponent.")


def _inner_product_end(
    before: Expression, factors: list[Expression], operators: list[Token], start: int
) -> int:
    """Where x^T ... y ends, if it begins at `start` and can only be meant as a scalar; else 0."""
    rows, columns = factors[start].shape
    if rows == 1 and columns != 1 and before.shape[1] != 1:
        for end in range(start + 1, len(factors)):
            if operators[end - 1] == "/":
                break
            if factors[end].shape[1] == 1 and not factors[end].is_scalar:
                return end
    return 0
