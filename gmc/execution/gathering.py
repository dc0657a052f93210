"""What every evaluator on the engine does about gathered scalars that leave the range."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from gmc.execution.once import once
from gmc.planner.plan import Plan
from gmc.runtime.library import Array
from gmc.runtime.ranges import in_range


class Gathering(ABC):
    """Runs a plan, and on any failure the plan that leaves scalars where they were written."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        # Whether the last call needed the other plan.
        self._has_left_range = False
        try:
            self._prepare()
        except np.linalg.LinAlgError:
            if not plan.ungathered:
                raise
            self._plan = plan.ungathered()
            self._prepare()

    @abstractmethod
    def _prepare(self) -> None:
        """Does the work on constants, which may fail too."""

    @abstractmethod
    def _evaluate(self, arrays: Sequence[Array], results: Any) -> Sequence[Any]: ...

    @abstractmethod
    def _like(self, plan: Plan) -> Any:
        """An evaluator of another plan on the same constants."""

    def evaluate(self, arrays: Sequence[Array], results: Any) -> Sequence[Any]:
        """`results` says where they go, or how many there are, as the evaluator takes it."""
        self._has_left_range = False
        if self._plan.ungathered:
            return in_range(self._evaluate, self._evaluate_ungathered, (arrays, results))  # type: ignore[no-any-return]
        return self._evaluate(arrays, results)

    @once
    def _ungathered(self) -> Any:
        assert self._plan.ungathered
        return self._like(self._plan.ungathered())

    def _evaluate_ungathered(self, arrays: Sequence[Array], results: Any) -> Any:
        self._has_left_range = True
        return self._ungathered.evaluate(arrays, results)
