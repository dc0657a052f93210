"""Reads statements and expressions. Whatever has no method here ends the run."""

from __future__ import annotations

import ast
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import numpy as np

from gmc.tracing import costs, purity
from gmc.tracing.nodes import Unsupported
from gmc.tracing.parameters import Parameters
from gmc.tracing.pieces import sources
from gmc.tracing.pieces.recording.arrays import Arrays
from gmc.tracing.pieces.recording.calls import Calls
from gmc.tracing.pieces.recording.scopes import Enclosed, Frame, Scope, bound
from gmc.tracing.pieces.recording.script import Place, kind_of, sample_of
from gmc.tracing.pieces.variables import assigned_in

_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.Pow: "pow",
    ast.MatMult: "matmul",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.BitXor: "xor",
    ast.BitAnd: "and_",
    ast.BitOr: "or_",
    ast.LShift: "lshift",
    ast.RShift: "rshift",
    ast.USub: "neg",
    ast.UAdd: "pos",
    ast.Invert: "invert",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}


@dataclass
class Jump:
    """How a statement ends, if not by going on to the next."""

    kind: type
    value: Any = None


@dataclass
class _Closure:
    definition: sources.Definition
    scope: Scope


class Interpreter(Calls):
    """With `unrolls`, it reads each pass of a short loop that holds only algebra."""

    def __init__(self, arrays: Arrays, awaited: Parameters | None, unrolls: bool) -> None:
        super().__init__(arrays, awaited)
        self.frame: Frame | None = None
        self._entered: list[sources.Definition] = []
        self._unrolls = unrolls
        self._count = 0

    def _visit(self, node: Any, scope: Scope) -> Any:
        self._count += 1
        if self._count > costs.LONGEST_TRACE and not self.script.is_strict:
            raise Unsupported("so many operations in one run")
        before, self.script.place = self.script.place, Place(scope.file, node.lineno)
        if not (method := getattr(self, f"_on_{type(node).__name__.lower()}", None)):
            kind = "statement" if isinstance(node, ast.stmt) else "expression"
            raise Unsupported(f"a {type(node).__name__} {kind}")
        result = method(node, scope)
        self.script.place = before
        return result

    def value(self, node: ast.expr, scope: Scope) -> Any:
        return self._visit(node, scope)

    def block(self, statements: Iterable[ast.stmt], scope: Scope) -> Jump | None:
        for statement in statements:
            if jump := self._visit(statement, scope):
                return jump  # type: ignore[no-any-return]
        return None

    def inline(self, function: Any, arguments: Sequence[Any], named: Mapping[str, Any]) -> Any:
        real = sample_of(function)
        if type(function) is _Closure:
            definition, outer = function.definition, function.scope
        elif type(real) is FunctionType and not purity.is_library(real):
            definition, outer = sources.definition_of(real)[0], Enclosed(self, function, self.frame)
        else:
            raise Unsupported(f"a call of {purity.name_of(real)}")

        def default(key: int | str) -> Any:
            name = "__kwdefaults__" if type(key) is str else "__defaults__"
            return self.script.load(f"{{}}.{name}[{{}}]", getattr(real, name)[key], function, key)

        if definition in self._entered and not self.script.is_strict:
            raise Unsupported("a recursive call")
        values = bound(definition.args, arguments, named, default)
        scope = Scope(outer, {*values, *assigned_in(definition)})
        scope.values = values
        self._entered.append(definition)
        jump = self.block(sources.body_of(definition), scope)
        self._entered.pop()
        return jump and jump.value

    def _passes(self, items: Iterable[Any]) -> Iterator[Any]:
        script = self.script
        calls, breaks = len(script.calls), len(script.breaks)
        for count, item in enumerate(items):
            if not script.is_strict and (count >= costs.MOST_UNROLLED or not self._unrolls):
                raise Unsupported("a loop")
            yield item
            is_long = len(script.calls) - calls > costs.MOST_UNROLLED
            if not script.is_strict and (is_long or len(script.breaks) > breaks):
                raise Unsupported("a loop")

    def _loop(self, node: ast.For | ast.While, scope: Scope, items: Iterable[Any]) -> Jump | None:
        for item in self._passes(items):
            if isinstance(node, ast.For):
                self._assign(node.target, item, scope)
            if (jump := self.block(node.body, scope)) and jump.kind is not ast.Continue:
                return None if jump.kind is ast.Break else jump
        return self.block(node.orelse, scope)

    def _on_for(self, node: ast.For, scope: Scope) -> Jump | None:
        items = self.value(node.iter, scope)
        is_long = type(items) is range and len(items) > costs.MOST_UNROLLED
        if is_long and not self.script.is_strict:
            raise Unsupported("a loop")
        return self._loop(node, scope, self.items(items))

    def _on_while(self, node: ast.While, scope: Scope) -> Jump | None:
        return self._loop(node, scope, iter(lambda: self._test(node.test, scope), False))

    def _on_if(self, node: ast.If, scope: Scope) -> Jump | None:
        return self.block(node.body if self._test(node.test, scope) else node.orelse, scope)

    def _on_try(self, node: ast.Try, scope: Scope) -> Jump | None:
        """No handler is needed: at any error a replay gives up, before it has changed anything."""
        jump = self.block(node.body, scope) or self.block(node.orelse, scope)
        return self.block(node.finalbody, scope) or jump

    def _on_return(self, node: ast.Return, scope: Scope) -> Jump:
        return Jump(ast.Return, node.value and self.value(node.value, scope))

    def _on_break(self, node: ast.stmt, scope: Scope) -> Jump:
        return Jump(type(node))

    _on_continue = _on_break

    def _on_pass(self, node: ast.stmt, scope: Scope) -> None:
        pass

    _on_global = _on_nonlocal = _on_pass

    def _on_expr(self, node: ast.Expr, scope: Scope) -> None:
        self.value(node.value, scope)

    def _on_raise(self, node: ast.Raise, scope: Scope) -> None:
        raise RuntimeError

    def _on_assert(self, node: ast.Assert, scope: Scope) -> None:
        if __debug__ and not self._test(node.test, scope):
            raise AssertionError

    def _on_delete(self, node: ast.Delete, scope: Scope) -> None:
        for each in node.targets:
            if scope is self.frame or not isinstance(each, ast.Name):
                raise Unsupported("a Delete statement")
            del scope.values[each.id]

    def _on_functiondef(self, node: ast.FunctionDef, scope: Scope) -> None:
        if node.decorator_list or scope is self.frame:
            raise Unsupported("a FunctionDef statement")
        scope.write(node.name, self._on_lambda(node, scope))

    def _on_lambda(self, node: sources.Definition, scope: Scope) -> _Closure:
        suspends = any(isinstance(each, ast.Yield | ast.YieldFrom) for each in ast.walk(node))
        if suspends or node.args.defaults or any(node.args.kw_defaults):
            raise Unsupported("an inner generator, or an inner function with defaults")
        if any(isinstance(each, ast.Global) for each in ast.walk(node)):
            raise Unsupported("an inner function with a Global statement")
        return _Closure(node, scope)

    def _on_assign(self, node: ast.Assign, scope: Scope) -> None:
        value = self.value(node.value, scope)
        for target in node.targets:
            self._assign(target, value, scope)

    def _on_annassign(self, node: ast.AnnAssign, scope: Scope) -> None:
        if node.value:
            self._assign(node.target, self.value(node.value, scope), scope)
        elif not node.simple:
            raise Unsupported("an annotation")

    def _assign(self, target: Any, value: Any, scope: Scope) -> None:
        if isinstance(target, ast.Name):
            scope.write(_unmangled(target.id), value)
        elif isinstance(target, ast.Attribute):
            self.set_attribute(self.value(target.value, scope), _unmangled(target.attr), value)
        elif isinstance(target, ast.Subscript):
            self.set_item(self.value(target.value, scope), self.value(target.slice, scope), value)
        else:
            items, parts = list(self.items(value)), target.elts
            for place, part in enumerate(parts):
                if isinstance(part, ast.Starred) and len(items) >= len(parts) - 1:
                    end = len(items) - len(parts) + place + 1
                    items[place:end] = [items[place:end]]
            for part, item in zip(parts, items, strict=True):
                self._assign(part.value if isinstance(part, ast.Starred) else part, item, scope)

    def _on_augassign(self, node: ast.AugAssign, scope: Scope) -> None:
        target = node.target
        if isinstance(target, ast.Name):
            scope.write(target.id, self._updated(node, self._on_name(target, scope), scope))
        elif isinstance(target, ast.Attribute):
            owner, name = self.value(target.value, scope), _unmangled(target.attr)
            self.set_attribute(owner, name, self._updated(node, self.attribute(owner, name), scope))
        else:
            owner, index = self.value(target.value, scope), self.value(target.slice, scope)
            self.set_item(owner, index, self._updated(node, self.item(owner, index), scope))

    def _updated(self, node: ast.AugAssign, current: Any, scope: Scope) -> Any:
        name, other = _OPERATORS[type(node.op)], self.value(node.value, scope)
        if kind_of(current) in purity.SCALARS or kind_of(current) is tuple:
            return self.call(getattr(operator, name), current, other)
        if kind_of(current) is not np.ndarray:
            raise Unsupported(f"an update in place of a {kind_of(current).__name__}")
        function = getattr(operator, f"i{name.rstrip('_')}")
        self.arrays.update_array(function, *self.inert((current, other), function))
        return current

    def _test(self, node: ast.expr, scope: Scope) -> bool:
        return self.truth(self.value(node, scope))

    def _on_constant(self, node: ast.Constant, scope: Scope) -> Any:
        return node.value

    def _on_name(self, node: ast.Name, scope: Scope) -> Any:
        return scope.read(_unmangled(node.id))

    def _on_namedexpr(self, node: ast.NamedExpr, scope: Scope) -> Any:
        scope.write(_unmangled(node.target.id), value := self.value(node.value, scope))
        return value

    def _on_attribute(self, node: ast.Attribute, scope: Scope) -> Any:
        return self.attribute(self.value(node.value, scope), _unmangled(node.attr))

    def _on_subscript(self, node: ast.Subscript, scope: Scope) -> Any:
        return self.item(self.value(node.value, scope), self.value(node.slice, scope))

    def _on_slice(self, node: ast.Slice, scope: Scope) -> slice:
        return slice(*[e and self.value(e, scope) for e in (node.lower, node.upper, node.step)])

    def _on_binop(self, node: ast.BinOp, scope: Scope) -> Any:
        function = getattr(operator, _OPERATORS[type(node.op)])
        return self.call(function, self.value(node.left, scope), self.value(node.right, scope))

    def _on_unaryop(self, node: ast.UnaryOp, scope: Scope) -> Any:
        if isinstance(node.op, ast.Not):
            return not self._test(node.operand, scope)
        function = getattr(operator, _OPERATORS[type(node.op)])
        return self.call(function, self.value(node.operand, scope))

    def _on_boolop(self, node: ast.BoolOp, scope: Scope) -> Any:
        for each in node.values[:-1]:
            if self.truth(value := self.value(each, scope)) == isinstance(node.op, ast.Or):
                return value
        return self.value(node.values[-1], scope)

    def _on_ifexp(self, node: ast.IfExp, scope: Scope) -> Any:
        return self.value(node.body if self._test(node.test, scope) else node.orelse, scope)

    def _on_compare(self, node: ast.Compare, scope: Scope) -> Any:
        left, result = self.value(node.left, scope), True
        for kind, each in zip(node.ops, node.comparators, strict=True):
            if not self.truth(result):
                break
            right = self.value(each, scope)
            if isinstance(kind, ast.Is | ast.IsNot):
                result = self.is_same(left, right) == isinstance(kind, ast.Is)
            elif isinstance(kind, ast.In | ast.NotIn):
                is_in = self.truth(self.call(operator.contains, right, left))
                result = is_in == isinstance(kind, ast.In)
            else:
                result = self.call(getattr(operator, _OPERATORS[type(kind)]), left, right)
            left = right
        return result

    def _spread(self, nodes: Iterable[ast.expr], scope: Scope) -> list[Any]:
        values: list[Any] = []
        for each in nodes:
            if isinstance(each, ast.Starred):
                values += self.items(self.value(each.value, scope))
            else:
                values.append(self.value(each, scope))
        return values

    def _on_list(self, node: ast.List, scope: Scope) -> list[Any]:
        return self._spread(node.elts, scope)

    def _on_tuple(self, node: ast.Tuple, scope: Scope) -> tuple[Any, ...]:
        return tuple(self._spread(node.elts, scope))

    def _on_dict(self, node: ast.Dict, scope: Scope) -> dict[Any, Any]:
        if None in node.keys:
            raise Unsupported("unpacking a mapping")
        pairs: Any = zip(node.keys, node.values, strict=True)
        return {self.script.constant(self.value(k, scope)): self.value(v, scope) for k, v in pairs}

    def _on_call(self, node: ast.Call, scope: Scope) -> Any:
        function, arguments = self.value(node.func, scope), self._spread(node.args, scope)
        named: dict[str, Any] = {}
        for each in node.keywords:
            value = self.value(each.value, scope)
            named = dict(**named, **({each.arg: value} if each.arg else self.keywords(value)))
        return self.call(function, *arguments, **named)

    def _on_generatorexp(self, node: ast.GeneratorExp | ast.ListComp, scope: Scope) -> Any:
        inner = Scope(
            scope, {name for each in node.generators for name in assigned_in(each.target)}
        )

        def generate(items: Iterator[Any], first: Any, *others: Any) -> Iterator[Any]:
            for item in self._passes(items):
                self._assign(first.target, item, inner)
                if not all(self._test(each, inner) for each in first.ifs):
                    continue
                if others:
                    yield from generate(self.items(self.value(others[0].iter, inner)), *others)
                else:
                    yield self.value(node.elt, inner)

        return generate(self.items(self.value(node.generators[0].iter, scope)), *node.generators)

    def _on_listcomp(self, node: ast.ListComp, scope: Scope) -> list[Any]:
        return list(self._on_generatorexp(node, scope))


def _unmangled(name: str) -> str:
    """Other names are mangled, or open an object's insides."""
    if name.startswith("__"):
        raise Unsupported(f"the name {name}")
    return name
