"""Steps for `gmc.scan`, and the plain loop that it must agree with."""

import numpy as np
from numpy.linalg import inv

import gmc


def mapped(function, *nests):
    first = nests[0]
    assert all(type(each) is type(first) for each in nests) or not isinstance(
        first, tuple | list | dict
    )
    if first is None:
        assert all(each is None for each in nests)
        return None
    if isinstance(first, dict):
        assert all(each.keys() == first.keys() for each in nests)
        return {key: mapped(function, *(each[key] for each in nests)) for key in first}
    if isinstance(first, tuple | list):
        items = [mapped(function, *each) for each in zip(*nests, strict=True)]
        return getattr(type(first), "_make", type(first))(items)
    return function(*nests)


def copied(nest):
    return mapped(lambda a: a.copy() if isinstance(a, np.ndarray) else a, nest)


def plain_scan(step, state, sequences=None, length=None, reverse=False):
    lengths = [length]
    mapped(lambda a: lengths.append(len(a)), sequences)
    outputs = [None] * lengths[-1]
    for t in range(lengths[-1])[:: -1 if reverse else 1]:
        state, outputs[t] = step(copied(state), copied(mapped(lambda a, t=t: a[t], sequences)))
    return state, mapped(lambda *rows: np.stack(np.broadcast_arrays(*rows)), *outputs)


def assert_same(got, wanted, tolerance=None):
    def compare(a, b):
        assert type(a) is type(b)
        assert (np.shape(a), np.result_type(a)) == (np.shape(b), np.result_type(b))
        limit = tolerance or (2e-4 if np.result_type(b).char in "fF" else 1e-10)
        np.testing.assert_allclose(a, b, rtol=0, atol=limit * (1 + np.nanmax(np.abs(b))))

    mapped(compare, got, wanted)


def check(step, state, sequences=None, *, length=None, reverse=False, native=True, **options):
    """The scan agrees with the loop, on the route that is expected, and changes no input."""
    before = copied((state, sequences))
    options |= {"length": length, "reverse": reverse}
    got = gmc.scan(step, state, sequences, strict=native and gmc.engine.is_ready(), **options)
    mapped(np.testing.assert_array_equal, (state, sequences), before)
    assert_same(got, plain_scan(step, state, sequences, length, reverse))
    if not native:
        assert gmc.scan.explain(step, state, sequences, **options).startswith("Route: Python loop")
    return got


def normal(random, shape, dtype=float):
    values = random.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * random.standard_normal(shape)
    return values.astype(dtype)


def model(random, n, m, dtype=float, series=()):
    """F, Q, H and R of a stable system."""
    F = 0.9 * np.linalg.qr(normal(random, (*series, n, n), dtype))[0]
    return F, np.eye(n, dtype=dtype), normal(random, (*series, m, n), dtype), np.eye(m, dtype=dtype)


def kalman(F, Q, H, R):
    """It takes columns, or stacks of them. The state ends with a log-likelihood."""

    def step(state, z):
        x, P, total = state
        x, P = F @ x, F @ P @ F.conj().mT + Q
        S, residual = H @ P @ H.conj().mT + R, z - H @ x
        K = P @ H.conj().mT @ inv(S)
        x = x + K @ residual
        fit = residual.conj().mT @ np.linalg.solve(S, residual)
        fit = np.linalg.trace(fit) if fit.ndim > 2 else np.trace(fit)
        total = total - 0.5 * (fit + np.linalg.slogdet(S)[1])
        return (x, P - K @ H @ P, total), (x, S)

    return step
