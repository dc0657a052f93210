"""The determinant of a product of powers of matrices, which may be singular."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gmc import errors
from gmc.runtime.library import Array, DType, routine
from gmc.structured.band_factors import gbtrf
from gmc.structured.factors import Factors, signed
from gmc.structured.sparse_factors import sptrf
from gmc.structured.values import Band, Scalar, shifted


def det(parts: Sequence[Any], powers: Sequence[int], dtype: DType) -> Scalar:
    """Mantissas and exponents are multiplied apart, so that only the result can overflow."""
    wide = np.promote_types(dtype, np.float64)
    sign, logarithm, exponent = wide.type(1), 0.0, 0
    with np.errstate(all="ignore"):
        for part, power in zip(parts, powers, strict=True):
            pivots = _pivots(part).astype(wide)
            if power < 0 and not pivots.all():
                raise errors.zero_pivot("An inverted matrix in a determinant", "LU")
            # The size of a complex number may overflow where its parts do not.
            _, exponents = np.frexp(np.maximum(abs(pivots.real), abs(pivots.imag)))
            pivots = shifted(pivots, -exponents)
            sign *= np.sign(pivots).prod() ** power
            logarithm += power * np.log2(2 * abs(pivots)).sum()
            exponent += power * int((exponents - 1).sum())
        whole = int(np.floor(logarithm)) if np.isfinite(logarithm) else 0
        size = np.ldexp(np.exp2(logarithm - whole), np.clip(exponent + whole, -9999, 9999))
        return dtype.type(sign * size if sign else 0)


def _pivots(x: Any) -> Array:
    """Numbers whose product is the determinant."""
    if np.ndim(x) < 2 and isinstance(x, np.ndarray | np.generic):
        return np.atleast_1d(x)
    if isinstance(x, np.ndarray):
        factors, swaps, _ = routine("getrf", x.dtype)(x)
        return signed(factors.diagonal(), int((swaps != np.arange(len(x))).sum()))
    try:
        f = x if isinstance(x, Factors) else (gbtrf if isinstance(x, Band) else sptrf)(x, "")
        return f.pivots().conj() if f.conjugated else f.pivots()
    except errors.SingularMatrixError:
        return np.zeros(1)
