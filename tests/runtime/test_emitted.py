"""Python that gmc 0.1 emitted still runs, and what it emits today is right."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given

import gmc
from gmc.language import parse
from support.arrays import Literal, assert_close, random_arguments
from support.formulas import FormulaMaker, arbitrary_cost, seeds

STORED = json.loads(Path(__file__).with_name("emitted_by_0.1.json").read_text("utf-8"))


def check(make_source, formula, dtype, seed=0):
    arguments = random_arguments(formula.inputs, seed, dtype)
    literal, module = Literal(arguments), {}
    with np.errstate(all="ignore"):
        expected = list(map(literal, formula.outputs))
    tolerance = 2e3 * np.finfo(dtype).eps * literal.amplification
    if tolerance > 0.1:
        return False
    exec(make_source(), module)
    results = module["evaluate"](*arguments.values())
    for result, value in zip(results if len(expected) > 1 else [results], expected, strict=True):
        assert result.dtype == dtype
        assert_close(result, value, tolerance)
    return True


def test_every_name_is_still_exported():
    assert [name for name in STORED["names"] if not callable(getattr(gmc.runtime, name))] == []


def test_triangular_kernels_take_their_vector_by_its_released_name():
    a, x = np.array([[2.0, 0], [1, 4]]), np.ones(2)
    gmc.runtime.trmv(a, x=x, lower=True)
    assert x.tolist() == [2, 5]
    gmc.runtime.trsv(a, x=x, lower=True)
    assert x.tolist() == [1, 1]


@pytest.mark.parametrize("stored", STORED["programs"], ids=lambda each: each["formula"][-24:])
def test_source_of_the_last_release(stored):
    assert check(lambda: "\n".join(stored["source"]), parse(stored["formula"]), stored["dtype"])


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@given(seeds)
def test_todays_source(dtype, seed):
    formula = FormulaMaker(seed, sizes=(1, 2, 3, 5, 5)).formula()

    def source():
        return gmc.compile(formula, cost=arbitrary_cost(seed), dtype=dtype).source()

    assume(check(source, formula, dtype, seed))
