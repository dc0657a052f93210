"""Reads a file as `gmc run` does."""

from pathlib import Path

import numpy as np

import gmc
from gmc.files.operands import read_operand


def read(source, shape, name="A", decimal=None):
    """In full, however the file stores it."""
    array = read_operand(str(source), gmc.Matrix(name, shape), decimal)
    return array.toarray() if hasattr(array, "toarray") else array


def read_written(text, shape=(2, 2), file="m.csv", encoding="utf-8", **options):
    """Writes into the current folder."""
    Path(file).write_bytes(text.encode(encoding))
    return read(file, shape, **options)


def assert_same(array, expected):
    np.testing.assert_array_equal(array, expected, strict=True)
