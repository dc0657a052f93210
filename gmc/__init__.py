"""Compiles matrix formulas into the fastest sequence of BLAS and LAPACK calls.

The names below are the public interface; docs/api.md describes them. Submodules are internal.
"""

from typing import TYPE_CHECKING

from gmc.algebra.expressions import (
    Expression,
    Identity,
    Matrix,
    Scalar,
    Zero,
    detsign,
    diag,
    inv,
    logdet,
    trace,
)
from gmc.algebra.structure.expressions import (
    block,
    block_diag,
    det,
    hstack,
    kron,
    lstsq,
    pinv,
    vstack,
)
from gmc.compiler import compile
from gmc.engine import release_workspace
from gmc.errors import (
    ArgumentError,
    Error,
    FileError,
    FormulaError,
    LimitError,
    NoKernelError,
    NotPositiveDefiniteError,
    OptionError,
    PropertyError,
    ShapeError,
    SingularMatrixError,
    TraceError,
)
from gmc.planner.timemodel import TimeModel
from gmc.program import Program
from gmc.tracing.chains import multi_dot

if TYPE_CHECKING:
    from gmc.scanning.scan import scan
    from gmc.tracing.jit import jit
else:

    def __getattr__(name: str) -> object:
        """`jit` and `scan` have to know SciPy's functions, which are slow to import."""
        if name == "jit":
            from gmc.tracing.jit import jit as function
        elif name == "scan":
            from gmc.scanning.scan import scan as function
        else:
            raise AttributeError(f"module 'gmc' has no attribute {name!r}")
        globals()[name] = function
        return function


__version__ = "0.3.0"

__all__ = [
    "ArgumentError",
    "Error",
    "Expression",
    "FileError",
    "FormulaError",
    "Identity",
    "LimitError",
    "Matrix",
    "NoKernelError",
    "NotPositiveDefiniteError",
    "OptionError",
    "Program",
    "PropertyError",
    "Scalar",
    "ShapeError",
    "SingularMatrixError",
    "TimeModel",
    "TraceError",
    "Zero",
    "block",
    "block_diag",
    "compile",
    "det",
    "detsign",
    "diag",
    "hstack",
    "inv",
    "jit",
    "kron",
    "logdet",
    "lstsq",
    "multi_dot",
    "pinv",
    "release_workspace",
    "scan",
    "trace",
    "vstack",
]
