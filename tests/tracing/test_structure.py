"""`jit` on sparse matrices, Kronecker products, blocks, slices and least squares."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

import gmc
from gmc import structured
from gmc.tracing.structure.sparse import KINDS
from support.jitted import assert_behaves_as, defined, eager, planned
from support.trials.structures import scrambled, structure_at_any_size

rng = np.random.default_rng(0)
SCOPE = {"np": np, "la": la, "sp": sp, "spsolve": spsolve}


def function(parameters, *lines):
    *before, last = lines
    body = "".join(f"    {line}\n" for line in (*before, f"return {last}"))
    return defined(f"def f({parameters}):\n{body}", **SCOPE)


def spd(order):
    a = rng.standard_normal((order, order))
    return a @ a.T / order + np.eye(order)


def scattered(order, generator=rng):
    values = generator.random((order, order))
    return values * (values > 0.85) + order * np.eye(order)


SPARSE = [
    "A @ B", "A * B", "A + B", "A - 2 * B.T", "-A / s", "s * A", "A.T", "A.dot(B)", "A.copy()",
    "A.tocsr()", "A.tocsc()", "sp.csc_array(A)", "sp.csr_matrix(A)", "sp.diags_array(x) @ A",
    "A + sp.eye_array(12)", "A @ sp.diags(x)", "A - sp.identity(12, format='csc')",
    "sp.hstack([A, B]) @ sp.vstack([B, A])", "A.multiply(B)", "A ** 2", "A + 0",
]  # fmt: skip
LAST = [
    "A", "A, B", "A @ x", "x @ A", "A @ X", "X.T @ A", "A * x", "A + X @ X.T", "A.toarray()",
    "A.diagonal()", "A.trace()", "spsolve(A @ A.T + sp.eye(12), x)", "sp.kron(A, B)",
    "spsolve(A.T @ A + sp.eye(12), X)", "sp.block_diag([A, B])", "A.shape, A.dtype",
    "sp.bmat([[A, None], [B, A]], format='csr') @ np.r_[x, x]", "sp.kron(A, B, 'csc')",
    "spsolve(A.T @ A + sp.eye(12), X[:, :1])", "isinstance(A, sp.sparray), type(B).__name__",
]  # fmt: skip


@given(
    st.lists(st.tuples(st.sampled_from("AB"), st.sampled_from(SPARSE)), max_size=3),
    st.sampled_from(LAST),
    st.lists(st.sampled_from([*sorted(KINDS, key=str), sp.lil_array]), min_size=2, max_size=2),
    st.lists(st.sampled_from("dddfDi"), min_size=3, max_size=3),
)
def test_sparse_code_keeps_its_values_and_types(statements, last, kinds, types):
    generator = np.random.default_rng(1)
    f = function("A, B, x, X, s", *(f"{name} = {value}" for name, value in statements), last)
    a, b = (k(scattered(12, generator).astype(t)) for k, t in zip(kinds, types, strict=False))
    x = (1 + 3 * generator.random(12)).astype(types[2])
    assert_behaves_as(
        f, [a, b, x, generator.random((12, 3)), 1.5], tolerance=1e9 if "f" in types else 1e7
    )


@pytest.mark.parametrize("kind", [sp.csr_array, sp.coo_matrix])
def test_sparse_code_is_one_plan(kind):
    f = function("D, w, y", "spsolve(sp.diags_array(w) + 2 * D.T @ D, y)")
    arguments = [kind(scattered(12)), np.ones(12), np.ones(12)]
    jitted = assert_behaves_as(f, arguments, planned(f, strict=True))
    assert len(jitted.program(*arguments).inputs) == 3


DENSE = [
    ("np.kron(A, B) @ y", "regroup"),
    ("np.linalg.solve(np.kron(A, B) + s * np.eye(144), y)", "kronev"),
    ("la.cho_solve(la.cho_factor(np.kron(A, B) + s * np.eye(144)), y)", "kronev"),
    ("np.linalg.slogdet(np.kron(A, B))", "logdet"),
    ("np.linalg.det(np.kron(A, B) / 2)", "det"),
    ("np.linalg.cholesky(np.kron(A, B)) @ y", "trmm"),
    ("la.cho_factor(np.kron(A, B))", None),
    ("np.log(np.diag(la.cho_factor(np.kron(A, B) + np.eye(144))[0])).sum()", None),
    ("la.cho_factor(np.kron(A, B) + np.eye(144))[0][0, 0]", None),
    ("np.trace(la.cho_factor(la.block_diag(A, B))[0])", None),
    ("np.linalg.solve(la.block_diag(A, B), y[:24])", "slice"),
    ("np.linalg.solve(np.block([[A, np.zeros((12, 12))], [B, A]]), y[:24])", "slice"),
    ("np.hstack([A, B]) @ np.vstack([B, A]), np.concatenate([A, B], axis=-1)", "block"),
    ("(A @ B)[3], (A @ B @ A)[2:9:2, -1], np.linalg.inv(A)[0, 1]", "slice"),
    ("(A @ B)[12]", None),
    ("np.linalg.pinv(np.vstack([A, B])) @ y[:24]", "pinv"),
    ("la.pinv(A) @ y[:12], np.linalg.pinv(B, rcond=0.5) @ y[:12]", "pinv"),
    ("np.linalg.lstsq(A, B, rcond=None)[0], la.lstsq(B, A)[0]", "pinv"),
    ("np.linalg.lstsq(A, B)", None),
    ("1 if np.linalg.lstsq(A, B)[2] == 12 else 0", None),
]


@pytest.mark.parametrize(("expression", "kernel"), DENSE)
def test_dense_structure_is_planned_and_holds_for_any_later_values(expression, kernel, runs):
    f, y = function("A, B, y, s", expression), rng.random(144)
    general, poisoned = rng.random((12, 12)) + 3 * np.eye(12), spd(12)
    poisoned[11, 0] = np.nan
    with structure_at_any_size():
        jitted = assert_behaves_as(f, [spd(12), spd(12), y, 0.5])
        assert kernel is None or kernel in [k for each in runs for k in each]
        for a, s in [(general, 0.5), (-spd(12), 0.1), (spd(12), -2.0), (poisoned, 1.0)]:
            assert_behaves_as(f, [a, spd(12), y, s], jitted, tolerance=1e7)
        assert_behaves_as(
            f, [np.asfortranarray(general), spd(12).astype("f"), y, 2.0], jitted, tolerance=1e10
        )
        assert_behaves_as(f, [np.zeros((12, 12)), spd(12), y, 0.0], jitted)


@pytest.mark.parametrize(
    "lines",
    [
        ("row = C[1]", "row[0] = 7.0", "C, row"),
        ("row = C[1]", "C[1, 0] = 7.0", "row"),
        ("tail = C[0][2:]", "tail *= 2", "C"),
        ("d = np.diag(C[:3, :3])", "C[0, 0] = 7.0", "d"),
        ("row, column = C[0], C[:, 0]", "str(1)", "row[0] = 7.0", "column"),
        ("row, d = C[0], np.diag(C)", "str(1)", "row[0] = 7.0", "d"),
        ("V = C[:3].T", "C[0, 1] = 7.0", "2 * V"),
        ("V = C.T", "C[0, 1] = 7.0", "A[...] = V", "None"),
        ("V = np.ascontiguousarray(C[:, :3])", "V[0, 0] = 7.0", "C"),
        ("np.ascontiguousarray(np.hstack([C.T, A.T]))",),
        ("2 * np.cos(np.hstack([C.T, A.T]))",),
    ],
)
def test_views_and_copies_of_a_computed_array_share_what_numpys_do(lines):
    with structure_at_any_size():
        assert_behaves_as(function("A", "C = A @ A", *lines), [rng.random((5, 5))], calls=1)


def test_slices_that_do_not_overlap_leave_the_rest_unformed():
    f, a = function("A", "C = A @ A", "C[0], C[1], C[2, 2]"), rng.random((200, 200))
    assert assert_behaves_as(f, [a]).program(a).flops < 200**3 / 10


def test_a_store_into_the_entries_of_a_sparse_matrix_is_seen():
    f, a = function("A, entries", "entries *= 2", "A @ A"), sp.csr_array(scattered(9))
    np.testing.assert_allclose(planned(f)(a, a.data).toarray(), (a @ a).toarray())


@pytest.mark.parametrize("result", ["A.copy()", "2 * A", "(x @ x) * A", "A.tocsc()", "A + A.T"])
@pytest.mark.parametrize("kind", [sp.coo_array, sp.csr_array])
def test_a_sparse_result_without_a_product_is_stored_as_scipy_stores_it(result, kind):
    f = function("A, x", f"B = {result}", "B.data[:] = np.arange(B.nnz)", "B")
    a = kind(scrambled(scattered(40), rng))
    a.data[3] = 0
    assert_behaves_as(f, [a, np.ones(40)])


def test_lstsq_takes_a_cutoff_of_zero_for_the_precision():
    f = function("A, y", "np.linalg.lstsq(A, y, rcond=0.0)[0]")
    with structure_at_any_size():
        assert_behaves_as(f, [np.diag([1, 1, 1e-18]), np.ones(3)])


def test_a_sparse_matrix_that_changes_in_a_loop_is_noticed():
    lines = [
        "for k in range(40):",
        "    x = spsolve(A.T @ A, x)",
        "    x = x / x.sum()",
        "    A.data[k] += 1",
        "x",
    ]
    assert_behaves_as(function("A, x", *lines), [sp.csr_array(scattered(30)), np.ones(30)])


def test_a_singular_sparse_matrix_gives_what_scipy_gives():
    f, singular = function("A, x", "spsolve(2 * A, x)"), sp.csc_array(np.ones((9, 9)))
    jitted = assert_behaves_as(f, [sp.csc_array(scattered(9)), np.ones(9)])
    assert_behaves_as(f, [singular, np.ones(9)], jitted)


def test_the_time_model_takes_a_sparse_chain_from_the_right(runs):
    f = function("A, X, W", "np.tanh(A @ A @ X @ W)")
    graph = sp.random_array((3000, 3000), density=0.003, format="csr", rng=rng)
    assert_behaves_as(f, [graph, rng.random((3000, 64)), rng.random((64, 4))], eager(f))
    assert runs[-1] == ["gemm", "spmm", "spmm"]


def test_a_band_in_a_full_array_is_found_and_checked_in_each_call(runs):
    f = function("Q, X", "X.T @ np.linalg.solve(Q, X)")
    band, x = 3 * np.eye(600) - np.eye(600, k=1) - np.eye(600, k=-2), rng.random((600, 4))
    jitted = assert_behaves_as(f, [band, x], eager(f))
    assert "gbtrf" in runs[-1]
    band[500, 3] = 1
    assert_behaves_as(f, [band, x], jitted)


def test_a_band_may_be_declared():
    f, band = function("Q, x", "np.linalg.solve(Q, x)"), 3 * np.eye(400) - np.eye(400, k=2)
    jitted = assert_behaves_as(f, [band, np.ones(400)], gmc.jit(f, Q="Banded(0, 2), FullRank"))
    assert jitted.program(band, np.ones(400)).flops < 100 * 400
    with pytest.raises(gmc.PropertyError, match="Banded"):
        planned(f, Q="Banded(0, 1)", check=True)(band, np.ones(400))


@pytest.mark.parametrize(
    "expression",
    [
        "(A @ A @ np.linalg.inv(S))[:, :5]",
        "(A @ A @ np.linalg.inv(np.diag(S[0] + S[1])))[:, :1]",
        "np.hstack([A @ A, np.linalg.inv(S)])[:, :5]",
        "np.trace(np.block([[A, np.linalg.inv(S)], [A, A]]))",
        "np.hstack([A, np.zeros((150, 150))]) @ np.vstack([A, np.linalg.inv(S)])",
        "np.linalg.solve(la.block_diag(A, S), np.vstack([A, np.zeros((150, 150))]))",
        "[la.lstsq(N, A), A @ A][1]",
        "[la.pinv(N), A @ A][1]",
    ],
)
def test_an_error_in_a_part_that_is_not_needed_is_raised(expression):
    f, singular = function("A, S, N", expression), np.diag([*[1.0] * 149, 0])
    with pytest.raises((np.linalg.LinAlgError, ValueError), match=r"Singular|NaN"):
        planned(f)(spd(150), singular, singular * np.nan)


def test_check_asks_only_for_what_was_declared():
    f = function("A, B, y, s", "np.linalg.solve(np.kron(A, B) + s * np.eye(225), y)")
    assert_behaves_as(
        f, [rng.random((15, 15)), spd(15), np.ones(225), -9.0], gmc.jit(f, check=True)
    )
    f, band = function("A, x", "A @ A @ x"), sp.eye_array(40, k=1, format="csr")
    jitted = assert_behaves_as(f, [band, np.ones(40)], gmc.jit(f, check=True))
    assert_behaves_as(f, [band + band.T, np.ones(40)], jitted)


@pytest.mark.parametrize("declared", ["Banded(2, 2)", "Tridiagonal", "Sparse(0.5)", "SPD"])
def test_a_sparse_matrix_may_be_declared(declared):
    f, a = function("A, x", "spsolve(A @ A, x)"), 3 * sp.eye_array(40, format="csr")
    jitted = assert_behaves_as(f, [a, np.ones(40)], gmc.jit(f, A=declared, check=True))
    assert_behaves_as(f, [a + sp.eye_array(40, k=1) + sp.eye_array(40, k=-1), np.ones(40)], jitted)
    if declared != "Sparse(0.5)":
        with pytest.raises(gmc.PropertyError):
            jitted(a + sp.eye_array(40, k=9), np.ones(40))


def test_a_diagonal_that_is_returned_stays_sparse():
    f, w = function("w", "sp.diags_array(w) @ sp.diags_array(w), w @ w"), np.ones(10**6)
    assert planned(f)(w)[0].nnz == 10**6


def test_a_later_plan_inherits_nothing_that_was_only_hoped():
    lines = ["C = A + B", "x = np.tanh(np.linalg.solve(np.kron(A, B), y) + np.cos(C).sum())"]
    f, y = function("A, B, y", *lines, "np.linalg.solve(C, x[:15])"), rng.random(225)
    jitted = assert_behaves_as(f, [spd(15), spd(15), y])
    assert_behaves_as(f, [spd(15) + np.tri(15), spd(15), y], jitted)


@pytest.mark.parametrize(
    "last", ["C @ np.tanh(x)", "np.linalg.solve(C, x)", "A.T @ x", "spsolve(A, x)", "A @ A - A.T"]
)
@pytest.mark.parametrize("below", [0, 1])
def test_a_sparse_matrix_may_outgrow_the_band_that_it_first_had(last, below):
    f = function("A, x", "C = (A @ A).toarray()", "x = x * np.cos(C).sum()", last)
    band = sp.csr_array(2 * np.eye(40) + np.eye(40, k=-below))
    jitted = assert_behaves_as(f, [band, np.ones(40)])
    assert_behaves_as(f, [sp.csr_array(scattered(40)), np.ones(40)], jitted)


STEPPING = [
    "found = []",
    "for k in range(40):",
    "    S = sp.eye(30) + 0.5 * A",
    "    x = np.tanh(spsolve(S, (sp.eye(30) - A) @ x))",
    "    found = [*found[-1:], S]",
    "    disturb(A, S, k)",
    "x, found",
]


def change_an_entry(A, S, k):
    A.data.flat[A.data.size // 2] += k == 20


def change_a_place(A, S, k):
    places = A.coords[1] if A.format == "coo" else A.offsets if A.format == "dia" else A.indices
    places[-1] -= k == 20


def change_the_sum(A, S, k):
    S.data[:] = k


def make_it_singular(A, S, k):
    A.data *= 0 if k == 20 else 1
    A.setdiag(-2) if k == 20 else None


def spoil_an_entry(A, S, k):
    A.data.flat[A.data.size // 2] += np.nan if k == 20 else 0


def tridiagonal(kind):
    return kind(3 * np.eye(30) - np.eye(30, k=-1) - 0.5 * np.eye(30, k=2))


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_matrix, sp.coo_array, sp.dia_array])
@pytest.mark.parametrize(
    "disturb", [change_an_entry, change_a_place, change_the_sum, make_it_singular, spoil_an_entry]
)
def test_a_change_of_a_sparse_matrix_whose_factors_are_kept_is_noticed(kind, disturb):
    f = function("A, x, disturb", *STEPPING)
    assert_behaves_as(f, [tridiagonal(kind), rng.random(30), disturb], eager(f))


@pytest.mark.parametrize("right", [(30,), (30, 3)])
@pytest.mark.parametrize("types", ["dd", "ff", "fd", "dD", "Dd", "id"])
def test_an_invariant_sparse_matrix_is_factored_once(right, types, monkeypatch):
    factored, factor = [], structured.sptrf
    monkeypatch.setattr(structured, "sptrf", lambda *a: factored.append(1) or factor(*a))
    f = function("A, x", "for _ in range(40):", "    x = np.cos(spsolve(A, x))", "x")
    given = [tridiagonal(sp.csc_array).astype(types[0]), rng.random(right).astype(types[1])]
    jitted = assert_behaves_as(f, given, eager(f))
    factored.clear()
    assert_behaves_as(f, given, jitted, calls=1)
    assert len(factored) == 1


@pytest.mark.parametrize("order", [10_000, 200_000])
def test_a_plan_must_repay_the_checks_of_its_sparse_operands(order, runs):
    matrix = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(order, order)).tocsr()
    f, x = function("A, x", "np.tanh(x - 0.2 * A @ x)"), rng.random(order)
    np.testing.assert_allclose(eager(f)(matrix, x), f(matrix, x))
    assert not runs


@pytest.mark.parametrize("result", ["dx", "dx, H"])
def test_a_newton_step_goes_by_its_blocks(result):
    f = function(
        "A, x",
        "H = np.diag(1 / x)",
        "K = np.block([[H, A.T], [A, np.zeros((20, 20))]])",
        "dx = np.linalg.solve(K, np.r_[-np.log(x), np.zeros(20)])[:300]",
        result,
    )
    given = [rng.standard_normal((20, 300)), 1 + rng.random(300)]
    text = assert_behaves_as(f, given, eager(f)).explain(*given)
    assert "Schur" in text


@pytest.mark.parametrize(
    "joined",
    [
        "np.r_[x]", "np.r_[0, A @ x, s]", "np.r_[A, A @ A]", "np.c_[x, A.T]", "np.c_[A]",
        "np.r_[1:s:3j, x]", "np.r_['0,2', x, x]", "np.r_[1, 2]", "np.r_[x, A]", "np.r_[[s], x]",
    ],
)  # fmt: skip
def test_arrays_are_joined_by_index_as_numpy_joins_them(joined):
    f = function("A, x, s", f"J = {joined}", "J, J.T @ J, A @ A @ x")
    assert_behaves_as(f, [spd(6), np.ones(6, "f"), 2.0], calls=3)
