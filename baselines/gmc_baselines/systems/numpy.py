"""Plain NumPy, which knows nothing of properties."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gmc.algebra.expressions import Expression
from gmc.algebra.formula import Formula
from gmc_baselines.dialect import python_function
from gmc_baselines.interface import Function, InProcess
from gmc_baselines.numpy_dialect import NumPy


class _MultiDot(NumPy):
    def product(self, factors: Sequence[Expression]) -> str:
        return f"np.linalg.multi_dot([{', '.join(map(self.code, factors))}])"


def _build(dialect: type[NumPy], solves: bool, formula: Formula) -> Function:
    return python_function(dialect(formula, solves), {"np": np}, flat_diagonals=False)


IMPLEMENTATIONS = (
    InProcess("numpy-naive", partial(_build, NumPy, False)),
    InProcess("numpy-recommended", partial(_build, NumPy, True)),
    InProcess("multi_dot", partial(_build, _MultiDot, False)),
)
