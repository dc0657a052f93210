"""Factors of a sum of Kronecker products whose terms share their eigenvectors."""

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from itertools import compress
from typing import Any

import numpy as np

from gmc import errors
from gmc.runtime.library import Array, DType, routine
from gmc.structured.compositions import kron
from gmc.structured.factors import Factors, spinvdiag
from gmc.structured.sparse_factors import sptrf
from gmc.structured.storage import tosparse
from gmc.structured.values import shifted

# Up to this order, a matrix that eigenvalues do not serve well is formed and factored.
_LARGEST_FORMED = 12_000
_MOST_CORRECTIONS = 5
# The componentwise backward error that a solution must reach, in units of the precision.
_ACCEPTED_ULPS = 16
# Eigenvalues are exact to a share of the largest, and pivots to a share of their own row.
_WIDEST_GRADING = 30


def kronev(
    parts: Sequence[Any], orders: Sequence[int], uses: Sequence[Sequence[bool]], name: str
) -> Factors:
    """`uses` says for each term at which places it has a matrix, and not the identity.

    `parts` has the Hermitian matrix of each place that is used, and then each term's scalar.
    """
    given = iter(parts)
    matrices = [next(given) if any(place) else None for place in zip(*uses, strict=True)]
    dtype = parts[0].dtype
    matrices, scalars = _balanced(matrices, list(given), uses, dtype)
    total = _Sum(matrices, scalars, orders, uses)
    order, limits = math.prod(orders), np.finfo(dtype)
    is_finite = all(np.isfinite(each).all() for each in parts)
    pairs = [(None, None) if a is None else _eigenpairs(a, is_finite) for a in matrices]
    values, vectors = zip(*pairs, strict=True)
    spectrum = total.outer(values).astype(dtype)
    bound = total.bound(values)
    is_near_singular = bool(abs(spectrum).min() <= 8 * max(orders) * limits.eps * bound)

    @cache
    def formed() -> Factors:
        if order > _LARGEST_FORMED:
            raise errors.SingularMatrixError(f"{name} is singular, or too near that to solve with.")
        return sptrf(tosparse(total.formed()), name)

    def estimate(y: Array) -> Array:
        adjoints = [None if q is None else q.conj().T for q in vectors]
        return _applied(vectors, orders, _applied(adjoints, orders, y) / spectrum[:, None])

    def solve(y: Array, transposed: bool) -> Array:
        if transposed and dtype.kind == "c":
            # The transpose is the conjugate of the sum with conjugate scalars.
            adjoint = [*parts[: -len(scalars)], *np.conj(parts[-len(scalars) :])]
            return kronev(adjoint, orders, uses, name).solve(y.conj(), False).conj()
        if is_near_singular and order <= _LARGEST_FORMED:
            return formed().solve(y, False)
        x = estimate(y)
        for _ in range(_MOST_CORRECTIONS):
            residual = y - total.times(x)
            scale = total.times(abs(x), absolute=True) + abs(y)
            if not (abs(residual) > _ACCEPTED_ULPS * limits.eps * scale + limits.tiny).any():
                return x
            x += estimate(residual)
        if order > _LARGEST_FORMED and not is_near_singular:
            # Entries far below the largest are not had to their last bits, but the norm is.
            return x
        return formed().solve(y, False)

    def is_served() -> bool:
        """Whether the eigenvalues are good enough for results that cannot be refined."""
        diagonal = abs(total.outer([None if a is None else a.diagonal() for a in matrices]))
        is_graded = order <= _LARGEST_FORMED and diagonal.max() > _WIDEST_GRADING * diagonal.min()
        return not (is_near_singular or (is_graded and bound > 100 * abs(spectrum).min()))

    def pivots() -> Array:
        return spectrum if is_served() else formed().pivots()

    def inverse_diagonal() -> Array:
        if not is_served():
            return spinvdiag(formed())
        weights = [None if q is None else abs(q) ** 2 for q in vectors]
        return _applied(weights, orders, 1 / spectrum[:, None]).ravel()

    if is_near_singular and not spectrum.all() and order > _LARGEST_FORMED:
        formed()
    return Factors(order, dtype, solve, pivots, inverse_diagonal)


