"""Pure functions of arrays and numbers, and stores into arrays."""

import operator
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from gmc.tracing import costs, operations, purity, solvers
from gmc.tracing.nodes import Unsupported
from gmc.tracing.pieces.recording import samples
from gmc.tracing.pieces.recording.algebra import Algebra
from gmc.tracing.pieces.recording.script import (
    Step,
    Term,
    flattened,
    is_deferred,
    is_known,
    kind_of,
    mapped,
    sample_of,
)
from gmc.tracing.purity import name_of
from gmc.tracing.structure import dense, sparse
from gmc.tracing.tape import RULES

_MAKERS = (np.eye, np.identity)
_ALLOCATORS = (*_MAKERS, np.zeros, np.ones, np.full, np.empty, np.arange, np.linspace)
_DIAGONALS = (np.diag, np.diagonal, operations.METHODS["diagonal"])
_LOOKS = (*operations.VIEWS, np.reshape, np.squeeze, np.ndarray.squeeze, np.real, np.imag)
_TESTS = (np.any, np.all, np.ndarray.any, np.ndarray.all)
_PRODUCTS = (operator.mul, np.multiply, operator.pow, np.power, np.square)
# The second flag makes a store warn, as on a result of `np.broadcast_arrays`.
_WRITEABLE, _WRITING_FLAGS = 0x400, 0x80000400


