"""A program as the step."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import gmc
from gmc.scanning.compiling import Compiled, Step
from support.recurrences import assert_same, normal, plain_scan

TEXT = """
Matrix A(3, 3)
Matrix D(3, 3) <Diagonal>
Matrix P(3, 3) <SPD>
ColumnVector x(3)
ColumnVector u(3)
Scalar total
gain = inv(P + A*A^T) * D
next_x = gain*x + u
next_P = A*P*A^T + D*D
sum = total + x^T*u
"""
PROGRAM = gmc.compile(TEXT)
STRICT = {"strict": gmc.engine.is_ready()}


def problem(dtype=float, series=(), column=()):
    random = np.random.default_rng(2)
    constants = {"A": normal(random, (3, 3), dtype) / 3, "D": np.arange(1, 4, dtype=dtype)}
    state = {"x": np.ones((*series, 3, *column), dtype), "P": np.eye(3, dtype=dtype), "total": 0.0}
    return constants, state, {"u": normal(random, (5, *series, 3, *column), dtype)}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("series", "column"), [((), ()), ((), (1,)), ((9,), (1,))])
def test_by_name(dtype, series, column):
    constants, state, items = problem(dtype, series, column)

    def step(state, item):
        results = PROGRAM.run(state | item | constants)
        return {"x": results["next_x"], "P": results["next_P"], "total": results["sum"]}, results

    wanted = plain_scan(step, state, items, reverse=True)
    options = {"carry": {"total": "sum"}, "reverse": True, **STRICT}
    assert_same(gmc.scan(PROGRAM, state, items, constants=constants, **options), wanted)
    folded = gmc.compile(TEXT, constants=constants)
    assert_same(gmc.scan(folded, state, items, outputs="gain", **options)[1], wanted[1]["gain"])
    assert gmc.scan(folded, state, items, outputs=(), **options)[1] == {}


def test_by_position():
    x, u, A = gmc.Matrix("x", (2, 1)), gmc.Matrix("u", (2, 1)), gmc.Matrix("A", (2, 2))
    program, a = gmc.compile({"y": A @ x + u, "size": x.T @ x}), np.array([[0, 1.0], [2, 0]])
    given = np.array([1, 2]), np.arange(8).reshape(4, 2)
    wanted = plain_scan(lambda x, u: program(a, x, u), *given)
    assert_same(gmc.scan(program, *given, constants={"A": a}, **STRICT), wanted)


def test_a_singular_matrix():
    constants, state, items = problem()
    constants = {"A": np.zeros((3, 3)), "D": np.array([1.0, 0, 1])}
    with pytest.raises(gmc.NotPositiveDefiniteError, match="step 1"):
        gmc.scan(PROGRAM, state, items, constants=constants, carry={"total": "sum"})


def test_integers_that_would_change():
    program = gmc.compile(gmc.Scalar("a") - gmc.Scalar("b"))
    with pytest.raises(gmc.ArgumentError, match="floating point would change"):
        gmc.scan(program, 0.0, np.array([1, 2**53 + 1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"carry": {}}, "Which output is the next total"),
        ({"carry": {"total": "sun"}}, "no output 'sun'.*'sum'"),
        ({"carry": {"totl": "sum"}}, "no state 'totl'"),
        ({"constants": {}}, "No value is given for A, D"),
        ({"constants": {"x": 1}}, "x is given twice"),
        ({"constants": {"B": 1}}, "no input 'B'"),
        ({"constants": [1]}, "must be dicts"),
        ({"outputs": ["gains"]}, "no output 'gains'"),
        ({"rewrites": "all"}, "for gmc.compile"),
    ],
)
def test_wrong_arguments(options, message):
    constants, state, items = problem()
    with pytest.raises(gmc.ArgumentError, match=message):
        gmc.scan(
            PROGRAM, state, items, **{"constants": constants, "carry": {"total": "sum"}} | options
        )


def test_a_wrong_shape():
    constants, state, items = problem()
    with pytest.raises(gmc.ShapeError, match="x must have the shape"):
        gmc.scan(
            PROGRAM, state | {"x": np.ones(4)}, items, constants=constants, carry={"total": "sum"}
        )


def test_a_symmetric_state_does_not_drift(monkeypatch):
    F, H, P = gmc.Matrix("F", (4, 4)), gmc.Matrix("H", (1, 4)), gmc.Matrix("P", (4, 4), "SPD")
    predicted = F @ P @ F.T + 1e-4 * gmc.Identity(4)
    gain = predicted @ H.T @ gmc.inv(H @ predicted @ H.T + 1)
    program = gmc.compile((gmc.Identity(4) - gain @ H) @ predicted)
    f, h = 1.2 * np.triu(np.ones((4, 4))), np.array([[1, 0.1, 0.2, 0.3]])
    wanted = scipy.linalg.solve_discrete_are(f.T, h.T, 1e-4 * np.eye(4), np.eye(1))
    for _ in ("on the engine", "in Python"):
        last, _ = gmc.scan(program, np.eye(4), length=300, constants={"F": f, "H": h})
        np.testing.assert_allclose(f @ last @ f.T + 1e-4 * np.eye(4), wanted, 1e-8)
        monkeypatch.setattr(Step, "compiled", lambda *_: Compiled(None, "a test", None))


@pytest.mark.parametrize("declared", [{}, {"widths": (1, 1)}, {"density": 0.05}])
def test_band_and_sparse_matrices(declared):
    A, x = gmc.Matrix("A", (60, 60), **declared), gmc.Matrix("x", (60, 1))
    a = scipy.sparse.diags_array([1.0, 4, 2], offsets=[-1, 0, 1], shape=(60, 60), format="csr")
    wanted = np.linalg.matrix_power(a.toarray(), -3) @ np.ones(60)
    for constants in ({"A": a}, {"A": a.toarray()}):
        for ahead, later in ((constants, None), (None, constants)):
            program = gmc.compile(gmc.inv(A) @ x, constants=ahead)
            last, _ = gmc.scan(program, np.ones(60), length=3, constants=later)
            np.testing.assert_allclose(last, wanted)


def test_slices_and_blocks():
    X, U = gmc.Matrix("X", (4, 4)), gmc.Matrix("U", (2, 2))
    program = gmc.compile({"Y": gmc.kron(U, X[:2, 2:]) / 4 + X, "corner": X[1:3, :1]})
    given = np.eye(4)[::-1], normal(np.random.default_rng(0), (5, 2, 2))
    wanted = plain_scan(lambda x, u: (np.kron(u, x[:2, 2:]) / 4 + x, x[1:3, :1]), *given)
    state, outputs = gmc.scan(program, {"X": given[0]}, {"U": given[1]}, carry={"X": "Y"})
    assert_same((state["X"], outputs["corner"]), wanted)
