"""Turns a formulation into steps, remembering every chain and definition that it has solved."""

from dataclasses import replace
from enum import Enum
from functools import partial
from itertools import pairwise

from gmc.algebra import inference
from gmc.algebra.formulation import Formulation, Guard
from gmc.algebra.normalization import NormalForm
from gmc.algebra.properties import DIAGONAL, REAL, has
from gmc.algebra.terms import Chain, Origin, Symbol, Terms
from gmc.kernels.elementwise import GUARD
from gmc.kernels.kernel import Call
from gmc.kernels.kinds import PLAIN, Kind, Storage
from gmc.planner import chains, diagonals, paper
from gmc.planner.choices import Chooser
from gmc.planner.derivations import write_derived
from gmc.planner.metrics import Cost
from gmc.planner.plan import Plan, Ranges, Step, Value
from gmc.planner.ranges import find_ranges
from gmc.planner.results import as_result, with_slices_first, without_needless_copies
from gmc.planner.sparse_sums import write_sparse_sum
from gmc.planner.storages import converted
from gmc.planner.sums import write_sum
from gmc.planner.trees import Tree, storage_of
from gmc.planner.writing import Values, Writer

# Writing a step takes about as long as looking at this many splits of a chain.
_EFFORT_PER_STEP = 12


class Freedom(Enum):
    """How far a plan may depart from the formula as written."""

    PAPER = "paper"
    EXACT = "exact"
    STABLE = "stable"
    ALL = "all"


