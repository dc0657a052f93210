"""Emits the loop over the steps of a recurrence.

The engine's general way from one step to the next takes as long as a small step, and passes the
state through memory. The function takes the views of the current step, the bytes from each item to
the next, the outputs' tracks and a number of steps. It returns how many it has done: it stops where
there is a doubt, and does none unless the matrices lie by rows.
"""

from collections.abc import Mapping, Sequence

from gmc.planner.plan import Value

ENTRY = "gmc_built_over_time"
_PARAMETERS = "const View *slots, const Motion *motions, const Track *tracks, long long count"


def over_time(
    inputs: Sequence[Value],
    outputs: Sequence[Value],
    carried: Mapping[Value, int],
    tests: Sequence[str],
    in_registers: bool,
) -> list[str]:
    """`inputs` has a value for each array, and `carried` the position of each state's next one."""
    before, arguments, after = [], [], []
    for n, value in enumerate(inputs):
        before.append(f"char *x{n} = slots[{n}].data;")
        arguments.append(f"x{n}")
        if value not in carried:
            after.append(f"x{n} += motions[{n}].step;")
        elif in_registers:
            before += [f"REAL s{n}[{value.elements}];", *_copy(f"x{n}", f"s{n}", value)]
            arguments[-1] = f"s{n}"
            after += _copy(f"r{carried[value]}", f"s{n}", value)
        else:
            after.append(f"x{n} = y{carried[value]}.row;")
    for n, value in enumerate(outputs):
        before.append(f"Track y{n} = tracks[{n}];")
        arguments.append(f"y{n}.row")
        if in_registers and n in carried.values():
            before.append(f"REAL r{n}[{value.elements}];")
            arguments[-1] = f"r{n}"
            after += _copy(f"r{n}", f"y{n}.row", value)
        after.append(f"y{n}.row += y{n}.step, y{n}.step *= y{n}.turn;")
    return [
        f"long long {ENTRY}({_PARAMETERS}) {{",
        *(f"if (!({test})) return 0;" for test in tests),
        *before,
        "for (long long done = 0; done < count; done++) {",
        f"if (compute({', '.join(f'(void *){each}' for each in arguments)})) return done;",
        *after,
        "}",
        "return count;",
        "}",
    ]


def _copy(source: str, target: str, value: Value) -> list[str]:
    return [f"((REAL *){target})[{k}] = ((REAL *){source})[{k}];" for k in range(value.elements)]
