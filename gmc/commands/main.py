"""The `gmc` command. Each action imports what only it needs, to keep the others quick."""

import argparse
import math
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import gmc
from gmc.codegen.c_interface import DEFAULT_NAME
from gmc.commands.console import FINE, print_source, run_command
from gmc.compiler import METHODS, REWRITES
from gmc.errors import ArgumentError, FileError, NoKernelError, OptionError, suggestion
from gmc.planner import metrics
from gmc.program import LANGUAGES
from gmc.runtime.library import ELEMENT_TYPES


def main(argv: Sequence[str] | None = None) -> int:
    return run_command(_parser(), argv)


class _Version(argparse.Action):
    """argparse's own action would need the engine loaded for every command."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from gmc.engine import description

        print(gmc.__version__, description(), sep="\n")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gmc", description="Compile and run matrix formulas.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and engine")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    formula = argparse.ArgumentParser(add_help=False)
    formula.add_argument("file", type=Path, help="a formula file")
    formula.add_argument("--method", choices=METHODS, default="default")
    formula.add_argument("--cost", help=f"{', '.join(metrics.NAMES)}, or several with commas")
    formula.add_argument("--kernels", help="the allowed kernels, with commas")
    formula.add_argument("--rewrites", choices=REWRITES, default="stable")
    typed = argparse.ArgumentParser(add_help=False, parents=[formula])
    typed.add_argument("--dtype", choices=[str(dtype) for dtype in ELEMENT_TYPES])

    explain = commands.add_parser("explain", parents=[typed], help="show the plan")
    explain.set_defaults(action=_explain)

    emit = commands.add_parser("emit", parents=[typed], help="print the generated code")
    emit.add_argument("--to", type=str.lower, choices=LANGUAGES, default="python")
    emit.add_argument("--name", default=DEFAULT_NAME, help="the name of the C function")
    emit.add_argument("--standalone", action="store_true", help="C without BLAS or allocation")
    emit.add_argument("--out", type=Path, help="a folder for standalone C's NAME.c and NAME.h")
    emit.add_argument("--force", action="store_true", help="replace those files if they exist")
    emit.set_defaults(action=_emit)

    run = commands.add_parser("run", parents=[formula], help="evaluate on operands from files")
    run.add_argument(
        "operands",
        nargs="*",
        metavar="NAME=PATH",
        help="a NumPy, MATLAB, Octave, Matrix Market or CSV file; "
        "PATH:KEY picks from an archive; a scalar may be a number",
    )
    run.add_argument("--out", type=Path, default=Path(), help="the folder for the results")
    run.add_argument("--format", choices=("npy", "npz", "csv", "mat", "mtx"), default="npy")
    run.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="in CSV files: . or ,")
    run.add_argument("--no-check", action="store_true", help="trust the declared properties")
    run.add_argument("--force", action="store_true", help="replace existing result files")
    run.set_defaults(action=_run, dtype=None)

    fit = commands.add_parser("calibrate", help="fit the time model to this machine")
    fit.add_argument("--threads", type=int, help="BLAS threads (default: the current number)")
    fit.add_argument("--out", type=Path, help="write here, and not where gmc looks for it")
    fit.set_defaults(action=_calibrate)
    return parser


def _compile(arguments: argparse.Namespace) -> gmc.Program:
    def listed(text: str) -> list[str]:
        return text.replace(",", " ").split()

    costs = listed(arguments.cost or "")
    return gmc.compile(
        arguments.file,
        method=arguments.method,
        cost=(costs[0] if len(costs) == 1 else tuple(costs)) or None,
        kernels=None if arguments.kernels is None else listed(arguments.kernels),
        rewrites=arguments.rewrites,
        dtype=arguments.dtype,
    )


def _explain(arguments: argparse.Namespace) -> int:
    print(_compile(arguments).explain())
    return FINE


def _emit(arguments: argparse.Namespace) -> int:
    if arguments.out and not arguments.standalone:
        raise OptionError("--out is for --standalone. Other code is printed.")
    program, name = _compile(arguments), arguments.name
    with _warnings_printed():
        source = program.source(arguments.to, name=name, standalone=arguments.standalone)
    if not arguments.out:
        print_source(source)
        return FINE
    files = {
        arguments.out / f"{name}.c": source,
        arguments.out / f"{name}.h": program.header(name=name),
    }
    _refuse_to_replace(files, arguments.force)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for path, text in files.items():
        path.write_text(text, "utf-8")
        print(path)
    return FINE


@contextmanager
def _warnings_printed() -> Iterator[None]:
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        yield
    for doubt in doubts:
        print(f"gmc: warning: {doubt.message}", file=sys.stderr)


def _refuse_to_replace(paths: Iterable[Path], force: bool) -> None:
    for path in paths:
        if path.exists() and not force:
            raise FileError(f"{path} exists. Choose another --out, or replace it with --force.")


def _run(arguments: argparse.Namespace) -> int:
    from gmc.files.operands import read_operand
    from gmc.files.results import memory_bytes, result_paths, write_results

    program = _compile(arguments)
    sources: dict[str, str] = {}
    for given in arguments.operands:
        name, _, source = given.partition("=")
        if not source:
            raise ArgumentError(f"Expected NAME=PATH, not '{given}'.")
        if name not in program.inputs:
            hint = suggestion(name, program.inputs) or f" Inputs: {', '.join(program.inputs)}."
            raise ArgumentError(f"The formula has no input '{name}'.{hint}")
        if sources.setdefault(name, source) != source:
            raise ArgumentError(f"{name} is given twice.")
    if missing := [name for name in program.inputs if name not in sources]:
        raise ArgumentError(f"No value is given for {', '.join(missing)}. Add {missing[0]}=PATH.")
    paths = result_paths(program.outputs, arguments.out, arguments.format)
    _refuse_to_replace(paths.values(), arguments.force)
    with _warnings_printed():
        values = {
            name: read_operand(source, program.operands[name], arguments.decimal)
            for name, source in sources.items()
        }
    results = _evaluate(program, values, not arguments.no_check, memory_bytes())
    # A formula of full matrices asks for full results, however its files store the operands.
    is_sparse = any("Sparse" in operand.declared for operand in program.operands.values())
    written = write_results(results, paths, asks_for_full=not is_sparse)
    for name, path in paths.items():
        print(f"{name}: {path}{_sparsity(written[name])}")
    return FINE


def _evaluate(
    program: gmc.Program, values: dict[str, Any], check: bool, memory: float
) -> dict[str, Any]:
    """Stacks and some sets of kernels need full arrays, which a file's format must not rule out."""
    sparse = {
        name: value
        for name, value in values.items()
        if hasattr(value, "nnz") and "Sparse" not in program.operands[name].declared
    }
    size = sum(math.prod(value.shape) * value.dtype.itemsize for value in sparse.values())
    if not sparse or size > memory:
        return program.run(values, check=check)
    if all(value.ndim <= 2 for value in values.values()):
        with suppress(NoKernelError):
            return program.run(values, check=check)
    return program.run(values | {name: v.toarray() for name, v in sparse.items()}, check=check)


