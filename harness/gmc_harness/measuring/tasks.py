"""The unit of work, and the worker processes that carry it out."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gmc_harness.errors import BenchError
from gmc_harness.experiments import config
from gmc_harness.experiments.config import Experiment
from gmc_harness.experiments.problems import Problem
from gmc_harness.measuring.contenders.implementations import applies
from gmc_harness.measuring.machine import host
from gmc_harness.measuring.processes import Child, ChildFailed, ChildTimedOut, thread_environment

_START_SECONDS = 120.0


@dataclass(frozen=True)
class Task:
    """One problem in one process. Its samples are stored together or not at all."""

    experiment: Experiment
    problem: Problem
    process: int
    implementations: tuple[str, ...]
    launches: Mapping[str, Any]
    # Where operands go for the external peers. Empty means the system's temporary folder.
    scratch: str = ""
    # Whether to time the steps of gmc's plans too.
    profiles: bool = False
    # Whether to stop once all have compiled and been checked, which fills their caches.
    only_checks: bool = False

    def answer_file(self) -> Path | None:
        """Where the processes of this problem share its right answer."""
        if not self.scratch or self.experiment.processes == 1:
            return None
        digest = hashlib.sha256(self.problem.text.encode()).hexdigest()[:24]
        return Path(self.scratch, f"{digest}.npz")

    def to_json(self) -> str:
        bare = dataclasses.replace(self.experiment, peers={})
        return json.dumps(dataclasses.asdict(dataclasses.replace(self, experiment=bare)))

    @classmethod
    def from_json(cls, text: str) -> Task:
        fields = json.loads(text)
        fields["experiment"] = config.from_dict(fields["experiment"])
        return cls(**{**fields, "problem": Problem(**fields["problem"])})


class Worker:
    """A timing process. If an implementation takes it down, it starts again without that one."""

    def __init__(self, threads: int, cores: Sequence[int]) -> None:
        self._threads = threads
        self._cores = cores
        self._child: Child | None = None

    def __enter__(self) -> Worker:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop()

    def perform(self, task: Task) -> dict[str, Any]:
        failures: dict[str, dict[str, str]] = {}
        record: dict[str, Any] = {"host": host(), "outcomes": {}, "samples": []}
        names = [name for name in task.implementations if applies(name, task.problem)]
        while remaining := tuple(name for name in names if name not in failures):
            culprit = None
            child = self._child = self._child or self._start()
            try:
                child.send(dataclasses.replace(task, implementations=remaining).to_json())
                timeout = task.experiment.timeout_seconds
                while "running" in (
                    message := json.loads(child.receive(timeout if culprit else None))
                ):
                    culprit = message["running"]
            except ChildFailed as error:
                self._stop()
                status = "timeout" if isinstance(error, ChildTimedOut) else "crashed"
                failure = {"status": status, "detail": str(error)}
                failures |= dict.fromkeys([culprit] if culprit else remaining, failure)
                continue
            if "fatal" in message:
                raise BenchError(message["fatal"])
            record = message
            break
        record["outcomes"] |= failures
        return {"problem": task.problem.name, "process": task.process, **record}

    def _start(self) -> Child:
        # -P keeps a folder named gmc in the current directory from replacing the package.
        command = [
            sys.executable,
            "-P",
            "-m",
            "gmc_harness.measuring.worker",
            *map(str, self._cores),
        ]
        # gmc may be timed in a second thread, which glibc would give a heap with other habits.
        heaps = {"MALLOC_ARENA_MAX": "1"} if self._threads == 1 else {}
        child = Child(command, thread_environment(self._threads) | heaps, own_group=True)
        try:
            child.receive(_START_SECONDS)
        except BaseException as error:
            child.close()
            if isinstance(error, ChildFailed):
                raise BenchError(f"A worker process does not start: {error}") from None
            raise
        return child

    def _stop(self) -> None:
        if self._child:
            self._child.close()
            self._child = None
