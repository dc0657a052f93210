"""What a run of statements does: steps that change nothing, and then its effects."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import BuiltinFunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from gmc.execution.shortcuts import form_of, has_form
from gmc.tracing import costs, purity
from gmc.tracing.nodes import Node, Unsupported
from gmc.tracing.structure import sparse
from gmc.tracing.tape import Call, Handle

_SINGLETONS = (bool, type(None), type(...), ModuleType, np.ufunc)


@dataclass(eq=False, slots=True)
class Step:
    """A Python expression. Its `operands` are steps, nodes, constants, or containers of those.

    A step that `is_known` costs little and needs no plan, so its `sample` is its true value. Any
    other's has only the right type, shape and layout.
    """

    text: str
    operands: tuple[Any, ...]
    sample: Any = None
    is_known: bool = False
    is_guard: bool = False
    # It runs even if nothing uses its value, since it may raise an error.
    is_needed: bool = False
    # Whether its value may share memory with an operand.
    aliases: bool = False
    seconds: float = 0.0
    # Equal for known steps that find their value in the same way, also in another script.
    key: int = 0
    function: Any = None


class Term(Handle):
    """What a variable holds, unless that is a constant. Without a `step` it is deferred."""

    __slots__ = ("name", "step")

    def __init__(self, node: Any = None, step: Step | None = None) -> None:
        super().__init__(node)
        self.step = step
        self.name = ""


class Whole:
    """A constant operand that is passed as the object that it is, even if it is a container."""

    def __init__(self, value: object) -> None:
        self.value = value


class Place(NamedTuple):
    file: str
    line: int


def mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """The same containers around the function of each item."""
    kind = type(value)
    if kind is tuple or kind is list:
        return kind([mapped(function, each) for each in value])
    if kind is slice:
        return slice(*mapped(function, (value.start, value.stop, value.step)))
    return function(value)


def flattened(value: Any) -> Iterator[Any]:
    if type(value) is slice:
        value = value.start, value.stop, value.step
    if type(value) is tuple or type(value) is list:
        for each in value:
            yield from flattened(each)
    else:
        yield value


def blank_like(node: Node) -> Any:
    if not node.shape:
        return node.dtype.type(0.625)
    if node.form:
        return node.form.kind(node.shape, dtype=node.dtype)
    return np.zeros(node.shape, node.dtype, "F" if node.order == "F" else "C")


def sample_of(value: Any) -> Any:
    if type(value) is not Term:
        return value
    return value.step.sample if value.step else blank_like(value._node)


def kind_of(value: Any) -> type:
    if type(value) is Term and value.step is None:
        if value._node.form:
            return value._node.form.kind
        return np.ndarray if value._node.shape else value._node.dtype.type
    return type(sample_of(value))


def is_deferred(value: Any) -> bool:
    return type(value) is Term and value.step is None


def is_known(value: Any) -> bool:
    return type(value) is not Term or (value.step is not None and value.step.is_known)


class Script:
    """With `is_strict`, whatever would be a break between two plans is refused."""

    def __init__(self, is_strict: bool) -> None:
        self.is_strict = is_strict
        self.steps: list[Step] = []
        self.effects: list[Step] = []
        # Where the value of an operand comes from, and how NumPy would make any other node.
        self.sources: dict[Node, Any] = {}
        self.calls: dict[Node, Call] = {}
        self.names: dict[Node, str] = {}
        # The operands of an inner function that checks them.
        self.checked: set[Node] = set()
        # The reads of variables that it then sets.
        self.carried: set[Step] = set()
        self.breaks: list[tuple[str, Place | None]] = []
        self.place: Place | None = None
        self.has_branched = False
        self._loaded: dict[int, Any] = {}
        # Their slices must still find them when no variable holds them any more.
        self._pinned: list[Term] = []

    @property
    def seconds(self) -> float:
        """Those of the statements as written, roughly."""
        return costs.roughly(list(self.calls)) + sum(each.seconds for each in self.steps)

    def release(self) -> None:
        """Lets go of the function's arrays now, and not when the garbage collector next runs."""
        for step in self.steps:
            step.sample = None

    def interrupt(self, reason: str) -> None:
        if self.is_strict:
            raise Unsupported(reason)
        self.breaks.append((reason, self.place))

    def step(self, text: str, *operands: Any, **settings: Any) -> Step:
        given = mapped(self.reference, operands)
        step = Step(text, given, **settings)
        if step.is_known:
            step.key = hash((text, repr(mapped(_key_of, given))))
        self.steps.append(step)
        return step

    def guard(self, text: str, *operands: Any) -> None:
        known = all(map(_is_known_operand, flattened(operands)))
        step = self.step(text, *operands, is_known=known, is_guard=True, is_needed=True)
        if known and self._loaded.setdefault(step.key, step) is not step:
            self.steps.pop()

    def effect(self, text: str, *operands: Any) -> None:
        """A statement that cannot fail. Its operands are looked at when the script ends."""
        self.effects.append(Step(text, operands))

    def load(self, text: str, sample: Any, *operands: Any, name: str = "") -> Any:
        """An object that exists already, and is found by an expression that runs no user code."""
        known = all(map(_is_known_operand, flattened(operands)))
        step = self.step(text, *operands, sample=sample, is_known=known, aliases=True)
        if known and step.key in self._loaded:
            self.steps.pop()
            return self._loaded[step.key]
        found = self._loaded[step.key] = self.guarded(step)
        if type(found) is Term:
            found.name = name
        return found

    def guarded(self, step: Step) -> Any:
        """The step's value, with a guard on all that may be asked of it without a further one."""
        sample, kind = step.sample, type(step.sample)
        is_fixed = kind in _SINGLETONS or issubclass(kind, type)
        if kind is BuiltinFunctionType:
            # Or a method, which is another object each time.
            is_fixed = type(sample.__self__) is ModuleType
        if step.is_known and (is_fixed or purity.positional_limit(sample) >= 0):
            self.guard("{} is {}", step, sample)
            return sample
        if kind is np.ndarray:
            self.guard("{}({}, {}, {})", has_form, step, sample.dtype, form_of(sample))
        else:
            self.guard("type({}) is {}", step, kind)
        if kind in sparse.KINDS and sample.ndim == 2:
            self.guard("{}({}) == {}", sparse.outline, step, sparse.outline(sample))
        return Term(None, step)

    def constant(self, value: Any) -> Any:
        """The value itself, for a script that holds for no other."""
        if type(value) is not Term:
            return mapped(self.constant, value) if type(value) in (tuple, list, slice) else value
        kind = kind_of(value)
        if not is_known(value) or not (kind in purity.SCALARS or issubclass(kind, np.dtype)):
            raise Unsupported("a use of the value")
        self.guard("{} == {}", value, sample := sample_of(value))
        return sample

    def reference(self, value: Any) -> Any:
        """The operand of a step that only reads the value."""
        return (value.step or value._node) if type(value) is Term else value

    def pinned(self, term: Term) -> Step:
        """The step that gives the very array, which may then be changed through an alias."""
        if term.step is None:
            self._pinned.append(term)
            owner: Any = term._viewed()
            parts: tuple[Any, ...]
            parts = ("{}({})", term._derive, self.pinned(owner)) if owner else ("{}", term._node)
            sample = blank_like(term._node)
            if term._derive and not owner and term._node.kind == "diagonal":
                parts, sample = ("{}({})", _like_a_diagonal, term._node), _like_a_diagonal(sample)
            term.step = self.step(*parts, sample=sample, aliases=True)
            if owner:
                term.step.sample = term._derive(owner.step.sample)  # type: ignore[misc]
        return term.step


def _like_a_diagonal(entries: Any) -> Any:
    """NumPy's is read-only and has gaps, so `ascontiguousarray` and `ravel` copy it."""
    spaced = np.repeat(entries, 2)[::2]
    spaced.flags.writeable = False
    return spaced


def _is_known_operand(value: Any) -> bool:
    return value.is_known if type(value) is Step else is_known(value) and type(value) is not Node


def _key_of(operand: Any) -> Any:
    if type(operand) is Step:
        return "step", operand.key
    if type(operand) is Whole:
        return id(operand.value)
    return repr(operand) if type(operand) in purity.SCALARS else id(operand)
