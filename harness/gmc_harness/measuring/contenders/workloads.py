"""Each kind of problem with its operands and right results, and each implementation's call."""

import contextlib
import math
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

import gmc
from gmc.language import parse
from gmc_baselines.interface import Array, InProcess
from gmc_baselines.small.forms import FORMS
from gmc_harness.errors import BenchError
from gmc_harness.experiments.kinds import (
    FORMULA,
    FUNCTION,
    RECURRENCE,
    STRUCTURED,
    recurrences,
    small,
    subjects,
)
from gmc_harness.experiments.operands import as_arguments, operands_for
from gmc_harness.experiments.reference import kept_results, relative_error
from gmc_harness.measuring import roofline
from gmc_harness.measuring.contenders import warm_up
from gmc_harness.measuring.contenders.implementations import SPECIALIZED, TWO_THREADS, by_name
from gmc_harness.measuring.contenders.peers import Peer
from gmc_harness.measuring.contenders.revision_peer import plan_record
from gmc_harness.measuring.contenders.warm_up import Contender
from gmc_harness.measuring.margins import PROCESSOR, WALL
from gmc_harness.measuring.processes import pin_to, usable_cores
from gmc_harness.measuring.tasks import Task

# A function of `subjects`, and its arguments.
Recipe = tuple[Callable[..., subjects.Ready], tuple[Any, ...]]
# A system's fastest form is the one with the least of a few samples, each about this long.
_PILOT_ROUNDS, _PILOT_SECONDS = 3, 0.001


class Workload:
    """`folder` is for what passes to and from external peers."""

    # What no implementation may overwrite.
    operands: Sequence[Array] = ()
    expected: list[Array]

    def __init__(self, task: Task, folder: Path) -> None:
        self.task, self.problem, self.folder = task, task.problem, folder

    def recipe(self, name: str) -> Recipe:
        raise NotImplementedError

    def in_process(self, name: str) -> Contender:
        function, arguments = self.recipe(name)
        return _contender(function(*arguments))

    def external(self, peer: Peer, index: int) -> Contender:
        """Another revision of gmc."""
        function, arguments = self.recipe("gmc")
        (self.folder / "recipe.pickle").write_bytes(pickle.dumps((function.__name__, arguments)))
        peer.load(index, self.folder)
        facts = {"version": peer.version}
        return _contender(subjects.Ready(peer.seconds, peer.trials(self.folder), facts))

    def error(self, results: list[Any]) -> float:
        """The worst among several trials, each of which has every result."""
        if any(len(trial) != len(self.expected) for trial in results):
            return math.inf
        pairs = (pair for trial in results for pair in zip(trial, self.expected, strict=True))
        return max(self._error(*pair) for pair in pairs)

    def _error(self, result: Array, expected: Array) -> float:
        raise NotImplementedError

    def figures(self) -> dict[str, int]:
        """The inputs of the roofline."""
        return {}


def workload_for(task: Task, folder: Path) -> Workload:
    kinds = {FORMULA: _Formula, STRUCTURED: _Structured, FUNCTION: _Function}
    return kinds.get(task.problem.kind, _Small)(task, folder)


def _in_process(name: str) -> InProcess:
    implementation = by_name(name)
    assert isinstance(implementation, InProcess)
    return implementation


def _contender(ready: subjects.Ready, clock: str = PROCESSOR) -> Contender:
    """Two never run at once, since these may hold the interpreter's lock."""
    return Contender(ready.seconds, ready.trials, ready.seconds(1), ready.facts, None, clock)


class _Formula(Workload):
    def __init__(self, task: Task, folder: Path) -> None:
        super().__init__(task, folder)
        self._formula = task.problem.formula()
        self.operands = operands_for(self._formula, task.problem.text)
        self.expected = kept_results(self._formula, self.operands, task.answer_file())
        if task.launches.keys() & set(task.implementations):
            for index, values in enumerate(self.operands):
                (folder / f"operand{index}.bin").write_bytes(values.ravel("F").data)
        if task.experiment.layout == "C":
            self.operands = [np.ascontiguousarray(values) for values in self.operands]

    def in_process(self, name: str) -> Contender:
        return warm_up.in_process(_in_process(name), self._formula, list(self.operands))

    def external(self, peer: Peer, index: int) -> Contender:
        return warm_up.external(peer, index, self._formula, self.folder)

    def error(self, results: list[Any]) -> float:
        return relative_error(results, self.expected)

    def figures(self) -> dict[str, int]:
        return {
            "paper_flops": gmc.compile(self._formula, method="paper").flops,
            "necessary_bytes": roofline.necessary_bytes(self._formula),
        }


class _Structured(Workload):
    def __init__(self, task: Task, folder: Path) -> None:
        super().__init__(task, folder)
        self._formula = task.problem.formula()
        operands = operands_for(self._formula, task.problem.text)
        self.expected = kept_results(self._formula, operands, task.answer_file())
        self._arguments = as_arguments(self._formula, operands, flat_diagonals=True)
        self.operands = [np.asarray(each.data) for each in operands]

    def recipe(self, name: str) -> Recipe:
        if name == "gmc":
            return subjects.compiled, (self.problem.text, self._arguments)
        return subjects.called_once, (_in_process(name).build(self._formula).call, self._arguments)

    def in_process(self, name: str) -> Contender:
        contender = super().in_process(name)
        if name == "gmc":
            contender.facts["plan"] = plan_record(gmc.compile(self._formula))
        return contender

    def _error(self, result: Array, expected: Array) -> float:
        return relative_error([result], [expected])


