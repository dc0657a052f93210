"""The two kinds of implementation that the harness can time."""

from __future__ import annotations

import importlib.metadata
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import platformdirs
from numpy.typing import NDArray

from gmc.algebra.expressions import Operand
from gmc.algebra.formula import Formula

Array = NDArray[np.float64]
# The [peers] table of a config: where to find a system that is not on the default paths.
Settings = Mapping[str, str]


class Function(NamedTuple):
    """`call` takes the operands in the formula's order, and returns a result or a tuple of them.

    Every operand is 2-D, except that a scalar is a float, and that a square diagonal matrix is
    1-D if `flat_diagonals`.
    """

    call: Callable[..., Any]
    flat_diagonals: bool


@dataclass(frozen=True)
class InProcess:
    """Runs in the timing process. If `takes_plan`, `build` gets the paper's plan as a formula."""

    name: str
    build: Callable[[Formula], Function]
    takes_plan: bool = False
    # The optional Python distribution that it needs. Having one makes it a peer.
    distribution: str | None = None
    # Raise it when a change outdates the stored times. The docs then leave those out.
    revision: int = 1

    def missing(self, settings: Settings) -> str | None:
        """How to get what it lacks, or None if it can run."""
        try:
            if self.distribution:
                importlib.metadata.version(self.distribution)
        except importlib.metadata.PackageNotFoundError:
            return "install gmc with its `peers` extra: pip install '.[peers]'"
        return None


class Unit(NamedTuple):
    """A program that serves several formulas. `build` and `run` work in the folder of `files`."""

    files: Mapping[str, str]
    run: Sequence[str]
    build: Sequence[str] = ()


@dataclass(frozen=True)
class External:
    """Runs in a process of its own, and speaks the protocol of docs/benchmarking.md."""

    name: str
    unit: Callable[[Sequence[Formula], Settings], Unit]
    missing: Callable[[Settings], str | None] = field(default=lambda settings: None)
    revision: int = 1


Implementation = InProcess | External


def is_flat_diagonal(operand: Operand) -> bool:
    rows, columns = operand.shape
    return rows == columns > 1 and "Diagonal" in operand.properties


def is_sparse(operand: Operand) -> bool:
    """Whether it is held as a `scipy.sparse` array."""
    is_declared = "Sparse" in operand.declared or operand.widths is not None
    return is_declared and "Tridiagonal" not in operand.declared and not is_flat_diagonal(operand)


def executable(name: str, settings: Settings) -> str | None:
    return shutil.which(settings.get(name, name))


def driver(name: str) -> str:
    return (Path(__file__).parent / "drivers" / name).read_text("utf-8")


def cache_folder() -> Path:
    return Path(os.environ.get("GMC_BENCH_CACHE") or platformdirs.user_cache_path("gmc")).resolve()
