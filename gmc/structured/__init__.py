"""The kernels for sparse and banded and composed matrices, and for least squares.

Plans and the Python that `gmc emit` writes call them, so every release keeps these names. A value
is a dense 2-D array, a diagonal as a 1-D array, a `csr_array` or `csc_array`, a band, factors or a
pseudo-inverse. Operands share one element type, which results keep. No function changes an operand
unless it is told to, and only `sparse`, `part`, `regroup` and `todense` may return its memory.
"""

from gmc.structured.arguments import measure, sparse
from gmc.structured.band_factors import gbtrf
from gmc.structured.compositions import block, flat, kron, part, regroup, sparse_diagonal
from gmc.structured.determinants import det
from gmc.structured.elementwise import entries, rowdivide, rowscale, spadd, spdiag, spscal
from gmc.structured.factors import spdetsign, spinv, spinvdiag, splogdet, sptrs
from gmc.structured.least_squares import gels, pinv
from gmc.structured.products import gbgbmm, gbmm, spdiagdot, spgemm, spgemm_dense, spmm
from gmc.structured.sparse_factors import sptrf
from gmc.structured.spectra import kronev
from gmc.structured.storage import toband, todense, tosparse

__all__ = [
    "block",
    "det",
    "entries",
    "flat",
    "gbgbmm",
    "gbmm",
    "gbtrf",
    "gels",
    "kron",
    "kronev",
    "measure",
    "part",
    "pinv",
    "regroup",
    "rowdivide",
    "rowscale",
    "spadd",
    "sparse",
    "sparse_diagonal",
    "spdetsign",
    "spdiag",
    "spdiagdot",
    "spgemm",
    "spgemm_dense",
    "spinv",
    "spinvdiag",
    "splogdet",
    "spmm",
    "spscal",
    "sptrf",
    "sptrs",
    "toband",
    "todense",
    "tosparse",
]
