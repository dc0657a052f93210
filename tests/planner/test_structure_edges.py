"""Structured formulas at order 1, at the ends of the range, and under each option."""

import gc
import weakref

import numpy as np
import pytest
import scipy.sparse as sp

import gmc
from gmc import Identity, Matrix, Scalar, det, diag, inv, kron, logdet, lstsq, pinv, trace
from gmc.structured import factors

rng = np.random.default_rng(0)
n = 300
s, t = Scalar("s"), Scalar("t")
A, x, one = Matrix("A", (n, n)), Matrix("x", (n, 1)), Identity(n)
U, V = Matrix("U", (n, 3)), Matrix("V", (n, 2))
K, L = Matrix("K", (20, 20), "HPD"), Matrix("L", (15, 15), "HPD")
BAND = sp.diags_array([-1.0, 3.0, -1.5], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def kernels(program):
    return [step.kernel for step in program.steps]


def noise(*shape, dtype=float):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if dtype is complex else values


def definite(order, dtype=float):
    a = noise(order, order, dtype=dtype)
    return a @ a.conj().T / order + np.eye(order)


@pytest.mark.parametrize(("value", "expected"), [(4.0, 0.25), (0.0, 0), (2j, -0.5j)])
@pytest.mark.parametrize("operand", [s, Matrix("s", (1, 1))], ids=["scalar", "matrix"])
def test_a_pseudo_inverse_of_order_one_is_a_number(operand, value, expected):
    program = gmc.compile({"scaled": pinv(operand) * x, "summed": trace(pinv(operand + operand))})
    scaled, summed = program(s=value, x=np.ones(n))
    assert np.allclose(scaled, expected) and np.allclose(summed, expected / 2)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.float64])
@pytest.mark.parametrize("rows", [200, 3000])
def test_rounding_errors_of_one_sign_do_not_pass_for_rank(rows, dtype):
    program = gmc.compile(lstsq(Matrix("X", (rows, 2)), Matrix("y", (rows, 1))))
    assert "gels" in kernels(program)
    solution = program(np.ones((rows, 2), dtype), np.ones(rows, dtype))
    assert solution.dtype == dtype and np.allclose(solution, 0.5)


@pytest.mark.parametrize("shape", [(3000, 3), (3, 3000)])
def test_an_ill_conditioned_fit_in_single_precision_agrees_with_numpy(shape):
    data, y = np.float32(1 + 1e-4 * noise(*shape)), np.float32(noise(shape[0]))
    solution = gmc.compile(lstsq(Matrix("X", shape), Matrix("y", (shape[0], 1))))(data, y)
    assert solution.dtype == np.float32
    assert np.allclose(solution, np.linalg.lstsq(data, y)[0], 1e-5)


def test_a_determinant_takes_each_scalar_on_its_own():
    small = Matrix("A", (2, 2))
    assert gmc.compile(det(s * t * small))(1e200, 1e200, 1e-300 * np.eye(2)) == pytest.approx(1e200)
    quotient = gmc.compile(det(-3 * s / t * small))
    assert quotient(s=2, t=4, A=np.eye(2)) == pytest.approx(2.25)
    wide = np.diag([1.5e308 + 1.5e308j, 1e-308])
    assert gmc.compile(det(small))(wide) == pytest.approx(1.5 + 1.5j)


def test_only_the_band_of_a_full_part_is_read():
    band, values = Matrix("T", (n, n), "Tridiagonal"), BAND.toarray() / 2
    spoilt = np.where(values == 0, np.nan, values)
    assert gmc.compile(det(band))(spoilt) == pytest.approx(np.linalg.det(values), 1e-9, 0)
    stacked = gmc.compile(gmc.block_diag(band, Matrix("S", (n, n), "Sparse")))(spoilt, BAND)
    assert np.array_equal(stacked[:n, :n].toarray(), values)


@pytest.mark.parametrize("allowed", [["gesv"], ["getrf", "getrs", "gesv", "sptrf"]])
def test_a_sparse_system_is_solved_by_the_dense_kernels_that_are_allowed(allowed):
    solution = gmc.compile(inv(A.H + one) @ x, kernels=allowed)(BAND, np.ones(n))
    assert np.allclose(BAND.T @ solution + solution, 1)


def test_an_undeclared_sparse_operand_is_refused_by_name():
    for language in ("c", "julia"):
        with pytest.raises(gmc.NoKernelError, match="a sparse operand: A"):
            gmc.compile(A @ x, constants={"A": BAND}).source(language)
    with pytest.raises(gmc.NoKernelError, match="a sparse operand: A"):
        gmc.compile(A @ x, method="paper")(BAND, np.ones(n))


