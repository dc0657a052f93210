"""Cost metrics. Like the paper's, they need only addition and an order."""

from __future__ import annotations

import numbers
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gmc.errors import OptionError, suggestion
from gmc.kernels.kernel import Call
from gmc.planner.timemodel import TimeModel, current_model
from gmc.runtime.library import DType

Cost = Any
Criterion = str | TimeModel | Callable[[Call], float]
CostOption = Criterion | tuple[Criterion, ...] | list[Criterion]
NAMES = ("time", "flops", "paper", "memory", "bytes")
_USUAL_STACK = 256
_OPERATIONS_OF_A_CALL = 64


def _same(cost: Cost) -> Cost:
    return cost


class Metric(NamedTuple):
    """`report` turns a cost into the plain number or tuple that users see."""

    of: Callable[[Call], Cost]
    zero: Cost = 0
    report: Callable[[Cost], Any] = _same


class _Vector(tuple[Cost, ...]):
    def __add__(self, other: Any) -> _Vector:
        return _Vector(map(operator.add, self, other))


@dataclass(frozen=True, order=True)
class _Peak:
    """The most bytes in use during some steps, and those still held after. `+` is "and then"."""

    peak: int
    held: int = field(compare=False)

    def __add__(self, later: _Peak) -> _Peak:
        return _Peak(max(self.peak, self.held + later.peak), self.held + later.held)


def metric_for(cost: CostOption, dtype: DType, has_constants: bool) -> Metric:
    is_vector = isinstance(cost, tuple | list)
    criteria = list(cost) if isinstance(cost, tuple | list) else [cost]
    if not criteria:
        raise OptionError("cost needs at least one metric.")
    parts = [_metric(criterion, dtype) for criterion in criteria]
    if has_constants:
        parts = [_free_for_constants(part) for part in parts]
    # Peak memory and free work leave many ties, which must not go to a needlessly slow plan.
    if has_constants or "memory" in criteria:
        parts.append(_metric("flops", dtype))
    elif not is_vector:
        return parts[0]

    def report(total: Cost) -> Any:
        reported = tuple(part.report(each) for part, each in zip(parts, total, strict=True))
        return reported[: len(criteria)] if is_vector else reported[0]

    return Metric(
        lambda call: _Vector([part.of(call) for part in parts]),
        _Vector(part.zero for part in parts),
        report,
    )


def metric_name(cost: CostOption) -> str:
    if isinstance(cost, tuple | list):
        return "; ".join(map(metric_name, cost))
    if isinstance(cost, TimeModel) or cost == "time":
        return "time"
    return cost if isinstance(cost, str) else getattr(cost, "__name__", "a function")


def _metric(criterion: Criterion, dtype: DType) -> Metric:
    if isinstance(criterion, TimeModel):
        return Metric(criterion.predictor(dtype))
    if callable(criterion):
        return Metric(lambda call: _checked(criterion(call)))
    match criterion if isinstance(criterion, str) else None:
        case "time":
            return Metric(current_model().predictor(dtype))
        case "flops":
            return Metric(operator.attrgetter("flops"))
        case "paper":
            return Metric(_paper_flops)
        case "bytes":
            return Metric(lambda call: dtype.itemsize * _elements_moved(call))
        case "memory":
            peak = operator.attrgetter("peak")
            return Metric(lambda call: _peak(call, dtype.itemsize), _Peak(0, 0), peak)
    hint = suggestion(str(criterion), NAMES) or f" Use a function, or one of {', '.join(NAMES)}."
    raise OptionError(f"Unknown cost {criterion!r}.{hint}")


def _checked(cost: object) -> Cost:
    if not isinstance(cost, numbers.Real) or not float(cost) >= 0:
        raise OptionError(f"A cost function must return a number of at least 0, not {cost!r}.")
    return cost


def _free_for_constants(metric: Metric) -> Metric:
    return metric._replace(of=lambda call: metric.zero if call.result.constant else metric.of(call))


def _paper_flops(call: Call) -> int:
    count = call.entry.paper_flops
    return count(*call.sizes) * call.real_operations if count else call.flops


def _elements_moved(call: Call) -> int:
    """Each operand is read and the result written once. A copy adds a write and a read."""
    copied = call.entry.scratch(*call.sizes) + (call.result.elements if call.copies else 0)
    return sum(kind.elements for kind in call.operands) + call.result.elements + 2 * copied


def _peak(call: Call, itemsize: int) -> _Peak:
    entry, operands = call.entry, call.operands
    in_place = (entry.overwrites or entry.elementwise) and operands[-1].owned
    factors_in_place = bool(operands) and operands[0].owned and not entry.mixed
    scratch = 0 if factors_in_place else entry.scratch(*call.sizes)
    freed = sum(kind.elements for kind in operands if kind.owned)
    grown = 0 if in_place else call.result.elements
    return _Peak(itemsize * (grown + scratch), itemsize * (call.result.elements - freed))


def _work_in_a_stack(call: Call) -> int:
    """Members fill the vectors and stay in cache, so their time follows their operations.

    One plan serves stacks of every length. Shared work is weighed as for a usual one.
    """
    work = call.flops + 2 * _elements_moved(call) + _OPERATIONS_OF_A_CALL
    return work if call.result.constant else _USUAL_STACK * work


STACK_METRIC = Metric(_work_in_a_stack)
