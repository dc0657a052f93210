"""The timing loop: one problem, in one worker process, with all implementations interleaved."""

import math
import os
import random
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from gmc_baselines.interface import Array, InProcess
from gmc_harness.errors import BenchError
from gmc_harness.experiments.kinds import FORMULA
from gmc_harness.experiments.reference import TOLERANCE
from gmc_harness.measuring import machine, roofline, sampling
from gmc_harness.measuring.contenders import warm_up
from gmc_harness.measuring.contenders.implementations import ON_THE_ENGINE, by_name
from gmc_harness.measuring.contenders.peers import Peer
from gmc_harness.measuring.contenders.workloads import Workload, workload_for
from gmc_harness.measuring.disk import DiskFull, require_room
from gmc_harness.measuring.margins import CLOCKS, SHARED, WALL
from gmc_harness.measuring.processes import threads_apart, usable_cores
from gmc_harness.measuring.sampling import SUBJECT
from gmc_harness.measuring.stopwatch import Stopwatch, evict_caches, let_threads_settle
from gmc_harness.measuring.tasks import Task

# Steps are timed for about this long, and at most this often.
_PROFILE_SECONDS, _PROFILE_ROUNDS = 0.1, 9
# The machine's limits take long to measure, so not every task does it.
_LIMITS_EVERY_SECONDS = 20


@dataclass
class WorkerState:
    """What a worker process keeps from one task to the next."""

    peers: dict[str, Peer] = field(default_factory=dict)
    noises: dict[str, list[float]] = field(default_factory=dict)
    # The thread in which gmc runs beside a rival.
    helper: Executor = field(default_factory=lambda: ThreadPoolExecutor(1))
    limits_due: float = -math.inf
    process: int | None = None

    def begin(self, process: int) -> None:
        """Each process number gets fresh peers, with a memory layout of their own."""
        while process != self.process and self.peers:
            self.peers.popitem()[1].close()
        self.process = process


