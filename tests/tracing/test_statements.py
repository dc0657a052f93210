"""Python's own semantics hold in a run, and in the copy of a function that has sites."""

from collections import namedtuple
from textwrap import indent
from types import SimpleNamespace

import numpy as np
import pytest

from support.jitted import assert_behaves_as, defined, eager, planned

A, v = np.random.default_rng(0).random((4, 4)) + np.eye(4), np.arange(4.0)
BODIES = [
    "k = 2\ndef g(): return k * A @ v\nk = 3\nB = A @ A\nreturn g(), B",
    "x = A @ v\ndef g():\n nonlocal x\n x = A @ x\nx = A @ x\ng()\nreturn A @ x",
    "fs = [lambda: A @ x for x in (v, 2 * v)]\nreturn [g() for g in fs]",
    "g = (A @ A @ x for x in (v, v))\nA = 2 * A\nreturn list(g), list(g)",
    "z = zip(A @ A, v)\nnext(z)\nreturn list(z)",
    "for i in range(40):\n try:\n  return A @ A @ v\n finally:\n  if i < 3: continue",
    "try:\n B = A @ A\n return B\nfinally:\n s.B = B @ B",
    "for i in range(40):\n B = A @ A\n if i == 35: break\nelse:\n B = None\nreturn B, i",
    "a, *b, c = A @ A\nb.append(a)\nreturn a, b, c",
    "l = [A @ A]\ns.l = l\nl.append(A @ v)\nreturn l is s.l, len(s.l)",
    "s.l.append(A @ A)\ns.l[-1] += 1\nreturn len(s.l), s.l[0] @ v",
    "l = s.l\nl += [A @ A]\nreturn l is s.l",
    "t = (A @ A, v)\nreturn t + t, t[::-1], 2 * [t[0]], Pair(*t), Pair(b=v, a=t[0]).a",
    "B = A @ A\nd = {'B': B, 1: [B.T]}\nB *= 2\nreturn d",
    "B = A @ A\nr = B[1]\nB += A\nr *= 2\nreturn B, r, B[1, 1]",
    "B = A @ A\nC = B.astype(float, copy=False)\nB += A\nreturn C, np.real(B) is B",
    "B = A @ A\nC = np.einsum('ij->ji', B)\nB += A\nreturn C",
    "B = A @ A\nA[0], A[1] = A[1], B[0]\nreturn A @ B",
    "x = A @ v\nv[:] = x\nx += 1\nv[0] = x[1]\nreturn x",
    "n = np.arange(4)\nn[0] = v @ A @ v\nreturn n",
    "n = np.arange(4)\nn += A @ A @ v",
    "v.flags.writeable = False\ns.x = A @ v\nv[0] = v @ A @ v",
    "out = np.zeros(4, 'f4')\nout += A @ A @ v\nout[0] = 1e300 * (v @ v)\nreturn out",
    "B = A @ A\ndel B\nreturn B",
    "B = A @ A\nreturn (A @ v)[(A @ v) > 3], B[[0, 2]], B[np.argmax(A @ v)], np.where(B > 2)",
    "x = float(v @ A @ v)\nreturn max(x, 1), min(x, 1), round(x), -x, x // 2, int(x) * A",
    "return [k * A @ v + k for k in (0, 1, -1, True, 2.5, 0.0, np.float32(2), 2**70, 1j)]",
    "return [np.linalg.matrix_power(A, k) @ v for k in range(-20, 20)][18:23]",
    "return {k: A @ A @ v * k for k in range(40) if k % 13 == 0}",
    "return [[A @ A @ v * j + i for j in range(i)] for i in range(9)][-1]",
    "return [(y := A @ A @ v * k) for k in range(3)], y",
    "return A @ spoil(A) @ A @ spoil(v), np.dot(A @ A, spoil(A))",
    "def g(a, /, b=2, *c, d=3, **e): return b * a @ a * d, c, e\nreturn g(A, 4, v, a=1), g(A, c=v)",
    "def g(a): return a @ a\nreturn g(A, a=A)",
    "class C:\n def m(self): return A @ A\ndef g(): pass\nreturn C.__qualname__, g.__qualname__",
    "import math as m\nB = A @ A\nmatch B.ndim:\n case 2: C = B @ v\nreturn m.pi * C",
    "Z = (A + 1j) @ A\nr = Z.real\nZ *= 2\nreturn r, Z.imag @ v, (A @ A).imag, (v @ v).real",
    "global G\nG = A @ A\ndef g():\n global G\n B = G @ G\n G = B\ng()\nreturn G @ v",
    "assert v @ A @ v < 0, (A @ A).shape",
    "return isinstance(A @ v, (list, np.ndarray)), type(v @ v), 1 < len(A @ A) < 3",
    "return A @ A @ v if hasattr(s, 'l') else v, hasattr(s, 'no')",
]


def spoil(array):
    memoryview(array.reshape(-1))[0] += 1
    return array


@pytest.mark.parametrize("wrap", [eager, planned])
@pytest.mark.parametrize("body", BODIES)
def test_it_behaves_as_the_plain_function(body, wrap):
    scope = {"np": np, "spoil": spoil, "Pair": namedtuple("Pair", "a b")}
    function = defined(f"def f(A, v, s):\n{indent(body, ' ')}\n", **scope)
    assert_behaves_as(function, (A, v, SimpleNamespace(l=[])), wrap(function), calls=3)
