"""Calling a program: arguments, results, errors, and the code that runs."""

import re
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse

import gmc
from gmc import Matrix, inv
from support.arrays import Literal, assert_close, random_arguments
from support.kernels import needs_engine

A, B, x = Matrix("A", (90, 90)), Matrix("B", (90, 80)), Matrix("x", (80, 1))
VALUES = random_arguments([A, B, x])
a, b = VALUES["A"], VALUES["B"]
SOLVE = gmc.compile(inv(A) @ B)


def test_by_name_by_position_and_several_results():
    program = gmc.compile(
        "Matrix B(90,80)\nMatrix unused(2,2)\nMatrix A(90,90)\nY = A*B\nZ = Y^T*B"
    )
    assert (program.inputs, program.outputs) == (("B", "A"), ("Y", "Z"))
    for y, z in (program(b, a), program(b, A=a), program(A=a, B=b, unused=np.eye(2))):
        assert_close(y, a @ b)
        assert_close(z, (a @ b).T @ b)
    assert list(program.run({"A": a, "B": b})) == ["Y", "Z"]


def test_vectors_and_diagonals_may_be_1d():
    d = Matrix("D", (90, 90), "Diagonal")
    program, entries, column = gmc.compile(inv(d) @ B @ x), np.arange(1.0, 91), VALUES["x"]
    expected = b @ column / entries[:, None]
    np.testing.assert_allclose(program(entries, b, column), expected, strict=True)
    np.testing.assert_allclose(
        program(np.diag(entries), b, column[:, 0]), expected[:, 0], strict=True
    )
    assert gmc.compile(x.T @ x)(column[:, 0]) == pytest.approx(np.sum(column**2))
    wide = gmc.compile(Matrix("W", (2, 3), "Diagonal") @ Matrix("y", (3,)))
    assert wide([2, 3], [1, 10, 100]).tolist() == [2, 30]


def test_results_are_full_arrays_of_their_own():
    lower = Matrix("L", (90, 90), "LowerTriangular")
    values = random_arguments([lower])["L"]
    gram = gmc.compile(B @ B.T)(b)
    assert np.array_equal(gram, gram.T)
    assert_close(gram, b @ b.T)
    assert not np.triu(gmc.compile(inv(lower) @ lower @ lower)(values), 1).any()
    same, again = gmc.compile({"U": A, "V": A})(a)
    assert not np.shares_memory(same, a) and not np.shares_memory(same, again)
    assert gmc.compile(inv(Matrix("D", (2, 2), "Diagonal")))([2, 4]).tolist() == [
        [0.5, 0],
        [0, 0.25],
    ]


def test_a_result_that_is_known_to_be_symmetric_is_exactly_so():
    lower, symmetric = Matrix("L", (90, 90), "LowerTriangular"), Matrix("S", (90, 90), "Symmetric")
    result = gmc.compile(inv(lower) @ symmetric @ inv(lower).T)(
        **random_arguments([lower, symmetric])
    )
    assert np.array_equal(result, result.T)


@pytest.mark.parametrize(
    ("left", "right", "expected"),
    [
        ("f4", "f4", "f4"), ("f4", "f8", "f8"), ("f4", "c8", "c8"), ("f8", "c8", "c16"),
        ("i8", "i8", "f8"), ("i8", "f4", "f8"), ("i1", "f4", "f4"), ("?", "u1", "f8"),
        (">f8", ">f8", "f8"), (">f4", "f4", "f4"), (">c16", "i4", "c16"), ("f2", "f2", "f4"),
    ],
)  # fmt: skip
def test_element_types_are_promoted_as_in_numpy(left, right, expected):
    p, q = (abs(10 * a) + np.eye(90)).astype(left), abs(10 * b).astype(right)
    result = gmc.compile(A @ B)(p, q)
    assert result.dtype == expected
    assert_close(result, p.astype(complex) @ q.astype(complex), 1e-5)


def test_each_result_takes_its_type_from_its_own_inputs():
    scaled, product = gmc.compile({"U": gmc.Scalar("s") * A, "V": A @ B})(
        2.0, a.astype("f4"), b + 1j
    )
    assert (scaled.dtype, product.dtype) == ("f4", "c16")


def test_an_unaligned_array_is_read_correctly():
    unaligned = np.frombuffer(bytearray(a.nbytes + 1), float, offset=1).reshape(a.shape)
    unaligned[:] = a
    assert_close(SOLVE(unaligned, b), np.linalg.solve(a, b))


