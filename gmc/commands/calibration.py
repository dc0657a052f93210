"""`gmc calibrate`: times each kernel over a range of shapes, and fits the time model."""

import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.optimize import nnls
from threadpoolctl import ThreadpoolController

from gmc.algebra.expressions import Expression, Matrix, Operand
from gmc.compiler import compile
from gmc.kernels.catalogue import CATALOGUE
from gmc.kernels.kernel import Call
from gmc.kernels.timing import ORDERS, WIDTHS, Sample, Timing
from gmc.planner import timemodel
from gmc.planner.timemodel import TimeModel
from gmc.program import Program
from gmc.runtime.library import Array, blas_threads

_ROUNDS = 5
_SECONDS = 60.0
_PACE_ORDER, _PACE_INTERVAL = 240, 0.02


class Case(NamedTuple):
    """A formula whose plan is made of `kernels`. The first is the one to measure."""

    kernels: tuple[str, ...]
    expression: Expression


class Calibration(NamedTuple):
    """`errors` has the relative error of the fit on each measured call."""

    model: TimeModel
    errors: list[float]


class _Measurement(NamedTuple):
    call: Call
    seconds: float
    on_threads: float


class _Pace:
    """The seconds of one product, timed again and again, since a shared core's speed drifts."""

    def __init__(self, order: int, arrays: dict[object, Array]) -> None:
        expression = Matrix("A", (order, order)) @ Matrix("B", (order, order))
        self._program, self._arrays = _program(Case(("gemm",), expression)), arrays
        self._seconds: list[float] = []
        self._due = 0.0

    def now(self) -> float:
        if time.perf_counter() >= self._due:
            self._seconds.append(max(sum(_time(self._program, self._arrays)), 1e-9))
            self._due = time.perf_counter() + _PACE_INTERVAL
        return self._seconds[-1]

    def usual(self) -> float:
        return statistics.median(self._seconds)


def calibrate(
    largest: int = 2200, on_progress: Callable[[float], None] | None = None
) -> Calibration:
    """Fit the model with matrices of order up to `largest`, on one thread and on all."""
    start, threads, blas = time.perf_counter(), blas_threads(), ThreadpoolController()
    cases = [(case.kernels[0], _program(case)) for case in _cases(largest)]
    cases.sort(key=lambda case: case[1].flops)
    arrays: dict[object, Array] = {}
    samples: dict[tuple[Call, int], list[float]] = defaultdict(list)
    pace = _Pace(min(largest, _PACE_ORDER), arrays)
    # Whole rounds, so that a slow spell of the machine does not fall on one kernel.
    for done, (kernel, program) in enumerate(cases * _ROUNDS):
        elapsed = time.perf_counter() - start
        if elapsed > _SECONDS:
            break
        if on_progress:
            on_progress(max(done / len(cases) / _ROUNDS, elapsed / _SECONDS))
        for count in sorted({1, threads}):
            with blas.limit(limits=count, user_api="blas"):
                if count == 1:
                    unit = pace.now()
                for step, seconds in zip(program.steps, _time(program, arrays), strict=True):
                    if step.kernel == kernel:
                        samples[step.call, count].append(seconds / unit)
    unit = pace.usual()
    typical = {key: max(unit * statistics.median_low(each), 1e-9) for key, each in samples.items()}
    calls = dict.fromkeys(call for call, _ in typical)
    return _fit([_Measurement(c, typical[c, 1], typical[c, threads]) for c in calls], threads)


def _cases(largest: int) -> Iterator[Case]:
    for kernel, m, n in product(CATALOGUE, ORDERS, WIDTHS):
        if isinstance(timing := kernel.timing, Timing) and m <= largest and timing.sizes(m, n):
            for expression in timing.formulas(Sample(m, n)):
                yield Case((kernel.name, *timing.helpers), expression)


def _program(case: Case) -> Program:
    return compile(case.expression, kernels=case.kernels, cost="flops")


