"""Runs a function in pieces: as one replay if that can be, or else with a site at each spot."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

from gmc.errors import TraceError
from gmc.tracing import costs, purity
from gmc.tracing.cache import Plans
from gmc.tracing.nodes import Unsupported
from gmc.tracing.parameters import Parameters
from gmc.tracing.pieces.recording.attributes import on_class
from gmc.tracing.pieces.recording.runs import Recording, Refusal, record_call, record_spot
from gmc.tracing.pieces.replaying.pieces import Chooser
from gmc.tracing.pieces.replaying.schedule import Schedule, roots_of
from gmc.tracing.pieces.report import Report, located
from gmc.tracing.pieces.rewriting import ON, SESSION, SITES, rewritten
from gmc.tracing.pieces.session import Keeper, Session
from gmc.tracing.pieces.site import Account, Site


class Pieces(Site):
    """A function's calls on one route. With `is_large`, it follows inner calls at once."""

    def __init__(
        self,
        function: Callable[..., Any],
        parameters: Parameters,
        plans: Plans,
        is_strict: bool,
        is_large: bool,
        report: Report | None = None,
    ) -> None:
        self.account = Account(plans, report)
        super().__init__(self.account, is_repeated=False)
        self.is_large = is_large or self.account.insists
        # Whether it has to be taken apart, and whether a loop of it has gained.
        self.is_split = self.has_loop = False
        self._function, self._parameters, self._is_strict = function, parameters, is_strict
        self._copies: dict[tuple[CodeType, int, bool], _Copy | None] = {}
        self._calls, self._is_wary = 0, False

    def record(self, given: Sequence[Any], named: Mapping[str, Any], unrolls: bool) -> Recording:
        return record_call(self._function, given, named, self._parameters, self._is_strict, unrolls)

    def on_refusal(self, refusal: Refusal) -> None:
        if self._is_strict and not refusal.is_error:
            reason = located(refusal.reason, refusal.place)
            raise TraceError(f"gmc.jit cannot trace {reason}") from None
        self.is_split = not self._is_strict

    def _give_up(self, has_branched: bool) -> None:
        # A strict function is read at each call that no replay fits.
        if not self._is_strict:
            super()._give_up(has_branched)

    def revive(self) -> None:
        super().revive()
        for copy in list(self._copies.values()):
            if copy:
                copy.revive()

    def call(self, arguments: Sequence[Any], named: Mapping[str, Any]) -> Any:
        self._calls += 1
        if self._calls in costs.RESTS[1:] or self._is_wary:
            self.revive()
        # The prices of a function's first call do not hold for later ones.
        self._is_wary = not self.account.plans.budget.has_been_called
        if not self.is_off and (result := self.run(*arguments, **named)):
            return result[0]
        if not self.is_split:
            return self._function(*arguments, **named)
        self.account.gain -= costs.SESSION
        session = Session(self._parameters)
        try:
            return self.followed(self._function, session, False)(*arguments, **named)
        finally:
            session.close()

    def rehearse(self, arguments: Sequence[Any], named: Mapping[str, Any]) -> None:
        """Plans a call that is one run, and does not make it."""
        try:
            script = self.record(arguments, named, True).script
        except Refusal as refusal:
            return self.on_refusal(refusal)
        chooser = Chooser(self.account.plans, False, self.account.report)
        Schedule(script, chooser, True).write(roots_of(script), None, Keeper(lambda: None))
        self.account.gain += chooser.gain
        return None

    def followed(self, function: Any, session: Session, is_inner: bool) -> Any:
        """The same callable, on a copy of the Python function behind it if that can be made."""
        kind = type(function)
        if kind is FunctionType:
            key = function.__code__, id(function.__globals__), is_inner
            if key not in self._copies:
                self._copies[key] = self._copy(function, is_inner)
            copy = self._copies[key]
            return copy.of(function, session) if copy else function
        if kind is MethodType or kind is partial:
            given = function.func if kind is partial else function.__func__
        else:
            given = on_class(kind, "__call__")
        if type(given) not in (FunctionType, MethodType, partial):
            return function
        if (inner := self.followed(given, session, is_inner)) is given:
            return function
        if kind is partial:
            return partial(inner, *function.args, **function.keywords)
        return MethodType(inner, function.__self__ if kind is MethodType else function)

    def _copy(self, function: FunctionType, is_inner: bool) -> _Copy | None:
        try:
            return None if purity.is_library(function) else _Copy(self, function, is_inner)
        except Unsupported as reason:
            if self.account.report:
                self.account.report.breaks([(str(reason), None)])
            return None


