"""What a reader is asked for: which array of a file, and of what shape."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gmc.errors import FileError, suggestion
from gmc.runtime.library import Array, Shape

_TEXT_KINDS = ("char", "string", "sq_string")


class Variable(NamedTuple):
    """An entry of an archive. Only one of numbers has a `load`."""

    kind: str
    load: Callable[[], Array] | None = None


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

    def fitted(self, array: Array) -> Array:
        """A vector may lie either way, since most formats have no 1-D arrays."""
        self.require_fit(array.shape)
        is_turned = array.shape[-2:] not in self.shapes and self._is_vector(array.shape)
        return array.ravel() if is_turned else array

    def pick(self, variables: Mapping[str, Variable]) -> Array:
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


def densified(sparse: Any) -> Array:
    if hasattr(sparse, "check_format"):
        # toarray trusts the indices.
        sparse.check_format(full_check=True)
    return np.asarray(sparse.toarray())
