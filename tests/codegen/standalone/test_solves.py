"""Standalone solves are as accurate as LAPACK's, and report what they cannot solve."""

import itertools

import numpy as np
import pytest
import scipy.linalg

import gmc
from gmc import Matrix, inv
from support.accuracy import conditioned
from support.standalone import SANITIZED, Built

KINDS = ("FullRank", "SPD", "LowerTriangular", "Diagonal")
SOLVES = [
    *itertools.product(KINDS[:2], (2, 3, 5, 13), ("f4", "f8")),
    *itertools.product(KINDS, (1,), ("f8",)),
    *itertools.product(KINDS[2:], (13,), ("f4", "f8")),
]
FUSED = ["-O2", "-march=native", "-ffp-contract=fast"]


@pytest.fixture(scope="module", params=[SANITIZED, FUSED], ids=["plain", "fused"])
def solve(request, tmp_path_factory):
    """Gives the status and the solution for each matrix, with ones on the right by default."""
    programs = [
        gmc.compile(inv(Matrix("A", (n, n), kind)) @ Matrix("b", (n, 1)), dtype=dtype)
        for kind, n, dtype in SOLVES
    ]
    built = Built(tmp_path_factory.mktemp("solves"), programs, request.param)

    def run(kind, matrices, dtype="f8", b=None):
        calls = [
            (
                SOLVES.index((kind, len(a), dtype)),
                {"A": a, "b": np.ones(len(a)) if b is None else b},
            )
            for a in matrices
        ]
        return [(status, x[:, 0]) for status, (x,) in built.run(calls)]

    return run


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_every_matrix_of_lower_rank_is_reported(solve, dtype):
    rng = np.random.default_rng(0)
    general, definite = [[[1, 2], [3, 6]], np.arange(1, 10).reshape(3, 3)], [[[3, 3], [3, 3]]]
    for n in (2, 3, 5, 13) * 100:
        left, right = rng.integers(-9, 10, (2, n, n - 1))
        rows, columns = 2.0 ** rng.integers(-8, 9, (2, n))
        general += [left @ right.T, left @ right.T * np.outer(rows, columns)]
        general.append(rng.standard_normal((n - 1, n))[rng.permutation(n) % (n - 1)])
        general.append(general[-1].T)
        definite += [left @ left.T, left @ left.T * np.outer(rows, rows)]
    assert {status for status, _ in solve("FullRank", general, dtype)} == {1}
    assert {status for status, _ in solve("SPD", definite, dtype)} == {1}


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_pivot_within_rounding_of_zero_is_reported(solve, dtype):
    x, y = np.array([0.1, 0.3]), np.array([0.7, 1.1])
    scales = np.random.default_rng(0).uniform(1, 2, 200)
    for kind, a in (("FullRank", np.outer(x, y)), ("SPD", np.outer(x, x))):
        assert {status for status, _ in solve(kind, [s * a for s in scales], dtype)} == {1}


@pytest.mark.parametrize(("dtype", "most_missed"), [("f4", 5), ("f8", 0)])
def test_errors_that_earlier_steps_have_magnified_count(solve, dtype, most_missed):
    """In single precision they can leave a pivot half its digits, which raises no doubt."""
    rng = np.random.default_rng(0)
    halves = [rng.standard_normal((2, n, n - 1)) for n in (2, 3, 5, 13) * 500]
    general, definite = [x @ y.T for x, y in halves], [x @ x.T for x, _ in halves]
    for kind, matrices in (("FullRank", general), ("SPD", definite)):
        assert [status for status, _ in solve(kind, matrices, dtype)].count(0) <= most_missed


@pytest.mark.parametrize("kind", KINDS)
def test_a_zero_is_reported_and_a_nan_spreads(solve, kind):
    zeros = [np.zeros((1, 1)), *(np.diag(np.arange(13) != i) for i in (0, 5, 12))]
    assert [status for status, _ in solve(kind, zeros)] == [1] * 4
    ((status, x),) = solve(kind, [np.diag([1, np.nan, *[1] * 11])])
    assert status == 0 and np.isnan(x[1])


def test_an_indefinite_matrix_is_reported(solve):
    matrices = [[[0, 1], [1, 0]], [[1, 2], [2, 1]], -np.eye(3), np.diag([1] * 12 + [-1e-300])]
    assert [status for status, _ in solve("SPD", matrices)] == [1] * 4


@pytest.mark.parametrize(("dtype", "tiny"), [("f4", 2.0**-140), ("f8", 2.0**-1060)])
@pytest.mark.parametrize("kind", KINDS[:2])
def test_a_nearly_singular_or_tiny_matrix_is_solved(solve, kind, dtype, tiny):
    close = [[1, 1], [1, 1 + np.finfo(dtype).eps]]
    ((status, x),) = solve(kind, [close], dtype)
    assert status == 0 and x.tolist() == [1, 0]
    ((status, x),) = solve(kind, [np.array([[2, 1], [1, 2]]) * tiny], dtype, [3 * tiny] * 2)
    assert status == 0 and x.tolist() == [1, 1]
    assert solve(kind, [scipy.linalg.hilbert(5)], dtype)[0][0] == 0


def test_order_two_at_scales_whose_determinant_is_out_of_range(solve):
    powers = 2.0 ** np.array([-500, -270, -169, 0, 169, 270, 500])
    scales = np.array(list(itertools.product(powers, powers)))
    answers = solve("SPD", [np.array([[2, 1], [1, 3]]) * np.outer(s, s) for s in scales])
    for s, (status, x) in zip(scales, answers, strict=True):
        assert status == 0
        np.testing.assert_allclose(x, np.array([[3, -1], [-1, 2]]) @ (1 / s) / 5 / s, rtol=1e-14)


@pytest.mark.parametrize(("dtype", "condition"), [("f4", 1e4), ("f8", 1e2), ("f8", 1e12)])
@pytest.mark.parametrize("kind", KINDS[:3])
def test_componentwise_backward_error(solve, kind, dtype, condition):
    rng = np.random.default_rng(1)
    for n in [n for k, n, t in SOLVES if (k, t) == (kind, dtype) and n > 1]:
        scales = rng.permutation(np.geomspace(1, condition, n))
        a = conditioned(Matrix("A", (n, n), kind), rng, condition) * np.outer(scales, scales)
        a, b = a.astype(dtype), (scales * rng.standard_normal(n)).astype(dtype)
        if kind == "LowerTriangular":
            theirs = scipy.linalg.solve_triangular(a, b, lower=True)
        else:
            driver = "posv" if kind == "SPD" else "gesv"
            theirs = scipy.linalg.get_lapack_funcs(driver, (a,))(a, b)[-2]
        ((status, ours),) = solve(kind, [a], dtype, b)
        errors = [
            (abs(b - a.astype(np.longdouble) @ x) / (abs(a) @ abs(x) + abs(b))).max()
            for x in (ours, theirs)
        ]
        assert status == 0 and errors[0] <= 10 * max(errors[1], np.finfo(dtype).eps / 2)
