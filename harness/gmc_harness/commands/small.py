"""`gmc-bench small`: an experiment on small formulas, from flags in place of a config."""

import argparse
from pathlib import Path
from typing import Any

from gmc_harness.commands.peers import build
from gmc_harness.commands.report import report
from gmc_harness.commands.run import run
from gmc_harness.experiments import config
from gmc_harness.experiments.problems import problems_of
from gmc_harness.measuring.contenders.implementations import TWO_THREADS


def execute(arguments: argparse.Namespace) -> int:
    if arguments.report:
        return report(arguments.report)

    def group(**keys: Any) -> dict[str, Any]:
        keys |= {"names": arguments.formulas, "random_chains": arguments.chains}
        return {key: value for key, value in keys.items() if value is not None}

    systems = arguments.systems or [config.EVERYTHING, TWO_THREADS]
    experiment = config.from_dict(
        {
            "seed": arguments.seed,
            "processes": 1,
            "repetitions": arguments.rounds or 1,
            "precision": 0.03,
            "budget_seconds": 0.1,
            "min_sample_seconds": 0.003,
            "implementations": ["gmc", *systems],
            "calls": group(orders=arguments.orders),
            "stacks": group(orders=arguments.stack_orders, members=arguments.members),
        }
    )
    problems = problems_of(experiment, Path())
    if not arguments.rounds:
        return build(experiment, problems)
    return run(experiment, problems, "small", arguments.out)
