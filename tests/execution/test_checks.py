"""`check=True` on bands and sparse arrays."""

import numpy as np
import pytest
import scipy.sparse as sp

import gmc
from gmc.algebra.properties import NAMES
from gmc.execution.checks import dense, sparse, verify


def holds(array, *properties):
    try:
        verify(gmc.Matrix("A", array.shape, *properties), array)
    except gmc.PropertyError as error:
        assert str(error).startswith("A is declared")
        return False
    return True


def untidy(a, form):
    """Every entry in two halves, in falling order, and a pair that cancels in each line."""
    lines = a if form is sp.csr_array else a.T
    data, indices, starts = [], [], [0]
    for line in lines:
        places = np.flatnonzero(line)[::-1]
        data += [3, -3, *line[places] / 2, *line[places] / 2]
        indices += [len(line) - 1] * 2 + [*places, *places]
        starts.append(len(data))
    return form((np.array(data, a.dtype), indices, starts), a.shape)


def path(n, ends=2.0):
    return sp.diags_array(
        [-np.ones(n - 1), np.r_[ends, np.full(n - 2, 2.0), ends], -np.ones(n - 1)],
        offsets=[-1, 0, 1],
        format="csr",
    )


def differences(n):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n), format="csr")


def samples():
    rng = np.random.default_rng(0)
    n = 40
    g = rng.integers(-3, 4, (n, n)) * (rng.random((n, n)) < 0.04)
    g = g + 7 * np.eye(n)[rng.permutation(n)]
    z = g + 1j * np.roll(g, 1, axis=0)
    q, u = np.linalg.qr(g)[0], np.linalg.qr(z)[0]
    scales = 2.0 ** rng.integers(-30, 30, n)
    order = rng.permutation(n)
    chain = path(n).toarray()
    twin = np.column_stack([g[:, :-1], g[:, 0] + g[:, 1]])
    return {
        "general": g,
        "complex": z,
        "zero": 0 * g,
        "identity": np.eye(n),
        "permutation": np.eye(n)[order],
        "signed permutation": -np.eye(n)[order],
        "one column of ones": np.eye(n)[[0] * n],
        "orthogonal": q,
        "unitary": u,
        "nearly orthogonal": q + 1e-8 * np.eye(n, k=3),
        "orthogonal columns": q[:, :9],
        "orthogonal rows": u[:9],
        "lower": np.tril(g, -1) / 8 + np.eye(n),
        "Hessenberg": np.triu(g, -1) * (np.arange(n) > 0),
        "positive": abs(g) + 1,
        "indefinite": g + g.T,
        "complex symmetric": z + z.T,
        "definite": g @ g.T,
        "complex definite": z @ z.conj().T,
        "badly scaled": scales[:, None] * (g @ g.T) * scales,
        "path": chain,
        "shuffled, barely definite": (chain - 0.005 * np.eye(n))[order][:, order],
        "shuffled, barely indefinite": (chain - 0.007 * np.eye(n))[order][:, order],
        "barely indefinite": chain - 0.007 * np.eye(n),
        "one part singular": sp.block_diag([path(5), path(2, ends=1.0)]).toarray(),
        "dependent": twin,
        "tall": np.vstack([g, g]),
        "tall and dependent": np.vstack([twin, 3 * twin]),
        "tall and nearly dependent": np.vstack([twin, twin + 1e-9 * np.eye(n)]),
        "wide": z[:9],
        "column": g[:, :1],
        "number": np.array([[2.0]]),
    }


SAMPLES = samples()


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array])
def test_a_sparse_array_gets_the_verdict_of_the_full_one_and_is_not_changed(name, form):
    full = SAMPLES[name]
    array = untidy(full, form)
    before = [each.copy() for each in (array.data, array.indices, array.indptr)]
    for declared in (*NAMES, "Banded(1, 3)"):
        try:
            gmc.Matrix("A", full.shape, declared)
        except gmc.PropertyError:
            continue
        assert holds(array, declared) == holds(full, declared), declared
    assert all(map(np.array_equal, before, (array.data, array.indices, array.indptr)))


def test_both_storages_test_the_same_properties():
    assert list(sparse.TESTS) == list(dense.TESTS)


@pytest.mark.parametrize("form", [np.array, sp.csr_array, sp.csc_array])
def test_an_untrue_band_is_located(form):
    a = path(6).toarray()
    a[1, 3], a[5, 3] = 0.5, 1e-300
    assert holds(form(a), "Banded(2, 2)", "Sparse(0.001)") and holds(form(a), "Banded")
    for declared, place in [
        ("Banded(2, 1)", "A[1, 3] is 0.5"),
        ("Banded(1, 2)", "A[5, 3] is 1e-300"),
        ("Tridiagonal", "A[1, 3] is 0.5"),
        ("Hessenberg", "A[5, 3] is 1e-300 and A[1, 3] is 0.5"),
    ]:
        with pytest.raises(gmc.PropertyError) as caught:
            verify(gmc.Matrix("A", (6, 6), declared), form(a))
        assert str(caught.value) == f"A is declared {declared}, but its values are not: {place}."


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_positive_means_the_whole_band(form):
    a = abs(path(5).toarray())[:, :3]
    assert holds(form(a), "Positive", "Banded(1, 1)")
    assert not holds(form(a), "Positive", "Banded(2, 1)")


@pytest.mark.parametrize("values", [[np.nan, 1], [np.inf, -np.inf], [1e308, 1e308]])
def test_repeated_entries_must_have_a_finite_sum(values):
    with pytest.raises(gmc.PropertyError, match="infinite or NaN"):
        verify(gmc.Matrix("A", (2, 2)), sp.csr_array((values, [0, 0], [0, 2, 2]), (2, 2)))


def test_large_arrays_are_never_made_dense():
    n = 100_000
    second = differences(n)
    assert holds(path(n), "SPD", "Tridiagonal", "FullRank")
    assert holds(path(n, ends=1.0), "SPSD")
    assert not holds(path(n, ends=1.0), "FullRank")
    assert holds(second.T @ second + sp.eye_array(n), "SPD", "Banded(2, 2)")
    assert not holds(second.T @ second - 0.01 * sp.eye_array(n), "SPSD")
    assert holds(sp.eye_array(n, format="csr")[::-1], "Permutation", "Orthogonal")
    assert not holds((path(n) + sp.eye_array(n, k=1)).astype(np.float32), "Symmetric")


def test_the_rank_of_long_rectangles():
    n = 20_000
    groups = sp.csr_array((np.ones(n), np.arange(n) % 50, np.arange(n + 1)))
    assert holds(groups, "FullRank")
    assert not holds(sp.hstack([groups, np.ones((n, 1))], "csr"), "FullRank")
    # Its Gram matrix is singular to working precision.
    second = differences(n)[::-1]
    assert holds(second, "FullRank")
    assert not holds(sp.vstack([second, second[[7]]], "csr"), "FullRank")
