"""A replay that was recorded for some values is right for all that its guards admit."""

import textwrap
import weakref

import numpy as np
import pytest

from support.jitted import assert_behaves_as, defined, planned

rng = np.random.default_rng(0)
A, B = rng.standard_normal((2, 6, 6))
x = rng.standard_normal(6)


def in_pieces(body, **scope):
    source = textwrap.indent(f"print(end='')\ny = A @ B @ x\n{body}\n", " ")
    return defined(f"def f(A, B, x, o):\n{source}", np=np, **scope)


def assert_follows(body, *values):
    function = in_pieces(body)
    jitted = planned(function)
    for value in values:
        assert_behaves_as(function, (A, B, x, value), jitted)
    assert jitted.cache_info().misses


@pytest.mark.parametrize(
    ("expression", "values"),
    [
        ("np.asarray(A, o)", ("float64", "float32")),
        ("np.asarray(A, order=o)", "CF"),
        ("A.astype(o, copy=False)", ("float64", "float32")),
        ("A.astype(float, copy=o)", (0, 1)),
        ("A.astype(float, copy=o)", (1, 0)),
        ("np.exp(A, dtype=o)", ("float64", "float32")),
        ("np.exp(A, order=o)", "CF"),
        ("np.vecdot(A[:2], B[:2], axis=o)", (0, 1)),
        ("x[:1] + o", (range(2), range(3))),
        ("np.zeros(np.shape(o))", (range(2), range(3))),
    ],
)
def test_an_option_may_change_between_calls(expression, values):
    assert_follows(
        f"C = {expression}\nreturn y, C, C.shape, *([C + C] if C.ndim == 2 else [])", *values
    )


def test_an_option_decides_whether_a_result_is_a_view():
    assert_follows("C = A @ B\nflat = C.ravel(o)\nC += B\nreturn y, flat, C", "F", "C")


@pytest.mark.parametrize("text", ["'%s' % (o,)", "'%s %r' % (o, x)", "'%s' % [o]", "'%d' % (o,)"])
def test_formatting_sees_values(text):
    assert_follows(f"return y, {text}", 1, 2, 2.5)


@pytest.mark.parametrize("expression", ["list(reversed(zip(x, x)))", "sum(['a'], '')"])
def test_a_builtin_refuses_what_python_does(expression):
    assert_follows(f"x[:] = y\nz = {expression}\nreturn z", None)


def test_an_inner_function_may_declare_a_global():
    inner = "def h():\n A = B @ B @ y\n def g():\n  global A\n  return A\n return g()\nreturn h()"
    assert_behaves_as(in_pieces(inner, A="global"), (A, B, x, None))


@pytest.mark.parametrize("between", ["", "print(end='')"])
@pytest.mark.parametrize("use", ["np.ascontiguousarray(d)", "d.ravel()", "d", "d[1:]"])
def test_a_planned_diagonal_is_like_numpys(use, between):
    assert_follows(f"d = np.diag(A @ B)\n{between}\ne = {use}\ne[0] = 1\nreturn y, d, e", None)


@pytest.mark.parametrize("holder", ["(made, 1)", "[[made]]", "{'a': made}", "made.close"])
def test_a_variable_that_is_never_read_keeps_its_objects(holder):
    class Resource:
        def close(self):
            pass

    body = (
        "made = Resource()\nalive = ref(made)\n"
        f"z = A @ B @ y\nheld = {holder}\nmade = None\nprint(end='')\nreturn z, alive() is None"
    )
    assert_behaves_as(in_pieces(body, Resource=Resource, ref=weakref.ref), (A, B, x, None))
