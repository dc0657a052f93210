"""Decides who is timed in the next round. docs/benchmarking.md gives the rules.

Stopping when a ratio looks good would bias it. So samples whose level has decided anything are
replaced by fresh ones, and of those that count only the spread decides when to stop.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from gmc_harness.experiments.config import Experiment
from gmc_harness.measuring import margins
from gmc_harness.measuring.contenders.implementations import PAPER_IN_JULIA, is_ours
from gmc_harness.measuring.margins import CONFIRMATION, PAIR, PROCESSOR, ROUND, SHARED, WALL

SUBJECT = "gmc"
# The stage of a round that is not stored.
REHEARSAL = "rehearsal"
# With fixed counts, a rival within this factor of gmc gets the `close_repetitions` too.
_CLOSE = 1.3
# A rival that its first samples put within this factor is close, whatever its pilot said.
_SURELY_CLOSE = 1.25
# A rival's claim on the budget halves at this distance from gmc, where our own variants start.
_HALVING_DISTANCE = 0.12
_LEAST_PAIRS, _MOST_PAIRS = {WALL: 3, PROCESSOR: 3, SHARED: 2}, 100
# One interruption can spoil a quick sample, and the median of three survives that.
_QUICK_SECONDS, _QUICK_ROUNDS = 0.03, 3
# Two at once need fresh memory the first time, whose page faults spoil a sample briefer than this.
_REHEARSED_SECONDS = 0.3
# What a first evaluation pays once, such as page faults, is a small part of one this long.
REUSED_SECONDS = 0.1
_REMEMBERED = 50


class Pilot(NamedTuple):
    """The seconds of one evaluation, and those that taking a sample will cost."""

    seconds: float
    cost: float
    # Whether `seconds` is that of the checked evaluation, in which nothing was compiled.
    is_sample: bool = False


@dataclass
class Round:
    """Implementations that are timed side by side. The caller fills in `seconds`."""

    names: list[str]
    stage: str = ROUND
    clock: str = WALL
    seconds: dict[str, float] = field(default_factory=dict)


def fixed_rounds(experiment: Experiment, pilots: Mapping[str, Pilot]) -> Iterator[Round]:
    """The caller removes from `pilots` those that fail."""
    taken = []
    for _ in range(experiment.repetitions):
        taken.append(Round(list(pilots)))
        yield taken[-1]
    if SUBJECT in pilots:
        times = {name: statistics.median(each.seconds[name] for each in taken) for name in pilots}
        close = [n for n in pilots if not is_ours(n) and times[n] < _CLOSE * times[SUBJECT]]
        for _ in range(experiment.close_repetitions if close else 0):
            yield Round([SUBJECT, *close])


class AdaptiveRounds:
    """The rounds of one task. The caller removes from `pilots` those that fail.

    `clock_for` says how a rival can be timed in a pair with gmc. `noises` holds, by clock, the
    deviations that earlier tasks have measured.
    """

    def __init__(
        self,
        experiment: Experiment,
        pilots: Mapping[str, Pilot],
        clock_for: Callable[[str], str],
        noises: dict[str, list[float]],
    ) -> None:
        self._experiment = experiment
        self._pilots = pilots
        self._clock_for = clock_for
        self._noises = noises
        self._precision = math.log1p(experiment.precision)
        self._clocks: dict[str, str] = {}
        self._rehearsed: set[str] = set()
        self._ratios: dict[tuple[str, str], list[float]] = defaultdict(list)

    def __iter__(self) -> Iterator[Round]:
        experiment = self._experiment
        for repetition in range(experiment.repetitions):
            reused = {} if repetition else self._reused()
            names = [name for name in self._pilots if name not in reused]
            yield from self._take(Round(names, seconds=reused))
        self._clocks = {name: self._clock_for(name) for name in self.rivals()}
        close = [name for name in self.rivals() if self.is_close(name)]
        for _ in range(experiment.repetitions, _QUICK_ROUNDS):
            quick = [n for n in self.rivals() if self._pilots[n].cost < _QUICK_SECONDS]
            if distant := [name for name in quick if name not in close]:
                yield from self._take(Round([SUBJECT, *distant]))
        yield from self._pairs(PAIR, close)
        yield from self._pairs(CONFIRMATION, list(filter(self._seems_ahead, self.rivals())))
        for (name, stage), ratios in self._ratios.items():
            if stage != ROUND and len(ratios) > 1:
                self._noises.setdefault(self._clocks[name], []).append(margins.deviation(ratios))

    def rivals(self) -> list[str]:
        return [name for name in self._pilots if name != SUBJECT and SUBJECT in self._pilots]

    def is_close(self, name: str) -> bool:
        by_pilot, by_rounds = self._distances(name)
        surely = max(_SURELY_CLOSE, self._experiment.pair_within)
        return by_pilot < math.log(margins.CLOSE) or by_rounds < math.log(surely)

    def _reused(self) -> dict[str, float]:
        """The checked evaluations of slow rivals, which would take long to repeat."""
        pilots = {name: self._pilots[name] for name in self.rivals() if not is_ours(name)}
        return {
            name: pilot.seconds
            for name, pilot in pilots.items()
            if self._experiment.reuse_checks and pilot.is_sample and pilot.seconds >= REUSED_SECONDS
        }

    def _take(self, taken: Round) -> Iterator[Round]:
        yield taken
        for name in taken.seconds.keys() & self.rivals():
            ratio = taken.seconds[name] / taken.seconds[SUBJECT]
            self._ratios[name, taken.stage].append(math.log(ratio))

    def _pairs(self, stage: str, names: Sequence[str]) -> Iterator[Round]:
        """Each round goes to the rival with the greatest claim, until the budget is spent."""
        budget = self._experiment.budget_seconds / self._experiment.processes
        while wanting := [name for name in names if self._wants(name, stage, budget)]:
            name = max(wanting, key=lambda name: self._claim(name, stage))
            if self._needs_rehearsal(name):
                budget -= self._cost(name)
                self._rehearsed.add(name)
                yield Round([SUBJECT, name], REHEARSAL, SHARED)
                if name not in self.rivals():
                    continue
            budget -= self._cost(name)
            yield from self._take(Round([SUBJECT, name], stage, self._clocks[name]))

    def _needs_rehearsal(self, name: str) -> bool:
        is_brief = self._pilots[SUBJECT].seconds < _REHEARSED_SECONDS
        return self._clocks[name] == SHARED and is_brief and name not in self._rehearsed

    def _wants(self, name: str, stage: str, budget: float) -> bool:
        if name not in self.rivals():
            return False
        ratios = self._ratios[name, stage]
        is_affordable = self._cost(name) * (1 + self._needs_rehearsal(name)) <= budget
        if not ratios and (name == PAPER_IN_JULIA or not is_ours(name)):
            is_affordable |= self._distances(name)[1] < math.log(self._experiment.pair_within)
        if len(ratios) < _LEAST_PAIRS[self._clocks[name]]:
            return is_affordable or stage == CONFIRMATION
        margin = self._margin(name, stage)
        # These samples are going to be replaced, so more of them would be wasted.
        if stage == PAIR and statistics.median(ratios) + margin < -self._precision:
            return False
        goal = self._precision * math.sqrt(self._experiment.processes)
        return margin > goal and len(ratios) < _MOST_PAIRS and is_affordable

    def _claim(self, name: str, stage: str) -> tuple[float, float]:
        weight = 1 / (1 + is_ours(name) + min(self._distances(name)) / _HALVING_DISTANCE)
        return self._margin(name, stage) * weight, weight

    def _seems_ahead(self, name: str) -> bool:
        """Whether it is faster than gmc by more than the margin, or by more than the precision."""
        ratios = self._ratios[name, PAIR] or self._ratios[name, ROUND]
        if not self._ratios[name, PAIR] and self.is_close(name):
            # The budget did not reach it, and one round cannot tell a tie from a small loss.
            return statistics.median(ratios) < -math.log(_SURELY_CLOSE) / 2
        return statistics.median(ratios) < -min(self._margin(name, PAIR), self._precision)

    def _margin(self, name: str, stage: str) -> float:
        clock = self._clocks[name]
        usual = margins.usual_noise(self._noises.get(clock, [])[-_REMEMBERED:], clock)
        return margins.margin(self._ratios[name, stage], usual)

    def _distances(self, name: str) -> tuple[float, float]:
        by_pilot = math.log(self._pilots[name].seconds / self._pilots[SUBJECT].seconds)
        return abs(by_pilot), abs(statistics.median(self._ratios[name, ROUND]))

    def _cost(self, name: str) -> float:
        return self._pilots[SUBJECT].cost + self._pilots[name].cost
