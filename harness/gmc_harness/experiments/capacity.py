"""Refuses an experiment that cannot fit in memory, before it starts."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import psutil

from gmc.algebra.expressions import Product
from gmc_harness.errors import BenchError
from gmc_harness.experiments.kinds import FUNCTION
from gmc_harness.experiments.problems import Problem

# An operand, its factorization, its inverse, a result, the reference, and their difference.
_LIVE_TEMPORARIES = 6


def require_memory(problems: Sequence[Problem], external_peers: int) -> None:
    available = _available_bytes()
    for problem in problems:
        needed = _needed_bytes(problem, external_peers)
        if needed > available:
            raise BenchError(
                f"{problem.name} needs about {needed / 2**30:,.1f} GiB of memory, but "
                f"{available / 2**30:,.1f} GiB are available. Use smaller sizes."
            )


def _needed_bytes(problem: Problem, external_peers: int) -> int:
    if problem.kind == FUNCTION:
        return 0
    formula = problem.formula()
    operands = sum(each.shape[0] * each.shape[1] for each in formula.inputs)
    largest = 0
    for output in formula.outputs:
        for node in output.definition.walk():
            # Left to right, a product passes through each of its factors' widths.
            parts = node.factors if isinstance(node, Product) else (node,)
            largest = max(largest, *(node.shape[0] * part.shape[1] for part in parts))
    # Each external peer holds its own copy of the operands, and its last result.
    entries = (2 + external_peers) * operands + (_LIVE_TEMPORARIES + external_peers) * largest
    return 8 * entries * (problem.length or 1)


def _available_bytes() -> int:
    limits = [psutil.virtual_memory().available]
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(AttributeError):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)
