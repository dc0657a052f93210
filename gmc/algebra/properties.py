"""Matrix properties, their names, and what each implies.

A set of properties is a plain int of the flags below, because the planner's inner loop cannot
afford `enum.Flag`. Definiteness and orthogonality are meant in the Hermitian sense; for a REAL
matrix that is the familiar one.
"""

import re
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import NamedTuple

from gmc.errors import PropertyError, suggestion

Shape = tuple[int, int]

LOWER = 1 << 0
UPPER = 1 << 1
UNIT_DIAGONAL = 1 << 2
SYMMETRIC = 1 << 3
HERMITIAN = 1 << 4
SEMIDEFINITE = 1 << 5
FULL_RANK = 1 << 6
ORTHOGONAL_COLUMNS = 1 << 7
ORTHOGONAL_ROWS = 1 << 8
PERMUTATION = 1 << 9
REAL = 1 << 10
SQUARE = 1 << 11

DIAGONAL = LOWER | UPPER
DEFINITE = SEMIDEFINITE | FULL_RANK
ORTHOGONAL = ORTHOGONAL_COLUMNS | ORTHOGONAL_ROWS

_FLAGS_BY_NAME = {
    "Square": SQUARE,
    "Diagonal": DIAGONAL,
    "LowerTriangular": LOWER,
    "UpperTriangular": UPPER,
    "UnitDiagonal": UNIT_DIAGONAL,
    "Symmetric": SYMMETRIC | SQUARE,
    "Hermitian": HERMITIAN | SQUARE,
    "SPD": DEFINITE | SQUARE,
    "SPSD": SEMIDEFINITE | SQUARE,
    "HPD": DEFINITE | SQUARE,
    "HPSD": SEMIDEFINITE | SQUARE,
    "FullRank": FULL_RANK,
    "Non-singular": FULL_RANK | SQUARE,
    "Orthogonal": ORTHOGONAL | SQUARE,
    "Unitary": ORTHOGONAL | SQUARE,
    "OrthogonalColumns": ORTHOGONAL_COLUMNS,
    "OrthogonalRows": ORTHOGONAL_ROWS,
    "Permutation": PERMUTATION | SQUARE,
    "Positive": 0,
    "Tridiagonal": 0,
    "Banded": 0,
    "Hessenberg": 0,
    "Sparse": 0,
    "RowPanel": 0,
    "ColumnPanel": 0,
}
NAMES = tuple(_FLAGS_BY_NAME)
_NOT_WIDE = ("OrthogonalColumns", "ColumnPanel")
_NOT_TALL = ("OrthogonalRows", "RowPanel")


def _spelling(name: str) -> str:
    return re.sub(r"[-_ ]", "", name).lower()


_NAMES_BY_SPELLING = {_spelling(name): name for name in NAMES}


class Declarations(NamedTuple):
    names: frozenset[str]
    widths: tuple[int, int] | None
    density: float | None


def declarations(properties: Iterable[object], shape: Shape, operand: str) -> Declarations:
    """Also reads the numbers in Banded(below, above) and Sparse(density)."""
    names: list[object] = []
    bands: list[tuple[int, int]] = []
    density = None
    for given in properties:
        found = re.fullmatch(r"([\w -]+)\((.*)\)\s*", given) if isinstance(given, str) else None
        names.append(found[1] if found else given)
        if not found:
            continue
        name, numbers = _spelling(found[1]), found[2]
        if name == "banded" and (band := re.fullmatch(r" *(\d{1,9}) *, *(\d{1,9}) *", numbers)):
            bands.append((int(band[1]), int(band[2])))
        elif name == "sparse" and 0 <= _number(numbers) <= 1:
            density = _number(numbers)
        else:
            raise PropertyError(
                f"{operand} cannot be {given}. Write Banded(1, 2) for one diagonal below the main "
                "one and two above, and Sparse(0.01) for one entry in a hundred."
            )
    canonical = declared_names(names, shape, operand)
    bands += [(1, 1)] * ("Tridiagonal" in canonical)
    below, above = zip((shape[0] - 1, shape[1] - 1), *bands, strict=True)
    return Declarations(canonical, (min(below), min(above)) if bands else None, density)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return -1.0


