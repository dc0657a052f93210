"""A NumPy step gives what the plain loop gives, compiled or not."""

import os
import subprocess
import sys
from collections import namedtuple
from functools import partial
from types import ModuleType

import numpy as np
import pytest
from numpy.linalg import inv, solve
from scipy.stats import multivariate_normal

import gmc
from gmc.scanning import stages
from support.kernels import needs_engine
from support.recurrences import assert_same, check, normal, plain_scan

RANDOM = np.random.default_rng(1)
A, B = normal(RANDOM, (2, 3, 3)) / 3
X, US = np.ones(3), normal(RANDOM, (6, 3))
Pair = namedtuple("Pair", "mean spread")


def linear(x, u):
    return A @ x + u, x


@pytest.fixture
def plans(monkeypatch):
    made, make_plan = [], stages.make_plan
    monkeypatch.setattr(stages, "make_plan", lambda *a: made.append(a) or make_plan(*a))
    return made


def test_nests():
    def step(state, item):
        pair, (total,) = state["pair"], state["list"]
        mean = A @ pair.mean + item["u"] * item["weights"][0]
        state = {"list": [total + mean @ mean], "pair": Pair(mean, A @ pair.spread), "none": None}
        return state, {"b": (None, [mean]), "a": Pair(total, 2.5), "c": ()}

    state = {"pair": Pair(X, B), "none": None, "list": [0.0]}
    check(step, state, {"u": US, "weights": [US[:, 0], None]})


def test_without_a_state_or_items():
    check(lambda _, u: (None, A @ u), None, US)
    check(lambda x, _: (A @ x, None), X, length=np.int64(4))
    assert gmc.scan(lambda *_: (None, None), None, length=3) == (None, None)


@pytest.mark.parametrize("step", [linear, lambda x, u: (np.tanh(x) + u, x)])
def test_lengths_0_and_1(step):
    state, outputs = gmc.scan(step, X, US[:0])
    assert state.tolist() == X.tolist() and state is not X
    assert (outputs.shape, outputs.dtype) == ((0, 3), float)
    check(step, X, US[:1], native=step is linear)


def test_a_smoother_runs_backwards():
    def step(state, item):
        (x, P), (mean, spread) = state, item
        predicted = A @ spread @ A.T + np.eye(3)
        gain = spread @ A.T @ inv(predicted)
        state = mean + gain @ (x - A @ mean), spread + gain @ (P - predicted) @ gain.T
        return state, state

    spreads = normal(RANDOM, (6, 3, 3))
    check(step, (X, np.eye(3)), (US, spreads @ spreads.mT), reverse=True)


def test_ill_conditioned_least_squares():
    def step(state, item):
        (w, P), (a, y) = state, item
        gain = P @ a / (0.99 + a @ P @ a)
        return (w + gain * (y - a @ w), (P - np.outer(gain, a @ P)) / 0.99), None

    rows = np.vander(np.linspace(0, 1, 200), 3) * [1e3, 1, 1e-2]
    wanted = np.array([1e-3, 2, 300])
    start = np.zeros(3), np.diag([1, 1e6, 1e10])
    np.testing.assert_allclose(gmc.scan(step, start, (rows, rows @ wanted))[0][0], wanted, 1e-4)


def test_updates_in_place_change_no_input():
    def step(x, u):
        u *= 2
        x += u
        return x, u

    def plain(x, u):
        x[0] = u[0] = 7
        return x, u

    check(step, X, US)
    check(plain, X, US, native=False)


@pytest.mark.parametrize("first", [0, 0.0, np.float32(1), np.zeros(3, int), np.ones(3, np.float32)])
def test_the_first_state_may_widen(first):
    check(lambda total, u: (total + (u if np.ndim(first) else u @ u), total), first, US)
    check(lambda total, u: (total + 1j * u, total), first, US)


def test_python_numbers_stay_weak():
    us = US.astype(np.float32)
    check(lambda s, u: ((0.5 * s[0] + 1, s[1] + s[0] * u), s[0]), (1.0, us[0]), us)
    check(lambda total, u: (total + u @ u, None), 0.0, us)


def test_the_first_state_may_spread_to_a_stack():
    def step(state, u):
        return (A @ state[0] + u, state[0]), state[1]

    check(step, (X[:, None], X[:, None]), normal(RANDOM, (6, 5, 3, 1)), reverse=True)
    # The first state is not the same as a matrix with such rows.
    check(lambda x, u: (A @ x + u, None), X, normal(RANDOM, (6, 3, 3)))


def test_stacks_of_vectors():
    check(
        lambda x, u: (np.vecdot(x, u)[:, None] * x / 4 + u, x),
        np.ones((5, 3)),
        normal(RANDOM, (4, 5, 3)),
    )