def test_plans_for_sparse_arguments_do_not_pile_up():
    program, planned = gmc.compile(A @ x), []
    for offset in range(40):
        below, above = divmod(offset, 8)
        values = sp.eye_array(n, k=-below) + sp.eye_array(n, k=above)
        assert np.allclose(program(values, np.ones(n)), values.sum(axis=1))
        call = program._checked({"A": values, "x": np.ones(n)}, False)
        planned.append(weakref.ref(program._variants.get(call.dtype, sparse=call.sparse)))
    gc.collect()
    assert planned[0]() is None and planned[-1]() is not None


@pytest.mark.parametrize(
    ("dtype", "scalar", "first", "second", "right"),
    [(np.float32, 1e50, 1e-25, 1e-25, 1), (np.float64, 1, 1e200, 1e-200, 1e200)],
)
def test_the_parts_of_a_kronecker_sum_may_be_out_of_scale(dtype, scalar, first, second, right):
    a, b, y = definite(20), definite(15), noise(n)
    program = gmc.compile(inv(s * kron(K, L) + one) @ x)
    solution = program(scalar, dtype(first * a), dtype(second * b), dtype(right * y)) / right
    assert np.allclose(solution, np.linalg.solve(np.kron(a, b) + np.eye(n), y), atol=1e-5)


@pytest.mark.parametrize("grading", [1, 1e-8])
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_diagonal_of_the_inverse_of_a_kronecker_sum(dtype, grading):
    scales = np.geomspace(1, grading, 20)
    a, b = definite(20, dtype) * np.outer(scales, scales), definite(15, dtype)
    shift = grading**2 * (1 + 1j if dtype is complex else 1)
    program = gmc.compile(diag(inv(kron(K, L) + s * one).H), dtype=dtype)
    assert "spinvdiag" in kernels(program)
    expected = np.linalg.inv(np.kron(a, b) + shift * np.eye(n)).diagonal().conj()
    assert np.allclose(program(a, b, shift).ravel(), expected, 1e-9, 0)


def test_the_diagonal_of_a_sparse_inverse_is_solved_for_in_pieces(monkeypatch):
    monkeypatch.setattr(factors, "_ENTRIES_PER_SOLVE", 7 * n)
    values = BAND + sp.diags_array(rng.random(n))
    found = gmc.compile(diag(inv(A)))(values).ravel()
    assert np.allclose(found, np.linalg.inv(values.toarray()).diagonal())


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("corner", [1, 0])
def test_woodbury_takes_several_updates_and_those_in_brackets(corner, dtype):
    d, order = Matrix("D", (900, 900), "Diagonal"), 900
    u, v, y = (Matrix(name, (order, k)) for name, k in (("U", 3), ("V", 2), ("y", 1)))
    program = gmc.compile(inv(u @ u.H - s * (d + v @ v.T)).T @ y, cost="flops", dtype=dtype)
    assert program.flops < order**2
    a, b, rhs = (noise(*each.shape, dtype=dtype) for each in (u, v, y))
    entries = np.r_[corner, 1 + rng.random(order - 1)]
    formed = a @ a.conj().T - 0.7 * (np.diag(entries) + b @ b.T)
    assert np.allclose(program(U=a, V=b, D=entries, s=0.7, y=rhs), np.linalg.solve(formed.T, rhs))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("count", [1, 2])
def test_the_determinant_lemma_needs_leave_at_an_ordinary_order(count, dtype):
    u, v = noise(n, 3, dtype=dtype), noise(n, 2, dtype=dtype)
    total = A.H @ A + one + sum([2 * U @ U.H, V @ V.H][:count])
    formed = (BAND.T @ BAND).toarray() / 100 + np.eye(n)
    formed = formed + sum([2 * u @ u.conj().T, v @ v.conj().T][:count])
    given = dict(list({"A": BAND / 10, "U": u, "V": v}.items())[: count + 1])
    results = {"log": logdet(inv(total)), "det": det(total.T)}
    log, plain = gmc.compile(results, rewrites="all")(**given)
    assert log == pytest.approx(-np.linalg.slogdet(formed)[1])
    assert plain == pytest.approx(np.linalg.det(formed))
    shifted = logdet(one + U @ U.H)
    assert gmc.compile(shifted, rewrites="all").flops < n**2 < gmc.compile(shifted).flops
