"""Reads an operand of `gmc run`. A file's content tells its format, as names often mislead."""

import importlib
import re
from io import BufferedIOBase, BufferedReader
from pathlib import Path
from typing import Any

from gmc import limits
from gmc.algebra.expressions import Operand
from gmc.errors import Error, FileError
from gmc.execution.calling import accepted_shapes
from gmc.files import npy, numerals, octave
from gmc.files.sparse import harwell_boeing, matrix_market
from gmc.files.tables import delimited, fortran
from gmc.files.text import decoded, limited, plain_text
from gmc.files.wanted import Wanted
from gmc.runtime.library import Array

_ARCHIVES = (".npz", ".mat")
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".mat")
_HARWELL_BOEING = re.compile(r"\.(hb|rb|[rcpi][surhz]a)")
_COMPRESSED_SUFFIX = re.compile(r"\.(gz|bz2|xz|lzma)$")
# Imported when needed, as Python may be built without them.
_DECOMPRESSORS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY&SY": "bz2", rb"\xfd7zXZ\0|\]\0\0": "lzma"}
# MATLAB's version 4 has no signature. In either byte order it starts with five 32-bit numbers: a
# type below 5000, the rows, the columns, whether it is complex, and the length of the name.
_VERSION_4 = re.compile(
    rb"(?:..\0\0.{8}[\0\1]\0{3}[^\0]\0{3}|\0\0.{10}\0{3}[\0\1]\0{3}[^\0])", re.DOTALL
)
_SNIFFED = 4096
# Room for the two indices and two parts of an entry, on a line of its own.
_BYTES_PER_ENTRY = 128
_UNREAD = {
    b"Octave-1-": "it is in Octave's binary format. Save it with -v7 or -text.",
    b"\x89HDF": "it is HDF5, but not as MATLAB writes it. In Octave, save it with -v7 or -text.",
    b"\xd0\xcf\x11\xe0": "it is a spreadsheet or another document. Save the table as CSV.",
    b"\x28\xb5\x2f\xfd": "it is compressed with Zstandard. Unpack it, or use gzip, bzip2 or xz.",
    b"\x1f\x9d": "it is compressed with `compress`. Unpack it, or use gzip, bzip2 or xz.",
}


def read_operand(source: str, operand: Operand, decimal: str | None = None) -> Any:
    """`source` is a path, PATH:KEY for one array of an archive, or a number for a scalar.

    A matrix that the file stores sparsely comes as a `csr_array`.
    """
    stem, _, key = source.rpartition(":")
    exists = Path(source).exists()
    if operand.shape == (1, 1) and not exists:
        value = _literal(source, operand.name, decimal)
        if value is not None:
            return value
    has_key = not exists and (stem.lower().endswith(_ARCHIVES) or Path(stem).is_file())
    path = Path(stem if has_key else source)
    wanted = Wanted(path, operand.name, accepted_shapes(operand), key if has_key else None)
    try:
        with path.open("rb") as file:
            matrix = _read(_decompressed(file), wanted, operand, decimal)
            return wanted.fitted(matrix)
    except Error:
        raise
    except Exception as error:
        # The readers of NumPy, SciPy and h5py raise many types on a damaged file.
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise FileError(f"Cannot read {operand.name} from {path}: {reason}") from None


def _decompressed(file: BufferedReader) -> BufferedIOBase:
    for signature, module in _DECOMPRESSORS.items():
        if re.match(signature, file.peek(10)):
            content: BufferedIOBase = importlib.import_module(module).open(file)
            return content
    return file


def _literal(source: str, name: str, decimal: str | None) -> Array | None:
    token = fortran.with_plain_pairs(plain_text(source).strip().replace("_", ""), decimal or ".")
    token = token.replace(",", ".") if decimal == "," else token
    if not (numerals.REAL.fullmatch(token) or numerals.COMPLEX.fullmatch(token)):
        return None
    try:
        return numerals.exact_array([[numerals.number(token)]]).reshape(())
    except ValueError as error:
        raise FileError(f"Cannot read {name}: {error}") from None


def _read(file: BufferedIOBase, wanted: Wanted, operand: Operand, decimal: str | None) -> Any:
    """An array, or a sparse one."""
    start = file.read(_SNIFFED)
    file.seek(0)
    suffix = Path(_COMPRESSED_SUFFIX.sub("", wanted.path.name.lower())).suffix
    for signature, advice in _UNREAD.items():
        if start.startswith(signature):
            raise ValueError(advice)
    if start[257:263] in (b"ustar\0", b"ustar ") and 0 in start[:100]:
        raise ValueError("it is a tar archive. Unpack it, and give the matrix's own file.")
    if start.startswith(b"PK\x03\x04") or suffix == ".npz":
        return npy.read_archive(file, wanted)
    if start.startswith(b"\x93NUMPY") or suffix == ".npy":
        wanted.refuse_key()
        return npy.read_array(file, wanted)
    if start[124:128] in (b"\0\2IM", b"\2\0MI"):
        from gmc.files import matlab_hdf5

        return matlab_hdf5.read(file, wanted)
    if start[124:128] in (b"\0\1IM", b"\1\0MI") or _VERSION_4.match(start):
        from gmc.files import matlab

        return matlab.read(file, wanted)
    rows, columns = operand.shape
    is_table = suffix in (".csv", ".tsv")
    limit = limits.CSV_BYTES + (0 if is_table else _BYTES_PER_ENTRY * rows * columns)
    return _read_text(limited(file, wanted.path, limit), suffix, wanted, decimal)


def _read_text(content: bytearray, suffix: str, wanted: Wanted, decimal: str | None) -> Any:
    # A large Matrix Market file is not worth decoding only to be recognised.
    is_market = content.startswith(b"%%MatrixMarket")
    text = "" if is_market else decoded(content, wanted.path)
    start = plain_text(text[:_SNIFFED])
    if octave.HEADER.search(start):
        return octave.read(text, wanted)
    wanted.refuse_key()
    if harwell_boeing.HEADER.search(start):
        return harwell_boeing.read(text, wanted)
    if is_market or matrix_market.BANNER.search(start) or suffix in (".mtx", ".mm"):
        return matrix_market.read(content, wanted)
    limits.require_within(len(text), limits.CSV_BYTES, f"The size of {wanted.path} in bytes")
    try:
        return delimited.read(text, wanted, decimal)
    except ValueError as error:
        if suffix in _TABLES:
            raise
        if _HARWELL_BOEING.fullmatch(suffix):
            return harwell_boeing.read(text, wanted)
        raise FileError(
            f"Cannot tell the format of {wanted.path}. Use .npy, .npz, .mat, .mtx or .csv. "
            f"Read as CSV, {error}"
        ) from None
