"""Child processes that answer in lines and never outlive their parent, and the cores they get.

Affinity, process groups and the parent-death signal are used where the system has them.
"""

import contextlib
import ctypes
import getpass
import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from itertools import cycle, filterfalse
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from gmc_harness.errors import BenchError

_PR_SET_PDEATHSIG = 1
_THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS",
)  # fmt: skip


class ChildFailed(Exception):
    """A child process ended, or broke the protocol."""


class ChildTimedOut(ChildFailed):
    pass


class Child:
    """With `own_group`, closing it also ends whatever it has started."""

    def __init__(
        self,
        command: Sequence[str],
        environment: Mapping[str, str],
        folder: Path | None = None,
        own_group: bool = False,
    ) -> None:
        self._own_group = own_group and hasattr(os, "killpg")
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        self.process = subprocess.Popen(
            command,
            cwd=folder,
            env={**os.environ, **environment},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            start_new_session=self._own_group,
            preexec_fn=dies_with_parent(),
        )
        self._lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def send(self, line: str) -> None:
        assert self.process.stdin
        try:
            self.process.stdin.write(line.encode("utf-8", "surrogateescape") + b"\n")
            self.process.stdin.flush()
        except OSError:
            raise ChildFailed(self._last_words()) from None

    def receive(self, timeout: float | None = None) -> str:
        try:
            line = self._lines.get(timeout=timeout)
        except queue.Empty:
            raise ChildTimedOut(f"no answer within {timeout:g} s") from None
        if not line:
            raise ChildFailed(self._last_words())
        return line.decode("utf-8", "replace").rstrip()

    def close(self) -> None:
        with contextlib.suppress(OSError):
            if self._own_group:
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.kill()
        self.process.wait()
        with contextlib.suppress(OSError):
            if self.process.stdin:
                self.process.stdin.close()
        self._errors.close()

    def _listen(self) -> None:
        assert self.process.stdout
        with self.process.stdout as lines:
            for line in lines:
                self._lines.put(line)
        self._lines.put(b"")

    def _last_words(self) -> str:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(2)
        self._errors.seek(0)
        said = " ".join(self._errors.read().decode("utf-8", "replace").split())
        said = said if len(said) <= 600 else f"{said[:300]} ... {said[-300:]}"
        return f"exit status {self.process.returncode}: {said}".rstrip(": ")


def dies_with_parent() -> Callable[[], object] | None:
    """A `preexec_fn` with which Linux kills the child, even if the parent gets `kill -9`."""
    if sys.platform != "linux":
        return None
    prctl = _libc().prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def processor_seconds(pid: int) -> float:
    """What all threads of a process have used, or 0 where that cannot be read."""
    clock = ctypes.c_int()
    if sys.platform != "linux" or _libc().clock_getcpuclockid(pid, ctypes.byref(clock)):
        return 0.0
    return time.clock_gettime(clock.value)


def queued_seconds(pid: int) -> float:
    """How long a process's main thread has waited for a core, or 0 where that cannot be read."""
    try:
        return 1e-9 * int(Path(f"/proc/{pid}/schedstat").read_bytes().split()[1])
    except OSError:
        return 0.0


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def thread_environment(threads: int) -> dict[str, str]:
    return dict.fromkeys(_THREAD_VARIABLES, str(threads))


def usable_cores(pid: int = 0) -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(pid))
    return list(range(os.cpu_count() or 1))


def pin_to(cores: Sequence[int]) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)


@contextlib.contextmanager
def threads_apart(pids: Sequence[int]) -> Iterator[None]:
    """Keep each process's main thread on one of our cores, and its other threads on the rest.

    Linux may wake a BLAS thread on its caller's core. Each then spins for a whole time slice.
    The engine's workers are left alone, since they see to that themselves.
    """
    cores = usable_cores()
    places: dict[int, int] = {}
    for pid in pids if len(cores) > 1 and hasattr(os, "sched_setaffinity") else ():
        tasks = filterfalse(_is_engines, Path(f"/proc/{pid}").glob("task/*"))
        others = sorted({int(task.name) for task in tasks} - {pid})
        # A pool's threads have consecutive numbers, and so get a core each.
        places |= {pid: cores[0], **dict(zip(others, cycle(cores[1:])))} if others else {}

    try:
        for thread, core in places.items():
            _move(thread, [core])
        yield
    finally:
        for thread in places:
            _move(thread, cores)


def _is_engines(task: Path) -> bool:
    with contextlib.suppress(OSError):
        return (task / "comm").read_text() == "gmc\n"
    return False


def _move(thread: int, to: Sequence[int]) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.sched_setaffinity(thread, to)


def require_cores(threads: int) -> None:
    if threads > len(usable_cores()):
        raise BenchError(
            f"{threads} threads need as many cores, but there are {len(usable_cores())}."
        )


@contextlib.contextmanager
def claimed_cores(count: int, wait: bool) -> Iterator[list[int]]:
    """Cores on which no other run of this user times. Without `wait`, share them if need be."""
    require_cores(count)
    # The first core tends to serve interrupts, so start from the last.
    cores = usable_cores()[::-1]
    while True:
        with contextlib.ExitStack() as locks:
            claimed: list[int] = []
            for core in cores:
                if len(claimed) < count:
                    with contextlib.suppress(Timeout):
                        locks.enter_context(host_lock(str(core), timeout=0))
                        claimed.append(core)
            if len(claimed) == count or not wait:
                yield claimed if len(claimed) == count else cores[:count]
                return
        # Uneven pauses keep two claimants from blocking each other for ever.
        time.sleep(0.1 + time.monotonic_ns() % 97 / 500)


def host_lock(name: str, timeout: float = -1) -> BaseFileLock:
    """A lock among all of this user's runs on this host."""
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    folder = Path(tempfile.gettempdir(), f"gmc-bench-cores-{user}")
    folder.mkdir(exist_ok=True)
    return FileLock(folder / f"{name}.lock", timeout=timeout, thread_local=False)
