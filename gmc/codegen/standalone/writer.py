"""The arrays that hold a plan's values, and its multipliers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

from gmc.algebra.properties import LOWER, SYMMETRIC, UPPER
from gmc.codegen.routine import Routine, error_name, is_scalar
from gmc.codegen.standalone import products, solves
from gmc.codegen.standalone.code import Code
from gmc.codegen.standalone.matrices import Index, Matrix, Run
from gmc.codegen.standalone.singularity import Singularity
from gmc.errors import OptionError
from gmc.kernels.kinds import Storage
from gmc.planner.plan import Multiplier, Step, Value, View


class Writer:
    """The function's parameters are the `given` values, by columns or else `by_rows`.

    A scalar is a variable. Factors that are given have their pivots in NAME_pivots.
    """

    def __init__(
        self,
        routine: Routine,
        given: Mapping[Value, str],
        code: Code,
        singularity: Singularity | None = None,
        by_rows: bool = False,
    ) -> None:
        self.routine, self.code, self.singularity = routine, code, singularity
        self.scalars = {value: name for value, name in given.items() if is_scalar(value)}
        self.factors: dict[Value, solves.Factors] = {}
        # In hasty code, a Cholesky factor as a unit triangle and the reciprocals of its diagonal.
        self.unit_factors: dict[Value, tuple[Matrix, Matrix]] = {}
        # The results that count by their lower triangle alone.
        self.halves: set[Value] = set()
        self._given = {value: _parameter(value, name, by_rows) for value, name in given.items()}
        self._held = {v: a for v, a in self._given.items() if v not in routine.memory.buffer_of}

    def write_steps(self, writers: Mapping[str, Callable[[Writer, Step], None]]) -> None:
        code, routine = self.code, self.routine
        last_use = {value: step for step in routine.steps for value in step.uses()}
        arrays_of: dict[Value, set[str]] = {}
        for step in routine.steps:
            if step.kernel not in writers:
                raise OptionError(f"Standalone C has no kernel '{step.kernel}'.")
            value, heading = step.result, len(code.lines)
            code.lines += ["", ""]
            for divisor in routine.new_divisors(step):
                self._require_nonzero(divisor)
            running = step.addend.value if step.addend and step.addend.value.partial else None
            if step.entry.lower_only or running in self.halves:
                self.halves.add(value)
            writers[step.kernel](self, step)
            self._finish(step)
            kept = [self._held.get(value), *self.factors.get(value, ())]
            kept += self.unit_factors.get(value, ())
            arrays_of[value] = {each.array for each in kept if each}
            for used in step.uses():
                if last_use[used] is step:
                    arrays_of.pop(used, None)
            code.taken.intersection_update(set().union(*arrays_of.values()))
            routine.names[value] = self.scalars.get(value) or self._held[value].array
            code.lines[heading + 1] = f"/* {step.kernel}: {routine.equation(step)} */"

    def matrix(self, view: View) -> Matrix:
        """A diagonal matrix gives its diagonal, as a column. A symmetric one is by columns."""
        value = view.value
        if value not in self._held or (is_scalar(value) and value in self.scalars):
            number = self.code.local(1, 1)
            self.code.set(number, 0, 0, self.narrowed(self.scalars[value]))
            return number
        whole = self._held[value]
        if value.storage is not Storage.DENSE:
            return whole
        flags = value.properties
        whole = replace(whole, lower=bool(flags & LOWER), upper=bool(flags & UPPER))
        is_turned = whole.is_by_rows if self.is_symmetric(view) else view.transposed
        return whole.T if is_turned else whole

    def is_symmetric(self, view: View) -> bool:
        return bool(view.properties & SYMMETRIC) and not view.value.partial

    def oriented(self, view: View, by_rows: bool) -> Matrix:
        """The operand, or with `by_rows` its transpose."""
        return self.matrix(view.transpose() if by_rows else view)

    def diagonal(self, value: Value) -> Matrix:
        matrix = self.matrix(View(value))
        return column(matrix) if value.is_flat else matrix.diagonal()

    def like(self, view: View, by_rows: bool) -> Matrix:
        """An operand of the result's size. A diagonal, a row and a column all give a column."""
        return self.diagonal(view.value) if view.value.is_flat else self.oriented(view, by_rows)

    def output(self, step: Step, by_rows: bool) -> Matrix | None:
        """The parameter for the result, or its transpose, if it can be written by columns."""
        given, value = self._given.get(step.result), step.result
        if not given or self.code.element.width == 1 or value.is_flat:
            return given and (given.T if by_rows else given)
        if given.is_by_rows == by_rows or self._is_mirrored(step):
            return given.T if given.is_by_rows else given
        return None

    def is_output(self, step: Step) -> bool:
        return step.result in self._given

    def result(self, step: Step, by_rows: bool = False, is_reread: bool = False) -> Matrix:
        """Where to put the result, or with `by_rows` its transpose."""
        rows, columns = _shape(step.result)[:: -1 if by_rows else 1]
        is_private = is_reread and self.code.element.width > 1
        place = None if is_private else self.output(step, by_rows)
        place = place or self.code.local(rows, columns)
        self._held[step.result] = place.T if by_rows else place
        return place

    def result_like(self, step: Step, *views: View | None) -> tuple[Matrix, bool]:
        """The result's place for `like`, and whether that is by rows."""
        if step.result.is_flat:
            return self.result(step, _shape(step.result)[1] > 1), False
        operands = [self.matrix(each) for each in views if each and not each.value.is_flat]
        leader = self._given.get(step.result) or next(iter(operands), None)
        by_rows = bool(leader and leader.is_by_rows)
        return self.result(step, by_rows), by_rows

    def factor(self, view: View, definite: bool) -> solves.Factors:
        a = self.matrix(view)
        factors = (solves.factor_definite if definite else solves.factor_general)(self.code, a)
        if self.singularity:
            self.singularity.check(a, factors.upper, error_name(view.value), definite)
        return factors

    def keep_factors(self, value: Value, factors: solves.Factors) -> None:
        self.factors[value], self._held[value] = factors, factors.upper

    def pivots(self, value: Value) -> Matrix | None:
        if value in self.factors:
            return self.factors[value].pivots
        name = f"{self._held[value].array}_pivots"
        return Matrix(name, value.shape[0], 1, 1, 1) if value.storage is Storage.LU else None

    def product_of(self, multiplier: Multiplier, entries: str = "") -> str:
        """A divisor divides the entries themselves, since its reciprocal may overflow."""
        element = self.code.element
        above: list[str] = []
        below: list[str] = []
        for value, exponent, _ in multiplier.powers:
            (above if exponent > 0 else below).extend([self.scalar(value)] * abs(exponent))
        above += [entries] if entries else []
        if multiplier.number in (1, -1) and above:
            above[0] = above[0] if multiplier.number == 1 else f"-{above[0]}"
        elif element.wide_scalars and not entries:
            above.insert(0, f"({float(multiplier.number.real)!r} - (wide){{0}})")
        else:
            above.insert(0, element.number(multiplier.number))
        return " / ".join([" * ".join(above), *below])

    def scaling(self, multiplier: Multiplier) -> Callable[[str], str]:
        """What multiplies some entries. Given none, it gives the multiplier."""
        if not self.code.element.wide_scalars:
            return lambda entries: self.product_of(multiplier, entries)
        if multiplier.powers or multiplier.number not in (1, -1):
            factor = self.code.variable(self.narrowed(self.product_of(multiplier)))
            return lambda entries: f"{factor} * {entries}" if entries else factor
        return lambda entries: self.product_of(multiplier, entries or self.code.element.number(1))

    def finish(self, step: Step, addend: Matrix | None) -> products.Finish:
        """alpha times some entries, plus beta times the addend's."""
        alpha, beta = self.scaling(step.alpha), self.scaling(step.beta)

        def finished(entries: str, run: Run, j: Index) -> str:
            terms = [alpha(entries) if entries else self.code.filled(alpha(""), run)]
            return added([*terms, beta(self.code.load(addend, run, j))] if addend else terms)

        return finished

    def scalar(self, value: Value) -> str:
        if value in self.scalars:
            return self.scalars[value]
        entry = self.code.get(self.diagonal(value), 0, 0)
        return f"CONVERT({entry}, wide)" if self.code.element.wide_scalars else entry

    def narrowed(self, scalar: str) -> str:
        element = self.code.element
        return f"CONVERT({scalar}, {element.type})" if element.wide_scalars else scalar

    def set_scalar(self, value: Value, total: str) -> None:
        code = self.code
        if code.element.wide_scalars:
            self.scalars[value] = f"v{len(code.lines)}"
            code.line(f"wide {self.scalars[value]} = {total};")
        else:
            self.scalars[value] = code.variable(total)
        if value in self._given:
            code.set(self._given[value], 0, 0, self.scalars[value])

    def _require_nonzero(self, value: Value) -> None:
        code, diagonal = self.code, self.diagonal(value)
        code.expect(8 * diagonal.rows)
        for i in code.range(0, diagonal.rows):
            code.fail_if(f"{code.get(diagonal, i, 0)} == 0", error_name(value), "is singular")

    def _is_mirrored(self, step: Step) -> bool:
        is_whole = step.result in self.halves and not step.result.partial
        return is_whole or step in self.routine.memory.mirrored

    def _finish(self, step: Step) -> None:
        held, given = self._held.get(step.result), self._given.get(step.result)
        if not held:
            return
        # Without vectors, a product has left out the upper triangle of a running sum too.
        if self._is_mirrored(step) or (step.entry.lower_only and self.code.element.width == 1):
            products.mirror(self.code, held)
        if given and given.array != held.array:
            self.code.copy(held, given)


def added(terms: list[str]) -> str:
    return " + ".join(terms).replace("+ -", "- ")


def column(vector: Matrix) -> Matrix:
    return vector.T if vector.rows == 1 else vector


def _shape(value: Value) -> tuple[int, int]:
    return (value.elements, 1) if value.storage is Storage.DIAGONAL else value.shape


def _parameter(value: Value, name: str, by_rows: bool) -> Matrix:
    rows, columns = _shape(value)
    down, across = (1, 1) if value.is_flat else (columns, 1) if by_rows else (1, rows)
    return Matrix(name, rows, columns, down, across)
