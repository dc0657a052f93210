"""Everything that can be timed, by name."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial

import gmc
from gmc.algebra.formula import Formula
from gmc.errors import suggestion
from gmc_baselines import discover, julia_units
from gmc_baselines.interface import External, Function, Implementation, InProcess, Settings, Unit
from gmc_baselines.structured import COLA, SCIPY_SPARSE
from gmc_harness.errors import BenchError
from gmc_harness.experiments.config import CORE_IMPLEMENTATIONS, EVERYTHING
from gmc_harness.experiments.kinds import CALL, FORMULA, FUNCTION, RECURRENCE, STACK, STRUCTURED
from gmc_harness.experiments.kinds.structured import CHAIN
from gmc_harness.experiments.problems import Problem
from gmc_harness.measuring.contenders.emitted import EMITTED, TREES
from gmc_harness.measuring.processes import usable_cores

SPECIALIZED, TWO_THREADS, FIXED_SIZES = "gmc-specialized", "gmc-two-threads", "eigen-fixed"
# What can be timed on the kinds of problem other than formulas.
BY_KIND = {
    STRUCTURED: ("gmc", SCIPY_SPARSE.name, COLA.name),
    CALL: ("gmc", SPECIALIZED, "numpy", "numba", "jax", FIXED_SIZES),
    STACK: ("gmc", SPECIALIZED, TWO_THREADS, "numpy", "numba", "jax", FIXED_SIZES),
    RECURRENCE: ("gmc", SPECIALIZED, "numpy", "numba", "numba-loops", "jax"),
    FUNCTION: ("gmc", "plain", "expert"),
}
# Eigen's manual advises fixed sizes up to about this order.
_LARGEST_FIXED = 16
# What the paper timed, and so what its claims are set against.
PAPER_IN_JULIA = "gmc-paper-julia"
# Its time follows the paper's plan, so it moves when the planner does.
PLANNED_BASELINE = "scipy-plain"
ON_THE_ENGINE = ("gmc", "gmc-paper", SPECIALIZED, TWO_THREADS, *(tree.name for tree in TREES))
_YARDSTICKS = ("armadillo-order", "left-to-right")


def _compiled(formula: Formula, method: str) -> Function:
    return Function(gmc.compile(formula, method=method), flat_diagonals=True)


def _paper_in_julia(formulas: Sequence[Formula], settings: Settings) -> Unit:
    """What the paper timed: its algorithm's plans, as Julia on Julia's own BLAS."""
    problems = [
        (julia_units.plain_operands(each), gmc.compile(each, method="paper").source("julia"))
        for each in formulas
    ]
    return julia_units.unit(problems, settings)


@cache
def registry() -> dict[str, Implementation]:
    ours = (
        InProcess("gmc", partial(_compiled, method="default")),
        InProcess("gmc-paper", partial(_compiled, method="paper")),
    )
    in_julia = External(PAPER_IN_JULIA, _paper_in_julia, julia_units.missing)
    found = {each.name: each for each in (*ours, *discover(), *EMITTED, in_julia)}
    return {name: found[name] for name in (*CORE_IMPLEMENTATIONS, *found)}


def by_name(name: str) -> Implementation:
    others: list[Implementation] = [*TREES, SCIPY_SPARSE, COLA]
    found = registry().get(name) or next((each for each in others if each.name == name), None)
    return found or InProcess(name, _refuse, distribution="numba" if "numba" in name else None)


def _refuse(formula: Formula) -> Function:
    raise BenchError("This implementation is for other kinds of problem.")


def _is_only_for_other_kinds(name: str) -> bool:
    return name not in registry() and any(name in names for names in BY_KIND.values())


def applies(name: str, problem: Problem) -> bool:
    if any(tree.name == name for tree in TREES):
        return True
    if problem.kind == FORMULA:
        return not _is_only_for_other_kinds(name)
    if name in (FIXED_SIZES, SPECIALIZED) and problem.order > _LARGEST_FIXED:
        return False
    if name == COLA.name and problem.case != CHAIN:
        return False
    if name == TWO_THREADS and (problem.threads > 1 or len(usable_cores()) < 2):
        return False
    return name in BY_KIND[problem.kind] and (name != "expert" or problem.has_expert)


def revisions(names: Iterable[str]) -> dict[str, int]:
    """What a run stores as `revisions`. A name that is missing there was at revision 1."""
    return {name: registry()[name].revision for name in names if name in registry()}


def is_ours(name: str) -> bool:
    return name == "gmc" or name.startswith("gmc-")


def yardstick(names: Sequence[str], kind: str = FORMULA) -> str | None:
    """The baseline that every process times, so that two runs always have one in common."""
    if kind != FORMULA:
        return next((n for n in BY_KIND[kind] if n in names and not is_ours(n)), None)
    baselines = [name for name in names if not is_ours(name) and not _is_only_for_other_kinds(name)]
    ranked = [*_YARDSTICKS, *sorted(set(baselines) - {PLANNED_BASELINE}), PLANNED_BASELINE]
    return next((name for name in ranked if name in baselines), None)


def is_peer(implementation: Implementation) -> bool:
    return isinstance(implementation, External) or implementation.distribution is not None


def available(
    names: Iterable[str],
    settings: Settings,
    say: Callable[[str], None],
    problems: Sequence[Problem] = (Problem("", ""),),
) -> list[str]:
    """Check the names, and leave out each peer that is not installed, with one line."""
    kinds = dict.fromkeys(problem.kind for problem in problems)
    if kinds.keys() & {FORMULA, STRUCTURED}:
        # A config cannot tell which of these two its formula files are.
        kinds |= dict.fromkeys((FORMULA, STRUCTURED))
    known = list(dict.fromkeys(name for kind in kinds for name in BY_KIND.get(kind, registry())))
    # Fixed sizes are for small matrices.
    by_name_only = {TWO_THREADS, *[FIXED_SIZES] * (FORMULA in kinds)}
    wanted: list[str] = []
    spellings = {name.lower(): name for name in known}
    for name in (spellings.get(each.lower(), each.lower()) for each in names):
        if name not in (EVERYTHING, *known):
            hint = suggestion(name, known) or f" Known for these problems: {', '.join(known)}."
            raise BenchError(f"Unknown implementation '{name}'.{hint}")
        wanted += [n for n in known if n not in by_name_only] if name == EVERYTHING else [name]
    if "gmc" not in wanted:
        raise BenchError('implementations must include "gmc", since speedups are relative to it.')
    found = []
    for name in dict.fromkeys(wanted):
        if not any(applies(name, problem) for problem in problems):
            continue
        if advice := by_name(name).missing(settings):
            say(f"Skipping {name}: {advice}.")
        else:
            found.append(name)
    return found
