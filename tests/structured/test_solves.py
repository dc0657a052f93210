import numpy as np
from hypothesis import given

from gmc import structured as s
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
