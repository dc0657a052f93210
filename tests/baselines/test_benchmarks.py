"""The scripts that compare the baselines run, and their checks can fail."""

import runpy
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


@pytest.mark.parametrize(
    ("exponent", "seconds", "mark"),
    [(2.0, 1e-9, " "), (3.0, 1e-9, " "), (2.0, 1e3, "~"), (3.0, 1e3, "!"), (float("nan"), 1, "F")],
)
@pytest.mark.skipif(sys.platform != "linux", reason="It needs a process's CPU clock.")
def test_a_case_is_too_steep_only_if_it_is_also_slow(exponent, seconds, mark):
    script = runpy.run_path(str(BENCHMARKS / "complexity.py"))
    case = script["Case"]("LowerTriangular", "inv(M)", "8", on_left=True)
    assert script["verdict"](case, exponent, seconds, fastest=1e-9) == mark
