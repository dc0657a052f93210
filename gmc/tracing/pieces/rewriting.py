"""Makes a copy of a function's code that asks, before a statement, whether a replay stands in.

The statements stay as they were written. The variables become cells, which a replay reads and sets.
"""

from __future__ import annotations

import ast
import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any, Literal, NamedTuple

from gmc.tracing.nodes import Unsupported
from gmc.tracing.pieces import sources
from gmc.tracing.pieces.splitting import Splitter
from gmc.tracing.pieces.variables import Liveness, Names, assigned_in, exposed_in

# For each spot, whether to ask and whom. Then the call's session, and the statement to go on from.
ON, SITES, SESSION, _CELLS, _AT = "_gmc_on", "_gmc_sites", "_gmc_session", "_gmc_cells", "_gmc_at"
RESULT, RETURNED = "_gmc_result", 2**29
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_OPERATIONS = (ast.BinOp, ast.Call)
_BLOCKS = (ast.If, ast.For, ast.While, ast.Try, ast.With)
_SIMPLE = (ast.Assign, ast.AugAssign, ast.AnnAssign, ast.Expr, ast.Return, ast.Assert)
# These read their caller's variables.
_FRAME_READERS = frozenset(
    ("locals", "vars", "dir", "eval", "exec", "breakpoint", "_getframe", "currentframe")
) | {"evaluate", "query", "from_formula", "dmatrix", "dmatrices", "set_trace"}


@dataclass(eq=False)
class Spot:
    """A place where the code asks. Those `inside` it matter once it cannot be recorded."""

    kind: Literal["run", "call", "loop"]
    is_repeated: bool
    inside: list[int] = field(default_factory=list)
    # The rest of its block: each statement, the number that follows it, and what is live then.
    statements: Sequence[tuple[ast.stmt, int, Names]] = ()
    always: Names = frozenset()
    expression: ast.expr | None = None
    # The variables of the comprehensions around it, and those of the function.
    items: tuple[str, ...] = ()
    names: tuple[str, ...] = ()


class Rewritten(NamedTuple):
    code: CodeType
    names: tuple[str, ...]
    spots: list[Spot]


def rewritten(function: FunctionType) -> Rewritten:
    code = function.__code__
    if readers := _FRAME_READERS.intersection(code.co_names):
        raise Unsupported(f"{code.co_name}, since {min(readers)} may read its variables")
    try:
        return _rewrite(code, *sources.definition_of(function))
    except RecursionError:
        raise Unsupported(f"{code.co_name} in pieces: it is nested too deeply") from None


@lru_cache(maxsize=1024)
def _rewrite(code: CodeType, found: sources.Definition, owner: str) -> Rewritten:
    body = (splitter := Splitter()).block(sources.body_of(found))
    rewriter = _Rewriter(Liveness(body, exposed_in(body) | set(code.co_freevars)))
    variables = (*code.co_varnames, *code.co_cellvars, *code.co_freevars, *splitter.temporaries)
    listed = "".join(f"{name}, " for name in variables if not name.startswith("__"))
    definition: Any = _parsed(
        f"def {code.co_name.strip('<>').replace('lambda', '_gmc_lambda')}():\n"
        f" {RESULT}, {_AT} = None, 0\n"
        f" {_CELLS} = (lambda: ({listed}{RESULT},)).__closure__\n"
        f" if {SESSION}.awaited: {SITES}[-1]({_CELLS}, {SESSION})",
        found,
    )
    definition.args = found.args
    definition.body += rewriter.block(body, [])
    result = sources.compiled(definition, owner, code, ON, SITES, SESSION)
    names = next(each for each in result.co_consts if isinstance(each, CodeType)).co_freevars
    for spot in rewriter.spots:
        spot.names = names
    result = _renamed(result, result.co_qualname, code.co_qualname)
    return Rewritten(result.replace(co_name=code.co_name), names, rewriter.spots)


def _renamed(code: CodeType, old: str, new: str) -> CodeType:
    """Inner functions and classes keep their qualified names."""

    def renamed(constant: Any) -> Any:
        if type(constant) is str and constant.startswith(f"{old}.<locals>."):
            return new + constant.removeprefix(old)
        return _renamed(constant, old, new) if isinstance(constant, CodeType) else constant

    name = new + code.co_qualname.removeprefix(old) if code.co_qualname.startswith(old) else ""
    constants = tuple(map(renamed, code.co_consts))
    return code.replace(co_consts=constants, co_qualname=name or code.co_qualname)


def _parsed(text: str, place: Any) -> Any:
    """A statement that seems to stand where `place` begins."""
    statement = ast.parse(text).body[0]
    for node in ast.walk(statement):
        vars(node).update(lineno=place.lineno, col_offset=place.col_offset)
        vars(node).update(end_lineno=place.lineno, end_col_offset=place.col_offset)
    return statement


