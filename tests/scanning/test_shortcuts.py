"""A repeated call skips the general way, and still notices every change."""

from types import ModuleType

import numpy as np
import pytest

import gmc
from gmc.scanning import loop
from support.kernels import needs_engine
from support.recurrences import assert_same, check, normal

RANDOM = np.random.default_rng(2)
A, X, US = normal(RANDOM, (3, 3)) / 3, np.ones(3), normal(RANDOM, (6, 3))
GAIN = 0.5


def repeated(*arguments, **options):
    for _ in range(3):
        results = check(*arguments, **options)
    return results


class Model:
    def __init__(self):
        self.A = A

    def step(self, x, u):
        return self.A @ x + u, x


def nested(state, item):
    x, total = np.linalg.solve(A @ A.T + np.eye(3), state["x"]) + item[0], state["total"]
    return {"x": x, "total": total + x @ x}, [x, None, (x, total)]


@needs_engine
@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    ("step", "state", "nest"),
    [(nested, {"x": X, "total": 0.0}, lambda us: (us,)), (Model().step, X, lambda us: us)],
)
def test_any_length_takes_the_shortcut(monkeypatch, step, state, nest, reverse):
    lengths = (6, 1, 2, 3)
    expected = [check(step, state, nest(US[:n]), reverse=reverse) for n in lengths * 8]
    monkeypatch.setattr(loop.Loop, "__init__", None)
    got = [gmc.scan(step, state, nest(US[:n]), reverse=reverse) for n in lengths]
    for each, wanted in zip(got, expected, strict=False):
        assert_same(each, wanted)


def test_changes_are_noticed(monkeypatch):
    module, matrix, weights = ModuleType("settings"), A.copy(), {"u": [1.0]}
    module.B = A.T.copy()

    def step(x, u, shift=0.25):
        return GAIN * matrix @ x + weights["u"][0] * module.B @ u + shift * u, x

    def rebind(new):
        nonlocal matrix
        matrix = new

    for change in (
        lambda: matrix.__imul__(2),
        lambda: rebind(A.T),
        lambda: rebind(1j * A),
        lambda: rebind(A),
        lambda: monkeypatch.setitem(globals(), "GAIN", -0.5),
        lambda: weights["u"].insert(0, 3.0),
        lambda: setattr(module, "B", A),
        lambda: setattr(step, "__defaults__", (2.0,)),
    ):
        repeated(step, X, US)
        change()
        check(step, X, US)
    repeated(step, X, US)
    check(step, X, US.astype(complex))
    check(step, X, US, reverse=True)
    assert gmc.scan(step, X, US[:0])[1].shape == (0, 3)
    with pytest.raises(gmc.ShapeError):
        gmc.scan(step, X, US, length=5)


@needs_engine
def test_errors_and_declarations_after_a_shortcut():
    def step(x, M):
        return np.linalg.solve(M, x), x

    matrices, properties = np.tile(-np.eye(3), (5, 1, 1)), {"M": ["Symmetric"]}
    repeated(step, X, matrices, properties=properties)
    singular = matrices * (np.arange(5) != 3)[:, None, None]
    with pytest.raises(gmc.SingularMatrixError) as caught:
        gmc.scan(step, X, singular, properties=properties)
    assert caught.value.step == 3
    properties["M"][0] = "SPD"
    with pytest.raises(gmc.Error, match="definite"):
        gmc.scan(step, X, matrices, properties=properties)


def test_an_object_as_a_key_is_read_anew():
    weights = {(model := Model()): 0.5}

    def step(x, u):
        for each, weight in weights.items():
            x = weight * each.A @ x
        return x + u, x

    for model.A in (A, A.T):
        check(step, X, US, native=False)
