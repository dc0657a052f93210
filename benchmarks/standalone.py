"""Times standalone C beside Eigen's fixed sizes, on the formulas of `make small`.

Both are built with the peers' compiler flags, and loop over the same members. The standalone
function is called, unless `--inline` includes its source in the loop's file, as Eigen's is. Every
result is checked before it is timed.
"""

import argparse
import math
import os
import statistics
import subprocess
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import gmc
from gmc.algebra.formula import Formula
from gmc_baselines import native
from gmc_harness.experiments.config import Experiment, Stacks
from gmc_harness.experiments.kinds import small
from gmc_harness.experiments.problems import Problem, problems_of
from gmc_harness.experiments.reference import TOLERANCE
from gmc_harness.measuring.contenders.peers import Launch, Peer, build_all
from gmc_harness.measuring.contenders.workloads import workload_for
from gmc_harness.measuring.processes import pin_to, usable_cores
from gmc_harness.measuring.tasks import Task

SAMPLE_SECONDS = 0.003
HEAD = """\
#define _POSIX_C_SOURCE 200809L
#include <stdlib.h>
static const char *version(void) { return "C compiler " __VERSION__; }
static size_t members;
static double *allocate(size_t size) {
    /* Aligned as Eigen's matrices are. */
    void *entries;
    if (posix_memalign(&entries, 64, members * size * sizeof(double))) exit(1);
    return (double *)entries;
}
"""


def caller(formula: Formula) -> str:
    """The peer's only problem: a call for each member."""
    shapes = [*map(native.stored_shape, formula.inputs), *(y.shape for y in formula.outputs)]
    sizes, count = [rows * columns for rows, columns in shapes], len(formula.inputs)
    passed = [
        f"a[{i}][m]" if i < count and formula.inputs[i].is_scalar else f"a[{i}] + m * {size}"
        for i, size in enumerate(sizes)
    ]
    bodies = {
        "load": [
            f"members = operand_entries(0) / {sizes[0]};",
            *(f"a[{i}] = allocate({size});" for i, size in enumerate(sizes)),
            *(f"read_operand({i}, a[{i}], members * {sizes[i]});" for i in range(count)),
        ],
        "evaluate": [
            f"for (size_t m = 0; m < members; m++) if (step({', '.join(passed)})) exit(1);"
        ],
        "save": [
            f"write_result({i}, a[{count + i}], members * {n});"
            for i, n in enumerate(sizes[count:])
        ],
        "unload": [f"free(a[{i}]);" for i in range(len(sizes))],
    }
    functions = [
        f"static void {verb}0(void) {{ {' '.join(body)} }}" for verb, body in bodies.items()
    ]
    return "\n".join([f"static double *a[{len(sizes)}];", *functions])


def build(
    formula: Formula, folder: Path, flags: Sequence[str], inline: bool
) -> tuple[Launch, float]:
    """How to start the peer, and the processor time that the standalone source took to compile."""
    program = gmc.compile(formula)
    # GCC fuses multiplications and additions in Eigen's C++, but unasked not in ISO C.
    flags = ["-ffp-contract=fast", *flags]
    included = f'#include "step.{"c" if inline else "h"}"\n'
    unit = native.unit("c", HEAD + included, [caller(formula)], {}, flags if inline else ["step.o"])
    files = {"step.c": program.source("c", name="step", standalone=True)}
    for name, text in (files | {"step.h": program.header(name="step")} | dict(unit.files)).items():
        (folder / name).write_text(text, "utf-8")
    before = sum(os.times()[2:4])
    subprocess.run([*native.compiler({}, "c"), *flags, "-c", "step.c"], cwd=folder, check=True)
    seconds = sum(os.times()[2:4]) - before
    subprocess.run(unit.build, cwd=folder, check=True)
    return {"run": unit.run, "folder": str(folder), "index": 0}, seconds


def nanoseconds(
    problem: Problem, launches: Sequence[Launch], options: argparse.Namespace
) -> list[float]:
    """Each peer's median for one member, from samples that alternate."""
    with ExitStack() as held:
        folder = Path(held.enter_context(TemporaryDirectory()))
        workload, timers = workload_for(Task(Experiment(), problem, 0, (), {}), folder), []
        for launch in launches:
            held.callback((peer := Peer(launch)).close)
            seconds, results, *_ = workload.external(peer, launch["index"])
            if not workload.error(results) <= TOLERANCE:
                raise gmc.Error(f"A result of {problem.name} is wrong.")
            timers.append((seconds, math.ceil(SAMPLE_SECONDS / min(seconds(1), seconds(1)))))
        rounds = [[seconds(n) / n for seconds, n in timers] for _ in range(options.rounds)]
    return [1e9 * statistics.median(each) / options.members for each in zip(*rounds, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--formulas", nargs="+", choices=small.NAMES, default=small.NAMES)
    add("--orders", nargs="+", type=int, choices=range(2, 17), default=range(2, 13))
    add("--members", type=int, default=64, help="different problems, each called in turn")
    add("--rounds", type=int, default=15)
    add("--flags", default="", help="more flags for the standalone C alone, as in --flags=-O2")
    add("--inline", action="store_true", help="let the compiler inline the standalone function")
    options = parser.parse_args()
    if min(options.members, options.rounds) < 1:
        parser.error("--members and --rounds must be at least 1")
    stacks = Stacks(options.orders, options.formulas, members=options.members)
    problems = problems_of(Experiment(chains=(), stacks=(stacks,)), Path())
    eigen = build_all(["eigen-fixed"], problems, {})
    pin_to(usable_cores()[-1:])
    print(f"{'formula':26} order   gmc ns Eigen ns  speedup  build s")
    speedups: dict[int, list[float]] = {}
    for problem in problems:
        with TemporaryDirectory() as folder:
            launch, built = build(
                problem.formula(), Path(folder), options.flags.split(), options.inline
            )
            ours, theirs = nanoseconds(
                problem, [launch, eigen[problem.text]["eigen-fixed"]], options
            )
        speedups.setdefault(problem.order, []).append(theirs / ours)
        figures = f"{ours:8.1f} {theirs:8.1f} {theirs / ours:8.2f} {built:8.2f}"
        print(f"{problem.case:26} {problem.order:5} {figures}")
    for order, each in speedups.items():
        mean, least = statistics.geometric_mean(each), min(each)
        print(f"Speedup at order {order}: {mean:.2f} in the geometric mean, {least:.2f} at least")


if __name__ == "__main__":
    main()
