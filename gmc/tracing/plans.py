"""Turns deferred values into a program."""

from __future__ import annotations

import cmath
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gmc.algebra import expressions as algebra
from gmc.algebra.expressions import Expression, Output
from gmc.algebra.formula import Formula
from gmc.algebra.normalization import properties_of
from gmc.algebra.structure import expressions as structures
from gmc.errors import FormulaError
from gmc.execution.checks import verify
from gmc.execution.sparse import compressed, is_sparse
from gmc.planner import Options
from gmc.program import Program
from gmc.runtime.arguments import converted, promoted
from gmc.runtime.library import DType, Shape
from gmc.tracing import costs
from gmc.tracing.nodes import Form, Node
from gmc.tracing.structure.dense import may_skip_an_inverse

_INPUTS = ("operand", "number", "prepared")
# What rounding cannot make untrue, or what a factorization finds out.
_INHERITED = frozenset(("SPD", "SPSD", "Symmetric", "LowerTriangular", "UpperTriangular"))


class Result(NamedTuple):
    """An output of a program as NumPy would give it. The shape () means a NumPy scalar.

    `order` is the layout, "C" or "F". It decides whether the caller's `ravel` gives a view.
    """

    output: int
    shape: Shape
    dtype: DType
    order: Any
    properties: tuple[str, ...]
    # SciPy's class, for a sparse matrix.
    kind: type | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    """`sources` has the position in `Graph.nodes` of each of the program's inputs."""

    program: Program
    dtype: DType
    sources: tuple[int, ...]
    results: tuple[Result, ...]
    # The name, shape and layout of each output that is too large to turn around afterwards.
    destinations: tuple[tuple[str, Shape, Any], ...]
    # Each input without what was only hoped or measured of it, which a later call need not keep.
    declared: tuple[Any, ...]

    def check(self, inputs: Sequence[Any]) -> None:
        for operand, value in zip(self.declared, inputs, strict=True):
            is_compressed = is_sparse(value)
            array = compressed(operand, value) if is_compressed else np.asarray(value)
            verify(operand, array.astype(promoted([array.dtype]), copy=False))

    def run(self, inputs: Sequence[Any]) -> list[Any]:
        program, dtype = self.program, self.dtype
        arrays = [each if is_sparse(each) else np.asarray(each, dtype) for each in inputs]
        if self.destinations:
            out = {name: np.empty(shape, dtype, order) for name, shape, order in self.destinations}
            named = dict(zip(program.inputs, arrays, strict=True))
            outputs = tuple(program.run(named, out=out).values())
        else:
            outputs = program(*arrays) if len(program.outputs) > 1 else (program(*arrays),)
        return [_in_form(outputs[result.output], result) for result in self.results]


@dataclass(frozen=True, eq=False)
class StackPlan(Plan):
    """`ranks` has the dimensions of a member of each input, and `results` have whole shapes."""

    ranks: tuple[int, ...]

    @classmethod
    def of(cls, plan: Plan, ranks: Sequence[int], shapes: Sequence[Shape]) -> StackPlan:
        results = tuple(r._replace(shape=s) for r, s in zip(plan.results, shapes, strict=True))
        return cls(plan.program, plan.dtype, plan.sources, results, (), plan.declared, tuple(ranks))

    def check(self, inputs: Sequence[Any]) -> None:
        super().check(self._as_matrices(inputs))

    def run(self, inputs: Sequence[Any]) -> list[Any]:
        return super().run(self._as_matrices(inputs))

    def _as_matrices(self, inputs: Sequence[Any]) -> list[Any]:
        return [
            each if rank == 2 else np.asarray(each)[(..., *[None] * (2 - rank))]
            for each, rank in zip(inputs, self.ranks, strict=True)
        ]


def _in_form(value: Any, result: Result) -> Any:
    if result.kind:
        return result.kind(
            value.real if value.dtype.kind != result.dtype.kind else value, dtype=result.dtype
        )
    if is_sparse(value):
        value = value.toarray()
    if value.dtype != result.dtype:
        value = converted(value, result.dtype)
    if value.shape != result.shape:
        value = value.reshape(result.shape)
    if not result.shape:
        return value[()]
    if result.order == "F":
        return np.ascontiguousarray(value.mT).mT
    return np.ascontiguousarray(value)


