"""Builds the external peers' programs ahead of any timing, and talks to them."""

import hashlib
import json
import math
import os
import pickle
import platform
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from gmc import Error
from gmc_baselines.interface import Array, External, Settings, Unit, cache_folder
from gmc_harness.experiments.kinds import FUNCTION
from gmc_harness.experiments.problems import Problem
from gmc_harness.measuring.contenders.emitted import REVISION_SCRIPT
from gmc_harness.measuring.contenders.implementations import applies, by_name
from gmc_harness.measuring.disk import require_room
from gmc_harness.measuring.machine import our_blas, processor
from gmc_harness.measuring.processes import (
    Child,
    ChildFailed,
    dies_with_parent,
    processor_seconds,
    usable_cores,
)

# Parsing a C++ library takes longer than compiling a chain, so many chains share a unit.
PROBLEMS_PER_UNIT = 25
_COMPILER_BYTES, _BINARY_BYTES = 4 << 30, 8 << 20
# NumPy asks Linux for huge pages. This gives a peer's malloc the same.
_HUGE_PAGES = "glibc.malloc.hugetlb=1"
# glibc caches the slivers around an aligned block, which keeps a freed matrix from being reused.
_ALIGNED_REUSE = ":glibc.malloc.tcache_count=0:glibc.malloc.mxfast=0"
# Reading a clock twice takes longer than the first, and one cycle longer than the second.
_LEAST_SECONDS, _LEAST_SECONDS_PER_LOOP = 5e-9, 1e-10
# A peer may work this long outside its clock, and now and then longer, to collect garbage.
_UNTIMED_SECONDS, _TRIES = 0.05, 3
# Where a peer's program for a problem is: its folder, command and index, or else its error.
Launch = dict[str, Any]


def build_all(
    names: Sequence[str],
    problems: Sequence[Problem],
    settings: Settings,
    before_compiling: Callable[[], object] = lambda: None,
) -> dict[str, dict[str, Launch]]:
    """For each problem's text, how to launch each external peer among `names`."""
    peers = [peer for peer in map(by_name, names) if isinstance(peer, External)]
    launches: dict[str, dict[str, Launch]] = {problem.text: {} for problem in problems}
    jobs = []
    for peer in peers:
        unique = {each.text: each for each in problems if applies(peer.name, each)}.values()
        # A function has no formula, and so takes no place in a unit.
        ordered = sorted(unique, key=lambda problem: problem.kind == FUNCTION)
        starts = range(0, len(ordered), PROBLEMS_PER_UNIT)
        jobs += [(peer, ordered[start : start + PROBLEMS_PER_UNIT]) for start in starts]
    at_once = min(len(usable_cores()), psutil.virtual_memory().available // _COMPILER_BYTES)
    pool = ThreadPoolExecutor(max(1, at_once))
    try:
        built = pool.map(lambda job: _build_batch(job[0], job[1], settings, before_compiling), jobs)
        for (peer, batch), found in zip(jobs, built, strict=True):
            for problem, launch in zip(batch, found, strict=True):
                launches[problem.text][peer.name] = launch
    finally:
        pool.shutdown(cancel_futures=True)
    return launches


def _build_batch(
    peer: External,
    batch: Sequence[Problem],
    settings: Settings,
    before_compiling: Callable[[], object],
) -> list[Launch]:
    try:
        unit = peer.unit([each.formula() for each in batch if each.kind != FUNCTION], settings)
        folder = str(_built(unit, before_compiling))
        return [{"folder": folder, "run": list(unit.run), "index": n} for n in range(len(batch))]
    except (ChildFailed, Error) as error:
        if len(batch) == 1:
            return [{"error": f"does not build: {error}"}]
    # One formula that does not compile must not cost the others their results.
    middle = len(batch) // 2
    halves = batch[:middle], batch[middle:]
    return [x for half in halves for x in _build_batch(peer, half, settings, before_compiling)]


def _built(unit: Unit, before_compiling: Callable[[], object]) -> Path:
    """The unit's folder in the cache. It is reused until a source or a header changes."""
    # -march=native ties a binary to its processor.
    identity = [unit.files, unit.build, processor(), unit.build and _toolchain(unit.build[0])]
    digest = hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:24]
    folder = cache_folder() / "peers" / digest
    if folder.is_dir() and _is_current(folder):
        return folder
    shutil.rmtree(folder, ignore_errors=True)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        draft = Path(scratch, "unit")
        draft.mkdir()
        for name, text in unit.files.items():
            (draft / name).write_text(text, "utf-8")
        if unit.build:
            before_compiling()
            done = subprocess.run(
                unit.build, cwd=draft, capture_output=True, preexec_fn=dies_with_parent()
            )
            if done.returncode < 0:
                # Such as by Ctrl-C. That is no formula's fault, so nothing is tried again.
                raise OSError(f"{unit.build[0]} was stopped by signal {-done.returncode}.")
            if done.returncode:
                lines = done.stderr.decode("utf-8", "replace").splitlines()
                require_room(" ".join(lines[-5:]), draft, _BINARY_BYTES)
                raise ChildFailed(
                    next((line for line in lines if "error" in line), "no message")[:400]
                )
        try:
            draft.rename(folder)
        except OSError:
            # Another run may have built the same unit meanwhile.
            if not folder.is_dir():
                raise
    return folder


