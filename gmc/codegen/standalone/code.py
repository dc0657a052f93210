"""Writes the statements of one function, with its loops kept or written out.

Kernels are written once, as Python loops over `Code.range`. Their course never depends on the
data, and arithmetic is spelled by C's operators, which GNU C also has for vectors.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product

from gmc.codegen.c_interface import harmless
from gmc.codegen.standalone.elements import Element
from gmc.codegen.standalone.matrices import Index, Matrix, Run, Varying
from gmc.codegen.standalone.strips import Strips, is_close

# Longer straight-line code is slow to compile.
_MOST_WRITTEN_OUT = 300
_LONGEST_RUNNING_SUM = 128

Terms = Callable[[Index], Sequence[str]]


class Code(Strips):
    def __init__(self, element: Element) -> None:
        super().__init__(element)
        self.failures: list[str] = []
        # The length of each local array.
        self.arrays: dict[str, int] = {}
        self.taken: set[str] = set()
        self.is_straight = True
        self._counters = 0
        # The compiler does not turn a parameter a second time.
        self._turned: set[str] = set()

    def local(self, rows: int, columns: int) -> Matrix:
        """By columns, until it is no longer `taken`. Arrays are apart, to live in registers."""
        across = rows + (self.runs(rows)[-1].spare if self.element.width > 1 else 0)
        length, free = across * columns, [each for each in self.arrays if each not in self.taken]
        name = min(free, key=lambda each: abs(self.arrays[each] - length), default="")
        name = name or f"w{len(self.arrays) + 1}"
        self.arrays[name] = max(length, self.arrays.get(name, 0))
        self.taken.add(name)
        self.forget(name)
        return Matrix(name, rows, columns, 1, across, padded=(True, False))

    def expect(self, work: int) -> None:
        """Decide whether the next loops are written out. A unit is about one instruction."""
        self.is_straight = work <= _MOST_WRITTEN_OUT

    def range(self, start: Index, stop: Index, step: int = 1) -> Iterator[Index]:
        if isinstance(start, int) and isinstance(stop, int):
            numbers = range(start, stop, step)
            if self.is_straight or len(numbers) < 2:
                yield from numbers
                return
        name = "ijklmn"[self._counters]
        advance = f"{name}++" if step == 1 else f"{name} += {step}"
        self._counters += 1
        with self.block(f"for (ptrdiff_t {name} = {start}; {name} < {stop}; {advance})"):
            yield Varying(((name, 1),))
        self._counters -= 1

    def groups(self, start: Index, stop: Index, size: int) -> Iterator[list[Index]]:
        """Neighbours, `size` at a time. Bounds that vary must be a multiple of that apart."""
        if isinstance(start, int) and isinstance(stop, int):
            end = stop - (stop - start) % size
            yield from ([n + k for k in range(size)] for n in self.range(start, end, size))
            yield from [list[Index](range(end, stop))] * (end < stop)
        else:
            yield from ([n + k for k in range(size)] for n in self.range(start, stop, size))

    def tiles(self, start: Index, length: int, size: int) -> Iterator[list[Run]]:
        """A column's runs, `size` at a time. Those in vectors may begin before `start`."""
        if self.element.width == 1:
            size = size if isinstance(start, int) else 1
            yield from ([Run(i) for i in each] for each in self.groups(start, length, size))
            return
        runs = self.runs(length)
        if isinstance(start, int):
            runs = [run for run in runs if run.positions[-1] >= start]
        yield from (runs[first : first + size] for first in range(0, len(runs), size))

    def sums(self, start: Index, stop: Index, runs: Sequence[Run], terms: Terms) -> list[str]:
        """A variable for each run. An empty term is zero. A long sum is added up in blocks."""
        if not (isinstance(start, int) and isinstance(stop, int)):
            return self._running_sums(start, stop, runs, terms)
        if self.is_straight:
            by_sum = zip(*map(terms, range(start, stop)), strict=True)
            written = (" + ".join(filter(None, each)) for each in by_sum)
            return [
                self.variable(total or self.zeros(run), run.width)
                for run, total in zip(runs, written, strict=True)
            ]
        if stop - start <= _LONGEST_RUNNING_SUM:
            return self._running_sums(start, stop, runs, terms)
        block = max(math.isqrt(stop - start), _LONGEST_RUNNING_SUM // 2)
        rest = start + (stop - start - 1) % block + 1
        totals = self._running_sums(start, rest, runs, terms)
        for first in self.range(rest, stop, block):
            parts = self._running_sums(first, first + block, runs, terms)
            for total, part in zip(totals, parts, strict=True):
                self.line(f"{total} += {part};")
        return totals

    def sum(self, length: Index, term: Callable[[Index], str]) -> str:
        return self.sums(0, length, [Run(0)], lambda i: [term(i)])[0]

    def assign(self, target: Matrix, entries: Callable[[Run, Index], str]) -> None:
        self.expect(4 * target.columns * -(-target.rows // self.element.width))
        for j in self.range(0, target.columns):
            for (run,) in self.tiles(0, target.rows, 1):
                self.store(target, run, j, entries(run, j))

    def copy(self, source: Matrix, target: Matrix) -> None:
        if target.is_by_rows:
            source, target = source.T, target.T
        if (
            self.element.width == 1
            or not source.is_by_rows
            or is_close(source, Run(0, source.rows))
            or source.rows == 1
        ):
            return self.assign(target, lambda run, j: self.load(source, run, j))
        if not any(source.padded):
            self._turned.add(source.array)
        for down, across in product(self.runs(target.rows), self.runs(target.columns)):
            vectors = self.turned(source.T, across, down.positions)
            for j, vector in zip(across.positions, vectors, strict=True):
                self.store(target, down, j, vector)
        return None

    def cost_of_turning(self, a: Matrix) -> int:
        """The shuffles that bring a matrix into vectors by columns, roughly."""
        if self.element.width == 1 or not a.is_by_rows or a.rows == 1 or a.array in self._turned:
            return 0
        return a.columns if is_close(a, Run(0, a.rows)) else a.columns + -(-a.elements // 3)

    def require(self, condition: str) -> None:
        """Hasty code gives up unless this holds."""
        if self.element.lanes > 1:
            self.line(f"sure &= (mask)({condition});")
        else:
            self.line(f"if (__builtin_expect(!({condition}), 0)) return 1;")

    def fail_if(self, condition: str, name: str, fault: str) -> None:
        if self.element.margin:
            return self.require(f"({condition}) == 0")
        if (failure := f"{harmless(name)} {fault}") not in self.failures:
            self.failures.append(failure)
        return self.line(f"if ({condition}) return {self.failures.index(failure) + 1};")

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        self.line(f"{head} {{")
        with self.scope():
            yield
        self.line("}")

    def declarations(self) -> list[str]:
        element = self.element
        size, widest = element.dtype.itemsize, max(self.widths, default=1)
        aligned = f" __attribute__((aligned({widest * size})))" * (widest > 1)
        return [
            *(
                f"typedef {element.real} strip{width} "
                f"__attribute__((vector_size({width * size}), aligned({size}), may_alias, unused));"
                for width in sorted(self.widths)
            ),
            *(f"{element.type} {name}[{n}]{aligned};" for name, n in self.arrays.items()),
        ]

    def _running_sums(
        self, start: Index, stop: Index, runs: Sequence[Run], terms: Terms
    ) -> list[str]:
        totals = [self.variable(self.zeros(run), run.width) for run in runs]
        for position in self.range(start, stop):
            for total, term in zip(totals, terms(position), strict=True):
                if term:
                    self.line(f"{total} += {term};")
        return totals
