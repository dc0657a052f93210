import types

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import gmc

rng = np.random.default_rng(0)
A, B = rng.standard_normal((2, 6, 6)) + 3 * np.eye(6)
X, v, w = rng.standard_normal((6, 3)), rng.standard_normal(6), rng.standard_normal(6)
M = A @ A.T
inv, solve = np.linalg.inv, np.linalg.solve

FUNCTIONS = [
    (lambda X, M, y: inv(X.T @ inv(M) @ X) @ X.T @ inv(M) @ y, (X, M, v)),
    (lambda A, v: v @ A, (A, v)),
    (lambda A, v, w: v @ A @ w, (A, v, w)),
    (lambda v, w: v.T @ w * v - np.dot(2, w) / (v @ v), (v, w)),
    (lambda A, X: solve(A, X).T.dot(X), (A, X)),
    (lambda A, v: solve(A + 0.5 * np.eye(len(A)), -v), (A, v)),
    (lambda A, s: inv(A - s**2 * np.eye(A.shape[0])) / s, (A, 0.3)),
    (lambda A, n: A + np.eye(n), (A, 6)),
    (lambda A, B, v: (A @ B, np.outer(v, v) - A, v @ v), (A, B, v)),
    (lambda A, v: np.diag(v) @ A @ v, (A, v)),
    (lambda A, B: A.conj().T @ solve(B, A), (A + 1j * B, B)),
    (lambda A, B: 2 * A @ B, (A.astype("f4"), B.astype("f4"))),
    (lambda A, s: s * A, (A.astype("f4"), 2.0)),
    (lambda A: A + np.eye(6), (A.astype("f4"),)),
    (lambda A: 1j * A, (A,)),
    (lambda A: A @ np.ones(6), (A,)),
    (lambda *ms: np.linalg.multi_dot(ms), (v, A, B, w)),
    (lambda A, c: A @ c, (A, v[:, None])),
    (lambda A, B: A @ B, (np.ones((3, 0)), np.ones((0, 4)))),
    (lambda A, B: A @ B, (np.ones((0, 3)), np.ones((3, 4)))),
    (lambda A: A, (A,)),
    (lambda A, B: sum([A, B]) + np.eye(6, dtype=A.dtype), (A.astype("f4"), B.astype("f4"))),
    (lambda A, B: (A @ A, B + np.eye(6), 1j * A), (A.astype("f4"), B.astype("f4"))),
]


@pytest.mark.parametrize(("function", "arguments"), FUNCTIONS)
def test_results_have_numpys_values_shapes_and_types(function, arguments):
    compiled, expected = gmc.jit(function), function(*arguments)
    for _ in range(2):
        actual = compiled(*arguments)
        assert type(actual) is type(expected)
        pairs = (
            zip(actual, expected, strict=True)
            if isinstance(actual, tuple)
            else [(actual, expected)]
        )
        for ours, theirs in pairs:
            np.testing.assert_allclose(
                ours, theirs, rtol=1e4 * np.finfo(ours.dtype).eps, atol=1e-12, strict=True
            )
    assert compiled.cache_info().misses == 1


def test_properties_reach_the_plan_and_the_check():
    def function(M, v):
        return solve(M, v)

    assert [step.kernel for step in gmc.jit(M="SPD")(function).program(M, v).steps] == ["posv"]
    assert "trsv" in gmc.jit(function, M=("LowerTriangular", "FullRank")).explain(v=v, M=M)
    with pytest.raises(gmc.PropertyError, match="M is declared SPD"):
        gmc.jit(function, M="SPD", check=True)(A, v)
    with pytest.raises(gmc.ArgumentError, match="Did you mean 'M'"):
        gmc.jit(function, m="SPD")


