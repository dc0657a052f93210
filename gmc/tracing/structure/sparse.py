"""Rules for `scipy.sparse`. SciPy itself says what type a result has, on tiny matrices."""

import operator
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from gmc import structured
from gmc.algebra import sparsity
from gmc.algebra.sparsity import Sparsity
from gmc.execution.sparse import measure
from gmc.runtime.arguments import promoted
from gmc.tracing import nodes, operations
from gmc.tracing.nodes import BLAS_TYPES, SCIPY, Form, Node, Unsupported, as_node
from gmc.tracing.operations import ATTRIBUTES, METHODS, Rule, array_node
from gmc.tracing.structure import dense

# Those whose entries are in one array.
KINDS = frozenset(
    getattr(sp, f"{layout}_{family}")
    for layout in ("csr", "csc", "coo", "dia", "bsr")
    for family in ("array", "matrix")
)
_ORDER = 4


def outline(array: Any) -> tuple[Any, ...]:
    """What the types of results depend on. A Kronecker product's format goes by the density."""
    return array.shape, array.dtype, _ORDER * array.nnz <= array.shape[0] * array.shape[1]


def arrays_of(value: Any) -> list[Any]:
    """Those that hold a sparse matrix, its entries first. Any other value stands for itself."""
    if type(value) not in KINDS:
        return [value]
    places = [getattr(value, n) for n in ("indices", "indptr", "offsets") if n in vars(value)]
    return [value.data, *(places or value.coords)]


def operand(array: Any, properties: tuple[str, ...]) -> Node:
    if array.ndim != 2 or 1 in array.shape:
        raise Unsupported("a sparse vector")
    node = nodes.operand(np.broadcast_to(np.zeros((), array.dtype), array.shape), properties)
    checked = structured.sparse(array, "", array.shape, promoted([array.dtype]))
    node.value, node.order = None, "C"
    node.form = Form(type(array), sparsity.within(*measure(checked), array.shape))
    return node


def rule_for(function: Any) -> Rule:
    def rule(*arguments: Any, **named: Any) -> Node:
        if id(function) not in _RULES:
            raise Unsupported("this function of a sparse matrix")
        node: Node = _RULES[id(function)](*arguments, **named)
        with warnings.catch_warnings(action="ignore"):
            result = function(*_tiny(function, arguments), **_options(named))
        is_sparse = type(result) in KINDS
        if not (is_sparse or type(result) is np.ndarray or isinstance(result, np.generic)):
            raise Unsupported(f"a result of type {type(result).__name__}")
        if result.dtype not in BLAS_TYPES or (is_sparse and (node.ndim != 2 or 1 in node.shape)):
            raise Unsupported("a sparse vector, or a sparse matrix of integers")
        if result.ndim != node.ndim:
            node = nodes.as_vector(node)
        if any(node is each for each in arguments):
            if node.form and node.form.kind is type(result) and function in _MAY_RETURN_ITSELF:
                return node
            node = nodes.same(node, node.shape, "C")
        node.element = result.dtype
        node.order = "C" if is_sparse else nodes.order_of(result)
        node.form = Form(type(result), _estimate(node)) if is_sparse else None
        return node

    return rule


def _tiny(function: Any, value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_tiny(function, each) for each in value)
    if type(value) is not Node:
        return _ORDER if function in _IDENTITIES else value
    if value.is_weak:
        return value.element
    shape = tuple(min(size, _ORDER) if size == 1 else _ORDER for size in value.shape)
    if value.form:
        return value.form.kind(np.eye(_ORDER, dtype=value.dtype))
    return np.ones(shape, value.dtype, "F" if value.order == "F" else "C")[()]


def _options(named: dict[str, Any]) -> dict[str, Any]:
    if any(type(each) is Node for each in named.values()):
        raise Unsupported("an array that is passed by name")
    return named


def _estimate(node: Node) -> Sparsity:
    """Enough to tell how long SciPy would take. The plan makes its own."""
    if node.form:
        return node.form.estimate
    parts = [_estimate(each) for each in node.operands if each.ndim == 2]
    if node.kind in ("identity", "diagonal matrix"):
        return sparsity.of_diagonal(node.shape[0])
    if node.kind == "product" and len(parts) == 2:
        return sparsity.of_product(*parts, node.shape, node.operands[0].shape[1])  # type: ignore[arg-type,call-arg]
    if node.kind in ("add", "subtract"):
        return sparsity.of_sum(parts, node.shape)  # type: ignore[arg-type]
    if node.kind in ("kron", "blocks"):
        combine = operator.mul if node.kind == "kron" else lambda *counts: sum(counts)
        return sparsity.within(combine(*(p.entries for p in parts)), *node.shape, node.shape)  # type: ignore[arg-type,call-arg]
    if len(parts) == 1 and node.kind != "solve":
        return parts[0].transpose() if node.kind == "transpose" else parts[0]
    return sparsity.of_full(node.shape)  # type: ignore[arg-type]