class Timing:
    """`announce` is told whose code is about to run, so that a crash can be blamed on it."""

    def __init__(
        self, task: Task, state: WorkerState, announce: Callable[[str | None], None]
    ) -> None:
        self._task = task
        self._experiment = task.experiment
        self._state = state
        self._peers = state.peers
        self._announce = announce
        self._shuffle = random.Random(f"{task.problem.name} {task.process}").shuffle
        self._outcomes: dict[str, dict[str, Any]] = {}
        self._timers: dict[str, Stopwatch] = {}
        self._pilots: dict[str, sampling.Pilot] = {}
        self._rounds: list[sampling.Round] = []
        self._result_bytes = 0
        self._has_one_core = task.problem.threads == 1 == len(usable_cores())

    def run(self) -> dict[str, Any]:
        task, experiment = self._task, self._experiment
        self._announce(None)
        self._state.begin(task.process)
        figures = self._warm_up().figures()
        # The limit reaches only libraries that are loaded, and a baseline may load its own.
        threadpool_limits(task.problem.threads)
        core_seconds = machine.core_seconds()
        if task.only_checks:
            return {"outcomes": self._outcomes}
        if experiment.precision:
            self._sample_adaptively()
        else:
            self._repeat(sampling.fixed_rounds(experiment, self._pilots))
        if task.profiles:
            self._profile()
        for name in self._peers.keys() & self._timers.keys():
            with self._blaming(name):
                self._peers[name].unload()
        self._announce(None)
        with threads_apart([os.getpid()]):
            limits = self._limits()
        self._require_pinned()
        return {
            "host": machine.host(),
            "setup": machine.setup(),
            "stolen_share": machine.stolen_share(core_seconds),
            **figures,
            "outcomes": self._outcomes,
            "samples": [
                [name, each.seconds[name], repetition, timer.loops]
                for name, timer in self._timers.items()
                for repetition, each in enumerate(self._rounds)
                if name in each.seconds
            ],
            "rounds": [[each.stage, each.clock] for each in self._rounds],
            **limits,
        }

    def _warm_up(self) -> Workload:
        task = self._task
        with tempfile.TemporaryDirectory(dir=task.scratch or None) as scratch:
            workload = workload_for(task, Path(scratch))
            self._result_bytes = sum(result.nbytes for result in workload.expected)
            before = list(map(_fingerprint, workload.operands))
            for name in task.implementations:
                with self._blaming(name):
                    self._enter(name, self._contender(name, workload), workload)
                if before != list(map(_fingerprint, workload.operands)):
                    # This ends the worker. The next starts afresh, without the culprit.
                    raise RuntimeError(f"{name} has overwritten its operands.")
        return workload

    def _contender(self, name: str, workload: Workload) -> warm_up.Contender:
        if isinstance(by_name(name), InProcess):
            return workload.in_process(name)
        launch = self._task.launches[name]
        if "error" in launch:
            raise BenchError(launch["error"])
        if name in self._peers and self._peers[name].folder != launch["folder"]:
            self._peers.pop(name).close()
        if name not in self._peers:
            self._peers[name] = Peer(launch)
        return workload.external(self._peers[name], launch["index"])

    def _enter(self, name: str, contender: warm_up.Contender, workload: Workload) -> None:
        """Only an implementation whose result is right is timed."""
        error = workload.error(contender.results)
        if not error <= TOLERANCE:
            self._fail(name, "wrong", f"relative error {error:.3g}", contender.facts)
            return
        self._outcomes[name] = {"status": "ok", "error": error, **contender.facts}
        if self._task.only_checks:
            return
        pid = self._peers[name].pid if name in self._peers else os.getpid()
        timer = self._timers[name] = Stopwatch(
            contender,
            None if name == SUBJECT else pid,
            self._experiment,
            self._task.problem.threads,
        )
        self._pilots[name] = timer.pilot
        if timer.pilot.is_sample and timer.pilot.seconds >= sampling.REUSED_SECONDS:
            self._outcomes[name]["checked_seconds"] = timer.pilot.seconds

    def _sample_adaptively(self) -> None:
        rounds = sampling.AdaptiveRounds(
            self._experiment, self._pilots, self._clock_for, self._state.noises
        )
        self._repeat(rounds)
        for name in rounds.rivals():
            self._outcomes[name]["close"] = rounds.is_close(name)

    def _clock_for(self, rival: str) -> str:
        experiment = self._experiment
        if not experiment.processor_time or experiment.cold_cache or not self._has_one_core:
            return WALL
        return min(
            self._timers[SUBJECT].best_clock, self._timers[rival].best_clock, key=CLOCKS.index
        )

    def _repeat(self, rounds: Iterable[sampling.Round]) -> None:
        for each in rounds:
            if each.clock == SHARED:
                self._at_once(each)
            else:
                self._in_turns(each)
            if each.stage != sampling.REHEARSAL:
                self._rounds.append(each)

    def _in_turns(self, taken: sampling.Round) -> None:
        names = [name for name in taken.names if name in self._timers]
        self._shuffle(names)
        # All or none, so that no ratio has a warm cache on one side only.
        is_warmed = any(self._timers[name].is_short for name in names)
        for name in names:
            with self._blaming(name), self._placed(name):
                if self._task.problem.threads > 1:
                    let_threads_settle(bool(self._peers))
                if self._experiment.cold_cache:
                    evict_caches()
                if is_warmed:
                    self._timers[name].warm()
                taken.seconds[name] = self._timers[name].alone(taken.clock)

    def _placed(self, name: str) -> AbstractContextManager[None]:
        """The engine uses no more cores than its caller may, so that is not held to one."""
        pid = self._peers[name].pid if name in self._peers else os.getpid()
        return threads_apart([] if name in ON_THE_ENGINE else [pid])

    def _at_once(self, taken: sampling.Round) -> None:
        _, rival = taken.names
        with self._blaming(rival):
            seconds = self._timers[SUBJECT].beside(self._timers[rival], self._state.helper)
            with self._blaming(SUBJECT):
                taken.seconds[SUBJECT], taken.seconds[rival] = seconds()

    def _profile(self) -> None:
        """The median seconds of each step, in evaluations of their own, which are no samples."""
        able = {n: t for n, t in self._timers.items() if t.profile}
        slowest = max((timer.pilot.seconds for timer in able.values()), default=1)
        steps: dict[str, list[Sequence[float]]] = {name: [] for name in able}
        names = list(able)
        for _ in range(min(_PROFILE_ROUNDS, math.ceil(_PROFILE_SECONDS / slowest))):
            self._shuffle(names)
            for name in names:
                if name in self._timers and (profile := able[name].profile):
                    with self._blaming(name):
                        if any(timer.is_short for timer in able.values()):
                            profile()
                        steps[name].append(profile())
        for name in steps.keys() & self._timers.keys():
            self._outcomes[name]["step_seconds"] = np.median(steps[name], axis=0).tolist()

    def _limits(self) -> dict[str, float]:
        if time.monotonic() < self._state.limits_due or self._task.problem.kind != FORMULA:
            return {}
        limits = roofline.measure_limits(self._experiment.roofline_order)
        self._state.limits_due = time.monotonic() + _LIMITS_EVERY_SECONDS
        return limits

    @contextmanager
    def _blaming(self, name: str) -> Iterator[None]:
        self._announce(name)
        try:
            yield
        except DiskFull:
            raise
        except Exception as error:
            self._fail(name, "crashed", f"{type(error).__name__}: {error}"[:800], {})

    def _fail(self, name: str, status: str, detail: str, facts: dict[str, Any]) -> None:
        require_room(detail, Path(self._task.scratch or tempfile.gettempdir()), self._result_bytes)
        self._outcomes[name] = {"status": status, "detail": detail, **facts}
        self._timers.pop(name, None)
        self._pilots.pop(name, None)
        if name in self._peers:
            self._peers.pop(name).close()

    def _require_pinned(self) -> None:
        threads = self._task.problem.threads
        for pool in machine.blas_pools():
            if pool["num_threads"] != threads:
                raise BenchError(
                    f"{pool['filepath']} ran on {pool['num_threads']} threads, not {threads}."
                )


def _fingerprint(values: Array) -> bytes:
    """Enough entries to notice a kernel that has worked in place."""
    return values.ravel("K")[:: max(1, values.size // 997)].tobytes()