def declared_names(names: Iterable[object], shape: Shape, operand: str) -> frozenset[str]:
    """Return the canonical spellings, refusing unknown names and impossible shapes."""
    rows, columns = shape
    canonical = set()
    for given in names:
        name = _NAMES_BY_SPELLING.get(_spelling(given)) if isinstance(given, str) else None
        if name is None:
            hint = suggestion(str(given), NAMES) or f" Known: {', '.join(NAMES)}."
            raise PropertyError(f"{operand} has the unknown property {given!r}.{hint}")
        if (
            (_FLAGS_BY_NAME[name] & SQUARE and rows != columns)
            or (name in _NOT_WIDE and columns > rows)
            or (name in _NOT_TALL and rows > columns)
        ):
            raise PropertyError(f"{operand} is {rows} x {columns}, so it cannot be {name}.")
        canonical.add(name)
    return frozenset(canonical)


@lru_cache(maxsize=1024)
def declared_flags(names: frozenset[str], shape: Shape, real: bool) -> int:
    """Return all that the declared `names` imply for a real or a complex operand."""
    flags = REAL if real else 0
    for name in names:
        flags |= _FLAGS_BY_NAME[name]
    if not real and "Unitary" not in names and flags & ORTHOGONAL:
        # For complex data "orthogonal" may mean Q^T Q = I or Q^H Q = I. Both give full rank.
        flags = flags & ~ORTHOGONAL | FULL_RANK
    flags = closure(flags, shape)
    if "Positive" in names:
        flags |= REAL | (DEFINITE if has(flags, DIAGONAL | SQUARE) else 0)
    return closure(flags, shape)


def has(flags: int, wanted: int) -> bool:
    return flags & wanted == wanted


def closure(flags: int, shape: Shape) -> int:
    """Add everything that `flags` and the shape imply."""
    if shape[0] != shape[1]:
        return _implied(flags & ~SQUARE)
    return _implied(flags | SQUARE | (DIAGONAL if shape[0] == 1 else 0))


_IMPLICATIONS = (
    (PERMUTATION, ORTHOGONAL | REAL),
    (ORTHOGONAL_COLUMNS, FULL_RANK),
    (ORTHOGONAL_ROWS, FULL_RANK),
    (ORTHOGONAL_COLUMNS | SQUARE, ORTHOGONAL_ROWS),
    (ORTHOGONAL_ROWS | SQUARE, ORTHOGONAL_COLUMNS),
    (SEMIDEFINITE, HERMITIAN),
    (DIAGONAL | SQUARE, SYMMETRIC),
    (SYMMETRIC | REAL, HERMITIAN),
    (HERMITIAN | REAL, SYMMETRIC),
    (SYMMETRIC | HERMITIAN, REAL),
    (SYMMETRIC | LOWER, UPPER),
    (SYMMETRIC | UPPER, LOWER),
    (HERMITIAN | LOWER, UPPER),
    (HERMITIAN | UPPER, LOWER),
    (UNIT_DIAGONAL | LOWER, FULL_RANK),
    (UNIT_DIAGONAL | UPPER, FULL_RANK),
    (UNIT_DIAGONAL | DIAGONAL | SQUARE, SEMIDEFINITE | PERMUTATION),
)


@cache
def _implied(flags: int) -> int:
    closed = flags
    for premise, conclusion in _IMPLICATIONS:
        if has(closed, premise):
            closed |= conclusion
    return flags if closed == flags else _implied(closed)


@cache
def names_of(flags: int) -> frozenset[str]:
    """Return every name that holds for a real matrix with these flags."""
    return frozenset(
        name for name, wanted in _FLAGS_BY_NAME.items() if wanted and has(flags, wanted)
    )


def describe(flags: int) -> str:
    """Name the properties that matter to a reader, leaving out those that others imply."""
    real = flags & REAL
    candidates = (
        "Permutation",
        "Diagonal",
        "LowerTriangular",
        "UpperTriangular",
        "UnitDiagonal",
        *(("SPD", "SPSD") if real else ("HPD", "HPSD", "Hermitian")),
        "Symmetric",
        "Orthogonal" if real else "Unitary",
        "OrthogonalColumns",
        "OrthogonalRows",
    )
    said, names = flags & (REAL | SQUARE), []
    for name in candidates:
        wanted = _FLAGS_BY_NAME[name]
        if has(flags, wanted) and not has(said, wanted):
            names.append(name)
            said = _implied(said | wanted)
    return ", ".join(names)
