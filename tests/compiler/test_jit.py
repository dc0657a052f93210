import copy
import functools
import pickle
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


def conjugate_gradients(M, b):
    x, residual, direction, total = 0 * b, b, b, 0.0
    for _ in range(5):
        step = (residual @ residual) / (direction @ M @ direction)
        x, later = x + step * direction, residual - step * (M @ direction)
        direction = later + (later @ later) / (residual @ residual) * direction
        residual = later
        total += step
    return x, total


def repeated(step, count):
    return lambda A, h, x: functools.reduce(lambda x, _: step(A, h, x), range(count), x)


def taylor_step(A, h, x):
    term = x
    for order in range(1, 5):
        term = h / order * (A @ term)
        x = x + term
    return x


A32, v32 = A.astype("f4"), v.astype("f4")
FUNCTIONS = [
    (lambda A, B=None: A + B if isinstance(B, np.ndarray) else A, (A, B)),
    (lambda A, s: s * A if np.isscalar(s) and isinstance(s, float) else A, (A, 2.0)),
    (lambda A, v: A if np.isscalar(v) or not np.isscalar(v @ v) else -A, (A, v)),
    (lambda A: np.ndim(A) * np.shape(A)[0] * A if not np.iscomplexobj(A) else A, (A,)),
    (lambda A, n, kind: A - 0 + np.eye(n, dtype=kind), (A32, np.int64(6), np.float32)),
    (lambda A, X, v: (np.inner(A, X.T), np.inner(A, v), np.inner(2, X)), (A, X, v)),
    (lambda A: tuple(np.linalg.matrix_power(A, n) for n in (-2, 0, 3)), (A,)),
    (lambda A, c: A / (c.T @ c) * (c.T @ A @ c), (A, v[:, None])),
    (lambda A, v: inv(A) @ v, (np.eye(6, dtype="i1"), v32)),
    (lambda z: (z @ z) ** 0, (v + 1j,)),
    (conjugate_gradients, (M + 30 * np.eye(6), v)),
    (repeated(lambda A, h, x: x - h * (A @ x), 40), (A, 0.01, v)),
    # Neither the product of the scalars nor that of the matrices fits single precision.
    (repeated(lambda A, h, x: h * (A @ x), 4), (1e11 * A32, 1e-11, v32)),
    (repeated(lambda A, h, x: (h * A) @ x, 5), (1e11 * A32, 1e-11, v32)),
    (repeated(lambda A, h, x: A @ x / 1e4, 12), (1e4 * A32, 1, v32)),
    (repeated(lambda A, h, x: A @ x / h, 12), (1e30 * A, 1e30, v)),
    (taylor_step, (1e11 * A32, 1e-11, v32)),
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
        (lambda A, B: A @ B, (A > 0, B > 0), "logic on the Boolean A"),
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


def test_a_plan_sees_defaults_attributes_and_random_numbers():
    settings, normal = {"scale": 1.0}, np.random.normal

    def with_default(v, settings=settings):
        return settings["scale"] * v

    def with_attribute(v):
        return with_attribute.scale * v

    lookup, with_attribute.scale = settings.get, 1.0
    functions = [lambda v: with_default(v), with_attribute, lambda v: lookup("scale") * v]
    functions += [lambda v: np.random.rand() * v, lambda v: normal() * v]
    compiled = list(map(gmc.jit, functions))
    for scale in (1.0, 5.0):
        settings["scale"] = with_attribute.scale = scale
        for ours, theirs in zip(compiled, functions, strict=True):
            np.random.seed(int(scale))
            actual = ours(v)
            np.random.seed(int(scale))
            np.testing.assert_allclose(actual, theirs(v))


def test_a_traced_array_cannot_be_kept():
    class Filter:
        shape = (6, 6)

        @gmc.jit
        def predict(self, A):
            self.P = A @ self.P @ A.T

    state, kept = Filter(), []
    state.P = M
    with pytest.raises(gmc.TraceError, match="attribute P cannot be kept"):
        state.predict(A)
    assert state.P is M
    gmc.jit(lambda A: kept.append(A) or A)(A)
    with pytest.raises(gmc.TraceError, match="cannot be kept"):
        kept[0] @ v


@gmc.jit
def squared(A):
    return A @ A


def test_functions_and_programs_reach_other_processes():
    assert pickle.loads(pickle.dumps(squared)) is copy.deepcopy(squared) is squared
    left, right = gmc.Matrix("A", (6, 6)), gmc.Matrix("B", (6, 6))
    program = gmc.compile(sum([left**-2, right]), constants={"B": B}, cost="flops")
    np.testing.assert_allclose(pickle.loads(pickle.dumps(program))(A), inv(A @ A) + B)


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
