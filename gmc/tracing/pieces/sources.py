"""Finds a function's syntax tree, and proves that it is the one that the function was made from."""

import __future__

import ast
import dis
import inspect
import linecache
from collections.abc import Iterator
from functools import lru_cache, reduce
from operator import or_
from types import CodeType, FunctionType
from typing import Any

from gmc.tracing.nodes import Unsupported

Definition = ast.FunctionDef | ast.Lambda
_FUTURE = reduce(or_, (getattr(__future__, n).compiler_flag for n in __future__.all_feature_names))
# These differ with the context in which the same text is compiled.
_INCIDENTAL = frozenset(("PUSH_NULL", "EXTENDED_ARG", "NOP", "RESUME", "PRECALL", "NOT_TAKEN"))
_PLACED = ("LOAD_FAST", "LOAD_GLOBAL", "LOAD_DEREF", "STORE_", "RETURN_", "RAISE_", "JUMP_")
_SUSPENDING = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
_JUMPS = frozenset(dis.hasjrel) | frozenset(dis.hasjabs)


def definition_of(function: FunctionType) -> tuple[Definition, str]:
    """The definition, and the name of the class around it. The tree must not be changed."""
    code = function.__code__
    if code.co_flags & _SUSPENDING:
        raise Unsupported(f"{code.co_name}, which is a generator or a coroutine")
    slot = _slot(code, code.co_filename, code.co_qualname)
    if not slot:
        text = "".join(linecache.getlines(code.co_filename, function.__globals__))
        found = _definitions(_tree(text), code.co_firstlineno, "")
        slot.append(next((each for each in found if _is_same(compiled(*each, code), code)), None))
    if slot[0] is None:
        raise Unsupported(f"{code.co_name} in pieces: its source is missing, or has changed")
    return slot[0]


def body_of(definition: Definition) -> list[ast.stmt]:
    if isinstance(definition, ast.Lambda):
        return [ast.copy_location(ast.Return(definition.body), definition.body)]
    return definition.body


@lru_cache(maxsize=2048)
def _slot(code: CodeType, file: str, name: str) -> list[tuple[Definition, str] | None]:
    """Code objects from different files or classes may compare equal."""
    return []


def _is_same(found: CodeType, code: CodeType) -> bool:
    """The first test is quick, and mostly enough."""
    is_equal = found.replace(co_flags=code.co_flags) == code
    return is_equal or _fingerprint(found) == _fingerprint(code)


def compiled(definition: Definition, owner: str, like: CodeType, *extra: str) -> CodeType:
    """The code of `definition`, in a scope that has the free variables of `like` and `extra`."""
    outer: Any = ast.parse(f"def outer({', '.join((*like.co_freevars, *extra))}): pass").body[0]
    body: list[ast.stmt] = [
        ast.Expr(definition) if isinstance(definition, ast.Lambda) else definition
    ]
    if owner:
        inner: Any = ast.parse(f"class {owner}: pass").body[0]
        inner.body, body = body, [inner]
    # The name that the definition binds here must not hide the global one.
    bound = owner or like.co_name
    is_global = bound.isidentifier() and bound not in like.co_freevars
    outer.body = [ast.Global([bound]), *body] if is_global else body
    module = ast.fix_missing_locations(ast.Module([outer], []))
    try:
        code: CodeType = compile(module, like.co_filename, "exec", like.co_flags & _FUTURE, True)
    except (SyntaxError, ValueError, RecursionError):
        raise Unsupported(f"{like.co_name} in pieces: it does not compile on its own") from None
    # Decorators and defaults may hold code too, but they come first.
    for _ in range(3 if owner else 2):
        code = [each for each in code.co_consts if isinstance(each, CodeType)][-1]
    return code


def _fingerprint(code: CodeType) -> tuple[object, ...]:
    """The instructions with their places in the text, which also fix the block structure."""
    instructions = [
        (
            each.opname.replace("LOAD_METHOD", "LOAD_ATTR"),
            _argument(each, code),
            each.positions if each.opname.startswith(_PLACED) else None,
        )
        for each in dis.get_instructions(code)
        if each.opname not in _INCIDENTAL
    ]
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    return code.co_name, counts, code.co_varnames, code.co_freevars, *instructions


def _argument(instruction: dis.Instruction, code: CodeType) -> object:
    is_keywords = instruction.opname == "KW_NAMES"
    value = code.co_consts[instruction.arg or 0] if is_keywords else instruction.argval
    if isinstance(value, CodeType):
        return _fingerprint(value)
    if isinstance(value, frozenset):
        return frozenset(map(repr, value))
    return None if instruction.opcode in _JUMPS else repr(value)


@lru_cache(maxsize=16)
def _tree(text: str) -> ast.AST:
    try:
        return ast.parse(text)
    except (SyntaxError, ValueError, RecursionError):
        return ast.Module([], [])


def _definitions(node: Any, line: int, owner: str) -> Iterator[tuple[Definition, str]]:
    """Those that begin on the line."""
    first = getattr((*getattr(node, "decorator_list", ()), node)[0], "lineno", line)
    if not first <= line <= getattr(node, "end_lineno", line):
        return
    if isinstance(node, Definition) and first == line:
        yield node, owner
    for child in ast.iter_child_nodes(node):
        yield from _definitions(child, line, node.name if type(node) is ast.ClassDef else owner)
