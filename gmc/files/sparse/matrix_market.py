"""Matrix Market.

SciPy's reader is fast, but takes what it can of a token or a line and drops the rest. So it gets
only files in which every line has been seen to be plain, and the others are read token by token.
"""

import io
import re
import warnings
from typing import IO, Any, NamedTuple

import numpy as np

from gmc.files.numerals import EXACT_INTEGERS, complex_array, positions, spaced_table
from gmc.files.sparse.coordinates import SYMMETRIES, assembled, require_square
from gmc.files.sparse.plain_lines import are_plain
from gmc.files.text import decoded, plain_text
from gmc.files.wanted import Wanted
from gmc.runtime.library import Array, Shape

BANNER = re.compile(r"%MatrixMarket\s", re.IGNORECASE)
_VALUES_PER_ENTRY = {
    "real": 1,
    "double": 1,
    "integer": 1,
    "unsigned-integer": 1,
    "complex": 2,
    "pattern": 0,
}
_HEAD = re.compile(rb"%%MatrixMarket.*\n(?:[ \t\r]*(?:%.*)?\n)*+[ \t\d]+\r?\n")
_PAIR = re.compile(r"\(([^(),]*),([^(),]*)\)")
_LONG_INTEGER = re.compile(rb"[\s-]\d{16,}+(?!\S)")


class _Header(NamedTuple):
    """It has `length` lines."""

    is_sparse: bool
    field: str
    symmetry: str
    shape: Shape
    entries: int
    length: int


def read(content: bytearray, wanted: Wanted) -> Any:
    """A file of coordinates gives a sparse array."""
    if head := _HEAD.match(content):
        header = _header(_lines(content[: head.end()], wanted), wanted)
        if (entries := _plain_entries(content, head.end(), header)) is not None:
            return _matrix(header, *entries)
    lines = _lines(content, wanted)
    header = _header(lines, wanted)
    return _matrix(header, *_entries(lines[header.length :], header))


def _lines(content: bytearray, wanted: Wanted) -> list[str]:
    return plain_text(decoded(content, wanted.path)).split("\n")


def _header(lines: list[str], wanted: Wanted) -> _Header:
    is_sparse, field, symmetry = _banner(lines)
    filled = ((number, line.partition("%")[0].split()) for number, line in enumerate(lines, 1))
    length, sizes = next((line for line in filled if line[1]), (1, []))
    if len(sizes) != 2 + is_sparse or not all(size.isdecimal() for size in sizes):
        expected = "rows, columns and entries" if is_sparse else "rows and columns"
        raise ValueError(f"line {length} must give the numbers of {expected}.")
    rows, columns = shape = (int(sizes[0]), int(sizes[1]))
    wanted.require_fit(shape)
    require_square(shape, symmetry)
    count = int(sizes[2]) if is_sparse else rows * columns
    if not is_sparse and symmetry != "general":
        count = (count + (-rows if symmetry == "skew-symmetric" else rows)) // 2
    return _Header(is_sparse, field, symmetry, shape, count, length)


def _plain_entries(content: bytearray, start: int, header: _Header) -> tuple[Array, ...] | None:
    """As `_entries`, or None if a line needs a closer look."""
    import scipy.io

    parts = _VALUES_PER_ENTRY[header.field]
    indices = 2 * header.is_sparse
    has_entries = indices + parts > 0 and 0 < header.entries < len(content)
    if not (has_entries and are_plain(content, start, indices, parts)):
        return None
    field = ("pattern", "real", "complex")[parts]
    if header.is_sparse:
        head = f"coordinate {field} general\n{header.shape[0]} {header.shape[1]} {header.entries}"
    else:
        head = f"array {field} general\n{header.entries} 1"
    pieces = (f"%%MatrixMarket matrix {head}\n".encode(), memoryview(content)[start:], b"\n")
    try:
        with warnings.catch_warnings():
            # Either of SciPy's sparse types will do.
            warnings.filterwarnings("ignore", "The default value for `spmatrix`")
            loaded = scipy.io.mmread(io.BytesIO(b"".join(pieces)))
    except (ValueError, OverflowError):
        return None
    entries = (loaded.data, loaded.row, loaded.col) if header.is_sparse else (loaded[:, 0],)
    numbers = entries[0].view(np.float64)
    largest = max(numbers.max(), -numbers.min())
    may_be_rounded = largest >= EXACT_INTEGERS and _LONG_INTEGER.search(content, start - 1)
    return None if may_be_rounded or largest == np.inf else entries


def _entries(lines: list[str], header: _Header) -> tuple[Array, ...]:
    """The values, and their rows and columns if the file gives them."""
    lines = [line.partition("%")[0] for line in lines]
    if header.field == "complex":
        lines = [_PAIR.sub(r" \1 \2 ", line) if "(" in line else line for line in lines]
    indices = 2 * header.is_sparse
    table = spaced_table(lines, header.length + 1, indices + _VALUES_PER_ENTRY[header.field])
    values = _values(table[:, indices:], header.field)
    if len(values) != header.entries:
        raise ValueError(
            f"it has {len(values)} entries, but its header calls for {header.entries}."
        )
    return values, *(positions(table[:, axis], header.shape[axis]) for axis in range(indices))


def _matrix(header: _Header, values: Array, *indices: Array) -> Any:
    if "integer" in header.field and (fractions := values[values != values.round()]).size:
        raise ValueError(f"it is marked {header.field}, but has the value {fractions[0]}.")
    if header.is_sparse:
        return assembled(header.shape, indices[0], indices[1], values, header.symmetry)
    if header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    columns, rows = np.triu_indices(header.shape[0], header.symmetry == "skew-symmetric")
    return assembled(header.shape, rows, columns, values, header.symmetry).toarray()


def _banner(lines: list[str]) -> tuple[bool, str, str]:
    banner = next((line for line in lines if line.strip()), "").lower().split()
    if len(banner) < 5 or banner[0].lstrip("%") != "matrixmarket":
        raise ValueError("it must begin with a line like %%MatrixMarket matrix array real general.")
    known = (("matrix",), ("array", "coordinate"), _VALUES_PER_ENTRY, SYMMETRIES)
    for word, options in zip(banner[1:], known, strict=False):
        if word not in options:
            raise ValueError(f"its first line has '{word[:40]}', not {' or '.join(options)}.")
    return banner[2] == "coordinate", banner[3], banner[4]


def _values(table: Array, field: str) -> Array:
    if field == "pattern":
        return np.ones(len(table))
    if table.dtype.kind == "c":
        raise ValueError("a complex entry must be two numbers, in a file marked complex.")
    return complex_array(table[:, 0], table[:, 1]) if field == "complex" else table[:, 0]


def write(file: IO[bytes], name: str, array: Any) -> None:
    import scipy.io

    options = {} if isinstance(array, np.ndarray) else {"symmetry": "general"}
    scipy.io.mmwrite(file, array, precision=17, **options)