def update_in_place(A, v):
    A += A


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (lambda A, B: A * B, (A, B), r"elementwise product \(\*\) of A .* and B"),
        (lambda A, B: A / B, (A, B), "division"),
        (lambda A, v: A + v, (A, v), "broadcasts A"),
        (lambda A: A + 1, (A,), "broadcasts"),
        (lambda A: A**2, (A,), r"\*\*"),
        (lambda A: A[0], (A,), "indexing on A"),
        (lambda A: np.exp(A), (A,), "np.exp"),
        (lambda A: np.linalg.det(A), (A,), "np.det"),
        (lambda A: A.transpose(1, 0), (A,), "transpose with these arguments"),
        (lambda A: A.sum(), (A,), r"\.sum"),
        (lambda A: np.add.reduce(A), (A,), "reduce"),
        (lambda A: np.dot(A, A, out=np.empty((6, 6))), (A,), "np.dot with these arguments"),
        (lambda A: scipy.linalg.inv(A), (A,), "cannot trace"),
        (lambda v: v if v @ v > 0 else -v, (v,), "comparison"),
        (update_in_place, (A, v), "in place"),
        (lambda A: None, (A,), "must return arrays"),
        (lambda S, v: S @ v, (np.ones((2, 6, 6)), v), "S has the shape .* stacks"),
        (lambda S, v: S @ v, (scipy.sparse.eye_array(6), v), "S is sparse"),
        (lambda S, v: S @ v, (np.ma.masked_less(A, 0), v), "S is a masked array"),
        (lambda S, v: S @ v, (A.view(np.matrix), v), "S is an np.matrix"),
    ],
)
def test_what_cannot_be_traced_is_named(function, arguments, message):
    with pytest.raises(gmc.Error, match=message):
        gmc.jit(function)(*arguments)


def test_the_cache_is_bounded_and_keyed_by_shape_and_type():
    square = gmc.jit(lambda A: A @ A, cache_size=3)
    for order in (2, 3, 2, 4, 5):
        assert np.array_equal(square(np.eye(order)), np.eye(order))
    square(np.eye(5, dtype="f4"))
    assert square.cache_info() == (1, 5, 3, 3)


def test_a_plan_never_goes_stale():
    weights, factor, settings = np.ones((6, 6)), 2.0, types.SimpleNamespace(shift=1.0)
    closed_over_array = gmc.jit(lambda v: weights @ v)
    closed_over_number = gmc.jit(lambda v: factor * v)
    reads_attribute = gmc.jit(lambda v: settings.shift * v)
    for _ in range(2):
        np.testing.assert_allclose(closed_over_array(v), weights @ v)
        np.testing.assert_allclose(closed_over_number(v), factor * v)
        np.testing.assert_allclose(reads_attribute(v), settings.shift * v)
        weights[0], factor, settings.shift = 7, 3.0, 5.0


def test_methods_and_nested_calls():
    double = gmc.jit(lambda A: 2 * A)

    class Model:
        scale = 3.0

        @gmc.jit
        def apply(self, A, *, v):
            return self.scale * double(A) @ v

    np.testing.assert_allclose(Model().apply(A, v=v), 6 * A @ v)


CHAINS = [
    [A, B, X],
    [v, A, X],
    [A, B, v],
    [v, A, B, w],
    [A, B],
    [v, w],
    [v, A],
    [2.0, A],
    [np.ones((2, 3, 6)), A],
    [np.ones((3, 0)), np.ones((0, 4)), np.ones((4, 2))],
    [np.ones((0, 6)), A, B],
    [A.astype("f4"), B.astype("f4"), X.astype("f4")],
    [A, B + 1j, X.astype("i4")],
    [np.full((2, 2), 2**20 + 1)] * 3,
    [A.tolist(), B, X],
    [v[None], A, w[:, None]],
    [A.astype(">f8"), B, X],
]


@pytest.mark.parametrize("arrays", CHAINS)
def test_multi_dot_is_a_drop_in(arrays):
    expected, actual = np.linalg.multi_dot(arrays), gmc.multi_dot(arrays)
    assert type(actual) is type(expected)
    np.testing.assert_allclose(
        actual, expected, rtol=1e-4 if expected.dtype == "f4" else 1e-11, strict=True
    )


def test_multi_dot_out():
    for arrays, out in (([A, B, X], np.empty((6, 3))), ([A, B, v], np.empty(6))):
        assert gmc.multi_dot(arrays, out=out) is out
        np.testing.assert_allclose(out, np.linalg.multi_dot(arrays))


@pytest.mark.parametrize(
    ("arrays", "options", "error"),
    [
        ([A], {}, ValueError),
        ([A, v, B], {}, np.linalg.LinAlgError),
        ([A, X, B], {}, ValueError),
        ([A, B, A], {"out": np.empty((6, 6), "f4")}, ValueError),
    ],
)
def test_multi_dot_fails_as_numpy_does(arrays, options, error):
    for function in (np.linalg.multi_dot, gmc.multi_dot):
        with pytest.raises(error) as caught:
            function(arrays, **options)
    assert isinstance(caught.value, gmc.Error)
