"""What a user would write instead of calling gmc. The modules here are internal.

Each file in `systems` defines one system, and lists its variants in `IMPLEMENTATIONS`.
"""

import importlib
import os
import pkgutil
import runpy
from functools import cache
from pathlib import Path

from gmc_baselines import systems
from gmc_baselines.interface import Implementation


@cache
def discover() -> tuple[Implementation, ...]:
    """The built-in systems, and those in the folder that GMC_BENCH_SYSTEMS names."""
    found: list[Implementation] = []
    for module in pkgutil.iter_modules(systems.__path__):
        found += importlib.import_module(f"{systems.__name__}.{module.name}").IMPLEMENTATIONS
    if folder := os.environ.get("GMC_BENCH_SYSTEMS"):
        for path in sorted(Path(folder).glob("*.py")):
            found += runpy.run_path(str(path))["IMPLEMENTATIONS"]
    return tuple(found)
