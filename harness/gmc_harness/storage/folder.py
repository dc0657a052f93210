"""Writes a run's folder so that it survives any interruption. See docs/result-format.md.

Samples are appended to samples.csv. A line in tasks.jsonl then commits them, by stating how long
samples.csv now is. On resuming, whatever lies beyond the last whole line is cut off.
"""

from __future__ import annotations

import csv
import io
import json
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from gmc_harness.errors import BenchError
from gmc_harness.experiments.config import Experiment
from gmc_harness.experiments.problems import Problem
from gmc_harness.measuring.margins import ROUND, WALL

FORMAT_VERSION = 3
MANIFEST, PROBLEMS, SAMPLES, TASKS = "manifest.json", "problems.json", "samples.csv", "tasks.jsonl"
SAMPLE_COLUMNS = (
    "problem", "implementation", "seconds", "process", "repetition", "loops", "host", "stage",
    "clock",
)  # fmt: skip
_LOCK, _SCRATCH, _DRAFT = ".lock", ".scratch", ".part"
# What an empty folder may hold: our own leftovers, and those of the macOS Finder.
_HARMLESS = (_LOCK, MANIFEST + _DRAFT, ".DS_Store", "._")
# What must be unchanged for more samples to belong to the same run.
_IDENTITY = (
    "format_version", "config", "implementations", "code", "systems", "versions", "blas", "engine",
    "time_model", "forced_blas",
)  # fmt: skip


def write_atomically(path: Path, content: bytes) -> None:
    draft = path.with_name(path.name + _DRAFT)
    with draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except FileNotFoundError:
        raise BenchError(f"{path.parent} is not a run: it has no {path.name}.") from None
    except (ValueError, RecursionError) as error:
        raise BenchError(f"{path} is damaged: {error}") from None


def read_manifest(folder: Path) -> dict[str, Any]:
    manifest = read_json(folder / MANIFEST)
    version = manifest.get("format_version") if isinstance(manifest, dict) else None
    if not isinstance(version, int):
        raise BenchError(f"{folder / MANIFEST} is damaged: it has no format_version.")
    if version > FORMAT_VERSION:
        raise BenchError(
            f"{folder} has format version {version}, but this gmc reads up to {FORMAT_VERSION}. "
            "Use a newer gmc."
        )
    return _from_version_1(manifest) if version == 1 else dict(manifest)


def _from_version_1(manifest: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had fixed counts and no engine. The file stays as it is."""
    migrated = {**manifest, "format_version": 2, "engine": None}
    if isinstance(manifest.get("config"), dict):
        added = {"precision": 0.0, "budget_seconds": Experiment.budget_seconds}
        migrated["config"] = manifest["config"] | added
    return migrated


def read_tasks(folder: Path) -> tuple[list[dict[str, Any]], int]:
    """The committed tasks, and how many bytes of the file they take."""
    path = folder / TASKS
    content = path.read_bytes() if path.exists() else b""
    whole = content[: content.rfind(b"\n") + 1]
    try:
        return [json.loads(line) for line in whole.splitlines() if line.strip()], len(whole)
    except (ValueError, RecursionError) as error:
        raise BenchError(f"{path} is damaged: {error}") from None


def differences(manifest: dict[str, Any], stored: dict[str, Any]) -> list[str]:
    current = json.loads(json.dumps(manifest))
    return [key for key in _IDENTITY if current.get(key) != stored.get(key)]


class RunWriter:
    """Holds a folder's lock, and starts its run or takes it up again."""

    def __init__(self, folder: Path, manifest: dict[str, Any], problems: Sequence[Problem]) -> None:
        self.folder = folder
        self.manifest = manifest
        self.scratch = folder.resolve() / _SCRATCH
        self.done: set[tuple[str, int]] = set()
        self._problems = [problem.stored() for problem in problems]
        self._versions: dict[str, str] = {}
        self._lock = FileLock(folder / _LOCK, timeout=0)

    def __enter__(self) -> RunWriter:
        self.folder.mkdir(parents=True, exist_ok=True)
        self._require_usable()
        try:
            self._lock.acquire()
        except Timeout:
            raise BenchError(f"Another run is using {self.folder}.") from None
        try:
            self._require_usable()
            self._open()
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        shutil.rmtree(self.scratch, ignore_errors=True)
        self._lock.release()

    def add(self, record: dict[str, Any]) -> None:
        self._require_same_versions(record)
        record = dict(record)
        rounds = record.pop("rounds", None)
        rows = [
            (
                record["problem"],
                name,
                repr(seconds),
                record["process"],
                repetition,
                loops,
                record["host"],
                *(rounds[repetition] if rounds else (ROUND, WALL)),
            )
            for name, seconds, repetition, loops in record.pop("samples")
        ]
        record["samples_bytes"] = self._append(SAMPLES, _csv(rows))
        self._append(TASKS, json.dumps(record).encode() + b"\n")
        self.done.add((record["problem"], record["process"]))

    def update(self, **entries: object) -> None:
        self.manifest |= entries
        write_atomically(
            self.folder / MANIFEST, json.dumps(self.manifest, indent=1).encode() + b"\n"
        )

    def _require_same_versions(self, task: dict[str, Any]) -> None:
        """A peer says which version it is only once it runs, and may be upgraded at any time."""
        for name, outcome in task["outcomes"].items():
            version = outcome.get("version")
            if version and self._versions.setdefault(name, version) != version:
                raise BenchError(
                    f"{name} is now '{version}', but {self.folder} has samples of "
                    f"'{self._versions[name]}'. Restore that to resume, or choose another folder."
                )

    def _require_usable(self) -> None:
        if (self.folder / MANIFEST).exists():
            if read_manifest(self.folder).get("finished"):
                raise BenchError(f"{self.folder} holds a finished run. Choose another folder.")
        elif any(not path.name.startswith(_HARMLESS) for path in self.folder.iterdir()):
            raise BenchError(f"{self.folder} has other files in it. Choose an empty folder.")

    def _open(self) -> None:
        if (self.folder / MANIFEST).exists():
            stored = read_manifest(self.folder)
            changed = differences(self.manifest, stored)
            if (self.folder / PROBLEMS).exists() and read_json(
                self.folder / PROBLEMS
            ) != self._problems:
                changed.append("problems")
            if changed:
                raise BenchError(
                    f"{self.folder} holds an unfinished run that differs in: {', '.join(changed)}. "
                    "Restore those to resume it, or choose another folder."
                )
            self.manifest = stored
        self.update()
        write_atomically(
            self.folder / PROBLEMS, json.dumps(self._problems, indent=1).encode() + b"\n"
        )
        tasks, length = read_tasks(self.folder)
        self.done = {(task["problem"], task["process"]) for task in tasks}
        for task in tasks:
            self._require_same_versions(task)
        self._cut(TASKS, length)
        self._cut(SAMPLES, tasks[-1]["samples_bytes"] if tasks else 0)
        if not tasks:
            self._append(SAMPLES, _csv([SAMPLE_COLUMNS]))
        shutil.rmtree(self.scratch, ignore_errors=True)
        self.scratch.mkdir()

    def _cut(self, name: str, length: int) -> None:
        with (self.folder / name).open("ab") as file:
            if file.tell() < length:
                raise BenchError(
                    f"{self.folder / name} has lost samples, so the run cannot resume."
                )
            file.truncate(length)

    def _append(self, name: str, content: bytes) -> int:
        with (self.folder / name).open("ab") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
            return file.tell()


def _csv(rows: Sequence[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
