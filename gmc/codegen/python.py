"""Emits a plan as a Python module. A `Program` runs it where the engine is missing."""

import keyword
import re
import textwrap

from gmc import runtime
from gmc.algebra.properties import DIAGONAL, has
from gmc.codegen.names import Namespace
from gmc.codegen.python_statements import RUNS, Delegate, statements
from gmc.codegen.routine import Routine, handed_over, interface_names, is_scalar
from gmc.codegen.structured_steps import MODULE
from gmc.kernels.kinds import Storage
from gmc.planner.plan import Plan, Value
from gmc.planner.ranges import with_checks
from gmc.runtime.library import DType

_FROM_NUMPY = ("empty", "reciprocal")
_RESERVED = frozenset(
    (
        *keyword.kwlist,
        *runtime.__all__,
        *_FROM_NUMPY,
        "numpy",
        "dtype",
        "wide",
        "vectors",
        MODULE,
        RUNS,
    )
) | {
    prefix + plan
    for prefix in ("", "precompute_", "evaluate_")
    for plan in ("gathered", "ungathered")
}
_PRECOMPUTE_DOC = '"""Return the first arguments of `evaluate`."""'
_CALLED = re.compile(r"(?<![\w.])(\w+)\(")
_INDENT = "    "
_IMPORTS_WIDTH = 76


def emit(plan: Plan, dtype: DType, delegate: Delegate | None = None) -> str:
    if plan.ungathered:
        lines = _functions(with_checks(plan), "_gathered")
        lines += [*_functions(plan.ungathered(), "_ungathered"), *_choice(plan)]
    else:
        lines = _functions(plan, delegate=delegate)
    return _header(lines, dtype) + "\n".join(lines) + "\n"


def _choice(plan: Plan) -> list[str]:
    """The module's own functions, which turn to the second plan where the first fails."""
    names = interface_names(plan, Namespace(_RESERVED))
    constants = ", ".join(names[value] for _, value in plan.inputs if value.constant)
    arguments = ", ".join(names[value] for _, value in plan.inputs if not value.constant)
    lines, folded, parameters = [], "", arguments
    if constants:
        both = f"attempted(precompute_gathered, {constants}), precompute_ungathered({constants})"
        lines += ["", "", f"def precompute({constants}):"]
        lines += _indented([_PRECOMPUTE_DOC, f"return [{both}]"])
        folded, parameters = ", gathered, ungathered", f"gathered, ungathered, /, {arguments}"
    call = f"in_range(evaluate_gathered, evaluate_ungathered, [{arguments}]{folded})"
    return [*lines, "", "", f"def evaluate({parameters}):", f"{_INDENT}return {call}"]


def _functions(plan: Plan, suffix: str = "", delegate: Delegate | None = None) -> list[str]:
    namespace = Namespace(_RESERVED)
    names = interface_names(plan, namespace)
    constants = [(name, value) for name, value in plan.inputs if value.constant]
    arguments = [(name, value) for name, value in plan.inputs if not value.constant]
    folded = handed_over(plan)
    lines = []
    if constants:
        routine = Routine(plan.setup, folded, names, namespace)
        body = [
            *_arguments(constants, names, bool(delegate)),
            *statements(routine, folded, delegate),
        ]
        body.append(f"return [{', '.join(names[value] for value in folded)}]")
        given = ", ".join(names[value] for _, value in constants)
        lines += ["", "", f"def precompute{suffix}({given}):"]
        lines += _indented(body if suffix else [_PRECOMPUTE_DOC, *body])

    outputs = [value for _, value in plan.outputs]
    vectors = [names[value] for _, value in arguments if value.is_vector]
    has_vectors = bool(vectors) and any(value.is_vector for value in outputs)
    body = [f"vectors = ({', '.join(vectors)},)"] if has_vectors else []
    body += _arguments(arguments, names, bool(delegate))
    attempt = _evaluation(plan, names, namespace, has_vectors, delegate)
    if plan.fallback:
        shared = zip(plan.fallback.outputs, outputs, strict=True)
        other_names = names | {theirs: names[ours] for (_, theirs), ours in shared}
        body += ["try:", *_indented(attempt), "except numpy.linalg.LinAlgError:"]
        body += [f"{_INDENT}pass  # The plan below is slower, and needs no check."]
        attempt = _evaluation(plan.fallback, other_names, namespace, has_vectors, delegate)
    parameters = [*(names[value] for value in folded), "/"] if folded else []
    parameters += [names[value] for _, value in arguments]
    lines += ["", "", f"def evaluate{suffix}({', '.join(parameters)}):"]
    return lines + _indented(body + attempt)


def _header(lines: list[str], dtype: DType) -> str:
    called = set(_CALLED.findall("\n".join(lines)))
    imports = ["import numpy"]
    for module, offered in (("numpy", _FROM_NUMPY), ("gmc.runtime", runtime.__all__)):
        used = ", ".join(sorted(called.intersection(offered)))
        if len(used) > _IMPORTS_WIDTH:
            used = "\n".join(["(", *_indented(textwrap.wrap(used, _IMPORTS_WIDTH)), ")"])
        if used:
            imports.append(f"from {module} import {used}")
    if any(f"{MODULE}." in line.partition("#")[0] for line in lines):
        imports.append(f"from gmc import {MODULE}")
    types = [f'dtype = numpy.dtype("{dtype}")']
    if "wide" in called:
        types.append(f"wide = numpy.{'complex128' if dtype.kind == 'c' else 'float64'}")
    return "\n".join(['"""Generated by gmc."""', "", *imports, "", *types, ""])


def _arguments(
    inputs: list[tuple[str, Value]], names: dict[Value, str], is_checked: bool
) -> list[str]:
    """With `is_checked`, the caller has brought sparse arguments into form."""
    lines = []
    for name, value in inputs:
        if is_checked and value.storage is Storage.SPARSE:
            continue
        if is_scalar(value):
            form = "double"
        elif value.sparsity and value.sparsity.is_given:
            form = f"{MODULE}.sparse{'_diagonal' * (value.storage is Storage.DIAGONAL)}"
        elif value.storage is Storage.DIAGONAL:
            form = "diagonal"
        elif value.is_flat:
            form = "vector"
        else:
            form = "padded_diagonal" if has(value.properties, DIAGONAL) else "dense"
        lines.append(f"{names[value]} = {form}({names[value]}, {name!r}, {value.shape}, dtype)")
    return lines


def _evaluation(
    plan: Plan,
    names: dict[Value, str],
    namespace: Namespace,
    has_vectors: bool,
    delegate: Delegate | None,
) -> list[str]:
    outputs = tuple(value for _, value in plan.outputs)
    returned = []
    for value in outputs:
        if is_scalar(value):
            returned.append(f"dtype.type({names[value]})")
        elif value.storage is Storage.SPARSE:
            returned.append(f"{names[value]}.tocsr()")
        elif not value.is_vector:
            returned.append(names[value])
        elif has_vectors:
            returned.append(f"as_given({names[value]}, {value.shape}, vectors)")
        else:
            returned.append(f"{names[value]}.reshape({value.shape})")
    routine = Routine(plan.steps, outputs, names, namespace)
    return [*statements(routine, outputs, delegate), f"return {', '.join(returned)}"]


def _indented(lines: list[str]) -> list[str]:
    return [_INDENT + line if line else line for line in lines]
