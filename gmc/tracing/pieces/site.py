"""One place in a function, with its replays. It decides when to record, and when to plan."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from gmc.tracing import costs
from gmc.tracing.cache import Plans
from gmc.tracing.pieces.recording.runs import Recording, Refusal
from gmc.tracing.pieces.replaying import invariants
from gmc.tracing.pieces.replaying.pieces import Chooser
from gmc.tracing.pieces.replaying.schedule import Schedule, roots_of
from gmc.tracing.pieces.replaying.structure import carries_symmetry
from gmc.tracing.pieces.report import Report
from gmc.tracing.pieces.session import Keeper, Session


class Account:
    """The seconds that the sites of one route have gained, by the cost model."""

    def __init__(self, plans: Plans, report: Report | None) -> None:
        self.plans, self.report = plans, report
        self.gain = 0.0
        # Whether everything is recorded and planned at once.
        self.insists = plans.insists or report is not None


class Replay(NamedTuple):
    run: Callable[..., Any]
    gain: float
    keeper: Keeper


class Site:
    """`run` returns what a replay does, or else 0, and then the statements run as written."""

    def __init__(self, account: Account, is_repeated: bool) -> None:
        self.replays: list[Replay] = []
        self.is_off = False
        self._account = account
        self._is_repeated = is_repeated
        # A pass as written adds its seconds to the credit. At the price, it is recorded again.
        self._seconds = self._credit = self._price = self._promise = 0.0
        self._looks = self._made = self._postponed = self._failures = self._pause = 0

    def record(self, given: Sequence[Any], named: Mapping[str, Any], unrolls: bool) -> Recording:
        raise NotImplementedError

    def on_refusal(self, refusal: Refusal) -> None:
        raise NotImplementedError

    def run(self, /, *given: Any, **named: Any) -> Any:
        if self._pause:
            self._pause -= 1
            return 0
        for replay, gain, _ in self.replays:
            if result := replay(*given, **named):
                self._failures = 0
                self._account.gain += gain
                return result
            if result is False:
                return self._fail()
        self._credit += self._seconds
        if self._credit < self._price:
            self._account.gain += self._promise
            return 0
        return self._look(given, named)

    @property
    def is_failing(self) -> bool:
        return self._failures > 0

    def revive(self) -> None:
        """Types, branches or prices may have changed."""
        self._price, self.is_off = 0.0, False

    def _fail(self) -> int:
        """Its work was in vain, as on a NaN. If that goes on, it is tried ever more seldom."""
        if not self._account.insists:
            self._pause = 2 ** min(self._failures, costs.MOST_DOUBLINGS) - 1
            self._failures += 1
        return 0

    def _give_up(self, has_branched: bool) -> None:
        """Another branch may do better, so it looks again a few times."""
        self._looks += 1
        self._seconds, self._credit, self._promise = self._seconds or costs.CALL, 0.0, 0.0
        self._price = self._seconds * 8 ** min(self._looks - 1, costs.MOST_DOUBLINGS)
        is_final = not has_branched or self._looks >= costs.MOST_LOOKS
        self.is_off = is_final and not self.replays and not self._account.plans.checks

    def _look(self, given: Sequence[Any], named: Mapping[str, Any]) -> Any:
        try:
            recording = self.record(given, named, not self.replays)
        except Refusal as refusal:
            self.on_refusal(refusal)
            self._give_up(refusal.has_branched or refusal.is_error)
            return 0
        try:
            replay = self._compiled(recording, given)
        finally:
            recording.script.release()
        return (replay and replay.run(*given, **named)) or 0

    def _compiled(self, recording: Recording, given: Sequence[Any]) -> Replay | None:
        """None if it gains nothing, or has not been repaid yet."""
        (script, parameters, end), account = recording, self._account
        is_first = not self.replays
        self._seconds = max(script.seconds, costs.CALL)
        self._credit = max(self._credit, self._seconds)
        hoisted, awaits = None, False
        if self._is_repeated and self._seconds > 2 * costs.KEEPING:
            # Two passes of one call show what stays the same.
            session: Session = given[1]
            before, marks = session.observed.get(self), invariants.marks_of(script)
            session.observed[self] = marks
            awaits = before is None and self._postponed < costs.MOST_LOOKS
            steady = {k for k, mark in marks.items() if before and before.get(k, ...) == mark}
            hoisted = invariants.hoisted(script, roots_of(script), steady) if steady else None
        roots, keeper = roots_of(script), Keeper(lambda: None)

        def schedule(chooser: Chooser) -> Schedule:
            (made := Schedule(script, chooser, is_first)).write(roots, hoisted, keeper)
            return made

        if not account.insists:
            schedule(draft := Chooser(account.plans, is_draft=True))
            if draft.gain <= 0 and not awaits:
                self._give_up(script.has_branched)
                return None
            # Each further replay must be repaid twice as well, since sizes may never come again.
            effort = draft.price + costs.RECORDING * len(script.steps) * (self._made > 0)
            self._price = effort * 2 ** min(max(self._made - 1, 0), costs.MOST_DOUBLINGS)
            # Only what it gains repays it.
            self._price *= max(1, costs.PROMISE * self._seconds / max(draft.gain, costs.LINE))
            self._price *= not account.plans.budget.is_waived
            self._promise = max(draft.gain, 0)
            if self._credit < self._price:
                account.gain += self._promise
                return None
            # A plan for one pass is made only if that pass repays it, or the next can use it.
            is_urgent = self._seconds > costs.LONG_CALL or (awaits and carries_symmetry(script))
            if awaits and (draft.gain <= 0 or not is_urgent):
                self._postponed += 1
                account.gain += self._promise
                return None
        listing = schedule(chooser := Chooser(account.plans, False, account.report)).listing
        if account.report:
            account.report.breaks(script.breaks)
        # Where plans are insisted on, a replay without one shows when another branch is taken.
        matters = chooser.count or hoisted or script.has_branched or script.is_strict
        if not (chooser.gain > 0 or (account.plans.insists and matters)):
            self._give_up(script.has_branched)
            return None
        listing.effects += [] if end is None else [f"return {end}"]
        replay = Replay(listing.function(parameters), chooser.gain, keeper)
        if awaits:
            self._postponed += 1
        else:
            keeper.on_stale = partial(self._discard, keeper)
            self.replays = [*self.replays[1 - costs.MOST_REPLAYS :], replay]
            self._made, self._postponed, self._credit, self._promise = self._made + 1, 0, 0.0, 0.0
            self._price = 0.0 if account.insists else self._price
        account.gain += chooser.gain
        return replay

    def _discard(self, keeper: Keeper) -> None:
        self.replays = [each for each in self.replays if each.keeper is not keeper]
