from types import SimpleNamespace

import pytest

from gmc_harness.measuring import machine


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
