"""Checks at run time that nothing overflows or underflows because scalars were gathered.

Where scalars have left a product, its intermediates differ from those of the formula by at most
the scalars' *spread*: the product of max(|s|, 1 / |s|) over them. The *headroom* of a value is the
factor by which it could grow or shrink and stay in range. No spread may exceed the least headroom.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Literal, NamedTuple

from gmc.algebra.formulation import Formulation
from gmc.algebra.normalization import NormalForm
from gmc.algebra.properties import HERMITIAN, SYMMETRIC
from gmc.algebra.terms import (
    Coefficient,
    Origin,
    Symbol,
    Term,
    Terms,
    sources_of,
    spread_of,
    symbols_in,
)
from gmc.kernels.elementwise import HEADROOM
from gmc.kernels.kernel import Call
from gmc.kernels.kinds import PLAIN, Kind, Storage
from gmc.planner.plan import UNIT, Multiplier, Plan, Power, Ranges, Step, Value, View
from gmc.planner.writing import Values

# A lone literal beyond this may leave the range of single precision.
_WIDEST_LITERAL = 2.0**120
# These are of a usual size whatever their matrix is.
_OF_DETERMINANTS = (Origin.LOG_DETERMINANT, Origin.SIGN)
_EXEMPT_FUNCTIONS = ("potrf", "getrf", "sytrf", "half", "logdet", "detsign")
_EXEMPT_STORAGES = (Storage.SCALAR, Storage.FACTORS, Storage.PSEUDOINVERSE)
_LOW_RANK = ("ger", "gemm", "syrk", "syr2k", "gemmt")
# They may apply their multiplier to a vector, and not to the product.
_SCALE_VECTORS = ("gemv", "symv", "dot", "ger", "gemm", "symm")

# Of what the headroom is taken: each entry, each product of two entries, or the largest entry.
Measure = Literal["entries", "products", "largest"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Check(Step):
    """result := the least of the addend and the operands' headrooms, which alpha's spread must
    not exceed. With `lower`, only the lower triangle of the first operand is read.
    """

    measure: Measure = "entries"
    lower: bool = False


class _Spread(NamedTuple):
    number: float
    counts: Counter[Symbol]

    def times(self, coefficient: Coefficient) -> _Spread:
        counts = self.counts.copy()
        for factor, exponent in coefficient.powers:
            counts[factor.symbol] += abs(exponent)
        return _Spread(self.number * spread_of(coefficient.number) * coefficient.cancelled, counts)

    def joined(self, other: _Spread) -> _Spread:
        return _Spread(self.number * other.number, self.counts + other.counts)

    def at_least(self, other: _Spread) -> _Spread:
        return _Spread(max(self.number, other.number), self.counts | other.counts)

    def covers(self, other: _Spread) -> bool:
        return self.number >= other.number and self.counts >= other.counts


_NONE = _Spread(1.0, Counter())


def find_ranges(
    formulation: Formulation,
    form: NormalForm,
    values: Values,
    steps_of: Callable[[Symbol], Iterable[Step]],
) -> Ranges:
    """The steps that work at another scale than the formula, and by which spreads."""
    inside = _moved_in(formulation, form.written)
    has_moved = form.table.has_moved_scalars or bool(inside) or _moves_scalars(formulation)
    # The scalars that have left each symbol.
    outside: dict[Symbol, _Spread] = {}
    watched: set[Value] = set()
    spreads: list[_Spread] = []
    multipliers: list[_Spread] = []

    def pass_on(spread: _Spread, symbols: Iterable[Symbol]) -> bool:
        # No scalar leaves an input, or a sum that was written.
        inner = [
            each
            for each in symbols
            if each.origin not in (Origin.INPUT, *_OF_DETERMINANTS)
            and not (each in form.written and each.definition[1:])
        ]
        outside.update((each, spread.at_least(outside.get(each, _NONE))) for each in inner)
        return bool(inner)

    for symbol in reversed(formulation.order):
        for coefficient in form.table.left_determinant.get(symbol, ()):
            spreads.append(_NONE.times(coefficient))
            pass_on(spreads[-1], [symbol])
            # log |det A| and n log |s| cancel, so the second has to be small.
            power = 1 if form.table.single_precision else 8
            multipliers.append(reduce(_Spread.times, [coefficient] * power, _NONE))
        inherited = outside.get(symbol, _NONE)
        is_displaced = is_watched = inherited != _NONE or symbol in inside
        if is_displaced:
            pass_on(inherited, sources_of(symbol))
        for term in formulation.definitions.get(symbol, ()):
            spread, is_gathered = inherited.times(term.coefficient), _is_gathered(term.coefficient)
            factors = [each.symbol for each in term.chain]
            whole = reduce(_Spread.joined, (inside.get(each, _NONE) for each in factors), spread)
            if whole == _NONE:
                continue
            if not has_moved and not is_displaced:
                # The products are those of the formula, but a kernel may scale an operand first.
                scaled = [step.result for step in steps_of(symbol) if _scales_a_product(step)]
                watched.update(scaled)
                spreads += [spread] if scaled else []
                multipliers += [spread] if is_gathered else []
            # A guard has checked what is sealed against the matrix as written.
            elif symbol not in formulation.sealed and (
                pass_on(spread, symbols_in((term,)) if is_gathered or is_displaced else factors)
                or is_displaced
                or _computes(term)
            ):
                spreads.append(whole)
                is_watched |= _computes(term)
            elif is_gathered:
                multipliers.append(spread)
        if is_watched:
            watched.update(step.result for step in steps_of(symbol))

    def listed(found: Sequence[_Spread], others: Sequence[_Spread] = ()) -> tuple[Multiplier, ...]:
        kept: list[_Spread] = []
        for each in found:
            if not any(other.covers(each) for other in (*kept, *others)):
                kept = [*(other for other in kept if not each.covers(other)), each]
        return tuple(
            Multiplier(number, tuple(Power(values[s], count, False) for s, count in counts.items()))
            for number, counts in kept
        )

    return Ranges(frozenset(watched), listed(spreads), listed(multipliers, spreads))


def _moved_in(formulation: Formulation, written: frozenset[Symbol]) -> dict[Symbol, _Spread]:
    """The scalars that rewrites have put into new symbols, as s A B + A C = A (s B + C) does."""
    inside: dict[Symbol, _Spread] = {}
    for symbol, terms in formulation.definitions.items():
        if symbol in written or symbol in formulation.sealed:
            continue
        for coefficient, chain in terms:
            inner = (inside.get(each.symbol, _NONE) for each in chain)
            spread = reduce(_Spread.joined, inner, _NONE.times(coefficient))
            if chain and spread != _NONE:
                inside[symbol] = spread.at_least(inside.get(symbol, _NONE))
    return inside


def _moves_scalars(formulation: Formulation) -> bool:
    """Whether rewrites have changed the scalars of any definition."""

    def scalars(terms: Terms) -> list[Coefficient]:
        return [coefficient for coefficient, _ in terms if not coefficient.is_sign]

    pairs = formulation.definitions.items()
    return any(scalars(terms) != scalars(symbol.definition) for symbol, terms in pairs)


def _scales_a_product(step: Step) -> bool:
    return len(step.operands) == 2 and step.alpha not in (UNIT, Multiplier(-1.0))


def _computes(term: Term) -> bool:
    return len(term.chain) > 1 or any(factor.inverted for factor in term.chain)


def _is_gathered(coefficient: Coefficient) -> bool:
    """Whether it is anything but one literal of a usual size, or one scalar."""
    exponents = [
        n for f, n in coefficient.powers if n < 0 or f.symbol.origin not in _OF_DETERMINANTS
    ]
    if coefficient.cancelled > 1 or not exponents:
        return coefficient.cancelled > 1 or spread_of(coefficient.number) > _WIDEST_LITERAL
    return exponents != [1] or coefficient.number not in (1, -1)


def with_checks(plan: Plan) -> Plan:
    """The plan as it runs. What is measured on constants is measured once."""
    if not plan.ungathered:
        return plan
    checker = _Checker(plan.ranges.watched)
    setup = list(checker.measured(plan.setup, constant=True))
    steps = list(checker.measured(plan.steps, constant=False))
    spreads = list(plan.ranges.spreads)
    last = next((i for i in reversed(range(len(steps))) if isinstance(steps[i], Check)), None)
    if last is not None and spreads:
        # The last measurement gives a verdict too, which saves a step.
        later = {step.result for step in steps[last:]}
        if later.isdisjoint(power.value for power in spreads[0].powers):
            steps[last] = replace(steps[last], alpha=spreads.pop(0))
    steps += [_check((), checker.headroom, False, alpha=each) for each in spreads]
    steps += [_check((), None, False, alpha=each) for each in plan.ranges.multipliers]
    fallback = plan.fallback and with_checks(replace(plan.fallback, ungathered=plan.ungathered))
    return replace(plan, setup=tuple(setup), steps=tuple(steps), fallback=fallback, ungathered=None)


class _Checker:
    def __init__(self, watched: frozenset[Value]) -> None:
        self.headroom: View | None = None
        self._watched = watched
        self._half_filled: set[Value] = set()
        self._measured: set[Value] = set()

    def measured(self, steps: Iterable[Step], constant: bool) -> Iterator[Step]:
        def check(values: Iterable[Value], measure: Measure, lower: bool = False) -> Check:
            views = tuple(map(View, dict.fromkeys(values)))
            made = _check(views, self.headroom, constant, measure=measure, lower=lower)
            self.headroom = View(made.result)
            return made

        for step in steps:
            result, operands = step.result, [view.value for view in step.operands]
            if step.entry.lower_only or (step.addend and step.addend.value in self._half_filled):
                self._half_filled.add(result)
            is_watched = result in self._watched
            if is_watched and step.entry.factors:
                matrix = step.special_first[0].value
                if matrix not in self._measured:
                    is_half = matrix.storage in PLAIN and matrix.properties & (
                        SYMMETRIC | HERMITIAN
                    )
                    yield check([matrix], "largest", bool(is_half))
            yield step
            if not is_watched or not _may_leave_range(step):
                continue
            if (
                step.kernel in _LOW_RANK
                and 2 * sum(v.elements for v in operands) <= result.elements
            ):
                yield check(operands, "products")
                continue
            is_scaled = step.kernel in _SCALE_VECTORS and _scales_a_product(step)
            vectors = [value for value in operands if is_scaled and value.is_vector]
            if len(set(vectors)) > 1:
                yield check(vectors, "entries")
            yield check(
                [result, *vectors * (len(set(vectors)) == 1)],
                "entries",
                result in self._half_filled,
            )
            self._measured.add(result)


def _may_leave_range(step: Step) -> bool:
    """Factors have the scale of their matrix, and a logarithm is always in range."""
    is_exempt = step.entry.moves or step.entry.function in _EXEMPT_FUNCTIONS
    return bool(step.flops) and not is_exempt and step.result.storage not in _EXEMPT_STORAGES


def _check(
    views: tuple[View, ...],
    earlier: View | None,
    constant: bool,
    alpha: Multiplier = UNIT,
    measure: Measure = "entries",
    lower: bool = False,
) -> Check:
    call = Call(HEADROOM, (sum(view.value.elements for view in views), 1, 1), (), Kind(1, 1, 0))
    result = Value((1, 1), 0, constant=constant)
    return Check(call, 0, views, result, alpha=alpha, addend=earlier, measure=measure, lower=lower)
