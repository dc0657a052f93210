"""The first seeds of each family. benchmarks/accuracy_trials.py runs many more."""

import numpy as np
import pytest

from support.accuracy import exact
from support.trials import written
from support.trials.cancelling import CancellingMaker
from support.trials.families import FAMILIES
from support.trials.judging import FACTOR, distances

SEEDS = {
    "cancelling": 300,
    "pairs": 80,
    "large": 40,
    "long": 10,
    "range": 100,
    "structured-awkward": 150,
    "solves": 100,
    "singular": 100,
    "jit-cancelling": 60,
    "jit-pairs": 40,
    "jit-structured": 60,
    "jit-solves": 80,
    "jit-not-finite": 100,
    "jit-range": 60,
    "jit-singular": 60,
}

pytestmark = pytest.mark.skipif(
    np.finfo(np.longdouble).nmant < 63, reason="The reference needs more than double precision."
)


@pytest.mark.parametrize("family", SEEDS)
def test_random_cases_keep_the_promise(family):
    verdicts = {seed: FAMILIES[family](seed) for seed in range(SEEDS[family])}
    judged = {seed: verdict for seed, verdict in verdicts.items() if verdict}
    assert len(judged) > 0.7 * len(verdicts)
    assert {seed: verdict for seed, verdict in judged.items() if verdict.ratio > FACTOR} == {}


def test_a_centred_matrix_on_both_sides_of_its_own_source():
    """Multiplying out X C^T would leave errors that the outer C^T does not cancel."""
    assert FAMILIES["large"](178).ratio <= FACTOR


@pytest.mark.parametrize("family", ["cancelling", "pairs", "jit-pairs"])
def test_the_generator_finds_what_the_last_level_loses(family):
    verdicts = (FAMILIES[family](seed, rewrites="all") for seed in range(600))
    assert any(verdict and verdict.ratio > FACTOR for verdict in verdicts)


@pytest.mark.parametrize("seed", range(0, 80, len(written.TYPES)))
def test_the_reference_is_far_nearer_to_60_digits_than_numpy_is(seed):
    maker = CancellingMaker(seed)
    formula = maker.formula()
    text = written.source(formula)
    arguments = {operand.name: maker.arguments[operand.name] for operand in formula.inputs}
    expected = [exact(output, arguments) for output in formula.outputs]
    rounding = np.finfo(float).eps * np.array(list(map(np.linalg.norm, expected)))
    plain = distances(written.function(text, maker.dtype)(**arguments), expected)
    ours = distances(written.reference(text, maker.dtype, arguments), expected)
    assert np.all(ours <= plain / 20 + rounding)
