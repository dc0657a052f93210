"""Factors a sparse matrix by the method that its pattern makes cheapest."""

import numpy as np

from gmc.errors import not_definite, zero_pivot
from gmc.runtime.library import Array
from gmc.structured.arguments import measure
from gmc.structured.band_factors import gbtrf
from gmc.structured.factors import Factors, signed
from gmc.structured.storage import toband
from gmc.structured.values import Sparse, canonical


def sptrf(x: Sparse, name: str, definite: bool = False) -> Factors:
    """Factor a square sparse matrix."""
    stored, below, above = measure(x)
    if x.shape[0] * (below + above + 1) <= 16 * (stored + x.shape[0]):
        return gbtrf(toband(x, (below, above)), name, definite)
    return _superlu(canonical(x).tocsc(), name, definite)


def _superlu(x: Sparse, name: str, definite: bool) -> Factors:
    from scipy.sparse.csgraph import connected_components, structural_rank
    from scipy.sparse.linalg import splu

    order, dtype = x.shape[0], x.dtype
    if not np.isfinite(x.data).all():
        return Factors(order, dtype, lambda y, _: y * np.nan, lambda: np.full(1, np.nan, dtype))
    x.indices, x.indptr = x.indices.astype(np.intc), x.indptr.astype(np.intc)
    symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    try:
        if not x.diagonal().all() and structural_rank(x) < order:
            raise RuntimeError("singular")
        lu = splu(x, "MMD_AT_PLUS_A", **symmetric) if definite else splu(x)
    except RuntimeError:
        raise not_definite(name, 0) if definite else zero_pivot(name, "LU") from None
    if definite and (failed := (lu.U.diagonal().real <= 0) | (lu.perm_r != lu.perm_c)).any():
        raise not_definite(name, int(failed.argmax()))

    def pivots() -> Array:
        graph = type(x)((np.ones(order), (lu.perm_r, lu.perm_c)), shape=x.shape)
        return signed(lu.U.diagonal(), order - connected_components(graph)[0])

    return Factors(order, dtype, lambda y, transposed: lu.solve(y, "NT"[transposed]), pivots)