class Graph:
    """The nodes that `wanted` need, each after its operands, and a key that identifies them.

    With `literals`, numbers are part of the plan. Without, one plan serves all of one sign.
    """

    def __init__(self, wanted: Sequence[Node], literals: bool) -> None:
        self.wanted = wanted
        self._literals = literals
        self.positions: dict[Node, int] = {}
        entries: list[Hashable] = []
        positions, pending = self.positions, list(reversed(wanted))
        while pending:
            node = pending[-1]
            if missing := [each for each in node.operands if each not in positions]:
                pending += reversed(missing)
            elif pending.pop() not in positions:
                positions[node] = len(entries)
                operands = [positions[each] for each in node.operands]
                detail = self._number(node) if node.kind == "number" else node.detail
                # A type and a Python number that stands for one may compare equal.
                element = node.element if node.shape else repr(node.element)
                entries.append((node.kind, node.shape, element, detail, node.form, *operands))
        self.nodes = list(positions)
        self.key = (*entries, *[(positions[node], node.order) for node in wanted])

    def _number(self, node: Node) -> complex | tuple[str, ...]:
        """The literal, or else the properties of the input. A literal 0 would drop NaNs."""
        value: complex = node.value
        if self._literals and value and cmath.isfinite(value):
            return value
        return ("Positive",) if not isinstance(value, complex) and value > 0 else ()

    def plan(
        self,
        options: Options,
        name_of: Callable[[Node], str],
        hoped: Mapping[Node, tuple[str, ...]] | None = None,
    ) -> Plan:
        # In a formula the result of cho_factor stands for its matrix, which suits cho_solve alone.
        read = [each for node in self.nodes if node.kind != "definite" for each in node.operands]
        if any(each.kind == "cho_factor" for each in (*read, *self.wanted)):
            raise FormulaError("its factors are needed")
        if may_skip_an_inverse(self.nodes):
            raise FormulaError("a singular matrix might go unnoticed")
        built: dict[Node, Expression] = {}
        outputs: list[Output] = []
        sources: dict[str, int] = {}
        places: dict[Node, int] = {}
        for position, node in enumerate(self.nodes):
            if node.kind in _INPUTS:
                name = name_of(node) or f"operand{len(sources) + 1}"
                name += f"_{position}" * (name in sources)
                expression = self._input(node, name, (hoped or {}).get(node, ()), node.form)
                sources[name] = position
            else:
                expression = _expression(node, *(built[each] for each in node.operands))
            # A loop doubles its formula with each pass, unless results on the way get a name.
            if node in self.wanted or expression.is_large:
                places[node] = len(outputs)
                expression = Output(self._output_name(node, len(outputs)), expression)
                outputs.append(expression)
            built[node] = expression
        formula = Formula.of(outputs)
        dtype = promoted(node.working_element for node in self.nodes if node.kind not in _INPUTS)
        has_sparse = any(node.form for node in self.nodes)
        results = tuple(
            Result(
                places[node],
                node.shape,
                node.dtype,
                _order(node),
                # A hope, or the band that a sparse matrix has now, need not hold in a later call.
                () if hoped or has_sparse else _known(built[node], dtype),
                node.form and node.form.kind,
            )
            for node in self.wanted
        )
        used = tuple(sources[each.name] for each in formula.inputs)
        destinations = tuple(
            (outputs[each.output].name, each.shape, each.order)
            for each, node in zip(results, self.wanted, strict=True)
            if node.ndim == 2
            and node.size > costs.MOST_TURNED
            and node.dtype == dtype
            and not has_sparse
        )
        declared = tuple(self._input(self.nodes[sources[i.name]], i.name) for i in formula.inputs)
        program = Program(formula, options, dtype, {})
        return Plan(program, dtype, used, results, destinations, declared)

    def _output_name(self, node: Node, count: int) -> str:
        if node not in self.wanted:
            return f"stage{count + 1}"
        return "result" if len(self.wanted) == 1 else f"result{self.wanted.index(node) + 1}"

    def _input(
        self, node: Node, name: str, hoped: tuple[str, ...] = (), form: Form | None = None
    ) -> Expression:
        properties = node.detail[1] if node.kind == "prepared" else node.detail or hoped
        if node.kind == "number":
            properties = self._number(node)
            if not isinstance(properties, tuple):
                return algebra.Literal(properties)
        if node.shape:
            return costs.declared(name, node.shape, form, *properties)
        return algebra.Scalar(name, *properties)


def _order(node: Node) -> str:
    return "F" if node.order == "F" and node.has_layout else "C"


def _known(expression: Expression, dtype: DType) -> tuple[str, ...]:
    if dtype.kind == "c" or expression.shape[0] != expression.shape[1] or 1 in expression.shape:
        return ()
    return tuple(sorted(properties_of(expression) & _INHERITED))


def _expression(node: Node, *operands: Expression) -> Expression:
    if node.kind == "identity":
        return algebra.Identity(node.shape[0])
    if node.kind == "zero":
        return algebra.Zero(node.shape)
    if node.kind == "power":
        return operands[0] ** int(node.detail)
    if node.kind in ("scale lines", "divide lines"):
        factors, matrix = algebra.diag(operands[0]), operands[1]
        factors = algebra.inv(factors) if node.kind == "divide lines" else factors
        return factors @ matrix if node.detail == "rows" else matrix @ factors
    if node.kind == "blocks":
        parts = iter(operands)
        return structures.block(
            [[next(parts) if each else None for each in row] for row in node.detail]
        )
    if node.kind == "slice":
        part = algebra.Slice(operands[0], *node.detail[:2])
        return part.T if node.detail[2] else part
    if node.kind == "pinv":
        return structures.pinv(operands[0], node.detail[0])
    if node.kind == "definite":
        if node.operands[0].kind != "cho_factor" or "SPD" not in properties_of(operands[0]):
            raise FormulaError("the matrix of cho_factor is not known to be definite")
        return operands[0]
    return _EXPRESSIONS[node.kind](*operands)


_EXPRESSIONS: dict[str, Callable[..., Expression]] = {
    **dict.fromkeys(("same", "cho_factor"), lambda a: a),
    "kron": structures.kron,
    "det": structures.det,
    "transpose": algebra.Transpose,
    "conjugate": algebra.Conjugate,
    "negative": lambda a: -a,
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "scale": algebra.Scale,
    "divide": algebra.divide,
    "product": algebra.multiply,
    "solve": algebra.multiply,
    "inverse": algebra.Inverse,
    "diagonal": algebra.diag,
    "diagonal matrix": algebra.diag,
    "trace": algebra.trace,
    "logdet": algebra.logdet,
    "detsign": algebra.detsign,
}
