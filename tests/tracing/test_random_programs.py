"""Random programs of algebra, views, mutation, branches, errors and state, against NumPy."""

import random
import re
from textwrap import indent
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from gmc.tracing import costs
from support.jitted import assert_behaves_as, defined, eager, planned
from support.trials.structures import structure_at_any_size

ORDER = 4
# M and V are a matrix and a vector, m and v places that hold one, S a scalar, and D is definite.
FORMULAS = {
    "M": """M @ M; M @ M; np.dot(M, M); (M).dot(M); (M + M); (M - M); (M).T; (S * M); (M / 2)
        (-M); (M).copy(); np.asarray(M); np.outer(V, V); (M * V); ((V)[:, None] * M); np.diag(V)
        np.linalg.inv(D); np.linalg.solve(D, M); np.eye(n); np.einsum('ij,kj->ik', M, M)
        helper(M, M); (M)[:]; np.linalg.matrix_power(M, 2); (0 * M)""",
    "V": """(M @ V); (V @ (M)); (V + V); (V - V); (S * V); np.linalg.solve(D, V); np.diag(M)
        (V).copy(); (V)[None, :].T.reshape(-1)""",
    "S": "0.5; h; (V @ V / 4); (np.trace(M) / 4); (h * h); np.linalg.slogdet(D)[1]",
    "D": "definite(M)",
}
OTHERS = {
    "M": """np.tanh(M); (M * M); (M)[::-1]; np.tril(M); np.linalg.cholesky(D); scipy.linalg.inv(D)
        scipy.linalg.solve(D, M, assume_a='pos'); scipy.linalg.solve_triangular(D, M)
        scipy.linalg.cho_solve(scipy.linalg.cho_factor(D), M); np.array(M); [M, M][1]
        scipy.linalg.lu_solve(scipy.linalg.lu_factor(D), M); np.linalg.inv(singular)
        (M if S > 0.123 else M); spoil(M); (lambda: a.T)(); s.computed; (M)[:, ::-1][::-1]
        np.kron((M)[:2, :2], (M)[2:, 2:]); np.hstack([M, M])[:, 2:6]; np.ascontiguousarray(M)
        np.triu(scipy.linalg.cho_factor(np.kron((D)[:2, :2], (D)[2:, 2:]))[0])""",
    "V": """(M)[0]; (M)[:, 1]; (M).sum(axis=0); np.linalg.solve(singular, V); (M)[1:][0]
        (V)[::-1]; np.linalg.lstsq(D, V)[0]""",
    "S": "float(S); (M)[1, 0]",
    "D": "definite(M)",
}
LOCALS = {"m": ["a", "b", "c", "e"], "v": ["u", "w"]}
PLACES = {"m": [*LOCALS["m"], "s.P", "s.Q", "d['k']", "pair[0]"], "v": [*LOCALS["v"], "s.x"]}
PURE_STATEMENTS = "m = M; m = M; v = V; m, v = M, V; m = m = M; m += M; m *= S; v -= V"
STATEMENTS = f"""{PURE_STATEMENTS}; m[0] = V; m[1:, :2] *= 0.5; m.T[0] += V; v[:] = V; m.fill(0.25)
    np.add(M, M, out=m); log.append(M); log.append((V, S)); m.ravel()[::5] += 1; M; s.count += 1
    np.fill_diagonal(m, S); log.append(m is m); raise KeyError(h); return M, V; m[9]"""
BLOCKS = [
    "if S > 0.123:\nB\nelse:\nB",
    "for _ in range(2):\nB",
    "for v in (V, V):\nB",
    "try:\nB\nexcept np.linalg.LinAlgError:\nB",
    "try:\nB\nexcept (KeyError, IndexError):\nB\nfinally:\n    s.count += 1",
    "with np.errstate(all='ignore'):\nB",
]
# A pass leaves most operands as they are, until one is changed in one of these ways.
PASSES = """out[i] = M; out[i] += M; out[i, 0] = V; log.append(M); log.append(V); log.append((M, S))
    w = np.linalg.solve(D, np.tanh(w)); w = M @ np.tanh(w); c = M; log.append((M) @ np.tanh(c))
    log.append(np.linalg.solve(D + (i + 1) * np.eye(n), V)); log.append(np.sum(M * (M), axis=1))
    log.extend([M * k for k in (1.0, 2.0, 3.0)]); log.append(M.T)
    c = np.linalg.cholesky(D); c[0] *= 2; c = np.linalg.inv(D); c *= 0.5; s.last = M"""
CHANGES = """m[1, 2] += 0.25; m.T[0] *= 0.5; alias[0] += 0.25; spoil(m); spoil(v); v *= 0.5; h = -h
    m = m.T; m = 0.5 * m; np.negative(m, out=m); memoryview(u)[1] = 0.125; hidden(); m *= 0.5
    s.Q, s.P = s.P, s.Q
    m[0, 0] = np.nan; m = m.copy('F'); c.fill(0.25); out[i - 1] = 0"""
LOOPS = ["for i in range(6):\nL", "i = -1\nwhile (i := i + 1) < 6:\nL"]


