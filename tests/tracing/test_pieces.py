"""What is compiled when a function runs in pieces, the choice of route, and strict mode."""

import threading
import tracemalloc
from collections import namedtuple
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
from scipy.linalg import cho_factor, cho_solve, lu_factor, lu_solve, solve_triangular

import gmc
from support.jitted import assert_behaves_as, planned

rng = np.random.default_rng(0)
A, B = rng.standard_normal((2, 6, 6)) + 4 * np.eye(6)
v = rng.standard_normal(6)
M, Z = A @ A.T, A + 1j * B
# A solver that reads one triangle finds a definite matrix in either.
LOPSIDED = Z + 9 * np.eye(6) - 1j * np.diag(B.diagonal())
Pair = namedtuple("Pair", "x P")


@dataclass
class State:
    x: np.ndarray
    P: np.ndarray

    def predict(self, F):
        self.x = F @ self.x
        self.P = F @ self.P @ F.T
        self.P += F
        self.prior = self.P.copy()


def into_a_dictionary(d):
    d["y"] = d["A"][0] @ d["A"][1] @ d["x"]
    return Pair(d["y"], {"twice": 2 * d["y"]})


COMPILED = [
    (State.predict, (State(v, M), A)),
    (into_a_dictionary, ({"A": [A, B], "x": v},)),
    (lambda s: s.P[1:, :3].T @ s.P[1:] @ s.x[:, None], (Pair(v, M),)),
    (lambda A, v: scipy.linalg.inv(A) @ v, (A, v)),
    (lambda A, B: scipy.linalg.solve(A, B), (Z, B)),
    (lambda A, v: np.linalg.solve(np.linalg.cholesky(A), v), (M, v)),
    (lambda A, v: solve_triangular(scipy.linalg.cholesky(A), v, trans="T"), (M, v)),
    (lambda A, v: np.linalg.solve(np.triu(A), np.tril(A, -1) @ v), (A, v)),
    (lambda A, v: solve_triangular(A, v, 0, True, True), (A, v)),
    *(
        (lambda A, B, kind, lower: scipy.linalg.solve(A, B, assume_a=kind, lower=lower), given)
        for given in [(LOPSIDED, B, k, low) for k in ("pos", "sym", "her") for low in (True, False)]
    ),
    *(
        (lambda A, B, lower: cho_solve(cho_factor(A, lower), B), (LOPSIDED, B, lower))
        for lower in (True, False)
    ),
    *(
        (lambda A, B, lower: cho_solve((A, lower), B), (LOPSIDED, B, lower))
        for lower in (np.array(True), np.array(False), np.True_)
    ),
    *(
        (lambda A, B, trans: lu_solve(lu_factor(A), B, trans=trans), (Z[::-1], B, trans))
        for trans in range(3)
    ),
    *(
        (lambda A, B, trans: solve_triangular(A, B, trans=trans, lower=True), (Z, B, trans))
        for trans in "NTC"
    ),
]


@pytest.mark.parametrize(("function", "arguments"), COMPILED)
def test_it_is_compiled_and_not_merely_passed_on(function, arguments, runs):
    assert_behaves_as(function, arguments, gmc.jit(function, strict=True))
    assert len(runs) == 2


def test_a_flag_in_an_array_is_read_in_each_call():
    lower = np.array(True)

    def function(L, B):
        return cho_solve((L, lower), B)

    fast = planned(function, L="LowerTriangular")
    for lower[()] in (True, False, True):
        assert_behaves_as(function, (np.tril(A), B), fast)


@pytest.mark.parametrize("subscripts", ["ij,ij->ij", "ij,jk->i", "ii,ij", "ij,kl", "ij,jk->ijk"])
def test_an_einsum_that_is_no_chain_goes_to_numpy(subscripts, runs):
    assert_behaves_as(lambda A, B: np.einsum(subscripts, A, B), (A, B))
    assert not runs


def test_properties_are_declared_by_path_and_carried_by_results(runs):
    def function(self, given, v):
        self.y = np.linalg.solve(self.P, v)
        return np.linalg.solve(np.linalg.cholesky(self.P).T, np.linalg.solve(given["L"][0], v))

    properties = {"self.P": "SPD", "given['L'][0]": "LowerTriangular"}
    arguments = State(v, M), {"L": [np.tril(A)]}, v
    assert_behaves_as(function, arguments, planned(function, properties=properties), calls=1)
    assert [kernel for run in runs for kernel in run] == ["posv", "trsv", "trsv"]
    with pytest.raises(gmc.PropertyError, match=r"self\.P is declared SPD"):
        gmc.jit(function, properties=properties, check=True)(State(v, M + A), *arguments[1:])
    with pytest.raises(gmc.ArgumentError, match="neither a parameter"):
        gmc.jit(function, properties={"other.P": "SPD"})


