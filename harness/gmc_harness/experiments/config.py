"""An experiment, and the TOML file that describes one. docs/benchmarking.md lists the keys."""

from __future__ import annotations

import dataclasses
import math
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gmc import limits
from gmc.errors import suggestion
from gmc.files.text import read_text
from gmc_baselines.native import BLAS_LIBRARIES
from gmc_harness.errors import BenchError
from gmc_harness.experiments.kinds import recurrences, small, structured

CORE_IMPLEMENTATIONS = (
    "gmc", "gmc-paper", "scipy-plain", "numpy-naive", "numpy-recommended", "left-to-right",
    "armadillo-order", "multi_dot",
)  # fmt: skip
_PEER_KEYS = (
    "blaze_include", "eigen_include", "armadillo_include", "julia", "octave", "matlab", "blas",
    "blas_library",
)  # fmt: skip
_TRAILING_SEMICOLONS = re.compile(r"(?<!;);+([ \t]*(#[^\"'\n]*)?)$", re.MULTILINE)
_COUNTS = {"processes", "repetitions", "close_repetitions"}
_ADAPTIVE = {"precision": 0.03, "processes": 2, "repetitions": 1}
_FILE_BYTES = 1 << 20
_MOST_PROBLEMS, _LONGEST = 100_000, 10**9
_SMALL_ORDERS = (2, 3, 4, 6, 8, 12)
EVERYTHING = "all"


def _bounded(default: Any, least: float, most: float) -> Any:
    return field(default=default, metadata={"range": (least, most)})


def _among(names: tuple[str, ...]) -> Any:
    return field(default=names, metadata={"names": names})


@dataclass(frozen=True)
class Chains:
    """A group of random chains. The defaults are the paper's."""

    count: int = _bounded(20, 1, _MOST_PROBLEMS)
    min_length: int = _bounded(3, 1, limits.CHAIN_FACTORS)
    max_length: int = _bounded(10, 1, limits.CHAIN_FACTORS)
    min_size: int = _bounded(50, 2, limits.DIMENSION)
    max_size: int = _bounded(2000, 2, limits.DIMENSION)
    size_step: int = _bounded(50, 1, limits.DIMENSION)
    structures: tuple[str, ...] = field(default=(), metadata={"names": structured.STRUCTURES})


@dataclass(frozen=True)
class Calls:
    """Small formulas and random chains, called singly."""

    orders: tuple[int, ...] = _bounded((*_SMALL_ORDERS, 16, 24, 32, 48, 64, 96, 128), 2, 10_000)
    names: tuple[str, ...] = _among(small.NAMES)
    random_chains: int = _bounded(0, 0, 1000)


@dataclass(frozen=True)
class Stacks(Calls):
    orders: tuple[int, ...] = _bounded(_SMALL_ORDERS, 2, 10_000)
    members: int = _bounded(10_000, 1, _LONGEST)


@dataclass(frozen=True)
class Recurrences:
    orders: tuple[int, ...] = _bounded(_SMALL_ORDERS, 2, 100)
    names: tuple[str, ...] = _among(recurrences.NAMES)
    steps: int = _bounded(1000, 1, _LONGEST)


@dataclass(frozen=True)
class Functions:
    """Without `orders`, the file's `cases` takes no argument. Without `names`, all are timed."""

    file: str = ""
    orders: tuple[int, ...] = _bounded((), 1, limits.DIMENSION)
    names: tuple[str, ...] = ()


_GROUPS = {
    "chains": Chains, "calls": Calls, "stacks": Stacks, "recurrences": Recurrences,
    "functions": Functions,
}  # fmt: skip


@dataclass(frozen=True)
class Experiment:
    """With `precision` 0 the counts are exact. Otherwise `repetitions` is only the least."""

    seed: int = _bounded(2018, 0, 2**63)
    threads: tuple[int, ...] = _bounded((1,), 1, 4096)
    processes: int = _bounded(3, 1, 1000)
    repetitions: int = _bounded(2, 1, 10_000)
    close_repetitions: int = _bounded(0, 0, 10_000)
    precision: float = _bounded(0.0, 0, 1)
    budget_seconds: float = _bounded(1.0, 0, 1e6)
    processor_time: bool = True
    pair_within: float = _bounded(1.0, 1, 100)
    reuse_checks: bool = False
    min_sample_seconds: float = _bounded(0.01, 0, 60)
    timeout_seconds: float = _bounded(300.0, 0.01, 1e6)
    cold_cache: bool = False
    layout: str = "F"
    roofline_order: int = _bounded(2000, 16, 10_000)
    implementations: tuple[str, ...] = CORE_IMPLEMENTATIONS
    chains: tuple[Chains, ...] = (Chains(),)
    formulas: str = ""
    calls: tuple[Calls, ...] = ()
    stacks: tuple[Stacks, ...] = ()
    recurrences: tuple[Recurrences, ...] = ()
    functions: tuple[Functions, ...] = ()
    specialize: bool = False
    peers: Mapping[str, str] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