class _Rewriter:
    """It shares nodes with the tree that it is given, and changes none of them."""

    def __init__(self, liveness: Liveness) -> None:
        self.spots: list[Spot] = []
        self._liveness = liveness
        self._loops = 0

    def _spot(self, kind: Any, siblings: list[int]) -> tuple[int, Spot]:
        siblings.append(len(self.spots))
        self.spots.append(Spot(kind, self._loops > 0))
        return siblings[-1], self.spots[-1]

    def block(self, statements: Sequence[ast.stmt], inside: list[int]) -> list[ast.stmt]:
        block: list[ast.stmt] = []
        spots, entries = [], []
        for statement in statements:
            n, spot = self._spot("run", [] if block else inside)
            asks = f"{ON}[{n}] and ({_AT} := {SITES}[{n}]({_CELLS}, {SESSION})) > {n}"
            block.append(asking := _parsed(f"if {_AT} <= {n} and not ({asks}): pass", statement))
            asking.body = [self._statement(statement, spot.inside)]
            spots.append(spot)
            entries.append((statement, len(self.spots), self._liveness.after[statement]))
            spot.always = self._liveness.always[statement]
        for position, spot in enumerate(spots):
            spot.statements = entries[position:]
        if any(type(each) is ast.Return for s in statements for each in ast.walk(s)):
            text = f"if {_AT} == {RETURNED}:\n {_AT} = 0\n return {RESULT}"
            block.append(_parsed(text, statements[-1]))
        return block

    def _statement(self, original: Any, inside: list[int]) -> ast.stmt:
        if type(original) not in _BLOCKS + _SIMPLE:
            return original  # type: ignore[no-any-return]
        node: Any = copy.copy(original)
        is_loop = isinstance(node, ast.For | ast.While)
        for name in ("iter", "value", "test"):
            self._loops += is_loop and name == "test"
            if part := getattr(node, name, None):
                setattr(node, name, self._expression(part, inside, ()))
        if is_loop:
            node.body = self._passes(original, inside)
            self._loops -= 1
        elif isinstance(node, _BLOCKS):
            node.body = self.block(original.body, inside)
        if isinstance(node, ast.Try):
            node.handlers = list(map(copy.copy, node.handlers))
            for handler in node.handlers:
                handler.body = self.block(handler.body, inside)
        for name in ("orelse", "finalbody"):
            if hasattr(node, name):
                setattr(node, name, self.block(getattr(node, name), inside))
        return node  # type: ignore[no-any-return]

    def _passes(self, loop: ast.For | ast.While, inside: list[int]) -> list[ast.stmt]:
        """A loop that gains nothing goes on as written, at full speed."""
        n, _ = self._spot("loop", inside)
        switch = _parsed(f"if {ON}[{n}] and {SITES}[{n}](): {_AT} = 0", loop.body[0])
        switch.body += self.block(loop.body, inside)
        switch.orelse = loop.body
        # A declaration cannot stand twice.
        declares = any(isinstance(each, ast.Global | ast.Nonlocal) for each in ast.walk(loop))
        return switch.body if declares else [switch]

    def _expression(self, original: Any, inside: list[int], items: tuple[str, ...]) -> Any:
        if isinstance(original, ast.Lambda | ast.JoinedStr | ast.Name | ast.Constant):
            return original
        node, asking = copy.copy(original), None
        if _may_gain(original):
            n, spot = self._spot("run", inside)
            spot.expression, spot.items, inside = original, items, spot.inside
            given = ", ".join((_CELLS, SESSION, *items))
            asking = _parsed(f"({ON}[{n}] and {SITES}[{n}]({given}) or (0,))[0]", original).value
            asking.value.values[1].elts = [node]
        if isinstance(node, _COMPREHENSIONS):
            self._comprehension(node, inside, items)
            return node
        for name, part in ast.iter_fields(original):
            if isinstance(part, ast.expr):
                setattr(node, name, self._expression(part, inside, items))
            elif type(part) is list and name != "ops":
                setattr(node, name, [e and self._expression(e, inside, items) for e in part])
        if isinstance(node, ast.Call) and _is_path(original.func):
            n, _ = self._spot("call", inside)
            node.func = _parsed(f"{SITES}[{n}](0, {SESSION}) if {ON}[{n}] else 0", original).value
            node.func.body.args[0] = node.func.orelse = original.func
        return asking or node

    def _comprehension(self, node: Any, inside: list[int], items: tuple[str, ...]) -> None:
        first, *others = node.generators
        node.generators = [copy.copy(first), *others]
        node.generators[0].iter = self._expression(first.iter, inside, items)
        own = (name for each in node.generators for name in sorted(assigned_in(each.target)))
        items = tuple(dict.fromkeys((*items, *own)))
        self._loops += 1
        for name in ("key", "value") if isinstance(node, ast.DictComp) else ("elt",):
            setattr(node, name, self._expression(getattr(node, name), inside, items))
        self._loops -= 1


def _may_gain(node: ast.AST) -> bool:
    if isinstance(node, ast.Call) or isinstance(getattr(node, "op", None), ast.MatMult):
        return True
    inner = (each for each in ast.walk(node) if each is not node)
    return isinstance(node, ast.BinOp) and any(isinstance(each, _OPERATIONS) for each in inner)


def _is_path(node: ast.expr) -> bool:
    """Whether it is a name with attributes, or a method of `super()`."""
    while isinstance(node, ast.Attribute):
        node = node.value
    is_super = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "super"
    return is_super or isinstance(node, ast.Name)
