"""What a reader is asked for: which array of a file, and of what shape."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gmc.errors import FileError, suggestion
from gmc.runtime.library import Shape

_TEXT_KINDS = ("char", "string", "sq_string")


class Variable(NamedTuple):
    """An entry of an archive. Only one of numbers has a `load`."""

    kind: str
    load: Callable[[], Any] | None = None


@dataclass(frozen=True)
class Wanted:
    """`shapes` are those that the operand `name` accepts, and `key` is from PATH:KEY."""

    path: Path
    name: str
    shapes: list[Shape]
    key: str | None = None

    def require_fit(self, shape: Shape) -> None:
        """Headers are checked first, so that a wrong matrix is never loaded into memory.

        An array of more dimensions may be a stack, which is the program's to check.
        """
        if len(shape) <= 2 and shape not in self.shapes and not self._is_vector(shape):
            expected = " or ".join(map(str, self.shapes))
            raise FileError(
                f"{self.path} has the shape {shape}, but {self.name} must have {expected}."
            )

    def restored(self, shape: Shape) -> Shape:
        """As `require_fit`, for MATLAB and Octave, which drop the last dimensions that are 1."""
        member = next(each for each in self.shapes if len(each) == 2)
        if member[1] != 1 or 0 in shape or shape[-2:] == member or self._is_vector(shape):
            self.require_fit(shape)
            return shape
        if member == (1, 1):
            return (*shape, 1) if shape[-1] == 1 else (*shape, 1, 1)
        if shape[-1] != member[0] and len(shape) > 2:
            return shape
        if shape[-1] != member[0]:
            raise FileError(
                f"{self.path} has the shape {shape}, but {self.name} must have {member}. "
                f"A stack of such columns has their {member[0]} entries along its last dimension."
            )
        if shape[0] == member[0]:
            warnings.warn(
                f"{self.path} has the shape {shape}, which is ambiguous. It is read as a stack of "
                f"columns for {self.name}, each along the last dimension and not the first.",
                stacklevel=1,
            )
        return (*shape, 1)

    def fitted(self, array: Any) -> Any:
        """A vector may lie either way, since most formats have no 1-D arrays. It is made dense."""
        self.require_fit(array.shape)
        if not isinstance(array, np.ndarray):
            import scipy.sparse

            if hasattr(array, "check_format"):
                # SciPy's conversions trust the indices.
                array.check_format(full_check=True)
            if array.ndim == 2 and 1 not in array.shape:
                return scipy.sparse.csr_array(array)
            array = array.toarray()
        is_turned = array.shape[-2:] not in self.shapes and self._is_vector(array.shape)
        return array.ravel() if is_turned else array

    def pick(self, variables: Mapping[str, Variable]) -> Any:
        """Load the variable with the key, or the operand's name, or the only one but for text."""
        chosen = self.key or self.name
        others = [name for name, variable in variables.items() if variable.kind not in _TEXT_KINDS]
        if chosen not in variables and self.key is None and len(others) == 1:
            chosen = others[0]
        if chosen not in variables:
            listed = ", ".join(variables) or "none"
            hint = suggestion(chosen, variables) or f" Choose one with {self.name}={self.path}:KEY."
            raise FileError(f"{self.path} has no array '{chosen}'. It has: {listed}.{hint}")
        kind, load = variables[chosen]
        if load is None:
            raise FileError(f"In {self.path}, {chosen} is of type {kind}, not an array of numbers.")
        return load()

    def refuse_key(self) -> None:
        if self.key:
            raise FileError(f"{self.path} holds one array without a name. Remove ':{self.key}'.")

    def _is_vector(self, shape: Shape) -> bool:
        size = math.prod(shape)
        return size in shape and (size,) in self.shapes
