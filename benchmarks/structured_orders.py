"""Times the plan of each random structured chain beside the best of all its orders.

An order's time is the sum of its products' times. Each product is a program of its own, on the real
intermediates, which are tried both sparse and dense.
"""

import argparse
import statistics
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import scipy.sparse
from common import one_core

import gmc
from gmc.algebra.expressions import Product
from gmc.algebra.formula import Formula
from gmc_harness.experiments import config
from gmc_harness.experiments.operands import operands_for
from gmc_harness.experiments.problems import problems_of
from gmc_harness.experiments.reference import TOLERANCE, reference_results, relative_error

CONFIG = Path(__file__).parents[1] / "configs" / "structured.toml"
# A product is not run if the model gives it this many times the whole plan's measured time.
HOPELESS = 50
MOST_ELEMENTS = 50_000_000
WITHIN = 1.25


class Side(NamedTuple):
    seconds: float
    expression: gmc.Expression
    arguments: dict[str, Any]


def timed(program: gmc.Program, arguments: dict[str, Any], limit: float) -> tuple[float, Any]:
    given = {name: arguments[name] for name in program.inputs}
    result, best = program(**given), float("inf")
    for _ in range(5):
        start = time.perf_counter()
        program(**given)
        best = min(best, time.perf_counter() - start)
        if best > 2 * limit:
            break
    return best, result


def best_order(factors: list[gmc.Expression], operands: dict[str, Any], limit: float) -> Side:
    def as_sides(seconds: float, name: str, value: Any) -> Iterator[Side]:
        shape = value.shape
        density = value.nnz / shape[0] / shape[1] if scipy.sparse.issparse(value) else None
        yield Side(seconds, gmc.Matrix(name, shape, density=density), {name: value})
        if density is not None and shape[0] * shape[1] <= MOST_ELEMENTS:
            start = time.perf_counter()
            dense = value.toarray()
            yield Side(
                seconds + time.perf_counter() - start, gmc.Matrix(name, shape), {name: dense}
            )

    @cache
    def sides(i: int, j: int) -> list[Side]:
        if i == j:
            return [Side(0.0, factors[i], operands)]
        best: dict[bool, Side] = {}
        for k in range(i, j):
            for left, right in product(sides(i, k), sides(k + 1, j)):
                program = gmc.compile(left.expression @ right.expression)
                largest = max(step.result.elements for step in program.steps)
                if program.cost > HOPELESS * limit or largest > MOST_ELEMENTS:
                    continue
                seconds, value = timed(program, left.arguments | right.arguments, limit)
                value = value.reshape(factors[i].shape[0], factors[j].shape[1])
                for side in as_sides(left.seconds + right.seconds + seconds, f"T{i}_{j}", value):
                    is_sparse = scipy.sparse.issparse(*side.arguments.values())
                    if is_sparse not in best or side.seconds < best[is_sparse].seconds:
                        best[is_sparse] = side
        return list(best.values())

    found = sides(0, len(factors) - 1)
    return min(found, key=lambda side: side.seconds, default=Side(float("inf"), factors[0], {}))


def ratio_for(formula: Formula) -> float:
    (output,), values = formula.outputs, operands_for(formula, formula.text)
    assert isinstance(output.definition, Product)
    operands = {each.name: value for each, value in zip(formula.inputs, values, strict=True)}
    program, expected = gmc.compile(formula), reference_results(formula, values)
    seconds, result = timed(program, operands, float("inf"))
    best = best_order(list(output.definition.factors), operands, seconds)
    for each in (result, *best.arguments.values()):
        if not relative_error([each], expected) <= TOLERANCE:
            raise gmc.Error(f"A result of {output.definition} is wrong.")
    return min(seconds, timed(program, operands, float("inf"))[0]) / best.seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, help="default: that of configs/structured.toml")
    parser.add_argument("--count", type=int, default=100)
    options = parser.parse_args()
    one_core()
    experiment, folder = config.load(CONFIG)
    chains = tuple(replace(group, count=options.count) for group in experiment.chains)
    experiment = replace(experiment, chains=chains, seed=options.seed or experiment.seed)
    ratios = []
    for problem in problems_of(experiment, folder):
        formula = problem.formula()
        ratios.append(ratio_for(formula))
        if ratios[-1] > WITHIN:
            print(
                f"{problem.name}: {ratios[-1]:.2f} for {formula.outputs[0].definition}", flush=True
            )
    print(f"Within {WITHIN} of the best order: {sum(r <= WITHIN for r in ratios)} of {len(ratios)}")
    print(f"Plan over best order: median {statistics.median(ratios):.2f}, worst {max(ratios):.2f}")


if __name__ == "__main__":
    main()
