"""A plan for a Kronecker system, which rests on what its parts turn out to be in each call."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg

from gmc.execution.sparse import is_sparse
from gmc.runtime.library import routine
from gmc.tracing.nodes import Node
from gmc.tracing.plans import Graph, Plan

Properties = tuple[str, ...]
# Times the order and the precision: how far rounding may leave an eigenvalue below zero.
_SLACK = 4


@dataclass(frozen=True, eq=False)
class HopefulPlan(Plan):
    """It holds if the inputs at the positions in `hopes` have those properties.

    Otherwise `replan` makes the plan for the properties that they do have.
    """

    hopes: dict[int, Properties]
    replan: Callable[[dict[int, Properties]], Plan]
    others: dict[tuple[Properties, ...], Plan] = field(default_factory=dict)

    def run(self, inputs: Sequence[Any]) -> list[Any]:
        found = {position: _properties_of(inputs[position]) for position in self.hopes}
        if found == self.hopes:
            return super().run(inputs)
        if (key := tuple(found.values())) not in self.others:
            self.others[key] = self.replan(found)
        return self.others[key].run(inputs)


def planned(graph: Graph, make: Callable[[dict[Node, Properties]], Plan]) -> Plan:
    """The parts are small beside their product, so looking at them costs nothing."""
    if not any(node.kind in ("inverse", "logdet", "det") for node in graph.nodes):
        return make({})
    parts = {part for node in graph.nodes if node.kind == "kron" for part in node.operands}
    given = [node for node in graph.nodes if node.kind == "operand" and not node.detail]
    hoped = {node: ("SPSD",) for node in given if node in parts and node.is_square}
    if not hoped:
        return make({})
    hoped |= {node: ("Positive",) for node in given if not node.shape}
    plan = make(dict(hoped))
    inputs = [graph.nodes[source] for source in plan.sources]
    hopes: dict[int, Properties] = {
        n: hoped[node] for n, node in enumerate(inputs) if node in hoped
    }

    def replan(found: dict[int, Properties]) -> Plan:
        return make({inputs[position]: each for position, each in found.items()})

    return HopefulPlan(**vars(plan), hopes=hopes, replan=replan)


def _properties_of(value: Any) -> Properties:
    if not np.ndim(value) and not is_sparse(value):
        return ("Positive",) if not value.imag and value.real > 0 else ()
    if is_sparse(value):
        # Its definiteness would take a factorization.
        return () if (value != value.T.conj()).nnz else ("Hermitian",)
    if value.dtype.kind not in "fc" or not scipy.linalg.ishermitian(value):
        return ()
    shifted, slack = value.copy("F"), _SLACK * len(value) * np.finfo(value.dtype).eps
    np.fill_diagonal(shifted, value.diagonal() * (1 + slack))
    is_definite = not routine("potrf", value.dtype)(shifted, overwrite_a=True)[1]
    return ("SPSD",) if is_definite else ("Hermitian",)