class Arrays(Algebra):
    def operate(self, function: Any, arguments: Sequence[Any], named: Mapping[str, Any]) -> Any:
        """The call's arguments are inert. It is deferred, or else becomes a step."""
        given = list(flattened((*arguments, *named.values())))
        arrays = [each for each in given if kind_of(each) is np.ndarray]
        first = arguments[0] if arguments else None
        if id(function) in sparse.MAKERS or not sparse.KINDS.isdisjoint(map(kind_of, given)):
            # No step stands for a function of a sparse matrix.
            return self.defer(function, arguments, named)
        self._fix_options(given, list(flattened(tuple(named.values()))), bool(arrays))
        if id(function) in purity.QUERIES and type(first) is Term:
            return function(sample_of(first), *arguments[1:], **named)
        is_view = function in _LOOKS and (
            function is not operator.getitem or _is_basic(arguments[1])
        )
        is_view |= function in _DIAGONALS and np.ndim(sample_of(first)) == 2
        waits, reason = any(map(is_deferred, given)), name_of(function)
        is_known_function = id(function) in RULES or id(function) in dense.RULES
        has_rule = is_known_function and arguments and (waits or not is_view)
        if has_rule and (waits or arrays or function in _MAKERS):
            try:
                return self.defer(function, arguments, named)
            except Unsupported as unsupported:
                if function in solvers.RULES:
                    raise
                reason = str(unsupported)
        if function in (np.sum, np.ndarray.sum) and not self.script.is_strict:
            with suppress(Unsupported, TypeError):
                return self._sum(*arguments, **named)
        is_free = is_view or function in operations.COPIES or function in solvers.PROPERTIES
        is_free |= function is operator.getitem
        if not is_free and (waits or any(sample_of(each).ndim for each in arrays)):
            self.script.interrupt(reason)
        _refuse_warnings(function, [sample_of(each) for each in given], named)
        is_mask = function is operator.getitem and any(
            np.result_type(sample_of(each)).kind == "b" for each in arrays[1:]
        )
        if is_mask or (function is np.where and len(arguments) == 1):
            raise Unsupported("a selection whose shape depends on values")
        is_cheap = is_view or function in _TESTS or not (arrays or function in _ALLOCATORS)
        return self._step(function, arguments, named, is_view, is_cheap)

    def _fix_options(self, given: Sequence[Any], named: Sequence[Any], has_arrays: bool) -> None:
        """A type, an order, an axis or a length decides a result's form, and whether it is new."""
        for each in given:
            is_option = issubclass(kind_of(each), str | np.dtype) or (
                issubclass(kind_of(each), int | np.integer) and any(each is e for e in named)
            )
            if kind_of(each) is range or (is_option and has_arrays):
                self.script.constant(each)

    def _sum(self, term: Any, /, axis: Any = None) -> Term:
        step = term.step if type(term) is Term else None
        if step is None or step.function not in _PRODUCTS or self.has_written:
            raise Unsupported("a sum")
        return self.summed(step, self.script.constant(axis))

    def _step(
        self,
        function: Any,
        arguments: Sequence[Any],
        named: Mapping[str, Any],
        is_view: bool,
        is_cheap: bool,
    ) -> Any:
        operands = (*arguments, *named.values())
        terms = [each for each in flattened(operands) if type(each) is Term]
        if any(not is_known(t) and t._node and t._node.has_unknown_layout for t in terms):
            raise Unsupported(f"{name_of(function)} of an array whose layout is not known")
        by_term = {each: sample_of(each) for each in terms}
        values = mapped(lambda each: by_term[each] if type(each) is Term else each, operands)
        call = values[: len(arguments)], dict(zip(named, values[len(arguments) :], strict=True))
        known = is_cheap and all(map(is_known, terms))
        result = function(*call[0], **call[1]) if known else samples.result_for(function, *call)
        if not terms and known and (type(result) in purity.SCALARS or isinstance(result, np.dtype)):
            return result
        parts = result if isinstance(result, tuple) else (result,)
        if not all(map(purity.is_inert, parts)) or any(type(p) in (list, tuple) for p in parts):
            raise Unsupported(f"the result of {name_of(function)}")
        made = [each for each in parts if type(each) is np.ndarray]
        arrays = {term: each for term, each in by_term.items() if type(each) is np.ndarray}
        shared = [t for t, a in arrays.items() if any(np.may_share_memory(a, m) for m in made)]
        if is_view and made and arrays and not shared and any(map(is_deferred, arrays)):
            shared = list(arrays)
        if same := [term for term, each in arrays.items() if each is result]:
            # The sample of a deferred view is contiguous, and the view may not be.
            if is_deferred(same[0]) and same[0]._derive and (named or function not in _LOOKS):
                raise Unsupported(f"{name_of(function)} of a view")
            # No step is left that would see another argument.
            self.script.constant([each for each in terms if each not in arrays])
            return same[0]
        if not (is_view and shared):
            self.read(operands)
        for term in shared:
            self.script.pinned(term)
        slots = ["{}"] * len(arguments) + [f"{name}={{}}" for name in named]
        step = self.script.step(f"{{}}({', '.join(slots)})", function, *operands, is_known=known)
        step.sample, step.aliases, step.function = result, bool(shared), None if named else function
        if not (known or shared) and sum(each.nbytes for each in made) > costs.MOST_KEPT:
            step.operands += tuple(self.barrier())
        step.is_needed = function is not operations.ATTRIBUTES["T"]
        step.seconds = 0.0 if is_view else samples.seconds_of(function, values)
        if isinstance(result, tuple):
            items = [self.script.load("{}[{}]", part, step, i) for i, part in enumerate(result)]
            return getattr(type(result), "_make", tuple)(items)
        is_certain = not step.is_needed or (made and samples.is_elementwise(function))
        term = Term(None, step) if is_certain else self.script.guarded(step)
        with suppress(Unsupported):
            self._describe(term, function, arguments, named, is_view and bool(shared))
        return term

    def _describe(
        self, term: Any, function: Any, given: Sequence[Any], named: Mapping[str, Any], views: bool
    ) -> None:
        """Passes on to plans what is known of a step's result."""
        if kind_of(term) is not np.ndarray or not given or kind_of(given[0]) is not np.ndarray:
            return
        if views and id(function) in RULES and not named:
            if not any(type(each) is Term for each in flattened(tuple(given[1:]))):
                self.view(function, term, *given)
        elif function in solvers.PROPERTIES and sample_of(term).ndim == 2:
            options = {name: self.script.constant(each) for name, each in named.items()}
            others = self.script.constant(tuple(given[1:]))
            self.declare(term, solvers.properties(function, others, options))

    def update_array(self, function: Any, target: Term, other: Any) -> None:
        """`target += other` and the like."""
        if function not in operations.IN_PLACE:
            raise Unsupported("an update in place")
        if is_deferred(target):
            with suppress(Unsupported):
                return self.update(function, target, other)
        value = self.operate(operations.IN_PLACE[function], (target, other), {})
        if np.shape(sample_of(value)) != sample_of(target).shape:
            raise Unsupported("an update in place that changes the shape")
        return self._write("an update in place", self.script.pinned(target), value)

    def set_entries(self, owner: Term, index: Any, value: Any) -> None:
        parts = index if type(index) is tuple else (index,)
        if not _is_basic(index):
            raise Unsupported("an item that is set")
        # With an ellipsis, even one entry is a view.
        parts = parts if any(each is ... for each in parts) else (*parts, ...)
        self.script.pinned(owner)
        view = self.operate(operator.getitem, (owner, parts), {})
        self._write("an item that is set", view.step, value)

    def _write(self, reason: str, target: Step, value: Any) -> None:
        """Only a store that can neither fail nor warn may wait until the end."""
        self.script.interrupt(reason)
        if is_deferred(value):
            self.read(value)
        array, given = target.sample, sample_of(value)
        is_real = isinstance(given, int | float | np.integer | np.floating)
        if is_real and array.dtype.kind in "fc" and type(given) not in (float, array.dtype.type):
            value = self.operate(array.dtype.type, (value,), {})
        elif not (
            (type(given) in (np.ndarray, float) or isinstance(given, np.number))
            and array.dtype.kind in "iufc"
            and np.can_cast(np.asarray(given).dtype, array.dtype)
            and np.broadcast_shapes(np.shape(given), array.shape) == array.shape
        ):
            raise Unsupported(reason)
        if array.flags.num & _WRITING_FLAGS != _WRITEABLE:
            raise Unsupported(reason)
        self.script.guard("{}.flags.num & {} == {}", target, _WRITING_FLAGS, _WRITEABLE)
        self.script.effect("{}[...] = {}", target, self.script.reference(value))
        self.script.effects[-1].seconds = costs.ELEMENT * array.size
        self.has_written = True


def _is_basic(index: Any) -> bool:
    parts = index if type(index) is tuple else (index,)
    kinds = [kind_of(v) for p in parts for v in (flattened(p) if type(p) is slice else [p])]
    return all(k in (int, type(None), type(...)) or issubclass(k, np.integer) for k in kinds)


def _refuse_warnings(function: Any, values: Sequence[Any], named: Mapping[str, Any]) -> None:
    """A replay notices only those of floating-point arithmetic."""
    arrays = [each for each in values if type(each) is np.ndarray]
    is_conversion = type(function) is type or getattr(function, "__module__", "") == "math"
    names_type = any(isinstance(each, type | str | np.dtype) for each in values)
    if (
        "ddof" in named
        or any(not each.size for each in arrays)
        or (arrays and function in (min, max))
        or (is_conversion and any(each.ndim for each in arrays))
        or ((is_conversion or names_type) and any(map(np.iscomplexobj, values)))
    ):
        raise Unsupported(f"{name_of(function)} with these arguments")
