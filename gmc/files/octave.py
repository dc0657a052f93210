"""Octave's text format, which its `save` writes by default whatever the file is called."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from gmc.files.numerals import complex_array, positions, spaced_table
from gmc.files.text import plain_text
from gmc.files.wanted import Variable, Wanted
from gmc.runtime.library import Array, Shape

HEADER = re.compile(r"[#%]\s*name:[^\r\n]*\s+[#%]\s*type:")
_KEYWORD = re.compile(r"\s*[#%]\s*(\w+):(.*)", re.DOTALL)
_NUMERIC = re.compile(
    r"(double_)?range|bool|(sparse )?(float )?(complex |bool |u?int\d+ )?"
    r"(scalar|(diagonal |permutation |null_)?matrix)"
)
_MISSING = re.compile(r"\bNA\b")
_WITHOUT_BRACKETS = str.maketrans("(,)", "   ")
# Octave takes a range's last step if it passes the limit by no more than this.
_RANGE_TOLERANCE = 3 * np.finfo(float).eps


@dataclass
class _Record:
    """A variable or a part of one. `lines` follow its name, with the comments left blank."""

    name: str
    first_line: int
    keywords: dict[str, str] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)

    @property
    def kind(self) -> str:
        return self.keywords.get("type", "unknown").removeprefix("global ")

    @property
    def parts(self) -> int:
        """How many numbers make one value."""
        return 2 if "complex" in self.kind else 1

    def count(self, keyword: str) -> int:
        if not self.keywords.get(keyword, "").isdecimal():
            raise ValueError(f"{self.name} on line {self.first_line - 1} lacks '# {keyword}: N'.")
        return int(self.keywords[keyword])

    def shape_and_start(self) -> tuple[Shape, int]:
        """The dimensions, and the index in `lines` from which the values follow."""
        if "ndims" in self.keywords:
            start = next((index for index, line in enumerate(self.lines) if line.strip()), 0)
            sizes = spaced_table(self.lines[: start + 1], self.first_line, self.count("ndims"))
            return tuple(map(int, sizes.flat)), start + 1
        if self.kind.endswith(("scalar", "bool")):
            return (1, 1), 0
        if self.kind == "permutation matrix":
            return (self.count("size"),) * 2, 0
        return (self.count("rows"), self.count("columns")), 0

    def table(self, start: int, count: int, width: int) -> Array:
        lines = self.lines[start:]
        if "complex" in self.kind:
            lines = [line.translate(_WITHOUT_BRACKETS) for line in lines]
        lines = [_MISSING.sub("NaN", line) if "NA" in line else line for line in lines]
        table = spaced_table(lines, self.first_line + start, width)
        if len(table) != count:
            raise ValueError(f"{self.name} has {len(table)} lines of values, not {count}.")
        return table


def read(text: str, wanted: Wanted) -> Any:
    records = _records(text)
    return wanted.pick({record.name: _variable(record, records, wanted) for record in records})


def _records(text: str) -> Iterator[_Record]:
    record = _Record("", 0)
    quoted = 0
    for line_number, raw in enumerate(text.encode().splitlines(keepends=True), 1):
        # A string is given by its length in bytes, and may hold what looks like a header.
        if quoted > 0:
            quoted -= len(raw)
            continue
        line = plain_text(raw.decode())
        keyword = _KEYWORD.match(line)
        if keyword and keyword[1] == "name":
            if record.name:
                yield record
            record = _Record(keyword[2].strip(), line_number + 1)
            continue
        record.lines.append("" if line.lstrip().startswith(("#", "%")) else line)
        if keyword:
            record.keywords[keyword[1]] = " ".join(keyword[2].split())
            if keyword[1] == "length" and record.kind.endswith("string"):
                quoted = record.count("length")
    if record.name:
        yield record


def _variable(record: _Record, following: Iterator[_Record], wanted: Wanted) -> Variable:
    """Also takes the variable's parts from `following`: they are written like variables."""
    parts = 0
    if record.kind == "lazy_index":
        parts = 1
    elif record.kind == "cell":
        parts = math.prod(record.shape_and_start()[0])
    elif "length" in record.keywords and not record.kind.endswith("string"):
        parts = record.count("length")
    for _ in range(parts):
        if (part := next(following, None)) is None:
            raise ValueError(f"it ends in the middle of {record.name}.")
        inner = _variable(part, following, wanted)
        if record.kind == "lazy_index":
            return inner
    is_numeric = _NUMERIC.fullmatch(record.kind)
    return Variable(record.kind, partial(_load, record, wanted) if is_numeric else None)


def _load(record: _Record, wanted: Wanted) -> Any:
    if record.kind.endswith("range"):
        return _range(record, wanted)
    shape, start = record.shape_and_start()
    if re.search("sparse|diagonal|permutation", record.kind):
        wanted.require_fit(shape)
        return _sparse(record, shape, start)
    whole_shape = wanted.restored(shape)
    if "ndims" in record.keywords:
        table = record.table(start, math.prod(shape), record.parts)
        return _values(record, table).reshape(shape, order="F").reshape(whole_shape)
    table = record.table(start, shape[0], record.parts * shape[1])
    return _values(record, table).reshape(whole_shape)


def _values(record: _Record, table: Array) -> Array:
    array = complex_array(table[:, ::2], table[:, 1::2]) if record.parts == 2 else table
    if "float" in record.kind:
        return array.astype(np.complex64 if "complex" in record.kind else np.float32)
    if whole := re.search(r"u?int\d+|bool", record.kind):
        with np.errstate(invalid="ignore"):
            typed = array.astype(whole[0])
        if not np.array_equal(typed, array):
            raise ValueError(f"{record.name} has a value that is no {whole[0]}.")
        return typed
    return array


def _sparse(record: _Record, shape: Shape, start: int) -> Any:
    import scipy.sparse

    if "sparse" in record.kind:
        table = record.table(start, record.count("nnz"), 2 + record.parts)
        rows, columns = positions(table[:, 0], shape[0]), positions(table[:, 1], shape[1])
        values = _values(record, table[:, 2:])
    elif "diagonal" in record.kind:
        rows = columns = np.arange(min(shape))
        values = _values(record, record.table(start, min(shape), record.parts))
    else:
        rows = positions(record.table(start, shape[0], 1)[:, 0], shape[0])
        columns, values = np.arange(shape[0]), np.ones(shape[0])
        if record.keywords.get("orient") == "r":
            rows, columns = columns, rows
    # Of entries at one position the last counts, where SciPy would add them.
    kept = len(rows) - 1 - np.unique((columns * shape[0] + rows)[::-1], return_index=True)[1]
    return scipy.sparse.coo_array((values.ravel()[kept], (rows[kept], columns[kept])), shape)


def _range(record: _Record, wanted: Wanted) -> Array:
    base, limit, step = record.table(0, 1, 3)[0].astype(float).tolist()
    if step == 0:
        # The second number is then the length.
        return np.full(wanted.restored((1, int(limit))), base)
    steps = (limit - base) / step
    count = math.floor(steps + _RANGE_TOLERANCE * abs(steps + 1)) + 1
    last, beyond = base + (count - 1) * step, base + count * step
    if _is_near(beyond, limit) and not _is_near(last, limit):
        count += 1
    shape = wanted.restored((1, max(count, 0)))
    values: Array = base + step * np.arange(count)
    values[0] = base
    return values.clip(min(base, limit), max(base, limit)).reshape(shape)


def _is_near(value: float, limit: float) -> bool:
    return math.isclose(value, limit, rel_tol=_RANGE_TOLERANCE)