@pytest.mark.parametrize("change", [lambda L: L.fill(1), lambda L: np.add(L, 1, out=L)])
def test_a_property_ends_when_the_array_may_have_changed(change):
    def function(M, v):
        L = np.linalg.cholesky(M)
        L.T[3, 0] = 5
        first, L = L @ v, np.tril(M)
        change(L)
        return first, L @ v

    assert_behaves_as(function, (M, v))


@pytest.mark.parametrize("shape", [np.tril, np.triu, lambda X: X + X.T, lambda X: np.eye(len(X))])
@pytest.mark.parametrize("flaw", [0, 1e-3])
def test_exact_structure_is_found_in_large_operands(shape, flaw):
    X, Y = rng.standard_normal((2, 70, 70))
    X = shape(X)
    X[40, 20] += flaw
    X[30, 50] += flaw
    arguments = (SimpleNamespace(X=X, Y=Y),)
    jitted = assert_behaves_as(lambda s: s.Y @ s.X @ s.Y.T, arguments)
    assert (jitted.program(*arguments).flops < 3.5 * 70**3) == (not flaw)


def distance(s):
    inverse = np.linalg.inv(s.P)
    return float(s.x @ inverse @ s.x)


def test_the_route_follows_sizes_that_an_object_hides(runs):
    jitted, large = (
        gmc.jit(distance),
        State(np.ones(400), np.eye(400) + rng.random((400, 400)) / 400),
    )
    for count in range(1, 4):
        assert jitted(State(v, M)) == distance(State(v, M))
        assert jitted(large) == pytest.approx(distance(large))
        assert len(runs) == count
    assert "Nothing is gained" in gmc.jit(lambda s: s.x + 1).explain(State(v, M))
    text = jitted.explain(large)
    assert text.startswith("Route: in pieces")
    assert f"test_pieces.py:{distance.__code__.co_firstlineno + 2}: return float(" in text
    assert "s.P: 400x400" in text
    assert not any("inv" in kernel for kernel in runs[0])


def test_a_long_loop_and_ever_new_shapes_are_not_followed_to_the_end():
    def function(X):
        total = X @ X
        for size in range(100, 200):
            total[0, 0] += np.trace(X[:size, :size] @ X[:size, :size])
        for step in range(3000):
            total[1, 1] += step
        return total

    jitted = assert_behaves_as(function, (rng.random((200, 200)),), gmc.jit(function))
    assert jitted.cache_info().misses < 20


def test_explain_changes_nothing():
    for state in (State(v, M), SimpleNamespace(x=v, P=M, uncopyable=threading.Lock())):
        assert "Piece of" in planned(State.predict).explain(state, A)
        assert state.x is v and state.P is M and not hasattr(state, "prior")


def update_in_place(A):
    A += A


def swallows(A):
    try:
        return np.exp(A)
    except BaseException:
        return A


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda A: A * A, r"elementwise product \(\*\)"),
        (lambda A: A / A, "division"),
        (lambda A: A + v, "broadcasts"),
        (lambda A: A**2, r"\*\*"),
        (lambda A: np.exp(A), "np.exp"),
        (lambda A: np.linalg.pinv(A), "pinv"),
        (lambda A: (A @ A).sum(), r"\.sum"),
        (lambda A: np.dot(A, A, out=A), "np.dot"),
        (lambda A: A if v @ v > 0 else -A, "gt"),
        (lambda A: print(A), "print"),
        (lambda A: np.ones((2, 6, 6)) @ A, "a stack"),
        (update_in_place, "in place"),
        (swallows, "np.exp"),
    ],
)
def test_strict_mode_names_the_obstacle_before_anything_has_changed(function, message, capsys):
    def step(state, A):
        state.predict(A)
        state.x = np.linalg.cholesky(M + state.P @ state.P.T)
        state.last = function(A)

    state, given = State(v, M), A.copy()
    with pytest.raises(gmc.TraceError, match=rf"{message}.*\n.*test_pieces\.py:\d+"):
        gmc.jit(step, strict=True)(state, given)
    assert state.x is v and state.P is M and len(vars(state)) == 2
    assert np.array_equal(given, A) and not capsys.readouterr().out


def test_strict_and_check_hold_for_a_branch_that_comes_late():
    def function(s, after):
        return None if s.x is None else after(np.linalg.solve(s.P, s.x))

    strict = gmc.jit(function, strict=True)
    checking = gmc.jit(function, check=True, properties={"s.P": "SPD"})
    for _ in range(10):
        assert strict(State(None, A), np.exp) is checking(State(None, A), np.exp) is None
    with pytest.raises(gmc.TraceError, match="exp"):
        strict(State(v, A), np.exp)
    with pytest.raises(gmc.PropertyError, match="SPD"):
        checking(State(v, A), np.exp)


def test_a_loop_holds_no_more_arrays_than_it_does_undecorated():
    def function(s, A):
        pending = A @ A
        for _ in range(200):
            s.latest = np.tril(A * A.copy())
        return pending

    jitted, large = planned(function), rng.random((200, 200))
    jitted(SimpleNamespace(), large)
    tracemalloc.start()
    jitted(SimpleNamespace(), large)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25 * large.nbytes
