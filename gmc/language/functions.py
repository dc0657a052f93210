"""The functions that formula text may call, and the arguments that each takes."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

from gmc.algebra import expressions
from gmc.algebra.expressions import Expression, Literal
from gmc.algebra.structure import expressions as structures
from gmc.errors import FormulaError, suggestion

Argument = Expression | list["Argument"]


class _Function(NamedTuple):
    """`arrange` turns the arguments as written into those of `build`, or None if they are wrong."""

    build: Callable[..., Expression]
    arrange: Callable[[list[Argument]], list[Any] | None]
    usage: str


def _are_matrices(arguments: list[Argument]) -> bool:
    return all(isinstance(each, Expression) for each in arguments)


def _one(arguments: list[Argument]) -> list[Any] | None:
    return arguments if len(arguments) == 1 and _are_matrices(arguments) else None


def _several(arguments: list[Argument]) -> list[Any] | None:
    return arguments if len(arguments) > 1 and _are_matrices(arguments) else None


def _with_cutoff(count: int) -> Callable[[list[Argument]], list[Any] | None]:
    def arrange(arguments: list[Argument]) -> list[Any] | None:
        last = arguments[-1]
        if len(arguments) == count + 1 and isinstance(last, Literal):
            return [*arguments[:-1], last.value] if _are_matrices(arguments) else None
        return arguments if len(arguments) == count and _are_matrices(arguments) else None

    return arrange


def _line(arguments: list[Argument]) -> list[Any] | None:
    """NumPy's hstack takes a list and SciPy's block_diag does not, so either form will do."""
    first = arguments[0]
    blocks = first if len(arguments) == 1 and isinstance(first, list) else arguments
    return [blocks] if _are_matrices(blocks) else None


def _grid(arguments: list[Argument]) -> list[Any] | None:
    rows = arguments[0]
    if len(arguments) > 1 or not isinstance(rows, list):
        return None
    is_nested = all(isinstance(row, list) and _are_matrices(row) for row in rows)
    return arguments if is_nested or _are_matrices(rows) else None


_OF_ONE: dict[str, Callable[[Expression], Expression]] = {
    "inv": expressions.Inverse,
    "trans": expressions.Transpose,
    "transpose": expressions.Transpose,
    "conj": expressions.Conjugate,
    "adjoint": attrgetter("H"),
    "trace": expressions.trace,
    "tr": expressions.trace,
    "diag": expressions.diag,
    "logdet": expressions.logdet,
    "detsign": expressions.detsign,
    "det": structures.det,
}
_FUNCTIONS = {
    **{name: _Function(build, _one, "one argument") for name, build in _OF_ONE.items()},
    "kron": _Function(structures.kron, _several, "two or more factors, as in kron(A, B)"),
    "pinv": _Function(
        structures.pinv, _with_cutoff(1), "a matrix and perhaps a cutoff, as in pinv(A, 1e-10)"
    ),
    "lstsq": _Function(
        structures.lstsq,
        _with_cutoff(2),
        "two matrices and perhaps a cutoff, as in lstsq(A, b, 1e-10)",
    ),
    "block": _Function(structures.block, _grid, "a list of rows, as in block([[A, B], [C, 0]])"),
    "block_diag": _Function(
        lambda blocks: structures.block_diag(*blocks), _line, "blocks, as in block_diag(A, B)"
    ),
    "hstack": _Function(structures.hstack, _line, "blocks, as in hstack([A, B])"),
    "vstack": _Function(structures.vstack, _line, "blocks, as in vstack([A, B])"),
}


def called(name: str, arguments: list[Argument], is_operand: bool) -> Expression:
    """`is_operand` tells whether the formula also has an operand or a result of this name."""
    function = _FUNCTIONS.get(name.lower())
    if function is None:
        if is_operand and len(arguments) > 1:
            raise FormulaError(f"Unknown function '{name}'. For an entry, write {name}[0, 0].")
        hint = suggestion(name, _FUNCTIONS) or f" For a product, write {name}*(...)."
        raise FormulaError(f"Unknown function '{name}'.{hint}")
    arranged = function.arrange(arguments)
    if arranged is None:
        raise FormulaError(f"{name} takes {function.usage}.")
    return function.build(*arranged)
