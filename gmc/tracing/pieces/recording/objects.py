"""Attributes and items. A store waits until the script ends, and later reads see it."""

import operator
from collections.abc import Iterable, Iterator
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from gmc.tracing import operations, purity
from gmc.tracing.nodes import Unsupported
from gmc.tracing.pieces.recording import attributes
from gmc.tracing.pieces.recording.arrays import Arrays
from gmc.tracing.pieces.recording.attributes import MISSING
from gmc.tracing.pieces.recording.script import (
    Term,
    Whole,
    is_deferred,
    is_known,
    kind_of,
    sample_of,
)
from gmc.tracing.structure import sparse

_IMMUTABLE_TYPE = 1 << 8
_MOST_ITEMS = 64
_ACCESSORS = ("__getattribute__", "__setattr__")
_OF_SEQUENCES = ("__getitem__", "__iter__", "__len__")


class Bound:
    """A function with its first argument, which only a call may use."""

    def __init__(self, function: Any, owner: Any) -> None:
        self.function, self.owner = function, owner


class _Store(NamedTuple):
    mapping: Any
    value: Any


def _few(items: Iterable[Any]) -> Iterator[Any]:
    for count, item in enumerate(items):
        if count >= _MOST_ITEMS:
            raise Unsupported("a loop")
        yield item


