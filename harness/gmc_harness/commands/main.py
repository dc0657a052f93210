"""The arguments of `gmc-bench`."""

import argparse
import importlib
import sys
from collections.abc import Sequence
from pathlib import Path

import gmc
from gmc.commands.console import FAILED, run_command

_FORMATS = ("table", "markdown", "json")
_BISECT_SKIP = 125


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    status = run_command(_parser(), words)
    return _BISECT_SKIP if status == FAILED and "--bisect" in words else status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gmc-bench", description="Benchmark gmc against others.")
    parser.add_argument("--version", action="version", version=gmc.__version__)
    parser.set_defaults(action=_execute)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    verdict = argparse.ArgumentParser(add_help=False)
    verdict.add_argument("--format", choices=_FORMATS, default="table")

    run = commands.add_parser("run", help="time an experiment, or resume it")
    run.add_argument("config", nargs="?", type=Path, help="a TOML file, or a folder of formulas")
    run.add_argument("--out", type=Path, help="the run's folder (default: results/NAME-N)")
    run.add_argument("--threads", type=int, help="BLAS threads, in place of the config's")
    run.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")

    small = commands.add_parser("small", help="time small formulas, singly and in stacks")
    small.add_argument("--systems", nargs="+", help="default: all")
    small.add_argument("--formulas", nargs="*", help="default: all")
    small.add_argument("--chains", type=int, default=3, help="the number of random chains")
    small.add_argument("--seed", type=int, default=20261220, help="for the chains")
    small.add_argument("--orders", nargs="*", type=int, help="default: 2 to 128")
    small.add_argument("--stack-orders", nargs="*", type=int, help="default: 2 to 12")
    small.add_argument("--members", type=int, help="the length of a stack (default: 10000)")
    small.add_argument("--rounds", type=int, default=7, help="0 only compiles and checks")
    small.add_argument("--out", type=Path, help="the run's folder (default: results/small-N)")
    small.add_argument("--report", type=Path, metavar="FOLDER", help="as `report` does")

    report = commands.add_parser("report", help="derive a run's tables, figures and page again")
    report.add_argument("folder", type=Path)

    compare = commands.add_parser("compare", parents=[verdict], help="judge a run against another")
    compare.add_argument("old", type=Path)
    compare.add_argument("new", type=Path)

    regress = commands.add_parser(
        "regress", parents=[verdict], allow_abbrev=False, help="time the working tree against REV"
    )
    regress.add_argument("revision", metavar="REV")
    regress.add_argument("--config", type=Path)
    regress.add_argument(
        "--budget", type=float, metavar="SECONDS", help="for timing (default: 240)"
    )
    regress.add_argument("--bisect", action="store_true", help="exit 125, not 2, if it cannot tell")

    history = commands.add_parser("history", help="plot stored runs by commit")
    history.add_argument("folders", nargs="*", type=Path, default=[Path("results")])
    history.add_argument(
        "--out", type=Path, default=Path("history.png"), help="a .png, .pdf or .svg"
    )

    plans = commands.add_parser("plans", help="check plans and FLOPs against a snapshot")
    plans.add_argument("config", nargs="?", type=Path, default=Path("configs/plans.toml"))
    plans.add_argument("--accept", action="store_true", help="make the current plans the snapshot")

    docs = commands.add_parser("docs", help="write runs' figures into the README and the docs")
    docs.add_argument("pages", nargs="*", type=Path, help="default: README.md and docs/*.md")
    docs.add_argument(
        "--run", type=Path, default=Path("results/reference"), help="the others lie beside it"
    )
    docs.add_argument("--check", action="store_true", help="change nothing; exit 1 if any is stale")

    peers = commands.add_parser("peers", help="list the peers, and how to get the missing ones")
    peers.add_argument("config", nargs="?", type=Path, help="for its [peers] table")
    peers.add_argument("--build", action="store_true", help="compile its problems ahead of a run")
    return parser


def _execute(arguments: argparse.Namespace) -> int:
    """Only the chosen subcommand is imported, which keeps the others quick."""
    return int(importlib.import_module(f"{__package__}.{arguments.command}").execute(arguments))
