"""Factors a sparse matrix by the method that its pattern makes cheapest."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gmc.errors import NotPositiveDefiniteError
from gmc.runtime.factorizations import getrf, potrf
from gmc.runtime.library import Array, routine
from gmc.structured import superlu
from gmc.structured.arguments import measure
from gmc.structured.band_factors import gbtrf
from gmc.structured.factors import Factors, require_nonzero, signed
from gmc.structured.storage import toband
from gmc.structured.values import Sparse, canonical, lines, loops, with_entries

# SciPy's Cuthill-McKee takes quadratic time in the length of a row.
_LONGEST_ROW_TO_REORDER = 2**14
# A band may have this many more entries than SuperLU is expected to need, if it is faster.
_SPARE_ENTRIES = 2**24


def sptrf(x: Sparse, name: str, definite: bool = False) -> Factors:
    """Factor a square sparse matrix. If it is `definite`, it must be Hermitian too."""
    order, (stored, below, above) = x.shape[0], measure(x)
    if not (below and above) and not definite and order * (below + above) > 2 * stored:
        return _triangle(x, name, lower=not above)
    if _band_time(order, below, above) <= _superlu_time(order, stored, 0):
        return _within_band(x, (below, above), name, definite)
    return _after_reordering(canonical(x), (below, above), name, definite)


def _after_reordering(x: Sparse, given: tuple[int, int], name: str, definite: bool) -> Factors:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = x.shape[0]
    pattern = with_entries(x, np.ones(x.nnz, np.int8))
    pattern = (pattern + pattern.T + sp.eye_array(order, dtype=np.int8)).tocsr()
    if np.diff(pattern.indptr).max() > _LONGEST_ROW_TO_REORDER:
        return superlu.general(x, name, definite)
    rows = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    reordered, front = _reordered(x, rows), _front(_reordered(pattern, rows))
    widths = min(given, measure(reordered)[1:], key=lambda widths: _band_time(order, *widths))
    is_faster = _band_time(order, *widths) <= _superlu_time(order, x.nnz, front)
    if not is_faster or order * max(widths) > _SPARE_ENTRIES + 32 * x.nnz + 8 * front**2:
        return superlu.general(x, name, definite)
    if widths == given:
        return _within_band(x, widths, name, definite)
    return _in_first_order(_within_band(reordered, widths, name, definite), rows)


# Nanoseconds for Cholesky, fitted on grids, meshes, trees and random graphs. LU multiplies both
# by about the same, and only their ratio matters.
def _band_time(order: int, below: int, above: int) -> float:
    narrow = min(below, above)
    return order * (below + above) * (5 + 0.015 * narrow * (1 - 2 * narrow / (3 * order + 1)))


def _superlu_time(order: int, stored: int, front: float) -> float:
    return 500 * order + (300 + 3.5 * front) * stored + 0.4 * front**3


def _front(pattern: Sparse) -> float:
    """About the order of the dense block that elimination leaves in a symmetric pattern."""
    order = pattern.shape[0]
    first = np.minimum.reduceat(pattern.indices, pattern.indptr[:-1])
    open_rows = np.cumsum(np.bincount(first, minlength=order) - 1.0)
    # A tree has wide levels but no fill, which needs edges that close cycles.
    cycles = (pattern.nnz - order) / 2 - order + np.count_nonzero(open_rows == 0)
    return float(min(np.sqrt((open_rows**2).mean()), cycles))


def _within_band(x: Sparse, widths: tuple[int, int], name: str, definite: bool) -> Factors:
    if 2 * min(widths) > x.shape[0]:
        return _dense(x.toarray("F"), name, definite)
    return gbtrf(toband(x, widths), name, definite)


def _triangle(x: Sparse, name: str, lower: bool) -> Factors:
    if x.format == "csc":
        return _triangle(x.T, name, not lower).T
    x, diagonal = x.copy(), x.diagonal()
    require_nonzero(diagonal, name)
    if not (native := loops()):
        return superlu.triangle(canonical(x))

    def solve(y: Array, transposed: bool) -> Array:
        native.sparse_substitute(*lines(x), diagonal, lower, transposed, y := y.copy())
        return y

    return Factors(len(diagonal), x.dtype, solve, lambda: diagonal)


def _reordered(x: Sparse, rows: Array) -> Sparse:
    """x[rows][:, rows]"""
    places = np.empty_like(rows)
    places[rows] = np.arange(len(rows))
    x = x[rows] if x.format == "csr" else x[:, rows]
    return type(x)((x.data, places[x.indices], x.indptr), shape=x.shape)


def _in_first_order(factors: Factors, rows: Array) -> Factors:
    """The factors of x, given those of x[rows][:, rows]."""

    def solve(y: Array, transposed: bool) -> Array:
        solution = np.empty(y.shape, y.dtype)
        solution[rows] = factors.solve(y[rows], transposed)
        return solution

    return replace(factors, solve=solve)


def _dense(a: Array, name: str, definite: bool) -> Factors:
    if definite or ((a.diagonal().real > 0).all() and (a == a.conj().T).all()):
        try:
            potrf(a, name)
            return _dense_cholesky(a)
        except NotPositiveDefiniteError:
            if definite:
                raise
    lu, swaps = getrf(a, name), np.arange(len(a))

    def solve(y: Array, transposed: bool) -> Array:
        (lu.T if transposed else lu).solve(y := y.copy("F"))
        return y

    def pivots() -> Array:
        return signed(lu.packed.diagonal() / lu.scale, int(np.count_nonzero(lu.pivots != swaps)))

    return Factors(len(a), a.dtype, solve, pivots)


def _dense_cholesky(factor: Array) -> Factors:
    def solve(y: Array, transposed: bool) -> Array:
        if transposed:
            return solve(y.conj(), False).conj()
        return np.asarray(routine("potrs", y.dtype)(factor, y, lower=True)[0])

    return Factors(len(factor), factor.dtype, solve, lambda: factor.diagonal().real ** 2)