def _sparsity(array: Any) -> str:
    if not hasattr(array, "nnz"):
        return ""
    return f" (sparse, {array.shape[0]} x {array.shape[1]}, {array.nnz:,} stored)"


def _calibrate(arguments: argparse.Namespace) -> int:
    import statistics

    from rich.console import Console
    from rich.progress import Progress
    from threadpoolctl import threadpool_limits

    from gmc.commands.calibration import calibrate
    from gmc.planner.timemodel import calibration_path

    if arguments.threads is not None and arguments.threads < 1:
        raise OptionError("--threads must be at least 1.")
    with threadpool_limits(arguments.threads, "blas"):
        path = arguments.out or calibration_path()
        path.parent.mkdir(parents=True, exist_ok=True)
        with Progress(console=Console(stderr=True), transient=True, auto_refresh=False) as progress:
            task = progress.add_task("Timing kernels", total=1)
            model, errors = calibrate(
                on_progress=lambda done: progress.update(task, completed=done, refresh=True)
            )
    draft = path.with_name(f"{path.name}.part")
    draft.write_text(model.to_json(), "utf-8")
    draft.replace(path)
    print(f"Calibrated for {model.description}, and saved to {path}.")
    print(
        f"The fit's error on {len(errors)} calls: median {statistics.median(errors):.0%}, "
        f"90th percentile {statistics.quantiles(errors, n=10)[-1]:.0%}."
    )
    return FINE
