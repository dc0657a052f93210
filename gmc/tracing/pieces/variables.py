"""Which variables a statement sets, and which may still be read after it."""

import ast
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache

Names = frozenset[str]
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef)
_NONE: Names = frozenset()


def _own_nodes(node: ast.AST) -> Iterator[ast.AST]:
    """Those that set the variables of this scope and not of an inner one."""
    yield node
    for child in ast.iter_child_nodes(node):
        if isinstance(child, (*_FUNCTIONS, ast.comprehension)):
            yield child
        else:
            yield from _own_nodes(child)


@lru_cache(maxsize=1024)
def assigned_in(node: ast.AST) -> Names:
    names: set[str] = set()
    outer: set[str] = set()
    for each in _own_nodes(node):
        if isinstance(each, ast.Name) and not isinstance(each.ctx, ast.Load):
            names.add(each.id)
        elif isinstance(each, ast.alias):
            names.add((each.asname or each.name).partition(".")[0])
        elif each is not node and isinstance(name := getattr(each, "name", None), str):
            names.add(name)
        elif isinstance(each, ast.Global | ast.Nonlocal):
            outer.update(each.names)
    return frozenset(names - outer)


def _read_in(*nodes: ast.AST | None) -> Names:
    found = (each for node in nodes if node for each in ast.walk(node))
    return frozenset(e.id for e in found if type(e) is ast.Name and type(e.ctx) is not ast.Store)


def _mentioned_in(node: ast.AST) -> Names:
    return frozenset(each.id for each in ast.walk(node) if type(each) is ast.Name)


def exposed_in(body: Sequence[ast.stmt]) -> Names:
    """Those that other code than these statements may read, at any time."""
    names: set[str] = set()
    for node in (each for statement in body for each in ast.walk(statement)):
        if isinstance(node, (*_FUNCTIONS, ast.GeneratorExp)):
            names |= _mentioned_in(node)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and "~" in node.value:
            # A model's formula, whose library looks the names up in its caller's frame.
            names |= set(re.findall(r"\w+", node.value))
    return frozenset(names)


class Liveness:
    """For each statement, what may be read `after` it, and what `always` may while it runs."""

    def __init__(self, body: Sequence[ast.stmt], exposed: Names) -> None:
        self.after: dict[ast.stmt, Names] = {}
        self.always: dict[ast.stmt, Names] = {}
        self._block(body, _NONE, _NONE, exposed)

    def _block(self, body: Sequence[ast.stmt], live: Names, jumps: Names, always: Names) -> Names:
        """What is live before the block. `jumps` has what is after a break or a continue."""
        for statement in reversed(body):
            self.after[statement], self.always[statement] = live | always, always
            live = self._before(statement, live, jumps, always)
        return live

    def _before(self, node: ast.stmt, live: Names, jumps: Names, always: Names) -> Names:
        if isinstance(node, ast.Assign):
            parts = [p for t in node.targets for p in getattr(t, "elts", [t])]
            return live - {p.id for p in parts if type(p) is ast.Name} | _read_in(node)
        if isinstance(node, ast.If):
            branches = (self._block(each, live, jumps, always) for each in (node.body, node.orelse))
            return _read_in(node.test).union(*branches)
        if isinstance(node, ast.For | ast.While):
            head = _read_in(node.target if isinstance(node, ast.For) else node.test)
            head |= live | self._block(node.orelse, live, jumps, always)
            # What a pass reads before it sets it is live at the end of the one before.
            head |= self._block(node.body, head, head, always)
            self._block(node.body, head, head, always)
            return head | _read_in(getattr(node, "iter", None))
        if isinstance(node, ast.Try | ast.With):
            # An error may lead on from anywhere inside.
            handlers = getattr(node, "handlers", [])
            later = [*handlers, *getattr(node, "finalbody", ())]
            always = always.union(live, jumps, *map(_mentioned_in, later))
            rest = self._block(getattr(node, "orelse", ()), _NONE, jumps, always)
            for each in (*(h.body for h in handlers), getattr(node, "finalbody", ())):
                self._block(each, _NONE, jumps, always)
            before = self._block(node.body, rest, jumps, always)
            return before | always | _read_in(*getattr(node, "items", ()))
        if isinstance(node, ast.Return):
            return _read_in(node)
        return live | jumps | _mentioned_in(node) if _may_jump(node) else live | _mentioned_in(node)


def _may_jump(node: ast.stmt) -> bool:
    return isinstance(node, ast.Break | ast.Continue | ast.Match | ast.TryStar)
