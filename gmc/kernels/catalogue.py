"""All kernels, and MatchPy's many-to-one matching of an operation against them."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import matchpy

from gmc.errors import OptionError, suggestion
from gmc.kernels import elementwise, products, solves, structured
from gmc.kernels.kernel import Condition, Kernel, Pattern
from gmc.kernels.kinds import Traits

CATALOGUE = (
    *products.KERNELS,
    *solves.KERNELS,
    *elementwise.OPTIONAL,
    *elementwise.KERNELS,
    *structured.OPTIONAL,
    *structured.KERNELS,
)
BY_NAME = {kernel.name: kernel for kernel in CATALOGUE}

_Assign = matchpy.Operation.new(":=", matchpy.Arity.binary, "Assign")
_Times = matchpy.Operation.new("*", matchpy.Arity.binary, "Times")
_Inverse = matchpy.Operation.new("inv", matchpy.Arity.unary, "Inverse")
_Transpose = matchpy.Operation.new("trans", matchpy.Arity.unary, "Transpose")


class _Operand(matchpy.Symbol):  # type: ignore[misc]
    def __init__(self, name: str, traits: Traits) -> None:
        super().__init__(name)
        self.traits = traits


def named(names: Iterable[str]) -> frozenset[Kernel]:
    """The kernels with these names, and the elementwise ones that every plan may use."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise OptionError(f"kernels must be a list of names such as ['gemm'], not {names!r}.")
    chosen = set(elementwise.KERNELS)
    for name in map(str, names):
        if name.lower() not in BY_NAME:
            hint = suggestion(name, BY_NAME) or f" Known: {', '.join(BY_NAME)}."
            raise OptionError(f"Unknown kernel '{name}'.{hint}")
        chosen.add(BY_NAME[name.lower()])
    return frozenset(chosen)


@cache
def matching(x: Traits, y: Traits | None, z: Traits, twins: bool = False) -> tuple[Kernel, ...]:
    """The kernels for z := x y, or z := x without y, in the catalogue's order.

    `twins` says that y is the transpose of x itself.
    """

    def operand(name: str, traits: Traits) -> Any:
        return _Inverse(_Operand(name, traits)) if traits.inverted else _Operand(name, traits)

    operations = [operand("x", x) if y is None else _Times(operand("x", x), operand("y", y))]
    if twins:
        operations.append(_Times(operand("x", x), _Transpose(operand("x", x))))
    subjects = (_Assign(_Operand("z", z), operation) for operation in operations)
    # MatchPy returns matches in no fixed order.
    found = {kernel for subject in subjects for kernel, _ in _matcher().match(subject)}
    return tuple(kernel for kernel in CATALOGUE if kernel in found)


@cache
def _matcher() -> Any:
    matcher = matchpy.ManyToOneMatcher()
    for kernel in CATALOGUE:
        for pattern in kernel.patterns:
            matcher.add(_matchpy_pattern(pattern), kernel)
    return matcher


def _matchpy_pattern(pattern: Pattern) -> Any:
    x, y, z = (matchpy.Wildcard.symbol(name, _Operand) for name in "XYZ")
    operation = {
        "X Y": _Times(x, y),
        "X^-1 Y": _Times(_Inverse(x), y),
        "X X^T": _Times(x, _Transpose(x)),
        "X^-1": _Inverse(x),
    }[pattern.form]
    conditions = {"X": pattern.x, "Y": pattern.y, "Z": pattern.z}
    constraints = [_constraint(name, test) for name, test in conditions.items() if test]
    return matchpy.Pattern(_Assign(z, operation), *constraints)


@cache
def _constraint(variable: str, test: Condition) -> Any:
    """One object per condition, so that the matcher tests it once for all kernels."""
    constraint = matchpy.CustomConstraint(lambda operand: test(operand.traits))
    return constraint.with_renamed_vars({"operand": variable})
