"""A `Program` as a step: which of its inputs and outputs are the state, the item and the output."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gmc.algebra.expressions import Operand
from gmc.algebra.properties import HERMITIAN, SYMMETRIC, declared_flags
from gmc.errors import ArgumentError, suggestion
from gmc.execution.calling import as_array, result_shapes
from gmc.execution.foreign import require_faithful
from gmc.execution.sparse import is_sparse
from gmc.execution.stacks import common_shape
from gmc.program import Program
from gmc.runtime.arguments import promoted
from gmc.scanning.nests import LEAF, Form, Kind, flatten, join, paths
from gmc.scanning.recurrence import Result, Source, Wiring
from gmc.tracing.nodes import Unsupported

_NEXT = ("next_{}", "{}_next", "new_{}", "{}_new", "{}")


class ProgramStep:
    """Dicts go by name. Anything else goes by position: first the state, and then the item."""

    def __init__(
        self,
        program: Program,
        state_form: Form,
        item_form: Form,
        constants: Mapping[str, Any],
        carry: Mapping[str, str],
        outputs: str | Sequence[str] | None,
    ) -> None:
        self.program, self._constants, self._state_form = program, constants, state_form
        named = [name for form in (state_form, item_form) for name in _keys_of(form) or ()]
        free = [name for name in program.inputs if name not in (*constants, *named)]
        self._states, self._items = (_names(form, free) for form in (state_form, item_form))
        given = [*self._states, *self._items, *constants]
        if twice := [name for name in given if given.count(name) > 1]:
            raise ArgumentError(f"{twice[0]} is given twice.")
        _require_known(given, [*program.inputs, *program._formula.unused], "input")
        if free:
            raise ArgumentError(
                f"No value is given for {', '.join(free)}. What never changes goes in constants=."
            )
        _require_known(carry, self._states, "state")
        is_named = _keys_of(state_form) is not None
        self._next = [
            carry.get(name) or self._next_of(name, None if is_named else position)
            for position, name in enumerate(self._states)
        ]
        if outputs is None and not is_named and _keys_of(item_form) is None:
            rest = tuple(name for name in program.outputs if name not in self._next)
            chosen: Any = rest if len(rest) > 1 else next(iter(rest), None)
        elif isinstance(outputs, str):
            chosen = outputs
        else:
            chosen = {name: name for name in (program.outputs if outputs is None else outputs)}
        self._outputs: list[str] = []
        self._output_form = flatten(chosen, self._outputs)
        _require_known([*self._next, *self._outputs], program.outputs, "output")
        self.names = (
            *map(tuple, (self._states, self._items, constants, self._next, self._outputs)),
            self._output_form,
        )

    def _next_of(self, name: str, position: int | None) -> str:
        outputs = self.program.outputs
        found = [each.format(name) for each in _NEXT if each.format(name) in outputs]
        if not found and position is not None and position < len(outputs):
            return outputs[position]
        if len(found) != 1:
            raise ArgumentError(
                f"Which output is the next {name}? Call it next_{name}, or say it with "
                f"carry={{{name!r}: ...}}. Outputs: {', '.join(outputs)}."
            )
        return found[0]

    def __call__(self, state: Any, item: Any) -> tuple[Any, Any]:
        leaves: list[Any] = []
        flatten((state, item), leaves)
        results = self.program.run(self._arguments(leaves))
        for state, following in zip(self._states, self._next, strict=True):
            if state in self.program.operands:
                results[following] = _as_declared(self.program.operands[state], results[following])
        return (
            join(self._state_form, map(results.__getitem__, self._next)),
            join(self._output_form, map(results.__getitem__, self._outputs)),
        )

    def _arguments(self, leaves: Sequence[Any]) -> dict[str, Any]:
        return {**dict(zip([*self._states, *self._items], leaves, strict=True)), **self._constants}

    def require_faithful(self, leaves: Sequence[Any]) -> None:
        """The program's own check of integers, on all items at once."""
        given = self._arguments(leaves)
        require_faithful(self.program._formula, given, {n: as_array(v) for n, v in given.items()})

    def wiring(self, kinds: Sequence[Kind]) -> Wiring:
        """For a state and an item of these kinds."""
        program, variant = self.program, self.program._compiled
        if any(map(is_sparse, (*self._constants.values(), *variant.constants.values()))):
            raise Unsupported("a sparse matrix")
        blanks = [
            each.element if each.is_weak else np.broadcast_to(np.ones((), each.dtype), each.shape)
            for each in kinds
        ]
        call = program._checked(self._arguments(blanks), check=False)
        arrays = call.arrays | {name: np.asarray(each) for name, each in variant.constants.items()}
        order = [*self._states, *self._items, *self._constants, *variant.constants]
        sources = {
            name: Source(order.index(name), array.shape, min(array.ndim, 2))
            for name, array in arrays.items()
        }
        dtype = call.dtype
        for operand in variant.formula.inputs:
            source = sources[operand.name]
            if source.rank == 1 and 1 < min(operand.shape) < max(operand.shape):
                raise Unsupported("the diagonal of a matrix that is not square")
            if operand.is_scalar and source.position < len(kinds):
                # A plan's scalars are in double precision.
                dtype = promoted([dtype, np.dtype(float)])
        cores = result_shapes(variant.plan, [array.ndim for array in call.arrays.values()])
        results = {}
        for name, core in zip(program.outputs, cores, strict=True):
            series = common_shape(
                {each: sources[each].series for each in variant.dependencies[name]}
            )
            results[name] = Result(name, Kind(series + core, call.result_types[name]), series)
        return Wiring(
            variant.formula,
            variant.formula,
            dtype,
            sources,
            [results[name] for name in self._next],
            len(self._items),
            [results[name] for name in self._outputs],
            self._output_form,
            list(variant.constants.values()),
        )


def _as_declared(operand: Operand, array: Any) -> Any:
    """Keeps a symmetric state so, as `stages._kept_symmetric` does."""
    flags = declared_flags(operand.declared, operand.shape, real=array.dtype.kind != "c")
    if not flags & (SYMMETRIC | HERMITIAN) or array.shape[-2:] != operand.shape:
        return array
    turned = array.mT if flags & SYMMETRIC else array.mT.conj()
    return np.where(np.tri(operand.shape[0], dtype=bool), array, turned)


def _keys_of(form: Form) -> Sequence[str] | None:
    """The names in a dict."""
    if form is None or form is LEAF or form[1] is None:
        return None
    if any(each is not LEAF for each in form[2]):
        raise ArgumentError("For a program, a dict maps the names of inputs to arrays or numbers.")
    return form[1]  # type: ignore[no-any-return]


def _names(form: Form, free: list[str]) -> list[str]:
    """The input that each leaf is. Without a name, it takes the next that is `free`."""
    if (keys := _keys_of(form)) is not None:
        return list(keys)
    count = len(paths(form, ""))
    if count > len(free):
        raise ArgumentError("The state and the item have more arrays than the program has inputs.")
    return [free.pop(0) for _ in range(count)]


def _require_known(names: Iterable[str], known: Sequence[str], what: str) -> None:
    for name in names:
        if name not in known:
            hint = suggestion(str(name), known) or f" Known: {', '.join(known)}."
            raise ArgumentError(f"The program has no {what} '{name}'.{hint}")
