"""Recurrences on the engine: layouts, types, stacks, failures, signals and memory."""

import signal
import sys
import threading
import tracemalloc

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.linalg import inv, solve

import gmc
from gmc import engine
from gmc.algebra.formula import Formula
from support.arrays import Literal, assert_close, random_arguments
from support.formulas import FormulaMaker, seeds
from support.kernels import CASES, PLACES, cases, needs_engine, placed, tasks_for, threads
from support.recurrences import check, kalman, mapped, model, normal, plain_scan

pytestmark = needs_engine
TYPES = [np.float64, np.float32, np.complex128, np.complex64]


@pytest.fixture
def random():
    return np.random.default_rng(0)


def start(n, dtype=float, series=(), own_covariance=False):
    P = np.eye(n, dtype=dtype) * np.ones((*series * own_covariance, 1, 1), dtype)
    return np.zeros((*series, n, 1), dtype), P, np.zeros(series, dtype)[()]


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(("n", "m"), [(2, 1), (5, 3), (40, 12)])
def test_a_filter(random, n, m, dtype):
    step, zs = kalman(*model(random, n, m, dtype)), normal(random, (9, m, 1), dtype)
    for reverse in (False, True):
        check(step, start(n, dtype), zs, reverse=reverse)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("series", [(1,), (19,), (3, 4)])
@pytest.mark.parametrize("own", ["nothing", "covariance", "model"])
def test_stacks_of_series(random, series, own, dtype):
    step = kalman(*model(random, 4, 2, dtype, series * (own == "model")))
    state = start(4, dtype, series, own != "nothing")
    check(step, state, normal(random, (5, *series, 2, 1), dtype), reverse=own == "model")


@pytest.mark.parametrize("series", [(), (11,)])
def test_declared_properties(random, series):
    step, zs = kalman(*model(random, 6, 3)), normal(random, (30, *series, 3, 1))
    declared = {"Q": "SPD", "R": "SPD", "properties": {"state[1]": "SPD"}}
    check(step, start(6, series=series), zs, **declared)
    assert "potrf" in gmc.scan.explain(step, start(6, series=series), zs, **declared)


@pytest.mark.parametrize("series", [(), (11,)])
@pytest.mark.parametrize("dtype", TYPES[:3])
def test_specialized_steps(random, series, dtype):
    step = kalman(*map(np.asfortranarray, model(random, 4, 2, dtype)))
    zs = normal(random, (7, *series, 2, 1), dtype)
    for own in {False, bool(series)}:
        check(step, start(4, dtype, series, own), zs, specialize=True, reverse=True)


def test_series_too_large_for_lanes(random):
    check(kalman(*model(random, 40, 35)), start(40, series=(5,)), normal(random, (3, 5, 35, 1)))


def stages_of(*arguments, **options):
    lines = gmc.scan.explain(*arguments, **options).splitlines()[1:]
    return dict(line.split(": ") for line in lines)


def test_shared_work_is_not_repeated(random):
    step = kalman(*model(random, 4, 2))
    stages = stages_of(step, start(4, series=(9,)), normal(random, (5, 9, 2, 1)))
    assert "getrf" in stages["In each step"]
    assert not {"getrf", "gesv", "geinv"} & {*stages["In each step, for each series"].split(", ")}


def test_fixed_work_is_done_once(random):
    A, B = normal(random, (2, 9, 5, 5))

    def step(x, u, A=A[0], B=B[0]):
        return solve(A + B, x + u), None

    check(step, np.ones(5), normal(random, (4, 5)))
    stages = stages_of(step, np.ones(5), normal(random, (4, 5)))
    assert "getrf" in stages["Once"] and "getrf" not in stages["In each step"]

    def stacked(x, u):
        return (A @ B + B) @ x + u, x

    given = stacked, np.ones((9, 5, 1)), normal(random, (4, 5, 1))
    check(*given)
    assert "gemm" in stages_of(*given)["Once for each series"]
    check(lambda x, u: (solve(A + B, x + u), x), *given[1:])


