"""Specialized code gives the engine's results: singly, in lanes and over time."""

import os
from contextlib import suppress

import numpy as np
import pytest

import gmc
from gmc import Matrix, Scalar, inv
from gmc.codegen.standalone.steps import WRITERS
from gmc.kernels.catalogue import BY_NAME
from gmc.specializing import libraries
from support.arrays import Literal, assert_close, random_arguments
from support.formulas import FormulaMaker, ReductionMaker, arbitrary_cost
from support.kernels import CASES, program_for, without_python
from support.scaled import ScaledMaker, error_in_ulps

SEEDS = range(int(os.environ.get("GMC_TEST_EXAMPLES", 200)) // 10)
LACKING = BY_NAME.keys() - WRITERS.keys()


def assert_right(program, seed=0, constants=()):
    """On single operands in both layouts, and on a stack that does not fill its last vector."""
    formula, dtype = program._formula, program._dtype
    members = [random_arguments(formula.inputs, seed + n, dtype) | dict(constants) for n in (0, 1)]
    expected, amplification = [], 1
    for literal in map(Literal, members):
        with np.errstate(all="ignore"):
            expected.append([literal(output) for output in formula.outputs])
        amplification = max(amplification, literal.amplification)
    if amplification > 1e3 or not program.inputs:
        return
    tolerance = 2e3 * np.finfo(dtype).eps * amplification
    for order in "CF":
        given = {name: np.asarray(members[0][name], order=order) for name in program.inputs}
        for result, value in zip(program.run(given).values(), expected[0], strict=True):
            assert_close(result, value, tolerance)
    chosen = np.arange(35) % 3 % 2
    stacks = {n: np.stack([np.atleast_2d(m[n]) for m in members])[chosen] for n in program.inputs}
    for n, result in enumerate(program.run(stacks).values()):
        for member, which in zip(result, chosen, strict=True) if result.ndim > 2 else ():
            assert_close(member, expected[which][n], tolerance)


@pytest.mark.parametrize(("sizes", "dtype"), [((3, 2, 4), "f4"), ((11, 13, 7), "f8")])
@pytest.mark.parametrize("case", [each for each in CASES if LACKING.isdisjoint(each.split())])
def test_every_kernel(built_only, case, sizes, dtype):
    assert_right(program_for(case, sizes, np.dtype(dtype))[0])


@pytest.mark.parametrize("in_lanes", [False, True])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_blocks_with_doubts_in_any_layout(monkeypatch, in_lanes, dtype):
    monkeypatch.setattr(gmc.specializing, "suits_lanes", lambda *_: in_lanes)
    rng = np.random.default_rng(0)
    a, b = (rng.random((2, 100, 6, 6)) + 3 * np.eye(6)).astype(dtype)
    # Its pivots are out of range.
    a[[0, 40, 41, 99]] *= np.finfo(dtype).tiny / 8
    b[[0, 40, 41, 99]] *= np.finfo(dtype).tiny / 8
    program = gmc.compile(inv(Matrix("A", (6, 6))) @ Matrix("B", (6, 6)))
    unaligned = np.frombuffer(b"." + a.tobytes(), dtype, offset=1).reshape(a.shape)
    for x, y in ((a, b), (a.mT, b), (a[::-2], b[::-2]), (unaligned, b), (a[1:2], b[1:40])):
        expected = np.linalg.solve(*(each / abs(x).max((1, 2), keepdims=True) for each in (x, y)))
        np.testing.assert_allclose(program(x, y), expected, atol=1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_formulas(seed):
    sizes = [(1, 2, 3, 3), (1, 3, 9, 9), (5, 6, 6, 7), (4, 8, 12, 12)][seed % 4]
    maker = (FormulaMaker if seed % 3 else ReductionMaker)(seed, sizes=sizes)
    formula = maker.chain_formula() if seed % 3 == 1 else maker.formula()
    dtype = np.dtype("f4" if seed % 5 == 0 else "f8")
    held = random_arguments(formula.inputs[: 2 * (seed % 7 < 3)], seed, dtype)
    with suppress(gmc.SingularMatrixError):
        program = gmc.compile(formula, cost=arbitrary_cost(seed), dtype=dtype, constants=held)
        assert_right(program, seed, held)


def test_factors_of_constants_and_of_shared_operands(built_only):
    a, b = np.random.default_rng(0).standard_normal((2, 5, 5))
    expression = inv(Matrix("A", (5, 5))) @ Matrix("B", (5, 5))
    assert_right(gmc.compile(expression, constants={"A": a}), constants={"A": a})
    assert_close(gmc.compile(expression)(a, np.stack([b] * 20))[17], np.linalg.solve(a, b), 1e-12)


def test_a_repeated_call_runs_no_python_and_out_may_have_any_layout(built_only):
    a, b = np.arange(30.0).reshape(2, 5, 3)
    program = gmc.compile(Matrix("A", (5, 3)) @ Matrix("B", (5, 3)).T)
    program(a, b)
    with without_python():
        result = program(a, b)
    assert (result == a @ b.T).all()
    for order in "CF":
        whole = np.zeros((7, 7), order=order)
        program.run({"A": a, "B": b}, out=whole[1:6, 1:6])
        assert (whole == np.pad(a @ b.T, 1)).all()


def test_scalars_keep_double_precision(built_only):
    program = gmc.compile((1 - Scalar("s")) * Matrix("A", (2, 2)), dtype="f4")
    for shape in ((2, 2), (20, 2, 2)):
        np.testing.assert_allclose(program(1 - 1e-10, np.ones(shape, "f4")), 1e-10, rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-200, 1e200, 3.0])
def test_gathered_scalars_leave_no_value_out_of_range(builds, scale):
    s, a, b = Scalar("s"), Matrix("A", (3, 3)), Matrix("B", (3, 3))
    program = gmc.compile((a / s) @ (b / s) @ a.T)
    for shape in ((3, 3), (20, 3, 3)):
        entries = np.full(shape, scale)
        np.testing.assert_allclose(program(A=entries, B=entries, s=scale), 9 * scale, rtol=1e-14)
    assert builds == [True, True]


@pytest.mark.parametrize("seed", SEEDS)
def test_random_scalars_at_the_ends_of_the_range(seed):
    maker = ScaledMaker(seed, "f4" if seed % 2 else "f8", sizes=(1, 3, 4, 4))
    with np.errstate(all="ignore"):
        formula, expected = maker.formula()
    program = gmc.compile(formula, dtype=maker.dtype)
    given = {name: maker.arguments[name] for name in program.inputs}
    stacks = {name: np.stack([a] * 3) if np.ndim(a) else a for name, a in given.items()}
    for arguments in (given, stacks):
        result = program.run(arguments)[program.outputs[-1]]
        assert error_in_ulps(result[1] if result.ndim > 2 else result, expected) < 300


@pytest.mark.parametrize("series", [(), (11,)])
def test_a_scan(built_only, series):
    def step(state, item):
        state = np.linalg.solve(item, state)
        return state, state.mT @ state

    rng = np.random.default_rng(0)
    state, items = rng.random((*series, 3, 2)), rng.random((6, *series, 3, 3)) + 2 * np.eye(3)
    last, outputs = gmc.scan(step, state, items, specialize=True, strict=True)
    for item, output in zip(items, outputs, strict=True):
        state, expected = step(state, item)
        np.testing.assert_allclose(output, expected, rtol=1e-11)
    np.testing.assert_allclose(last, state, rtol=1e-11)


def test_an_error_names_the_operand_the_position_and_the_member(builds):
    s, d = Matrix("S", (3, 3), "SPD"), Matrix("D", (3, 3), "Diagonal")
    program = gmc.compile(inv(s) @ inv(d) @ Matrix("b", (3, 1)))
    ordinary = gmc.compile(program._formula, specialize=False)
    good = {"S": np.eye(3), "D": np.eye(3), "b": np.ones((3, 1))}
    for name in "SD":
        stacks = {n: np.stack([a] * 30) for n, a in good.items()}
        stacks[name][[13, 21], 1, 1] = 0
        for given in (stacks, {n: a[13] for n, a in stacks.items()}):
            with pytest.raises(gmc.Error, match=name) as expected:
                ordinary(**given)
            with pytest.raises(gmc.Error) as raised:
                program(**given)
            assert repr(raised.value) == repr(expected.value)
    assert builds == [True, True]


def test_no_name_reaches_the_source(monkeypatch):
    sources, addresses_of = [], libraries.addresses_of
    monkeypatch.setattr(
        libraries, "addresses_of", lambda f, s: sources.append(s) or addresses_of(f, s)
    )
    program = gmc.compile({"\n#error odd": inv(Matrix("*/ odd(); /*", (2, 2)))})
    assert (program(2 * np.eye(2)) == np.eye(2) / 2).all()
    assert len(sources) == 1 and "odd" not in sources[0]


def test_profile_times_the_ordinary_steps():
    program = gmc.compile(inv(Matrix("A", (3, 3))) @ Matrix("B", (3, 3)) + Matrix("C", (3, 3)))
    assert len(program.profile(dict.fromkeys("ABC", np.eye(3)))) == len(program.steps) > 1
