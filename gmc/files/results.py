"""Writes the results of `gmc run`."""

import math
import os
import re
import tempfile
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from gmc.errors import FileError
from gmc.files import npy
from gmc.files.sparse import matrix_market
from gmc.files.tables import delimited

_HOLD_STACKS = (".npy", ".npz", ".mat")
_HOLD_SPARSE = (".npz", ".mat", ".mtx")
_MODEST_BYTES = 256 * 2**20


def result_paths(names: Collection[str], folder: Path, suffix: str) -> dict[str, Path]:
    """A file for each result, distinct also where the file system ignores letter case."""
    paths: dict[str, Path] = {}
    taken: set[str] = set()
    for name in names:
        stem = re.sub(r"\W", "_", name)
        while stem.casefold() in taken:
            stem += "_"
        taken.add(stem.casefold())
        paths[name] = folder / f"{stem}.{suffix}"
    return paths


def write_results(
    results: Mapping[str, Any], paths: Mapping[str, Path], asks_for_full: bool = False
) -> dict[str, Any]:
    """Each file appears whole or not at all, and none does if a result does not suit its format.

    A sparse result is made dense if its format needs that and it is small, or if the formula
    `asks_for_full` results and the memory can hold it.
    Returns the arrays as written.
    """
    arrays = {
        name: _storable(name, results[name], path.suffix, asks_for_full)
        for name, path in paths.items()
    }
    for name, path in paths.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                draft = Path(folder, path.name)
                with draft.open("wb") as file:
                    _writer(path.suffix)(file, name, arrays[name])
                    file.flush()
                    os.fsync(file.fileno())
                draft.replace(path)
        except OSError as error:
            raise FileError(f"Cannot write {path}: {error.strerror or error}.") from None
    return arrays


def memory_bytes() -> float:
    """The machine's memory. Where that is unknown, an allocation that is too large fails."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf


def _storable(name: str, result: Any, suffix: str, asks_for_full: bool) -> Any:
    if hasattr(result, "toarray"):
        rows, columns = result.shape
        size = rows * columns * result.dtype.itemsize
        fits = size <= (memory_bytes() if asks_for_full else _MODEST_BYTES)
        if suffix == ".npz" or (suffix in _HOLD_SPARSE and not (asks_for_full and fits)):
            return result
        if not fits:
            raise FileError(
                f"{name} is sparse, and a {suffix} file would hold all its {rows} x {columns} "
                f"elements, or {size / 1e9:,.1f} GB. Use --format npz, mtx or mat."
            )
        result = result.toarray()
    array = np.asarray(result)
    if array.ndim > 2 and suffix not in _HOLD_STACKS:
        raise FileError(
            f"{name} is a stack of the shape {array.shape}, but a {suffix} file holds one matrix. "
            "Use --format npy or --format mat."
        )
    return array.reshape(-1, 1) if array.ndim < 2 and suffix not in (".npy", ".npz") else array


def _writer(suffix: str) -> Callable[[IO[bytes], str, Any], None]:
    if suffix == ".mat":
        from gmc.files import matlab

        return matlab.write
    return {
        ".npy": npy.write,
        ".npz": npy.write_archive,
        ".mtx": matrix_market.write,
        ".csv": delimited.write,
    }[suffix]
