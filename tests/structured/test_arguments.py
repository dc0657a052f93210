import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given

from gmc import structured as s
from gmc.errors import ArgumentError, PropertyError, ShapeError
from support.structured import (
    assert_matches,
    banded,
    each_back_end,  # noqa: F401
    scattered,
    seeds,
    size,
    stored,
    types,
)

DOUBLE = np.dtype(float)
FORMATS = ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"]


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@given(seeds, types)
def test_every_format_is_taken_and_left_alone(rng, dtype):
    a = scattered(rng, (min(20, size(rng)), min(20, size(rng))), dtype)
    given = getattr(sp, f"{rng.choice(FORMATS)}_{rng.choice(['array', 'matrix'])}")(a)
    for x in (a, given, stored(rng, a), stored(rng, a).tocoo()):
        before = pickle.dumps(x)
        checked = s.sparse(x, "A", a.shape, dtype)
        assert type(checked) in (sp.csr_array, sp.csc_array)
        assert_matches(s.todense(checked), a, dtype)
        assert pickle.dumps(x) == before


def test_compressed_arguments_are_not_copied():
    for x in (sp.csr_array(np.eye(3)), sp.csc_matrix(np.eye(3))):
        assert np.shares_memory(s.sparse(x, "A", (3, 3), DOUBLE).data, x.data)


def test_odd_but_sound_arrays_are_normalized():
    x = sp.csr_array(np.diag([1.0, 2, 3]))
    x.data, x.indices = np.array([1.0, 0, 2, 0, 3, 0, 9])[::2], np.array([0, 1, 2, 77], np.int16)
    assert s.spdiag(s.toband(s.sparse(x, "A", (3, 3), DOUBLE))).tolist() == [1, 2, 3]
    twice = sp.csr_array(([True, True], [0, 0], [0, 2]), shape=(1, 1))
    assert s.sparse(twice, "A", (1, 1), DOUBLE).toarray() == twice.toarray()
    column = s.sparse(sp.coo_array(np.arange(3)), "x", (3, 1), DOUBLE)
    assert column.toarray().tolist() == [[0], [1], [2]]


@pytest.mark.parametrize(
    ("layout", "part", "value"),
    [
        *[
            (layout, *fault)
            for layout in ("csr", "csc", "bsr")
            for fault in [
                ("indices", [0, 1, 3]),
                ("indices", [0, -1, 2]),
                ("indices", [0, 1]),
                ("indices", [0.0, 1.0, 2.0]),
                ("indptr", [0, 2, 1, 3]),
                ("indptr", [0, 1, 2, 4]),
                ("indptr", [-1, 1, 2, 3]),
                ("indptr", [0, 1, 3]),
                ("data", [1.0]),
            ]
        ],
        ("coo", "row", [0, 1, 10**6]),
        ("coo", "col", [0, 1, -1]),
        ("coo", "data", [1.0]),
        ("dia", "offsets", [0, 1, 2]),
        ("lil", "rows", [[0], [1], [7]]),
        ("lil", "data", [[1.0], [1.0], [1.0] * 99]),
    ],
)
def test_corrupt_arrays_are_refused(layout, part, value):
    x = sp.eye_array(3, format=layout)
    if layout == "lil":
        getattr(x, part)[2] = value[2]
    else:
        setattr(x, part, np.array(value))
    with pytest.raises(ArgumentError, match="A is not a valid sparse matrix"):
        s.sparse(x, "A", (3, 3), DOUBLE)


def test_wrong_kinds_and_shapes_are_refused():
    with pytest.raises(ShapeError, match=r"A must have the shape \(3, 2\)"):
        s.sparse(sp.eye_array(3), "A", (3, 2), DOUBLE)
    for wrong in (sp.eye_array(3) * 1j, np.eye(3).tolist()):
        with pytest.raises(ArgumentError, match="A must be"):
            s.sparse(wrong, "A", (3, 3), DOUBLE)


@given(seeds, types)
def test_widths_are_those_of_the_non_zeros(rng, dtype):
    a = banded(rng, (size(rng), size(rng)), dtype)
    a *= rng.random(a.shape) < rng.choice([0, 0.02, 1])
    odd = rng.choice([np.nan, -0.0, np.finfo(dtype).tiny])
    a[tuple(rng.integers(a.shape))] = odd * 1j if dtype.kind == "c" else odd
    rows, columns = np.nonzero(a)
    widths = (rows - columns).max(initial=0), (columns - rows).max(initial=0)
    assert s.measure(a) == (a.size, *widths)
    assert s.measure(x := stored(rng, a)) == (x.nnz, *widths)


def test_declared_widths():
    a = np.arange(1.0, 13).reshape(3, 4)
    assert (s.todense(s.toband(a, (0, 1))) == np.triu(np.tril(a, 1))).all()
    assert (s.todense(s.toband(sp.csc_array(a), (9, 9))) == a).all()
    with pytest.raises(PropertyError, match=r"Q is not banded .* need \(2, 3\)"):
        s.toband(sp.csc_array(a), (2, 2), "Q")
    cancelling = sp.csr_array(([5.0, 1, -1], [0, 1, 1], [0, 3, 3]), shape=(2, 2))
    assert s.entries(s.toband(cancelling, (0, 0)))[0].tolist() == [5, 0]
