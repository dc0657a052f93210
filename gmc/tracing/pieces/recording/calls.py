"""Decides for each call: read the function's statements, answer it at once, or make it a step."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial, reduce
from types import BuiltinMethodType, FunctionType, MethodType
from typing import Any

import numpy as np

from gmc.tracing import purity
from gmc.tracing.nodes import Unsupported
from gmc.tracing.parameters import Parameters
from gmc.tracing.pieces.recording import attributes
from gmc.tracing.pieces.recording.arrays import Arrays
from gmc.tracing.pieces.recording.objects import Bound, Objects
from gmc.tracing.pieces.recording.script import Term, Whole, is_known, kind_of, sample_of
from gmc.tracing.purity import name_of
from gmc.tracing.structure import sparse

_COMPARISONS = (operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge)


class Calls(Objects):
    """The declarations of `awaited` take effect when their function is entered."""

    def __init__(self, arrays: Arrays, awaited: Parameters | None) -> None:
        super().__init__(arrays)
        self.awaited = awaited
        self._checks = False
        answers: dict[Any, Callable[..., Any]] = {
            len: self._len,
            type: lambda value, /: kind_of(self._ordinary(value)),
            isinstance: self._isinstance,
            hasattr: self._hasattr,
            getattr: lambda owner, name, /: self.attribute(owner, self._identifier(name)),
            bool: self.truth,
            slice: slice,
            range: lambda *given: range(*self.script.constant(given)),
            tuple: lambda value=(), /: tuple(self.items(value)),
            list: lambda value=(), /: list(self.items(value)),
            reversed: self._reversed,
            zip: lambda *given, strict=False: zip(
                *map(self.items, given), strict=self.truth(strict)
            ),
            enumerate: lambda value, start=0: enumerate(
                self.items(value), self.script.constant(start)
            ),
            sum: self._total,
            reduce: lambda f, value, /, *start: reduce(
                partial(self.call, f), self.items(value), *start
            ),
        }
        self._answers = {id(function): answer for function, answer in answers.items()}

    def inline(self, function: Any, arguments: Sequence[Any], named: Mapping[str, Any]) -> Any:
        raise NotImplementedError

    def call(self, function: Any, /, *arguments: Any, **named: Any) -> Any:
        if type(function) is Bound:
            if type(function.function) is MethodType:
                return function.function(function.owner, *arguments, **named)
            return self.call(function.function, function.owner, *arguments, **named)
        if self.awaited and sample_of(function) is self.awaited.owner:
            self._enter(function, arguments, named)
        if type(function) is Term:
            return self._call_object(function, arguments, named)
        if id(function) in self._answers:
            return self._answers[id(function)](*arguments, **named)
        if purity.only_reads(function, arguments, named):
            return self._pure(function, arguments, named)
        if type(function) is type and _is_named_tuple(function):
            for name in ("__new__", "__init__"):
                self.on_class(function, name)
            return function(*arguments, **named)
        return self.inline(function, arguments, named)

    def _call_object(self, term: Term, arguments: Sequence[Any], named: Mapping[str, Any]) -> Any:
        function, kind = sample_of(term), kind_of(term)

        def part(name: str) -> Any:
            return self.script.load(f"{{}}.{name}", getattr(function, name), term)

        if kind is FunctionType:
            return self.inline(term, arguments, named)
        if kind is MethodType:
            return self.call(part("__func__"), part("__self__"), *arguments, **named)
        if kind is BuiltinMethodType and type(function.__self__) in (np.ndarray, list):
            self.script.guard("{}.__name__ == {}", term, function.__name__)
            return self.call(
                self.attribute(part("__self__"), function.__name__), *arguments, **named
            )
        if kind is partial:
            given = self.keywords(part("keywords")) | dict(named)
            return self.call(part("func"), *self.items(part("args")), *arguments, **given)
        if issubclass(kind, purity.Wrapper):
            return self._call_jitted(term, part("_function"), arguments, named)
        if type(method := self.on_class(kind, "__call__")) is not FunctionType:
            raise Unsupported(f"a call of {name_of(function)}")
        return self.call(self.script.load("{}", method, method), term, *arguments, **named)

    def _call_jitted(
        self, term: Term, function: Any, arguments: Sequence[Any], named: Mapping[str, Any]
    ) -> Any:
        """Unless the run is strict, one that declares or checks anything takes its own route."""
        wrapper = sample_of(term)
        self.script.guard("{} is {}", term, wrapper)
        if not (wrapper._checks or wrapper._parameters.properties):
            return self.call(function, *arguments, **named)
        if not self.script.is_strict:
            raise Unsupported(f"a call of {name_of(wrapper)}")
        before = self.awaited, self._checks
        self.awaited, self._checks = wrapper._parameters, wrapper._checks
        result = self.call(function, *arguments, **named)
        self.awaited, self._checks = before
        return result

    def _enter(self, function: Any, arguments: Sequence[Any], named: Mapping[str, Any]) -> None:
        """Declarations are for the outermost call alone."""
        parameters, self.awaited = self.awaited, None
        assert parameters
        if parameters.properties:
            self.script.guard("{} is {}", function, parameters.owner)
        values = parameters.values(arguments, named, lambda v: self.script.load("{}", v, Whole(v)))
        for name, value in values.items():
            if type(value) is Term:
                value.name = name
        arrays: list[tuple[Any, tuple[str, ...]]] = [
            (each, ()) for each in values.values() if self._checks
        ]
        with suppress(Unsupported):
            arrays += parameters.declared(
                values, {getattr: self.attribute, operator.getitem: self.item}
            )
        for term, properties in arrays:
            if type(term) is Term and kind_of(term) in (
                np.ndarray,
                float,
                np.float64,
                *sparse.KINDS,
            ):
                with suppress(Unsupported):
                    self.arrays.declare(term, properties or self.arrays.node_of(term).properties)
                    self.script.checked |= {term._node} if self._checks else set()

    def _pure(self, function: Any, arguments: Sequence[Any], named: Mapping[str, Any]) -> Any:
        kinds = set(map(kind_of, arguments))
        is_operator = getattr(function, "__module__", "") == "_operator"
        given = [self.inert(each, function) for each in arguments]
        is_numeric = any(issubclass(each, np.ndarray | np.generic) for each in kinds)
        if function is operator.contains and not is_numeric:
            return function(*self.script.constant(given))
        # A string's % reads the items.
        if is_operator and kinds & {tuple, list} and not (is_numeric or function is operator.mod):
            if function in _COMPARISONS:
                return function(*self.script.constant(given))
            # New containers of the same items.
            return function(*[self._opened(each) for each in arguments])
        options = {name: self.inert(each, function) for name, each in named.items()}
        return self.arrays.operate(function, given, options)

    def _opened(self, value: Any) -> Any:
        kind = kind_of(value)
        return kind(self.items(value)) if kind in (tuple, list) else self.script.constant(value)

    def keywords(self, value: Any) -> dict[str, Any]:
        if type(value) is dict:
            return value
        if kind_of(value) is not dict or self._stores:
            raise Unsupported("unpacking a mapping")
        keys = tuple(sample_of(value))
        self.script.guard("tuple({}) == {}", value, keys)
        return {key: self.entry(value, key) for key in keys}

    def truth(self, value: Any = False, /) -> bool:
        self.script.has_branched = True
        kind = kind_of(value)
        if type(value) is not Term:
            return bool(value)
        if kind in (tuple, list) and self.is_sequence(value):
            return self.length(value) > 0
        if kind is FunctionType:
            return True
        if not is_known(value) or kind not in purity.SCALARS:
            raise Unsupported("a use of the value")
        self.script.guard("{}" if (is_true := bool(sample_of(value))) else "not {}", value)
        return is_true

    def _len(self, value: Any, /) -> Any:
        if kind_of(value) is list and self.is_sequence(value) and type(value) is Term:
            return self.script.load("len({})", len(sample_of(value)), value)
        if type(value) is Term and not (kind_of(value) is np.ndarray or self.is_sequence(value)):
            raise Unsupported(f"len of a {kind_of(value).__name__}")
        return self.length(value)

    def _reversed(self, value: Any, /) -> Any:
        if issubclass(type(value), Iterator):
            raise TypeError
        return reversed(list(self.items(value)))

    def _total(self, value: Any, /, start: Any = 0) -> Any:
        if kind_of(start) in (str, bytes):
            raise TypeError
        return reduce(partial(self.call, operator.add), self.items(value), start)

    def _ordinary(self, value: Any) -> Any:
        if kind_of(value).__module__.startswith("gmc.tracing") or hasattr(type(value), "__next__"):
            raise Unsupported("a question about a function or an iterator")
        return value

    def _identifier(self, name: Any) -> str:
        name = self.script.constant(name)
        if type(name) is not str or not name.isidentifier() or name.startswith("__"):
            raise Unsupported(f"the attribute {name}")
        return name

    def _isinstance(self, value: Any, kinds: Any, /) -> bool:
        kind = kind_of(self._ordinary(value))
        classes = tuple(self.items(kinds)) if kind_of(kinds) is tuple else (kinds,)
        is_plain = kind in purity.SCALARS or kind is np.ndarray
        if not all(type(each) is type or (is_plain and isinstance(each, type)) for each in classes):
            raise Unsupported("isinstance with these classes")
        is_honest = is_plain or attributes.is_ordinary(self.on_class(kind, "__getattribute__"))
        if not is_honest or self.on_class(kind, "__class__") is not vars(object)["__class__"]:
            raise Unsupported(f"isinstance of a {kind.__name__}")
        return issubclass(kind, classes)

    def _hasattr(self, value: Any, name: Any, /) -> bool:
        if kind_of(value) is np.ndarray or kind_of(value) in purity.SCALARS:
            return hasattr(sample_of(value), self.script.constant(name))
        # An attribute that is missing ends the run.
        self.attribute(value, self._identifier(name))
        return True


def _is_named_tuple(kind: type) -> bool:
    return kind.__bases__ == (tuple,) and "_field_defaults" in vars(kind)
