"""Small formulas, each as a plain NumPy function and as a formula that is tuned by hand.

gmc gets the function. Every other system gets both where it can, and its faster one counts.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gmc.algebra.formula import Formula
from gmc_baselines.dialect import python_source
from gmc_baselines.interface import Array
from gmc_baselines.numpy_dialect import NumPy
from gmc_baselines.small.work import Version, Work, full
from gmc_harness.experiments.operands import operands_for
from gmc_harness.experiments.reference import reference_results

# A stack repeats this many members. A prime, so that a result in the wrong place is noticed.
_DISTINCT = 251


class Tuned(NamedTuple):
    """The operands in the function's order, the assignments, and how many of the last are results.

    The order is n, and m is half of it.
    """

    operands: str
    assignments: str
    results: int

    def text(self, order: int) -> str:
        lines = [f"n = {order}", f"m = {order // 2}"]
        lines += [f"Matrix {each}" for each in self.operands.split("; ")]
        return "\n".join([*lines, *self.assignments.split("; "), ""])


def kalman_update(P: Any, H: Any, R: Any, x: Any, z: Any) -> Any:
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    return x + K @ (z - H @ x), P - K @ H @ P


def kalman_predict(F: Any, P: Any, Q: Any, x: Any) -> Any:
    return F @ x, F @ P @ F.T + Q


def riccati_step(A: Any, B: Any, P: Any, Q: Any, R: Any) -> Any:
    feedback = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    return feedback, Q + A.T @ P @ A - A.T @ P @ B @ feedback


def generalized_least_squares(X: Any, M: Any, y: Any) -> Any:
    W = np.linalg.solve(M, X)
    return np.linalg.solve(X.T @ W, W.T @ y)


def schur_complement(A: Any, B: Any, C: Any, f: Any, g: Any) -> Any:
    W = np.linalg.solve(A, B)
    return C - B.T @ W, g - W.T @ f


def mahalanobis(S: Any, x: Any, mean: Any) -> Any:
    d = x - mean
    return d.T @ np.linalg.solve(S, d)


def element_stiffness(B: Any, D: Any, u: Any) -> Any:
    K = B.T @ D @ B
    return K, K @ u


_TUNED: dict[Callable[..., Any], tuple[str, str, int]] = {
    kalman_update: (
        "P(n, n) <SPD>; H(m, n); R(m, m) <SPD>; x(n, 1); z(m, 1)",
        "HP = H*P; K = trans(inv(HP*H^T + R) * HP); next_x = x + K*(z - H*x); next_P = P - K*HP",
        2,
    ),
    kalman_predict: (
        "F(n, n); P(n, n) <SPD>; Q(n, n) <SPD>; x(n, 1)",
        "next_x = F*x; next_P = F*P*F^T + Q",
        2,
    ),
    riccati_step: (
        "A(n, n); B(n, m); P(n, n) <SPD>; Q(n, n) <SPD>; R(m, m) <SPD>",
        "BP = B^T*P; G = BP*A; feedback = inv(R + BP*B) * G; next_P = Q + A^T*P*A - G^T*feedback",
        2,
    ),
    generalized_least_squares: (
        "X(n, m) <FullRank>; M(n, n) <SPD>; y(n, 1)",
        "W = inv(M)*X; estimate = inv(X^T*W) * (W^T*y)",
        1,
    ),
    schur_complement: (
        "A(n, n) <SPD>; B(n, m); C(m, m) <Symmetric>; f(n, 1); g(m, 1)",
        "W = inv(A)*B; S = C - B^T*W; load = g - W^T*f",
        2,
    ),
    mahalanobis: ("S(n, n) <SPD>; x(n, 1); mean(n, 1)", "d = x - mean; square = d^T*inv(S)*d", 1),
    element_stiffness: ("B(m, n); D(m, m) <SPD>; u(n, 1)", "K = B^T*D*B; force = K*u", 2),
}
_FUNCTIONS = {function.__name__: function for function in _TUNED}
TUNED = {function.__name__: Tuned(*fields) for function, fields in _TUNED.items()}
NAMES = tuple(TUNED)


def plain_source(function: Callable[..., Any]) -> str:
    source = inspect.getsource(function).replace(function.__name__, "evaluate")
    return source.replace(": Any", "").replace(" -> Any", "")


def written_shape(name: str, shape: tuple[int, int]) -> tuple[int, ...]:
    """Lower case names a vector. At the least orders, a matrix may have one column too."""
    return shape[:1] if name.islower() else shape


def work_for(name: str, whole: Formula, formula: Formula, members: int) -> tuple[Work, list[Array]]:
    """With its right results. `whole` is `formula` with every assignment as a result."""
    drawn = [
        operands_for(formula, f"{formula.text} {n}") for n in range(min(members or 1, _DISTINCT))
    ]
    expected = [reference_results(whole, each)[-len(formula.outputs) :] for each in drawn]

    def stacked(rows: Sequence[Sequence[Array]]) -> list[Array]:
        chosen = np.arange(members) % len(rows) if members else 0
        return [np.ascontiguousarray(np.stack(each)[chosen]) for each in zip(*rows, strict=True)]

    tuned, shapes = stacked(drawn), [output.shape for output in formula.outputs]
    written = [full(x) if x.ndim - bool(members) == 1 else x for x in tuned]
    if name not in _FUNCTIONS:
        source = python_source(NumPy(formula, solves=False))
    else:
        source = plain_source(_FUNCTIONS[name])
        if not members:
            pairs = zip(formula.inputs, written, strict=True)
            written = [values.reshape(written_shape(x.name, x.shape)) for x, values in pairs]
    work = Work(source, Version(written, shapes), formula, Version(tuned, shapes), members)
    return work, stacked(expected)
