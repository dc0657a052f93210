"""Sparse matrices stay sparse, on the way in and out."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import gmc
from gmc.files.operands import read_operand
from gmc.files.results import result_paths, write_results
from support.files import assert_same, read

N = 1_000_000
HUGE = sp.coo_array(([1.5, -2.0, 1 / 3], ([0, N - 1, 7], [0, 3, N - 1])), (N, N))


def octave(kind, body, shape=(N, N)):
    head = f"# name: A\n# type: {kind}\n# rows: {shape[0]}\n# columns: {shape[1]}\n"
    Path("a").write_text(head + body)


def saved_npz(form):
    with Path("a").open("wb") as file:
        sp.save_npz(file, form(HUGE), compressed=False)


def saved_market():
    with Path("a").open("wb") as file:
        scipy.io.mmwrite(file, HUGE, precision=17)


WRITERS = {
    "Matrix Market": saved_market,
    "MATLAB 4": lambda: scipy.io.savemat("a", {"A": HUGE}, appendmat=False, format="4"),
    "MATLAB 5": lambda: scipy.io.savemat("a", {"A": HUGE}, appendmat=False),
    "Octave": lambda: octave(
        "sparse matrix", f"# nnz: 4\n1 1 9\n1 1 1.5\n{N} 4 -2\n8 {N} {1 / 3}\n"
    ),
    "npz by columns": lambda: saved_npz(sp.csc_matrix),
    "npz of coordinates": lambda: saved_npz(sp.coo_array),
}


def assert_is(array, expected):
    assert type(array) is sp.csr_array and array.shape == expected.shape
    assert (array != sp.csr_array(expected)).nnz == 0


@pytest.mark.parametrize("form", WRITERS)
def test_a_huge_matrix_is_read_sparsely(form):
    WRITERS[form]()
    assert_is(read_operand("a", gmc.Matrix("A", (N, N))), HUGE)


def test_harwell_boeing_and_a_diagonal_are_read_sparsely():
    diagonal = sp.csc_array(np.diag([1.0, 2, 3]))
    scipy.io.hb_write("a.rua", diagonal)
    octave("diagonal matrix", "1\n2\n3\n", (3, 3))
    for path in ("a.rua", "a"):
        assert_is(read_operand(path, gmc.Matrix("A", (3, 3))), diagonal)


def test_a_vector_or_a_diagonal_given_as_one_is_dense():
    sp.save_npz("a.npz", sp.csr_array([[0, 2.0, 0]]))
    for operand in (gmc.Matrix("A", (3, 1)), gmc.Matrix("A", (3, 3), "Diagonal")):
        assert_same(read_operand("a.npz", operand), np.array([0, 2.0, 0]))


@pytest.mark.parametrize(
    ("indices", "starts"), [([0, 5], [0, 1, 2]), ([0, -1], [0, 1, 2]), ([0, 1], [0, 9, 2])]
)
def test_damaged_indices_are_refused(indices, starts):
    np.savez("a.npz", format="csr", shape=(2, 2), data=[1.0, 2], indices=indices, indptr=starts)
    with pytest.raises(gmc.FileError, match="Cannot read A"):
        read_operand("a.npz", gmc.Matrix("A", (2, 2)))


@pytest.mark.parametrize("suffix", ["npz", "mat", "mtx"])
@pytest.mark.parametrize("factor", [1, 1j, 0])
def test_a_sparse_result_reads_back_as_it_was(suffix, factor):
    result = sp.csr_array(factor * HUGE)
    result.eliminate_zeros()
    write_results({"A": result}, result_paths(["A"], Path(), suffix))
    assert_is(read_operand(f"A.{suffix}", gmc.Matrix("A", (N, N))), result)


@pytest.mark.parametrize("suffix", ["npy", "csv"])
def test_other_formats_get_a_modest_result_in_full_and_refuse_a_huge_one(folder, suffix):
    results = {"small": sp.csr_array(np.eye(2) / 3), "X": HUGE.tocsr()}
    with pytest.raises(gmc.FileError, match=r"X is sparse.*8,000.0 GB. Use --format npz"):
        write_results(results, result_paths(results, Path(), suffix))
    assert not list(folder.iterdir())
    write_results(results, result_paths(["small"], Path(), suffix))
    assert_same(read_operand(f"small.{suffix}", gmc.Matrix("A", (2, 2))), np.eye(2) / 3)


@pytest.mark.parametrize("shape", [(), (3,), (2, 3), (4, 2, 3)])
def test_a_dense_result_in_an_archive_has_its_name_and_shape(shape):
    result = np.full(shape, 0.5)
    write_results({"file": result}, result_paths(["file"], Path(), "npz"))
    with np.load("file.npz") as archive:
        assert_same(archive["file"], result)


def test_single_precision_is_widened_for_matlab():
    write_results({"A": sp.csr_array(np.eye(2, dtype="f"))}, {"A": Path("A.mat")})
    assert_same(read("A.mat", (2, 2)), np.eye(2))