class _Copy:
    """The sites of one function. One is made when those before or around it have left it work."""

    def __init__(self, pieces: Pieces, function: FunctionType, is_inner: bool) -> None:
        self._code, names, self.spots = rewritten(function)
        self.pieces, self.is_inner = pieces, is_inner
        # It has the globals, and none of the variables of a closure.
        cells = tuple(CellType() for _ in function.__code__.co_freevars)
        self.function = FunctionType(function.__code__, function.__globals__, None, None, cells)
        self.on = [False] * len(self.spots)
        self.calls: list[Any] = [None] * len(self.spots)
        self.calls.append(
            lambda cells, session: session.enter(self.function.__code__, names, cells)
        )
        self._sites: dict[int, _Run | _Watch] = {}
        self._cells = {ON: CellType(self.on), SITES: CellType(self.calls)}
        self.enable(0)

    def of(self, function: FunctionType, session: Session) -> FunctionType:
        cells = {**self._cells, SESSION: CellType(session)}
        if function.__closure__:
            cells.update(zip(function.__code__.co_freevars, function.__closure__, strict=True))
        closure = tuple([cells[name] for name in self._code.co_freevars])
        copy = FunctionType(self._code, function.__globals__, None, function.__defaults__, closure)
        copy.__kwdefaults__ = function.__kwdefaults__
        return copy

    def enable(self, number: int) -> None:
        if number not in self._sites:
            kinds: dict[str, type[_Run | _Watch]] = {"run": _Run, "call": _Call, "loop": _Watch}
            self._sites[number] = made = kinds[self.spots[number].kind](self, number)
            self.calls[number], self.on[number] = made.run, True

    def revive(self) -> None:
        for number, site in list(self._sites.items()):
            site.revive()
            self.calls[number], self.on[number] = site.run, True


class _Run(Site):
    """A run of statements, or an expression."""

    def __init__(self, copy: _Copy, number: int) -> None:
        self._copy, self._number, self._spot = copy, number, copy.spots[number]
        super().__init__(copy.pieces.account, self._spot.is_repeated or copy.is_inner)

    def record(self, given: Sequence[Any], named: Mapping[str, Any], unrolls: bool) -> Recording:
        recording = record_spot(self._spot, self._copy.function, given, unrolls)
        self._go_on(recording.end)
        return recording

    def _go_on(self, end: int | None) -> None:
        if end and self._spot.statements and end < self._spot.statements[-1][1]:
            self._copy.enable(end)

    def on_refusal(self, refusal: Refusal) -> None:
        if (report := self._account.report) and not refusal.is_error:
            report.breaks([(refusal.reason, refusal.place)])
        for number in self._spot.inside:
            self._copy.enable(number)
        self._go_on(self._spot.statements[0][1] if self._spot.statements else None)

    def _give_up(self, has_branched: bool) -> None:
        super()._give_up(has_branched)
        self._copy.on[self._number] = not self.is_off


class _Watch:
    """Lets a loop ask its sites for so many passes, and then only if anything has gained."""

    def __init__(self, copy: _Copy, number: int) -> None:
        self._copy, self._number, self._account = copy, number, copy.pieces.account
        self.revive()

    def revive(self) -> None:
        self._count, self._gain = 0, self._account.gain

    def run(self, *given: Any) -> Any:
        self._count += 1
        if self._count >= costs.MOST_FOLLOWED:
            self._decide(self._account.gain > self._gain or self._account.plans.insists)
        return True

    def _decide(self, has_gained: bool) -> None:
        self._copy.pieces.has_loop |= has_gained
        self._copy.calls[self._number], self._copy.on[self._number] = object, has_gained


class _Call(_Watch):
    """The same for a call that cannot be recorded, of a function that may hold runs of its own."""

    def run(self, *given: Any) -> Any:
        (function, session), pieces = given, self._copy.pieces
        super().run()
        if not pieces.is_large and self._count < costs.FEWEST_FOLLOWED:
            return function
        followed = pieces.followed(function, session, True)
        if followed is function:
            self._decide(False)
        self._account.gain -= costs.SESSION
        return followed

    def _decide(self, has_gained: bool) -> None:
        self._copy.on[self._number] = has_gained
        self._count, self._gain = costs.FEWEST_FOLLOWED, self._account.gain
