"""Builds and loads shared libraries, and keeps them in a folder that only this user can change.

A library is named after what it was built from, and after its own content. It is built apart and
then renamed, so nobody sees half of one, and one that a crash has damaged is built again.
"""

import ctypes
import hashlib
import os
import shutil
import stat
import subprocess
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory

import platformdirs

from gmc.specializing import compilers
from gmc.specializing.compilers import Compiler

_MOST_KEPT = 2000
# A folder of this age belongs to a build that has crashed.
_ABANDONED_SECONDS = 3600


def addresses_of(functions: Sequence[str], source: str) -> tuple[int, ...]:
    """Empty if it cannot be built, and 0 for an empty name. A library is never unloaded."""
    obstacle = ""
    for compiler in compilers.available():
        try:
            library = _library(compiler, source)
            pointers = (library[name] if name else None for name in functions)
            return tuple(ctypes.cast(each or 0, ctypes.c_void_p).value or 0 for each in pointers)
        except (OSError, subprocess.SubprocessError) as error:
            said = str(getattr(error, "stderr", "") or getattr(error, "strerror", "") or error)
            obstacle = obstacle or f"{compiler.command[0]} has failed: {said.strip()[:300]}"
    _UNBUILT.warn(obstacle or "there is no C compiler. `pip install ziglang` provides one")
    return ()


class _Notice:
    """A warning that is given once, whatever the filters are."""

    def __init__(self, template: str) -> None:
        self._template = template

    def warn(self, detail: str) -> None:
        if not (given := _given()) & {self._template}:
            given.add(self._template)
            warnings.warn(self._template.format(detail), RuntimeWarning, stacklevel=2)


@cache
def _given() -> set[str]:
    return set()


_UNBUILT = _Notice("specialize=True runs on the engine's ordinary kernels, since {}.")
_UNKEPT = _Notice("Specialized code is not kept for later runs, since {}.")


@lru_cache(maxsize=256)
def _library(compiler: Compiler, source: str) -> ctypes.CDLL:
    key = _digest(repr((compiler, source)).encode())
    try:
        folder = _private(platformdirs.user_cache_path("gmc") / "specialized")
        return _kept(folder, key) or _built(compiler, source, folder, key)
    except OSError as error:
        with TemporaryDirectory(prefix="gmc-") as scratch:
            library = ctypes.CDLL(str(compiler.build(source, Path(scratch))))
        _UNKEPT.warn(str(error))
        return library


def _kept(folder: Path, key: str) -> ctypes.CDLL | None:
    for path in folder.glob(f"{key}-*.so"):
        with suppress(OSError):
            status = path.lstat()
            is_own = status.st_uid == os.geteuid() and stat.S_ISREG(status.st_mode)
            if is_own and not status.st_mode & 0o022 and path.name == _name(key, path):
                with suppress(OSError):
                    path.touch()
                return ctypes.CDLL(str(path))
    return None


def _built(compiler: Compiler, source: str, folder: Path, key: str) -> ctypes.CDLL:
    _prune(folder)
    with TemporaryDirectory(prefix="build-", dir=folder) as scratch:
        draft = compiler.build(source, Path(scratch))
        draft.chmod(0o700)
        return ctypes.CDLL(str(draft.replace(folder / _name(key, draft))))


def _private(folder: Path) -> Path:
    """Whoever can write to a folder above it could swap a library between check and use."""
    for each in reversed((folder, *folder.parents)):
        if not each.exists():
            each.mkdir(mode=0o700, exist_ok=True)
    folder = folder.resolve()
    for each in (folder, *folder.parents):
        status = each.stat()
        is_open = status.st_mode & (0o002 if _is_own_group(status.st_gid) else 0o022)
        is_guarded = status.st_mode & stat.S_ISVTX and each != folder
        if status.st_uid not in (0, os.geteuid()) or (is_open and not is_guarded):
            raise PermissionError(f"other users can write to {each}")
    return folder


def _is_own_group(group: int) -> bool:
    """Many systems give each user a group of the same name, and let it write by default."""
    import grp
    import pwd

    try:
        user, entry = pwd.getpwuid(os.geteuid()), grp.getgrgid(group)
    except KeyError:
        return False
    return entry.gr_name == user.pw_name and set(entry.gr_mem) <= {user.pw_name}


def _prune(folder: Path) -> None:
    # Another process may be doing the same.
    with suppress(OSError):
        for path in folder.glob("build-*"):
            if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(path)
        for path in sorted(folder.glob("*.so"), key=lambda p: p.stat().st_mtime)[:-_MOST_KEPT]:
            path.unlink()


def _name(key: str, library: Path) -> str:
    return f"{key}-{_digest(library.read_bytes())}.so"


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
