"""The problems of an experiment: seeded random chains, lists of chains, and formula files."""

import random
import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from pathlib import Path
from typing import Any, TypeVar

from gmc import limits
from gmc.algebra.formula import Formula
from gmc.files.text import read_text
from gmc.language import parse
from gmc_harness.errors import BenchError
from gmc_harness.experiments.config import Chains, Experiment
from gmc_harness.experiments.kinds import (
    CALL,
    FORMULA,
    FUNCTION,
    RECURRENCE,
    STACK,
    functions,
    recurrences,
    small,
)

T = TypeVar("T")
_STRUCTURES = ("Diagonal", "LowerTriangular", "UpperTriangular", "Symmetric", "SPD")
_SQUARE_OPERATORS = ("{}", "{}", "trans({})", "inv({})", "inv(trans({}))")
_MARKED_OPERATORS = {"": "{}", "T": "trans({})", "I": "inv({})", "IT": "inv(trans({}))"}
_LISTED_FACTOR = re.compile(
    rf"(\d{{1,9}})x(\d{{1,9}})(?::({'|'.join(_STRUCTURES)}))?(?::(IT|I|T))?"
)
_SUFFIXES = (".la", ".gmc")


@dataclass(frozen=True)
class Problem:
    """`name` is safe in a file name and in a spreadsheet. `text` is the formula or the function."""

    name: str
    text: str
    threads: int = 1
    kind: str = FORMULA
    # The other kinds have each case at several orders.
    case: str = ""
    order: int = 0
    # The members of a stack, or the steps of a recurrence.
    length: int = 0
    has_expert: bool = False
    # Where a function is on this machine, which is not stored.
    file: str = field(default="", compare=False)

    def formula(self) -> Formula:
        whole = parse(self.text, self.name)
        tuned = (small.TUNED | recurrences.TUNED).get(self.case)
        return replace(whole, outputs=whole.outputs[-tuned.results :]) if tuned else whole

    def stored(self) -> dict[str, Any]:
        keys = ("kind", "case", "order", "length", "has_expert") * (self.kind != FORMULA)
        return {key: getattr(self, key) for key in ("name", "text", "threads", *keys)}


def problems_of(experiment: Experiment, base: Path) -> list[Problem]:
    path = base / experiment.formulas
    read = _listed_chains if path.suffix.lower() == ".chains" and path.is_file() else _formula_files
    texts = dict(read(path)) if experiment.formulas else {}
    for number, group in enumerate(experiment.chains, start=1):
        prefix = "chain" if len(experiment.chains) == 1 else f"group{number}-chain"
        for index in range(group.count):
            # A chain depends on its index and not on the count, so a longer run extends a shorter.
            draw = _Draw(f"{experiment.seed} {number} {index}")
            texts[_unused(f"{prefix}{index + 1:03}", texts)] = random_chain(draw, group)
    problems = {name: Problem(name, text) for name, text in texts.items()}
    for each in _other_kinds(experiment, base):
        name = _unused(each.name, problems)
        problems[name] = replace(each, name=name)
    if not problems:
        raise BenchError("There is nothing to time: every group lacks orders or names.")
    is_sweep = len(experiment.threads) > 1
    return [
        replace(each, name=f"{name}-t{threads}" if is_sweep else name, threads=threads)
        for threads in experiment.threads
        for name, each in problems.items()
    ]


def case_problem(kind: str, case: str, order: int, text: str, **fields: Any) -> Problem:
    name = safe_label(f"{kind}-{case}") + f"-{order}" * bool(order)
    return Problem(name, text, kind=kind, case=case, order=order, **fields)


def _other_kinds(experiment: Experiment, base: Path) -> Iterator[Problem]:
    for group in (*experiment.stacks, *experiment.calls):
        members = getattr(group, "members", 0)
        for order in group.orders:
            texts = {name: small.TUNED[name].text(order) for name in group.names}
            for index in range(group.random_chains):
                texts[f"chain{index + 1:03}"] = small_chain(experiment.seed, index, order)
            for case, text in texts.items():
                yield case_problem(STACK if members else CALL, case, order, text, length=members)
    for loops in experiment.recurrences:
        for order, case in product(loops.orders, loops.names):
            text = recurrences.TUNED[case].text(order)
            yield case_problem(RECURRENCE, case, order, text, length=loops.steps)
    for cases in experiment.functions:
        path = (base / cases.file).resolve()
        for order in cases.orders or [0]:
            for case, text, expert in functions.listed(path, order, cases.names):
                yield case_problem(FUNCTION, case, order, text, has_expert=expert, file=str(path))


