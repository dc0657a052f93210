"""The engine's own tests of backward errors and of pivots, at sizes that are specialized."""

from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import numpy as np
import pytest

import gmc


def private_copy(name):
    """Its caches must not hold programs that are not specialized."""
    spec = spec_from_file_location(name, Path(__file__).parents[1] / "engine" / f"{name}.py")
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


pivots = private_copy("test_pivots")
REAL = [np.dtype("f4"), np.dtype("f8")]


@pytest.fixture(autouse=True)
def all_is_built(builds):
    pivots.program.cache_clear()
    yield
    assert builds and all(builds)


@pytest.fixture(params=[(4, False), (12, False), (12, True)], ids=str)
def errors(request, monkeypatch):
    """In lanes, each call is made on a stack of copies."""
    module = private_copy("test_backward_error")
    module.ORDER, in_lanes = request.param
    compile_for_one = gmc.compile

    def compile_for_lanes(*arguments, **options):
        program = compile_for_one(*arguments, **options)
        return lambda *operands: program(*(np.stack([each] * 9) for each in operands))[3]

    monkeypatch.setattr(gmc, "compile", compile_for_lanes if in_lanes else compile_for_one)
    return module


@pytest.mark.parametrize("kernel", ["trsm", "posv", "gesv"])
@pytest.mark.parametrize("columns", [1, 5])
def test_solves(errors, kernel, columns):
    for case in errors.CASES:
        errors.test_solves(kernel, columns, *case)


def test_inverses_and_triangles(errors):
    for case in errors.CASES:
        errors.test_triangular_by_triangular(*case)
        for pair in (("trtri", "LowerTriangular"), ("poinv", "SPD"), ("geinv", "FullRank")):
            errors.test_inverses(*pair, *case)


@pytest.mark.parametrize("is_stack", [False, True])
def test_single_precision(is_stack):
    errors = private_copy("test_backward_error")
    for declared in errors.SOLVERS.values():
        errors.test_solves_in_single_precision_and_in_stacks(declared, 7, is_stack)


@pytest.mark.parametrize("dtype", REAL)
@pytest.mark.parametrize("order", [2, 3, 8, 13])
def test_singular_matrices(order, dtype):
    pivots.test_lu_has_lapacks_verdict(order, dtype)
    for is_definite in (False, True):
        pivots.test_a_declaration_hides_no_singular_matrix(is_definite, order, dtype)


@pytest.mark.parametrize("declared", [(), ("SPD",)])
@pytest.mark.parametrize("order", [2, 6])
def test_nearly_singular_matrices(declared, order):
    pivots.test_a_matrix_that_is_nearly_singular_is_solved(declared, order)


@pytest.mark.parametrize("dtype", REAL)
def test_nans_and_the_ends_of_the_range(dtype):
    for where in ((0, 0), (-1, -1), (1, 0)):
        pivots.test_the_determinant_of_a_symmetric_matrix_with_a_nan(where, 5, dtype)
    for end in ("least", "greatest"):
        pivots.test_the_determinant_of_a_symmetric_matrix_at_the_ends_of_the_range(end, 5, dtype)
