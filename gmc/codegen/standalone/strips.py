"""Reads and writes runs of a column as vectors.

A processor cannot load one vector from several recent stores without waiting for them. So
straight-line code remembers the variable that each entry came from, and shuffles those instead.
The compiler drops the stores that nothing reads.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from typing import NamedTuple

from gmc.codegen.standalone.elements import Element
from gmc.codegen.standalone.matrices import Index, Matrix, Run


class _Lane(NamedTuple):
    """Where an entry is. With a width of 1, `source` is the entry itself."""

    source: str
    width: int = 1
    lane: int = 0

    def __str__(self) -> str:
        return self.source if self.width == 1 else f"{self.source}[{self.lane}]"


class Strips:
    def __init__(self, element: Element) -> None:
        self.element = element
        self.lines: list[str] = []
        self.variables = 0
        # Those of the vectors in use.
        self.widths: set[int] = set()
        self._depth = 0
        self._known: dict[str, dict[Index, _Lane]] = {}
        self._written: list[str] = []

    def line(self, text: str) -> None:
        self.lines.append(f"{'    ' * self._depth}{text}".rstrip())

    def variable(self, value: str, width: int = 1) -> str:
        self.variables += 1
        name = f"v{len(self.lines)}"
        self.line(f"{self._type(width)} {name} = {value};")
        return name

    def statements(self) -> list[str]:
        """The lines, without the variables that nothing reads, of which a compiler would warn."""
        kept, read = [], set()
        for line in reversed(self.lines):
            declared = re.match(r" *\w+ (v\d+) = ", line)
            if not declared or declared[1] in read:
                kept.append(line)
                read.update(re.findall(r"\bv\d+\b", line))
        return kept[::-1]

    def runs(self, length: int) -> list[Run]:
        width = self.element.width
        return [Run(first, min(width, length - first)) for first in range(0, length, width)]

    def filled(self, entry: str, run: Run) -> str:
        return entry if run.width == 1 else f"({entry} - ({self._type(run.width)}){{0}})"

    def zeros(self, run: Run) -> str:
        return self.filled(self.element.number(0), run)

    def get(self, a: Matrix, row: Index, column: Index) -> str:
        return str(self._lane(a.array, a.offset(row, column)))

    def set(self, a: Matrix, row: Index, column: Index, value: str) -> None:
        self.store(a, Run(row), column, value)

    def is_known(self, a: Matrix) -> bool:
        return bool(self._known.get(a.array))

    def load(self, a: Matrix, run: Run, column: Index) -> str:
        offsets = [a.offset(run.first + k, column) for k in range(run.count)]
        if run.count == 1 or not self._known.get(a.array, {}).keys().isdisjoint(offsets):
            return self.gather(a.array, offsets)
        if a.down == 1:
            pieces = [(0, run.width)] if a.padded[0] else _pieces(run.count)
        elif is_close(a, run):
            span = (run.count - 1) * a.down + 1
            pieces = [(0, run.width), (span - run.width, run.width)]
        else:
            return self.gather(a.array, offsets)
        lanes: dict[int, _Lane] = {}
        for first, width in pieces:
            source = self.variable(self._memory(a.array, offsets[0] + first, width), width)
            lanes |= {first + k: _Lane(source, width, k) for k in range(width)}
        return self._assemble([lanes[k * a.down] for k in range(run.count)])

    def turned(self, a: Matrix, run: Run, columns: Sequence[int]) -> list[str]:
        """A vector for each row of a block, by rounds of shuffles that all rows share."""
        width = Run(0, len(columns)).width
        lanes: dict[tuple[int, int], _Lane] = {}
        for j in range(width):
            if j < len(columns):
                source = self._named(self.load(a, run, columns[j]), run.width)
            lanes |= {(i, j): _Lane(source, run.width, i) for i in range(run.width)}
        breadth = 2
        while breadth < width:
            height = max(1, min(run.width, max(run.width, width) // breadth))
            for top, left in product(range(0, run.count, height), range(0, width, breadth)):
                tile = list(product(range(top, top + height), range(left, left + breadth)))
                source = self._assemble([lanes[each] for each in tile])
                lanes |= {each: _Lane(source, len(tile), k) for k, each in enumerate(tile)}
            breadth *= 2
        return [self._assemble([lanes[i, j] for j in range(width)]) for i in range(run.count)]

    def gather(self, array: str, offsets: Sequence[Index]) -> str:
        return self._assemble([self._lane(array, each) for each in offsets])

    def store(self, a: Matrix, run: Run, column: Index, value: str) -> None:
        offsets = [a.offset(run.first + k, column) for k in range(run.count)]
        if self.element.width == 1:
            return self.line(f"{a.array}[{offsets[0]}] = {value};")
        source = self._named(value, run.width)
        lanes = [_Lane(source, run.width, k) for k in range(run.width)]
        pieces = [(0, run.width)] if a.padded[0] else _pieces(run.count)
        for first, width in pieces if a.down == 1 else [(k, 1) for k in range(run.count)]:
            piece = self._assemble(lanes[first : first + width])
            self.line(f"{self._memory(a.array, offsets[first], width, '')} = {piece};")
        self._written.append(a.array)
        if isinstance(offsets[0], int):
            return self._known.setdefault(a.array, {}).update(zip(offsets, lanes, strict=False))
        return self.forget(a.array)

    def spliced(self, head: str, tail: str, count: int, run: Run) -> str:
        """The first `count` entries of one vector, and the rest of another."""
        lanes = [_Lane(head if k < count else tail, run.width, k) for k in range(run.width)]
        return self._assemble(lanes)

    def forget(self, array: str) -> None:
        self._known.pop(array, None)

    @contextmanager
    def scope(self) -> Iterator[None]:
        """For statements that may run any number of times."""
        known, self._known, stores = self._known, {}, len(self._written)
        self._depth += 1
        yield
        self._depth -= 1
        written = set(self._written[stores:])
        self._known = {array: lanes for array, lanes in known.items() if array not in written}

    def _named(self, value: str, width: int) -> str:
        return value if value.isidentifier() and width > 1 else self.variable(value, width)

    def _lane(self, array: str, offset: Index) -> _Lane:
        return self._known.get(array, {}).get(offset) or _Lane(f"{array}[{offset}]")

    def _type(self, width: int) -> str:
        self.widths |= {width} - {1}
        return self.element.type if width == 1 else f"strip{width}"

    def _memory(self, array: str, offset: Index, width: int, qualifier: str = "const ") -> str:
        entry = f"{array}[{offset}]"
        return entry if width == 1 else f"*({qualifier}{self._type(width)} *)&{entry}"

    def _assemble(self, lanes: Sequence[_Lane]) -> str:
        """A vector that begins with these entries."""
        first, width = lanes[0], Run(0, len(lanes)).width
        if width == 1:
            return str(first)
        if all(each == (first.source, width, k) for k, each in enumerate(lanes)):
            return first.source
        placed = dict(enumerate([*lanes, *[lanes[-1]] * (width - len(lanes))]))
        if numbers := {k: each for k, each in placed.items() if each.width == 1}:
            if len(numbers) < width and min(numbers) >= width // 2 > 1:
                rest = self._assemble(list(placed.values())[width // 2 :])
                placed |= {k + width // 2: _Lane(rest, width // 2, k) for k in range(width // 2)}
                return self._merge(placed, width)
            listed = ", ".join(str(numbers.get(k, numbers[min(numbers)])) for k in placed)
            source = self.variable(f"{{{listed}}}", width)
            if len(numbers) == width:
                return source
            placed |= {k: _Lane(source, width, k) for k in numbers}
        return self._merge(placed, width)

    def _merge(self, placed: dict[int, _Lane], width: int) -> str:
        """A vector with these entries at these positions, by a tree of shuffles."""
        # Widths double one at a time, or GCC goes through memory.
        narrow = {k: each for k, each in placed.items() if 2 * each.width < width}
        for side in (range(width // 2), range(width // 2, width)):
            if part := {k - side[0]: narrow[k] for k in side if k in narrow}:
                merged = self._merge(part, width // 2)
                placed = placed | {k + side[0]: _Lane(merged, width // 2, k) for k in part}
        sources = list(dict.fromkeys(each[:2] for each in placed.values()))
        if len(sources) > 2 or sources[0][1] != sources[-1][1]:
            for half in (sources[: len(sources) // 2], sources[len(sources) // 2 :]):
                if len(half) > 1 or half[0][1] != width:
                    part = {k: each for k, each in placed.items() if each[:2] in half}
                    merged = self._merge(part, width)
                    placed = placed | {k: _Lane(merged, width, k) for k in part}
            return self._merge(placed, width)
        (one, size), (other, _) = sources[0], sources[-1]
        chosen = {k: each.lane + size * (each.source != one) for k, each in placed.items()}
        order = ", ".join(str(chosen.get(k, -1)) for k in range(width))
        return self.variable(f"__builtin_shufflevector({one}, {other}, {order})", width)


def is_close(a: Matrix, run: Run) -> bool:
    """Whether two vectors cover a run whose entries are not neighbours in memory."""
    return run.width < (run.count - 1) * a.down + 1 <= 2 * run.width and not any(a.padded)


def _pieces(count: int) -> list[tuple[int, int]]:
    """The start and the length of the powers of two that make up `count`."""
    lengths = [1 << bit for bit in reversed(range(count.bit_length())) if count >> bit & 1]
    return [(sum(lengths[:n]), length) for n, length in enumerate(lengths)]