def _is_current(folder: Path) -> bool:
    """Whether no header that the compiler listed is missing, or has been replaced since."""
    listing = folder / "peer.d"
    if not listing.exists():
        return True
    built = listing.stat().st_mtime
    words = listing.read_text("utf-8").replace("\\ ", "\0").split()
    headers = (Path(word.replace("\0", " ")) for word in words if word.startswith("/"))
    return all(header.exists() and header.stat().st_ctime <= built for header in headers)


@cache
def _toolchain(compiler: str) -> str:
    return subprocess.run([compiler, "--version"], capture_output=True, text=True).stdout


class Peer:
    """A running external peer. docs/benchmarking.md describes the protocol."""

    def __init__(self, launch: Launch) -> None:
        self.folder = launch["folder"]
        program, *arguments = launch["run"]
        self.is_compiled = is_compiled = program.startswith("./")
        tunables = _HUGE_PAGES + _ALIGNED_REUSE * is_compiled
        environment = {"GLIBC_TUNABLES": os.environ.get("GLIBC_TUNABLES", tunables)}
        # An older OpenBLAS does not recognise a newer processor, and runs at half speed.
        if "OPENBLAS_CORETYPE" not in os.environ and our_blas().get("internal_api") == "openblas":
            environment["OPENBLAS_CORETYPE"] = our_blas()["architecture"]
        program = str(Path(self.folder, program)) if is_compiled else program
        self._child = Child([program, *arguments], environment, Path(self.folder))
        self.pid = self._child.process.pid
        self.version = self._answer()
        self.serves_revision = REVISION_SCRIPT in arguments

    def load(self, index: int, folder: Path) -> None:
        self._ask(f"load {index} {folder}")

    def seconds(self, loops: int) -> float:
        """What the peer's own clock says, if that can be true."""
        for _ in range(_TRIES):
            start, used = time.perf_counter(), processor_seconds(self.pid)
            seconds = float(self._ask(f"time {loops}"))
            used, elapsed = processor_seconds(self.pid) - used, time.perf_counter() - start
            if not max(_LEAST_SECONDS, loops * _LEAST_SECONDS_PER_LOOP) <= seconds < math.inf:
                break
            is_too_long = seconds > 1.05 * elapsed + 0.002
            is_too_short = min(used, elapsed) > 10 * seconds + _UNTIMED_SECONDS
            # A revision is timed by the harness's own script.
            if self.serves_revision or not (is_too_long or is_too_short):
                return seconds
        raise ChildFailed(
            f"it reports {seconds:.3g} s for {loops} evaluation(s), which cannot be: "
            f"its answer took {elapsed:.3g} s"
        )

    def results(self, folder: Path, shapes: Sequence[tuple[int, int]]) -> list[Array]:
        self._ask("save")
        results = []
        for index, shape in enumerate(shapes):
            path = folder / f"result{index}.bin"
            values = np.fromfile(path)
            path.unlink()
            results.append(
                values.reshape(shape, order="F") if values.size == shape[0] * shape[1] else values
            )
        return results

    def trials(self, folder: Path) -> Any:
        """What a revision of gmc has computed from the recipe in `folder`."""
        self._ask("save")
        return pickle.loads((folder / "trials.pickle").read_bytes())

    def data(self, question: str) -> Any:
        """The answer to a question that only a revision of gmc understands."""
        return json.loads(self._ask(question))

    def unload(self) -> None:
        self._ask("unload")

    def first_evaluation(self) -> tuple[float, int | None]:
        """Its seconds and, on Linux, by how much it raises the peak of resident memory."""
        status = Path(f"/proc/{self.pid}")
        try:
            (status / "clear_refs").write_text("5")
            before = _peak_bytes(status)
        except (OSError, IndexError):
            return self.seconds(1), None
        return self.seconds(1), max(0, _peak_bytes(status) - before)

    @cached_property
    def blas(self) -> str:
        """The file names of the BLAS libraries that it has loaded."""
        try:
            paths = (Path(each.path) for each in psutil.Process(self.pid).memory_maps())
            names = {
                path.name
                for path in paths
                if any(w in path.name for w in ("blas", "mkl_rt", "blis"))
            }
        except (psutil.Error, AttributeError, OSError):
            return f"unknown on {platform.system()}"
        known = {name for name in names if any(w in name for w in ("openblas", "blis", "mkl_rt"))}
        return ", ".join(sorted(known or names)) or "unknown"

    def close(self) -> None:
        self._child.close()

    def _ask(self, line: str) -> str:
        self._child.send(line)
        return self._answer()

    def _answer(self) -> str:
        """Lines without the leading "ok" are a system's own chatter, such as a banner."""
        while not (line := self._child.receive().lstrip("> ")).startswith("ok "):
            pass
        return line[3:]


def _peak_bytes(process: Path) -> int:
    return 1024 * int((process / "status").read_text().split("VmHWM:")[1].split()[0])
