"""Turns a formula into a plan."""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np

from gmc.algebra import sparsity
from gmc.algebra.formula import Formula
from gmc.algebra.normalization import Normalizer
from gmc.algebra.structure.expressions import refuse_structure
from gmc.algebra.symbols import SymbolTable
from gmc.algebra.ungathered import UngatheredNormalizer
from gmc.errors import FormulaError, NoKernelError
from gmc.kernels import structured
from gmc.kernels.catalogue import named
from gmc.kernels.elementwise import HEADROOM
from gmc.kernels.kernel import Kernel
from gmc.kernels.kinds import Storage
from gmc.planner import exact
from gmc.planner.choices import Chooser
from gmc.planner.derivations import factorizations
from gmc.planner.lowering import Freedom, Lowering
from gmc.planner.metrics import STACK_METRIC, CostOption, metric_for
from gmc.planner.plan import Plan
from gmc.planner.search import best_formulations
from gmc.planner.timemodel import TimeModel
from gmc.runtime.library import DType

_GENERAL_KERNELS = named(("gemm", "diagmm", "diagsv", "diaginv", "gesv", "geinv", "getrf"))
# The determinant lemma has no guard, so by default it only keeps a matrix from being too large.
_LEAST_ORDER_FOR_LEMMA = {Freedom.STABLE: math.isqrt(sparsity.MOST_ELEMENTS), Freedom.ALL: 0}


@dataclass(frozen=True)
class Options:
    freedom: Freedom
    cost: CostOption
    kernels: frozenset[Kernel]
    specialize: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        names = [kernel.name for kernel in self.kernels - {HEADROOM}]
        return _options, (self.freedom, self.cost, names, self.specialize)


def _options(
    freedom: Freedom, cost: CostOption, kernels: list[str], specialize: bool = False
) -> Options:
    return Options(freedom, cost, named(kernels) | {HEADROOM}, specialize)


def make_plan(
    formula: Formula,
    options: Options,
    dtype: DType,
    constants: Collection[str] = (),
    is_stack: bool = False,
) -> Plan:
    """For a stack, the `constants` are the operands that all its members share."""
    if options.specialize and exact.is_small(formula, dtype):
        narrower = replace(options, kernels=exact.usable(options.kernels), specialize=False)
        with suppress(NoKernelError):
            # As in a stack, time follows the operations, and not the engine's model.
            plan = make_plan(formula, narrower, dtype, constants, is_stack=True)
            return exact.SpecializedPlan(**vars(plan))

    @cache
    def ungathered() -> Plan:
        try:
            return _plan(formula, options, dtype, constants, is_stack, UngatheredNormalizer)
        except NoKernelError:
            # A multiple of a matrix may lack the structure that the allowed kernels need.
            wider = replace(options, kernels=options.kernels | _GENERAL_KERNELS)
            return _plan(formula, wider, dtype, constants, is_stack, UngatheredNormalizer)

    try:
        plan = _plan(formula, options, dtype, constants, is_stack, Normalizer)
    except FormulaError as error:
        if type(error) is not FormulaError:
            raise
        # The literals overflow or underflow when they are gathered.
        return ungathered()
    ranges = [each.ranges for each in (plan, plan.fallback) if each]
    literals = [abs(m.number) for each in ranges for m in (*each.spreads, *each.multipliers)]
    if not literals:
        return plan
    if HEADROOM not in options.kernels or max(literals) * float(np.finfo(dtype).tiny) > 1:
        return ungathered()
    return replace(plan, ungathered=ungathered)


def _plan(
    formula: Formula,
    options: Options,
    dtype: DType,
    constants: Collection[str],
    is_stack: bool,
    normalizer: type[Normalizer],
) -> Plan:
    is_paper = options.freedom is Freedom.PAPER
    if is_paper:
        refuse_structure(formula, "The paper's method")
    kernels = _usable(options.kernels, options.freedom, dtype, is_stack)
    table = SymbolTable(
        simplifies=not is_paper,
        single_precision=dtype.char in "fF",
        factorizations=factorizations(kernels),
        keeps_sums=options.freedom is not Freedom.ALL,
        least_order_for_lemma=_LEAST_ORDER_FOR_LEMMA.get(options.freedom, math.inf),
    )
    form = normalizer(table, dtype.kind == "f", constants).form(formula)
    is_by_time = options.cost == "time" or isinstance(options.cost, TimeModel)
    metric = (
        STACK_METRIC
        if is_stack and is_by_time
        else metric_for(options.cost, dtype, bool(constants))
    )
    chooser = Chooser(kernels, metric)
    lowering = Lowering(form, chooser, options.freedom)
    best, fallback = best_formulations(lowering)
    names = [output.name for output in formula.outputs]
    plan = lowering.plan(best, names)
    second = fallback and lowering.plan(fallback, names)
    if second and _largest(second) > max(sparsity.MOST_ELEMENTS, 2 * _largest(plan)):
        # The guard's error is better than running out of memory.
        second = None
    return replace(plan, fallback=second) if second else plan


@lru_cache(maxsize=64)
def _usable(
    kernels: frozenset[Kernel], freedom: Freedom, dtype: DType, is_stack: bool
) -> frozenset[Kernel]:
    """Always the same set, which the caches of matches then need not compare."""
    is_exact = freedom is Freedom.EXACT
    return frozenset(
        kernel
        for kernel in kernels
        if not (kernel.beyond_paper and freedom is Freedom.PAPER)
        and not (kernel.mixed and (is_exact or dtype != np.float64))
        and not (kernel is structured.KRONEV and is_exact)
        and not (kernel in structured.OPTIONAL and is_stack)
    )


def _largest(plan: Plan) -> int:
    values = (value for step in plan.steps for value in (step.result, *step.uses()))
    return max(value.elements for value in values if value.storage is Storage.DENSE)
