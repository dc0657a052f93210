"""`gmc run` on sparse files, and on the examples with structure."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.linalg import inv

from gmc.commands.main import main

EXAMPLES = Path(__file__).parents[2] / "examples" / "structure"
A = np.array([[2.0, 0, 1], [0, 3, 0], [0, -1, 4]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(text, *options, **operands):
    Path("f.gmc").write_text(text)
    given = []
    for name, value in operands.items():
        given.append(f"{name}={name}.{'npz' if sp.issparse(value) else 'npy'}")
        (sp.save_npz if sp.issparse(value) else np.save)(name, value)
    return main(["run", "f.gmc", *given, "--out", "out", *options])


@pytest.mark.parametrize("declared", ["", "<Sparse>"])
@pytest.mark.parametrize(
    ("suffix", "load"),
    [
        ("npy", np.load),
        ("csv", lambda path: np.loadtxt(path, delimiter=",")),
        ("npz", sp.load_npz),
        ("mtx", scipy.io.mmread),
        ("mat", lambda path: scipy.io.loadmat(path)["X"]),
    ],
)
@pytest.mark.filterwarnings("ignore:The default value for `spmatrix`")
def test_a_sparse_result_in_each_format(declared, suffix, load, capsys):
    text = f"Matrix A(3, 3) {declared}\nX = A*A"
    assert run(text, "--format", suffix, A=sp.csr_array(A.astype(int))) == 0
    written = load(f"out/X.{suffix}")
    is_sparse = suffix in (("npz", "mtx", "mat") if declared else ("npz",))
    assert sp.issparse(written) == is_sparse
    np.testing.assert_array_equal(written.toarray() if is_sparse else written, A @ A, strict=True)
    note = " (sparse, 3 x 3, 6 stored)" if is_sparse else ""
    assert capsys.readouterr().out == f"X: {Path('out', 'X.' + suffix)}{note}\n"


@pytest.mark.parametrize("declared", ["", "<Sparse>"])
def test_a_large_matrix_is_never_made_dense(declared, capsys):
    n = 500_000
    a = sp.eye_array(n, k=1, format="csr")
    text = f"Matrix A({n}, {n}) {declared}\nX = A*A"
    assert run(text, A=a) == 2
    assert "Use --format npz" in capsys.readouterr().err and not Path("out").exists()
    assert run(text, "--format", "npz", A=a) == 0
    assert (sp.load_npz("out/X.npz") != sp.eye_array(n, k=2)).nnz == 0


def test_a_sparse_file_goes_with_a_stack():
    stack = np.arange(24.0).reshape(4, 3, 2)
    assert run("Matrix A(3, 3); Matrix B(3, 2); X = A*B", A=sp.csr_array(A), B=stack) == 0
    np.testing.assert_array_equal(np.load("out/X.npy"), A @ stack)


@pytest.mark.parametrize("options", [("--method", "paper"), ("--kernels", "gemm")])
def test_a_sparse_file_goes_with_dense_kernels(options):
    assert run("Matrix A(3, 3); X = A*A", *options, A=sp.csr_array(A)) == 0
    np.testing.assert_array_equal(np.load("out/X.npy"), A @ A)


def test_an_untrue_band_is_refused(capsys):
    assert run("Matrix A(3, 3) <Banded(1, 1)>\nX = inv(A)", A=sp.csr_array(A)) == 2
    assert "A[0, 2] is 1" in capsys.readouterr().err


def definite(rng, n):
    root = rng.normal(size=(n, n))
    return root @ root.T + np.eye(n)


def whittaker_smoother(rng):
    d, w, y = np.diff(np.eye(60), 2, axis=0), rng.uniform(0.5, 2, 60), rng.normal(size=60)
    operands = {"D": sp.csr_array(d), "w": w, "y": y, "lambda": 1600.0}
    return {"n": 60}, operands, {"z": inv(np.diag(w) + 1600 * d.T @ d) @ (w * y)}


def graph_convolution(rng):
    a = rng.random((80, 80)) * (rng.random((80, 80)) < 0.03)
    a, x, w = a + a.T, rng.normal(size=(80, 128)), rng.normal(size=(128, 16))
    return {"nodes": 80}, {"A": sp.csr_array(a), "X": x, "W": w}, {"H": a @ a @ x @ w}


def grid_process(rng):
    down, across, y = definite(rng, 15), definite(rng, 12), rng.normal(size=180)
    prior = np.kron(down, across)
    noisy = prior + 0.1 * np.eye(180)
    weights = inv(noisy) @ y
    density = -0.5 * (y @ weights + np.linalg.slogdet(2 * np.pi * noisy)[1])
    return (
        {"rows": 15, "columns": 12},
        {"Down": down, "Across": across, "y": y, "noise": 0.1},
        {"weights": weights, "mean": prior @ weights, "log_likelihood": density},
    )


def saddle_point(rng):
    a, b, right = definite(rng, 90), rng.normal(size=(9, 90)), rng.normal(size=99)
    x = (inv(np.block([[a, b.T], [b, np.zeros((9, 9))]])) @ right)[:90]
    return {"n": 90, "m": 9}, {"A": a, "B": b, "f": right[:90], "g": right[90:]}, {"x": x}


def holdout_fit(rng):
    x, y = rng.normal(size=(50, 6)), rng.normal(size=50)
    fit = np.linalg.lstsq(x[:40], y[:40], rcond=None)[0]
    sizes = {"n": 50, "training": 40, "features": 6}
    return sizes, {"X": x, "y": y}, {"coefficients": fit, "errors": y[40:] - x[40:] @ fit}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.gmc")), ids=lambda path: path.stem)
def test_an_example_agrees_with_numpy(path):
    assert main(["explain", str(path)]) == 0
    sizes, operands, expected = globals()[path.stem](np.random.default_rng(0))
    text = path.read_text()
    for name, size in sizes.items():
        text = re.sub(rf"(?m)^{name} = \d+$", f"{name} = {size}", text)
    assert run(text, **operands) == 0
    for name, value in expected.items():
        result = np.load(f"out/{name}.npy")
        assert result.shape == np.shape(value)
        assert np.linalg.norm(result - value) <= 1e-9 * np.linalg.norm(value)
