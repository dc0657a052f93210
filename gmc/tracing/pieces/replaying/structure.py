"""Finds exact structure in an operand, which costs little beside a product of two matrices."""

import numpy as np
import scipy.linalg

from gmc.runtime.library import Array

IDENTITY = ("Identity",)


def structure_of(a: Array) -> tuple[str, ...]:
    # A look at four entries rules out nearly every general matrix.
    pairs = (a[0, 1], a[1, 0]), (a[0, -1], a[-1, 0])
    is_triangular = not any(above for above, _ in pairs) or not any(below for _, below in pairs)
    if not (is_triangular or all(x == y for x, y in pairs)):
        return ()
    below, above = scipy.linalg.bandwidth(a)
    if not below and not above:
        return IDENTITY if (a.diagonal() == 1).all() else ("Diagonal",)
    if not below or not above:
        return ("LowerTriangular" if below else "UpperTriangular",)
    return ("Symmetric",) if scipy.linalg.issymmetric(a) else ()


def has_structure(a: Array, expected: tuple[str, ...]) -> bool:
    """A diagonal matrix is symmetric and triangular too."""
    found = structure_of(a)
    return found in (expected, IDENTITY) or (found == ("Diagonal",) and expected != IDENTITY)


def symmetrized(a: Array) -> Array:
    """Rounding would else hide from the next pass that a result is symmetric."""
    mean = np.add(a, a.T, out=np.empty_like(a))
    mean *= 0.5
    return mean
