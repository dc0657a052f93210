import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given

from gmc import structured as s
from gmc.errors import NotPositiveDefiniteError, SingularMatrixError
from gmc.structured import sparse_factors, superlu
from gmc.structured.values import canonical
from support.structured import (
    assert_matches,
    banded,
    dense,
    each_back_end,  # noqa: F401
    scattered,
    seeds,
    size,
    stored,
    types,
)


def variants(value, a):
    return [(value, a), (value.T, a.T), (value.conj(), a.conj()), (value.conj().T, a.conj().T)]


def check_factors(rng, factors, a):
    dtype, eps = a.dtype, np.finfo(a.dtype).eps
    y = dense(rng, (len(a), rng.choice([1, 2, 7, 20])), dtype)
    for f, b in variants(factors, a.astype(complex)):
        x = s.sptrs(f, y)
        assert x.dtype == dtype and x.flags.forc and not np.shares_memory(x, y)
        assert abs(b @ x - y).max() <= 30 * eps * abs(b).sum(axis=1).max() * abs(x).max()
        if (condition := np.linalg.cond(b)) < 1e-3 / eps:
            sign, logarithm = np.linalg.slogdet(b)
            assert abs(s.splogdet(f) - logarithm) <= 30 * eps * (
                len(a) * condition + abs(logarithm)
            )
            assert abs(s.spdetsign(f) - sign) <= 30 * eps * len(a) * condition
            assert_matches(s.spinv(f), np.linalg.inv(b), dtype, condition)


def invertible(rng, a):
    """Gives the matrix and whether it may be declared definite."""
    n, kind = len(a), rng.integers(5)
    if kind == 0:
        a = a @ a.conj().T + np.eye(n, dtype=a.dtype)
        return (a + a.conj().T) / 2, bool(rng.integers(2))
    a = [a, a + a.conj().T, np.tril(a), np.triu(a)][kind - 1]
    shift = rng.uniform(1, 2, n) * (
        np.sqrt(n) if not np.tril(a, -1).any() or not np.triu(a, 1).any() else 1
    )
    a = a + np.diag(shift).astype(a.dtype)
    return a * 2 ** rng.integers(rng.choice([1, 12]), size=(n, 1)).astype(np.float32), False


@given(seeds, types)
def test_band_solves(rng, dtype):
    n = size(rng)
    a, definite = invertible(rng, banded(rng, (n, n), dtype))
    check_factors(rng, s.gbtrf(s.toband(a), "A", definite), a)


@given(seeds, types)
def test_sparse_solves(rng, dtype):
    n = size(rng)
    a, definite = invertible(rng, scattered(rng, (n, n), dtype))
    check_factors(rng, s.sptrf(stored(rng, a), "A", definite), a)


# Small matrices would never take some of the routes by cost.
ROUTES = {
    "band": lambda a, *rest: s.gbtrf(s.toband(a), *rest),
    "by cost": lambda a, *rest: s.sptrf(sp.csc_array(a), *rest),
    "superlu": lambda a, *rest: superlu.general(canonical(sp.csr_array(a)), *rest),
    "dense": lambda a, *rest: sparse_factors._dense(a.copy("F"), *rest),
    "reordered": lambda a, *rest: sparse_factors._after_reordering(
        sp.csr_array(a), (len(a), len(a)), *rest
    ),
}
each_route = pytest.mark.parametrize("factor", ROUTES.values(), ids=ROUTES)


@given(seeds, types)
def test_routes_for_large_matrices(rng, dtype):
    n = size(rng)
    a, definite = invertible(rng, scattered(rng, (n, n), dtype))
    if not definite and rng.random() < 0.3:
        a = a[rng.permutation(n)]
    check_factors(rng, ROUTES[rng.choice(["superlu", "reordered"])](a, "A", definite), a)


def path(n, middle=2.0):
    return sp.diags_array([-1, middle, -1], offsets=[-1, 0, 1], shape=(n, n))


@each_route
def test_singular_and_indefinite_matrices_are_named(factor):
    free = path(30).toarray()
    free[0, 0] = free[-1, -1] = 1
    empty_row = path(30).toarray() * (np.arange(30) != 7)[:, None]
    for a in (2 * free, empty_row, np.tril(empty_row), np.full((20, 20), 2.0), np.zeros((1, 1))):
        with pytest.raises(SingularMatrixError, match="K is singular"):
            factor(a, "K", False)
    for a in (2 * free, path(30, 1.5).toarray(), np.full((20, 20), 2.0), -np.eye(1)):
        with pytest.raises(NotPositiveDefiniteError, match="K is singular or not positive"):
            factor(a, "K", True)