def small_chain(seed: int, index: int, order: int) -> str:
    """Of 3 to 6 factors, with sizes of 2, 3 or 4 quarters of the order."""
    group = Chains(max_length=6, min_size=2, max_size=4, size_step=1)
    text = random_chain(_Draw(f"{seed} 1 {index}"), group)
    return re.sub(r"\b[234]\b", lambda size: str(max(2, int(size[0]) * order // 4)), text)


def safe_label(text: str) -> str:
    label = re.sub(r"[^\w.+-]+", "_", text)[:80]
    return label if re.match(r"\w", label) else f"_{label}"


class _Draw:
    """Uses `random()` alone: Python promises its sequence across versions, and no other's."""

    def __init__(self, seed: str) -> None:
        self.uniform = random.Random(seed).random

    def among(self, options: Sequence[T]) -> T:
        return options[int(self.uniform() * len(options))]


def random_chain(draw: _Draw, group: Chains) -> str:
    """A chain with the probabilities of the paper's authors; see docs/benchmarking.md."""
    factors = []
    for rows, columns in pairwise(_sizes(draw, group)):
        structure = ""
        if rows == columns:
            structure = draw.among(_STRUCTURES) if draw.uniform() < 0.75 else ""
            operator = draw.among(_SQUARE_OPERATORS)
        elif rows == 1 or (columns > 1 and draw.uniform() < 0.25):
            operator, rows, columns = "trans({})", columns, rows
        else:
            operator = "{}"
        factors.append((rows, columns, structure, operator))
    return _chain_text(factors)


def _listed_chains(path: Path) -> Iterator[tuple[str, str]]:
    """A line is a name, and then factors such as 30x30:SPD:IT. See configs/paper.chains."""
    texts: dict[str, str] = {}
    for number, line in enumerate(read_text(path, limits.FORMULA_BYTES).splitlines(), start=1):
        if not (words := line.partition("#")[0].split()):
            continue
        found = [match.groups("") for x in words[1:] if (match := _LISTED_FACTOR.fullmatch(x))]
        if not found or len(found) < len(words) - 1:
            raise BenchError(f"{path}, line {number}: write a name, then factors like 9x9:SPD:IT.")
        text = _chain_text(
            [(int(m), int(n), kind, _MARKED_OPERATORS[x]) for m, n, kind, x in found]
        )
        parse(text, f"the chain on line {number} of {path}")
        texts[_unused(safe_label(words[0]), texts)] = text
    if not texts:
        raise BenchError(f"{path} lists no chains.")
    yield from texts.items()


def _chain_text(factors: Sequence[tuple[int, int, str, str]]) -> str:
    """A factor is the stored operand's rows, columns and structure, and the operator around it."""
    declarations, written = [], []
    for number, (rows, columns, structure, operator) in enumerate(factors, start=1):
        if columns == 1:
            name = f"v{number}"
            declarations.append(f"ColumnVector {name}({rows}) <{structure}>")
        else:
            name = f"M{number}"
            declarations.append(f"Matrix {name}({rows}, {columns}) <{structure}>")
        written.append(operator.format(name))
    return "\n".join([*declarations, f"X = {'*'.join(written)}\n"])


def _sizes(draw: _Draw, group: Chains) -> list[int]:
    fresh = range(group.min_size, group.max_size + 1, group.size_step)
    while True:
        length = draw.among(range(group.min_length, group.max_length + 1))
        sizes = [1 if draw.uniform() < 0.05 else draw.among(fresh)]
        for _ in range(length):
            chance = draw.uniform()
            sizes.append(draw.among(fresh) if chance < 0.6 else sizes[-1] if chance < 0.95 else 1)
        if (1, 1) not in pairwise(sizes):
            return sizes


def _formula_files(folder: Path) -> Iterator[tuple[str, str]]:
    files = sorted(folder.iterdir()) if folder.is_dir() else []
    # macOS leaves a binary ._NAME beside each file, and editors leave locks such as .#NAME.
    files = [path for path in files if not path.name.startswith(".") and not path.is_dir()]
    files = [path for path in files if path.suffix.lower() in _SUFFIXES]
    if not files:
        raise BenchError(f"{folder} is not a folder with formula files ({' or '.join(_SUFFIXES)}).")
    names: dict[str, str] = {}
    for path in files:
        text = read_text(path, limits.FORMULA_BYTES)
        if not parse(text, str(path)).inputs:
            raise BenchError(f"{path} has no operands, so there is nothing to time.")
        names[_unused(safe_label(path.stem), names)] = text
    yield from names.items()


def _unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name
