"""Builds are kept for this user alone, and survive damage, rivals and missing compilers."""

import ctypes
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest

import gmc
from gmc.specializing import compilers, libraries

SOURCE = "int answer(void) { return 42; }"


@pytest.fixture
def folder(builds, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    libraries._given.cache_clear()
    yield tmp_path / "gmc" / "specialized"
    libraries._given.cache_clear()


@pytest.fixture
def runs(monkeypatch):
    sources, build = [], compilers.Compiler.build
    monkeypatch.setattr(
        compilers.Compiler, "build", lambda *each: sources.append(each[1]) or build(*each)
    )
    return sources


def answer(source=SOURCE):
    """As a new process would get it."""
    libraries._library.cache_clear()
    return ctypes.CFUNCTYPE(ctypes.c_int)(*libraries.addresses_of(["answer"], source))()


def test_a_build_is_kept_by_source_compiler_and_processor(folder, runs, monkeypatch):
    assert [answer(), answer(), answer(SOURCE.replace("42", "7"))] == [42, 42, 7] and len(runs) == 2
    compiler = next(compilers.available())
    monkeypatch.setenv("CC", f"{compiler.command[0]} -DOTHER")
    assert answer() == 42 and len(runs) == 3
    elsewhere = compiler._replace(macros=f"{compiler.macros}\n#define __ANOTHER_FEATURE__ 1")
    monkeypatch.setattr(compilers, "available", lambda: [elsewhere])
    assert answer() == 42 and len(runs) == 4
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0] * 5


@pytest.mark.parametrize("damage", ["cut", "empty", "writable"])
def test_a_damaged_library_is_built_again(folder, runs, damage):
    answer()
    (path,) = folder.iterdir()
    content = path.read_bytes()
    # This process has the old file mapped.
    path.unlink()
    path.write_bytes({"cut": content[:5000], "empty": b"", "writable": content}[damage])
    path.chmod(0o766 if damage == "writable" else 0o700)
    assert [answer(), answer()] == [42, 42] and len(runs) == 2


def test_old_builds_and_what_a_crash_has_left_are_removed(folder, monkeypatch):
    monkeypatch.setattr(libraries, "_MOST_KEPT", 1)
    answer()
    for name in ("build-crashed", "build-running"):
        (folder / name).mkdir()
    (folder / "old.so").touch()
    for name in ("build-crashed", "old.so"):
        os.utime(folder / name, (0, 0))
    answer(SOURCE + " ")
    names = [path.name for path in folder.iterdir()]
    assert len(names) == 3 and "build-running" in names and "old.so" not in names


@pytest.mark.parametrize("above", [0, 1, 2])
def test_a_folder_that_others_can_write_to_is_not_used(folder, runs, above):
    answer()
    kept = list(folder.iterdir())
    (folder, *folder.parents)[above].chmod(0o777)
    with pytest.warns(RuntimeWarning, match="other users can write to") as said:
        assert [answer(), answer(SOURCE + " ")] == [42, 42]
    assert len(runs) == 3 and len(said) == 1 and list(folder.iterdir()) == kept


def test_a_folder_that_cannot_be_made_only_costs_time(folder):
    folder.parent.touch()
    with pytest.warns(RuntimeWarning, match="not kept"):
        assert answer() == 42


def test_processes_may_build_at_once(folder):
    script = (
        "import ctypes, sys; from gmc.specializing.libraries import addresses_of;"
        "print(flush=True); input();"
        f"sys.exit(ctypes.CFUNCTYPE(ctypes.c_int)(*addresses_of(['answer'], {SOURCE!r}))())"
    )
    command, pipe = [sys.executable, "-W", "error", "-c", script], subprocess.PIPE
    rivals = [subprocess.Popen(command, stdin=pipe, stdout=pipe) for _ in range(2)]
    for rival in rivals:
        rival.stdout.readline()
    for rival in rivals:
        os.write(rival.stdin.fileno(), b"\n")
    for rival in rivals:
        rival.communicate()
    assert [rival.returncode for rival in rivals] == [42, 42]
    assert {path.suffix for path in folder.iterdir()} == {".so"}


@pytest.mark.parametrize(
    ("commands", "message"),
    [
        ([("no-such-compiler",)], "no C compiler"),
        ([("cc", "-Wl,--no-such-option")], "cc has failed"),
    ],
)
def test_without_a_compiler_the_engine_runs_and_says_so_once(
    folder, monkeypatch, commands, message
):
    monkeypatch.setattr(compilers, "_commands", lambda: commands)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for order in (2, 3):
            program = gmc.compile(gmc.inv(gmc.Matrix("A", (order, order))))
            for a in (2 * np.eye(order), np.stack([2 * np.eye(order)] * 9)):
                assert (program(a) == a / 4).all()
    assert len(said) == 1 and message in str(said[0].message)


def test_nothing_is_built_unasked_or_where_the_engine_is_faster(folder, runs):
    for order, dtype, specialize in ((3, "f8", False), (3, "c16", True), (40, "f8", True)):
        a = gmc.Matrix("A", (order, order))
        gmc.compile(a @ a, specialize=specialize)(np.eye(order, dtype=dtype))
    assert not runs and not folder.exists()
