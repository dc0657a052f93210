"""Each back end's table, and each kernel's calibration, agree with the catalogue."""

import pytest

import gmc
from gmc import engine
from gmc.codegen import column_major, instructions, python_steps
from gmc.kernels import elementwise
from gmc.kernels.catalogue import BY_NAME, CATALOGUE
from gmc.kernels.timing import WIDTHS, Sample, Timing
from support.kernels import needs_engine

STEPS = {*BY_NAME, elementwise.HEADROOM.name}


def test_python_spells_every_kernel():
    assert set(python_steps.SPELLINGS) == STEPS


@needs_engine
def test_the_engine_has_an_operation_for_every_kernel():
    # The encoder adds the last three by itself.
    dense = STEPS - {kernel.name for kernel in CATALOGUE if kernel.work}
    needed = {*map(instructions.operation_for, dense), "mirror", "require_nonzero", "built"}
    assert set(engine.native.OPERATIONS.split()) == needed


def test_c_and_julia_write_every_kernel_that_they_are_planned_with():
    # They take no complex numbers.
    assert {*column_major.WRITERS, "conj"} == {kernel.name for kernel in column_major.KERNELS}


@pytest.mark.parametrize("kernel", CATALOGUE, ids=repr)
def test_a_kernel_is_calibrated_on_formulas_that_use_it(kernel):
    assert kernel.name in gmc.TimeModel.built_in().weights
    timing = kernel.timing
    if isinstance(timing, str):
        assert isinstance(BY_NAME[timing].timing, Timing)
        return
    width = next(n for n in WIDTHS if timing.sizes(12, n))
    for formula in timing.formulas(Sample(12, width)):
        program = gmc.compile(formula, kernels=[kernel.name, *timing.helpers], cost="flops")
        assert kernel.name in [step.kernel for step in program.steps]
