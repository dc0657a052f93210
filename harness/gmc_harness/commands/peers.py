"""`gmc-bench peers`: lists the peers, and how to get the missing ones."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from rich.table import Table

from gmc.commands.console import FINDING, FINE
from gmc_baselines.structured import COLA
from gmc_harness.commands.common import experiment_from, names_for, terminal
from gmc_harness.errors import BenchError
from gmc_harness.experiments import config
from gmc_harness.experiments.kinds import BY_ORDER, FORMULA
from gmc_harness.experiments.problems import Problem
from gmc_harness.measuring import running
from gmc_harness.measuring.contenders import implementations
from gmc_harness.measuring.contenders.peers import build_all


def execute(arguments: argparse.Namespace) -> int:
    if arguments.build:
        return _build(arguments.config)
    settings = config.load(arguments.config)[0].peers if arguments.config else {}
    table = Table("peer", "status", box=None, pad_edge=False)
    for name, implementation in (implementations.registry() | {COLA.name: COLA}).items():
        if implementations.is_peer(implementation):
            advice = implementation.missing(settings)
            table.add_row(name, f"missing: {advice}" if advice else "found")
    terminal().print(table)
    return FINE


def _build(path: Path | None) -> int:
    if path is None:
        raise BenchError("--build needs a config, whose problems it compiles.")
    return build(*experiment_from(path, config.Experiment()))


def build(experiment: config.Experiment, problems: Sequence[Problem]) -> int:
    console = terminal()
    names = names_for(experiment, problems, console)
    launches = build_all(names, problems, experiment.peers)
    failures = [
        f"{name} on {problem.name} {launch['error']}"
        for problem in problems
        for name, launch in launches[problem.text].items()
        if "error" in launch
    ]
    # These compile in their first call, and keep the code.
    cached = [name for name in names if name in ("numba", "pytensor")]
    formulas = [problem for problem in problems if problem.kind == FORMULA]
    others = [problem for problem in problems if problem.kind in BY_ORDER]
    for chosen, systems in ((formulas, cached), (others, names)):
        if chosen and systems:
            failures += running.check(experiment, chosen, systems)
    built = {name for each in launches.values() for name in each}.union(names if others else cached)
    console.print(*failures, f"Built {len(built)} peers for {len(problems)} problems.", sep="\n")
    return FINDING if failures else FINE
