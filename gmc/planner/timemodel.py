"""A model of each kernel's time by shape, and the files that hold one."""

from __future__ import annotations

import json
import math
import operator
import os
import platform
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import platformdirs

from gmc.errors import FileError, OptionError
from gmc.files.text import read_text
from gmc.kernels.kernel import Call
from gmc.runtime.library import DType, blas_pool, blas_threads

FORMAT_VERSION = 2
ENVIRONMENT_VARIABLE = "GMC_CALIBRATION"
_TERMS = 6
# What a core's own cache holds, in float64 elements.
CACHED_ELEMENTS = 100_000
# The first seconds of a call are not shared among threads.
SERIAL_SECONDS = 2e-5
_TABLES = ("weights", "uncached", "parallel")
_FILE_BYTES = 1 << 20
# Times are multiples of this, so that sums are exact and equal plans really tie.
_TICK = 2.0**-40


def terms(call: Call) -> tuple[int, ...]:
    """A call's time is a weighted sum of these: overhead, arithmetic, factoring, and traffic."""
    if call.entry.work:
        read = sum(kind.elements for kind in call.operands)
        return 1, call.entry.work(call), 0, read, 0, call.result.elements
    m, k, n = call.sizes
    return 1, m * k * n, m * k * k, m * k, k * n, m * n


@dataclass(frozen=True, eq=False)
class TimeModel:
    """The seconds of each kernel on float64 data. Pass one as `cost=`.

    On one thread, a call takes `weights` per term of `terms`, and `uncached` for each element of
    its operands that the cache cannot hold. `parallel` is the share of that which `threads` divide.
    """

    weights: Mapping[str, tuple[float, ...]]
    description: str = ""
    uncached: Mapping[str, float] = field(default_factory=dict)
    parallel: Mapping[str, float] = field(default_factory=dict)
    threads: int = 1

    @classmethod
    def built_in(cls, threads: int = 1) -> TimeModel:
        return _built_in(threads)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> TimeModel:
        """Read a calibration. Kernels that it does not know keep their built-in figures."""
        return _read(Path(path)).completed()

    def completed(self) -> TimeModel:
        def merged(table: str) -> dict[str, Any]:
            known = getattr(_built_in(1), table).items()
            return {k: v for k, v in known if k not in self.weights} | dict(getattr(self, table))

        return TimeModel(
            merged("weights"),
            self.description,
            merged("uncached"),
            merged("parallel"),
            self.threads,
        )

    def to_json(self) -> str:
        head = {"format": FORMAT_VERSION, "description": self.description, "threads": self.threads}
        parts = [json.dumps(head)[1:-1]]
        for table in _TABLES:
            rows = (f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in getattr(self, table).items())
            parts.append(f' "{table}": {{\n' + ",\n".join(rows) + "\n }")
        return "{" + ",\n".join(parts) + "}\n"

    def predictor(self, dtype: DType) -> Callable[[Call], float]:
        weights, uncached, parallel = self.weights, self.uncached, self.parallel
        width = dtype.itemsize / 8
        arithmetic = 2 * width if dtype.kind == "c" else width
        copy_overhead, per_copied = weights["copy"][0], weights["copy"][3]
        # A kernel that nobody has measured counts as a product of the same operations.
        per_flop = weights["gemm"][1] / 2
        saved = 1 - 1 / self.threads

        def seconds(call: Call) -> float:
            entry, (m, k, n), operands, result = call
            name = entry.name
            time: float
            if entry.work and name in weights:
                overhead, per_operation, *others = map(operator.mul, weights[name], terms(call))
                time = overhead + arithmetic * per_operation + width * sum(others)
            elif name in weights:
                overhead, mkn, mkk, mk, kn, mn = weights[name]
                time = overhead + arithmetic * m * k * (mkn * n + mkk * k)
                time += width * (mk * m * k + n * (kn * k + mn * m))
                if (excess := width * (m * k + n * (k + m)) - CACHED_ELEMENTS) > 0:
                    time += excess * uncached.get(name, 0)
            else:
                time = copy_overhead + per_flop * call.flops + per_copied * call.result.elements
            if entry.overwrites and not operands[-1].owned and name != "copy":
                time += width * per_copied * result.elements
            if saved and time > SERIAL_SECONDS:
                time -= (time - SERIAL_SECONDS) * saved * parallel.get(name, 0)
            return round(time / _TICK) * _TICK

        return seconds


def current_model() -> TimeModel:
    """The file that GMC_CALIBRATION names, this set-up's calibration, or the built-in figures."""
    chosen = os.environ.get(ENVIRONMENT_VARIABLE)
    if chosen == "built-in" or not (chosen or _folder().is_dir()):
        return _built_in(blas_threads())
    path = Path(chosen) if chosen else calibration_path()
    if path.is_file():
        return _load_once(path, path.stat().st_mtime_ns)
    return TimeModel.load(path) if chosen else _built_in(blas_threads())


def setup_name() -> str:
    """This machine, BLAS and thread count. A calibration holds for one such set-up."""
    pool = blas_pool()
    if pool is None:
        return f"{platform.node()} unknown-blas"
    core = getattr(pool, "architecture", None) or platform.machine()
    return f"{platform.node()} {pool.internal_api} {pool.version} {core} {pool.num_threads}-thread"


def calibration_path() -> Path:
    return _folder() / (re.sub(r"[^\w.-]+", "_", setup_name()) + ".json")


@cache
def _folder() -> Path:
    return platformdirs.user_data_path("gmc") / "calibrations"


@cache
def _built_in(threads: int) -> TimeModel:
    if threads == 1:
        return _read(Path(__file__).with_name("built_in_times.json"))
    if not isinstance(threads, int) or threads < 1:
        raise OptionError(f"threads must be a positive whole number, not {threads!r}.")
    return replace(_built_in(1), threads=threads)


@lru_cache(maxsize=8)
def _load_once(path: Path, modified: int) -> TimeModel:
    return TimeModel.load(path)


def _read(path: Path) -> TimeModel:
    text = read_text(path, _FILE_BYTES)
    try:
        content = json.loads(text)
        if not isinstance(content["format"], int):
            raise ValueError("its format is not a whole number")
        if content["format"] > FORMAT_VERSION:
            raise ValueError(f"its format {content['format']} needs a newer gmc")
        weights = {name: tuple(map(float, row)) for name, row in content["weights"].items()}
        for name, row in weights.items():
            if len(row) != _TERMS or not all(math.isfinite(w) and 0 <= w <= 1 for w in row):
                raise ValueError(f"{name} needs {_TERMS} weights between 0 and 1")
        # Format 1 has neither: its weights hold for its own number of threads.
        uncached, parallel = (
            {name: float(value) for name, value in content.get(table, {}).items()}
            for table in _TABLES[1:]
        )
        if not all(0 <= value <= 1 for value in (*uncached.values(), *parallel.values())):
            raise ValueError("uncached and parallel need values between 0 and 1")
        if not isinstance(threads := content.get("threads", 1), int) or threads < 1:
            raise ValueError("its threads are not a positive whole number")
        return TimeModel(weights, str(content.get("description", "")), uncached, parallel, threads)
    except (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise FileError(
            f"{path} is not a usable calibration ({error}). Delete it, or run `gmc calibrate`."
        ) from None
