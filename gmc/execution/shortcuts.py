"""Describes a call to the engine's dispatcher, which then repeats it without Python."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmc import engine
from gmc.codegen.routine import is_scalar
from gmc.planner.plan import Value
from gmc.runtime.library import Array, DType, Shape

# NumPy's flags for C and Fortran order.
_CONTIGUOUS = 0b11


@dataclass(frozen=True)
class Repeatable:
    """A call. The engine repeats those whose arguments have the same types and shapes.

    `sources` has each input's position among the arguments, or its value. The arguments at the
    positions in `fixed` must stay equal. The last few arguments may be given by their `names`, and
    the last `keywords` must be. With `any_length`, the arguments are a program's, and its stacks
    may have other lengths. The arrays at the positions in `contiguous` must stay so, by rows or by
    columns. With `narrow`, the results have that element type, and the inputs are widened.
    """

    arguments: Sequence[Any]
    names: Sequence[str | None]
    sources: Sequence[Any]
    returns_tuple: bool
    fixed: Sequence[int] = ()
    guards: tuple[Any, ...] = ()
    keywords: int = 0
    any_length: bool = False
    contiguous: Sequence[int] = ()
    narrow: DType | None = None

    @property
    def inputs(self) -> list[Any]:
        given = [self.arguments[each] if type(each) is int else each for each in self.sources]
        if self.narrow is None:
            return given
        wide = _wide(self.narrow)
        return [each.astype(wide) if type(each) is np.ndarray else each for each in given]

    def needs_no_conversion(self, values: Sequence[Value], ranks: bytes, dtype: DType) -> bool:
        """`ranks` has the dimensions of one member of each input."""
        return all(a.dtype.isnative for a in self.arguments if type(a) is np.ndarray) and all(
            _is_taken_as_it_is(*each, dtype)
            for each in zip(values, self.inputs, ranks, strict=True)
        )

    def open_lengths(self, leading: Shape) -> Shape:
        """The engine takes -n for the length of the stack's nth dimension from its end.

        A length of 1 stays, since it may broadcast.
        """
        if not self.any_length:
            return leading
        return tuple(size if size == 1 else n for n, size in enumerate(leading, -len(leading)))

    def shortcut(
        self,
        routine: Any,
        sources: Sequence[Any],
        input_ranks: bytes,
        output_ranks: bytes,
        stack: tuple[Any, ...] | None = None,
    ) -> Any:
        """These `sources` are those of the native routine's inputs."""
        return engine.native.Shortcut(
            routine,
            stack,
            tuple(map(self._expectation, range(len(self.arguments)))),
            tuple(self.names),
            tuple(sources),
            input_ranks,
            output_ranks,
            self.returns_tuple,
            self.guards,
            len(self.arguments) - self.keywords,
            None if self.narrow is None else (_wide(self.narrow), self.narrow),
        )

    def _expectation(self, position: int) -> tuple[type, Any, int, int, bytes]:
        argument = self.arguments[position]
        if type(argument) is not np.ndarray:
            return type(argument), argument if position in self.fixed else ..., 0, 0, b""
        shape = self.open_lengths(argument.shape[:-2]) + argument.shape[-2:]
        flags = argument.flags.num & _CONTIGUOUS if position in self.contiguous else 0
        return np.ndarray, ..., argument.dtype.num, flags, np.array(shape, np.intp).tobytes()


def _wide(dtype: DType) -> DType:
    return np.promote_types(dtype, np.float64)


def have_shapes(outputs: Sequence[Value], shapes: Sequence[Shape]) -> bool:
    """The engine can drop a result's dimensions of length 1, but not turn a column into a row."""
    return all(len(s) < 2 or s == value.shape for value, s in zip(outputs, shapes, strict=True))


def _is_taken_as_it_is(value: Value, given: Any, rank: int, dtype: DType) -> bool:
    if type(given) is not np.ndarray:
        return is_scalar(value) and type(given) in (float, np.float64, np.float32)
    if is_scalar(value):
        return given.ndim > rank and given.dtype == _wide(dtype)
    is_padded = not value.is_flat and rank == 1
    return given.dtype == dtype and not is_padded


def form_of(array: Array) -> bytes:
    """For `has_form`. The stride along a dimension of one entry means nothing."""
    strides = [step * (size > 1) for step, size in zip(array.strides, array.shape, strict=True)]
    return np.array([*array.shape, *strides], np.intp).tobytes()


def bytes_of(array: Array) -> bytes:
    """For `has_bytes`: the entries, with those of a matrix along its shorter stride."""
    is_by_columns = array.ndim == 2 and abs(array.strides[0]) < abs(array.strides[1])
    return array.tobytes("F" if is_by_columns or array.flags.f_contiguous else "C")


def _has_form(value: Any, dtype: DType, form: bytes) -> bool:
    return type(value) is np.ndarray and value.dtype == dtype and form_of(value) == form


def _has_bytes(array: Array, expected: bytes) -> bool:
    return bytes_of(array) == expected


def _are_finite(*values: Any) -> bool:
    return all(np.isfinite(each).all() for each in values)


has_form = engine.native.Shortcut.has_form if engine.native else _has_form
has_bytes = engine.native.Shortcut.has_bytes if engine.native else _has_bytes
are_finite = engine.native.Shortcut.are_finite if engine.native else _are_finite
