"""What a run records about the machine, the libraries and the code."""

import contextlib
import hashlib
import importlib.metadata
import os
import platform
import subprocess
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import threadpool_info

import gmc
import gmc_baselines
from gmc.runtime.library import blas_pool
from gmc_harness.experiments.problems import safe_label
from gmc_harness.measuring.contenders.revision_peer import engine_description

_DISTRIBUTIONS = (
    "numpy", "scipy", "matchpy", "pandas", "pyperf", "opt_einsum", "pytensor", "numba", "jax",
    "jaxlib", "filterpy", "pykalman", "statsmodels", "cola-ml",
)  # fmt: skip
_OWN_CHOICE = """
import ctypes, sys, threadpoolctl
ctypes.CDLL(sys.argv[1])
print(threadpoolctl.threadpool_info()[0]["architecture"])
"""
_BUILT = (".pyc", ".so", ".pyd")
_SOURCES = (".py", ".c", ".cc", ".cpp", ".h", ".hpp", ".f90", ".jl", ".m", ".r", ".rs", ".sh")
_PYPERF_KEYS = ("aslr", "cpu_config", "cpu_freq", "load_avg_1min", "runnable_threads", "timer")


def host() -> str:
    return safe_label(platform.node())


@cache
def processor() -> str:
    with contextlib.suppress(OSError, KeyError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        fields = {
            k.strip(): v.strip() for k, _, v in (line.partition(":") for line in first.splitlines())
        }
        return f"{fields['model name']} (family {fields['cpu family']}, model {fields['model']})"
    return platform.processor() or platform.machine()


def blas_pools() -> list[dict[str, Any]]:
    """Each loaded BLAS, named by its folder and file and not by its full path."""
    return [
        {**pool, "filepath": "/".join(Path(pool["filepath"]).parts[-2:])}
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    ]


@cache
def our_blas() -> dict[str, Any]:
    return dict(blas_pool().info()) if blas_pool() else {}


def blas_name() -> str:
    parts = (our_blas().get(key) for key in ("internal_api", "version", "architecture"))
    return " ".join(filter(None, parts)) or "unknown"


@cache
def forced_blas() -> list[str]:
    """How the environment overrules OpenBLAS, which slows the rivals and not gmc's engine."""
    ours, found = our_blas(), []
    if ours.get("internal_api") == "openblas" and os.environ.get("OPENBLAS_CORETYPE"):
        free = {key: value for key, value in os.environ.items() if key != "OPENBLAS_CORETYPE"}
        command = [sys.executable, "-P", "-c", _OWN_CHOICE, ours["filepath"]]
        choice = subprocess.run(command, env=free, capture_output=True, text=True).stdout.strip()
        if choice != ours["architecture"]:
            kernels = f"{ours['architecture']} kernels in place of {choice or 'its own choice'}"
            found.append(f"OPENBLAS_CORETYPE forces {kernels}")
    if size := os.environ.get("OPENBLAS_L2_SIZE"):
        found.append(f"OPENBLAS_L2_SIZE forces a cache size of {size}")
    return found


def setup() -> dict[str, Any]:
    """What makes the times of two hosts alike or not."""
    return {
        "processor": processor(),
        "cores": psutil.cpu_count(),
        "blas": blas_name(),
        "engine": engine_description(),
        "forced_blas": forced_blas(),
    }


def describe_machine() -> dict[str, Any]:
    import pyperf

    collected = pyperf.Run([1.0], collect_metadata=True).get_metadata()
    return {
        "host": host(),
        "processor": processor(),
        "cores": psutil.cpu_count(),
        "memory_bytes": psutil.virtual_memory().total,
        "platform": platform.platform(),
        **{key: collected[key] for key in _PYPERF_KEYS if key in collected},
    }


def core_seconds() -> tuple[float, float]:
    """Since boot: what the cores have worked, and what a hypervisor has kept from them."""
    times = psutil.cpu_times()
    return times.user + times.system + getattr(times, "nice", 0), getattr(times, "steal", 0)


def stolen_share(before: tuple[float, float]) -> float:
    """Of the time for which the cores have had work since `before`."""
    worked, stolen = (now - then for now, then in zip(core_seconds(), before, strict=True))
    return stolen / (worked + stolen) if stolen > 0 else 0.0


def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "gmc": gmc.__version__}
    for name in _DISTRIBUTIONS:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found


def code_digest() -> str:
    """Changes with the code under test, committed or not, and with that of outside systems."""
    digest = hashlib.sha256()
    for name, path in _code_files():
        digest.update(name.as_posix().encode() + path.read_bytes())
    return digest.hexdigest()[:16]


def _code_files() -> Iterator[tuple[Path, Path]]:
    for package in (gmc, gmc_baselines):
        folder = Path(package.__file__ or "").parent
        for path in sorted(folder.rglob("*")):
            # Two hosts build different binaries from the same source.
            if path.is_file() and path.suffix not in _BUILT and not path.name.startswith("."):
                yield path.relative_to(folder), path
    outside = os.environ.get("GMC_BENCH_SYSTEMS", "")
    for path in sorted(Path(outside).rglob("*")) if outside else ():
        name = path.relative_to(outside)
        # That folder may also hold configs, logs, runs and a virtual environment.
        is_hidden = any(part.startswith(".") for part in name.parts)
        if path.suffix.lower() in _SOURCES and not is_hidden and path.is_file():
            yield name, path


def commit() -> dict[str, Any] | None:
    """The commit that gmc runs from, or None if it is not in a checkout of its own."""
    tree = Path(gmc.__file__).parent.parent
    if not (tree / ".git").exists():
        return None
    try:
        identifier, date = git(tree, "log", "-1", "--format=%H %cI").split()
        changed = git(tree, "status", "--porcelain", "--", "gmc", "baselines")
    except (OSError, subprocess.CalledProcessError):
        return None
    return {"id": identifier, "date": date, "dirty": bool(changed)}


def git(folder: Path, *arguments: str) -> str:
    command = ["git", "-C", str(folder), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
