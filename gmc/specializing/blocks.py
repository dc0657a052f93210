"""Emits the loop over whole blocks of a stack.

At the least orders, the engine's general way to a member takes longer than the arithmetic. The
function takes the inputs, the outputs, the first member and their number. It returns how many it
has done: it stops where there is a doubt, and does none unless the members lie by rows.
"""

from collections.abc import Sequence

from gmc.codegen.routine import is_scalar
from gmc.kernels.kinds import Storage
from gmc.planner.plan import Value

ENTRY = "gmc_built_on_blocks"
_PARAMETERS = "const Argument *inputs, char *const *outputs, long long first, long long count"
_HEAD = f"long long {ENTRY}({_PARAMETERS})"
# Each array's value and name. Factors have two.
Inputs = Sequence[tuple[Value, str]]


def one_by_one(inputs: Inputs, outputs: Sequence[Value]) -> list[str]:
    tests = [
        f"if (!lies_by_rows(inputs[{n}], {', '.join(map(str, _shape(*each)))}, "
        f"sizeof({'wide' if is_scalar(each[0]) else 'REAL'}))) return 0;"
        for n, each in enumerate(inputs)
    ]
    starts = [
        *((f"inputs[{n}].data", f"*inputs[{n}].steps") for n in range(len(inputs))),
        *((f"outputs[{n}]", f"{v.elements} * sizeof(REAL)") for n, v in enumerate(outputs)),
    ]
    members = ", ".join(f"(void *)(at{n} + done * step{n})" for n in range(len(starts)))
    return [
        f"{_HEAD} {{",
        *tests,
        *(f"const long long step{n} = {step};" for n, (_, step) in enumerate(starts)),
        *(f"char *at{n} = {start} + first * step{n};" for n, (start, _) in enumerate(starts)),
        "for (long long done = 0; done < count; done++) {",
        f"if (compute({members})) return done;",
        "}",
        "return count;",
        "}",
    ]


def in_lanes(inputs: Inputs, outputs: Sequence[Value], lanes: int) -> list[str]:
    """It turns the members into lanes by itself, if they lie one after the other."""
    tests, shared, turned_in, turned_out, arrays = [], [], [], [], []
    sizes = {value.elements for value in (*(value for value, _ in inputs), *outputs)}
    for n, (value, name) in enumerate(inputs):
        rows, columns = _shape(value, name)
        given, size = f"inputs[{n}]", rows * columns
        arrays.append((name, size, "wide" if is_scalar(value) else "lanes"))
        is_packed = f"is_packed({given}, {rows}, {columns})"
        turn = f"{_turn('in', size, lanes)}(from{n} + member * {size}, {name}, {size});"
        shared.append(f"const REAL *from{n} = (const REAL *){given}.data;")
        if is_scalar(value):
            tests.append(f"!*{given}.steps")
            shared.append(f"*{name} = *(const loose_double *){given}.data - (wide){{0}};")
        elif value.constant:
            tests.append(f"!*{given}.steps || {is_packed}")
            shared.append(f"if (!*{given}.steps) spread({given}, {name}, {rows}, {columns});")
            turned_in.append(f"if (*{given}.steps) {turn}")
            sizes.add(size)
        else:
            tests.append(is_packed)
            turned_in.append(turn)
    for n, value in enumerate(outputs):
        size = value.elements
        arrays.append((f"y{n}", size, "lanes"))
        shared.append(f"REAL *to{n} = (REAL *)outputs[{n}];")
        turned_out.append(f"{_turn('out', size, lanes)}(y{n}, to{n} + member * {size}, {size});")
    body = [
        *(f"if (!({test})) return 0;" for test in tests),
        *(f"{kind} {name}[{size}];" for name, size, kind in arrays),
        *shared,
        "for (long long member = first; member < first + count; member += LANES) {",
        *turned_in,
        f"if (compute({', '.join(name for name, _, _ in arrays)})) return member - first;",
        *turned_out,
        "}",
        "return count;",
    ]
    return [
        "#if SHUFFLES",
        *(line for size in sorted(sizes) if size < 2 * lanes for line in _short(size, lanes)),
        *(_long(lanes) if max(sizes) >= 2 * lanes else []),
        f"{_HEAD} {{",
        *body,
        "}",
        "#else",
        f"{_HEAD} {{ return 0; }}",
        "#endif",
    ]


def _shape(value: Value, name: str) -> tuple[int, int]:
    is_column = name.endswith("_pivots") or value.storage is Storage.DIAGONAL
    return (value.shape[0], 1) if is_column else value.shape


def _turn(direction: str, size: int, lanes: int) -> str:
    return f"turn_{direction}_{size if size < 2 * lanes else 'long'}"


def _short(size: int, lanes: int) -> list[str]:
    """A block's members are `size` whole vectors."""
    members, entries = ([f"{each}[{k}]" for k in range(size)] for each in ("((loose *)at)", "a"))
    return [
        f"INLINE void turn_in_{size}(const REAL *at, lanes *a, int size) {{",
        *_transposition(members, entries, lanes, inwards=True),
        "}",
        f"INLINE void turn_out_{size}(const lanes *a, REAL *at, int size) {{",
        *_transposition(entries, members, lanes, inwards=False),
        "}",
    ]


def _long(lanes: int) -> list[str]:
    """Square pieces, of which the last may overlap. Each fetches a part of the next block."""
    members = [f"*(loose *)(at + {m} * size + e)" for m in range(lanes)]
    entries = [f"a[e + {k}]" for k in range(lanes)]
    loop = [
        "for (ptrdiff_t done = 0; done < size; done += LANES) {",
        "ptrdiff_t e = done < size - LANES ? done : size - LANES;",
        "fetch(at, (size + e) * LANES);",
    ]
    return [
        "APART void turn_in_long(const REAL *at, lanes *a, ptrdiff_t size) {",
        *loop,
        *_transposition(members, entries, lanes, inwards=True),
        "}}",
        "APART void turn_out_long(const lanes *a, REAL *at, ptrdiff_t size) {",
        *loop,
        *_transposition(entries, members, lanes, inwards=False),
        "}}",
    ]


def _transposition(sources: list[str], targets: list[str], lanes: int, inwards: bool) -> list[str]:
    """A perfect shuffle doubles each position, modulo the last. So a few make a transposition."""
    count, last = len(sources), len(sources) * lanes - 1
    lines = [f"lanes s0_{k} = {source};" for k, source in enumerate(sources)]
    rounds = lanes.bit_length() - 1 if count > 1 else 0
    factor = (last + 1) // 2 if inwards else 2
    for n in range(rounds):
        for k in range(count):
            origins = [
                p * factor % last if p < last else p for p in range(k * lanes, (k + 1) * lanes)
            ]
            one, other = origins[0] // lanes, origins[-1] // lanes
            order = ", ".join(str(p % lanes + lanes * (p // lanes != one)) for p in origins)
            pair = f"s{n}_{one}, s{n}_{other}"
            lines.append(f"lanes s{n + 1}_{k} = __builtin_shufflevector({pair}, {order});")
    return lines + [f"{target} = s{rounds}_{k};" for k, target in enumerate(targets)]
