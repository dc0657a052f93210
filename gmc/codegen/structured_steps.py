"""The Python for the kernels of `gmc.structured`. Each returns a new value."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from gmc.algebra.properties import SEMIDEFINITE
from gmc.codegen.routine import error_name
from gmc.kernels import structured
from gmc.kernels.kinds import Storage
from gmc.planner.plan import View

if TYPE_CHECKING:
    from gmc.codegen.python_steps import StepCode

MODULE = "structured"


def _operand(c: StepCode, view: View) -> str:
    """A vector is passed as a matrix, and a diagonal as a 1-D array."""
    return c.matrix(view) if view.value.storage is Storage.DENSE else c.array(view)


def _call(c: StepCode, *arguments: str, function: str = "") -> list[str]:
    call = c.call(*arguments, function=f"{MODULE}.{function or c.step.kernel}")
    if c.step.result.is_flat:
        return [f"{c.result} = {MODULE}.flat({call}, dtype)"]
    return [f"{c.result} = {call}{'.T' * c.step.right_side}"]


def _plain(c: StepCode) -> list[str]:
    return _call(c, *(_operand(c, view) for view in c.operands), c.alpha())


def _composed(c: StepCode, *more: str) -> list[str]:
    parts = ", ".join(_operand(c, view) for view in c.operands)
    return _call(c, f"[{parts}]", *map(repr, c.step.detail), *more)


def _detailed(c: StepCode, *more: str, function: str = "") -> list[str]:
    return _call(c, _operand(c, c.x), *map(repr, c.step.detail), *more, function=function)


def _storage(c: StepCode) -> str:
    return repr(c.step.result.storage.name.lower())


def _toband(c: StepCode) -> list[str]:
    band = c.step.call.result.sparsity
    widths = [repr((band.below, band.above)), c.name()] if band and band.is_bound else []
    return _call(c, _operand(c, c.x), *widths)


def _factor(c: StepCode) -> list[str]:
    name = repr(error_name(c.step.result))
    return _call(c, c.array(c.x), name, "definite=True" * bool(c.x.properties & SEMIDEFINITE))


def _spadd(c: StepCode) -> list[str]:
    assert c.step.addend
    views = c.x, c.step.addend
    bands = [view.value for view in views if view.value.storage is Storage.BAND]
    reuse = "overwrite=True" * (len(bands) == 1 and c.routine.memory.dies_in(c.step, bands[0]))
    return _call(c, *map(c.array, views), c.alpha(), c.beta(), reuse)


SPELLINGS: dict[str, Callable[[StepCode], list[str]]] = {
    **{kernel.name: _plain for kernel in (*structured.OPTIONAL, *structured.KERNELS)},
    **dict.fromkeys(("gbtrf", "sptrf"), _factor),
    "toband": _toband,
    "spadd": _spadd,
    "spscal": lambda c: _call(c, c.array(c.x), c.number(c.step.alpha)),
    "spconj": lambda c: [f"{c.result} = {c.array(c.x)}.conj()"],
    "kron": lambda c: _composed(c, _storage(c)),
    "block": lambda c: _composed(c, _storage(c), "dtype"),
    "det": lambda c: _composed(c, "dtype"),
    "kronev": lambda c: _composed(c, repr(error_name(c.step.result))),
    **dict.fromkeys(("slice", "spslice"), lambda c: _detailed(c, _storage(c), function="part")),
    "regroup": lambda c: _detailed(c, repr(c.step.result.shape)),
    "pinv": _detailed,
}
