"""Finds the C compilers that work on this machine, and runs them."""

import os
import shlex
import subprocess
from collections.abc import Iterator, Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

# The vectors are spelled out, and looking for more only takes time. CC may bring flags of its own.
_FLAGS = (
    "-std=gnu99", "-O2", "-fno-fast-math", "-ffp-contract=fast", "-fno-math-errno",
    "-fno-tree-slp-vectorize", "-fvisibility=default", "-fPIC", "-g0", "-w",
)  # fmt: skip
_FOR_THIS_PROCESSOR = ("-march=native", "-mcpu=native")
_MOST_SECONDS = 120


class Compiler(NamedTuple):
    """`macros` are predefined. They tell its version, and the processor's features."""

    command: tuple[str, ...]
    macros: str

    def build(self, source: str, folder: Path) -> Path:
        (folder / "built.c").write_text(source, "ascii")
        # Zig would first compile a C library. This process has loaded one already.
        libraries = "-nostdlib" if Path(self.command[0]).stem == "zig" else "-lm"
        caches = dict.fromkeys(("ZIG_LOCAL_CACHE_DIR", "ZIG_GLOBAL_CACHE_DIR"), str(folder))
        _run([*self.command, "-shared", "built.c", "-o", "built.so", libraries], folder, caches)
        return folder / "built.so"


def available() -> Iterator[Compiler]:
    """That of the variable CC comes first, and ziglang's last."""
    return filter(None, map(_probe, _commands()))


def _commands() -> Iterator[tuple[str, ...]]:
    try:
        yield tuple(shlex.split(os.environ.get("CC", "")))
    except ValueError:
        yield ()
    yield from [("cc",), ("gcc",), ("clang",)]
    if (zig := find_spec("ziglang")) and zig.origin:
        yield str(Path(zig.origin).with_name("zig")), "cc"


@cache
def _probe(command: tuple[str, ...]) -> Compiler | None:
    for target in _FOR_THIS_PROCESSOR if command else ():
        whole = (*command, *_FLAGS, target)
        try:
            macros = _run([*whole, "-E", "-dM", "-x", "c", os.devnull], None, {})
        except (OSError, subprocess.SubprocessError):
            continue
        return Compiler(whole, "\n".join(sorted(macros.splitlines())))
    return None


def _run(command: Sequence[str], folder: Path | None, variables: dict[str, str]) -> str:
    return subprocess.run(
        command,
        cwd=folder,
        env=os.environ | variables,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=_MOST_SECONDS,
        check=True,
    ).stdout
