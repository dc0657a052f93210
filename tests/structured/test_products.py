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


def scalar(rng, dtype):
    return [1, -2.5, np.float64(0.3), np.complex128(1 - 2j)][rng.integers(3 + (dtype.kind == "c"))]


def band(rng, a):
    return s.toband(a) if rng.random() < 0.5 else s.toband(stored(rng, a.conj().T)).T.conj()


@given(seeds, types)
def test_sparse_products(rng, dtype):
    m, k, n, alpha = size(rng), size(rng), size(rng), scalar(rng, dtype)
    a, b = scattered(rng, (m, k), dtype), scattered(rng, (k, n), dtype)
    x, y, expected = stored(rng, a), stored(rng, b), alpha * (a @ b)
    assert_matches(s.spmm(x, b, alpha), expected, dtype)
    assert_matches(s.todense(s.spgemm(x, y, alpha)), expected, dtype)
    assert_matches(s.spgemm_dense(x, y, alpha), expected, dtype)
    for right in (b, y):
        assert_matches(s.spdiagdot(x, right, alpha), expected.diagonal(), dtype, 10)


@given(seeds, types)
def test_band_products(rng, dtype):
    m, k, n, alpha = size(rng), size(rng), size(rng), scalar(rng, dtype)
    a, b, c = banded(rng, (m, k), dtype), banded(rng, (k, n), dtype), dense(rng, (k, n), dtype)
    assert_matches(s.gbmm(band(rng, a), c, alpha), alpha * (a @ c), dtype)
    assert_matches(s.todense(s.gbgbmm(band(rng, a), band(rng, b), alpha)), alpha * (a @ b), dtype)


@given(seeds, types)
def test_sums_and_scalings(rng, dtype):
    m, n, alpha, beta = size(rng), size(rng), scalar(rng, dtype), scalar(rng, dtype)
    a, b, c = (banded(rng, shape, dtype) for shape in [(m, n), (m, n), (m, m)])
    d = dense(rng, (m,), dtype)
    for store in (stored, band):
        x, y, z = store(rng, a), store(rng, b), store(rng, c)
        for result, expected in [
            (s.rowscale(d, x, alpha), alpha * d[:, None] * a),
            (s.rowdivide(d, x, alpha), alpha * a / d[:, None]),
            (s.spscal(x, alpha), alpha * a),
            (s.spadd(x, y, alpha, beta), alpha * a + beta * b),
            (s.spadd(z, d, alpha, beta), alpha * c + beta * np.diag(d)),
            (s.spadd(d, z, alpha, beta), beta * c + alpha * np.diag(d)),
            (s.tosparse(x), a),
        ]:
            assert_matches(s.todense(result), expected, dtype)
            assert not any(np.shares_memory(result.data, z) for z in (x.data, y.data, z.data, d))
        assert_matches(s.spdiag(x), a.diagonal(), dtype)
        assert_matches(
            np.concatenate([a[:0, 0], *s.entries(x)]).sum(keepdims=True),
            a.sum().reshape(1),
            dtype,
            m * n,
        )


def test_a_scalar_may_exceed_single_precision():
    x = s.tosparse(np.full(2, 1e-30, np.float32))
    np.testing.assert_allclose(s.spdiag(s.spscal(x, 1e50)), 1e20, rtol=1e-6)


def test_a_large_operand_stored_by_columns():
    rng = np.random.default_rng(0)
    a, y = rng.normal(size=(5, 8000)), rng.normal(size=(70, 8000)).T
    assert_matches(s.spmm(s.tosparse(a), y, 2), 2 * a @ y, y.dtype)