def test_results_that_are_stacks_of_different_shapes():
    state = np.ones((2, 1, 3, 1)), np.ones((2, 4, 3, 1))
    check(lambda s, _: ((A @ s[0], s[0] + s[1]), None), state, length=3, native=False)


@pytest.mark.parametrize(
    ("step", "error", "message"),
    [
        (
            lambda x, u: (A[:2] @ x, None),
            gmc.ShapeError,
            r"state must.*\(3,\) became \(2,\).*step 0",
        ),
        (lambda x, u: (np.append(x, u), None), gmc.ShapeError, "must keep its shape"),
        (lambda x, u: ((x, u), None), gmc.ArgumentError, "must keep its structure"),
        (lambda x, u: x + u, gmc.ArgumentError, "must return a pair"),
        (lambda x, u: (x, "word"), gmc.ArgumentError, "output is a str"),
        (lambda x, u: (x, u if u[0] == US[0, 0] else None), gmc.ArgumentError, "output.*step 1"),
        (lambda x, u: (x, u if u[0] == US[0, 0] else u[:2]), gmc.ShapeError, "output.*step 1"),
        (lambda x, u: (x @ np.ones(4), None), ValueError, "matmul"),
        (3, gmc.ArgumentError, "function or a program"),
    ],
)
def test_wrong_steps(step, error, message):
    with pytest.raises(error, match=message):
        gmc.scan(step, X, US)


@pytest.mark.parametrize(
    ("sequences", "options", "error", "message"),
    [
        ((US, US[:5]), {}, gmc.ShapeError, r"sequences\[0\] has 6, sequences\[1\] has 5"),
        (US, {"length": 7}, gmc.ShapeError, "length is 7"),
        (None, {}, gmc.ArgumentError, "needs a length"),
        (None, {"length": -1}, gmc.ArgumentError, "whole number"),
        (None, {"length": 2.0}, gmc.ArgumentError, "whole number"),
        ([1.0, 2.0], {}, gmc.ShapeError, "is a number"),
        (np.ma.array(US), {}, gmc.ArgumentError, "masked"),
        (US, {"rewrites": "al"}, gmc.OptionError, "all"),
        (US, {"revers": True}, gmc.ArgumentError, "neither an option"),
        (US, {"A": "Round"}, gmc.PropertyError, "Round"),
    ],
)
def test_wrong_arguments(sequences, options, error, message):
    with pytest.raises(error, match=message):
        gmc.scan(linear, X, sequences, **options)


def test_what_cannot_be_compiled_is_a_python_loop():
    seen = []

    def step(x, u):
        seen.append(x)
        return np.tanh(x) + u, x

    gmc.scan(step, X, US)
    assert len(seen) == len(US)
    check(step, X, US, reverse=True, native=False)
    check(lambda t, u: (t + 1, u[t % 3]), 0, US, native=False)
    assert "np.tanh" in gmc.scan.explain(lambda x, u: (np.tanh(x), x), X, US)
    with pytest.raises(gmc.TraceError, match=r"np.tanh"):
        gmc.scan(lambda x, u: (np.tanh(x), x), X, US, strict=True)


@pytest.mark.parametrize(
    "step", [lambda x, M: (np.tanh(solve(M, x)), x), lambda x, M: (x, (inv(M), x)[1])]
)
def test_a_singular_matrix_names_its_step(step):
    with pytest.raises(gmc.SingularMatrixError, match="step 1") as caught:
        gmc.scan(step, X, np.stack([A, 0 * A, B, A]), reverse=True)
    assert caught.value.step == 1


@needs_engine
def test_fresh_closures_share_a_plan(plans):
    def make(M, N, rate):
        def helper(x):
            return N @ M @ x

        return lambda x, u, scale=rate: (helper(x) * scale - M.T @ u, None)

    for rate in (0.5, 0.25, 0.125, 0.75):
        M = normal(RANDOM, (3, 3))
        for N in (M, A, B):
            check(make(M, N, rate), X, US)
    # One has the first rate as a literal, and the other takes any.
    assert len(plans) == 2


def test_changed_values_are_noticed(monkeypatch):
    module, settings, M, count = ModuleType("constants"), {"rate": 0.5, "list": [B]}, A.copy(), 1
    module.M = M

    def step(x, u):
        for _ in range(count):
            x = settings["rate"] * (M @ module.M @ settings["list"][0] @ linear(x, u)[0])
        return x, x

    check(step, X, US)
    M *= 2
    check(step, X, US)
    M = B
    check(step, X, US)
    module.M = A
    check(step, X, US)
    settings["list"][0], count = A, 2
    check(step, X, US)
    settings["rate"] = -0.25
    check(step, X, US)
    monkeypatch.setitem(globals(), "A", B.T.astype(complex))
    check(step, X, US)
    monkeypatch.setitem(globals(), "linear", lambda x, u: (np.tanh(x), None))
    check(step, X, US, native=False)


