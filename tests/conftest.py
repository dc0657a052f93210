import os

import pytest
from hypothesis import HealthCheck, Phase, settings

# Plans must not depend on whether this machine has been calibrated.
os.environ["GMC_CALIBRATION"] = "built-in"
# The tests already run in parallel.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    # The strategies draw seeds, and a smaller seed is no simpler example.
    phases=[Phase.explicit, Phase.generate],
    deadline=None,
    max_examples=int(os.environ.get("GMC_TEST_EXAMPLES", 200)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# They call a compiler, start whole runs or a browser, or repeat other tests on another engine.
SLOW = (
    "baselines/test_peers.py",
    "codegen/standalone/test_results.py",
    "codegen/test_emitters.py",
    "engine/test_module.py::test_each_other_engine_passes_too",
    "harness/commands/test_regress.py",
    "harness/measuring/",
    "harness/presentation/test_report.py",
    "specializing/test_accuracy.py",
    "specializing/test_results.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(SLOW):
            item.add_marker("slow")
