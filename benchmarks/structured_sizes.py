"""Times a pentadiagonal and a Kronecker solve at two orders, with each process's peak memory."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from math import isqrt
from multiprocessing import get_context
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from threadpoolctl import threadpool_limits

import gmc

ORDERS = (10**5, 10**6)


def pentadiagonal(order: int) -> tuple[gmc.Expression, dict[str, Any], Any]:
    """The matrix as a formula, its arguments, and a function that multiplies by it."""
    bands = [-1.0, -2.0, 7.0, -2.5, -1.0]
    a = scipy.sparse.diags_array(bands, offsets=range(-2, 3), shape=(order, order), format="csr")
    return gmc.Matrix("A", a.shape), {"A": a}, lambda x: a @ x


def kronecker(order: int) -> tuple[gmc.Expression, dict[str, Any], Any]:
    side = isqrt(order)
    a, b = (scipy.linalg.toeplitz(np.exp(-np.arange(side) / length)) for length in (8, 5))
    parts = (gmc.Matrix(name, a.shape, "SPD") for name in "AB")
    matrix = gmc.kron(*parts) + 0.1 * gmc.Identity(side**2)
    return matrix, {"A": a, "B": b}, lambda x: (a @ x.reshape(a.shape) @ b).ravel() + 0.1 * x


def measure(problem: Any, order: int) -> str:
    threadpool_limits(1)
    matrix, arguments, times = problem(order)
    y = np.random.default_rng(0).standard_normal(matrix.shape[0])
    program, seconds = gmc.compile(gmc.inv(matrix) @ gmc.Matrix("y", y.shape)), []
    for _ in range(4):
        start = time.perf_counter()
        x = program(**arguments, y=y)
        seconds.append(time.perf_counter() - start)
    if not np.allclose(times(x), y, 0, 1e-10):
        raise gmc.Error("A result is wrong.")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return f"| {problem.__name__} | {len(y):,} | {1000 * min(seconds):,.0f} | {peak:,.0f} |"


if __name__ == "__main__":
    print("| Solve | Order | Time, ms | Peak, MiB |\n|---|---|---|---|")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for each in (pentadiagonal, kronecker):
            print(*pool.map(measure, [each] * len(ORDERS), ORDERS), sep="\n")
