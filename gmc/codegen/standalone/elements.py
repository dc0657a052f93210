"""What a function computes with, and how C spells that."""

from typing import NamedTuple

import numpy as np

from gmc.errors import OptionError
from gmc.runtime.library import DType


class Element(NamedTuple):
    """An entry is a number, or with `lanes` a vector that has one for each of as many problems.

    `width` neighbours in a column can share a vector. With a `margin` the code is hasty: it
    multiplies by reciprocals, and gives up on a pivot below that part of what has cancelled in it.
    With `wide_scalars`, multipliers are computed in double precision, as the engine does it.
    """

    dtype: DType
    width: int = 1
    lanes: int = 1
    margin: float = 0
    wide_scalars: bool = False

    @property
    def real(self) -> str:
        return "double" if self.dtype == np.float64 else "float"

    @property
    def suffix(self) -> str:
        return "" if self.dtype == np.float64 else "f"

    @property
    def type(self) -> str:
        return self.real if self.lanes == 1 else "lanes"

    @property
    def over(self) -> str:
        """The operator that applies a divisor, as `solves.divisors_of` keeps it."""
        return "*" if self.margin else "/"

    def number(self, number: complex) -> str:
        with np.errstate(all="ignore"):
            rounded = self.dtype.type(number.real)
        if not np.isfinite(rounded) or (number and not rounded):
            raise OptionError(f"Standalone C cannot hold the number {number} in a {self.real}.")
        return self.each(f"{rounded!s}{self.suffix}")

    def each(self, number: str) -> str:
        return number if self.lanes == 1 else f"EACH({number})"

    def call(self, function: str, argument: str) -> str:
        return f"{function}{self.suffix if self.lanes == 1 else '_each'}({argument})"

    def choose(self, condition: str, then: str, otherwise: str) -> str:
        if self.lanes > 1:
            return f"CHOOSE({condition}, {then}, {otherwise})"
        return f"({condition} ? {then} : {otherwise})"