class _Sum:
    def __init__(
        self,
        matrices: Sequence[Array | None],
        scalars: Sequence[Any],
        orders: Sequence[int],
        uses: Sequence[Sequence[bool]],
    ) -> None:
        self._matrices, self._orders = matrices, orders
        self._terms = list(zip(scalars, uses, strict=True))

    def times(self, x: Array, absolute: bool = False) -> Array:
        """With `absolute`, each scalar and each entry of a matrix counts by its size."""
        matrices = [abs(a) if absolute and a is not None else a for a in self._matrices]
        return self._summed(
            lambda used: _applied(_picked(matrices, used), self._orders, x), absolute
        )

    def outer(self, vectors: Sequence[Array | None]) -> Array:
        """The diagonal of the sum, with these diagonals in place of the matrices."""
        return self._of(vectors, "diagonal")

    def bound(self, spectra: Sequence[Array | None]) -> float:
        """On the norm of the sum, from the eigenvalues of the matrices."""
        norms = [1.0 if each is None else float(abs(each).max()) for each in spectra]
        return sum(float(abs(s)) * math.prod(compress(norms, used)) for s, used in self._terms)

    def formed(self) -> Array:
        return self._of(self._matrices, "dense")

    def _of(self, parts: Sequence[Array | None], storage: str) -> Array:
        dtype = next(each.dtype for each in parts if each is not None)

        def term(used: Sequence[bool]) -> Array:
            picked = zip(_picked(parts, used), self._orders, strict=True)
            return np.asarray(
                kron([np.ones(n, dtype) if a is None else a for a, n in picked], storage)
            )

        return self._summed(term, False)

    def _summed(self, term: Callable[[Sequence[bool]], Array], absolute: bool) -> Array:
        terms = ((abs(s) if absolute else s) * term(used) for s, used in self._terms)
        return np.asarray(reduce(np.add, terms))


def _balanced(
    matrices: Sequence[Array | None],
    scalars: Sequence[Any],
    uses: Sequence[Sequence[bool]],
    dtype: DType,
) -> tuple[list[Array | None], list[Any]]:
    """Moves each matrix's magnitude to the scalars, so that parts are in range if the terms are."""
    exponents = [0 if a is None else math.frexp(abs(a).max())[1] for a in matrices]
    return (
        [None if a is None else shifted(a, -e) for a, e in zip(matrices, exponents, strict=True)],
        [
            dtype.type(shifted(np.array([s]), sum(compress(exponents, used)))[0])
            for s, used in zip(scalars, uses, strict=True)
        ],
    )


def _picked(parts: Sequence[Array | None], used: Sequence[bool]) -> list[Array | None]:
    return [part if is_used else None for part, is_used in zip(parts, used, strict=True)]


def _eigenpairs(a: Array, is_finite: bool) -> tuple[Array, Array]:
    if not is_finite:
        return np.full(len(a), np.nan, a.real.dtype), np.full_like(a, np.nan)
    values, vectors, failed = routine("heevd" if a.dtype.kind == "c" else "syevd", a.dtype)(a)
    if failed:
        raise np.linalg.LinAlgError("The eigenvalues of a Kronecker part do not converge.")
    return values, vectors


def _applied(matrices: Sequence[Array | None], orders: Sequence[int], y: Array) -> Array:
    """The Kronecker product of `matrices` times y. Each step moves an axis to the back."""
    z = y
    for a, order in zip(matrices, orders, strict=True):
        z = z.reshape(order, -1).T
        z = z if a is None else z @ a.T
    return z.reshape(y.shape[1], -1).T
