"""The BLAS binding works on sub-blocks in place, and touches nothing else."""

import inspect
import itertools
import random
import threading

import numpy as np
import pytest
from numpy.lib.stride_tricks import as_strided
from threadpoolctl import threadpool_limits

import gmc
from gmc.errors import BlasError
from gmc.runtime import blas, brief, lapack, library, narrow

ROUTINES = [
    function
    for module in (blas, lapack, brief)
    for name, function in vars(module).items()
    if inspect.isfunction(function)
    and function.__module__ == module.__name__
    and name[0] != "_"
    and name not in ("clear", "prefers_numpy_gemv")
]


@pytest.mark.parametrize("dtype", library.ELEMENT_TYPES)
@pytest.mark.parametrize("orders", ["CCC", "FFF", "CFC", "FCC", "CCF"])
def test_sub_blocks_are_used_in_place(dtype, orders):
    rng = np.random.default_rng(0)
    a, b, c = (np.asarray(rng.random((9, 9)), dtype, order=order) for order in orders)
    expected = c.copy()
    expected[2:5, 1:8] += 2 * a[1:4, 3:8] @ b[2:7, :7]
    blas.gemm(a[1:4, 3:8], b[2:7, :7], c[2:5, 1:8], 2, 1)
    np.testing.assert_allclose(c, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "sizes", [(530, 610, 50), (70, 520, 590), (640, 40, 333), (150, 120, 400), (90, 80, 70)]
)
@pytest.mark.parametrize("orders", list(itertools.product("CF", repeat=3)), ids="".join)
def test_narrow_products_in_tiles(monkeypatch, sizes, orders):
    # The tiles are right on any BLAS, although they are faster only on some.
    monkeypatch.setattr(narrow, "tiles_pay", lambda: True)
    (m, k, n), rng = sizes, np.random.default_rng(0)
    shapes = (m, k), (k, n), (m + 2, n + 2)
    a, b, frame = (np.asarray(rng.random(s), order=o) for s, o in zip(shapes, orders, strict=True))
    for beta in (0.5, 0):
        expected = frame.copy()
        expected[1:-1, 1:-1] = 2 * a @ b + beta * frame[1:-1, 1:-1]
        frame[1:-1, 1:-1] += 0 if beta else np.nan
        narrow.gemm(a, b, frame[1:-1, 1:-1], 2, beta)
        np.testing.assert_allclose(frame, expected, rtol=1e-12)


def test_on_several_threads_no_second_blas_is_woken(monkeypatch):
    monkeypatch.setattr(brief, "_pool_with_faster_gemv", library.blas_pool)
    a, x = np.arange(6.0).reshape(2, 3), np.ones(3)
    for threads in (1, 2):
        out = np.full(2, np.nan)
        with threadpool_limits(threads):
            assert brief.prefers_numpy_gemv() == (library.blas_pool().num_threads == 1)
            brief.gemv(a, x, out)
        assert out.tolist() == [3, 12]


def test_the_integer_width_is_measured_and_enforced():
    assert library.INTEGER.itemsize in (4, 8)
    with pytest.raises(BlasError, match="does not fit"):
        library.integer(2 ** (8 * library.INTEGER.itemsize - 1))


def test_the_gil_is_released_during_a_call():
    a, out = np.ones((1200, 1200)), np.zeros((1200, 1200))
    worker = threading.Thread(target=blas.gemm, args=(a, a, out))
    seen = set()
    worker.start()
    while worker.is_alive():
        seen.add((out[0, 0], out[-1, -1]))
    # Only a thread that ran during the call can have seen a partial result.
    assert seen - {(0, 0), (1200, 1200)}


class Arena:
    """Hands out odd views of memory that is otherwise NaN, and knows which entries they cover."""

    def __init__(self, rng):
        self.rng = rng
        self.memory = np.full(6000, np.nan)
        self.owned = np.zeros(6000, bool)
        self.next = 400

    def view(self, ndim):
        rng = self.rng
        ndim = ndim if rng.random() < 0.95 else rng.randint(0, 3)
        shape = [rng.choice([3, 3, 3, 3, 3, 3, 0, 1, 2, 5]) for _ in range(ndim)]
        steps = rng.choice(
            [
                (1, 3, 50),
                (3, 1, 50),
                (1, 7, 50),
                (1, 5, 50),
                (7, 1, 50),
                (1, 7, 50),
                (1, 1, 1),
                (2, 14, 50),
                (0, 1, 0),
                (-1, 7, 50),
                (1, -7, 50),
                (1, 2, 50),
            ]
        )[:ndim]
        self.next += 700
        as_strided(self.owned[self.next :], shape, steps)[...] = True
        view = as_strided(self.memory[self.next :], shape, [8 * step for step in steps])
        view[...] = np.random.default_rng(0).uniform(1, 2, shape)
        if rng.random() < 0.9:
            return view
        return rng.choice(
            [
                view.astype("f4"),
                view.astype(">f8"),
                view.astype(object),
                view.tolist(),
                None,
                np.broadcast_to(view, shape),
                np.ma.array(view),
            ]
        )

    def argument(self, name):
        if name == "pivots":
            pivots = [
                self.rng.choice([1, 2, 3, 3, 0, -1, 99]) for _ in range(self.rng.randint(0, 4))
            ]
            return np.array(pivots, self.rng.choice([library.INTEGER, library.INTEGER, "i2"]))
        if name in ("lower", "unit", "backwards"):
            return self.rng.random() < 0.5
        return {"alpha": 2.0, "beta": 1.0, "panel": self.rng.choice([0, 1, 64])}.get(name)


@pytest.mark.parametrize("routine", ROUTINES, ids=lambda f: f"{f.__module__}.{f.__name__}")
def test_no_argument_reaches_memory_that_it_does_not_own(routine, capfd):
    rng, accepted = random.Random(0), 0
    is_vector_routine = routine.__name__.endswith(("v", "axpy"))
    for _ in range(1500):
        arena, arguments = Arena(rng), []
        for name in inspect.signature(routine).parameters:
            value = arena.argument(name)
            arguments.append(
                arena.view(1 if is_vector_routine and name != "a" else 2)
                if value is None
                else value
            )
        try:
            routine(*arguments)
            accepted += 1
        except gmc.Error:
            pass
        assert np.isnan(arena.memory[~arena.owned]).all(), "it wrote outside"
        if not routine.__name__.endswith(("trf", "trtri")):
            assert not np.isnan(arena.memory[arena.owned]).any(), "it read outside"
    assert accepted
    assert "illegal value" not in "".join(capfd.readouterr())
