"""`gmc.jit`: chooses the route of each call."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from functools import update_wrapper
from typing import Any, NamedTuple, overload

import numpy as np

from gmc import engine
from gmc.compiler import options_for
from gmc.errors import ArgumentError, Error, OptionError, SingularMatrixError, TraceError
from gmc.planner import Options
from gmc.program import Program
from gmc.runtime.arguments import promoted
from gmc.tracing import costs
from gmc.tracing.budget import Premature, extent_of, may_take_long
from gmc.tracing.cache import Plans, remember
from gmc.tracing.likeness import FunctionLike, beneath_descriptors
from gmc.tracing.nodes import Unsupported
from gmc.tracing.parameters import Parameters, Properties, arrays_around, contents, passes_in
from gmc.tracing.pieces.report import Report
from gmc.tracing.pieces.running import Pieces
from gmc.tracing.plans import StackPlan
from gmc.tracing.purity import Wrapper
from gmc.tracing.routes import MOST_TRACES, Route
from gmc.tracing.whole.entries import Entry
from gmc.tracing.whole.tracer import Request, trace, trace_stack

_COMPILE_OPTIONS = ("method", "cost", "kernels", "rewrites")
_ndarray = np.ndarray
Call = tuple[Sequence[Any], dict[str, Any]]


class CacheInfo(NamedTuple):
    hits: int
    misses: int
    maxsize: int
    currsize: int


class JitFunction(engine.Dispatcher, FunctionLike, Wrapper):
    """A function that `gmc.jit` has wrapped. The engine repeats a call on the whole route."""

    __slots__ = (
        *("_checks", "_extent_around", "_function", "_is_strict", "_parameters", "_deputies"),
        *("_plans", "_routes", "_settings"),
    )

    def __init__(
        self,
        function: Callable[..., Any],
        properties: Mapping[str, Properties],
        options: Options,
        check: bool,
        cache_size: int,
        strict: bool = False,
    ) -> None:
        update_wrapper(self, function)
        self._function = function
        self._settings = (dict(properties), options, check, cache_size, strict)
        known = (*_COMPILE_OPTIONS, "check", "strict", "specialize")
        self._parameters = Parameters(function, properties, known)
        self._is_strict, self._checks = strict, check
        self._extent_around: int | None = None
        # Only a plan by time can be compared with NumPy, and only a plan checks its operands.
        self._plans = Plans(options, cache_size, check, check or strict or options.cost != "time")
        self._routes: dict[Hashable, Route] = {}

    def _call(self, /, *arguments: Any, **named: Any) -> Any:
        values = (*arguments, *named.values()) if named else arguments
        key: Any = (*[v.shape if type(v) is _ndarray else type(v) for v in values], *named)
        route = self._routes.get(key) or self._new_route(key, values)
        try:
            entry = None if route.is_never_whole else self._entry(route, values, arguments, named)
            if entry is not None:
                values += entry.captured
                if self._checks:
                    entry.plan.check([values[position] for position in entry.positions])
                try:
                    return entry.run(values)
                except (Error, ArithmeticError, MemoryError):
                    pass
            elif pieces := route.awake(values, self._plans.budget, self._pieces):
                return self._in_pieces(pieces, route, values, arguments, named)
            return self._function(*arguments, **named)
        except np.linalg.LinAlgError as error:
            if type(error) is np.linalg.LinAlgError and "singular" in str(error).lower():
                raise _as_singular(error) from error.__cause__
            raise
        except (TypeError, AttributeError):
            if not (call := self._with_lists_as_arrays(arguments, named)):
                raise
        return self(*call[0], **call[1])

    def program(self, /, *arguments: Any, **named: Any) -> Program:
        """The program for a call with these arguments, if its algebra is one piece."""
        with suppress(Unsupported):
            return self._trace(*_as_floats(arguments, named), always=True).plan.program
        report, _ = self._rehearse(arguments, named)
        if len(set(report.programs)) != 1:
            raise TraceError(f"This call is not one program.\n\n{report.text()}")
        return report.programs[0]

    def explain(self, /, *arguments: Any, **named: Any) -> str:
        """The route of such a call, with its pieces and breaks. It runs on copied arguments."""
        try:
            return f"Route: whole.\n\n{self._trace(arguments, named).plan.program.explain()}"
        except Unsupported as obstacle:
            why = f"The whole route is ruled out by {obstacle}."
        report, gain = self._rehearse(arguments, named)
        if report.programs and (gain > 0 or self._plans.insists):
            return f"Route: in pieces. {why}\n\n{report.text()}"
        verdict = "Nothing is gained, so the function runs as it is."
        return f"Route: plain. {verdict} {why}\n\n{report.text()}".rstrip()

    def cache_info(self) -> CacheInfo:
        plans = self._plans
        return CacheInfo(
            plans.hits + self._shortcuts_taken, plans.misses, plans.size, len(plans.cache)
        )

    def cache_clear(self) -> None:
        self._plans.cache.clear()
        self._routes.clear()
        self._shortcuts.clear()
        # This method hides that of an lru_cache beneath it.
        if clear := getattr(self._function, "cache_clear", None):
            clear()

    def _new_route(self, key: Hashable, values: Sequence[Any]) -> Route:
        if self._extent_around is None:
            around, passes = arrays_around(self._function), passes_in(self._function)
            # A loop may do much work on small arrays.
            self._extent_around = max(extent_of(around), passes > 0)
            around += [*values, *(item for each in values for _, item in contents(each))]
            self._plans.budget.is_brief = passes > 0 and not may_take_long(passes, around)
        route = Route(values, self._extent_around, self._plans.budget)
        remember(self._routes, key, route, self._plans.size)
        return route

    def _entry(
        self, route: Route, values: tuple[Any, ...], arguments: Sequence[Any], named: dict[str, Any]
    ) -> Entry | None:
        for entry in route.entries:
            if entry.fits(values + entry.captured) and entry.guards.hold():
                self._plans.hits += 1
                return entry
        route.calls += 1
        if route.calls < route.due:
            return None
        budget = self._plans.budget
        try:
            entry = self._trace(arguments, named, calls=None if budget.is_waived else route.calls)
        except Premature as premature:
            route.due = premature.calls
            # Each pass of a loop may repay a plan long before all of them together do.
            if premature.is_measured and not passes_in(self._function):
                budget.disappoint(route.extent)
            return None
        except Unsupported:
            budget.attempts += 1
            route.is_never_whole = not route.entries
            route.calls, route.due = 0, 2 * route.calls
            return None
        # One plan serves stacks of all lengths, but each length is traced.
        if isinstance(entry.plan, StackPlan) and entry.work < costs.BRIEF:
            budget.disappoint(route.extent)
        route.wait(budget)
        route.entries = [entry, *(each for each in route.entries if each.guards.hold())]
        # The engine does not look at the order of keywords, which **named would reveal.
        may_repeat = not self._plans.checks and self._parameters.are_declared(named)
        if may_repeat and (shortcut := entry.shortcut(values)):
            self._shortcuts[:] = [shortcut, *self._shortcuts[: self._plans.size - 1]]
        route.traces += 1
        if route.traces > MOST_TRACES:
            route.entries, route.is_never_whole = [], True
        return entry

    def _with_lists_as_arrays(self, arguments: Sequence[Any], named: dict[str, Any]) -> Call | None:
        """As in gmc 0.1, a pure formula that fails on lists of numbers takes them for arrays."""
        if any(type(each) in (list, tuple) for each in (*arguments, *named.values())):
            call = _as_floats(arguments, named)
            with suppress(Unsupported):
                self._trace(*call, always=True)
                return call
        return None

    def _trace(
        self,
        arguments: Sequence[Any],
        named: dict[str, Any],
        always: bool = False,
        calls: int | None = None,
    ) -> Entry:
        """With `calls`, it spends only what so many plain calls take."""
        must_gain = not (always or self._plans.insists)
        request = Request(
            self._function, arguments, named, self._parameters, self._plans, calls, always
        )
        try:
            return trace(request, must_gain)
        except Unsupported:
            ranks = [v.ndim for v in (*arguments, *named.values()) if type(v) is _ndarray]
            if max(ranks, default=0) < 2 or (must_gain and not engine.is_ready()):
                raise
            if max(ranks) > 2:
                return trace_stack(request)
            # A matrix may be a stack of vectors.
            with suppress(Unsupported):
                return trace_stack(request)
            raise

    def _pieces(self, is_large: bool) -> Pieces:
        return Pieces(self._function, self._parameters, self._plans, self._is_strict, is_large)

    def _in_pieces(
        self,
        pieces: Pieces,
        route: Route,
        values: Sequence[Any],
        arguments: Sequence[Any],
        named: dict[str, Any],
    ) -> Any:
        budget, before = self._plans.budget, pieces.account.gain
        if budget.is_brief and not (budget.has_been_called or budget.is_waived):
            budget.has_been_called = True
            return self._function(*arguments, **named)
        try:
            return pieces.call(arguments, named)
        finally:
            budget.has_been_called = True
            # The whole route would plan every pass of the loop.
            route.is_never_whole |= pieces.has_loop and not route.entries
            if pieces.account.gain <= before and not (self._plans.insists or pieces.is_failing):
                route.rest(values, budget)
                pieces.revive()
            elif route.is_never_whole and pieces.replays:
                self._offer([each.run for each in pieces.replays], not pieces.is_failing)

    def _offer(self, replays: list[Any], are_good: bool) -> None:
        """The engine tries a few replays of the whole call before it comes here."""
        native = [each for each in self._shortcuts if not callable(each)]
        others = [each for each in self._shortcuts if callable(each) and each not in replays]
        self._shortcuts[:] = [*native, *[*replays * are_good, *others][: costs.MOST_REPLAYS]]

    def _rehearse(self, arguments: Sequence[Any], named: dict[str, Any]) -> tuple[Report, float]:
        """Run it on copies. If there can be none, only read it."""
        report, function, is_copy = Report(), self._function, False
        with suppress(Exception):
            (function, arguments, named), is_copy = deepcopy((function, arguments, named)), True
        is_strict = self._is_strict or not is_copy
        pieces = Pieces(function, self._parameters, self._plans, is_strict, True, report)
        if is_copy:
            pieces.call(arguments, named)
        else:
            pieces.rehearse(arguments, named)
        return report, pieces.account.gain


def _as_singular(error: Exception) -> SingularMatrixError:
    """NumPy's error as gmc's subclass of it, with the same message, notes and traceback."""
    singular = SingularMatrixError(*error.args)
    vars(singular).update(vars(error))
    return singular.with_traceback(error.__traceback__ and error.__traceback__.tb_next)


def _as_floats(arguments: Sequence[Any], named: dict[str, Any]) -> Call:
    """Arrays and lists of numbers in an element type that BLAS has."""

    def converted(value: Any) -> Any:
        with suppress(TypeError, ValueError):
            if type(value) in (list, tuple, _ndarray) and np.asarray(value).dtype.kind in "iufc":
                return np.asarray(value, promoted([np.asarray(value).dtype]))
        return value

    return list(map(converted, arguments)), {name: converted(v) for name, v in named.items()}


@overload
def jit(function: Callable[..., Any], /, **options: Any) -> JitFunction: ...
@overload
def jit(**options: Any) -> Callable[[Callable[..., Any]], JitFunction]: ...
def jit(
    function: Callable[..., Any] | None = None,
    /,
    *,
    check: bool = False,
    strict: bool | Properties = False,
    specialize: bool | Properties = False,
    cache_size: int = 128,
    properties: Mapping[str, Properties] | None = None,
    **options: Any,
) -> Any:
    """Compile the linear algebra of a NumPy function. The rest of it runs as it is.

    A keyword that names a parameter declares its properties, as in `@gmc.jit(M="SPD")`. For an
    array inside a parameter, or a parameter that is named like an option, use
    `properties={"self.P": "SPD"}`. The options `method`, `cost`, `kernels`, `rewrites` and
    `specialize` are those of `gmc.compile`. `check` verifies the operands on each call, `strict`
    raises `TraceError` for what cannot be compiled, and `cache_size` is the number of plans kept.
    """
    if isinstance(specialize, str | list | tuple | set | frozenset):
        # Properties of a parameter of that name.
        options["specialize"], specialize = specialize, False
    given = {name: options.pop(name) for name in _COMPILE_OPTIONS if name in options}
    chosen = options_for(**given, specialize=specialize)  # type: ignore[arg-type]
    if not isinstance(cache_size, int) or cache_size < 1:
        raise OptionError(f"cache_size must be a positive whole number, not {cache_size!r}.")
    if not isinstance(strict, bool):
        options["strict"], strict = strict, False
    declared = {**options, **(properties or {})}

    @beneath_descriptors
    def decorate(function: Any) -> Any:
        if not callable(function):
            raise ArgumentError(f"gmc.jit needs a function, not a {type(function).__name__}.")
        return JitFunction(function, declared, chosen, check, cache_size, strict)

    return decorate if function is None else decorate(function)
