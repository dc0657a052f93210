"""Runs the dense steps between two of `gmc.structured` as one call of the engine."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gmc.codegen.instructions import ranks_of
from gmc.execution.native import Routine
from gmc.planner.plan import Step, Value
from gmc.runtime.library import DType


def native_run(
    steps: Sequence[Step], taken: Sequence[Value], given: Sequence[Value], dtype: DType
) -> Callable[..., list[Any]]:
    """Factors with pivots pass from one run to the next as a pair of arrays."""
    run = Routine(steps, taken, given, dtype, keeps_scalars=True).native.run
    counts = [len(ranks_of(value)) for value in given]
    ranks = b"".join(map(ranks_of, given))
    nowhere = (None,) * len(ranks)

    def call(*values: Any) -> list[Any]:
        arrays = tuple(a for v in values for a in (v if type(v) is tuple else (np.asarray(v),)))
        results = iter(run(arrays, bytes([a.ndim for a in arrays]), ranks, nowhere, 0)[0])
        return [next(results) if count == 1 else (next(results), next(results)) for count in counts]

    return call
