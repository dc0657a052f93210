"""Takes what may run unknown code out of a formula, so that the rest of it can be one run.

`x = inv(f(A)) @ b` becomes `t1 = inv; t2 = f(A); x = t1(t2) @ b`, in the same order of evaluation.
"""

import ast
import copy
from collections.abc import Sequence
from typing import Any

from gmc.tracing import operations, purity, solvers

_ALGEBRA = frozenset(
    getattr(each, "__name__", "").lstrip(".") for each in (*operations.RULES, *solvers.RULES)
) - {getattr(each, "__name__", "").lstrip(".") for each in (*operations.VIEWS, *operations.COPIES)}
_SPLIT = (ast.Assign, ast.Return, ast.Expr)


class Splitter:
    """It shares nodes with the tree that it is given, and changes none of them."""

    def __init__(self) -> None:
        self.temporaries: list[str] = []

    def block(self, statements: Sequence[Any]) -> list[Any]:
        block: list[Any] = []
        for original in statements:
            statement, before = copy.copy(original), len(self.temporaries)
            if isinstance(statement, ast.If | ast.For | ast.While | ast.Try | ast.With):
                for name in {"body", "orelse"} & set(statement._fields):
                    setattr(statement, name, self.block(getattr(statement, name)))
                before = len(self.temporaries)
            elif isinstance(statement, _SPLIT) and _hides_call(original.value, False):
                statement.value = self._split(statement.value, block, False)
            block.append(statement)
            if made := self.temporaries[before:]:
                block.append(_assignment(made, ast.Constant(None), statement))
        return block

    def _split(self, original: Any, block: list[Any], is_in_formula: bool) -> Any:
        node = copy.copy(original)
        is_inside = is_in_formula or _is_algebra(node)
        parts = _parts(node)
        hiding = [each for each in _operands(node) if _hides_call(each, is_inside)]
        last = parts.index(hiding[-1]) if hiding else -1
        for place, part in enumerate(parts[: last + 1]):
            if place == last:
                parts[place] = self._split(part, block, is_inside)
            elif part is getattr(node, "func", None):
                parts[place] = self._held(part, block)
            elif not isinstance(part, ast.Constant):
                parts[place] = self._held(self._split(part, block, is_inside), block)
        _set_parts(node, parts)
        return self._held(node, block) if is_in_formula and _is_unknown(original) else node

    def _held(self, value: ast.expr, block: list[Any]) -> ast.expr:
        if getattr(value, "id", "") in self.temporaries:
            return value
        self.temporaries.append(name := f"_gmc_{len(self.temporaries)}")
        block.append(_assignment([name], value, value))
        return ast.copy_location(ast.Name(name, ast.Load()), value)


def _assignment(names: Sequence[str], value: ast.expr, place: ast.AST) -> ast.stmt:
    targets: list[ast.expr] = [ast.Name(name, ast.Store()) for name in names]
    return ast.fix_missing_locations(ast.copy_location(ast.Assign(targets, value), place))


def _name_of(call: ast.Call) -> str:
    return getattr(call.func, "attr", None) or getattr(call.func, "id", "")


def _is_algebra(node: ast.expr) -> bool:
    is_product = isinstance(getattr(node, "op", None), ast.MatMult)
    return is_product or (isinstance(node, ast.Call) and _name_of(node) in _ALGEBRA)


def _is_unknown(node: ast.expr) -> bool:
    """A guess by names. A wrong one costs only speed."""
    if isinstance(node, ast.Call):
        return _name_of(node) not in purity.NAMES
    is_deep = isinstance(node, ast.Attribute) and isinstance(node.value, ast.Attribute)
    return is_deep and getattr(node, "attr", "") not in ("T", "mT", "shape", "dtype")


def _hides_call(node: Any, is_in_formula: bool) -> bool:
    is_inside = is_in_formula or _is_algebra(node)
    is_unknown = is_in_formula and _is_unknown(node)
    return is_unknown or any(_hides_call(each, is_inside) for each in _operands(node))


def _operands(node: ast.expr) -> list[ast.expr]:
    """A function's own name, such as np.linalg.inv, is none."""
    return _parts(node)[isinstance(node, ast.Call) :]


def _parts(node: ast.expr) -> list[ast.expr]:
    """Those that are always evaluated, in their order."""
    if isinstance(node, ast.BinOp):
        return [node.left, node.right]
    if isinstance(node, ast.UnaryOp):
        return [node.operand]
    if isinstance(node, ast.Attribute | ast.Subscript):
        return [node.value]
    items = node.args if isinstance(node, ast.Call) else getattr(node, "elts", [])
    if isinstance(node, ast.Set) or any(isinstance(each, ast.Starred) for each in items):
        return []
    return [node.func, *items] if isinstance(node, ast.Call) else list(items)


def _set_parts(node: Any, parts: list[ast.expr]) -> None:
    if not parts:
        return
    if isinstance(node, ast.BinOp):
        node.left, node.right = parts
    elif isinstance(node, ast.Call):
        node.func, *node.args = parts
    elif isinstance(node, ast.Tuple | ast.List):
        node.elts = parts
    else:
        setattr(node, "operand" if isinstance(node, ast.UnaryOp) else "value", parts[0])
