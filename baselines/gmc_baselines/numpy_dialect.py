"""Formulas as one writes them in NumPy."""

from gmc.algebra.expressions import Expression
from gmc_baselines.dialect import Dialect


class NumPy(Dialect):
    TRANSPOSE = "{}.T"
    IDENTITY = "np.eye({})"
    ZERO = "np.zeros(({}, {}))"
    ENTRY = "{}[0, 0]"
    TIMES = " @ "

    def inverse(self, matrix: Expression) -> str:
        return f"np.linalg.inv({self.code(matrix)})"

    def solve(self, matrix: Expression, other: Expression, from_right: bool) -> str:
        if from_right:
            return f"np.linalg.solve({self.code(matrix)}.T, {self.code(other)}.T).T"
        return f"np.linalg.solve({self.code(matrix)}, {self.code(other)})"