@pytest.mark.parametrize(
    ("arguments", "named", "error", "message"),
    [
        ((a,), {}, TypeError, "No value is given for B"),
        ((a, b, b), {}, TypeError, "takes 2 inputs"),
        ((a, b), {"A": a}, TypeError, "both by position and by name"),
        ((a,), {"b": b}, TypeError, "Did you mean 'B'"),
        ((a, b.T), {}, ValueError, r"B must have the shape \(90, 80\), not \(80, 90\)"),
        ((a, "text"), {}, TypeError, "B has elements of type"),
        ((a, [[1], [1, 2]]), {}, TypeError, "B is not an array of numbers"),
        ((a, None), {}, TypeError, "B has elements of type object"),
        ((np.ma.masked_less(a, 0), b), {}, TypeError, "A is a masked array"),
        ((scipy.sparse.csr_array(b), b), {}, ValueError, "A must have the shape"),
    ],
)
def test_bad_arguments(arguments, named, error, message):
    with pytest.raises(error, match=message) as caught:
        SOLVE(*arguments, **named)
    assert isinstance(caught.value, gmc.Error)


@pytest.mark.parametrize("method", ["default", "paper"])
@pytest.mark.parametrize(
    "properties",
    [("Diagonal",), ("LowerTriangular",), ("UpperTriangular",), ("Symmetric",), ("SPD",), ()],
)
@pytest.mark.parametrize("order", [3, 700])
def test_a_singular_operand_is_named(method, properties, order):
    culprit, values = (
        Matrix("Culprit", (order, order), *properties),
        np.diag([2.0, 0] + [1] * (order - 2)),
    )
    for other in (Matrix("b", (order, 1)), Matrix("b", (order, 3)), gmc.Identity(order)):
        program = gmc.compile(inv(culprit) @ other, method=method)
        with pytest.raises(np.linalg.LinAlgError, match="Culprit is singular") as caught:
            program(*[values, np.ones(other.shape)][: len(program.inputs)])
        assert isinstance(caught.value, gmc.Error)


def test_dividing_by_a_zero_scalar_is_named():
    with pytest.raises(gmc.SingularMatrixError, match="divide by s: it is zero"):
        gmc.compile(A / gmc.Scalar("s"))(0.0, a)


def test_an_indefinite_matrix_solves_as_symmetric_and_raises_as_spd():
    def solve(declared):
        return gmc.compile(inv(Matrix("S", (2, 2), declared)) @ Matrix("b", (2,)))(
            [[1, 3], [3, 1]], [4, 4]
        )

    np.testing.assert_allclose(solve("Symmetric"), [1, 1])
    with pytest.raises(
        gmc.NotPositiveDefiniteError, match="S is singular or not positive definite"
    ):
        solve("SPD")


@pytest.mark.parametrize(
    ("declared", "good", "bad"),
    [
        ("Diagonal", [[1, 0], [0, 0]], [[1, 1e-30], [0, 1]]),
        ("LowerTriangular", [[1, 0], [2, 3]], [[1, 1], [0, 1]]),
        ("UpperTriangular", [[1, 2], [0, 3]], [[1, 0], [1, 1]]),
        ("UnitDiagonal", [[1, 2], [3, 1]], [[1, 0], [0, 2]]),
        ("Symmetric", [[1, 2j], [2j, 3]], [[1, 2j], [-2j, 3]]),
        ("Hermitian", [[1, 2j], [-2j, 3]], [[1, 2j], [2j, 3]]),
        ("SPD", [[2, 1], [1, 2]], [[1, 1], [1, 1]]),
        ("HPD", [[2, 1j], [-1j, 2]], [[2, 1], [0, 2]]),
        ("SPSD", [[1, 1], [1, 1]], [[1, 2], [2, 1]]),
        ("FullRank", [[1e-20, 1e-20], [1, 2]], [[1, 2], [2, 4]]),
        ("Orthogonal", [[0.6, 0.8], [-0.8, 0.6]], [[2, 0], [0, 2]]),
        ("Permutation", [[0, 1], [1, 0]], [[1, 0], [1, 0]]),
        ("Positive", [[1, 2], [3, 4]], [[1, -2], [3, 4]]),
    ],
)
def test_check_verifies_each_property(declared, good, bad):
    program = gmc.compile(Matrix("M", (2, 2), declared))
    assert np.array_equal(program.run({"M": good}, check=True)["result"], good)
    with pytest.raises(gmc.PropertyError, match=f"M is declared {declared}"):
        program.run({"M": bad}, check=True)


def test_check_verifies_finiteness_and_flat_diagonals():
    with pytest.raises(gmc.PropertyError, match="B has an entry that is infinite or NaN"):
        SOLVE.run({"A": a, "B": b * np.inf}, check=True)
    with pytest.raises(gmc.NotPositiveDefiniteError):
        gmc.compile(Matrix("D", (2, 2), "Diagonal", "SPD")).run({"D": [1, -1]}, check=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.empty((90, 80)),
        lambda: np.empty((80, 90)).T,
        lambda: np.empty((90, 160))[:, ::2],
        lambda: np.empty((90, 80), complex),
    ],
)
def test_out_receives_the_result(make):
    out = make()
    out[...] = np.nan
    assert SOLVE.run({"A": a, "B": b}, out=out)["result"] is out
    assert_close(out, np.linalg.solve(a, b))


def test_out_may_be_an_input():
    target = b.copy()
    gmc.compile(A @ B).run({"A": a, "B": target}, out={"result": target})
    assert_close(target, a @ b)


