"""Awkward sparse and band matrices, and a switch for the engine, for the structured kernels."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import strategies as st

from gmc import engine
from gmc.runtime.library import ELEMENT_TYPES
from support.arrays import gaussian

seeds = st.integers(0, 2**32).map(np.random.default_rng)
types = st.sampled_from(ELEMENT_TYPES)


@pytest.fixture(autouse=True, scope="module", params=["engine", "scipy"])
def each_back_end(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "scipy":
            patch.setattr(engine, "native", None)
        elif engine.native is None:
            pytest.skip("the engine is not built")
        yield


def size(rng):
    return int(rng.choice([1, 2, 3, 5, 9, 17, 40, 90]))


def strided(rng, a):
    """The same values, in one of several layouts."""
    match rng.integers(5):
        case 0:
            return np.asfortranarray(a)
        case 1:
            return np.repeat(a, 2, axis=-1)[..., ::2]
        case 2:
            return a[::-1].copy()[::-1]
        case 3:
            unaligned = np.zeros(a.nbytes + 1, np.uint8)[1:].view(a.dtype).reshape(a.shape)
            unaligned[...] = a
            return unaligned
    return a


def dense(rng, shape, dtype):
    return strided(rng, gaussian(rng, shape, dtype).astype(dtype))


def scattered(rng, shape, dtype):
    return dense(rng, shape, dtype) * (rng.random(shape) < rng.choice([0, 0.05, 0.3, 1]))


def banded(rng, shape, dtype):
    below, above = rng.choice([0, 1, 2, 3, 7, 30, 100], 2)
    return strided(rng, np.triu(np.tril(dense(rng, shape, dtype), above), -below))


def stored(rng, a):
    """`a` in CSR or CSC, read-only, perhaps unsorted and with duplicates and stored zeros."""
    if rng.random() < 0.5:
        return stored(rng, a.T).T
    rows, columns = np.nonzero((a != 0) | (rng.random(a.shape) < rng.choice([0, 0.05])))
    values = a[rows, columns]
    if rng.random() < 0.5:
        rows, columns, values = np.tile(rows, 2), np.tile(columns, 2), np.tile(values / 2, 2)
        order = np.lexsort((rng.random(len(rows)), rows))
        rows, columns, values = rows[order], columns[order], values[order]
    index = rng.choice([np.int32, np.int64])
    starts = np.searchsorted(rows, np.arange(len(a) + 1))
    x = sp.csr_array((values, columns.astype(index), starts.astype(index)), shape=a.shape)
    for part in (x.data, x.indices, x.indptr):
        part.flags.writeable = False
    return x


def assert_matches(actual, expected, dtype, amplification=1):
    assert type(actual) is np.ndarray
    assert (actual.dtype, actual.shape) == (dtype, expected.shape)
    assert actual.flags.forc and actual.flags.aligned
    tolerance = 100 * np.finfo(dtype).eps * amplification
    assert abs(actual - expected).max(initial=0) <= tolerance * abs(expected).max(initial=1)
