"""Takes samples: in turns, by the wall clock or by processor time, or two at once on one core.

A shared machine changes its speed from one moment to the next. Two evaluations that share a core
take turns every few milliseconds, and so meet the same changes.
"""

import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor
from functools import cache

import numpy as np

from gmc_baselines.interface import Array
from gmc_harness.experiments.config import Experiment
from gmc_harness.measuring.contenders.warm_up import Contender
from gmc_harness.measuring.margins import CLOCKS, PROCESSOR, SHARED, WALL
from gmc_harness.measuring.processes import processor_seconds, queued_seconds
from gmc_harness.measuring.sampling import Pilot

# Below this, the cache matters. A sample then follows an untimed evaluation, so that it does not
# depend on what ran before, or on whether that shared its operands.
_SHORT_SECONDS = 0.03
# A shorter evaluation fits in a few time slices, and would only lose its cache by sharing a core.
_SHARING_SECONDS = 0.01
# The range of processor time, over its own time, within which one can stand for the other.
_LEAST_BUSY, _MOST_BUSY = 0.9, 1.03
# In a briefer sample, the cost of asking would show in the processor time.
_LEAST_USED = 0.005
# In one evaluation this brief, reading the clock and cold code take much of the time.
_BRIEF_SECONDS = 1e-4
_EVICTION_BYTES = 256 << 20
# How long OpenBLAS threads may spin after a call.
_SPIN_SECONDS = 0.15


class Stopwatch:
    """Times one implementation. `pid` is its process, or None if only its caller's thread works."""

    def __init__(
        self, contender: Contender, pid: int | None, experiment: Experiment, threads: int
    ) -> None:
        self.profile = contender.profile
        self.pid = pid
        self._best_clock = contender.best_clock
        self.loops = 1
        self._seconds = contender.seconds
        # The processor time that it uses outside its own clock, or None if the two do not agree.
        self._untimed: float | None = None
        self._processor_seconds = 0.0
        seconds = contender.first_seconds
        # The first evaluation pays for page faults, which would make too few loops of a short one.
        if seconds < 2 * _SHORT_SECONDS:
            seconds = self.alone()
        if not experiment.cold_cache:
            self.loops = max(1, math.ceil(experiment.min_sample_seconds / max(seconds, 1e-7)))
        if self.loops > 1 and (experiment.precision or seconds < _BRIEF_SECONDS):
            # One such evaluation is too brief to tell how close a rival is.
            single, seconds = seconds, self.alone()
            if min(single, seconds) < _BRIEF_SECONDS:
                # An interruption would leave this one with shorter samples than its rivals.
                seconds = min(single, seconds, self.alone())
                self.loops = math.ceil(experiment.min_sample_seconds / max(seconds, 1e-9))
        self.is_short = seconds < _SHORT_SECONDS and not experiment.cold_cache
        cost = seconds * (self.loops + self.is_short) + _SPIN_SECONDS * (threads > 1)
        self.pilot = Pilot(
            seconds, cost, contender.is_settled and seconds == contender.first_seconds
        )

    @property
    def best_clock(self) -> str:
        """The wall's if it sleeps, has another process work for it, or works outside its clock."""
        if self._untimed is None:
            return WALL
        best = SHARED if self._processor_seconds >= _SHARING_SECONDS else PROCESSOR
        return min(best, self._best_clock, key=CLOCKS.index)

    def warm(self) -> None:
        self._seconds(1)

    def alone(self, clock: str = WALL) -> float:
        """The seconds of one evaluation."""
        pid = self.pid or os.getpid()
        queued, used = queued_seconds(pid), self._used()
        seconds = self._seconds(self.loops)
        used, queued = self._used() - used, queued_seconds(pid) - queued
        if clock == PROCESSOR:
            seconds = used - (self._untimed or 0)
        elif max(_LEAST_BUSY * (seconds - queued), _LEAST_USED) <= used <= _MOST_BUSY * seconds:
            self._untimed, self._processor_seconds = max(0.0, used - seconds), used / self.loops
        return max(seconds / self.loops, 1e-10)

    def beside(self, rival: "Stopwatch", helper: Executor) -> Callable[[], tuple[float, float]]:
        """Run both at once. The result gives the seconds of each, or raises this one's error.

        This one must work in its caller's thread, and let go of the interpreter's lock meanwhile.
        """
        started = threading.Event()

        def evaluate() -> float:
            before = time.thread_time()
            started.set()
            self._seconds(self.loops)
            return time.thread_time() - before

        before = rival._used()
        future = helper.submit(evaluate)
        try:
            started.wait()
            rival._seconds(rival.loops)
        finally:
            # This waits, and does not raise.
            future.exception()
        used = rival._used() - before - (rival._untimed or 0)

        def seconds() -> tuple[float, float]:
            ours = future.result()
            theirs = used - ours * (rival.pid == os.getpid())
            return ours / self.loops, max(theirs / rival.loops, 1e-10)

        return seconds

    def _used(self) -> float:
        return processor_seconds(self.pid) if self.pid else time.thread_time()


def let_threads_settle(has_peers: bool) -> None:
    """NumPy, SciPy and each peer have their own threads, which must not spin against ours."""
    deadline = time.monotonic() + _SPIN_SECONDS
    while time.monotonic() < deadline:
        used = time.process_time()
        time.sleep(0.01)
        # A peer's threads cannot be seen from here, so with peers the whole time passes.
        if not has_peers and time.process_time() - used < 0.001:
            return


def evict_caches() -> None:
    _eviction_buffer()[::8] += 1


@cache
def _eviction_buffer() -> Array:
    return np.zeros(_EVICTION_BYTES // 8)