@each_route
def test_a_tiny_positive_diagonal_is_not_trusted(factor):
    a = path(30, 1e-13).toarray()
    check_factors(np.random.default_rng(0), factor(a, "A", False), a)


@each_route
@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("definite", [False, True])
@pytest.mark.parametrize("place", [(0, 0), (1, 0), (29, 0)])
def test_nan_goes_through(factor, definite, place):
    a = path(30).toarray()
    a[place] = a.T[place] = np.nan
    f = factor(a, "A", definite)
    assert np.isnan(s.sptrs(f, np.ones((30, 1)))).any() and np.isnan(s.splogdet(f))


@pytest.mark.parametrize("width", [1, 20])
def test_subnormal_pivots(width):
    a = np.triu(np.tril(np.random.default_rng(0).random((30, 30)), width), -width) + 9 * np.eye(30)
    a *= 1e-311
    np.testing.assert_allclose(s.sptrs(s.gbtrf(s.toband(a), "A"), a), np.eye(30), atol=1e-10)


def large(kind, n=20_000):
    rng = np.random.default_rng(0)
    later, order = np.arange(1, n), rng.permutation(n)
    links = {
        "ring": (order, np.roll(order, 1)),
        "tree": (later, rng.integers(later)),
        "triangle": (later, rng.integers(later)),
        "arrow": (later, 0 * later),
    }[kind]
    graph = sp.csr_array((np.ones(len(links[0])), links), shape=(n, n))
    graph = graph if kind == "triangle" else graph + graph.T
    return sp.csr_array(sp.diags_array(1 + graph.sum(axis=1)) - graph)


@pytest.mark.parametrize("kind", ["ring", "tree", "triangle", "arrow"])
def test_a_wide_but_sparse_matrix_stays_sparse(kind):
    x = large(kind)
    y = np.random.default_rng(0).normal(size=(x.shape[0], 2))
    s.sptrf(x, "A")
    tracemalloc.start()
    f = s.sptrf(x, "A")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300 * x.nnz
    np.testing.assert_allclose(x @ s.sptrs(f, y), y, atol=1e-9)
    np.testing.assert_allclose(x.T @ s.sptrs(f.T, y), y, atol=1e-9)


def test_a_lower_hessenberg_matrix_does_not_fill_in():
    rng = np.random.default_rng(0)
    a = np.tril(rng.normal(size=(300, 300)), 1) + 30 * np.eye(300, k=1) + 40 * np.eye(300)
    band = s.toband(a)
    check_factors(rng, s.gbtrf(band, "H"), a)
    tracemalloc.start()
    s.gbtrf(band, "H")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * a.nbytes


def test_rank_is_decided_as_numpy_does():
    rng = np.random.default_rng(0)
    # Kahan's matrix is nearly singular with no small entry on its diagonal.
    kahan = 0.9 ** np.arange(90)[:, None] * (np.eye(90) - 0.436 * np.triu(np.ones((90, 90)), 1))
    graded = rng.normal(size=(40, 3)) * [1, 1e-5, 1e-18]
    for a in (kahan, graded, graded.T, np.ones((5, 3)), np.zeros((2, 3)), graded * 1e200):
        y = rng.normal(size=(len(a), 2))
        expected = np.linalg.lstsq(a, y)[0]
        assert abs(s.gels(s.pinv(a, None), y) - expected).max() <= 1e-8 * abs(expected).max()
    single = (rng.normal(size=(400, 3)) * [1, 1e-5, 1e-9]).astype(np.float32)
    y = dense(rng, (400, 2), np.float32)
    assert_matches(s.gels(s.pinv(single, None), y), np.linalg.lstsq(single, y)[0], np.float32)
    assert np.isnan(s.todense(s.pinv(np.array([[np.nan, 1], [1, 2]]), None))).all()


@given(seeds, types)
def test_pseudo_inverses(rng, dtype):
    m, n = size(rng), size(rng)
    rank = rng.choice([min(m, n), rng.integers(min(m, n) + 1)])
    left, right = (np.linalg.qr(dense(rng, (k, min(m, n)), dtype))[0][:, :rank] for k in (m, n))
    a = left * rng.uniform(1, 9, rank).astype(dtype) @ right.T
    for p, b in variants(s.pinv(a, 1e-4), np.linalg.pinv(a, 1e-4)):
        y = dense(rng, (b.shape[1], 3), dtype)
        assert p.shape == b.shape
        assert_matches(s.gels(p, y), b @ y, dtype, 10)
        assert_matches(s.todense(p), b, dtype, 10)
