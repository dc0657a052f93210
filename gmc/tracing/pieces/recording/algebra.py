"""Defers the calls that a plan can stand in for."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gmc.execution.shortcuts import are_finite
from gmc.tracing import costs, nodes, operations, solvers
from gmc.tracing.nodes import Node, Unsupported
from gmc.tracing.pieces.recording.script import (
    Script,
    Step,
    Term,
    flattened,
    is_deferred,
    is_known,
    kind_of,
    mapped,
    sample_of,
)
from gmc.tracing.structure import dense, sparse
from gmc.tracing.tape import Call, Tape

_SUMS = (operator.add, operator.sub, np.add, np.subtract)
_DOTS = (np.dot, np.inner, operations.METHODS["dot"])
# To these a whole number is a factor or a term. To any other it is a size or an option.
_ARITHMETIC = (*_SUMS, *_DOTS, operator.mul, operator.truediv, np.multiply, np.divide)


class Algebra:
    """`facts` gives the properties that an array from outside was declared to have."""

    def __init__(self, script: Script, facts: Callable[[Step], tuple[str, ...]]) -> None:
        self.script = script
        self.tape = Tape(partial(mapped, self.node_of), Term, has_structure=True)
        # After a store into an array, which comes last, any array in memory may be out of date.
        self.has_written = False
        self._facts = facts
        self._operands: dict[object, Node] = {}
        self._large: dict[int, Step] = {}
        self._since_cut = 0
        # The bytes of computed arrays that deferred values need.
        self._held = 0
        self._barrier: list[Node] = []

    def read(self, value: Any) -> None:
        """Before a use of the entries of each array in `value`."""
        for each in flattened(value) if self.has_written else ():
            is_array = kind_of(each) is np.ndarray or kind_of(each) in sparse.KINDS
            while is_array and each:
                if each.step:
                    raise Unsupported("a use of an array after a store")
                each = each._viewed()

    def node_of(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            self.script.sources[node := nodes.operand(value)] = value
            return node
        if type(value) is not Term:
            return value
        if value._node is None:
            step: Any = value.step
            key = self._key_of(step)
            value._node = self._operands[key] = self._operands.get(key) or self._operand(step)
            self.script.names.setdefault(value._node, value.name)
        return value._node

    def _key_of(self, step: Step) -> object:
        """A large array that is reached in two ways is one operand."""
        if not step.is_known:
            return step
        if type(step.sample) is np.ndarray and step.sample.size > costs.MOST_TURNED:
            if (first := self._large.setdefault(id(step.sample), step)).key != step.key:
                self.script.guard("{} is {}", first, step)
            return first.key
        return step.key

    def _operand(self, step: Step) -> Node:
        sample = step.sample
        if type(sample) in sparse.KINDS:
            node = sparse.operand(sample, self._facts(step))
        elif type(sample) is np.ndarray or isinstance(sample, np.generic):
            node = nodes.operand(sample, self._facts(step))
            node.value = None
            self._held += 0 if step.is_known or step.aliases else sample.nbytes
            if not sample.shape and sample.dtype.kind == "b":
                self.script.guard("{} == {}", step, bool(sample))
                node.value = sample
        else:
            node = Node("operand", (), (), nodes.as_node(sample).element)
        self.script.sources[node] = step
        return node

    def declare(self, term: Term, properties: tuple[str, ...]) -> None:
        if self.node_of(term).kind != "operand":
            self._cut(term)
        term._node.detail = properties

    def _cut(self, term: Term) -> None:
        """Later plans take the term as an operand."""
        node = term._node
        term._node = Node("operand", (), node.shape, node.element, node.order)
        term._node.form = node.form
        self.script.sources[term._node] = term.step or node
        self.script.names[term._node] = term.name

    def _cut_all(self) -> list[Node]:
        self._since_cut, cut = 0, []
        for each in self.tape.held():
            node = each._node
            if node.operands and each._derive is None and node.kind != "diagonal matrix":
                self._cut(each)  # type: ignore[arg-type]
                cut.append(node)
        return cut

    def barrier(self) -> list[Node]:
        """What to compute before a large array is made, so that earlier ones can be let go."""
        if self._held > costs.MOST_HELD:
            self._held, self._barrier = 0, self._cut_all()
        return self._barrier

    def defer(self, function: Any, arguments: Sequence[Any], named: Mapping[str, Any]) -> Any:
        self.read((*arguments, *named.values()))
        if self._since_cut >= costs.LONGEST_PIECE and function not in operations.VIEWS:
            self._cut_all()
        given = mapped(partial(self._argument, function), tuple(arguments))
        options = {name: mapped(partial(self._argument, None), v) for name, v in named.items()}
        call = self.tape.prepare(function, given, options)
        result = self.tape.record(call, arguments[0])
        if result is not arguments[0]:
            self._note(call)
        if type(result) is not list:
            return result
        return operations.RESULT_TYPES.get(function, lambda *parts: parts)(*result)

    def view(self, function: Any, view: Term, first: Term, *others: Any) -> None:
        """Lets a plan see through a view of an array that is in memory."""
        node = self.tape.prepare(function, (first, *others), {}).result
        if node is not first._node:
            view._node, self.script.sources[node] = node, view.step

    def update(self, function: Any, target: Term, other: Any) -> None:
        self.read((target, other))
        self.tape.update(function, target, self._argument(operations.IN_PLACE[function], other))
        self._note(self.tape.calls[-1])

    def summed(self, product: Step, axis: Any) -> Term:
        """The sum of an elementwise product, which is a diagonal of a matrix product."""
        pair = [self._node_for(each) for each in product.operands[1:3]]
        if product.function in (operator.pow, np.power, np.square):
            if product.function is not np.square and product.operands[2] != 2:
                raise Unsupported("a sum of powers")
            pair = pair[:1] * 2
        a, b = map(operations.array_node, pair)
        node = nodes.sum_of_products(a, b, axis)
        # NumPy's way to the same value.
        self.script.calls[node] = Call(np.sum, (product, axis), {}, node)
        product.is_needed = False
        return self.tape.hold(node)  # type: ignore[return-value]

    def _node_for(self, operand: Any) -> Any:
        return self.node_of(Term(None, operand)) if type(operand) is Step else operand

    def _argument(self, function: Any, value: Any) -> Any:
        if (
            type(value) is not Term
            or is_deferred(value)
            or (kind := kind_of(value)) in sparse.KINDS
        ):
            return value
        if kind is np.ndarray:
            is_zero = function in dense.JOINING and value.step.function is np.zeros  # type: ignore[union-attr]
            return self._zero(value) if is_zero and sample_of(value).ndim == 2 else value
        is_whole = not issubclass(kind, float | complex | np.inexact)
        if is_whole and function not in _ARITHMETIC:
            if kind is bool and not is_known(value):
                # A flag that comes with a factorization.
                self.script.guard("{} is {}", value, sample_of(value))
                return sample_of(value)
            return self.script.constant(value)
        if is_known(value) and (function in _SUMS or function in _DOTS):
            # The rules ask whether it is zero.
            if not sample_of(value) and function in _SUMS:
                return self.script.constant(value)
            if sample_of(value) and function in _DOTS:
                self.script.guard("{} != 0", value)
                self.node_of(value).value = 1
        return value

    def _zero(self, term: Term) -> Node:
        given = self.node_of(term)
        self.script.sources[node := Node("zero", (), given.shape, given.element)] = term.step
        return node

    def _note(self, call: Call) -> None:
        self._since_cut += 1
        results = [each for each in flattened(call.result) if type(each) is Node]
        for node in results:
            self.script.calls[node] = call
        if call.function not in solvers.RULES and call.function not in solvers.PROPERTIES:
            return
        given = set(flattened(tuple(call.arguments)))
        while results:
            node = results.pop()
            if node.kind == "prepared":
                (prepare, node.detail), source = node.detail, node.operands[0]
                node.kind, node.operands = "operand", ()
                source = self.script.sources.get(source, source)
                seconds = costs.PREPARATION * costs.ELEMENT * node.size
                step = self.script.step("{}({}, {})", _prepared, prepare, source, seconds=seconds)
                self.script.sources[node] = step
            results += [each for each in node.operands if each not in given]


def _prepared(prepare: Callable[[Any], Any], array: Any) -> Any:
    """SciPy refuses a NaN also where it would not read it."""
    if not are_finite(array):
        raise FloatingPointError
    return prepare(array)
