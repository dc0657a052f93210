"""Brings each kind of implementation into one form for the timing loop, and checks its result."""

import gc
import time
import tracemalloc
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gmc
from gmc.algebra.formula import Formula
from gmc_baselines.interface import Array, InProcess
from gmc_harness.experiments.operands import as_arguments
from gmc_harness.measuring.contenders.handover import paper_plan_as_formula
from gmc_harness.measuring.contenders.peers import Peer
from gmc_harness.measuring.contenders.revision_peer import plan_record, profiler
from gmc_harness.measuring.margins import SHARED


class Contender(NamedTuple):
    """An implementation after its warm-up. `seconds` times a number of evaluations."""

    seconds: Callable[[int], float]
    results: list[Any]
    first_seconds: float
    facts: dict[str, Any]
    # Evaluates once, and returns the seconds of each step of the plan.
    profile: Callable[[], Sequence[float]] | None = None
    # The last of the clocks that may time it.
    best_clock: str = SHARED
    # Whether nothing can have been compiled or loaded within `first_seconds`.
    is_settled: bool = False


def in_process(implementation: InProcess, formula: Formula, operands: list[Array]) -> Contender:
    start = time.perf_counter()
    function = implementation.build(
        paper_plan_as_formula(formula) if implementation.takes_plan else formula
    )
    if isinstance(function.call, gmc.Program):
        make_ready(function.call)
    facts: dict[str, Any] = {"compile_seconds": time.perf_counter() - start}
    if isinstance(function.call, gmc.Program):
        facts["plan"] = plan_record(function.call)
    arguments = as_arguments(formula, operands, function.flat_diagonals)
    if implementation.distribution:
        # It may compile on its first call, which is neither its memory nor its time.
        function.call(*arguments)
    # The workspace that gmc keeps between calls counts too.
    gmc.release_workspace()
    tracemalloc.start()
    try:
        start = time.perf_counter()
        results = function.call(*arguments)
        seconds = time.perf_counter() - start
        facts["peak_bytes"] = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    results = list(results) if isinstance(results, tuple | list) else [results]
    profile = profiler(function.call, arguments) if implementation.name == "gmc" else None
    timer = partial(_time, function.call, arguments)
    return Contender(timer, results, seconds, facts, profile, is_settled=True)


def make_ready(program: gmc.Program) -> None:
    """A program may put off building what runs its plan, but that is part of compiling it."""
    getattr(program, "evaluator", None)


def _time(call: Callable[..., Any], arguments: list[object], loops: int) -> float:
    gc.disable()
    try:
        start = time.perf_counter()
        for _ in range(loops):
            call(*arguments)
        return time.perf_counter() - start
    finally:
        gc.enable()


def external(peer: Peer, index: int, formula: Formula, folder: Path) -> Contender:
    peer.load(index, folder)
    seconds, peak = peer.first_evaluation()
    results = peer.results(folder, [output.shape for output in formula.outputs])
    facts = {"peak_bytes": peak, "version": peer.version, "blas": peer.blas}
    if not peer.serves_revision:
        return Contender(peer.seconds, results, seconds, facts, is_settled=peer.is_compiled)
    profile = partial(peer.data, "profile") if peer.data("profile") else None
    return Contender(peer.seconds, results, seconds, {**facts, "plan": peer.data("plan")}, profile)
