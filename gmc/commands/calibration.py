"""`gmc calibrate`: times each kernel over a range of shapes, and fits the time model."""

import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from threadpoolctl import ThreadpoolController

from gmc.algebra.expressions import Expression, Matrix, Operand, diag, inv, logdet, trace
from gmc.compiler import compile
from gmc.kernels.kernel import Call
from gmc.planner import timemodel
from gmc.planner.timemodel import TimeModel
from gmc.program import Program
from gmc.runtime.library import Array, blas_threads

_ORDERS = (2, 5, 12, 30, 72, 160, 330, 640, 1100, 1600)
_WIDTHS = (1, 6, 50, 200, 900)
_LARGEST_WORK = 3e9
_ROUNDS = 5
_SECONDS = 60.0
_PACE_ORDER, _PACE_INTERVAL = 240, 0.02
# Kernels that cost what another does, which saves measuring them.
_ALIKE = {
    "conj": "scal", "full": "copy", "fill": "copy", "half": "copy", "diagadd": "axpy",
    "diaginv": "scal", "guard": "axpy", "sytri": "getri", "detsign": "trace", "scalar": "scal",
}  # fmt: skip


class Case(NamedTuple):
    """A formula whose plan is made of `kernels`. The first is the one to measure."""

    kernels: str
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
        product = Matrix("A", (order, order)) @ Matrix("B", (order, order))
        self._program, self._arrays = _program(Case("gemm", product)), arrays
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
    cases = [(case.kernels.split()[0], _program(case)) for case in _cases(largest)]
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
    def matrix(name: str, rows: int, columns: int, *properties: str) -> Matrix:
        return Matrix(name, (rows, columns), *properties)

    for m in (order for order in (*_ORDERS, 2200) if order <= largest):
        a, x = matrix("A", m, m), matrix("x", m, 1)
        lower, symmetric = matrix("L", m, m, "LowerTriangular"), matrix("S", m, m, "Symmetric")
        diagonal = matrix("D", m, m, "Diagonal")
        yield from (Case("copy", a), Case("scal", 2 * a), Case("axpy", a + matrix("B", m, m)))
        yield from (Case("gemv", a @ x), Case("gemv", a.T @ x), Case("symv", symmetric @ x))
        yield from (Case("trmv", lower @ x), Case("trsv", inv(lower) @ x))
        yield from (Case("diag", trace(a)), Case("trace", trace(a)), Case("logdet", logdet(lower)))
        yield from (
            Case("ger", x @ matrix("y", 1, m)),
            Case("diagdot", diag(a @ matrix("B", m, m))),
        )
        yield Case("dot", matrix("u", 1, m * m // 2) @ matrix("v", m * m // 2, 1))
        for b in (a, x, matrix("B", m, 48)):
            yield from (Case("diagmm", diagonal @ b), Case("diagsv", inv(diagonal) @ b))
            yield Case("permute", matrix("P", m, m, "Permutation") @ b)
    for m in (order for order in _ORDERS if order <= largest):
        a, spd = matrix("A", m, m), matrix("M", m, m, "SPD")
        lower, symmetric = matrix("L", m, m, "LowerTriangular"), matrix("S", m, m, "Symmetric")
        other = matrix("K", m, m, "LowerTriangular")
        yield from (Case("potrf trsm", logdet(spd)), Case("getrf getrs", logdet(a)))
        yield Case("sytrf sytrs", logdet(symmetric))
        if m**3 <= _LARGEST_WORK / 2:
            yield from (Case("trtrmm", lower @ other), Case("lumm", lower @ other.T))
            yield from (Case("trtrsm", inv(lower) @ other), Case("lauum", lower.T @ lower))
            yield from (Case("trtri", inv(lower)), Case("poinv", inv(spd)), Case("geinv", inv(a)))
            yield Case("getri getrf getrs geinv", logdet(a) * inv(a))
        for n in _WIDTHS:
            b = matrix("B", m, n)
            if 2 * m * m * n > _LARGEST_WORK or (m > 1100 and n > 50) or n > 50 * m:
                continue
            for name, solved in (("posv", spd), ("sysv", symmetric), ("gesv", a)):
                yield Case(name, inv(solved) @ b)
                if n <= 50:
                    yield Case(f"{name}_mixed", inv(solved) @ b)
            if m <= 1100:
                yield from (
                    Case("getrs getrf gesv", logdet(a) * (inv(a) @ b)),
                    Case("sytrs sytrf sysv", logdet(symmetric) * (inv(symmetric) @ b)),
                )
            if n > 1:
                c = matrix("C", n, m)
                yield from (Case("trmm", lower @ b), Case("trsm", inv(lower) @ b))
                yield from (Case("symm", symmetric @ b), Case("syrk", b @ b.T))
                yield Case("syr2k gemm", b @ c + c.T @ b.T)
                yield Case("gemmt diagmm", b @ matrix("D", n, n, "Diagonal") @ b.T)
                for product in (a @ b, b.T @ a, b.T @ matrix("C", m, n), b @ c):
                    yield Case("gemm", product)


def _program(case: Case) -> Program:
    return compile(case.expression, kernels=case.kernels.split(), cost="flops")


def _array(operand: Operand, arrays: dict[object, Array]) -> Array:
    """Values with a dominant diagonal. Timing does not need more, and they are quick to make."""
    key = (operand.shape, operand.declared, operand.name == "B")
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
        *row, uncached[name] = _rounded(_weights(name, own, per_copied))
        weights[name] = tuple(row)
        shares = [
            (each.seconds - each.on_threads) / (each.seconds - timemodel.SERIAL_SECONDS)
            for each in own
            if each.seconds > 10 * timemodel.SERIAL_SECONDS and threads > 1
        ]
        share = statistics.median(shares) / (1 - 1 / threads) if shares else 0
        parallel[name] = round(min(max(share, 0.0), 1.0), 2)
    for name, like in _ALIKE.items():
        if like in weights:
            weights[name], uncached[name], parallel[name] = weights[like], uncached[like], 0
    model = TimeModel(weights, timemodel.setup_name(), uncached, parallel, threads).completed()
    predict = model.predictor(np.dtype(float))
    return Calibration(model, [abs(predict(m.call) / m.on_threads - 1) for m in measurements])


def _weights(name: str, own: list[_Measurement], per_copied: float) -> Array:
    def features(m: int, k: int, n: int) -> tuple[int, ...]:
        return *timemodel.terms(m, k, n), max(0, m * k + n * (k + m) - timemodel.CACHED_ELEMENTS)

    seconds = np.array([each.seconds for each in own])
    copying = np.array([per_copied * each.call.copies * each.call.result.elements for each in own])
    # Dividing by the time makes it the relative error that is least.
    table = np.array([features(*each.call.sizes) for each in own], float) / seconds[:, None]
    table *= (*_terms_of(name), 1)
    scale = np.maximum(table.max(axis=0), 1e-300)
    # A wrong choice costs more on a long call, so those weigh somewhat more.
    weight = seconds**0.15
    target = weight * np.maximum(1 - copying / seconds, 0.2)
    return np.asarray(nnls(weight[:, None] * table / scale, target)[0] / scale)


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.4g}") for value in values]


def _terms_of(name: str) -> tuple[int, ...]:
    """Which terms a kernel's time can depend on. Others would only fit the noise."""
    if name in ("copy", "scal", "axpy", "dot", "diag", "diagdot", "trace", "logdet"):
        return 1, 0, 0, 1, 0, 0
    if name in ("gemv", "symv", "trmv", "trsv"):
        return 1, 0, 0, 1, 0, 1
    if name in ("diagmm", "diagsv", "ger"):
        return 1, 0, 0, 0, 0, 1
    if name.endswith(("trf", "tri", "inv")) or name in ("lauum", "trtrmm", "trtrsm", "lumm"):
        return 1, 0, 1, 1, 1, 0
    return 1, name != "permute", name.startswith(("posv", "sysv", "gesv")), 1, 1, 1
