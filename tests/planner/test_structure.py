"""Structured formulas: their values beside dense NumPy's, and what their plans avoid."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import gmc
from gmc import Identity, Matrix, Scalar, block, block_diag, diag, inv, kron, logdet, trace, vstack
from gmc.kernels.kinds import Storage
from support.trials import written
from support.trials.families import FAMILIES
from support.trials.judging import FACTOR
from support.trials.structures import StructuredMaker, structure_at_any_size

rng = np.random.default_rng(0)
seeds = st.integers(0, 2**32)


def kernels(program):
    return [step.kernel for step in program.steps]


def spd(order):
    a = rng.standard_normal((order, order))
    return a @ a.T / order + np.eye(order)


def tridiagonal(order):
    return sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(order, order), format="csr")


@given(seeds, st.sampled_from(["exact", "stable", "stable", "all"]))
def test_random_formulas_agree_with_their_dense_evaluation(seed, rewrites):
    verdict = FAMILIES["structured"](seed, rewrites=rewrites)
    assert verdict is None or verdict.ratio <= FACTOR, verdict.case


@pytest.mark.parametrize("seed", range(60))
def test_emitted_python_and_constants_give_the_same_values(seed):
    maker = StructuredMaker(seed)
    formula = maker.formula()
    dense = {each.name: maker.arguments[each.name] for each in formula.inputs}
    expected = written.function(written.source(formula), maker.dtype)(**dense)[-1]
    sparse = maker.given(dense)
    constants = {name: sparse[name] for name in list(sparse)[::2]}
    with structure_at_any_size():
        module = {}
        exec(gmc.compile(formula, cost="flops", dtype=maker.dtype).source(), module)
        program = gmc.compile(formula, cost="flops", constants=constants, dtype=maker.dtype)
        others = {name: sparse[name] for name in program.inputs}
        declared = {
            o.name: (sparse if "Sparse" in o.declared and 1 not in o.shape else dense)[o.name]
            for o in formula.inputs
        }
        arrays = [a if np.ndim(a) or sp.issparse(a) else float(a) for a in declared.values()]
        runs = [module["evaluate"](*arrays), pickle.loads(pickle.dumps(program))(**others)]
    for results in runs:
        result = results[-1] if isinstance(results, tuple) else results
        error = np.ravel(result.toarray() if sp.issparse(result) else result) - np.ravel(expected)
        assert abs(error).max() <= np.finfo(maker.dtype).eps ** 0.6 * (1 + abs(expected).max())


n = 1000
N = n * n
A, B, C = Matrix("A", (n, n), "SPD"), Matrix("B", (n, n), "SPD"), Matrix("C", (n, n))
x, y, X, s = Matrix("x", (N, 1)), Matrix("y", (N, 1)), Matrix("X", (N, 5)), Scalar("s")
S, Z = Matrix("S", (N, N), density=5 / N), Matrix("Z", (N, 500), density=1 / 500)
P, D = Matrix("P", (N, N), "Sparse", widths=(2, 2)), Matrix("D", (N, N), "Diagonal")
K, G, V = kron(A, B), kron(C, B), s * Z @ Z.T + D
LARGE = [
    inv(G).T @ X,
    x.T @ inv(K + s * Identity(N)) @ x + logdet(K + s * Identity(N)),
    inv(kron(A, Identity(n)) + kron(Identity(n), B)) @ x,
    X.T @ (K + G) @ y,
    inv(G.T @ G + s * Identity(N)) @ G.T @ y,
    trace(inv(K) @ G) + logdet(G) + gmc.det(K) + G[3, 4],
    diag(inv(K)) + inv(K)[:, 7],
    S @ G @ D @ S @ S @ x,
    inv(S + x @ y.T) @ x + (S + x @ y.T) @ x,
    inv(S.T @ S + s * Identity(N)) @ S.T @ y,
    logdet(P @ P + D) + trace(S @ S) + inv(S)[5, 7],
    inv(D) @ S @ inv(D) + (S @ P)[::-1],
    inv(block([[K, X], [X.T, 0]])) @ vstack([x, X[0].T]),
    inv(block([[S, 0], [P, G]])) @ vstack([x, y]),
    inv(X.T @ inv(V) @ X) @ X.T @ inv(V) @ y,
    inv(Identity(N) - s * (S @ inv(D) + x @ y.T)) @ x,
    inv(S + X @ X.T - s * x @ y.T) @ y,
    logdet(S.T @ S + Identity(N) + X @ X.T + x @ x.T) + gmc.det(2 * Identity(N) + X @ X.T),
    trace(inv(K + s * Identity(N))) * diag(inv(K + Identity(N))) + diag(inv(P)),
    gmc.lstsq(vstack([X, s * Identity(5)]), vstack([y, gmc.Zero((5, 1))])),
]


@pytest.mark.parametrize("formula", LARGE, ids=repr)
def test_nothing_of_order_a_million_is_made_dense(formula):
    plan = gmc.compile(formula)._plan
    for each in filter(None, (plan, plan.fallback)):
        dense = [s.result for s in each.steps if s.result.storage is Storage.DENSE]
        assert max((value.elements for value in dense), default=0) <= 10 * N


def test_a_graph_convolution_goes_from_the_right():
    graph, features, weights = (
        Matrix("A", (9000, 9000), density=1e-3),
        Matrix("X", (9000, 128)),
        Matrix("W", (128, 16)),
    )
    assert kernels(gmc.compile(graph @ graph @ features @ weights)) == ["gemm", "spmm", "spmm"]


def test_a_normal_matrix_that_fills_in_meets_cholesky():
    data = Matrix("X", (30_000, 500), density=0.02)
    used = kernels(gmc.compile(inv(data.T @ data + Identity(500)) @ Matrix("y", (500, 1))))
    assert "spgemm_dense" in used and {"posv", "posv_mixed"} & set(used)


@pytest.mark.parametrize("declared", ["Tridiagonal", "Banded(3, 1)"])
def test_work_on_a_band_is_linear_in_its_order(declared):
    def flops(order):
        t, v = Matrix("T", (order, order), declared), Matrix("v", (order, 1))
        return gmc.compile(
            gmc.det(t) * logdet(t @ t.T + t) * (inv(t + Identity(order)) @ t @ v)
        ).flops

    assert flops(10_000) <= 10.1 * flops(1000)


@pytest.mark.parametrize("turned", [False, True])
def test_a_hessenberg_matrix_may_have_either_side(turned):
    h, v = Matrix("H", (400, 400), "Hessenberg"), Matrix("v", (400, 1))
    program = gmc.compile(inv(h + 30 * Identity(400)) @ v)
    values = np.triu(rng.standard_normal((400, 400)), -1)
    values = values.T if turned else values
    assert program.flops < 10 * 400**2
    assert np.allclose((values + 30 * np.eye(400)) @ program(values, np.ones(400)), 1)


def test_woodbury_applies_wherever_the_inverse_stands():
    z, data, v = Matrix("Z", (2000, 200)), Matrix("X", (2000, 6)), Matrix("y", (2000, 1))
    covariance = Scalar("g") * z @ z.T + s * Identity(2000)
    once = gmc.compile(inv(covariance) @ data)
    whole = gmc.compile(inv(data.T @ inv(covariance) @ data) @ data.T @ inv(covariance) @ v)
    assert whole.flops < 1.2 * once.flops < 2000**3 / 10


@pytest.mark.parametrize("corner", [1.0, 1e-12, 0.0])
def test_a_schur_complement_is_used_only_where_it_is_accurate(corner):
    a, b, r = Matrix("A", (400, 400), "Diagonal"), Matrix("B", (20, 400)), Matrix("r", (420, 1))
    program = gmc.compile(inv(block([[a, b.T], [b, 0]])) @ r)
    assert "guard" in kernels(program)
    d, rows, rhs = np.r_[corner, np.ones(399)], rng.standard_normal((20, 400)), rng.random(420)
    expected = np.linalg.solve(np.block([[np.diag(d), rows.T], [rows, np.zeros((20, 20))]]), rhs)
    assert np.allclose(program(A=d, B=rows, r=rhs), expected, 1e-11, 1e-13)


def test_zero_blocks_cost_nothing():
    parts = [Matrix(f"M{i}", (300, 300)) for i in range(8)]
    alone = gmc.compile(inv(parts[0]) @ Matrix("v", (300, 1))).flops
    assert gmc.compile(inv(block_diag(*parts)) @ Matrix("w", (2400, 1))).flops < 8.1 * alone


def test_a_slice_costs_only_its_part_and_never_reads_the_rest():
    a, b, c = (Matrix(name, (200, 200)) for name in "ABC")
    program = gmc.compile((a @ b + c)[10:20, 7])
    assert program.flops < 3 * 10 * 200
    values = [np.full((200, 200), np.nan) for _ in "ABC"]
    values[0][10:20], values[1][:, 7], values[2][10:20, 7] = 1, 2, 3
    result = program(*values)
    assert result.tolist() == [[403]] * 10
    assert not np.shares_memory(gmc.compile(a[1:, 1:])(values[0]), values[0])


@pytest.mark.parametrize("shape", [(40, 6), (6, 40)])
@pytest.mark.parametrize("rank", [6, 3])
def test_least_squares_gives_numpys_answer_at_any_rank(shape, rank):
    a, b = Matrix("A", shape), Matrix("B", (shape[0], 2))
    values = rng.integers(-5, 5, (shape[0], rank)) @ rng.integers(-5, 5, (rank, shape[1])) * 1.0
    rhs = rng.standard_normal(b.shape)
    assert np.allclose(gmc.compile(gmc.lstsq(a, b))(values, rhs), np.linalg.lstsq(values, rhs)[0])
    assert np.allclose(gmc.compile(gmc.pinv(a, 1e-10))(values), np.linalg.pinv(values, 1e-10))


def test_a_determinant_may_be_zero_and_its_parts_may_overflow():
    a, b = Matrix("A", (30, 30)), Matrix("B", (30, 30))
    program = gmc.compile(gmc.det(kron(a, b)))
    assert program(1e20 * np.eye(30), -1e-20 * np.eye(30)) == pytest.approx(1)
    assert program(np.ones((30, 30)), np.eye(30)) == 0
    assert gmc.compile(gmc.det(a))(sp.csr_array((30, 30))) == 0


@pytest.mark.parametrize("grading", [1, 1e-9])
def test_a_shifted_kronecker_product_is_as_accurate_as_cholesky(grading):
    scales = np.geomspace(1, grading, 20)
    a, b, shift = spd(20) * np.outer(scales, scales), spd(15), grading**2
    total = kron(Matrix("A", (20, 20), "SPD"), Matrix("B", (15, 15), "SPD")) + s * Identity(300)
    program = gmc.compile({"x": inv(total) @ Matrix("y", (300, 1)), "d": logdet(total)})
    assert "kronev" in kernels(program)
    formed, rhs = np.kron(a, b) + shift * np.eye(300), rng.random(300)
    solution, logarithm = program(A=a, B=b, s=shift, y=rhs)
    factors = scipy.linalg.cho_factor(formed)
    assert np.allclose(solution, scipy.linalg.cho_solve(factors, rhs), 1e-9, 0)
    assert logarithm == pytest.approx(2 * np.log(factors[0].diagonal()).sum(), 1e-13)
    with pytest.raises(gmc.SingularMatrixError):
        program(A=np.eye(20), B=np.eye(15), s=-1.0, y=rhs)


def test_results_are_sparse_by_the_arguments_and_not_by_their_fill():
    a, d = Matrix("A", (100, 100)), Matrix("D", (100, 100), "Diagonal")
    program = gmc.compile({"product": a @ d @ a + Identity(100), "solved": inv(a) @ a.T})
    for given_as in (tridiagonal(100), sp.coo_matrix(spd(100))):
        product, solved = program(given_as, np.ones(100))
        assert (type(product), type(solved)) == (sp.csr_array, np.ndarray)
        assert np.allclose(product.toarray(), (given_as @ given_as).toarray() + np.eye(100))
    assert type(program(spd(100), np.ones(100))[0]) is np.ndarray


def test_a_sparse_argument_outside_its_declared_band_is_right_or_refused():
    t, v = Matrix("T", (200, 200), "Sparse", "Tridiagonal"), Matrix("v", (200, 1))
    program, values = gmc.compile(inv(t + t @ t) @ v), tridiagonal(200).tolil()
    values[0, 199] = 0.5
    assert np.allclose((values + values @ values) @ program(values, np.ones(200)), 1)
    with pytest.raises(gmc.PropertyError):
        program.run({"T": values, "v": np.ones(200)}, check=True)


def test_stacks_take_bands_and_structure_but_no_sparse_argument():
    t, a = Matrix("T", (100, 100), "Tridiagonal"), Matrix("A", (10, 10))
    program = gmc.compile(inv(t) @ kron(a, a)[:, :2])
    band, parts = tridiagonal(100), rng.random((3, 10, 10))
    expected = [np.linalg.solve(band.toarray(), np.kron(each, each)[:, :2]) for each in parts]
    assert np.allclose(program(band.toarray(), parts), expected)
    with pytest.raises(gmc.ArgumentError, match="T is sparse, so A cannot be a stack"):
        program(band, parts)


@pytest.mark.parametrize(
    ("formula", "name"),
    [
        (K @ x, "Kronecker"),
        (S @ x, "sparse"),
        (C[0], "slice"),
        (gmc.det(C), "det"),
        (gmc.pinv(C), "pinv"),
        (vstack([A, B]), "block"),
    ],
)
def test_what_has_dense_kernels_only_refuses_structure_by_name(formula, name):
    program = gmc.compile(formula)
    for attempt in (
        lambda: program.source("c"),
        lambda: program.source("c", standalone=True),
        lambda: program.source("julia"),
        lambda: gmc.compile(formula, method="paper"),
    ):
        with pytest.raises(gmc.NoKernelError, match=f"cannot express.*{name}"):
            attempt()


def test_c_still_takes_a_band_as_a_full_matrix():
    t = Matrix("T", (500, 500), "Tridiagonal")
    assert "dgetrf" in gmc.compile(inv(t) @ Matrix("v", (500, 1))).source("c")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: block([[A, x]]), "cannot stand beside"),
        (lambda: block([[A, 0], [x, 0]]), "cannot stand below"),
        (lambda: block([[A, B], [C]]), "cannot stand below"),
        (lambda: block([]), "at least one block"),
        (lambda: A[n], "has no row 1000"),
        (lambda: A[0, 0, 0], "one or two indices"),
        (lambda: A[[0, 1]], "whole number or a slice"),
        (lambda: gmc.lstsq(A, x), "as many rows"),
        (lambda: kron(K, K), "exceeds the limit"),
        (lambda: Matrix("M", (3, 3), widths=(1, -1)), r"Write Banded\(1, 2\)"),
        (lambda: Matrix("M", (3, 3), density=2), r"Sparse\(0.01\)"),
    ],
)
def test_bad_structure_gets_a_clear_error(make, message):
    with pytest.raises(gmc.Error, match=message):
        make()
