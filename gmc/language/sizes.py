"""Whole numbers that the text fixes: sizes, the widths of a band, and indices."""

import math
import re
from collections.abc import Callable
from typing import Any

from lark import Token, Tree

from gmc import limits
from gmc.errors import FormulaError, ShapeError, suggestion
from gmc.language.syntax import Source


class Sizes:
    """`named` has the sizes that the formula has defined so far."""

    def __init__(self, source: Source, is_operand: Callable[[str], bool]) -> None:
        self.named: dict[str, int] = {}
        self._source = source
        self._is_operand = is_operand

    def value(self, node: Any) -> int | None:
        """The value of `node` if it has only whole numbers, sizes, +, - and *."""
        if node.data == "name":
            return self.named.get(node.children[0])
        if node.data == "number":
            # 1.000 may be one or a thousand, so it is no size.
            is_whole = re.fullmatch(r"\d{1,18}|\d{1,9}[eE]\+?\d", node.children[0])
            return int(float(node.children[0])) if is_whole else None
        operators = [child for child in node.children if isinstance(child, Token)]
        if node.data in ("call", "postfixed") or "/" in operators:
            return None
        parts = [self.value(child) for child in node.children if isinstance(child, Tree)]
        numbers = [part for part in parts if part is not None]
        if len(numbers) < len(parts):
            return None
        if node.data == "sum":
            signed = zip(("+", *operators), numbers, strict=True)
            value = sum(-number if sign == "-" else number for sign, number in signed)
        else:
            value = math.prod(numbers) * (-1 if is_negative(operators) else 1)
        with self._source.at(node):
            limits.require_within(abs(value), 10**18, "A whole number")
        return value

    def required(self, node: Any, role: str, advice: str = "") -> int:
        size = self.value(node)
        if size is not None:
            return size
        for name in node.scan_values(lambda token: token.type == "NAME"):
            if name not in self.named:
                with self._source.at(name):
                    if self._is_operand(name):
                        raise FormulaError(f"{role} must be fixed in the text, so not {name}.")
                    hint = suggestion(name, self.named) or f" Define it first, as in {name} = 100."
                    raise FormulaError(f"Unknown size '{name}'.{hint}")
        with self._source.at(node):
            raise ShapeError(f"{role} must be a whole number, made with +, - and *.{advice}")

    def index(self, node: Any) -> int | slice:
        if node.data != "span":
            return self.required(node, "An index")
        bounds: list[int | None] = [None]
        for child in node.children:
            if isinstance(child, Token):
                bounds.append(None)
            else:
                bounds[-1] = self.required(child, "An index")
        if bounds[2:] == [0]:
            with self._source.at(node.children[-1]):
                raise FormulaError("The step of a slice cannot be 0.")
        return slice(*bounds)


def is_negative(signs: list[Token]) -> bool:
    return sum(sign == "-" for sign in signs) % 2 == 1