def check_formula(formula, dtype, seed, series, specialize=False):
    """Each operand varies by step, by series, by both or by neither."""
    random, whole = np.random.default_rng(seed), (3, series or 1)
    spread, items, constants = {}, {}, {}
    for number, operand in enumerate(formula.inputs):
        by_step, by_series = random.integers(2, size=2)
        shape = whole[0] ** by_step, whole[1] ** by_series
        members = [
            random_arguments([operand], [seed, number, m], dtype)[operand.name]
            for m in range(np.prod(shape))
        ]
        array = np.reshape(members, shape + operand.shape)
        spread[operand.name] = np.broadcast_to(array, whole + operand.shape)
        array = array if by_series and series else array[:, 0]
        (items if by_step else constants)[operand.name] = array if by_step else array[0]
    expected = {}
    for index in np.ndindex(whole):
        literal = Literal({name: array[index] for name, array in spread.items()})
        with np.errstate(all="ignore"):
            values = [literal(output) for output in formula.outputs]
        assume(literal.amplification * np.finfo(dtype).eps < 1e-4 and literal.amplification < 1e7)
        expected[index] = values, 2e3 * np.finfo(dtype).eps * literal.amplification
    options = {"constants": placed(constants, seed), "specialize": specialize}
    program = gmc.compile(formula, dtype=dtype)
    _, results = gmc.scan(program, {}, placed(items, seed), length=3, strict=True, **options)
    for position, output in enumerate(formula.outputs):
        result = np.reshape(results[output.name], (3, -1, *output.shape))
        for index, (values, tolerance) in expected.items():
            assert_close(
                np.broadcast_to(result, whole + output.shape)[index], values[position], tolerance
            )


