"""Where the time of generated code goes, by kernel, and how well the time model predicts it."""

import statistics
from collections import defaultdict
from typing import Any

import numpy as np
from common import chain_options, chains

import gmc
from gmc_harness.measuring.roofline import measure_limits

ROUNDS = 3
YARDSTICK = 240


def step_seconds(program: gmc.Program, operands: list[Any], check: Any) -> tuple[Any, float]:
    """Each step's seconds, and the total if a product timed beside it took what the model says."""
    check(program(*operands))
    arguments = dict(zip(program.inputs, operands, strict=True))
    square = np.ones((YARDSTICK, YARDSTICK))
    yardstick = gmc.compile(gmc.Matrix("A", square.shape) @ gmc.Matrix("B", square.shape))

    def slowness() -> float:
        runs = [sum(yardstick.profile({"A": square, "B": square})) for _ in range(2)]
        return min(runs) / yardstick.cost

    rounds = [(slowness(), program.profile(arguments), slowness()) for _ in range(ROUNDS)]
    steady = statistics.median(2 * sum(steps) / (one + other) for one, steps, other in rounds)
    return np.median([steps for _, steps, _ in rounds], axis=0), steady


def group_of(step: Any) -> str:
    if step.kernel in ("gemm", "symm", "trmm", "trsm"):
        name = "gemm, symm" if step.kernel in ("gemm", "symm") else step.kernel
        return f"{name}, {'a size up to 200' if min(step.call.sizes) <= 200 else 'large'}"
    if step.kernel.endswith("_mixed"):
        return "mixed-precision solves"
    if step.kernel in ("gemv", "symv", "trmv", "trsv", "dot", "ger", "diagmm", "diagsv"):
        return "vector and diagonal kernels"
    return step.kernel if step.kernel in ("posv", "sysv", "gesv") else "others"


def main() -> None:
    options = chain_options(__doc__, count=100)
    shares: dict[str, float] = defaultdict(float)
    useful: dict[str, float] = defaultdict(float)
    rates, step_errors, plan_errors, steady_errors = [], [], [], []
    for formula, operands, check in chains(options):
        program = gmc.compile(formula)
        seconds, steady = step_seconds(program, operands, check)
        steady_errors.append(abs(program.cost / steady - 1))
        rates.append(measure_limits(1000)["gemm_rate"])
        plan_errors.append(abs(program.cost / sum(seconds) - 1))
        for step, each in zip(program.steps, seconds, strict=True):
            # Every chain weighs the same, as it does in a geometric mean.
            shares[group_of(step)] += each / sum(seconds) / options.count
            useful[group_of(step)] += step.flops / sum(seconds) / options.count
            # A scaling that is folded into a product has no time of its own.
            step_errors += [abs(step.cost / each - 1)] if each else []
    print("| Kernels | Share of a chain's time | Rate / dgemm's |\n|---|---|---|")
    for name in sorted(shares, key=lambda name: -shares[name]):
        rate = useful[name] / shares[name] / statistics.median(rates)
        print(f"| {name} | {shares[name]:.0%} | {rate:.2f} |")
    kinds = {"step": step_errors, "plan": plan_errors, "plan, less the drift": steady_errors}
    for what, errors in kinds.items():
        median, high = np.percentile(errors, [50, 90])
        print(
            f"Error of the time model per {what}: median {median:.0%}, 90th percentile {high:.0%}"
        )


if __name__ == "__main__":
    main()