def load(path: Path) -> tuple[Experiment, Path]:
    """Read a config, or take a folder of formulas. Also return what `formulas` is relative to."""
    if path.is_dir():
        return from_dict({"formulas": path.resolve().name}), path.resolve().parent
    text = read_text(path, _FILE_BYTES)
    if not text.strip():
        raise BenchError(f"{path} is empty. For the default experiment, give no config.")
    try:
        experiment = from_dict(tomllib.loads(_TRAILING_SEMICOLONS.sub(r"\1", text)))
    except (ValueError, RecursionError) as error:
        raise BenchError(f"{path}: {error}") from None
    # A program without a folder is looked up on the PATH.
    peers = {
        key: str((path.parent / os.path.expanduser(value)).resolve())  # noqa: PTH111 (never raises)
        if key.endswith(("_include", "_library")) or Path(value).name != value
        else value
        for key, value in experiment.peers.items()
    }
    return dataclasses.replace(experiment, peers=peers), path.parent


def from_dict(table: Mapping[str, Any]) -> Experiment:
    """A table that sets none of its counts samples adaptively."""
    values = _fields(Experiment, table, "")
    has_other_kinds = any(values.get(key) for key in _GROUPS.keys() - {"chains"})
    if values.get("formulas") or has_other_kinds:
        values.setdefault("chains", ())
    if has_other_kinds or any(group.structures for group in values.get("chains", ())):
        values.setdefault("implementations", (EVERYTHING,))
    if values.get("precision", not values.keys() & _COUNTS):
        values = _ADAPTIVE | values
        if values.get("close_repetitions"):
            raise BenchError("Set either precision or close_repetitions, not both.")
    elif "budget_seconds" in values and "precision" not in values:
        raise BenchError("budget_seconds has no effect on fixed counts. Set precision too.")
    values["layout"] = values.get("layout", "F").upper()
    if values["layout"] not in ("C", "F"):
        raise BenchError('layout must be "C" or "F".')
    if "blas" in (peers := values.get("peers", {})):
        peers["blas"] = peers["blas"].lower()
        if peers["blas"] not in BLAS_LIBRARIES:
            raise BenchError(f"peers.blas must be one of {', '.join(BLAS_LIBRARIES)}.")
    experiment = Experiment(**values)
    if not experiment.threads or not experiment.implementations:
        raise BenchError("threads and implementations may not be empty.")
    if not experiment.chains and not experiment.formulas and not has_other_kinds:
        raise BenchError("There is nothing to time. Add [chains], or set formulas to a folder.")
    if not all(group.file for group in experiment.functions):
        raise BenchError("[functions] needs a file.")
    if experiment.specialize and (experiment.chains or experiment.formulas or experiment.functions):
        raise BenchError("specialize is only for [calls], [stacks] and [recurrences].")
    if sum(group.count for group in experiment.chains) * len(experiment.threads) > _MOST_PROBLEMS:
        raise BenchError(f"The number of problems exceeds the limit of {_MOST_PROBLEMS:,}.")
    for group in experiment.chains:
        if group.min_length > group.max_length or group.min_size > group.max_size:
            raise BenchError("In [chains], a minimum is larger than its maximum.")
    return experiment


def _keys(table: object, known: Iterable[str], where: str) -> dict[str, Any]:
    """The table with its keys in lower case, all of them known."""
    if not isinstance(table, Mapping):
        raise BenchError(f"{where.rstrip('.')} must be a table.")
    known = list(known)
    lowered = {}
    for key, value in table.items():
        if key.lower() not in known:
            begun = [each for each in known if each.startswith(key.lower())]
            hint = suggestion(key, begun or known) or f" Known: {', '.join(known)}."
            raise BenchError(f"Unknown key '{where}{key}'.{hint}")
        if key.lower() in lowered:
            raise BenchError(f"The key '{where}{key}' is given twice.")
        lowered[key.lower()] = value
    return lowered


def _fields(kind: Any, table: object, where: str) -> dict[str, Any]:
    fields = {each.name: each for each in dataclasses.fields(kind)}
    values = _keys(table, fields, where)
    for key, value in values.items():
        default, bounds = fields[key].default, fields[key].metadata.get("range")
        several = value if isinstance(value, list | tuple) else [value]
        if key == "peers":
            peers = _keys(value, _PEER_KEYS, "peers.").items()
            values[key] = {name: _value(f"peers.{name}", path, "", None) for name, path in peers}
        elif group := _GROUPS.get(key):
            values[key] = tuple(group(**_fields(group, each, f"{key}.")) for each in several)
        elif isinstance(default, tuple):
            checked = (_value(where + key, each, 0 if bounds else "", bounds) for each in several)
            values[key] = tuple(dict.fromkeys(checked))
            known = fields[key].metadata.get("names", values[key])
            for name in (each for each in values[key] if each not in known):
                hint = suggestion(name, known) or f" Known: {', '.join(known)}."
                raise BenchError(f"Unknown name '{name}' in {where}{key}.{hint}")
        else:
            values[key] = _value(where + key, value, default, bounds)
    return values


def _value(key: str, value: Any, example: object, bounds: tuple[float, float] | None) -> Any:
    accepted = (int, float) if isinstance(example, float) else (type(example),)
    if type(value) not in accepted:
        wanted = {bool: "true or false", int: "a whole number", float: "a number", str: "a string"}
        raise BenchError(f"{key} must be {wanted[type(example)]}, not {value!r:.60}.")
    if bounds and not bounds[0] <= value <= bounds[1]:
        raise BenchError(f"{key} must be between {bounds[0]:,} and {math.floor(bounds[1]):,}.")
    if isinstance(value, str) and "\0" in value:
        raise BenchError(f"{key} may not contain a NUL character.")
    return value
