"""Finds the work of a script that need not be done again while some operands stay the same."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from gmc import structured
from gmc.execution.shortcuts import are_finite
from gmc.tracing import costs, purity
from gmc.tracing.nodes import Node
from gmc.tracing.pieces.recording.script import Script, Step, flattened
from gmc.tracing.structure.sparse import KINDS, arrays_of

Item = Step | Node
_MOST_MARKED = 256
# A plan can take these apart, and apply the parts to a few vectors.
_OPEN = ("product", "add", "subtract", "scale", "divide", "negative", "scale lines", "divide lines")
_FREE = ("transpose", "same", "operand", "number", "identity", "diagonal matrix")
_NEED_NO_FACTORS = frozenset(("LowerTriangular", "UpperTriangular", "Diagonal", "Orthogonal"))


class Hoisted(NamedTuple):
    """The `values` depend on the `operands` alone, and take the `work`, which is then `saved`."""

    values: list[Item]
    operands: list[Step]
    work: list[Item]
    size: int
    saved: float


def parts_of(script: Script, item: Item) -> list[Item]:
    given = item.operands if item.operands or type(item) is Step else script.sources.get(item)  # type: ignore[arg-type]
    return [each for each in flattened(given) if type(each) is Step or type(each) is Node]


def ordered(script: Script, roots: Iterable[Item], done: Container[Item] = ()) -> list[Item]:
    """All that the roots need besides what is `done`, each after its parts."""
    found: dict[Item, None] = {}
    pending = [(each, False) for each in reversed(list(roots))]
    while pending:
        item, is_ready = pending.pop()
        if is_ready or item in done or (type(item) is Step and item.is_known):
            found[item] = None
        elif item not in found:
            pending += [(item, True), *((p, False) for p in reversed(parts_of(script, item)))]
    return list(found)


def marks_of(script: Script) -> dict[int, object]:
    """A glance at each value that was read. It only suggests which are the same in each pass."""

    def mark(value: Any) -> object:
        if type(value) is not np.ndarray:
            return value if type(value) in purity.SCALARS else id(value)
        return value.flat[:: value.size // _MOST_MARKED + 1 | 1].tobytes()

    return {each.key: mark(arrays_of(each.sample)[0]) for each in script.steps if each.is_known}


def hoisted(script: Script, roots: list[Item], steady: Container[int]) -> Hoisted | None:
    """`steady` has the keys of the known steps that seem not to change. It changes the script."""
    items = ordered(script, roots)
    fixed: set[Item] = set()
    # The largest array that each item is made from, in bytes.
    largest: dict[Item, int] = {}
    for item in items:
        is_known = type(item) is Step and item.is_known
        parts = [] if is_known else parts_of(script, item)
        largest[item] = (
            _bytes(item) if is_known else max(map(largest.__getitem__, parts), default=0)
        )
        if type(item) is Step and is_known:
            is_comparable = purity.is_inert(arrays_of(item.sample)[0])
            fixed |= {item} if item.key in steady and is_comparable else set()
        elif fixed.issuperset(parts):
            fixed.add(item)

    def is_compact(item: Item) -> bool:
        """What is much larger than its operands is better left to a plan that does not form it."""
        return 0 < _bytes(item) <= costs.MOST_GROWTH * largest[item]

    values: dict[Item, None] = {}
    solves: list[Node] = []
    pending, seen = [(each, False) for each in roots], set()
    while pending:
        item, is_thin = entry = pending.pop()
        if entry in seen or (type(item) is Step and item.is_known):
            continue
        seen.add(entry)
        parts = parts_of(script, item)
        if type(item) is Node:
            is_opened = item.kind in _FREE or (
                is_thin and item.kind in _OPEN and not (_is_thin(item) or item.form)
            )
            is_worth = item in script.calls and not is_opened and (item.order or item.ndim < 2)
            is_open_solve = item not in fixed and _is_factored(item) and parts[0] in fixed
            if is_open_solve and is_compact(item.operands[0].operands[0]):
                solves.append(item)
                parts = parts[1:]
            is_thin = item.kind in (*_OPEN, *_FREE) and (
                is_thin or (item.kind == "product" and _is_thin(item))
            )
        else:
            is_worth, is_thin = not (item.aliases or item.is_guard), False  # type: ignore[union-attr]
        if item in fixed and is_worth and is_compact(item):
            values[item] = None
        else:
            pending += [(each, is_thin) for each in parts]

    solves = list(dict.fromkeys(solves))
    work = ordered(script, [*values, *(each.operands[0] for each in solves)])
    operands = [each for each in work if type(each) is Step and each.is_known]
    nodes = [each for each in work if type(each) is Node]
    saved = costs.arithmetic(nodes) + sum(each.seconds for each in work if type(each) is Step)
    saved += costs.sparse_calls([*nodes, *solves])
    compared = sum(map(_bytes, operands))
    size = compared + sum(map(_bytes, [*values, *(s.operands[0].operands[0] for s in solves)]))
    saved -= costs.KEEPING + costs.COMPARED_BYTE * compared
    if not work or saved <= costs.COMPARED_BYTE * compared or size > costs.MOST_HOISTED:
        return None
    factors: dict[Any, Step] = {}
    for solve in solves:
        values[_split(script, solve, factors)] = None
    return Hoisted(list(values), operands, ordered(script, values), size, saved)


def _bytes(item: Item) -> int:
    if type(item) is Node:
        return item.size * item.dtype.itemsize
    parts = item.sample if isinstance(item.sample, tuple) else arrays_of(item.sample)  # type: ignore[union-attr]
    return sum(getattr(each, "nbytes", 8) for each in parts if purity.is_inert(each))


def _is_thin(node: Node) -> bool:
    return node.ndim < 2 or min(node.shape) <= costs.MOST_THIN


def _is_factored(node: Node) -> bool:
    if node.kind != "solve" or node.detail or node.has_unknown_layout:
        return False
    if (matrix := node.operands[0].operands[0]).form:
        return True
    while matrix.kind in ("transpose", "same"):
        matrix = matrix.operands[0]
    is_full = not any(each.form or each.kind == "kron" for each in (matrix, *matrix.operands))
    is_trivial = matrix.kind == "diagonal matrix" or _NEED_NO_FACTORS & set(matrix.properties)
    return is_full and not is_trivial


def _split(script: Script, solve: Node, factors: dict[Any, Step]) -> Step:
    """Makes a solve two steps, and returns the one that factors."""
    (matrix,), right = solve.operands[0].operands, solve.operands[1]
    dtype = np.result_type(solve.working_element, solve.dtype)
    if (matrix, dtype) not in factors:
        factors[matrix, dtype] = script.step("{}({}, {})", _factored, matrix, dtype)
    form = solve.dtype, solve.order or "C"
    step = script.step("{}({}, {}, {}, {})", _substituted, factors[matrix, dtype], right, *form)
    step.is_needed = True
    solve.kind, solve.operands, solve.detail, script.sources[solve] = "operand", (), (), step
    return factors[matrix, dtype]


def _factored(matrix: Any, dtype: Any) -> Callable[[Any], Any]:
    """The function that solves with it."""
    if type(matrix) in KINDS:
        matrix = structured.sparse(matrix, "", matrix.shape, dtype)
        if not are_finite(matrix.data):
            raise FloatingPointError
        return partial(_solved, structured.sptrf(matrix, ""))
    matrix = np.asarray(matrix, dtype)
    factor, substitute = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (matrix,))
    packed, pivots, failure = factor(matrix)
    if failure or not are_finite(matrix, packed):
        raise FloatingPointError
    return lambda right: substitute(packed, pivots, right)[0]


def _solved(factors: Any, right: Any) -> Any:
    columns = np.asarray(right, factors.dtype).reshape(len(right), -1)
    return structured.sptrs(factors, columns).reshape(right.shape)


def _substituted(solve: Callable[[Any], Any], right: Any, dtype: Any, order: Any) -> Any:
    if not are_finite(solution := solve(right)):
        raise FloatingPointError
    return np.asarray(solution, dtype, order)
