"""Operands, and the answers that they give."""

import numpy as np
import pytest
import scipy.linalg

import gmc
from gmc.algebra.formula import Formula
from gmc.algebra.properties import NAMES
from gmc.language import parse
from gmc_harness.experiments import reference
from gmc_harness.experiments.operands import operands_for


def values_of(*properties, shape=(200, 200)):
    matrix = gmc.Matrix("M", shape, *properties)
    (values,) = operands_for(Formula.from_expressions({"X": matrix}), "seed")
    result = gmc.compile(matrix).run({"M": values}, check=True)["result"]
    return result.toarray() if "Sparse" in properties else result


@pytest.mark.parametrize("name", NAMES)
def test_operands_have_their_properties_and_are_well_conditioned(name):
    assert np.linalg.cond(values_of(name)) < 10


def test_operands_have_no_helpful_properties():
    assert np.linalg.cond(values_of(shape=(200, 190))) < 10
    assert (scipy.linalg.lu_factor(values_of())[1] != np.arange(200)).mean() > 0.9
    symmetric = values_of("Symmetric")
    assert 80 < (np.linalg.eigvalsh(symmetric) < 0).sum() < 120
    assert np.diag(scipy.linalg.ldl(symmetric)[1], 1).any()


def test_a_kept_answer_is_the_same_and_is_not_computed_again(tmp_path, monkeypatch):
    monkeypatch.setattr(reference, "_WORTH_KEEPING_SECONDS", 0)
    formula = parse("Matrix A(3, 3)\n" + "".join(f"X{n} = {n + 1}*A\n" for n in range(12)))
    (values,) = operands_for(formula, "seed")
    for operand in (values, None):
        results = reference.kept_results(formula, [operand], tmp_path / "answer.npz")
        np.testing.assert_array_equal(results, [(n + 1) * values for n in range(12)])
