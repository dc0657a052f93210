"""The Python for each kernel: calls into `gmc.runtime`."""

from __future__ import annotations

from collections.abc import Callable

from gmc.algebra.properties import LOWER, SYMMETRIC, UNIT_DIAGONAL
from gmc.codegen import structured_steps
from gmc.codegen.buffers import overwritten
from gmc.codegen.routine import Routine, arithmetic, error_name, is_scalar
from gmc.kernels.kinds import PLAIN, Storage
from gmc.planner.plan import UNIT, Multiplier, Power, Step, View
from gmc.planner.ranges import Check


class StepCode:
    """Spells one step. `x`, `y` and `z` are oriented as in the kernel's pattern."""

    def __init__(self, step: Step, routine: Routine) -> None:
        self.step: Step = step
        self.routine = routine
        self.result: str = routine.names[step.result]
        views = (*step.special_first, View(step.result))
        *self.operands, self.z = (view.transpose() for view in views) if step.right_side else views

    @property
    def x(self) -> View:
        return self.operands[0]

    @property
    def y(self) -> View:
        return self.operands[-1]

    def lines(self) -> list[str]:
        return SPELLINGS[self.step.kernel](self)

    def array(self, view: View) -> str:
        """The view as it is held: a matrix, a 1-D array, or a factorization."""
        name = self.routine.names[view.value]
        is_same = view.value.is_flat or (view.properties & SYMMETRIC and view is not self.z)
        transpose = self.routine.transposes.get(view.value, f"{name}.T")
        return transpose if view.transposed and not is_same else name

    def matrix(self, view: View) -> str:
        if not view.value.is_flat:
            return self.array(view)
        return self.array(view) + ("[:, None]" if view.shape[1] == 1 else "[None]")

    def number(self, multiplier: Multiplier) -> str:
        return arithmetic(multiplier, self.base, "{} ** {}")

    def base(self, power: Power) -> str:
        entry = self.routine.names[power.value]
        entry = entry if is_scalar(power.value) else f"wide({entry}[0])"
        return f"{entry}.conjugate()" if power.conjugated else entry

    def call(self, *arguments: str, function: str = "") -> str:
        return f"{function or self.step.kernel}({', '.join(filter(None, arguments))})"

    def alpha(self) -> str:
        return "" if self.step.alpha == UNIT else f"alpha={self.number(self.step.alpha)}"

    def beta(self) -> str:
        return f"beta={self.number(self.step.beta)}" if self.step.addend else ""

    def triangle(self) -> str:
        flags = self.x.properties
        return f"lower={bool(flags & LOWER)}" + (", unit=True" if flags & UNIT_DIAGONAL else "")

    def name(self) -> str:
        return repr(error_name(self.x.value))

    def after_copy(self, *lines: str) -> list[str]:
        """Put the operand that the kernel overwrites into the result, unless it is there."""
        source = overwritten(self.step)
        if source is None or self.step in self.routine.memory.in_place:
            return list(lines)
        return [f"copy({self.array(source)}, {self.result})", *lines]


def _product(c: StepCode) -> list[str]:
    return c.after_copy(c.call(c.array(c.x), c.array(c.y), _out(c), c.alpha(), c.beta()))


def _matrix_product(c: StepCode) -> list[str]:
    return c.after_copy(c.call(c.matrix(c.x), c.matrix(c.y), c.matrix(c.z), c.alpha(), c.beta()))


def _outer_product(c: StepCode) -> list[str]:
    return c.after_copy(c.call(c.array(c.x), c.array(c.y), c.matrix(c.z), c.alpha(), c.beta()))


def _triangle_of_product(c: StepCode) -> list[str]:
    """The lower triangle is that of the result as written, whichever side matched."""
    operands = c.step.operands[:1] if c.step.kernel == "syrk" else c.step.operands
    return c.after_copy(c.call(*map(c.matrix, operands), c.result, c.alpha(), c.beta()))


def _triangular(c: StepCode) -> list[str]:
    return c.after_copy(c.call(c.array(c.x), _out(c), c.triangle(), c.alpha()))


def _driver(c: StepCode) -> list[str]:
    return c.after_copy(c.call(c.array(c.x), _out(c), c.name()))


def _entrywise(c: StepCode) -> list[str]:
    return [c.call(*map(c.array, c.operands), _out(c), c.alpha())]


