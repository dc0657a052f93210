"""Chains as formula text: drawn at random, or from a line of a list."""

import math
import random
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import TypeVar

from gmc_harness.experiments.config import Chains
from gmc_harness.experiments.kinds.structured import BANDED, KRONECKER, SPARSE

T = TypeVar("T")
_STRUCTURES = ("Diagonal", "LowerTriangular", "UpperTriangular", "Symmetric", "SPD")
_SQUARE_OPERATORS = ("{}", "{}", "trans({})", "inv({})", "inv(trans({}))")
_MARKED_OPERATORS = {"": "{}", "T": "trans({})", "I": "inv({})", "IT": "inv(trans({}))"}
_LISTED_FACTOR = re.compile(
    rf"(\d{{1,9}})x(\d{{1,9}})(?::({'|'.join(_STRUCTURES)}))?(?::(IT|I|T))?"
)


class Draw:
    """Uses `random()` alone: Python promises its sequence across versions, and no other's."""

    def __init__(self, seed: str) -> None:
        self.uniform = random.Random(seed).random

    def among(self, options: Sequence[T]) -> T:
        return options[int(self.uniform() * len(options))]


def random_chain(draw: Draw, group: Chains) -> str:
    """A chain with the probabilities of the paper's authors; see docs/benchmarking.md."""
    factors = []
    for rows, columns in pairwise(_sizes(draw, group)):
        structure = ""
        if rows == columns:
            structure = draw.among(_STRUCTURES) if draw.uniform() < 0.75 else ""
            operator = draw.among(_SQUARE_OPERATORS)
        elif rows == 1 or (columns > 1 and draw.uniform() < 0.25):
            operator, rows, columns = "trans({})", columns, rows
        else:
            operator = "{}"
        factors.append((rows, columns, structure, operator))
    return _chain_text(factors)


def small_chain(seed: int, index: int, order: int) -> str:
    """Of 3 to 6 factors, with sizes of 2, 3 or 4 quarters of the order."""
    group = Chains(max_length=6, min_size=2, max_size=4, size_step=1)
    text = random_chain(Draw(f"{seed} 1 {index}"), group)
    return re.sub(r"\b[234]\b", lambda size: str(max(2, int(size[0]) * order // 4)), text)


def listed_chain(words: Sequence[str]) -> str | None:
    """From factors such as 30x30:SPD:IT, or None if a word is not one."""
    found = [match.groups("") for word in words if (match := _LISTED_FACTOR.fullmatch(word))]
    if not found or len(found) < len(words):
        return None
    return _chain_text([(int(m), int(n), kind, _MARKED_OPERATORS[x]) for m, n, kind, x in found])


def structured_chain(draw: Draw, group: Chains) -> str:
    """A chain with a factor of `group.structures` or more; see docs/benchmarking.md."""
    fresh = range(group.min_size, group.max_size + 1, group.size_step)
    length = draw.among(range(group.min_length, group.max_length + 1))
    sure, sizes = draw.among(range(length)), [draw.among(fresh)]
    for index in range(length):
        is_square = index == sure or draw.uniform() < 0.6
        sizes.append(sizes[-1] if is_square else draw.among(fresh))
    for end, index in ((0, 0), (-1, length - 1)):
        if index != sure and draw.uniform() < 0.4:
            sizes[end] = draw.among((1, 10))
    declarations: list[str] = []

    def declared(rows: int, columns: int, properties: str = "") -> str:
        name = f"M{len(declarations) + 1}"
        declarations.append(f"Matrix {name}({rows}, {columns}) <{properties}>")
        return name

    def factor(rows: int, columns: int, structure: str) -> str:
        if structure == SPARSE:
            return declared(
                rows, columns, f"Sparse({min(1, draw.among((3, 5, 10)) / columns):.3g})"
            )
        if structure == BANDED:
            below, above = (min(rows - 1, draw.among((1, 1, 2, 5))) for _ in range(2))
            return declared(rows, rows, f"Banded({below}, {above})")
        if structure == KRONECKER:
            least = max(n for n in range(1, math.isqrt(rows) + 1) if not rows % n)
            function, orders = "kron", [least, rows // least]
        elif structure:
            count = min(rows, draw.among((2, 3, 4)))
            function, orders = "block_diag", [(rows + n) // count for n in range(count)]
        else:
            return declared(rows, columns)
        return f"{function}({', '.join(declared(n, n, draw.among(('', 'SPD'))) for n in orders)})"

    written = []
    for index, (rows, columns) in enumerate(pairwise(sizes)):
        if rows == columns:
            structure = draw.among(group.structures) * (index == sure or draw.uniform() < 0.75)
            written.append(draw.among(_SQUARE_OPERATORS).format(factor(rows, rows, structure)))
            continue
        may_be_sparse = SPARSE in group.structures and min(rows, columns) > 10
        structure = SPARSE * (may_be_sparse and draw.uniform() < 0.5)
        if draw.uniform() < 0.25:
            written.append(f"trans({factor(columns, rows, structure)})")
        else:
            written.append(factor(rows, columns, structure))
    return "\n".join([*declarations, f"X = {'*'.join(written)}\n"])


def _chain_text(factors: Sequence[tuple[int, int, str, str]]) -> str:
    """A factor is the stored operand's rows, columns and structure, and the operator around it."""
    declarations, written = [], []
    for number, (rows, columns, structure, operator) in enumerate(factors, start=1):
        if columns == 1:
            name = f"v{number}"
            declarations.append(f"ColumnVector {name}({rows}) <{structure}>")
        else:
            name = f"M{number}"
            declarations.append(f"Matrix {name}({rows}, {columns}) <{structure}>")
        written.append(operator.format(name))
    return "\n".join([*declarations, f"X = {'*'.join(written)}\n"])


def _sizes(draw: Draw, group: Chains) -> list[int]:
    fresh = range(group.min_size, group.max_size + 1, group.size_step)
    while True:
        length = draw.among(range(group.min_length, group.max_length + 1))
        sizes = [1 if draw.uniform() < 0.05 else draw.among(fresh)]
        for _ in range(length):
            chance = draw.uniform()
            sizes.append(draw.among(fresh) if chance < 0.6 else sizes[-1] if chance < 0.95 else 1)
        if (1, 1) not in pairwise(sizes):
            return sizes
