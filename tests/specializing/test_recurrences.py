"""The built loop over the steps gives what the plain loop gives."""

import numpy as np
import pytest

import gmc
from gmc.specializing import compilers
from support.recurrences import check, normal

RANDOM = np.random.default_rng(3)


def step(state, M):
    x, y, total = state
    z = np.linalg.solve(M, x) + y / 4
    return (z, x, total + z @ z), z


@pytest.mark.parametrize(("order", "dtype"), [(2, "d"), (3, "f"), (5, "d")])
def test_long_runs_with_doubtful_steps(builds, order, dtype):
    matrices = (4 * np.eye(order) + normal(RANDOM, (9001, order, order)) / 4).astype(dtype)
    state = (*normal(RANDOM, (2, order), dtype), np.zeros((), dtype)[()])
    # Built code leaves such a pivot to the engine.
    matrices[[0, 3, 4, 8, 5000], 0, 0] = np.finfo(dtype).max / 2
    for given in (matrices, matrices[:2], matrices[:7], matrices[:20].mT):
        check(step, state, given, specialize=True)
    check(step, state, matrices[:12], specialize=True, reverse=True)
    assert builds and all(builds)
    matrices[7777] = 0
    with pytest.raises(gmc.SingularMatrixError) as caught:
        gmc.scan(step, state, matrices, specialize=True)
    assert caught.value.step == 7777


def test_flags_in_cc_do_not_hide_the_code_or_its_checks(monkeypatch):
    monkeypatch.setenv(
        "CC", f"{next(compilers.available()).command[0]} -ffast-math -fvisibility=hidden"
    )
    assert "__FAST_MATH__" not in next(compilers.available()).macros
    check(lambda x, u: (x / 2 + u, x), np.ones(2), normal(RANDOM, (4, 2)), specialize=True)
