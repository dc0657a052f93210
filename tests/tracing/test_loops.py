"""Runs of statements in loops and methods: one plan a pass, with invariant work done once."""

import gc
import tracemalloc
import warnings
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.linalg import inv, solve

import gmc
from support.jitted import assert_behaves_as, eager, planned
from support.kernels import needs_engine

rng = np.random.default_rng(0)
F = 0.5 * np.linalg.qr(rng.standard_normal((5, 5)))[0]
ZS, X, y = rng.standard_normal((100, 5)), rng.standard_normal((300, 90)), rng.random(300)


def with_for(F, zs):
    x, P, xs = np.zeros(5), np.eye(5), np.empty_like(zs)
    for t, z in enumerate(zs):
        P = F @ P @ F.T + np.eye(len(F))
        x = x + P @ inv(P + np.outer(z, z)) @ (z - x)
        xs[t] = x
    return xs, P


def with_while(F, zs):
    x, t, seen = zs[0], 0, []
    while t < len(zs):
        x = F @ F.T @ x / (t + 1) + F @ zs[t]
        seen.append(x)
        t += 1
    return seen[-3:]


def with_comprehension(F, zs):
    return np.array([solve(F @ F.T + np.outer(z, z), F @ z) for z in zs])


def with_stores(F, zs):
    x, xs = np.ones(5), np.empty_like(zs)
    for t, z in enumerate(zs):
        x = F @ F.T @ x + inv(F) @ z
        xs[t] = F @ x + z
    return xs


def with_unknown_call(F, zs):
    x, noise = zs[0], iter(zs)
    for _ in zs:
        x = F @ F @ x + inv(F) @ next(noise)
    return x


def with_method(F, zs):
    state = State(F)
    for z in zs:
        state.step(z)
    return state.x, state.before


class State:
    def __init__(self, F):
        self.F, self.x = F, np.zeros(len(F))

    def step(self, z, scale=0.5):
        self.before = self.x.copy()
        self.x = scale * self.F @ self.F @ self.x + self.F.T @ z


@needs_engine
@pytest.mark.parametrize(
    "function",
    [with_for, with_while, with_comprehension, with_stores, with_unknown_call, with_method],
)
def test_each_pass_is_one_plan_with_nothing_declared(function, runs):
    jitted = assert_behaves_as(function, (F, ZS), gmc.jit(function), calls=5)
    runs.clear()
    assert_behaves_as(function, (F, ZS), jitted, calls=1)
    assert len(runs) == len(ZS)


@needs_engine
def test_a_method_is_replayed_until_its_class_changes(runs):
    class Changing(State):
        pass

    step = gmc.jit(State.step)
    assert_behaves_as(State.step, (Changing(F), ZS[0]), step, calls=60)
    assert runs
    ours, theirs = Changing(F), Changing(F)
    Changing.F = property(lambda self: 2 * F)
    step(ours, ZS[0]), State.step(theirs, ZS[0])
    np.testing.assert_allclose(ours.x, theirs.x)


def alternating(X, y, disturb=lambda X, step: None):
    z = np.zeros(X.shape[1])
    for step in range(40):
        z = np.tanh(solve(X.T @ X + 2.0 * np.eye(X.shape[1]), X.T @ y + z))
        disturb(X, step)
    return z


def path(X, y):
    return [solve(X.T @ X + a * np.eye(X.shape[1]), X.T @ y) for a in np.arange(1.0, 41)]


def factoring(X, y):
    z = y[:90]
    for _ in range(40):
        z = np.tanh(scipy.linalg.cho_solve(scipy.linalg.cho_factor(X.T @ X), z))
    return z


def descent(X, y):
    """A pure formula, but too long a one for the whole route."""
    w = np.zeros(X.shape[1])
    for _ in range(100):
        w -= 1e-4 * (X.T @ X @ w - X.T @ y)
    return w


@needs_engine
def test_a_long_formula_runs_in_pieces_from_its_second_call(runs):
    jitted = assert_behaves_as(descent, (X, y), gmc.jit(descent), calls=1)
    assert not runs
    assert_behaves_as(descent, (X, y), jitted, calls=1)
    assert len(runs) > 50


def count_of(runs, *kernels):
    return sum(kernel.startswith(kernels) for run in runs for kernel in run)


@needs_engine
@pytest.mark.parametrize("function", [alternating, path, factoring])
def test_invariant_work_is_done_once_in_each_call(function, runs):
    jitted = assert_behaves_as(function, (X, y), eager(function))
    runs.clear()
    assert_behaves_as(function, (X, y), jitted, calls=1)
    assert count_of(runs, "syrk", "gemm") == 1
    assert count_of(runs, "pos", "potrf", "ges", "getrf", "sysv") == (40 if function is path else 0)


def once(X, step):
    """No glance at a few entries finds this, and no reading of the code."""
    memoryview(X)[151, 7] += step == 20


def always(X, step):
    memoryview(X)[151, 7] += 1


@pytest.mark.parametrize("disturb", [once, always])
def test_a_change_of_one_entry_is_noticed(disturb):
    assert_behaves_as(alternating, (X, y, disturb), eager(alternating), calls=3)