class Objects:
    """A container that the statements make is a true one, with terms for items."""

    def __init__(self, arrays: Arrays) -> None:
        self.arrays, self.script = arrays, arrays.script
        self._stores: dict[str, list[_Store]] = {}
        self._has_changed_list = False
        # One view of each class's dictionary, so that equal guards are seen to be so.
        self._scopes: dict[int, Any] = {}

    def call(self, function: Any, /, *arguments: Any, **named: Any) -> Any:
        raise NotImplementedError

    def is_same(self, a: Any, b: Any) -> bool:
        if a is b or kind_of(a) is not kind_of(b) or is_deferred(a) or is_deferred(b):
            return a is b
        is_value = kind_of(a) in purity.SCALARS or kind_of(a) in (tuple, list, dict)
        if a is True or a is False or not (is_value or Term in (type(a), type(b))):
            return self.script.constant(a) is self.script.constant(b)
        if is_value or not (is_known(a) and is_known(b)):
            raise Unsupported("a test with 'is' of these values")
        is_same = sample_of(a) is sample_of(b)
        self.script.guard("{} is {}" if is_same else "{} is not {}", a, b)
        return is_same

    def entry(self, mapping: Any, key: str, name: str = "") -> Any:
        """Of a dictionary from outside, or `MISSING`."""
        real = sample_of(mapping)
        for store in reversed(self._stores.get(key, ())):
            is_same = sample_of(store.mapping) is real
            if store.mapping is not mapping:
                self.script.guard("({} is {}) is {}", store.mapping, mapping, is_same)
            if is_same:
                return store.value
        if key in real:
            return self.script.load("{}[{}]", real[key], mapping, key, name=name)
        self.script.guard("{} not in {}", key, mapping)
        return MISSING

    def _store(self, mapping: Term, key: str, value: Any) -> None:
        self._stores.setdefault(key, []).append(_Store(mapping, value))
        self.script.effect("{}[{}] = {}", mapping, key, value)

    def on_class(self, kind: type, name: str) -> Any:
        for each in kind.__mro__:
            scope = self._scopes.setdefault(id(each), each.__dict__)
            if not each.__flags__ & _IMMUTABLE_TYPE:
                self.script.guard("{}.__mro__ is {}", kind, Whole(kind.__mro__))
                if name in scope:
                    self.script.guard("{}[{}] is {}", scope, name, Whole(scope[name]))
                else:
                    self.script.guard("{} not in {}", name, scope)
            if name in scope:
                return scope[name]
        return MISSING

    def _own(self, owner: Any) -> Any:
        own = attributes.own_dictionary(sample_of(owner))
        return None if own is None else self.script.load("{}.__dict__", own, owner)

    def attribute(self, owner: Any, name: str) -> Any:
        kind, found = kind_of(owner), MISSING
        if kind is np.ndarray or issubclass(kind, np.generic) or kind in sparse.KINDS:
            found = self._of_array(owner, name)
        elif kind is ModuleType:
            found = self.entry(vars(owner), name)
        elif issubclass(kind, np.dtype) and name in ("kind", "char", "type", "itemsize"):
            found = getattr(self.script.constant(owner), name)
        elif kind is list and name == "append":
            found = Bound(self.append, owner)
        elif type(owner) is not Term:
            if isinstance(owner, tuple) and attributes.is_field(attributes.on_class(kind, name)):
                found = getattr(owner, name)
        elif attributes.is_ordinary(self.on_class(kind, "__getattribute__")):
            found = self._of_object(owner, name)
        if found is MISSING:
            what = owner._node if type(owner) is Term and owner._node else f"a {kind.__name__}"
            raise Unsupported(f".{name} on {what}")
        return found

    def _of_array(self, owner: Any, name: str) -> Any:
        sample = sample_of(owner)
        if name in ("shape", "ndim", "dtype") or (
            name == "size" and type(sample) not in sparse.KINDS
        ):
            return getattr(sample, name)
        if name in operations.ATTRIBUTES:
            return self.call(operations.ATTRIBUTES[name], owner)
        if name in ("real", "imag"):
            return self.call(getattr(np, name), owner)
        method = operations.METHODS.get(name) or getattr(type(sample), name, None)
        is_pure = purity.positional_limit(method) >= 0 and hasattr(sample, name)
        return Bound(method, owner) if is_pure else MISSING

    def _of_object(self, owner: Term, name: str) -> Any:
        kind, path = kind_of(owner), f"{owner.name}.{name}"
        found = self.on_class(kind, name)
        if type(found) is property and type(found.fget) is FunctionType:
            return self.call(self.script.load("{}.fget", found.fget, found), owner)
        if attributes.is_field(found) and self.on_class(kind, "__getattr__") is MISSING:
            return self.script.load(
                f"{{}}.{name}", getattr(sample_of(owner), name), owner, name=path
            )
        if attributes.takes_precedence(found):
            return MISSING
        if (own := self._own(owner)) and (value := self.entry(own, name, path)) is not MISSING:
            return value
        if attributes.is_value(found):
            return self.script.load("{}", found, Whole(found), name=path)
        function = found.__func__ if type(found) in (staticmethod, classmethod) else found
        inner = function._function if issubclass(type(function), purity.Wrapper) else function
        if type(inner) is not FunctionType:
            return MISSING
        term = self.script.load("{}", function, function)
        if type(found) is staticmethod:
            return term
        return Bound(term, kind if type(found) is classmethod else owner)

    def set_attribute(self, owner: Any, name: str, value: Any) -> None:
        kind = kind_of(owner)
        if (
            type(owner) is not Term
            or not all(attributes.is_ordinary(self.on_class(kind, n)) for n in _ACCESSORS)
            or attributes.takes_precedence(self.on_class(kind, name))
            or not (own := self._own(owner))
        ):
            raise Unsupported(f"setting .{name} on a {kind.__name__}")
        self._store(own, name, value)

    def is_sequence(self, value: Any) -> bool:
        kind = kind_of(value)
        if kind is list and type(value) is Term and self._has_changed_list:
            raise Unsupported("a use of a list after a change of one")
        if kind is tuple or kind is list or not issubclass(kind, tuple):
            return kind is tuple or kind is list
        return all(self.on_class(kind, name) is vars(tuple)[name] for name in _OF_SEQUENCES)

    def length(self, sequence: Any) -> int:
        count = len(sample_of(sequence))
        if type(sequence) is Term and kind_of(sequence) is not np.ndarray:
            self.script.guard("len({}) == {}", sequence, count)
        return count

    def items(self, value: Any) -> Iterator[Any]:
        found: Iterable[Any]
        if type(value) is not Term and isinstance(value, tuple | list | range | Iterator):
            found = value
        elif kind_of(value) is range:
            found = self.script.constant(value)
        elif kind_of(value) is np.ndarray or self.is_sequence(value):
            found = (self.item(value, position) for position in range(self.length(value)))
        else:
            raise Unsupported(f"a loop over a {kind_of(value).__name__}")
        return iter(found) if self.script.is_strict else _few(found)

    def inert(self, value: Any, function: Any) -> Any:
        """The argument of a pure function, with its containers opened."""
        kind = kind_of(value)
        if kind in (tuple, list) and self.is_sequence(value) and self.length(value) <= _MOST_ITEMS:
            return kind(self.inert(each, function) for each in self.items(value))
        if is_deferred(value) or kind in sparse.KINDS:
            return value
        if type(value) is slice:
            return slice(*self.inert((value.start, value.stop, value.step), function))
        if kind in (tuple, list, slice) or not purity.is_inert(sample_of(value)):
            raise Unsupported(f"{purity.name_of(function)} of a {kind.__name__}")
        return value

    def item(self, owner: Any, index: Any) -> Any:
        kind = kind_of(owner)
        if kind is dict and type(owner) is not Term:
            return owner[self.script.constant(index)]
        if kind is dict and kind_of(index) is str:
            key = self.script.constant(index)
            if (found := self.entry(owner, key, f"{owner.name}[{key!r}]")) is MISSING:
                raise KeyError(key)
            return found
        if is_known(owner) and (join := purity.JOINERS.get(id(sample_of(owner)))):
            # A string would read the caller's frame, and a slice's bounds decide the shape.
            parts = index if type(index) is tuple else (index,)
            if all(issubclass(kind_of(p), np.ndarray | np.number | float | int) for p in parts):
                self.script.guard("{} is {}", owner, sample_of(owner))
                return self.call(join, parts)
        if not self.is_sequence(owner):
            return self.call(operator.getitem, owner, index)
        if type(owner) is not Term:
            return owner[self.script.constant(index)]
        if type(index) is slice:
            opened = self.inert(owner, operator.getitem)
            return opened[self.script.constant(index)]
        if not is_known(index):
            raise Unsupported("a use of the value")
        position = sample_of(self.inert(index, operator.getitem))
        if not isinstance(position, int | np.integer):
            raise Unsupported("this index")
        found = sample_of(owner)[position]
        return self.script.load("{}[{}]", found, owner, index, name=f"{owner.name}[{position}]")

    def set_item(self, owner: Any, index: Any, value: Any) -> None:
        kind = kind_of(owner)
        if kind is np.ndarray:
            self.inert(owner, operator.setitem)
            self.arrays.set_entries(owner, index, value)
        elif type(owner) is dict or (type(owner) is list and type(index) is not slice):
            owner[self.script.constant(index)] = value
        elif kind is dict and kind_of(index) is str:
            self._store(owner, self.script.constant(index), value)
        elif kind is list and kind_of(index) is int:
            self.script.interrupt("an item that is set")
            self.script.guard("-len({0}) <= {1} < len({0})", owner, index)
            self.script.effect("{}[{}] = {}", owner, index, value)
            self._has_changed_list = True
        else:
            raise Unsupported("an item that is set")

    def append(self, owner: Any, value: Any) -> None:
        if type(owner) is list:
            owner.append(value)
        else:
            self.script.interrupt("a call of append")
            self.script.effect("{}.append({})", owner, value)
            self._has_changed_list = True