def _array(operand: Operand, arrays: dict[object, Array]) -> Array:
    """Values with a dominant diagonal. Timing does not need more, and they are quick to make."""
    key = (operand.shape, operand.declared, operand.widths, operand.density, operand.name == "B")
    if key not in arrays and "Sparse" in operand.declared:
        arrays[key] = _sparse(operand, np.random.default_rng(len(arrays)))
    if key not in arrays:
        rng = np.random.default_rng(len(arrays))
        rows, columns = operand.shape
        values = rng.uniform(-1, 1, (columns, rows)).T / np.sqrt(rows)
        if "Symmetric" in operand.properties:
            values = np.asfortranarray(values + values.T)
        if "LowerTriangular" in operand.declared:
            values = np.asfortranarray(np.tril(values))
        if operand.declared & {"SPD", "LowerTriangular"}:
            np.fill_diagonal(values, 3)
        if "Permutation" in operand.declared:
            values = np.eye(rows)[rng.permutation(rows)]
        arrays[key] = rng.uniform(1, 2, rows) if "Diagonal" in operand.declared else values
    return arrays[key]


def _sparse(operand: Operand, rng: np.random.Generator) -> Any:
    rows, columns = operand.shape
    if operand.widths:
        offsets = range(-operand.widths[0], operand.widths[1] + 1)
        diagonals = [rng.random(rows - abs(k)) + len(offsets) * (k == 0) for k in offsets]
        return scipy.sparse.diags_array(diagonals, offsets=offsets, format="csr")
    count = round((operand.density or 0) * rows * columns)
    places = rng.integers(rows, size=count), rng.integers(columns, size=count)
    return scipy.sparse.csr_array((rng.random(count), places), shape=operand.shape)


def _time(program: Program, arrays: dict[object, Array]) -> tuple[float, ...]:
    """Each step's seconds. All but a long program are repeated, so that the caches are warm."""
    arguments = {name: _array(operand, arrays) for name, operand in program.operands.items()}
    runs = [program.profile(arguments)]
    while sum(map(sum, runs)) < (1e-2 if len(runs) < 2 else 1e-4) and len(runs) < 5:
        runs.append(program.profile(arguments))
    return min(runs, key=sum)


def _fit(measurements: list[_Measurement], threads: int) -> Calibration:
    weights: dict[str, tuple[float, ...]] = {}
    uncached: dict[str, float] = {}
    parallel: dict[str, float] = {}
    for name in sorted({each.call.kernel for each in measurements}, key=lambda n: (n != "copy", n)):
        own = [each for each in measurements if each.call.kernel == name]
        per_copied = weights["copy"][3] if name != "copy" else 0
        *row, uncached[name] = _rounded(_weights(own, per_copied))
        weights[name] = tuple(row)
        shares = [
            (each.seconds - each.on_threads) / (each.seconds - timemodel.SERIAL_SECONDS)
            for each in own
            if each.seconds > 10 * timemodel.SERIAL_SECONDS and threads > 1
        ]
        share = statistics.median(shares) / (1 - 1 / threads) if shares else 0
        parallel[name] = round(min(max(share, 0.0), 1.0), 2)
    for name, like in ((kernel.name, kernel.timing) for kernel in CATALOGUE):
        if isinstance(like, str) and like in weights:
            weights[name], uncached[name], parallel[name] = weights[like], uncached[like], 0
    model = TimeModel(weights, timemodel.setup_name(), uncached, parallel, threads).completed()
    predict = model.predictor(np.dtype(float))
    return Calibration(model, [abs(predict(m.call) / m.on_threads - 1) for m in measurements])


def _weights(own: list[_Measurement], per_copied: float) -> Array:
    def features(call: Call) -> tuple[int, ...]:
        m, k, n = (0, 0, 0) if call.entry.work else call.sizes
        return *timemodel.terms(call), max(0, m * k + n * (k + m) - timemodel.CACHED_ELEMENTS)

    seconds = np.array([each.seconds for each in own])
    copying = np.array([per_copied * each.call.copies * each.call.result.elements for each in own])
    # Dividing by the time makes it the relative error that is least.
    table = np.array([features(each.call) for each in own], float) / seconds[:, None]
    timing = own[0].call.entry.timing
    assert isinstance(timing, Timing)
    table *= (*timing.terms, 1)
    scale = np.maximum(table.max(axis=0), 1e-300)
    # A wrong choice costs more on a long call, so those weigh somewhat more.
    weight = seconds**0.15
    target = weight * np.maximum(1 - copying / seconds, 0.2)
    return np.asarray(nnls(weight[:, None] * table / scale, target)[0] / scale)


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.4g}") for value in values]
