"""What the subcommands share."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from rich.console import Console

from gmc_baselines.structured import SCIPY_SPARSE
from gmc_harness.experiments import config
from gmc_harness.experiments.config import Experiment
from gmc_harness.experiments.kinds import STRUCTURED
from gmc_harness.experiments.problems import Problem, problems_of
from gmc_harness.measuring.contenders.implementations import available


def terminal(stderr: bool = False) -> Console:
    # Without markup, a name in brackets stays text.
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)
    console.width = console.width if console.is_terminal else 120
    return console


def experiment_from(
    path: Path | None, default: Experiment, threads: int | None = None
) -> tuple[Experiment, list[Problem]]:
    experiment, base = config.load(path) if path else (default, Path())
    if threads is not None:
        checked = config.from_dict({"threads": threads}).threads
        experiment = dataclasses.replace(experiment, threads=checked)
    return experiment, problems_of(experiment, base)


def names_for(experiment: Experiment, problems: Sequence[Problem], console: Console) -> list[str]:
    names = experiment.implementations
    if names == config.CORE_IMPLEMENTATIONS and any(x.kind == STRUCTURED for x in problems):
        names += (SCIPY_SPARSE.name,)
    return available(names, experiment.peers, console.print, problems)
