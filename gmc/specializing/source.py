"""Emits steps as the function that the engine's instruction `built` calls.

It takes the views of the inputs and then of the outputs, and returns a bit for each lane that is in
doubt. No name from the formula reaches it.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from gmc import engine
from gmc.algebra.properties import SYMMETRIC
from gmc.codegen.names import Namespace
from gmc.codegen.routine import Routine, is_scalar
from gmc.codegen.standalone import steps as kernels
from gmc.codegen.standalone.code import Code
from gmc.codegen.standalone.elements import Element
from gmc.codegen.standalone.writer import Writer
from gmc.kernels.kinds import Storage
from gmc.planner.plan import Step, Value
from gmc.runtime.library import DType
from gmc.specializing import blocks, headroom, recurrences

ENTRY = "gmc_built"
WRITERS = {**kernels.WRITERS, "headroom": headroom.write}
# Those of `is_doubtful` in gmc/engine/kernels/matrix.h, by the bytes of a number.
_MARGINS = {4: 2.0**-14, 8: 2.0**-39}
# Below this size, shuffles take longer than vectors save.
_LEAST_IN_VECTORS = 4
# A thread may have little stack, and a long function takes long to compile.
_MOST_STACK_BYTES = 96 * 1024
_MOST_LINES = 12_000
_MOST_INLINED = 300


def emit(
    steps: Sequence[Step],
    inputs: Sequence[Value],
    outputs: Sequence[Value],
    dtype: DType,
    is_stack: bool,
    in_lanes: bool,
    carried: Mapping[Value, int] | None,
) -> str | None:
    """None if the code would be too large."""
    count, margin = engine.vector_bytes() // dtype.itemsize, _MARGINS[dtype.itemsize]
    lanes = count if in_lanes else 1
    names = {value: f"a{n}" for n, value in enumerate((*inputs, *outputs))}
    parameters = [(value, name) for value, name in names.items() for name in _arrays(value, name)]

    def body(width: int) -> list[str] | None:
        code = Code(Element(dtype, width, lanes, margin, wide_scalars=True))
        routine = Routine(steps, outputs, names, Namespace())
        Writer(routine, names, code, by_rows=True).write_steps(WRITERS)
        elements = sum(code.arrays.values()) + sum(value.elements for value in names)
        if elements * lanes * dtype.itemsize > _MOST_STACK_BYTES or len(code.lines) > _MOST_LINES:
            return None
        if in_lanes:
            return [
                *code.declarations(),
                "mask sure = ~(mask){0};",
                *code.lines,
                "return where(~sure);",
            ]
        return [*code.declarations(), *code.lines, "return 0;"]

    if not (lines := body(1)):
        return None
    is_tiny = max(max(value.shape) for value in names) < _LEAST_IN_VECTORS
    if not in_lanes and not is_tiny:
        if not (strips := body(count)):
            return None
        lines = ["#if SHUFFLES", *strips, "#else", *lines, "#endif"]
    declared = [
        f"const wide *{name}_at"
        if is_scalar(v)
        else f"{'const ' * (v in inputs)}lanes *restrict {name}"
        for v, name in parameters
    ]
    scalars = [f"wide {name} = *{name}_at;" for value, name in parameters if is_scalar(value)]
    given = parameters[: -len(outputs)]
    is_double, has_loop = dtype == np.float64, is_stack or carried is not None
    is_apart = has_loop and len(lines) > _MOST_INLINED * (2 if is_tiny and carried else 1)
    entry, tests = _entry(parameters, outputs)
    if carried is not None:
        arrays = [value for value, _ in given]
        entry += recurrences.over_time(arrays, outputs, carried, tests, is_tiny and not is_apart)
    linkage = "APART" if is_apart else "INLINE"
    return "\n".join(
        [
            f"#define REAL {'double' if is_double else 'float'}",
            f"#define INTEGER {'long long' if is_double else 'int'}",
            f"#define F(function) function{'' if is_double else '##f'}",
            f"#define BYTES {engine.vector_bytes()}",
            f"#define LANES {lanes}",
            _prelude(),
            *_function(
                f"{linkage} unsigned compute({', '.join(declared)})",
                [*scalars, *lines],
            ),
            *entry,
            *(blocks.in_lanes(given, outputs, lanes) if in_lanes else []),
            *(blocks.one_by_one(given, outputs) if is_stack and not in_lanes else []),
        ]
    )


def _arrays(value: Value, name: str) -> list[str]:
    return [name, f"{name}_pivots"] if value.storage is Storage.LU else [name]


def _entry(
    parameters: Sequence[tuple[Value, str]], outputs: Sequence[Value]
) -> tuple[list[str], list[str]]:
    """The code is for matrices by rows, which it also returns the tests for.

    Others are copied, and it is then called again.
    """
    tests, rooms, views, returns = [], [], [], []
    for n, (value, name) in enumerate(parameters):
        rows, columns = value.shape
        views.append(f"slots[{n}]")
        if value.is_flat or name.endswith("_pivots"):
            continue
        is_output = value in outputs
        test = f"is_by_rows(slots[{n}], {columns})"
        if value.properties & SYMMETRIC and value.storage is Storage.DENSE and not is_output:
            # One of the strides is 1.
            test = f"slots[{n}].down * slots[{n}].across == {columns}"
        tests.append(test)
        rooms.append(f"lanes {name}[{value.elements}];")
        views[-1] = f"by_rows(slots[{n}], {name}, {rows}, {columns}, {int(not is_output)})"
        returns += [f"if (!{test}) copy(laid[{n}], slots[{n}], {rows}, {columns});"] * is_output
    head = f"__attribute__((noinline)) unsigned {ENTRY}(const View *slots)"
    data = ", ".join(f"slots[{n}].data" for n in range(len(parameters)))
    return [
        f"{head};",
        *_function(
            "static __attribute__((noinline)) unsigned with_copies(const View *slots)",
            [
                *rooms,
                f"View laid[] = {{{', '.join(views)}}};",
                f"unsigned doubts = {ENTRY}(laid);",
                *returns,
                "return doubts;",
            ],
        ),
        *_function(
            head,
            [
                *(
                    f"if (__builtin_expect(!({test}), 0)) return with_copies(slots);"
                    for test in tests
                ),
                f"return compute({data});",
            ],
        ),
    ], tests


def _function(head: str, lines: Sequence[str]) -> list[str]:
    return [head, "{", *(f"    {line}" for line in lines), "}", ""]


@cache
def _prelude() -> str:
    return Path(__file__).with_name("prelude.h").read_text("ascii")
