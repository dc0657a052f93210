"""A formula as the NumPy function that a user would write, also in other precisions."""

import linecache
import warnings
from functools import partial
from types import SimpleNamespace

import numpy as np
import scipy.linalg

from gmc.algebra import expressions as e
from gmc.algebra.structure import expressions as structures

TYPES = tuple(map(np.dtype, (np.float64, np.float32, np.complex128, np.complex64)))


def is_single(dtype):
    return np.finfo(dtype).bits == 32


def source(formula, has_effect=False):
    """Each intermediate gets a name. A side effect keeps `jit` off the whole route."""
    lines, names = ["calls.append(None)"] * has_effect, {}

    def name(node):
        if isinstance(node, e.Operand):
            return node.name
        if isinstance(node, e.Literal):
            return repr(node.value)
        if isinstance(node, e.Output):
            return name(node.definition)
        if node not in names:
            text = spelled(node)
            names[node] = f"t{len(names)}"
            lines.append(f"{names[node]} = {text}")
        return names[node]

    def signed(term):
        is_negated = isinstance(term, e.Scale) and getattr(term.scalar, "value", 0) == -1
        return f" - {name(term.operand)}" if is_negated else f" + {name(term)}"

    def spelled(node):
        match node:
            case e.Identity():
                return f"np.eye({node.shape[0]}, dtype=dtype)"
            case e.Transpose():
                return f"{name(node.operand)}.T"
            case e.Conjugate():
                return f"{name(node.operand)}.conj()"
            case e.Inverse():
                return f"np.linalg.inv({name(node.operand)})"
            case e.Scale(scalar=e.Inverse()):
                return f"{name(node.operand)} / {name(node.scalar.operand)}"
            case e.Scale():
                return f"{name(node.scalar)} * {name(node.operand)}"
            case e.Sum():
                return name(node.terms[0]) + "".join(map(signed, node.terms[1:]))
            case e.Product():
                return " @ ".join(map(name, node.factors))
            case e.DiagonalOf():
                return f"np.diag({name(node.operand)})"
            case e.Trace():
                return f"np.trace({name(node.operand)})"
            case e.LogDeterminant():
                return f"np.linalg.slogdet({name(node.operand)})[1]"
            case e.DeterminantSign():
                return f"np.linalg.slogdet({name(node.operand)})[0]"
            case e.Zero():
                return f"np.zeros({node.shape}, dtype)"
            case e.Slice():
                rows, columns = (
                    f"{r.start}:{r.stop if r.stop >= 0 else ''}:{r.step}"
                    for r in (node.rows, node.columns)
                )
                return f"{name(node.operand)}[{rows}, {columns}]"
            case structures.Kronecker():
                return f"np.kron({', '.join(map(name, node.parts))})"
            case structures.Blocks():
                rows = (f"[{', '.join(map(name, row))}]" for row in node.grid)
                return f"np.block([{', '.join(rows)}])"
            case structures.PseudoInverse():
                return f"np.linalg.pinv({name(node.operand)})"
            case structures.Determinant():
                return f"np.linalg.det({name(node.operand)})"
        raise NotImplementedError(node)

    results = ", ".join(map(name, formula.outputs))
    parameters = ", ".join(operand.name for operand in formula.inputs)
    return "\n    ".join([f"def f({parameters}):", *lines, f"return ({results},)"]) + "\n"


def function(text, dtype, library=np):
    """`jit` needs the source, and finds it as it finds that of a notebook's cell."""
    file = f"<trial {hash(text)}>"
    linecache.cache[file] = (len(text), None, text.splitlines(keepends=True), file)
    names = {"__name__": "trial", "np": library, "dtype": dtype, "calls": []}
    exec(compile(text, file, "exec"), names)
    return names["f"]


def in_own_precision(text, dtype):
    """As NumPy, but that would factor single precision in double."""

    def inverse(matrix):
        return scipy.linalg.lu_solve(factored(matrix), np.eye(len(matrix), dtype=dtype))

    def slogdet(matrix):
        factors, swaps = factored(matrix)
        logarithm = np.log(abs(factors.diagonal())).sum()
        sign = np.sign(factors.diagonal()).prod() * (-1) ** np.sum(swaps != range(len(swaps)))
        # OpenBLAS's reciprocal of a subnormal pivot overflows.
        return (sign, logarithm) if np.isfinite(logarithm) else np.linalg.slogdet(matrix)

    return function(text, dtype, _library(inverse, slogdet, partial(scipy.linalg.pinv, rtol=1e-15)))


def factored(matrix):
    with warnings.catch_warnings(action="ignore"):
        return scipy.linalg.lu_factor(matrix)


def widened(values):
    """With 11 more bits at least. A reference's own error is then far below any yardstick."""
    values = np.asarray(values)
    wide = np.promote_types(values.dtype, float if is_single(values.dtype) else np.longdouble)
    return values.astype(wide).view(_SummedByHalves) if values.ndim else wide.type(values)


def reference(text, dtype, arguments):
    library = _library(lambda a: _eliminated(a)[0], lambda a: _eliminated(a)[1:], _pseudoinverse)
    wide = {
        name: widened(np.asarray(value, np.result_type(value, dtype.char.lower())))
        for name, value in arguments.items()
    }
    return function(text, dtype, library)(**wide)


class _SummedByHalves(np.ndarray):
    """NumPy keeps one running total in long double, which loses the extra bits in a long sum."""

    def __matmul__(self, other):
        half = len(other) // 2
        if half < 256:
            return super().__matmul__(other)
        return self[:, :half] @ other[:half] + self[:, half:] @ other[half:]


def _library(inverse, slogdet, pinv):
    def det(matrix):
        sign, logarithm = slogdet(matrix)
        return sign * np.exp(logarithm)

    linalg = SimpleNamespace(inv=inverse, slogdet=slogdet, det=det, pinv=pinv)
    names = ("eye", "zeros", "diag", "trace", "kron", "block")
    return SimpleNamespace(**{name: getattr(np, name) for name in names}, linalg=linalg)


def _pseudoinverse(matrix):
    """Of full rank, in any precision, by Gram-Schmidt done twice."""
    if len(matrix) < matrix.shape[1]:
        return _pseudoinverse(matrix.T).T
    basis = np.array(matrix)
    for k in range(basis.shape[1]):
        for _ in range(2):
            basis[:, k] -= basis[:, :k] @ (basis[:, :k].T.conj() @ basis[:, k])
        basis[:, k] /= np.sqrt(np.sum(abs(basis[:, k]) ** 2))
    return _eliminated(basis.T.conj() @ np.asarray(matrix))[0] @ basis.T.conj()


def _eliminated(matrix):
    """The inverse, and the sign and logarithm of det, in any precision, by pivoted LU."""
    order, sign = len(matrix), 1
    rows = np.hstack([np.asarray(matrix), np.eye(order, dtype=matrix.dtype)])
    for k in range(order):
        best = k + np.argmax(abs(rows[k:, k]))
        rows[[k, best]], sign = rows[[best, k]], sign if best == k else -sign
        rows[k + 1 :, k + 1 :] -= np.outer(rows[k + 1 :, k] / rows[k, k], rows[k, k + 1 :])
    inverse = rows[:, order:]
    for k in reversed(range(order)):
        inverse[k] = (inverse[k] - rows[k, k + 1 : order] @ inverse[k + 1 :]) / rows[k, k]
    return inverse, sign * np.sign(rows.diagonal()).prod(), np.log(abs(rows.diagonal())).sum()
