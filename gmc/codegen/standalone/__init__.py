"""Emits a plan as C99 for its exact sizes, with no BLAS, no allocation and no global state."""

from typing import NamedTuple

from gmc.codegen import c_interface
from gmc.codegen.names import Namespace
from gmc.codegen.routine import Routine
from gmc.codegen.standalone.code import Code
from gmc.codegen.standalone.elements import Element
from gmc.codegen.standalone.singularity import Singularity, margin
from gmc.codegen.standalone.steps import WRITERS
from gmc.codegen.standalone.writer import Writer
from gmc.errors import OptionError
from gmc.kernels.catalogue import named
from gmc.planner.exact import LARGEST_SIZE
from gmc.planner.plan import Plan, Value
from gmc.runtime.library import DType

KERNELS = named(WRITERS)
# Saved registers, alignment, and the frame of the check for singularity.
_FRAME_BYTES = 512
# A loop over a larger matrix holds only a strip of it.
_MOST_SPILLED = 16 * 16
# The bytes of a vector, and how GNU C tells that the processor has it.
_VECTORS = {
    64: "defined __AVX512F__",
    32: "defined __AVX__",
    16: "defined __SSE2__ || defined __aarch64__",
}


class Files(NamedTuple):
    """The source begins with the header's text, so it compiles alone."""

    header: str
    source: str
    stack_bytes: int


def emit(plan: Plan, dtype: DType, name: str) -> Files:
    if dtype.kind != "f":
        raise OptionError(f"Standalone C is for float32 and float64, not for {dtype}.")
    guard, stack, vectors = f"GMC_{name}_H", f"{name}_STACK_BYTES", f"{name}_VECTOR_BYTES"
    helper, careful, hasty = (f"{name}_{each}" for each in ("is_singular", "plain", "in_vectors"))
    names = c_interface.parameter_names(
        plan, Namespace({name, stack, vectors, helper, careful, hasty})
    )
    code = Code(Element(dtype))
    singularity = Singularity(code, helper)
    body = _body(plan, names, code, singularity)
    arrays = dtype.itemsize * sum(code.arrays.values()) + 4 * singularity.residues
    stack_bytes = _stack_bytes(plan, code) + 4 * singularity.residues

    # Widths that give the same code share it.
    bodies: dict[str, int] = {}
    more_stack = 0
    values = (value for step in plan.steps for value in (*step.uses(), step.result))
    if all(max(value.shape) <= LARGEST_SIZE for value in values):
        for size in _VECTORS:
            quick = Code(Element(dtype, size // dtype.itemsize, margin=margin(dtype)))
            bodies[_body(plan, names, quick)] = size
            more_stack = max(more_stack, _stack_bytes(plan, quick))

    notes = [
        *c_interface.description(plan, names),
        "Returns 0, or else leaves the outputs undefined:" if code.failures else "Returns 0.",
        *(f"{status}: {text}" for status, text in enumerate(code.failures, start=1)),
        "",
        f"Its arrays take {arrays} bytes of stack, and more with vectors. The figure below adds",
        "room for what a compiler spills at -O1 or above, but not for functions of the C library.",
    ]
    real = code.element.type
    header = [
        f"#ifndef {guard}",
        f"#define {guard}",
        "",
        *(_vector_bytes(vectors) if bodies else []),
        *c_interface.comment(notes),
        f"#define {stack} "
        + (f"({stack_bytes} + ({vectors} ? {more_stack} : 0))" if bodies else str(stack_bytes)),
        "",
        "#ifdef __cplusplus",
        'extern "C"',
        "#endif",
        f"int {name}({', '.join(c_interface.parameters(plan, names, real))});",
        "",
        "#endif",
        "",
    ]
    parameters = ", ".join(c_interface.parameters(plan, names, real, "*restrict "))
    source = [
        *header,
        *(f"#include <{each}.h>" for each in ("math", "stddef", "stdint")),
        "",
        *([singularity.helper()] if singularity.residues else []),
    ]
    if not bodies:
        source += [f"int {name}({parameters})", body]
    else:
        arguments = ", ".join(names[value] for _, value in (*plan.inputs, *plan.outputs))
        source += [
            f"#if {vectors}",
            f"__attribute__((cold, noinline)) static int {careful}({parameters})",
            "#else",
            f"int {name}({parameters})",
            "#endif",
            body,
            f"#if {vectors}",
            "/* It gives up on a pivot that is small, or whose reciprocal is out of range. */",
            f"static int {hasty}({parameters})",
            *(
                f"#{'elif' if n else 'if'} {vectors} >= {size}\n{text}"
                for n, (text, size) in enumerate(bodies.items())
            ),
            "#endif",
            f"int {name}({parameters})",
            f"{{\n    return {hasty}({arguments}) ? {careful}({arguments}) : 0;\n}}",
            "#endif\n",
        ]
    return Files("\n".join(header), "\n".join(source), stack_bytes + more_stack)


def _body(
    plan: Plan, names: dict[Value, str], code: Code, singularity: Singularity | None = None
) -> str:
    outputs = [value for _, value in plan.outputs]
    routine = Routine(plan.steps, outputs, names, Namespace(set(names.values())))
    Writer(routine, names, code, singularity).write_steps(WRITERS)
    residues = singularity.residues if singularity else 0
    # An array or an input may go unread, where all that is needed of it is known.
    lines = [
        *code.declarations(),
        *([f"uint32_t residues[{residues}];"] if residues else []),
        " ".join(f"(void){each};" for each in (*(names[v] for _, v in plan.inputs), *code.arrays)),
        *code.statements(),
        "return 0;",
    ]
    return "\n".join(["{", *(f"    {line}".rstrip() for line in lines), "}\n"])


def _vector_bytes(macro: str) -> list[str]:
    return [
        "/* Define it as 0 for plain C99 on any processor. */",
        f"#if !defined {macro} && defined __GNUC__ && defined __has_builtin",
        "#if !__has_builtin(__builtin_shufflevector)",
        *(f"#elif {test}\n#define {macro} {size}" for size, test in _VECTORS.items()),
        "#endif",
        "#endif",
        f"#ifndef {macro}",
        f"#define {macro} 0",
        "#endif",
        "",
    ]


def _stack_bytes(plan: Plan, code: Code) -> int:
    """With a place for every variable, and for two copies of what any one step touches."""
    touched = (
        sum(min(value.elements, _MOST_SPILLED) for value in (*step.uses(), step.result))
        for step in plan.steps
    )
    arrays = sum(code.arrays.values())
    # Nearly all variables in vector code are brief, or else copies of entries.
    variables = arrays if code.element.width > 1 else code.variables
    elements = arrays + variables + 2 * max(touched, default=0)
    return code.element.dtype.itemsize * elements + _FRAME_BYTES
