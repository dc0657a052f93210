"""How `gmc calibrate` measures a kernel: on which formulas and sizes, and for which terms."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from gmc.algebra.expressions import Expression, Matrix

ORDERS = (2, 5, 12, 30, 72, 160, 330, 640, 1100, 1600, 2200)
WIDTHS = (1, 6, 50, 200, 900)
_LARGEST_WORK = 3e9

# Which of the time model's terms (1, mkn, mkk, mk, kn, mn) a kernel's time can depend on. Others
# would only fit the noise.
Terms = tuple[int, int, int, int, int, int]
BY_OPERAND: Terms = (1, 0, 0, 1, 0, 0)
BY_RESULT: Terms = (1, 0, 0, 0, 0, 1)
BY_OPERAND_AND_RESULT: Terms = (1, 0, 0, 1, 0, 1)
AS_MOVE: Terms = (1, 0, 0, 1, 1, 1)
AS_PRODUCT: Terms = (1, 1, 0, 1, 1, 1)
AS_FACTORIZATION: Terms = (1, 0, 1, 1, 1, 0)
AS_DRIVER: Terms = (1, 1, 1, 1, 1, 1)


class Sample:
    """Operands of order m. `b` has n columns, and `c` has n rows."""

    def __init__(self, m: int, n: int) -> None:
        self.m, self.n = m, n
        self.a, self.other, self.x = Matrix("A", (m, m)), Matrix("B", (m, m)), Matrix("x", (m, 1))
        self.b, self.c = Matrix("B", (m, n)), Matrix("C", (n, m))
        self.lower, self.other_lower = (Matrix(name, (m, m), "LowerTriangular") for name in "LK")
        self.symmetric, self.spd = Matrix("S", (m, m), "Symmetric"), Matrix("M", (m, m), "SPD")
        self.diagonal = Matrix("D", (m, m), "Diagonal")
        self.of_each_width = (self.a, self.x, Matrix("B", (m, 48)))
        # Sparse operands are larger, and the band is wider where there are more columns.
        order, self.root = 20 * m + 200, 12 + math.isqrt(8 * m)
        self.sparse = Matrix("Q", (order, order), density=6 / order)
        self.small_sparse = Matrix("Q", (m + 64, m + 64), density=1 / 16)
        self.thin = Matrix("Z", (order, m + 64), density=math.isqrt(2 * n) / (m + 64))
        self.band = Matrix("W", (order, order), "Sparse", widths=(n // 2 + 1,) * 2)
        self.tall = Matrix("Y", (order, n))
        self.features, self.responses = Matrix("F", (2 * m, m // 2)), Matrix("Y", (2 * m, n))


class Timing(NamedTuple):
    """`sizes` picks among the orders m and the widths n. The plans may also use `helpers`."""

    formulas: Callable[[Sample], Sequence[Expression]]
    sizes: Callable[[int, int], bool]
    terms: Terms
    helpers: tuple[str, ...] = ()


def every_order(m: int, n: int) -> bool:
    return n == 1


def factored_orders(m: int, n: int) -> bool:
    return n == 1 and m <= 1600


def inverted_orders(m: int, n: int) -> bool:
    return n == 1 and m**3 <= _LARGEST_WORK / 2


def every_width(m: int, n: int) -> bool:
    return m <= 1600 and 2 * m * m * n <= _LARGEST_WORK and n <= (50 if m > 1100 else 50 * m)


def few_columns(m: int, n: int) -> bool:
    return every_width(m, n) and n <= 50


def several_columns(m: int, n: int) -> bool:
    return every_width(m, n) and n > 1


def moderate_orders(m: int, n: int) -> bool:
    return every_width(m, n) and m <= 1100
