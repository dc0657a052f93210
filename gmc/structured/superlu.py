"""Sparse LU by SuperLU, with the ordering and the pivoting that suit the matrix."""

from typing import Any

import numpy as np

from gmc.errors import not_definite, zero_pivot
from gmc.runtime.library import Array
from gmc.structured.factors import Factors, is_doubtful, signed, unknown
from gmc.structured.values import Sparse

_ON_THE_DIAGONAL = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


def triangle(x: Sparse) -> Factors:
    """x is triangular, with no zero on its diagonal. It is then its own factor."""
    if not np.isfinite(x.data).all():
        return unknown(x.shape[0], x.dtype)
    return _factors(x, _splu(_with_short_indices(x.tocsc()), "NATURAL", **_ON_THE_DIAGONAL))


def general(x: Sparse, name: str, definite: bool) -> Factors:
    """x is canonical."""
    from scipy.sparse.csgraph import structural_rank

    x, diagonal = _with_short_indices(x.tocsc()), x.diagonal()
    if not np.isfinite(x.data).all():
        return unknown(len(diagonal), x.dtype)
    is_positive = (diagonal.real > 0).all()
    if definite and not is_positive:
        raise not_definite(name, int(diagonal.real.argmin()))
    # SuperLU may break down, and not just fail, where the pattern alone is singular.
    if not diagonal.all() and structural_rank(x) < len(diagonal):
        raise zero_pivot(name, "LU")
    # Swaps would spoil a symmetric ordering. A dominant diagonal needs none, and positive pivots
    # prove that a Hermitian matrix needed none.
    is_dominant = not definite and _is_dominant(x, diagonal)
    if definite or is_dominant or (is_positive and not (x != x.conj().T).nnz):
        lu, pivots = _without_swaps(x)
        shares = (abs(pivots) if is_dominant else pivots.real) / abs(diagonal)
        if np.isfinite(shares).all() and not is_doubtful(shares):
            return _factors(x, lu)
        if definite and (shares > 0).all() and _splu(x, "COLAMD"):
            return _factors(x, lu)
        if definite:
            raise not_definite(name, int(shares.argmin()))
    if not (lu := _splu(x, "COLAMD")):
        raise zero_pivot(name, "LU")
    return _factors(x, lu)


def _is_dominant(x: Sparse, diagonal: Array) -> bool:
    sizes, bound = abs(x), abs(diagonal) * (2 + 16 * np.finfo(x.dtype).eps)
    return any((sizes.sum(axis) < bound).all() for axis in (0, 1))


def _without_swaps(x: Sparse) -> tuple[Any, Array]:
    """The factors, and each row's pivot, or 0 where there is none."""
    # Minimum degree takes quadratic time if a row is nearly full.
    has_full_row = int(np.diff(x.indptr).max()) ** 2 > 100 * x.shape[0]
    if not (lu := _splu(x, "COLAMD" if has_full_row else "MMD_AT_PLUS_A", **_ON_THE_DIAGONAL)):
        return None, np.zeros(x.shape[0], x.dtype)
    return lu, lu.U.diagonal()[lu.perm_c] * (lu.perm_r == lu.perm_c)


def _with_short_indices(x: Sparse) -> Sparse:
    if x.nnz >= 2**31:
        raise MemoryError("SuperLU cannot index a matrix with this many entries.")
    return type(x)((x.data, x.indices.astype(np.intc), x.indptr.astype(np.intc)), shape=x.shape)


def _splu(x: Sparse, ordering: str, **options: Any) -> Any:
    """None on a zero pivot."""
    from scipy.sparse.linalg import splu

    try:
        return splu(x, ordering, **options)
    except RuntimeError as error:
        if "singular" in str(error):
            return None
        raise


def _factors(x: Sparse, lu: Any) -> Factors:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    order, dtype = x.shape[0], x.dtype

    def pivots() -> Array:
        # A cycle of k rows takes k - 1 swaps.
        moves = csr_array((np.ones(order), (lu.perm_r, lu.perm_c)), shape=(order, order))
        return signed(lu.U.diagonal(), order - connected_components(moves)[0])

    return Factors(order, dtype, lambda y, transposed: lu.solve(y, "NT"[transposed]), pivots)
