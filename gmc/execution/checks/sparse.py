"""The tests of a sparse array's values. None makes it dense, and a factorization comes last."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from gmc.algebra.expressions import Operand
from gmc.execution.checks import dense
from gmc.execution.checks.bands import free_widths, is_regular_triangle
from gmc.runtime.arguments import promoted
from gmc.runtime.library import Array

# The tolerance grows with the order, and in single precision it would come to accept anything.
_LOOSEST = 1e-3
# How many times a matrix's entries a band, or the terms of a Gram matrix, may number.
_BAND_GROWTH, _GRAM_GROWTH = 8, 200
_EPSILON = np.finfo(np.float64).eps


def canonical(array: Any) -> Any:
    """A copy by rows, in floating point, without repeated positions and stored zeros."""
    # SciPy sorts and sums in place, even when it is only asked for another element type.
    a = scipy.sparse.csr_array(array, copy=True)
    a.sum_duplicates()
    a.eliminate_zeros()
    return a.astype(promoted([a.dtype]), copy=False)


def _tolerance(a: Any) -> float:
    return min(dense.tolerance(a), _LOOSEST)


def _in_double(a: Any) -> Any:
    return a.astype(np.promote_types(a.dtype, np.float64))


def _largest(a: Any, axis: int) -> Array:
    """The largest magnitude in each row (0) or column (1)."""
    largest = np.zeros(a.shape[axis], a.data.real.dtype)
    np.maximum.at(largest, a.tocoo(copy=False).coords[axis], abs(a.data))
    return largest


def _probe(size: int) -> Array:
    return np.random.default_rng(0).standard_normal(size)


def _equals_reflection(a: Any, reflection: Any) -> bool:
    scale, gaps = np.sqrt(_largest(a, 0)), (a - reflection).tocoo()
    return bool((abs(gaps.data) <= _tolerance(a) * scale[gaps.row] * scale[gaps.col]).all())


def _is_hermitian(a: Any, operand: Operand) -> bool:
    return _equals_reflection(a, a.conj().T)


def _is_definite(a: Any, operand: Operand, shift: float = 0.0) -> bool:
    if not _is_hermitian(a, operand):
        return False
    # As for a full array, one triangle stands for both.
    upper = scipy.sparse.triu(_in_double(a), 1, "csr")
    diagonal = a.diagonal().real.astype(np.float64) + shift
    whole = (upper + upper.conj().T + scipy.sparse.diags_array(diagonal)).tocsr()
    return bool((diagonal > 0).all()) and (_is_dominant(whole) or bool(_definite_solver(whole)))


def _is_semidefinite(a: Any, operand: Operand) -> bool:
    return not a.nnz or _is_definite(a, operand, _tolerance(a) * float(abs(a.data).max()))


def _margins(a: Any) -> Array:
    """By what share of its sum each row's diagonal entry exceeds the others."""
    magnitudes = abs(a) / abs(a.data).max()
    sums = magnitudes.sum(axis=1)
    return np.asarray(2 * magnitudes.diagonal() / np.where(sums > 0, sums, 1) - 1)


def _is_dominant(a: Any) -> bool:
    """Taussky's condition: every row is dominant, and in each connected part one strictly."""
    margins = _margins(a)
    if (margins < -4 * _EPSILON).any():
        return False
    count, parts = csgraph.connected_components(abs(a), directed=False)
    return bool(np.unique(parts[margins > np.sqrt(_EPSILON)]).size == count)