class Lowering:
    """`effort` counts the work done so far, in a way that does not depend on the clock."""

    def __init__(self, form: NormalForm, chooser: Chooser, freedom: Freedom) -> None:
        self.form = form
        self.chooser = chooser
        self.freedom = freedom
        self.effort = 0
        self._values = Values()
        self._trees: dict[tuple[Chain, int], list[Tree]] = {}
        self._steps: dict[tuple[Symbol, Terms], tuple[Step, ...]] = {}

    def cost(self, formulation: Formulation) -> Cost:
        return self._total(self._all_steps(formulation))

    def plan(self, formulation: Formulation, output_names: list[str]) -> Plan:
        steps = self._all_steps(formulation)
        outputs: dict[str, Value] = {}
        writer = self._writer()
        for name, symbol in zip(output_names, formulation.outputs, strict=True):
            is_sparse = symbol in self.form.sparse_outputs
            outputs[name] = as_result(self._values[symbol], is_sparse, outputs.values(), writer)
        ranges = self._ranges(formulation)
        steps += writer.steps
        if self.form.table.has_parts:
            steps = without_needless_copies(steps, {*ranges.watched, *outputs.values()})
            steps = with_slices_first(steps)
        report = self.chooser.metric.report
        reported = [s if (c := report(s.cost)) is s.cost else replace(s, cost=c) for s in steps]
        merged = [
            f"merge inverses: {step.result.label} is multiplied first and inverted once"
            for step in steps
            if step.result.label
            and len(step.operands) == 2
            and not step.entry.work
            and step.result not in self._values.values()
        ]
        return Plan(
            inputs=tuple((symbol.label, self._values[symbol]) for symbol in self.form.inputs),
            outputs=tuple(outputs.items()),
            setup=tuple(step for step in reported if step.result.constant),
            steps=tuple(step for step in reported if not step.result.constant),
            cost=report(self._total(steps)),
            rewrites=(*formulation.notes, *merged),
            ranges=ranges,
        )

    def _ranges(self, formulation: Formulation) -> Ranges:
        def steps_of(symbol: Symbol) -> tuple[Step, ...]:
            return self._steps.get((symbol, formulation.definitions.get(symbol, ())), ())

        if self.freedom in (Freedom.PAPER, Freedom.ALL) or not self.form.gathers:
            return Ranges()
        terms = (term for each in formulation.definitions.values() for term in each)
        if not self.form.table.left_determinant and all(t.coefficient.is_sign for t in terms):
            return Ranges()
        return find_ranges(formulation, self.form, self._values, steps_of)

    def _total(self, steps: list[Step]) -> Cost:
        total = self.chooser.metric.zero
        for step in steps:
            total = total + step.cost
        return total

    def _writer(self) -> Writer:
        return Writer(self.chooser, self._values)

    def _all_steps(self, formulation: Formulation) -> list[Step]:
        steps: list[Step] = []
        for symbol in formulation.order:
            if symbol.origin is not Origin.INPUT:
                key = (symbol, formulation.definitions.get(symbol, ()))
                if key not in self._steps:
                    self._steps[key] = self._define(*key)
                    self.effort += _EFFORT_PER_STEP * len(self._steps[key])
                steps += self._steps[key]
        for guard in formulation.guards:
            steps += self._guard(guard)
        self.effort += 2 * len(steps)
        return steps

    def _define(self, symbol: Symbol, terms: Terms) -> tuple[Step, ...]:
        writer = self._writer()
        if symbol.origin is not Origin.DEFINITION:
            return write_derived(symbol, writer, self.chooser)
        solve = self._solve_diagonal if symbol.diagonal_only else partial(self._solve, symbol)
        if storage_of(symbol) not in PLAIN:
            return write_sparse_sum(symbol, terms, writer, solve)
        kernels, keeps_order = self.chooser.kernels, self.form.table.keeps_sums
        return write_sum(symbol, terms, writer, solve, kernels, keeps_order)

    def _guard(self, guard: Guard) -> list[Step]:
        writer = self._writer()
        views = tuple(map(writer.view, guard))
        verdict = Kind(1, 1, views[0].properties & REAL, Storage.SCALAR)
        kinds = tuple(map(writer.kind_of, views))
        writer.write(Call(GUARD, (*views[0].shape, 1), kinds, verdict), views)
        return writer.steps

    def _solve(self, symbol: Symbol, chain: Chain, triangle: int) -> Tree:
        """The best tree for a term of `symbol`, with any change to its storage."""
        if (chain, triangle) not in self._trees:
            self.effort += len(chain) ** 3 // 3 + 4 * len(chain) ** 2
            if self.freedom is Freedom.PAPER:
                trees = [paper.solve_chain(chain, self.chooser)]
            else:
                forbidden = () if self.freedom is Freedom.ALL else _needless_inverses(chain)
                table = chains.solve_subchains(
                    chain, self.chooser, self._may_merge, triangle, forbidden
                )
                trees = table[0][-1]
            self._trees[chain, triangle] = trees
        held = storage_of(symbol), symbol.sparsity, self.chooser
        return self._cheapest_in_full([converted(t, *held) for t in self._trees[chain, triangle]])

    def _solve_diagonal(self, chain: Chain, triangle: int) -> Tree:
        self.effort += len(chain) ** 3 // 3 + 8 * len(chain) ** 2
        table = chains.solve_subchains(chain, self.chooser, self._may_merge, 0, ())
        return diagonals.cheapest_diagonal(chain, table, self.chooser)

    def _cheapest_in_full(self, trees: list[Tree]) -> Tree:
        if not trees:
            raise self.chooser.no_kernel()
        if not trees[-1].kind.inverted or len(trees) == 1:
            return min(trees, key=lambda tree: tree.cost)
        computed, pending = trees
        if not self.chooser.can_invert(pending.kind):
            return computed
        inversion = self.chooser.metric.of(self.chooser.inversion(pending.kind))
        return pending if pending.cost + inversion < computed.cost else computed

    def _may_merge(self, left: Chain, right: Chain) -> bool:
        """(B A)^-1 multiplies the condition numbers, so it must be harmless or as written."""
        if self.freedom is not Freedom.STABLE:
            return self.freedom is Freedom.ALL
        if frozenset((left[-1].symbol, right[0].symbol)) in self.form.table.inverted_together:
            return True
        # Substitution does not mind a diagonal scaling, whereas pivoting does.
        shapes = [_common_structure(left), _common_structure(right)]
        return all(shapes) and any(has(shape, DIAGONAL) for shape in shapes)


def _needless_inverses(chain: Chain) -> set[tuple[int, int]]:
    """The places of each L^-T L^-1 that can be applied by solves, which leave smaller residuals."""
    pairs = {
        (position, position + 1)
        for position, (left, right) in enumerate(pairwise(chain))
        if left.symbol is right.symbol
        and left.symbol.origin is Origin.CHOLESKY
        and not left.symbol.constant
    }
    if pairs and any(not f.inverted and not f.scales for f in chain):
        return pairs
    return set()


def _common_structure(chain: Chain) -> int:
    flags = DIAGONAL
    for factor in chain:
        flags &= inference.of_factor(factor)
    return flags
