"""What every emitter needs to know about a run of steps: memory, names and checks."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from gmc.algebra.expressions import written_range
from gmc.algebra.properties import DIAGONAL, SYMMETRIC, UNIT_DIAGONAL
from gmc.algebra.terms import decorated
from gmc.codegen.buffers import Memory
from gmc.codegen.names import Namespace
from gmc.codegen.scalings import ScaledProduct
from gmc.kernels.kinds import Storage
from gmc.planner.plan import UNIT, Multiplier, Plan, Power, Step, Value, View

_DETERMINANTS = ("logdet", "detsign")


def interface_names(plan: Plan, namespace: Namespace) -> dict[Value, str]:
    """Names for the inputs, the outputs, and the constants that the setup hands over."""
    named = (*plan.inputs, *plan.outputs)
    identifiers = namespace.claim_all(name for name, _ in named)
    names = dict(zip((value for _, value in named), identifiers, strict=True))
    names.update(
        (value, namespace.temporary()) for value in handed_over(plan) if value not in names
    )
    return names


def handed_over(plan: Plan) -> list[Value]:
    """The constant values that each call needs."""
    used = [value for step in plan.steps for value in step.uses()]
    used += [value for _, value in plan.outputs]
    return [value for value in dict.fromkeys(used) if value.constant]


class Divisors:
    """Goes through the steps in order, and knows which diagonals cannot hold a zero."""

    def __init__(self) -> None:
        self._checked: set[Value] = set()

    def new_in(self, step: Step) -> list[Value]:
        """The values whose diagonal `step` divides by, and that no earlier step has checked."""
        divisors = [power.value for power in step.powers() if power.exponent < 0]
        # A singular matrix is an error here as it is in a factorization.
        is_unfactored = step.kernel in _DETERMINANTS and step.operands[0].properties & DIAGONAL
        if isinstance(step, ScaledProduct) and step.diagonal.inverted:
            divisors.append(step.diagonal.value)
        if step.entry.divides or is_unfactored:
            divisors.append(step.special_first[0].value)
        new = [
            value
            for value in dict.fromkeys(divisors)
            if value not in self._checked and not value.properties & UNIT_DIAGONAL
        ]
        self._checked.update(new, [step.result] if step.kernel == "potrf" else [])
        return new


class Routine:
    """Values that share a buffer share a name, as the code overwrites one with the next."""

    def __init__(
        self,
        steps: Sequence[Step],
        results: Sequence[Value],
        known: Mapping[Value, str],
        namespace: Namespace,
    ) -> None:
        self.steps = steps
        self.namespace = namespace
        self.memory = Memory(steps, frozenset(results))
        self.names = dict(known)
        # The names of the transposes that are kept.
        self.transposes: dict[Value, str] = {}
        for buffer in dict.fromkeys(self.memory.buffer_of.values()):
            name = known.get(buffer.steps[-1].result) or namespace.temporary()
            self.names.update((step.result, name) for step in buffer.steps)
        self.new_divisors = Divisors().new_in

    def equation(self, step: Step) -> str:
        """The step in the paper's notation."""
        product = " ".join(map(self._written, step.operands))
        if step.kernel == "guard":
            return f"accept {self._written(step.operands[1])} if it is accurate"
        if step.kernel == "headroom":
            return f"check the range of {product or 'the scalars'}"
        if step.kernel in ("slice", "spslice"):
            product += f"[{', '.join(map(written_range, step.detail, step.operands[0].shape))}]"
        elif step.entry.function:
            is_list = step.kernel in ("kron", "block", "kronev", "det")
            product = ", ".join(map(self._written, step.operands)) if is_list else product
            product = f"{step.entry.function}({product})"
        elif step.kernel == "copy" and step.operands[0].shape != step.result.shape:
            product = f"diag({product})"
        elif step.kernel == "syr2k":
            product = f"({product} + ({product})^T)"
        terms = [self._scaled(each, "") for each in step.summands]
        if step.kernel != "scalar":
            terms.append(self._scaled(step.alpha, product or "I"))
        if step.addend:
            terms.insert(0, self._scaled(step.beta, self._written(step.addend)))
        return f"{self.names[step.result]} := {' + '.join(terms).replace('+ -', '- ') or 0}"

    def _written(self, view: View) -> str:
        transposed = view.transposed and not view.properties & SYMMETRIC
        return decorated(self.names[view.value], transposed, False, view.inverted)

    def _scaled(self, multiplier: Multiplier, text: str) -> str:
        if text and multiplier in (UNIT, Multiplier(-1.0)):
            return text if multiplier == UNIT else f"-{text}"

        def base(power: Power) -> str:
            return decorated(self.names[power.value], False, power.conjugated, False)

        return f"{arithmetic(multiplier, base, '{}^{}', '{:g}'.format)} {text}".rstrip()


def arithmetic(
    multiplier: Multiplier,
    base: Callable[[Power], str],
    raised: str,
    literal: Callable[[complex], str] = repr,
) -> str:
    """A multiplier as an expression. `raised` is the language's template for a power."""
    text = literal(multiplier.number)
    for position, power in enumerate(sorted(multiplier.powers, key=lambda p: p.exponent < 0)):
        count = abs(power.exponent)
        factor = base(power) if count == 1 else raised.format(base(power), count)
        if position == 0 and power.exponent > 0 and multiplier.number in (1, -1):
            text = factor if multiplier.number == 1 else f"-{factor}"
        else:
            text += f" {'*' if power.exponent > 0 else '/'} {factor}"
    return text


def error_name(value: Value) -> str:
    return value.label or "An intermediate result"


def is_scalar(value: Value) -> bool:
    return value.storage is Storage.SCALAR
