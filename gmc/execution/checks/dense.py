"""The tests of a full array's values."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gmc.algebra.expressions import Operand
from gmc.execution.checks.bands import band_mask, free_widths, is_regular_triangle
from gmc.runtime.library import Array, routine

# Times the order and the machine epsilon: what rounding in an earlier computation may leave.
_TOLERANCE = 100


def tolerance(a: Array) -> float:
    return float(_TOLERANCE * max(a.shape) * np.finfo(a.dtype).eps)


def _equals_reflection(a: Array, reflection: Array) -> bool:
    scale = np.sqrt(abs(a).max(axis=1))
    return bool((abs(a - reflection) <= tolerance(a) * np.outer(scale, scale)).all())


def _is_hermitian(a: Array, operand: Operand) -> bool:
    return _equals_reflection(a, a.conj().T)


def _is_definite(a: Array, operand: Operand, shift: float = 0.0) -> bool:
    potrf = routine("potrf", a.dtype)
    shifted = a + np.diag(np.full(len(a), shift, a.dtype))
    return _is_hermitian(a, operand) and potrf(shifted, overwrite_a=True)[1] == 0


def _is_semidefinite(a: Array, operand: Operand) -> bool:
    return not a.any() or _is_definite(a, operand, tolerance(a) * float(abs(a).max()))


def _has_full_rank(a: Array, operand: Operand) -> bool:
    """By a condition estimate after equilibration, so that bad scaling alone does not fail."""
    if is_regular_triangle(a):
        return True
    tall = a if len(a) >= a.shape[1] else a.T
    for axis in (0, 1):
        largest = abs(tall).max(axis=axis, keepdims=True)
        tall = tall / np.where(largest > 0, largest, 1)
    square = tall
    if len(tall) > tall.shape[1]:
        square = np.triu(routine("geqrf", tall.dtype)(tall)[0][: tall.shape[1]])
    getrf, gecon = routine("getrf", square.dtype), routine("gecon", square.dtype)
    factors, _, failed = getrf(square)
    norm = abs(square).sum(axis=0).max()
    return not failed and bool(gecon(factors, norm)[0] > np.finfo(a.dtype).eps)


def _has_orthonormal_columns(a: Array, operand: Operand) -> bool:
    # For complex data, "orthogonal" may be meant with or without conjugation.
    transposes = (a.conj().T,) if "Unitary" in operand.declared else (a.conj().T, a.T)
    identity = np.eye(a.shape[1])
    return any(abs(other @ a - identity).max() <= tolerance(a) for other in transposes)


def _is_permutation(a: Array, operand: Operand) -> bool:
    ones = a == 1
    return bool(np.count_nonzero(a) == len(a) and ones.any(axis=0).all() and ones.any(axis=1).all())


def _is_positive(a: Array, operand: Operand) -> bool:
    """Positive wherever the declared structure leaves room for an entry."""
    free = band_mask(a.shape, *free_widths(operand)) if a.ndim == 2 else ...
    return bool((a[free].real > 0).all() and not a.imag.any())


Test = Callable[[Any, Operand], bool]

TESTS: dict[str, Test] = {
    "UnitDiagonal": lambda a, _: bool((abs(a.diagonal() - 1) <= tolerance(a)).all()),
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
# The same for a diagonal that is given as a 1-D array.
DIAGONAL_TESTS: dict[str, Test] = {
    **dict.fromkeys(("UnitDiagonal", "Permutation"), lambda d, _: bool((d == 1).all())),
    "Hermitian": lambda d, _: not d.imag.any(),
    **dict.fromkeys(("SPD", "HPD", "Positive"), _is_positive),
    **dict.fromkeys(("SPSD", "HPSD"), lambda d, _: bool((d == abs(d)).all())),
    **dict.fromkeys(("FullRank", "Non-singular"), lambda d, _: bool(d.all())),
    **dict.fromkeys(
        ("Orthogonal", "Unitary", "OrthogonalColumns", "OrthogonalRows"),
        lambda d, _: bool((abs(abs(d) - 1) <= tolerance(d)).all()),
    ),
}
