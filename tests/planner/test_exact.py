"""`specialize` reaches the plans of small real formulas, and no others."""

import pickle

import numpy as np
import pytest

import gmc
from gmc import Matrix, inv
from gmc.planner.exact import SpecializedPlan


def solve(order, **options):
    expression = inv(Matrix("A", (order, order), "Symmetric")) @ Matrix("b", (order, 1))
    return gmc.compile(expression, **options)


def test_the_option_survives_pickling():
    program = pickle.loads(pickle.dumps(solve(3, specialize=True)))
    assert isinstance(program._plan, SpecializedPlan)
    assert [step.kernel for step in program.steps] == ["gesv"]
    assert not isinstance(solve(3)._plan, SpecializedPlan)


@pytest.mark.parametrize(
    ("order", "options"), [(200, {}), (3, {"dtype": complex}), (3, {"kernels": ["sysv"]})]
)
def test_other_plans_stay_as_they_are(order, options):
    program = solve(order, specialize=True, **options)
    assert program.explain() == solve(order, **options).explain()
    np.testing.assert_allclose(program(2 * np.eye(order), np.ones(order)), 0.5)


def test_the_option_is_a_truth_value():
    with pytest.raises(gmc.OptionError, match="True or False"):
        solve(3, specialize="no")
