"""What each technique contributes: gmc with that one switched off, beside gmc as it is."""

import contextlib
import functools
import statistics
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from common import chain_options, chains, median_ratio, side_by_side
from threadpoolctl import threadpool_limits

import gmc
from gmc.codegen import python
from gmc.kernels.catalogue import BY_NAME
from gmc.runtime import brief, factorizations, narrow, triangular, workspace

ROUNDS = 3
NEVER = 1 << 62
with threadpool_limits(1):
    USES_TILES = narrow.tiles_pay()


def without(*kernels: str) -> dict[str, Any]:
    return {"kernels": [name for name in BY_NAME if name not in kernels]}


def uses(*kernels: str) -> Callable[[Any], bool]:
    return lambda step: step.kernel in kernels


def is_narrow(step: Any) -> bool:
    return step.kernel == "gemm" and min(step.call.sizes) <= narrow.NARROW_SIDE


def solves_many(step: Any) -> bool:
    return uses("trsm", "trtrsm", "posv", "sysv", "gesv")(step) and step.call.sizes[2] > 1


# For each technique: options for `gmc.compile`, attributes to replace, and the steps that the
# replacement can affect. With no such test, a chain is affected if its source changes.
TECHNIQUES: dict[str, tuple[dict[str, Any], list[tuple[Any, str, Any]], Any]] = {
    "LDL^T in place of LU": (without("sysv", "sysv_mixed"), [], None),
    "Single-precision factorization": (without("posv_mixed", "sysv_mixed", "gesv_mixed"), [], None),
    "Triangular x triangular kernels": (without("trtrmm", "trtrsm", "lumm"), [], None),
    "Time model in place of FLOPs": ({"cost": "flops"}, [], None),
    "Choice of layouts": ({}, [(python, "layout_for", lambda *_: "F")], None),
    f"Tiles for narrow products{', switched on instead' * (not USES_TILES)}": (
        {},
        [(narrow, "tiles_pay", lambda: not USES_TILES)],
        is_narrow,
    ),
    "NumPy's newer GEMV": ({}, [(brief, "prefers_numpy_gemv", lambda: False)], uses("gemv")),
    "Recursive triangular solve": (
        {},
        [(triangular, "RECURSIVE_FROM_COLUMNS", NEVER)],
        solves_many,
    ),
    "Own panels in factorizations": (
        {},
        [(factorizations, name, range(0)) for name in ("BLOCKED_CHOLESKY", "BLOCKED_LU")]
        + [(factorizations, "NARROW_LDL_BYTES", 0)],
        lambda step: step.kernel[:4] in ("posv", "sysv", "gesv"),
    ),
    "Workspace kept between calls": (
        {},
        [(workspace, "_idle", deque(maxlen=0))],
        lambda step: step.result.elements > 100_000 or step.entry.scratch(*step.call.sizes),
    ),
}


@contextlib.contextmanager
def replaced(attributes: list[tuple[Any, str, Any]]) -> Iterator[None]:
    """Lighter than `mock.patch`, which would take longer than a short chain."""
    originals = [(owner, name, getattr(owner, name)) for owner, name, _ in attributes]
    for attribute in attributes:
        setattr(*attribute)
    yield
    for attribute in originals:
        setattr(*attribute)


def call(program: gmc.Program, operands: list[Any], attributes: list[Any]) -> Any:
    with replaced(attributes):
        return program(*operands)


def main() -> None:
    options = chain_options(__doc__, count=100)
    ratios: dict[str, list[float]] = {name: [] for name in TECHNIQUES}
    for formula, operands, check in chains(options):
        full = gmc.compile(formula)
        calls = {"gmc": functools.partial(full, *operands)}
        for name, (settings, attributes, affects) in TECHNIQUES.items():
            with replaced(attributes):
                program = gmc.compile(formula, **settings)
            if any(map(affects, full.steps)) if affects else program.source() != full.source():
                calls[name] = functools.partial(call, program, operands, attributes)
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


if __name__ == "__main__":
    main()
