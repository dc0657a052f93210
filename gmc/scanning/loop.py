"""The Python loop, and the arrays that collect the outputs of all steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from gmc.errors import ArgumentError, Error, ShapeError, SingularMatrixError, in_step
from gmc.runtime.library import Array, Shape
from gmc.scanning.nests import Form, Kind, join, kind_of, numbers_in, paths


class Loop:
    """A scan on its way. The sequences are held in the order of the steps."""

    def __init__(self, state: Any, sequences: Any, length: int | None, reverse: bool) -> None:
        self.state_form, self.state = numbers_in(state, "state")
        self.item_form, sequences = numbers_in(sequences, "sequences")
        self.length = _length_of(self.item_form, sequences, length)
        self._order = slice(None, None, -1 if reverse else 1)
        self.sequences = [each[self._order] for each in sequences]
        self.item = tuple([Kind(each.shape[1:], each.dtype) for each in sequences])
        # The indices of the items that are still to come.
        self.remaining = range(self.length)[self._order]
        self._output_form: Form = None
        self._outputs: list[Array] | None = None
        self._last_described: object = None

    def results(self) -> tuple[Any, Any]:
        outputs = join(self._output_form, iter(self._outputs or ()))
        return join(self.state_form, iter(self.state)), outputs

    def rest_of_outputs(self, form: Form, kinds: Sequence[Kind]) -> list[Array]:
        """Where the remaining steps put outputs of these kinds."""
        done = self.length - len(self.remaining)
        if self._outputs is None:
            self._output_form = form
            self._outputs = [np.empty((self.length, *each.shape), each.dtype) for each in kinds]
        elif form != self._output_form:
            raise self._changed(ArgumentError("The output must keep its structure."))
        for position, (shape, element, _) in enumerate(kinds if done else ()):
            array = self._outputs[position]
            dtype = np.promote_types(array.dtype, element)
            if shape != array.shape[1:] or dtype != array.dtype:
                self._require_shape(form, "output", position, array.shape[1:], shape)
                self._outputs[position] = wider = np.empty((self.length, *shape), dtype)
                for row, earlier in zip(
                    wider[self._order, None], array[self._order][:done], strict=False
                ):
                    row[...] = earlier
        return [each[self._order][done:] for each in self._outputs]

    def advance(self, step: Callable[..., Any]) -> None:
        """One step in Python. It works on copies, so that it may change them."""
        done = self.length - len(self.remaining)
        try:
            state, form, outputs = self._call(step, [each[done] for each in self.sequences])
        except np.linalg.LinAlgError as error:
            raise self._located(error) from (None if isinstance(error, Error) else error)
        for position, (before, after) in enumerate(zip(self.state, state, strict=True)):
            shapes = getattr(before, "shape", ()), getattr(after, "shape", ())
            if shapes[0] != shapes[1]:
                self._require_shape(self.state_form, "state", position, *shapes)
        described = form, [(getattr(a, "shape", ()), getattr(a, "dtype", type(a))) for a in outputs]
        if described != self._last_described:
            self.rest_of_outputs(form, list(map(kind_of, outputs)))
            self._last_described = described
        for array, output in zip(self._outputs or (), outputs, strict=True):
            array[self.remaining[0]] = output
        self.state, self.remaining = state, self.remaining[1:]

    def finish(self, step: Callable[..., Any]) -> None:
        while self.remaining:
            self.advance(step)
        if self._outputs is None:
            # Without an item, only a trial can tell what the outputs would be.
            with suppress(np.linalg.LinAlgError, LookupError), np.errstate(all="ignore"):
                _, form, outputs = self._call(
                    step, [np.zeros(k.shape, k.dtype)[()] for k in self.item]
                )
                self.rest_of_outputs(form, list(map(kind_of, outputs)))
        self.state = _copies(self.state)

    def _call(
        self, step: Callable[..., Any], item: Sequence[Any]
    ) -> tuple[list[Any], Form, list[Any]]:
        returned = step(
            join(self.state_form, iter(_copies(self.state))),
            join(self.item_form, iter(_copies(item))),
        )
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise ArgumentError(
                "The step must return a pair: the next state, and its output or None."
            )
        form, state = numbers_in(returned[0], "state", self.state_form)
        if form != self.state_form:
            before, after = (
                ", ".join(paths(each, "state")) or "None" for each in (self.state_form, form)
            )
            raise self._changed(
                ArgumentError(
                    f"The state must keep its structure and its containers' types, but "
                    f"{before} became {after}."
                )
            )
        return state, *numbers_in(returned[1], "output", self._output_form)

    def _require_shape(
        self, form: Form, root: str, position: int, before: Shape, after: Shape
    ) -> None:
        """A value may only spread, as a first state that all series share does."""
        pairs = zip(reversed(before), reversed(after), strict=False)
        if len(before) > len(after) or any(a not in (1, b) for a, b in pairs):
            name = paths(form, root)[position]
            raise self._changed(
                ShapeError(f"{name} must keep its shape, but {before} became {after}.")
            )

    def _changed(self, error: Error) -> Error:
        return in_step(error, self.remaining[0]) if self.remaining else error

    def _located(self, error: np.linalg.LinAlgError) -> Exception:
        if isinstance(error, Error):
            return self._changed(error)
        if "singular" in str(error).lower():
            return self._changed(SingularMatrixError(f"{str(error).rstrip('.')}."))
        error.add_note(f"This is step {self.remaining[0]} of the scan.")
        return error


def _copies(leaves: Sequence[Any]) -> list[Any]:
    return [each.copy("K") if type(each) is np.ndarray else each for each in leaves]


def _length_of(form: Form, sequences: Sequence[Any], length: Any) -> int:
    if length is not None and (
        not isinstance(length, int | np.integer) or type(length) is bool or length < 0
    ):
        raise ArgumentError(f"length must be a whole number from 0 on, not {length!r}.")
    lengths = [len(each) if type(each) is np.ndarray and each.ndim else None for each in sequences]
    if None in lengths:
        name = paths(form, "sequences")[lengths.index(None)]
        raise ShapeError(
            f"{name} is a number, but needs a first axis for the steps. "
            "A list is no array here: it holds several sequences."
        )
    distinct = {*lengths, length} - {None}
    if not distinct:
        raise ArgumentError("Without sequences, scan needs a length.")
    if len(distinct) > 1:
        listed = [
            f"{name} has {each}"
            for name, each in zip(paths(form, "sequences"), lengths, strict=True)
        ]
        listed += [] if length is None else [f"length is {length}"]
        raise ShapeError(f"The numbers of steps differ: {', '.join(listed)}.")
    return int(distinct.pop())  # type: ignore[arg-type]
