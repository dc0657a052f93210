"""The problems of an experiment: seeded random chains, lists of chains, and formula files."""

import re
from collections.abc import Container, Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from gmc import limits
from gmc.algebra.formula import Formula
from gmc.files.text import read_text
from gmc.language import parse
from gmc_harness.errors import BenchError
from gmc_harness.experiments.chains import (
    Draw,
    listed_chain,
    random_chain,
    small_chain,
    structured_chain,
)
from gmc_harness.experiments.config import Experiment
from gmc_harness.experiments.kinds import (
    CALL,
    FORMULA,
    FUNCTION,
    RECURRENCE,
    STACK,
    STRUCTURED,
    functions,
    recurrences,
    small,
)
from gmc_harness.experiments.kinds.structured import CHAIN, has_structure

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
    problems = {
        name: Problem(name, text, kind=STRUCTURED if has_structure(parse(text)) else FORMULA)
        for name, text in texts.items()
    }
    for number, group in enumerate(experiment.chains, start=1):
        prefix = "chain" if len(experiment.chains) == 1 else f"group{number}-chain"
        for index in range(group.count):
            # A chain depends on its index and not on the count, so a longer run extends a shorter.
            draw = Draw(f"{experiment.seed} {number} {index}")
            name = _unused(f"{prefix}{index + 1:03}", problems)
            problems[name] = (
                Problem(name, structured_chain(draw, group), kind=STRUCTURED, case=CHAIN)
                if group.structures
                else Problem(name, random_chain(draw, group))
            )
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


def safe_label(text: str) -> str:
    label = re.sub(r"[^\w.+-]+", "_", text)[:80]
    return label if re.match(r"\w", label) else f"_{label}"


def _listed_chains(path: Path) -> Iterator[tuple[str, str]]:
    """A line is a name, and then factors such as 30x30:SPD:IT. See configs/paper.chains."""
    texts: dict[str, str] = {}
    for number, line in enumerate(read_text(path, limits.FORMULA_BYTES).splitlines(), start=1):
        if not (words := line.partition("#")[0].split()):
            continue
        if not (text := listed_chain(words[1:])):
            raise BenchError(f"{path}, line {number}: write a name, then factors like 9x9:SPD:IT.")
        parse(text, f"the chain on line {number} of {path}")
        texts[_unused(safe_label(words[0]), texts)] = text
    if not texts:
        raise BenchError(f"{path} lists no chains.")
    yield from texts.items()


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
