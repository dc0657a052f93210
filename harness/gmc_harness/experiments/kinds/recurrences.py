"""Recurrences. Each step is a plain NumPy function, and a formula that is tuned by hand."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gmc.algebra.formula import Formula
from gmc_baselines.interface import Array
from gmc_baselines.small.work import Loop, Version, Work, defined
from gmc_harness.experiments.kinds.small import Tuned, plain_source, written_shape


def kalman_filter(F: Any, H: Any, Q: Any, R: Any, x: Any, P: Any, z: Any) -> Any:
    x, P = F @ x, F @ P @ F.T + Q
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    return x + K @ (z - H @ x), P - K @ H @ P


def rts_smoother(F: Any, Q: Any, later_x: Any, later_P: Any, x: Any, P: Any) -> Any:
    predicted = F @ P @ F.T + Q
    G = P @ F.T @ np.linalg.inv(predicted)
    return x + G @ (later_x - F @ x), P + G @ (later_P - predicted) @ G.T


def riccati_recursion(A: Any, B: Any, Q: Any, R: Any, P: Any) -> Any:
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    return Q + A.T @ P @ A - A.T @ P @ B @ K, K


def recursive_least_squares(w: Any, P: Any, a: Any, y: Any) -> Any:
    gain = P @ a / (1.0 + a @ P @ a)
    return w + gain * (y - a @ w), P - np.outer(gain, a @ P)


class _Recurrence(NamedTuple):
    step: Callable[..., Any]
    tuned: Tuned
    loop: Loop


_RECURRENCES = (
    _Recurrence(
        kalman_filter,
        Tuned(
            "F(n, n); H(m, n); Q(n, n) <SPD>; R(m, m) <SPD>; x(n, 1); P(n, n) <SPD>; z(m, 1)",
            "u = F*x; U = F*P*F^T + Q; HU = H*U; K = trans(inv(HU*H^T + R) * HU); "
            "next_x = u + K*(z - H*u); next_P = U - K*HU",
            2,
        ),
        Loop(constants=4, states=2, kept=(0, 1)),
    ),
    _Recurrence(
        rts_smoother,
        Tuned(
            "F(n, n); Q(n, n) <SPD>; later_x(n, 1); later_P(n, n) <SPD>; x(n, 1); P(n, n) <SPD>",
            "FP = F*P; U = FP*F^T + Q; G = trans(inv(U) * FP); next_x = x + G*(later_x - F*x); "
            "next_P = P + G*(later_P - U)*G^T",
            2,
        ),
        Loop(constants=2, states=2, kept=(0, 1), reverse=True),
    ),
    _Recurrence(
        riccati_recursion,
        Tuned(
            "A(n, n); B(n, m); Q(n, n) <SPD>; R(m, m) <SPD>; P(n, n) <SPD>",
            "PB = P*B; S = inv(R + B^T*PB) * (PB^T*A); next_P = Q + A^T*(P*A - PB*S); K = S",
            2,
        ),
        Loop(constants=4, states=1, kept=(1,)),
    ),
    _Recurrence(
        recursive_least_squares,
        Tuned(
            "w(n, 1); P(n, n) <SPD>; a(n, 1); y(1, 1)",
            "u = P*a; gain = u*inv(1 + a^T*u); next_w = w + gain*(y - a^T*w); "
            "next_P = P - gain*u^T",
            2,
        ),
        Loop(constants=0, states=2, kept=(0,)),
    ),
)
_BY_NAME = {each.step.__name__: each for each in _RECURRENCES}
TUNED = {name: each.tuned for name, each in _BY_NAME.items()}
NAMES = tuple(_BY_NAME)


def work_for(name: str, formula: Formula, steps: int) -> tuple[Work, list[Array]]:
    """With the last state and the stacked results, from the plain function in a Python loop."""
    step, _, loop = _BY_NAME[name]
    source, rng = plain_source(step), np.random.default_rng(0)
    written, tuned = [], []
    for index, operand in enumerate(formula.inputs):
        leading = (steps,) * (index >= loop.constants + loop.states)
        tuned.append(_values(rng, leading, operand.shape, "SPD" in operand.properties))
        shape = () if operand.name == "y" else written_shape(operand.name, operand.shape)
        written.append(tuned[-1].reshape(*leading, *shape))
    constants, state, sequences = loop.parts(written)
    function, rows = defined(source, np=np), {}
    for t in reversed(range(steps)) if loop.reverse else range(steps):
        rows[t] = function(*constants, *state, *(each[t] for each in sequences))
        state = rows[t][: loop.states]
    expected = [*state, *(np.array([rows[t][n] for t in range(steps)]) for n in loop.kept)]
    versions = (
        Version(written, [np.shape(each) for each in rows[0]]),
        Version(tuned, [output.shape for output in formula.outputs]),
    )
    return Work(source, versions[0], formula, versions[1], steps, loop), expected


def as_scanned(work: Work, loop: Loop) -> tuple[str, dict[str, list[str]]]:
    """The source of the plain function as a closure for `gmc.scan`, and its properties."""
    *body, returned = work.source.splitlines()[1:]
    constants, state, item = loop.parts(work.parameters)
    results = [f"r{n}" for n in range(len(work.formula.outputs))]

    def row(names: Sequence[str]) -> str:
        return f"({''.join(f'{name}, ' for name in names)})"

    lines = [
        f"def make{row(constants)}:",
        "def step(state, item):",
        f"    {row(state)} = state",
        *[f"    {row(item)} = item"] * bool(item),
        *body,
        returned.replace("return", f"{row(results)} ="),
        f"    return {row(results[: loop.states])}, {row([results[n] for n in loop.kept])}",
        "return step",
    ]
    paths = [f"state[{n}]" for n in range(len(state))] + [f"item[{n}]" for n in range(len(item))]
    return "\n    ".join(lines), work.properties([*constants, *paths])


def _values(
    rng: np.random.Generator, leading: tuple[int, ...], shape: tuple[int, int], is_definite: bool
) -> Array:
    """A square matrix contracts, so that a state stays bounded and forgets its rounding errors."""
    noise = rng.standard_normal((*leading, *shape))
    if is_definite:
        return np.eye(shape[0]) + noise @ noise.mT / (2 * shape[0])
    if shape[0] == shape[1] > 1:
        return np.ascontiguousarray(0.9 * np.linalg.qr(noise)[0])
    return noise / math.sqrt(max(shape))
