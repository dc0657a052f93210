"""Writes trees and single kernel calls out as steps."""

from dataclasses import replace
from typing import Any

from gmc.algebra.sparsity import Sparsity
from gmc.algebra.terms import ONE, Coefficient, Factor, Symbol, Term, render
from gmc.kernels.elementwise import CONJ, SCALAR
from gmc.kernels.kernel import Call, Kernel
from gmc.kernels.kinds import PLAIN, Kind, Storage
from gmc.kernels.structured import SPCONJ
from gmc.planner.choices import Chooser, unary_call
from gmc.planner.plan import UNIT, Multiplier, Power, Step, Value, View
from gmc.planner.storages import conversion
from gmc.planner.trees import Tree, storage_of


class Values(dict[Symbol, Value]):
    """The value of each symbol, made on first use."""

    def __missing__(self, symbol: Symbol) -> Value:
        # An error about a factorization names the matrix.
        is_factor = symbol.source and symbol.source.shape == symbol.shape
        label = symbol.source.label if symbol.source and is_factor else symbol.label
        form = symbol.shape, symbol.properties, storage_of(symbol)
        value = Value(*form, label, symbol.constant, False, symbol.sparsity)
        self[symbol] = value
        return value


class Writer:
    """Collects the steps of one definition. Their costs are still in the metric's own type."""

    def __init__(self, chooser: Chooser, values: Values) -> None:
        self.steps: list[Step] = []
        self._chooser = chooser
        self._values = values
        self._written: set[Value] = set()
        self._converted: dict[tuple[Value, Kernel], tuple[bool, View]] = {}

    def write(
        self,
        call: Call,
        operands: tuple[View, ...],
        label: str = "",
        partial: bool = False,
        **details: Any,
    ) -> View:
        kind = call.result
        value = Value(
            kind.shape, kind.properties, kind.storage, label, kind.constant, partial, kind.sparsity
        )
        self.steps.append(Step(call, self._chooser.metric.of(call), operands, value, **details))
        if not call.entry.work:
            self._written.add(value)
        return View(value)

    def apply(
        self, kernel: Kernel, view: View, result: dict[str, Any] | None = None, **details: Any
    ) -> View:
        """Write a one-operand step. `result` names how its result differs from the operand."""
        call = unary_call(kernel, self.kind_of(view))
        if result:
            call = call._replace(result=call.result._replace(**result))
        return self.write(call, (view,), **details)

    def converted(self, view: View, storage: Storage, estimate: Sparsity | None = None) -> View:
        if view.value.storage is storage:
            return view
        return self._prepare(view, (conversion(self.kind_of(view), storage, estimate),))

    def like(self, kernel: Kernel, view: View, **result: Any) -> View:
        """Write a step of `gmc.structured` whose result is held as its operand is."""
        kind = self.kind_of(view)
        call = Call(kernel, (*kind.shape, 1), (kind,), kind._replace(**result))
        return self.write(call, (view,), view.value.label)

    def scalar_copy(self, value: Value) -> Value:
        result = Kind(1, 1, value.properties, value.storage)
        summand = Multiplier(1.0, (Power(value, 1, False),))
        return self.write(Call(SCALAR, (0, 1, 1), (), result), (), summands=(summand,)).value

    def finish(self, symbol: Symbol) -> tuple[Step, ...]:
        """Make the last step's result the value of `symbol`."""
        return (*self.steps[:-1], replace(self.steps[-1], result=self._values[symbol]))

    def is_last_result(self, view: View) -> bool:
        return bool(self.steps) and view == View(self.steps[-1].result)

    def kind_of(self, view: View) -> Kind:
        value = view.value
        owned, estimate = value in self._written, value.sparsity
        estimate = estimate.transpose() if estimate and view.transposed else estimate
        form = *view.shape, view.properties, value.storage
        return Kind(*form, view.inverted, owned, value.constant, estimate)

    def multiplier(self, coefficient: Coefficient) -> Multiplier:
        if coefficient == ONE:
            return UNIT
        powers = tuple(
            Power(self._values[factor.symbol], exponent, factor.conjugated)
            for factor, exponent in coefficient.powers
        )
        return Multiplier(coefficient.number, powers)

    def view(self, factor: Factor) -> View:
        view = View(self._values[factor.symbol], factor.transposed, factor.inverted)
        return self._conjugate(view) if factor.conjugated else view

    def explicit(self, tree: Tree) -> View:
        """Compute a tree, and any inverse that is still pending."""
        view = self.tree(tree)
        return self.write(self._chooser.inversion(tree.kind), (view,)) if view.inverted else view

    def tree(self, tree: Tree, **details: Any) -> View:
        """Compute a tree. `details` go to its last step."""
        if tree.factor:
            view = self.view(tree.factor)
        else:
            assert tree.choice
            label = render((Term(ONE, tree.inverse_of),)) if tree.inverse_of else ""
            call, side = tree.choice.call, tree.choice.right_side
            view = self.write(call, self.operands(tree), label, right_side=side, **details)
        return view._replace(inverted=tree.kind.inverted)

    def operands(self, tree: Tree) -> tuple[View, ...]:
        """Compute the operands of a tree's last step."""
        assert tree.choice and tree.left
        left = self.tree(tree.left)
        if tree.right is None and not tree.adjoint:
            left = self._prepare(left, tree.choice.left_first)
            return (left, left.transpose())[: len(tree.choice.call.operands)]
        right = self.tree(tree.right) if tree.right else self._conjugate(left.transpose())
        left = self._prepare(left, tree.choice.left_first)
        return left, self._prepare(right, tree.choice.right_first)

    def _prepare(self, view: View, calls: tuple[Call, ...]) -> View:
        for call in calls:
            if not call.entry.moves:
                view = self.write(call, (view,))
                continue
            # X and its transpose change their storage once.
            key = view.value, call.entry
            if key not in self._converted:
                self._converted[key] = view.transposed, self.write(call, (view,))
            transposed, held = self._converted[key]
            view = held if transposed == view.transposed else held.transpose()
        return view

    def _conjugate(self, view: View) -> View:
        """BLAS conjugates only while it transposes, so a conjugate is a copy."""
        stored = View(view.value)
        if view.value.storage not in PLAIN:
            return view._replace(value=self.like(SPCONJ, stored).value)
        kept = {"storage": view.value.storage, "sparsity": view.value.sparsity}
        return view._replace(value=self.apply(CONJ, stored, kept, label=view.value.label).value)
