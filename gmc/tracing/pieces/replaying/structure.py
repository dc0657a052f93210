"""Finds exact structure in an operand, which costs little beside a product of two matrices."""

import numpy as np
import scipy.linalg

from gmc import structured
from gmc.runtime.library import Array
from gmc.tracing import costs
from gmc.tracing.nodes import BLAS_TYPES
from gmc.tracing.pieces.recording.script import Script
from gmc.tracing.structure.dense import is_band

IDENTITY, SYMMETRIC = ("Identity",), ("Symmetric",)


def structure_of(a: Array) -> tuple[str, ...]:
    # A look at four entries rules out nearly every general matrix.
    pairs = (a[0, 1], a[1, 0]), (a[0, -1], a[-1, 0])
    is_triangular = not any(above for above, _ in pairs) or not any(below for _, below in pairs)
    if not (is_triangular or all(x == y for x, y in pairs)):
        return ()
    _, below, above = structured.measure(a)
    if not below and not above:
        return IDENTITY if (a.diagonal() == 1).all() else ("Diagonal",)
    if is_band(below, above, a.shape):
        return (f"Banded({below}, {above})",)
    if not below or not above:
        return ("LowerTriangular" if below else "UpperTriangular",)
    return SYMMETRIC if scipy.linalg.issymmetric(a) else ()


def carries_symmetry(script: Script) -> bool:
    """Whether a pass as written could lose what the next one's plan would gain by."""
    arrays = [each.sample for each in script.carried if type(each.sample) is np.ndarray]
    return any(
        a.size >= costs.FEWEST_INSPECTED
        and a.shape == (len(a),) * 2
        and a.dtype in BLAS_TYPES
        and has_structure(a, SYMMETRIC)
        for a in arrays
    )


def has_structure(a: Array, expected: tuple[str, ...]) -> bool:
    """A diagonal matrix is triangular too."""
    if expected == SYMMETRIC:
        return bool(scipy.linalg.issymmetric(a))
    found = structure_of(a)
    return found in (expected, IDENTITY) or (found == ("Diagonal",) and expected != IDENTITY)


def symmetrized(a: Array) -> Array:
    """Rounding would else hide from the next pass that a result is symmetric."""
    mean = np.add(a, a.T, out=np.empty_like(a))
    mean *= 0.5
    return mean