@pytest.mark.parametrize(
    "out",
    [
        np.zeros((80, 90)),
        np.zeros((90, 80), "f4"),
        {"other": np.zeros((90, 80))},
        np.broadcast_to(0.0, (90, 80)),
    ],
)
def test_a_bad_out_is_refused_untouched(out):
    with pytest.raises(gmc.Error):
        SOLVE.run({"A": a, "B": b}, out=out)
    assert not np.any(out["other"] if isinstance(out, dict) else out)


@needs_engine
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("margin", [0, 3])
def test_with_out_a_warm_call_allocates_no_matrix(order, margin):
    lower, tall = Matrix("L", (300, 300), "LowerTriangular"), Matrix("T", (300, 200))
    program = gmc.compile(lower @ Matrix("G", (300, 300)).T @ tall @ Matrix("H", (200, 250)))
    arguments = {
        k: np.asarray(v, order=order)
        for k, v in random_arguments(program.operands.values()).items()
    }
    whole = np.zeros((300 + margin, 250 + margin), order=order)
    out = program.run(arguments, out=whole[margin:, margin:])["result"]
    assert_close(out, program.run(arguments)["result"])
    assert not whole[:margin].any() and not whole[:, :margin].any()
    tracemalloc.start()
    program.run(arguments, out=out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000 < tall.shape[0] * tall.shape[1] * 8


@needs_engine
def test_an_early_peak_does_not_add_to_the_result():
    shapes = {"P": (300, 400), "S": (400, 400), "Q": (400, 200), "R": (200, 500)}
    P, S, Q, R = (Matrix(*each) for each in shapes.items())
    program = gmc.compile(P @ inv(S) @ Q @ R)
    v = random_arguments([P, S, Q, R])
    gmc.release_workspace()
    tracemalloc.start()
    result = program(**v)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_close(result, v["P"] @ np.linalg.solve(v["S"], v["Q"]) @ v["R"])
    factors_and_solution = 8 * (400 * 400 + 400 * 200)
    assert peak < 1.2 * factors_and_solution < factors_and_solution + result.nbytes


def test_one_program_serves_several_threads():
    expression = inv(A) @ B @ B.T @ A
    program = gmc.compile(expression)
    inputs = [random_arguments([A, B], seed) for seed in range(8)] * 10
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda arguments: program(**arguments), inputs))
    for arguments, result in zip(inputs, results, strict=True):
        assert_close(result, Literal(arguments)(expression))


def test_the_printed_source_computes_the_same():
    module = {}
    exec(SOLVE.source("python"), module)
    assert_close(module["evaluate"](a, b), SOLVE(a, b))


def test_a_profile_has_the_time_of_each_step():
    program = gmc.compile(inv(A) @ B @ x)
    seconds = program.profile(VALUES)
    assert len(seconds) == len(program.steps) == 2 and min(seconds) > 0


def test_a_repeated_call_gives_what_the_first_gave():
    column, program = VALUES["x"], gmc.compile({"y": gmc.Scalar("s") * B @ x, "n": x.T @ x})
    calls = [
        (2.0, b, column),
        (np.float32(2), b.astype("f4"), column.astype("f4")),
        (2.0, b.T.copy().T, column[:, 0]),
        (3.0, b, column[::-1, 0]),
        (3, b.astype(">f8"), column),
        (1j, b, column),
    ]
    first = [gmc.compile(program._formula)(*call) for call in calls]
    for call, expected in [*zip(calls, first, strict=True)] * 3:
        for results in (program(*call), program(call[0], x=call[2], B=call[1])):
            assert list(map(type, results)) == list(map(type, expected))
            for result, value in zip(results, expected, strict=True):
                np.testing.assert_allclose(result, value, rtol=1e-4, strict=True)
    assert program._shortcuts_taken or not gmc.engine.is_ready()
    with pytest.raises(gmc.ArgumentError, match="no input 'X'"):
        program(2.0, b, X=column)
    SOLVE(a, b)
    with pytest.raises(gmc.SingularMatrixError, match="A is singular"):
        SOLVE(0 * a, b)


@pytest.mark.parametrize(
    ("cost", "total"),
    [
        ("flops", r"1,296,000 FLOPs"),
        ("time", r"[\d.]+ us"),
        (("bytes", "time"), r"\(180,000 bytes; [\d.]+ us\)"),
    ],
)
def test_costs_are_explained_with_units(cost, total):
    assert re.search(rf"cost \(.*\) {total}$", gmc.compile(A @ B, cost=cost).explain())


def test_a_notebook_shows_an_escaped_table():
    html = gmc.compile(Matrix("<b>", (90, 90)) @ B)._repr_html_()
    assert "<table>" in html and "gemm" in html and "&lt;b&gt;" in html and "<b>" not in html


def test_importing_gmc_loads_no_slow_library():
    code = (
        "import gmc, sys; print([m for m in ('pandas', 'matplotlib', 'scipy') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