class _Function(Workload):
    def __init__(self, task: Task, folder: Path) -> None:
        super().__init__(task, folder)
        try:
            self.expected = subjects.function_case(*self.recipe("plain")[1]).trials[0]
        except Exception as error:
            raise BenchError(
                f"The plain function of {self.problem.name} fails: {type(error).__name__}: {error}"
            ) from error

    def recipe(self, name: str) -> Recipe:
        problem = self.problem
        return subjects.function_case, (problem.file, problem.order, problem.case, name)

    def _error(self, result: Array, expected: Array) -> float:
        is_finite = np.isfinite(expected)
        if result.shape != expected.shape or not np.array_equal(
            result[~is_finite], expected[~is_finite], equal_nan=True
        ):
            return math.inf
        return relative_error([1.0 * result[is_finite]], [1.0 * expected[is_finite]])


class _Small(Workload):
    def __init__(self, task: Task, folder: Path) -> None:
        super().__init__(task, folder)
        case, formula, length = self.problem.case, self.problem.formula(), self.problem.length
        self.work, self.expected = (
            recurrences.work_for(case, formula, length)
            if self.problem.kind == RECURRENCE
            else small.work_for(case, parse(self.problem.text), formula, length)
        )
        self.operands = [*self.work.written.operands, *self.work.tuned.operands]

    def recipe(self, name: str) -> Recipe:
        work, specializes = self.work, name == SPECIALIZED or self.task.experiment.specialize
        if loop := work.loop:
            source, properties = recurrences.as_scanned(work, loop)
            options = {"length": work.length, "reverse": loop.reverse, "properties": properties}
            options |= {"specialize": True} if specializes else {}
            return subjects.scanned, (source, loop.parts(work.written.operands), options)
        if specializes:
            return subjects.specialized, (work.formula, work.tuned.operands)
        properties = work.properties(work.parameters)
        return subjects.jitted, (work.broadcasting_source, properties, work.written.operands)

    def in_process(self, name: str) -> Contender:
        if name == TWO_THREADS:
            return self._on_two_threads()
        if name not in FORMS:
            return super().in_process(name)
        forms = {form: subjects.called(*call) for form, call in FORMS[name](self.work).items()}
        loops = {form: math.ceil(_PILOT_SECONDS / each.seconds(1)) for form, each in forms.items()}
        pilots = dict.fromkeys(forms, math.inf)
        for form in list(forms) * _PILOT_ROUNDS:
            pilots[form] = min(pilots[form], forms[form].seconds(loops[form]) / loops[form])
        best = min(pilots, key=pilots.__getitem__)
        trials = [trial for each in forms.values() for trial in each.trials]
        facts = {"form": best, "form_seconds": pilots}
        return _contender(subjects.Ready(forms[best].seconds, trials, facts))

    def _on_two_threads(self) -> Contender:
        with _two_threads():
            function, arguments = self.recipe("gmc")
            ready = function(*arguments)

        def seconds(loops: int) -> float:
            with _two_threads():
                # This wakes the other thread.
                ready.seconds(1)
                return ready.seconds(loops)

        return _contender(ready._replace(seconds=seconds), WALL)

    def external(self, peer: Peer, index: int) -> Contender:
        """A program of fixed sizes reads a stack member by member, each by columns."""
        if peer.serves_revision:
            return super().external(peer, index)
        work, count = self.work, self.work.length or 1
        for number, values in enumerate(work.tuned.operands):
            is_matrix = values.ndim - work.is_stack == 2
            path = self.folder / f"operand{number}.bin"
            (values.mT if is_matrix else values).ravel().tofile(path)
        peer.load(index, self.folder)
        peer.seconds(1)
        saved = peer.results(self.folder, [(each.size, 1) for each in self.expected])
        pairs = zip(saved, work.tuned.shapes, strict=True)
        results = [each.reshape(count, *shape[::-1]).mT for each, shape in pairs]
        return _contender(subjects.Ready(peer.seconds, [results], {"version": peer.version}))

    def _error(self, result: Array, expected: Array) -> float:
        """That of the worst member or step."""
        if np.squeeze(result).shape != expected.squeeze().shape:
            return math.inf
        rows = self.work.length if expected.shape[0] == self.work.length else 1
        wanted = expected.reshape(rows, -1)
        errors = np.linalg.norm(result.reshape(rows, -1) - wanted, axis=1)
        worst = float((errors / np.linalg.norm(wanted, axis=1)).max())
        return worst if math.isfinite(worst) else math.inf


@cache
def _pools() -> Any:
    return ThreadpoolController()


@contextlib.contextmanager
def _two_threads() -> Iterator[None]:
    """The worker has one core. The second is any other that the run may use."""
    ours = usable_cores()
    pin_to([*ours, *[core for core in usable_cores(os.getppid()) if core not in ours][-1:]])
    try:
        with _pools().limit(limits=2):
            yield
    finally:
        pin_to(ours)