def _sparse(a: object) -> Node:
    if type(a) is not Node or not a.form:
        raise Unsupported("a function for sparse matrices on something else")
    return a


def _times(a: object, b: object, /) -> Node:
    a, b = as_node(a), as_node(b)
    if not (a.shape and b.shape):
        return nodes.multiply(a, b)
    # An array that is beside a matrix decides by its own rules.
    if all(issubclass(each.form.kind, sp.spmatrix) for each in (a, b) if each.form):
        return nodes.matmul(a, b)
    raise Unsupported("the elementwise product (*) with a sparse array")


def _divide(a: object, b: object, /) -> Node:
    if as_node(b).shape:
        raise Unsupported("elementwise division (/) with a sparse matrix")
    return nodes.divide(_sparse(a), as_node(b))


def _of_arrays(combine: Callable[[Node, Node], Node], a: object, b: object, /) -> Node:
    return combine(array_node(a), array_node(b))


def _spsolve(a: object, b: object, /) -> Node:
    if array_node(b).form:
        raise Unsupported("spsolve with a sparse right-hand side")
    return nodes.solve(_sparse(a), array_node(b), library=SCIPY)


def _diagonals(entries: object, /, offsets: object = 0, *, format: object = None) -> Node:
    if array_node(entries).ndim != 1 or type(offsets) is not int or offsets:
        raise Unsupported("a sparse matrix with other diagonals than the main one")
    return operations.RULES[np.diag](entries)  # type: ignore[no-any-return]


def _identity(order: object, /, *, dtype: Any = float, format: object = None) -> Node:
    return operations.RULES[np.eye](order, dtype=dtype)  # type: ignore[no-any-return]


def _kron(a: object, b: object, /, format: object = None) -> Node:
    right = array_node(b)
    if format is None and _ORDER * _estimate(right).entries > right.shape[0] * right.shape[-1]:
        raise Unsupported("a Kronecker product whose format depends on its entries")
    return dense.kron_of(_sparse(a), _sparse(b))


def _blocks(rows: Sequence[Sequence[object]], /, format: object = None) -> Node:
    if type(rows) not in (list, tuple) or any(type(row) not in (list, tuple) for row in rows):
        raise Unsupported("blocks that are not lists")
    return dense.blocks_of(
        [[each if each is None else _sparse(each) for each in row] for row in rows]
    )


def _converted(kind: type, a: object, /) -> Node:
    """SciPy shares the entries of a matrix that has the format already."""
    if (form := _sparse(a).form) and form.kind._format == kind._format:  # type: ignore[attr-defined]
        raise Unsupported("a sparse matrix that shares its entries")
    return _sparse(a)


_IDENTITIES = (sp.eye_array, sp.eye, sp.identity)
_MAY_RETURN_ITSELF = (METHODS["tocsr"], METHODS["tocsc"])
_MAKERS: dict[Any, Rule] = {
    spsolve: _spsolve,
    **dict.fromkeys((sp.diags_array, sp.diags), _diagonals),
    **dict.fromkeys(_IDENTITIES, _identity),
    sp.kron: _kron,
    **dict.fromkeys((sp.block_array, sp.bmat), _blocks),
    sp.hstack: lambda parts, /, format=None: _blocks([parts]),
    sp.vstack: lambda parts, /, format=None: _blocks([[each] for each in parts]),
    sp.block_diag: lambda parts, /, format=None: dense.along_diagonal(list(map(_sparse, parts))),
    **{
        k: partial(_converted, k)
        for k in (sp.csr_array, sp.csc_array, sp.csr_matrix, sp.csc_matrix)
    },
}
MAKERS = {id(function): function for function in _MAKERS}
_BY_FUNCTION: dict[Any, Rule] = {
    **_MAKERS,
    **dict.fromkeys((operator.matmul, METHODS["dot"]), partial(_of_arrays, nodes.matmul)),
    operator.add: partial(_of_arrays, nodes.add),
    operator.sub: partial(_of_arrays, nodes.subtract),
    operator.mul: _times,
    operator.truediv: _divide,
    operator.neg: nodes.negative,
    **dict.fromkeys((ATTRIBUTES["T"], METHODS["transpose"]), nodes.transpose),
    # Unlike NumPy's, it is a new array.
    METHODS["diagonal"]: lambda a, /: nodes.same(nodes.diagonal(a), a.shape[:1], "C"),
    METHODS["trace"]: nodes.trace,
    **dict.fromkeys(
        (*_MAY_RETURN_ITSELF, METHODS["toarray"], METHODS["copy"]), lambda a, /: _sparse(a)
    ),
}
_RULES = {id(function): rule for function, rule in _BY_FUNCTION.items()}
