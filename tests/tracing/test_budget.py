"""Tracing and planning spend what calls repay, and deferring keeps few arrays. Nothing is timed."""

import sys
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import inv

import gmc
from gmc.tracing import chains
from support.jitted import assert_behaves_as, eager, planned
from support.kernels import needs_engine, without_python

rng = np.random.default_rng(0)
SMALL, LARGE = rng.random((4, 4)), np.eye(300) + rng.random((300, 300)) / 300


def python_calls(function, *arguments):
    calls = []
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(None))
    try:
        function(*arguments)
    finally:
        sys.setprofile(None)
    return len(calls)


@pytest.mark.parametrize(
    ("function", "make"),
    [
        (lambda X: X.T @ X, lambda n: np.ones((n, 3))),
        (lambda X: X.T @ X, lambda n: np.ones((n + 1000, 3))),
        (lambda X: X.mT @ X, lambda n: np.ones((n, 3, 3))),
        (lambda X: np.exp(X.T @ X / 1e3), lambda n: np.ones((n, 3))),
        (lambda o: o.X.T @ o.X, lambda n: SimpleNamespace(X=np.ones((n, 3)))),
        (lambda n: n * SMALL @ SMALL, lambda n: n),
    ],
)
def test_ever_new_small_calls_cost_little(function, make):
    jitted, given = gmc.jit(function), [make(n) for n in range(1, 300)]
    counts = [python_calls(jitted, each) for each in given]
    assert jitted.cache_info().misses <= 6
    assert np.median(counts) < 30


@needs_engine
def test_new_lengths_of_a_short_stack_are_not_each_traced():
    jitted = gmc.jit(lambda X: X @ X)
    jitted.explain(np.ones((2, 3, 3)))
    assert np.median([python_calls(jitted, np.ones((n, 3, 3))) for n in range(100, 200)]) < 30


@needs_engine
def test_a_call_that_is_repeated_soon_executes_no_python():
    jitted, chain = gmc.jit(lambda A: A @ A @ A), [np.ones((3, 7)), np.ones((7, 5)), np.ones(5)]
    for _ in range(20):
        jitted(SMALL)
    with without_python():
        jitted(SMALL)
    for _ in range(100):
        gmc.multi_dot(chain)
    assert python_calls(gmc.multi_dot, chain) == 1


@needs_engine
def test_multi_dot_plans_large_chains_at_once_and_new_small_ones_never():
    chains._program.cache_clear()
    for n in range(1, 50):
        assert gmc.multi_dot([np.ones((n, 11)), np.ones((11, 2)), np.ones(2)])[0] == 22
    assert chains._program.cache_info().misses == 0
    gmc.multi_dot([LARGE, LARGE, LARGE[:, 1:]])
    assert chains._program.cache_info().misses == 1


@pytest.mark.parametrize(
    ("function", "given"),
    [
        (lambda A: inv(A) @ A[0], LARGE),
        (lambda A: inv(A) @ np.ones(300), LARGE),
        (lambda o: inv(o.A) @ o.A[0], SimpleNamespace(A=LARGE)),
        (lambda s: s * np.trace(inv(LARGE) @ LARGE.T), 2.0),
        (lambda n: inv(np.tri(n)) @ np.arange(n), 300),
    ],
)
def test_a_first_call_on_large_operands_is_planned(function, given):
    assert assert_behaves_as(function, (given,), gmc.jit(function), 1).cache_info().misses == 1


@pytest.mark.parametrize("options", [{"strict": True}, {"check": True}])
def test_strict_and_check_plan_at_once(options):
    jitted = gmc.jit(lambda A: A @ A, **options)
    for order in range(2, 12):
        jitted(np.eye(order))
    assert jitted.cache_info().misses == 10


def counts(A, n):
    total = A @ A
    for step in range(n):
        if step == n - 2:
            break
        last = total[0, 0] + step
    else:
        last = None
    while n:
        n -= 1
        if n % 2:
            continue
        last += 1
    else:
        total += last
    return total


def iterates(A, n):
    x = A[0] if n < 0 else np.ones(len(A))
    for _ in range(n):
        x = x - 1e-9 * x
    return x


def recurses(A, n):
    return 1.0 if n < 2 else recurses(A, n // 2) + recurses(A, n // 2)


@pytest.mark.parametrize("function", [counts, iterates, recurses])
@pytest.mark.parametrize("A", [SMALL, LARGE[:70, :70]])
def test_a_long_loop_is_not_followed_to_its_end(function, A):
    assert_behaves_as(function, (A, 4000), gmc.jit(function))
    plain, ours = (
        python_calls(wrap(function), A, 8000) - python_calls(wrap(function), A, 4000)
        for wrap in (lambda given: given, gmc.jit)
    )
    # The whole route runs the function too, to find that it is no formula.
    assert ours < 3 * plain + 500


def made(data, v):
    total = np.zeros(len(v))
    for step in range(30):
        X = np.full((1000, len(v)), 1.0 + step)
        total += X.T @ X @ v
    return total


def gathered(data, v):
    total, rows = 0, np.arange(1000)
    for step in range(30):
        X = data[rows + step]
        total = total + X.T @ X @ v
    return total


def converted(data, v):
    total, step = 0, 0
    while (step := step + 1) < 30:
        X = data.view("i8")[step : step + 1000]
        total = total + X.T @ (X @ v)
    return total


def recursive(data, v, steps=30):
    X = np.full((1000, len(v)), 1.0 + steps)
    term = X.T @ X @ v
    del X
    return term + recursive(data, v, steps - 1) if steps else term


def repeated(data, v):
    def step(v):
        X = np.sqrt(data)
        return X.T @ (X @ v)

    return step(step(step(step(step(step(step(step(v))))))))


def substituted(data, v):
    for _ in range(30):
        v = scipy.linalg.solve_triangular(LARGE, LARGE @ LARGE @ np.resize(v, 300))
    return v


@pytest.mark.parametrize("wrap", [eager, planned])
@pytest.mark.parametrize("function", [made, gathered, converted, recursive, repeated, substituted])
def test_a_loop_over_chunks_keeps_few_of_them(function, wrap):
    arguments, peaks = (rng.random((1030, 128)), rng.random(128)), []
    jitted = assert_behaves_as(function, arguments, wrap(function), 1)
    for each in (function, jitted):
        tracemalloc.start()
        each(*arguments)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # A matrix that stays the same is kept with its triangle.
    kept = 2 * LARGE.nbytes * (function is substituted)
    assert peaks[1] < 1.5 * peaks[0] + 2e6 + kept