def _definite_solver(a: Any) -> Callable[[Array], Array] | None:
    """Solves with a Hermitian matrix. It is None if a pivot is not positive."""
    order, upper = a.shape[0], scipy.sparse.triu(a, format="coo")
    width = int((upper.col - upper.row).max(initial=0))
    try:
        if (width + 1) * order <= _BAND_GROWTH * a.nnz:
            band = np.zeros((width + 1, order), a.dtype, "F")
            band[width + upper.row - upper.col, upper.col] = upper.data
            factor = scipy.linalg.cholesky_banded(band, overwrite_ab=True, check_finite=False)
            return partial(scipy.linalg.cho_solve_banded, (factor, False), check_finite=False)
        # Minimum degree leaves less fill, but takes quadratic time if a row is nearly full.
        has_full_row = np.diff(a.indptr).max() > 10 * np.sqrt(order)
        ordering = "COLAMD" if has_full_row else "MMD_AT_PLUS_A"
        lu = splu(a.tocsc(), ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
    except (np.linalg.LinAlgError, RuntimeError):
        return None
    is_definite = (lu.perm_r == lu.perm_c).all() and (lu.U.diagonal().real > 0).all()
    return lu.solve if is_definite else None


def _has_full_rank(a: Any, operand: Operand) -> bool:
    """After equilibration, so that bad scaling alone does not fail."""
    if is_regular_triangle(a):
        return True
    epsilon = float(np.finfo(a.dtype).eps)
    tall = _in_double(a if a.shape[0] >= a.shape[1] else a.T).tocsr()
    if not _largest(tall, 1).all():
        return False
    rows, columns = tall.shape
    if rows == columns and any(_margins(m).min() > np.sqrt(epsilon) for m in (tall, tall.T)):
        return True
    for axis in (1, 0):
        tall.data /= _largest(tall, axis)[tall.tocoo(copy=False).coords[axis]]
    if rows == columns:
        return _is_regular(tall, epsilon)
    if (verdict := _rank_by_gram(tall, epsilon)) is not None:
        return verdict
    # Unlike the Gram matrix, this does not square the condition, since its corner is small.
    corner = 1000 * epsilon * scipy.sparse.eye_array(rows)
    return _is_regular(scipy.sparse.block_array([[corner, tall], [tall.conj().T, None]]), epsilon)


def _rank_by_gram(a: Any, epsilon: float) -> bool | None:
    """Whether the columns are independent, if their Gram matrix is cheap and can tell."""
    if (np.diff(a.indptr).astype(float) ** 2).sum() > _GRAM_GROWTH * a.nnz:
        return None
    gram = (a.conj().T @ a).tocsr()
    norm = float(abs(gram).sum(axis=1).max())
    shift = max(_tolerance(a), 100 * epsilon**2) * norm * scipy.sparse.eye_array(a.shape[1])
    if _definite_solver((gram - shift).tocsr()):
        return True
    if solve := _definite_solver((gram + shift).tocsr()):
        # Each round damps what `a` does not map to zero.
        x = _probe(a.shape[1])
        for _ in range(10):
            x = x - solve(a.conj().T @ (a @ x))
            if np.linalg.norm(a @ x) < epsilon * np.sqrt(norm) * np.linalg.norm(x):
                return False
    return None


def _is_regular(a: Any, epsilon: float) -> bool:
    """By Hager's estimate of the condition."""
    try:
        lu = splu(a.tocsc())
    except RuntimeError:
        return False
    x = _probe(a.shape[0])
    with np.errstate(all="ignore"):
        for _ in range(2):
            y = lu.solve(x)
            sums = abs(lu.solve(y / np.where(y == 0, 1, abs(y)), "H"))
            x = np.eye(1, len(x), int(sums.argmax()))[0]
        return bool(sums.max() * abs(a).sum(axis=0).max() * epsilon < 1)


def _has_orthonormal_columns(a: Any, operand: Operand) -> bool:
    """By a product with a random vector, since a full row would make the Gram matrix full."""
    transposes = (a.conj().T,) if "Unitary" in operand.declared else (a.conj().T, a.T)
    x = _probe(a.shape[1])
    x += np.sign(x)
    allowed = _tolerance(a) * abs(x).max()
    return any(abs(other @ (a @ x) - x).max() <= allowed for other in transposes)


def _is_permutation(a: Any, operand: Operand) -> bool:
    is_one_to_one = (np.diff(a.indptr) == 1).all() and _largest(a, 1).all()
    return bool(is_one_to_one and (a.data == 1).all())


def _is_positive(a: Any, operand: Operand) -> bool:
    below, above = free_widths(operand)
    rows = np.arange(a.shape[0])
    room = np.minimum(rows + above + 1, a.shape[1]) - np.maximum(rows - below, 0)
    is_filled = (np.diff(a.indptr) >= room).all()
    return bool(is_filled and (a.data.real > 0).all() and not a.data.imag.any())


TESTS: dict[str, dense.Test] = {
    "UnitDiagonal": lambda a, _: bool((abs(a.diagonal() - 1) <= _tolerance(a)).all()),
    "Symmetric": lambda a, _: _equals_reflection(a, a.T),
    "Hermitian": _is_hermitian,
    **dict.fromkeys(("SPD", "HPD"), _is_definite),
    **dict.fromkeys(("SPSD", "HPSD"), _is_semidefinite),
    **dict.fromkeys(("FullRank", "Non-singular"), _has_full_rank),
    **dict.fromkeys(("Orthogonal", "Unitary", "OrthogonalColumns"), _has_orthonormal_columns),
    "OrthogonalRows": lambda a, operand: _has_orthonormal_columns(a.T, operand),
    "Permutation": _is_permutation,
    "Positive": _is_positive,
}
