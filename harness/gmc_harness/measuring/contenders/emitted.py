"""gmc's own code as external peers: emitted C, emitted Julia, and other source trees."""

import json
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import gmc
from gmc.algebra.formula import Formula
from gmc_baselines import julia_units, native
from gmc_baselines.interface import External, Settings, Unit
from gmc_harness.experiments.kinds import subjects

REVISION_SCRIPT = "gmc_revision.py"
_C_HEAD = """\
#include <stdlib.h>
static const char *version(void) { return "C compiler " __VERSION__; }
static double *allocate(size_t count) {
    double *entries = (double *)malloc(count * sizeof(double));
    if (!entries) exit(1);
    return entries;
}
"""


def _c_problem(formula: Formula, n: int) -> str:
    inputs = [(f"x{n}_{i}", *native.stored_shape(x)) for i, x in enumerate(formula.inputs)]
    outputs = [(f"y{n}_{i}", *y.shape) for i, y in enumerate(formula.outputs)]
    arguments = [f"{'*' * x.is_scalar}x{n}_{i}" for i, x in enumerate(formula.inputs)]
    arguments += [name for name, *_ in outputs]
    bodies = {
        "load": [
            f"read_operand({i}, {name} = allocate({rows * columns}), {rows * columns});"
            for i, (name, rows, columns) in enumerate(inputs)
        ],
        # New results each time, as in every other system.
        "evaluate": [
            *(
                f"free({name}); {name} = allocate({rows * columns});"
                for name, rows, columns in outputs
            ),
            f"if (generated{n}({', '.join(arguments)})) exit(1);",
        ],
        "save": [f"write_result({i}, {y[0]}, {y[1] * y[2]});" for i, y in enumerate(outputs)],
        "unload": [f"free({name}); {name} = NULL;" for name, *_ in inputs + outputs],
    }
    return "\n".join(
        [
            f"#define evaluate generated{n}\n{gmc.compile(formula).source('c')}#undef evaluate",
            *(f"static double *{name};" for name, *_ in inputs + outputs),
            *(
                f"static void {verb}{n}(void) {{ {' '.join(body)} }}"
                for verb, body in bodies.items()
            ),
        ]
    )


def _c_unit(formulas: Sequence[Formula], settings: Settings) -> Unit:
    problems = [_c_problem(formula, n) for n, formula in enumerate(formulas)]
    return native.unit("c", _C_HEAD, problems, settings, ["-llapacke"])


def _julia_unit(formulas: Sequence[Formula], settings: Settings) -> Unit:
    problems = [
        (julia_units.plain_operands(formula), gmc.compile(formula).source("julia"))
        for formula in formulas
    ]
    return julia_units.unit(problems, settings)


def tree_unit(key: str, formulas: Sequence[Formula], settings: Settings) -> Unit:
    """Serves the gmc of the source tree that `settings[key]` names."""
    files = {
        REVISION_SCRIPT: Path(__file__).with_name("revision_peer.py").read_text("utf-8"),
        "subjects.py": Path(subjects.__file__).read_text("utf-8"),
        "formulas.json": json.dumps([formula.text for formula in formulas]),
    }
    return Unit(files, [sys.executable, REVISION_SCRIPT, settings[key], "formulas.json"])


_C_ADVICE = "install LAPACKE (Debian: liblapacke-dev), or run `make peers`"
EMITTED = (
    External(
        "gmc-c", _c_unit, partial(native.lacks, language="c", header="lapacke.h", advice=_C_ADVICE)
    ),
    External("gmc-julia", _julia_unit, julia_units.missing),
)
BEFORE, AFTER = "gmc-before", "gmc-after"
TREES = tuple(External(name, partial(tree_unit, name)) for name in (BEFORE, AFTER))
