"""Every error that gmc raises on purpose.

Each also derives from the standard type that a NumPy user would catch.
"""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import SupportsInt

from numpy.linalg import LinAlgError


class Error(Exception):
    """The base of all of gmc's errors.

    `member` is the index of the culprit in a stack, and `step` that of its item in a scan.
    """

    member: tuple[int, ...] = ()
    step: int | None = None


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
    """`gmc.jit` or `gmc.scan` met an operation that it cannot trace."""


class SingularMatrixError(Error, LinAlgError):
    """A matrix that the formula inverts is singular."""


class NotPositiveDefiniteError(PropertyError, LinAlgError):
    """A matrix that should be positive definite is not."""


class RankError(PropertyError, SingularMatrixError):
    """A matrix that is declared to have full rank does not."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that proposes the nearest known word, or nothing."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = get_close_matches(word[:80].lower(), by_lower_case, n=1)
    return f" Did you mean '{by_lower_case[nearest[0]]}'?" if nearest else ""


def zero_diagonal(name: str, position: int | None) -> SingularMatrixError:
    """A scalar has no position."""
    if position is None:
        return SingularMatrixError(f"Cannot divide by {name}: it is zero.")
    return SingularMatrixError(f"{name} is singular: its diagonal is zero at index {position}.")


def zero_pivot(name: str, method: str) -> SingularMatrixError:
    return SingularMatrixError(f"{name} is singular: its {method} factorization has a zero pivot.")


def not_definite(name: str, position: int) -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(
        f"{name} is singular or not positive definite: "
        f"its Cholesky factorization fails at index {position}."
    )


def inaccurate() -> SingularMatrixError:
    return SingularMatrixError("The low-rank update is too ill conditioned to use.")


def in_member(error: Error, index: Iterable[SupportsInt]) -> Error:
    """The same error, for one member of a stack."""
    member = tuple(map(int, index))
    place = member[0] if len(member) == 1 else member
    located = type(error)(f"{error} This is member {place} of the stack.")
    located.member = member
    return located


def in_step(error: Error, step: int) -> Error:
    """The same error, for one step of a scan."""
    located = type(error)(f"{error} This is step {step} of the scan.")
    located.member, located.step = error.member, step
    return located
