"""What each technique contributes: gmc with that one switched off, beside gmc as it is."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from common import chain_options, chains, median_ratio, side_by_side

import gmc
from gmc.codegen.scalings import fold_scalings
from gmc.execution.interpreted import PythonEvaluator
from gmc.kernels.catalogue import BY_NAME

ROUNDS = 5
Call = Callable[[], Any]


def replanned(full: gmc.Program, operands: list[Any], **options: Any) -> Call | None:
    program = gmc.compile(full._formula, **options)
    return partial(program, *operands) if program.source() != full.source() else None


def without(*kernels: str) -> Callable[..., Call | None]:
    return partial(replanned, kernels=[name for name in BY_NAME if name not in kernels])


def unfolded(full: gmc.Program, operands: list[Any]) -> Call | None:
    if len(fold_scalings(full.steps, [full.steps[-1].result])) == len(full.steps):
        return None
    program = gmc.compile(full._formula)
    with mock.patch("gmc.engine.scales_in_products", return_value=False):
        program(*operands)
    return partial(program, *operands)


def on_scipy(full: gmc.Program, operands: list[Any]) -> Call:
    evaluator = PythonEvaluator(full._plan, full._dtype, {})
    return lambda: evaluator.evaluate(operands, [None])[0]


def with_new_workspace(full: gmc.Program, operands: list[Any]) -> Call:
    return lambda: gmc.release_workspace() or full(*operands)


# Each gives the call without the technique, or None if the chain does not use it.
TECHNIQUES: dict[str, Callable[..., Call | None]] = {
    "The engine": on_scipy,
    "LDL^T in place of LU": without("sysv", "sysv_mixed"),
    "Single-precision factorization": without("posv_mixed", "sysv_mixed", "gesv_mixed"),
    "Triangular x triangular kernels": without("trtrmm", "trtrsm", "lumm"),
    "Time model in place of FLOPs": partial(replanned, cost="flops"),
    "Diagonals folded into products": unfolded,
    "Workspace kept between calls": with_new_workspace,
}


def on_their_own_ground() -> None:
    """Two techniques are for shapes that the random chains seldom have."""
    for name, (rows, depth) in {
        "Diagonals folded into products": (50, 2000),
        "Workspace kept between calls": (24, 24),
    }.items():
        a, b = gmc.Matrix("A", (rows, depth)), gmc.Matrix("B", (depth, rows))
        full = gmc.compile(a @ gmc.Matrix("D", (depth, depth), "Diagonal") @ b)
        rng = np.random.default_rng(0)
        operands = [rng.random(shape) for shape in (a.shape, depth, b.shape)]
        calls = {"gmc": partial(full, *operands), name: TECHNIQUES[name](full, operands)}
        for call in calls.values():
            np.testing.assert_allclose(call(), operands[0] * operands[1] @ operands[2])
        seconds = side_by_side(calls, 200)
        slowdown = median_ratio(seconds[name], seconds["gmc"])
        print(f"{name}, A D B with A {rows} x {depth}: {slowdown:.2f}x")


def main() -> None:
    options = chain_options(__doc__, count=100)
    ratios: dict[str, list[float]] = {name: [] for name in TECHNIQUES}
    for formula, operands, check in chains(options):
        full = gmc.compile(formula)
        calls = {name: call for name, make in TECHNIQUES.items() if (call := make(full, operands))}
        calls["gmc"] = partial(full, *operands)
        for function in calls.values():
            check(function())
        seconds = side_by_side(calls, ROUNDS)
        for name in calls.keys() - {"gmc"}:
            ratios[name].append(median_ratio(seconds[name], seconds["gmc"]))
    print("| Switched off | Chains affected | Slowdown on those | On all |\n|---|---|---|---|")
    for name, found in ratios.items():
        mean = statistics.geometric_mean(found or [1])
        print(
            f"| {name} | {len(found)} | {mean:.2f}x | {mean ** (len(found) / options.count):.3f}x |"
        )
    on_their_own_ground()


if __name__ == "__main__":
    main()
