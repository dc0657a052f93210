import platform
from types import SimpleNamespace

import pytest

from gmc_harness.measuring import machine
from support.runs import bench, tiny_config


@pytest.mark.parametrize(
    ("later", "share"),
    [
        ({"user": 12, "system": 5, "nice": 1, "idle": 99, "steal": 1}, 0.25),
        ({"user": 10, "system": 5, "nice": 0, "idle": 99, "steal": 0}, 0),
        ({"user": 12, "system": 6, "idle": 99}, 0),
    ],
)
def test_the_stolen_share_is_of_the_time_with_work(monkeypatch, later, share):
    times = iter([SimpleNamespace(user=10, system=5, idle=0), SimpleNamespace(**later)])
    monkeypatch.setattr(machine.psutil, "cpu_times", lambda: next(times))
    assert machine.stolen_share(machine.core_seconds()) == share


@pytest.mark.parametrize("forces", [False, True])
def test_a_forced_blas_kernel_is_recorded_and_warned_about(tmp_path, monkeypatch, forces):
    if machine.our_blas().get("internal_api") != "openblas" or platform.machine() != "x86_64":
        pytest.skip("It needs OpenBLAS on x86-64.")
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        monkeypatch.delenv(name, raising=False)
    if forces:
        monkeypatch.setenv("OPENBLAS_CORETYPE", "Nehalem")
    said = bench("run", tiny_config(tmp_path, count=1), "--out", tmp_path / "run").communicate()[0]
    warning = "OPENBLAS_CORETYPE forces Nehalem kernels in place of"
    texts = [(tmp_path / "run" / name).read_text() for name in ("manifest.json", "report.html")]
    assert [warning in text for text in (said, *texts)] == [forces] * 3
