"""A formula: named results, and the operands that they need."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from gmc import limits
from gmc.algebra.expressions import Expression, Literal, Operand, Output, with_shape
from gmc.errors import ArgumentError, FormulaError


@dataclass(frozen=True)
class Formula:
    """`inputs` are the operands in use, in calling order. `unused` names other declarations."""

    outputs: tuple[Output, ...]
    inputs: tuple[Operand, ...]
    unused: frozenset[str] = frozenset()
    # What it was parsed from, if it was.
    text: str = ""

    @classmethod
    def of(cls, outputs: Sequence[Output], declared: Sequence[str] = (), text: str = "") -> Formula:
        """Collect the inputs, in the order of `declared` or else of first use."""
        if not outputs:
            raise FormulaError("The formula has no assignment. Add one, such as X = A*B.")
        limits.require_within(len(outputs), limits.ASSIGNMENTS, "The number of assignments")
        operands: dict[str, Operand] = {}
        uses = 0
        for output in outputs:
            for node in output.definition.walk():
                if isinstance(node, Operand):
                    _require_same(operands.setdefault(node.name, node), node)
                uses += isinstance(node, Operand | Output)
            limits.require_within(uses, limits.OPERAND_USES, "The number of operands")
        order = dict.fromkeys((*declared, *operands))
        inputs = tuple(operands[name] for name in order if name in operands)
        return cls(tuple(outputs), inputs, frozenset(declared).difference(operands), text)

    @classmethod
    def from_expressions(cls, expressions: Mapping[str, Expression]) -> Formula:
        for name, expression in expressions.items():
            if not isinstance(expression, Expression):
                raise ArgumentError(f"{name} is a {type(expression).__name__}, not an expression.")
        return cls.of([Output(name, expression) for name, expression in expressions.items()])

    def part(self, names: Collection[str]) -> Formula:
        """The outputs with these names, and the others that they are made of."""
        needed: set[Expression] = {output for output in self.outputs if output.name in names}
        for output in reversed(self.outputs):
            if output in needed:
                needed.update(output.definition.walk())
        return Formula.of([output for output in self.outputs if output in needed])

    @property
    def has_complex_literal(self) -> bool:
        return any(
            isinstance(node, Literal) and isinstance(node.value, complex)
            for output in self.outputs
            for node in output.definition.walk()
        )

    def dependencies(self) -> dict[str, frozenset[str]]:
        """For each output, the names of the inputs that it depends on."""
        needed: dict[Expression, frozenset[str]] = {}
        for output in self.outputs:
            nodes = list(output.definition.walk())
            direct = frozenset(node.name for node in nodes if isinstance(node, Operand))
            needed[output] = direct.union(*(needed[node] for node in nodes if node in needed))
        return {output.name: needed[output] for output in self.outputs}


def _require_same(first: Operand, second: Operand) -> None:
    def declaration(operand: Operand) -> tuple[object, ...]:
        return operand.shape, operand.is_scalar, operand.declared, operand.widths, operand.density

    if first is not second and declaration(first) != declaration(second):
        raise FormulaError(
            f"Two different operands share a name: {with_shape(first)} with properties "
            f"{sorted(first.declared)}, and {with_shape(second)} with {sorted(second.declared)}."
        )