@settings(max_examples=settings().max_examples // 2)
@given(st.sampled_from(TYPES), seeds, st.sampled_from([(1, 2, 3, 5), (1, 4, 4, 33)]), st.booleans())
def test_any_formula_is_cut_into_stages(dtype, seed, sizes, specialize):
    formula = FormulaMaker(seed, sizes=sizes).formula()
    check_formula(formula, dtype, seed, [1, 9][seed % 3 > 0], specialize and seed % 4 == 0)


# A small real step of a single series has kernels of its own. The sizes end in and beyond vectors.
SMALL_SIZES = [1, 2, 3, 4, 7, 8, 9, 13, 16, 17, 25, 32]


@settings(max_examples=settings().max_examples // 2)
@given(
    st.sampled_from(TYPES[:2]),
    seeds,
    st.lists(st.sampled_from(SMALL_SIZES), min_size=2, max_size=3),
)
def test_any_small_formula(dtype, seed, sizes):
    check_formula(FormulaMaker(seed, sizes=(1, *sizes)).formula(), dtype, seed, None)


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=max(2, settings().max_examples // 50))
@given(st.tuples(*[st.sampled_from(SMALL_SIZES)] * 3), st.sampled_from(TYPES[:2]), seeds)
def test_each_kernel_in_a_small_step(case, sizes, dtype, seed):
    check_formula(Formula.from_expressions({"Y": cases(*sizes)[case][1]}), dtype, seed, None)


@pytest.mark.parametrize("dtype", TYPES[:2])
def test_an_infinity_reaches_only_its_own_entries(dtype):
    """Times the zeros that pad a column it is NaN, which must stay there."""
    A, w = np.ones((2, 3, 3), dtype), np.arange(1, 4, dtype=dtype)
    A[1, 2, 1] = np.inf

    def step(state, A):
        B = A @ (A + A.T)
        return state, (B, B.T @ w, w @ B.T @ w, A / w[:, None], A @ w)

    got = gmc.scan(step, w, A, strict=True)[1]
    with np.errstate(invalid="ignore"):
        mapped(np.testing.assert_allclose, got, plain_scan(step, w, A)[1])
    assert np.isfinite(got[-1][1, :2]).all() and not np.isnan(got[0]).any()


def test_a_state_outlasts_doubts_and_looks_at_the_clock(random):
    As = np.linalg.qr(normal(random, (30_001, 2, 2)))[0]
    Bs = np.tile(np.eye(2), (len(As), 1, 1))
    Bs[[0, 7, 8, 20_000, -1]] = [[1, 2], [0.5, 1 + 2.0**-45]]
    state, (_, solved) = gmc.scan(
        lambda X, item: (item[0] @ X, (X, solve(item[1], X))), np.eye(2), (As, Bs), strict=True
    )
    last, states = plain_scan(lambda X, A: (A @ X, X), np.eye(2), As)
    np.testing.assert_allclose(state, last, atol=1e-11)
    np.testing.assert_allclose(solved, solve(Bs, states), rtol=1e-6, atol=1e-11)


def in_records(array):
    """Each item starts at another offset from the alignment."""
    records = np.empty(len(array), [("value", array.dtype, array.shape[1:]), ("flag", np.uint8)])
    records["value"] = array
    return records["value"]


LAYOUTS = [
    *PLACES,
    in_records,
    lambda a: np.flip(np.flip(a).copy()),
    lambda a: np.ascontiguousarray(a.mT).mT,
    lambda a: np.broadcast_to(a[:1], a.shape),
]


@pytest.mark.parametrize("series", [(), (10,)])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(random, layout, series):
    X, As, B = (layout(normal(random, s)) for s in ((*series, 3, 3), (6, *series, 3, 3), (3, 3)))
    for each in (X, As, B):
        each.flags.writeable = False
    check(lambda X, A: (A @ X @ B + A.mT, (X, A)), X, As, reverse=True)


STEPS = [
    lambda s, u: ((s[1], s[0]), s[0]),
    lambda s, u: ((s[1] + u[0], s[0]), (u[0], u[1])),
    lambda s, u: ((u[0], u[0]), s),
    lambda s, u: ((s[0].mT, s[1]), None),
    lambda s, u: (2 * [s[0] @ u[0] * 0.25 - s[1]],) * 2,
    lambda s, u: ((s[0] * u[1], s[1] / 4 + s[0] @ s[0].mT * 0.125), [s[0] * u[1], u[0].mT]),
]


@settings(max_examples=settings().max_examples // 4)
@given(
    st.sampled_from(STEPS),
    st.sampled_from([1, 2, 5]),
    st.integers(1, 4),
    st.sampled_from([(), (3,), (17,)]),
    st.sampled_from(TYPES[:3]),
    st.booleans(),
    seeds,
)
def test_aliases(step, n, length, series, dtype, reverse, seed):
    random = np.random.default_rng(seed)
    state = tuple(normal(random, (2, *series, n, n), dtype))
    items = normal(random, (length, *series, n, n), dtype), normal(random, length, dtype)

    def with_a_tuple(state, item):
        state, output = step(state, item)
        return tuple(state), output

    results = check(with_a_tuple, state, items, reverse=reverse)
    arrays = [*state, *items]
    for each in [
        *results[0],
        *([results[1]] if type(results[1]) is np.ndarray else results[1] or ()),
    ]:
        assert not any(np.shares_memory(each, other) for other in arrays)
        arrays.append(each)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("series", [(), (20,)])
def test_scalars(random, dtype, series):
    def step(state, item):
        total, scale = state
        scale = scale * 0.5 + item[1] * item[1]
        return (
            total + np.vecdot(item[0], item[0]) / scale
            if series
            else total + item[0] @ item[0] / scale,
            scale,
        ), (total, scale)

    items = normal(random, (7, *series, 3), dtype), normal(random, 7, dtype)
    check(step, (np.zeros(series, dtype)[()], dtype(1)), items)


@pytest.mark.parametrize("specialize", [False, True])
@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(("series", "culprit"), [((), ()), ((21,), (13,)), ((2, 9), (1, 4))])
def test_a_singular_matrix_is_located(random, series, culprit, reverse, specialize):
    As = normal(random, (8, *series, 3, 3))
    As[(5, *culprit)] = [[1, 2, 3], [2, 4, 6], [0, 1, 1]]
    with pytest.raises(gmc.SingularMatrixError, match=r"item is singular.*step 5") as caught:
        gmc.scan(
            lambda x, A: (solve(A, x), x),
            np.ones((*series, 3, 1)),
            As,
            reverse=reverse,
            specialize=specialize,
        )
    assert (caught.value.step, caught.value.member) == (5, culprit)


def test_singular_shared_and_fixed_matrices(random):
    As = normal(random, (8, 3, 3))
    As[6] = 0
    with pytest.raises(gmc.SingularMatrixError) as caught:
        gmc.scan(lambda x, A: (solve(A, x), x), np.ones((9, 3, 1)), As)
    assert (caught.value.step, caught.value.member) == (6, ())
    A = As[6]
    with pytest.raises(gmc.SingularMatrixError, match=r"A is singular.*step 2"):
        gmc.scan(lambda x, _: (solve(A, x), x), np.ones(3), length=3, reverse=True)
    assert gmc.scan(lambda x, _: (solve(A, x), x), np.ones(3), length=0)[1].shape == (0, 3)


@pytest.mark.parametrize(("shared", "series"), [((), ()), ((), (9,)), ((9,), (9,))])
@pytest.mark.parametrize("specialize", [False, True])
def test_lapack_settles_a_doubtful_pivot(random, shared, series, specialize):
    As = normal(random, (4, *shared, 2, 2))
    As[1:3] = [[1, 2], [0.5, 1 + 2.0**-45]]
    check(lambda x, A: (x, solve(A, x)), np.ones((*series, 2, 2)), As, specialize=specialize)


def test_a_doubtful_series_sees_the_shared_item_of_its_step(random):
    As = normal(random, (9, 2, 2))
    As[4] = [[1, 2], [0.5, 1 + 2.0**-45]]
    check(lambda A, b: (A, solve(A, b)), As, normal(random, (5, 2, 1)))


def test_large_matrices(random):
    A = normal(random, (130, 130)) / 130 + np.eye(130)
    check(lambda P, _: (inv(A + P @ P.T / 130) @ A, P), normal(random, (130, 130)), length=3)


def test_threads_do_not_change_the_results(random):
    given = (
        kalman(*model(random, 4, 2)),
        start(4, float, (4000,), True),
        normal(random, (3, 4000, 2, 1)),
    )
    with threads(1):
        alone = gmc.scan(*given)
    with tasks_for(4) as jobs:
        shared = gmc.scan(*given)
    mapped(np.testing.assert_array_equal, alone, shared)
    assert len(jobs) == 3 and min(jobs) > 1


@pytest.mark.parametrize("series", [(), (16,)])
def test_ctrl_c_is_heard_and_other_threads_run(series):
    A, x = np.eye(3), np.ones((*series, 3, 1))

    def step(x, _):
        return A @ x, None

    gmc.scan(step, x, length=1, strict=True)
    # The timer's thread needs the GIL to send the signal.
    timer = threading.Timer(0.05, signal.raise_signal, [signal.SIGINT])
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            gmc.scan(step, x, length=10**12)
    finally:
        timer.join()
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize(
    ("series", "dtype"), [((), float), ((8,), float), ((), np.float32), ((), int)]
)
def test_memory_does_not_grow(random, series, dtype):
    F, Q, H, R = model(random, 3, 2, np.float32 if dtype is np.float32 else float)
    inner, state = kalman(F, Q, H, R), start(3, F.dtype, series)

    def step(state, z):
        return inner(state, z)[0], None

    def peak(length):
        zs = np.ones((length, *series, 2, 1), dtype)
        tracemalloc.start()
        gmc.scan(step, state, zs)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    # The second and the fourth call make a shortcut.
    for _ in range(4):
        gmc.scan(step, state, np.ones((1, *series, 2, 1), dtype), strict=True)
    assert peak(60_000) < peak(20_000) + 20_000


def test_converted_blocks_join_up(random):
    A = np.float32(0.5) * np.eye(200, dtype=np.float32)
    check(
        lambda x, u: (solve(A, x) / 4 + u,) * 2,
        np.ones(200, np.float32),
        normal(random, (300, 200), np.float32),
        reverse=True,
    )


def test_no_python_runs_between_steps(random):
    step, state = kalman(*model(random, 3, 2)), start(3, series=(4,))

    def calls(length):
        zs, events = np.ones((length, 4, 2, 1)), []
        sys.setprofile(lambda *event: events.append(event[1]))
        gmc.scan(step, state, zs)
        sys.setprofile(None)
        return len(events)

    for _ in range(4):
        calls(3)
    assert calls(3) == calls(3000)


def test_the_module_checks_its_arrays():
    x = gmc.Matrix("x", (3, 1))
    routine = gmc.compile(x + x).evaluator._routine.native

    def run(length=4, first=np.ones(3), source=0, rows=np.empty((4, 1, 3))):  # noqa: B008
        stage = routine, (first,), b"\1", (source,), (rows,), ((), 1.0, False)
        assert engine.native.scan(length, stage, None, 0) is None
        return rows

    assert run()[:, 0, 0].tolist() == [2, 4, 8, 16]
    for wrong in (
        {"length": 0},
        {"length": 5},
        {"source": 1},
        {"first": np.ones(6)[::2]},
        {"first": np.ones((3, 3)), "source": None},
        {"rows": np.empty((4, 1, 2))},
        {"rows": np.empty((4, 1, 6))[..., ::2]},
        {"rows": np.empty((4, 1, 3), np.float32)},
        {"rows": np.broadcast_to(np.empty(3), (4, 1, 3))},
    ):
        with pytest.raises(TypeError, match="does not fit"):
            run(**wrong)