def _axpy(c: StepCode) -> list[str]:
    assert c.step.addend
    beta = "" if c.step.beta == UNIT else c.beta()
    return [c.call(c.array(c.x), c.array(c.step.addend), c.result, c.alpha(), beta)]


def _diagadd(c: StepCode) -> list[str]:
    step = c.step
    assert step.addend
    added = c.number(step.alpha)
    if step.operands:
        added = c.array(c.x) if step.alpha == UNIT else f"{added} * {c.array(c.x)}"
    line = f"add_diagonal({added}, {c.result})"
    if step.beta == UNIT:
        return c.after_copy(line)
    return [f"scal({c.array(step.addend)}, {c.result}, {c.number(step.beta)})", line]


def _conj(c: StepCode) -> list[str]:
    if c.x.value.storage in (Storage.LU, Storage.LDL):
        return [f"{c.result} = {c.array(c.x)}.conjugated({c.result})"]
    return _entrywise(c)


def _fill(c: StepCode) -> list[str]:
    return [f"{c.result}.fill({c.number(c.step.alpha)})"]


def _out(c: StepCode) -> str:
    return c.array(c.z)


def _factor(c: StepCode) -> list[str]:
    return c.after_copy(f"{c.result} = {c.call(c.result, c.name())}")


def _scalar(c: StepCode) -> list[str]:
    total = " + ".join(map(c.number, c.step.summands)).replace("+ -", "- ")
    return [f"{c.result} = wide({total or 0})"]


def _headroom(c: StepCode) -> list[str]:
    step = c.step
    assert isinstance(step, Check)
    scalars = [f"({step.alpha.number!r}, 1)"] if step.alpha.number != 1 else []
    scalars += [f"({c.base(power)}, {power.exponent})" for power in step.alpha.powers]
    options = (
        c.array(step.addend) if step.addend else "",
        f"spread=[{', '.join(scalars)}]" if scalars else "",
        f"measure={step.measure!r}" if step.measure != "entries" else "",
        "lower=True" if step.lower else "",
    )
    arrays = (
        c.array(view)
        if view.value.storage in PLAIN
        else f"*{structured_steps.MODULE}.entries({c.array(view)})"
        for view in step.operands
    )
    return [c.call(f"[{', '.join(arrays)}]", c.result, *options)]


SPELLINGS: dict[str, Callable[[StepCode], list[str]]] = {
    **structured_steps.SPELLINGS,
    **dict.fromkeys(("dot", "gemv", "symv", "symm"), _product),
    **dict.fromkeys(("syrk", "syr2k", "gemmt"), _triangle_of_product),
    **dict.fromkeys(("trmv", "trmm", "trtrmm", "lumm", "trsv", "trsm", "trtrsm"), _triangular),
    **dict.fromkeys(("posv", "sysv", "gesv", "posv_mixed", "sysv_mixed", "gesv_mixed"), _driver),
    **dict.fromkeys(("diagmm", "diagsv", "permute", "scal", "full", "getri", "sytri"), _entrywise),
    **dict.fromkeys(("getrf", "sytrf"), _factor),
    **dict.fromkeys(("potrf", "poinv"), lambda c: c.after_copy(c.call(c.result, c.name()))),
    **dict.fromkeys(("getrs", "sytrs"), lambda c: c.after_copy(f"{c.array(c.x)}.solve({_out(c)})")),
    **dict.fromkeys(("trace", "logdet", "detsign"), _entrywise),
    "diagdot": lambda c: [c.call(*map(c.matrix, c.operands), c.result)],
    "gemm": _matrix_product,
    "ger": _outer_product,
    "lauum": lambda c: [f"copy({c.array(c.y)}, {c.result})", c.call(c.result)],
    "diaginv": lambda c: [f"reciprocal({c.array(c.x)}, {c.result})"],
    "trtri": lambda c: c.after_copy(c.call(c.result, c.triangle())),
    "geinv": lambda c: [c.call(c.array(c.x), c.result, c.name())],
    "half": lambda c: c.after_copy(c.call(c.result)),
    "copy": lambda c: c.after_copy(),
    "diag": lambda c: [f"copy({c.array(c.x)}.diagonal(), {c.result})"],
    "guard": lambda c: [c.call(*map(c.array, c.operands))],
    "headroom": _headroom,
    "conj": _conj,
    "axpy": _axpy,
    "diagadd": _diagadd,
    "fill": _fill,
    "scalar": _scalar,
}
