import os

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