def test_methods_and_partials():
    class Model:
        def __init__(self):
            self.M, self.calls = A, 0

        def step(self, x, u):
            return self.M @ x + u, x

        def counted(self, x, u):
            self.calls += 1
            return self.step(x, u)

    model = Model()
    for model.M in (A, B):
        check(model.step, X, US)
        check(lambda x, u: (model.M @ x, u), X, US)
        check(partial(lambda N, x, u, *, M: (M @ N @ x, u), B, M=model.M), X, US)
    gmc.scan(model.counted, X, US)
    assert model.calls == len(US)


@needs_engine
def test_properties():
    S = A @ A.T + np.eye(3)

    def step(state, u):
        return {"P": state["P"] + np.outer(u, u)}, solve(state["P"] + S, u)

    @gmc.jit(P="SPD", S="SPD")
    def solved(P, S, u):
        return solve(P + S, u)

    def through_jit(state, u):
        return step(state, u)[0], solved(state["P"], S, u)

    assert "gesv" in gmc.scan.explain(step, {"P": S}, US)
    for given, options in ((step, {"P": "SPD", "S": "SPD"}), (through_jit, {})):
        check(given, {"P": S}, US, **options)
        assert "po" in gmc.scan.explain(given, {"P": S}, US, **options).partition("\n")[2]
    with pytest.raises(gmc.NotPositiveDefiniteError, match="step 0"):
        gmc.scan(step, {"P": -2 * S}, US, P="SPD", S="SPD")


def test_without_the_engine():
    code = """if True:
        import gmc, numpy as np
        x = gmc.Scalar("x")
        for step in (lambda x, _: (x + x, x), gmc.compile({"next_x": x + x, "old": x})):
            state, outputs = gmc.scan(step, 1.0, length=3)
            assert (state, outputs.tolist()) == (8, [1, 2, 4])
            assert "Python loop" in gmc.scan.explain(step, 1.0, length=3)
    """
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"GMC_ENGINE": "python"}, check=True
    )


@pytest.mark.parametrize("series", [(), (9,)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_symmetric_state_does_not_drift(dtype, series):
    F, H = 1.2 * np.triu(np.ones((4, 4), dtype)), np.eye(1, 4) + normal(RANDOM, (1, 4), dtype) / 9
    Q, R, eye = 1e-4 * np.eye(4), np.eye(1), np.eye(4)

    def step(P, _):
        P = F @ P @ F.conj().T + Q
        K = P @ H.conj().T @ inv(H @ P @ H.conj().T + R)
        return (eye - K @ H) @ P, None

    check(step, np.ones((*series, 1, 1), dtype) * eye, length=300, P="HPD", Q="HPD", R="HPD")


def test_dicts_keep_their_order():
    def step(state, u):
        y, x = state.values()
        return {"x": A @ x + y, "y": y - u}, None

    for given in (step, lambda state, u: (step(state, np.tanh(u))[0], None)):
        state, _ = gmc.scan(given, {"y": 2 * X, "x": X}, 0 * US[:2])
        assert list(state) == ["y", "x"]
        np.testing.assert_allclose(state["x"], A @ (A @ X + 2) + 2)


def test_containers_from_outside():
    factors, counts = [A, B], {"calls": 0}

    def counted(x, u):
        counts["calls"] += 1
        return linear(x, u)

    check(
        lambda x, u: (np.linalg.multi_dot(factors) @ x if isinstance(factors, list) else u, x),
        X,
        US,
    )
    gmc.scan(counted, X, US)
    assert counts["calls"] == len(US)


def test_functions_that_call_each_other():
    def first(x, n):
        return second(x, n) + third(x, n) if n else x

    def second(x, n):
        return first(A @ x, n - 1) if n else third(x, n)

    def third(x, n):
        return first(B @ x, n - 1) if n else second(x, n)

    given = lambda x, u: (first(x, 2), x), X, US
    assert_same(gmc.scan(*given), plain_scan(*given))


@pytest.mark.parametrize("series", [(), (5,)])
def test_a_log_likelihood(series):
    S, scale = A @ A.T + np.eye(3), np.float64(0.5)

    def step(total, u):
        weighted = np.vecdot(u, solve(S, u[..., None])[..., 0]) if series else u @ solve(S, u)
        return total - scale * (weighted + np.linalg.slogdet(S)[1] + 3 * np.log(2 * np.pi)), None

    us = normal(RANDOM, (6, *series, 3))
    total, _ = check(step, 0.0, us)
    np.testing.assert_allclose(total, multivariate_normal(cov=S).logpdf(us).sum(0))