def test_what_is_kept_is_handed_out_afresh_and_freed():
    def function(X):
        found = []
        for step in range(40):
            G = X.T @ X
            found = [*found[-1:], G]
            spoiled = G.T
            spoiled.flat[step] = 0
        return found

    jitted = assert_behaves_as(function, (X,), eager(function))
    gc.disable()
    tracemalloc.start()
    try:
        gone = weakref.ref(given := X.copy())
        jitted(given)
        del given
        assert gone() is None and tracemalloc.get_traced_memory()[0] < X.nbytes / 4
    finally:
        tracemalloc.stop()
        gc.enable()


def test_a_diagonal_matrix_that_a_variable_holds_is_not_formed():
    def function(X, y):
        w = np.zeros(X.shape[1])
        for _ in range(3):
            W = np.diag(np.exp(-y))
            w = np.tanh(w + inv(X.T @ W @ X) @ X.T @ y) + np.sum(X.T @ W * X.T, axis=1)
        return w

    tall, long = rng.random((2000, 4)), rng.random(2000)
    jitted = assert_behaves_as(function, (tall, long), eager(function))
    tracemalloc.start()
    jitted(tall, long)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 2000


def test_a_symmetric_matrix_stays_so_through_updates_of_low_rank(runs):
    def function(steps):
        H = np.eye(steps.shape[1])
        for s in steps:
            y = s + 0.1 * H @ s
            J = np.eye(len(s)) - np.outer(s, y) / (y @ s)
            H = J @ H @ J.T + np.outer(s, s) / (y @ s)
        return H

    steps = rng.standard_normal((40, 150))
    jitted = assert_behaves_as(function, (steps,), eager(function))
    runs.clear()
    jitted(steps)
    assert len(runs) >= 40 and not count_of(runs, "gemm", "symm", "syr")


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("axis", [0, 1, -1, None])
def test_a_sum_of_products_is_a_diagonal(axis, dtype, runs):
    def function(s):
        total = np.sum(s.A @ s.B * s.A, axis=axis)
        total *= 2
        return total, ((s.A @ s.B) ** 2).sum(axis)

    A = (ZS[:7] + (1j * ZS[7:14] if dtype == "c16" else 0)).astype(dtype)
    assert_behaves_as(function, (SimpleNamespace(A=A, B=F.astype(dtype)),), tolerance=100)
    assert count_of(runs, "diagdot", "dot") > 0


def test_a_pass_that_fails_or_warns_does_so_in_its_place():
    def function(F, zs, out):
        for t, z in enumerate(zs):
            x = np.log(F @ F.T @ z @ z - 1e-9)
            out[t] = x * solve(np.diag(z) @ F, F @ z)

    zs = ZS.copy()
    zs[50] *= 1e-9
    zs[70, 2], zs[60, 1] = 0, np.nan
    jitted = assert_behaves_as(function, (F, zs, np.zeros_like(zs)), eager(function))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jitted(F, zs[:55], np.zeros_like(zs))
    assert [each.lineno for each in caught] == [function.__code__.co_firstlineno + 2]


def test_a_store_is_seen_through_every_alias():
    def function(a, b, s, t):
        for step in range(40):
            a[step % 5] = F @ F @ b[0]
            s.x = F @ F @ b[step % 5]
            t.y = F @ F @ t.x
        return t.y

    jitted, one, other = planned(function), SimpleNamespace(x=y[:5]), SimpleNamespace(x=y[5:10])
    for given in [(ZS, 2 * ZS, one, other), (ZS, ZS, one, one), (ZS, 2 * ZS, one, other)]:
        assert_behaves_as(function, given, jitted)


def test_variables_stay_bound_and_unbound_as_they_would():
    def function(F, count):
        for _ in range(count):
            early = F @ F @ F
            try:
                late = inv(early - early)
            except np.linalg.LinAlgError:
                F = early
        return early if count != 2 else late

    for count in (0, 1, 2, 40):
        assert_behaves_as(function, (F, count))


def test_sparse_operands_keep_their_own_operators(runs):
    def function(S, F, x):
        for _ in range(40):
            x = S @ (F @ F @ x)
        return x

    assert_behaves_as(function, (scipy.sparse.csr_array(F), F, y[:5]), calls=1)
    assert len(runs) == 40


def test_a_declaration_lasts_through_a_loop_until_the_array_changes(runs):
    def function(L, zs):
        for step, z in enumerate(zs):
            L[0, 4] = float(step > 90)
            z = solve(L, z)
            print(end="")
        return z

    arguments = np.tril(F) + np.eye(5), ZS
    assert_behaves_as(function, arguments, planned(function, L="LowerTriangular"), calls=1)
    assert (count_of(runs, "trsv"), count_of(runs, "gesv")) == (91, 9)


def test_specialize_reaches_the_plans():
    assert gmc.jit(with_for, specialize=True)._plans.options.specialize
    with pytest.raises(gmc.OptionError, match="specialize"):
        gmc.jit(with_for, specialize=3)