def helper(left, right):
    product = left @ right
    product -= right
    return product


def definite(matrix):
    return matrix @ matrix.T / (1 + np.trace(matrix @ matrix.T)) + np.eye(ORDER)


def spoil(matrix):
    """Changes its argument out of sight, in a generator."""
    return next(np.multiply(each, 0.5, out=each) for each in [matrix])


class State(SimpleNamespace):
    @property
    def computed(self):
        self.count += 1
        return self.P @ self.Q


def options(text):
    return [each.strip() for each in text.replace("\n", ";").split(";")]


class Writer:
    def __init__(self, seed, is_pure):
        self.random = random.Random(seed)
        self.is_pure = is_pure
        self.places = LOCALS if is_pure else PLACES

    def fill(self, template, depth):
        def replacement(match):
            symbol = match[0]
            if symbol == "B":
                return indent(self.block(depth - 1, 2), "    ")
            if symbol in "mv" or (symbol in "MV" and self.random.random() > 0.4 * depth):
                return self.random.choice(self.places[symbol.lower()])
            is_formula = self.is_pure or self.random.random() < 0.7
            chosen = self.random.choice(options((FORMULAS if is_formula else OTHERS)[symbol]))
            return self.fill(chosen, depth - 1)

        return re.sub(r"(?<![\w.'])[MVSDmvB](?![\w'])", replacement, template)

    def block(self, depth, most):
        statements = options(PURE_STATEMENTS if self.is_pure else STATEMENTS)
        lines = []
        for _ in range(self.random.randint(1, most)):
            nests = depth > 1 and not self.is_pure and self.random.random() < 0.25
            lines.append(self.fill(self.random.choice(BLOCKS if nests else statements), 2))
        return "\n".join(lines)

    def function(self):
        parameters = "a, b, u, h, n" + ("" if self.is_pure else ", s, d, pair, log, singular")
        start = self.random.choice(["c, e, w = a @ b, b.T, 2 * u", "c, e, w = a + b, a @ a, b @ u"])
        end = self.fill(self.random.choice(["M", "M, V", "S, m, m", "c, e, w"]), 2)
        body = indent(f"{start}\n{self.block(2, 3 if self.is_pure else 7)}\nreturn {end}", "    ")
        return f"def f({parameters}):\n{body}\n"


class LoopWriter(Writer):
    def block(self, depth, most):
        choose = self.random.choice
        lines = [self.fill(choose(options(PASSES)), 2) for _ in range(self.random.randint(1, 3))]
        for _ in range(self.random.randint(1, 2)):
            when = choose(["i == 3", "i == 4", "i % 2", "np.sum(out[i]) * 0 + i == 3", "True"])
            change = f"if {when}:\n    {self.fill(choose(options(CHANGES)), 0)}"
            lines.insert(self.random.randint(0, len(lines)), change)
        start = "out, alias = np.zeros((6, n, n)), a[::-1]\nhidden = lambda: spoil(alias)"
        loop = choose(LOOPS).replace("L", indent("\n".join(lines), "    "))
        return f"{start}\n{loop}\nlog.append(out)"


def check_program(seed, is_pure, wrap, writer=Writer):
    source = writer(seed, is_pure).function()
    rng = np.random.default_rng(seed)
    a, b, p, q = rng.uniform(-0.5, 0.5, (4, ORDER, ORDER))
    a, b, p, q, u = a.copy(), b.copy("F"), p.copy(), q.copy(), rng.uniform(-0.5, 0.5, ORDER)
    arguments = (a, a if seed % 5 == 0 else b, u, 0.7, ORDER)
    if not is_pure:
        state = State(P=p, Q=a if seed % 3 == 0 else q, x=u.copy(), count=0)
        arguments += (state, {"k": q}, [p], [], np.ones((ORDER, ORDER)))
    scope = {"np": np, "scipy": scipy, "helper": helper, "definite": definite, "spoil": spoil}
    function = defined(source, **scope)
    try:
        assert_behaves_as(function, arguments, wrap(function), tolerance=1e7)
    except AssertionError as error:
        error.add_note(source)
        raise


@given(st.integers(0, 2**32), st.sampled_from([planned, planned, eager]))
def test_a_program_with_effects_behaves_as_it_does_undecorated(seed, wrap):
    check_program(seed, False, wrap)


@given(st.integers(0, 2**32))
def test_slices_and_blocks_of_any_size_behave_as_they_do_undecorated(seed):
    with structure_at_any_size():
        check_program(seed, False, planned)


def check_loop(seed):
    """Whatever can be kept is kept, however small it is."""
    with patch.multiple(costs, KEEPING=-1.0, COMPARED_BYTE=0.0):
        check_program(seed, False, [planned, eager][seed % 2], LoopWriter)


@given(st.integers(0, 2**32))
def test_a_loop_notices_every_change_of_an_operand(seed):
    check_loop(seed)


@given(st.integers(0, 2**32))
def test_a_formula_behaves_as_it_does_undecorated(seed):
    check_program(seed, True, planned)
