"""Each kernel of the engine agrees with `gmc.runtime` and with NumPy, and keeps to its memory."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gmc
from gmc import Matrix, inv
from gmc.codegen.scalings import fold_scalings
from gmc.kernels.catalogue import BY_NAME
from gmc.runtime.library import ELEMENT_TYPES
from support.arrays import Literal, assert_close, random_arguments
from support.formulas import seeds
from support.kernels import (
    CASES,
    at_page_edge,
    evaluations,
    needs_engine,
    placed,
    program_for,
    threads,
)

pytestmark = needs_engine
REAL_TYPES = [np.float64, np.float32]
# The tallest tile has 48 rows.
sizes = st.one_of(st.integers(1, 9), st.integers(1, 100))


def check(case, shape, dtype, seed, count=1):
    program, expression = program_for(case, shape, dtype)
    arguments = random_arguments(program.operands.values(), seed, dtype)
    literal = Literal(arguments)
    expected = literal(expression)
    with threads(count):
        results = evaluations(program, placed(arguments, seed), plain=count == 1)
    for result in results:
        assert result.dtype == dtype
        assert_close(result, expected, 300 * np.finfo(dtype).eps * literal.amplification)


def test_the_cases_reach_every_kernel():
    programs = [program_for(case, (9, 8, 7), float)[0] for case in CASES]
    reached = {step.kernel for program in programs for step in program.steps}
    # Rewrites bring these in, and tests/execution has formulas for those.
    assert {name for name, kernel in BY_NAME.items() if not kernel.work} - reached <= {
        "half",
        "guard",
        "conj",
        "copy",
        "fill",
        "full",
        "scalar",
        "scal",
    }


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=settings().max_examples // 8)
@given(st.tuples(sizes, sizes, sizes), st.sampled_from(ELEMENT_TYPES), seeds)
def test_any_size_in_any_place(case, shape, dtype, seed):
    check(case, shape, dtype, seed)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(7, 5, 6), (19, 9, 11), (90, 85, 83)])
def test_a_result_stays_inside_its_block(case, order, shape):
    program, _ = program_for(case, shape, float)
    arguments = random_arguments(program.operands.values())
    expected = np.atleast_2d(program.run(arguments)["result"])
    whole = np.full(np.add(expected.shape, 10), -7.0, order=order)
    program.run(arguments, out=whole[1:-9, 1:-9])
    assert_close(whole[1:-9, 1:-9], expected)
    whole[1:-9, 1:-9] = -7
    assert np.all(whole == -7)


@pytest.mark.parametrize("dtype", ELEMENT_TYPES)
@pytest.mark.parametrize("case", ["gemm with sum", "trmm", "trsm", "gesv", "posv"])
def test_every_remainder_of_a_tile(case, dtype):
    for long in range(1, 192 // dtype.itemsize + 2):
        for short in range(1 + long % 2, 10, 2):
            check(case, (long, 3, short), dtype, long)
            check(case, (short, 3, long), dtype, long)


@pytest.mark.parametrize("dtype", ELEMENT_TYPES)
@pytest.mark.parametrize("case", ["gemm with sum", "gemmt", "trmm", "trsm"])
def test_every_remainder_of_a_packed_tile(case, dtype):
    """One size is beyond the kernels for small operands."""
    for long in range(1, 192 // dtype.itemsize + 2):
        for short in range(1 + long % 2, 10, 2):
            check(case, (long, 81, short) if "gemm" in case else (32 + short, 1, long), dtype, long)


@pytest.mark.parametrize("dtype", ELEMENT_TYPES)
@pytest.mark.parametrize("order", "CF")
def test_an_outer_product_that_is_stored_past_the_caches(order, dtype):
    x, y = np.arange(1801, dtype=dtype)[:, None], np.arange(1699, dtype=dtype)[None]
    program = gmc.compile(Matrix("x", x.shape) @ Matrix("y", y.shape))
    whole = np.full((1803, 1702), -7, dtype, order)
    with threads(2):
        program.run({"x": x, "y": y}, out=whole[1:-1, 1:-2])
    np.testing.assert_array_equal(whole, np.pad(x * y, [(1, 1), (1, 2)], constant_values=-7))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("count", "dtype"), [(1, "f4"), (2, "f8"), (7, "c16")])
def test_several_blocks_and_threads(case, count, dtype):
    seed = CASES.index(case)
    shape = (290, 1100, 21) if "gemm" in case else (290, 130, [70, 270][seed % 2])
    check(case, (900, 1, 1) if case in ("trmv", "trsv", "symv") else shape, dtype, seed, count)


@pytest.mark.parametrize("dtype", REAL_TYPES)
@pytest.mark.parametrize("case", ["gemm scaled", "gemm divided"])
@pytest.mark.parametrize("shape", [(3, 100, 50), (50, 131, 3), (27, 1100, 30)])
def test_a_diagonal_inside_a_deep_product_is_folded(case, shape, dtype):
    for seed in range(4):
        check(case, shape, dtype, seed)
    steps = program_for(case, shape, dtype)[0].steps
    assert len(fold_scalings(steps, [steps[-1].result])) == len(steps) - 1


@pytest.mark.parametrize("dtype", ELEMENT_TYPES)
def test_rows_a_power_of_two_apart(dtype):
    for seed in range(4):
        check("gemm", (256, 256, 256), dtype, seed)


@pytest.mark.parametrize("dtype", REAL_TYPES)
@pytest.mark.parametrize("value", [np.nan, np.inf])
@settings(max_examples=settings().max_examples // 8)
@given(st.tuples(sizes, sizes, sizes), seeds)
def test_nan_and_infinity_reach_just_their_row_and_column(value, dtype, shape, seed):
    program, _ = program_for("gemm", shape, dtype)
    rng = np.random.default_rng(seed)
    a, b = (rng.uniform(1, 2, each.shape).astype(dtype) for each in program.operands.values())
    a.flat[rng.integers(a.size)], b.flat[rng.integers(b.size)] = value, value
    with np.errstate(all="ignore"):
        expected = np.einsum("ik,kj", a, b)
    for result in evaluations(program, placed({"A": a, "B": b}, seed)):
        np.testing.assert_allclose(result, expected, rtol=1e-4)


@pytest.mark.parametrize("case", ["trsm", "posv", "gesv", "gesv_mixed"])
@pytest.mark.parametrize("order", [3, 70])
def test_a_nan_is_never_lost_in_a_solve(case, order):
    program, _ = program_for(case, (order, 1, 5), float)
    for name in program.inputs:
        arguments = random_arguments(program.operands.values())
        arguments[name][1, 1] = np.nan
        assert all(np.isnan(result).any() for result in evaluations(program, arguments)[:2])


@pytest.mark.parametrize("dtype", ELEMENT_TYPES)
@pytest.mark.parametrize(
    "declared", ["LowerTriangular", "Diagonal", "FullRank", "SPD", "Symmetric"]
)
@pytest.mark.parametrize(("order", "width"), [(2, 1), (5, 3), (40, 30), (300, 2)])
def test_subnormal_pivots(declared, order, width, dtype):
    """Their reciprocals overflow, although the quotients are ordinary numbers."""
    tiny = np.finfo(dtype).tiny / 64
    a = np.diag(np.resize([tiny, 1], order)).astype(dtype)
    if declared in ("LowerTriangular", "FullRank"):
        a[1, 0] = tiny / 2
    x = np.resize(np.arange(1, 8, dtype=dtype), (order, width))
    expression = inv(Matrix("A", a.shape, declared)) @ Matrix("B", x.shape)
    program = gmc.compile(expression, dtype=dtype, rewrites="exact")
    np.testing.assert_allclose(evaluations(program, {"A": a, "B": a @ x})[1], x, rtol=1e-6)


def test_a_folded_diagonal_with_a_subnormal_entry():
    d, a = np.resize([5e-324, 1], 30), np.ones((30, 30))
    A, B, D = Matrix("A", a.shape), Matrix("B", a.shape), Matrix("D", a.shape, "Diagonal")
    for expression, (left, right) in {
        inv(D) @ A @ B: (d[:, None] * a, a),
        A @ inv(D) @ B: (a * d, d[:, None] * a * 1e300 / 1e300),
        A @ B @ inv(D): (a, a * d),
    }.items():
        arguments = {"A": left, "B": right, "D": d}
        first, second, plain = evaluations(gmc.compile(expression), arguments)
        assert np.isfinite(plain).all()
        np.testing.assert_allclose([first, second], [plain] * 2)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("order", "CF")
def test_a_result_keeps_to_its_array(case, order):
    program, expression = program_for(case, (27, 5, 11), float)
    arguments = random_arguments(program.operands.values())
    out = at_page_edge(np.full(expression.shape, np.nan, order=order))
    program.run(arguments, out=out)
    assert_close(out, Literal(arguments)(expression), 1e-9)
