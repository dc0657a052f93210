"""Every error that gmc raises on purpose.

Each also derives from the standard type that a NumPy user would catch.
"""

from collections.abc import Iterable
from difflib import get_close_matches

from numpy.linalg import LinAlgError


class Error(Exception):
    """The base of all of gmc's errors."""


class FormulaError(Error, ValueError):
    """A formula is malformed."""


class ShapeError(FormulaError):
    """Shapes do not fit together, or an array does not have the declared shape."""


class DimensionError(ShapeError, LinAlgError):
    """A shape error for which `numpy.linalg` raises its own type."""


class PropertyError(FormulaError):
    """A property is unknown, contradicts the shape, or does not hold."""


class LimitError(FormulaError):
    """The input is larger than gmc accepts."""


class NoKernelError(Error, ValueError):
    """The allowed kernels cannot compute the formula."""


class OptionError(Error, ValueError):
    """An option has a value that gmc does not know."""


class FileError(Error, ValueError):
    """A file cannot be read or written, or its content is ambiguous."""


class ArgumentError(Error, TypeError):
    """An argument is missing, unexpected, or of a type that gmc cannot use."""


class TraceError(Error, TypeError):
    """`gmc.jit` met an operation that it cannot trace."""


class SingularMatrixError(Error, LinAlgError):
    """A matrix that the formula inverts is singular."""


class NotPositiveDefiniteError(PropertyError, LinAlgError):
    """A matrix that should be positive definite is not."""


class RankError(PropertyError, SingularMatrixError):
    """A matrix that is declared to have full rank does not."""


class BlasError(Error, RuntimeError):
    """The BLAS or LAPACK library cannot be used, or refused a call."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that proposes the nearest known word, or nothing."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = get_close_matches(word[:80].lower(), by_lower_case, n=1)
    return f" Did you mean '{by_lower_case[nearest[0]]}'?" if nearest else ""
