"""What the benchmark scripts share: their problems, and timing side by side."""

import argparse
import random
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

import gmc
from gmc.algebra.formula import Formula
from gmc.runtime.library import blas_pool
from gmc_harness.experiments import config
from gmc_harness.experiments.operands import operands_for
from gmc_harness.experiments.problems import problems_of
from gmc_harness.experiments.reference import TOLERANCE, reference_results, relative_error
from gmc_harness.measuring.processes import pin_to, usable_cores


def chain_options(description: str | None, count: int) -> argparse.Namespace:
    """Parse --seed and --count, and move to one thread on one core."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seed", type=int, default=20261220)
    parser.add_argument("--count", type=int, default=count)
    one_core()
    return parser.parse_args()


def one_core() -> None:
    blas_pool()
    threadpool_limits(1)
    pin_to(usable_cores()[-1:])


def on_threads(count: int, function: Callable[[], Any], loops: int = 1) -> float:
    """Seconds per call, with BLAS and so the engine limited to this many threads."""
    pool = blas_pool()
    before = pool.get_num_threads()
    pool.set_num_threads(count)
    start = time.perf_counter()
    for _ in range(loops):
        function()
    seconds = time.perf_counter() - start
    pool.set_num_threads(before)
    return seconds / loops


def formulas(options: argparse.Namespace) -> list[Formula]:
    experiment = config.from_dict({"seed": options.seed, "chains": {"count": options.count}})
    return [problem.formula() for problem in problems_of(experiment, Path())]


def chains(
    options: argparse.Namespace,
) -> Iterator[tuple[Formula, list[Any], Callable[[Any], None]]]:
    """Each chain, its operands, and a function that raises unless given the right result."""
    for formula in formulas(options):
        operands = operands_for(formula, formula.text)
        expected = reference_results(formula, operands)

        def check(result: Any, expected: list[Any] = expected) -> None:
            if not relative_error([result], expected) <= TOLERANCE:
                raise gmc.Error("A result is wrong.")

        yield formula, operands, check


def side_by_side(functions: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, list[float]]:
    """Seconds per call, in rounds of shuffled order."""
    names, shuffle = list(functions), random.Random(0).shuffle
    seconds: dict[str, list[float]] = {name: [] for name in names}
    for _ in range(rounds):
        shuffle(names)
        for name in names:
            start = time.perf_counter()
            functions[name]()
            seconds[name].append(time.perf_counter() - start)
    return seconds


def median_ratio(numerators: list[float], denominators: list[float]) -> float:
    return statistics.median(a / b for a, b in zip(numerators, denominators, strict=True))
