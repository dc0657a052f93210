"""The statements of a routine in Python. Each run of dense steps may be handed to the engine."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from itertools import groupby

from gmc.algebra.properties import HERMITIAN, SYMMETRIC
from gmc.codegen.python_steps import StepCode
from gmc.codegen.routine import Routine, error_name, is_scalar
from gmc.kernels.kinds import PLAIN, Storage
from gmc.planner.plan import Step, Value

# Takes over some steps, given the values that they read and those that they must return. It gives
# the function to call, as an item of RUNS.
Delegate = Callable[[Sequence[Step], Sequence[Value], Sequence[Value]], str]
RUNS = "dense_runs"
# In elements. Freeing anything smaller early is not worth a line.
_FREED_FROM = 256


def statements(routine: Routine, results: Sequence[Value], delegate: Delegate | None) -> list[str]:
    freed: dict[Step, list[str]] = defaultdict(list)
    for buffer in routine.memory.temporaries():
        if buffer.steps and buffer.elements >= _FREED_FROM and buffer.last < len(routine.steps) - 1:
            freed[routine.steps[buffer.last]].append(routine.names[buffer.steps[0].result])
    lines, bound, done = _transposes(routine), set[str](), 0
    for is_delegated, group in groupby(routine.steps, lambda s: bool(delegate) and _is_dense(s)):
        steps = list(group)
        done += len(steps)
        for part in [steps] if is_delegated else [[step] for step in steps]:
            given = [step.result for step in part]
            if delegate and is_delegated:
                later = {*results, *(value for s in routine.steps[done:] for value in s.uses())}
                taken, given = _boundary(steps, later)
                left, right = (", ".join(routine.names[v] for v in each) for each in (given, taken))
                lines.append(f"[{left}] = {delegate(steps, taken, given)}({right})")
            else:
                lines += _step(part[0], routine)
            bound.update(routine.names[value] for value in given)
            if dead := [name for step in part for name in freed[step] if name in bound]:
                lines.append(f"del {', '.join(dead)}")
    return lines


def _transposes(routine: Routine) -> list[str]:
    """An input's is kept, since SciPy takes as long for a small one as for a product."""
    turned = Counter(
        view.value
        for step in routine.steps
        for view in step.operands
        if view.value.storage is Storage.SPARSE and view.transposed != step.right_side
    )
    for value, count in turned.items():
        if count > 1 and value not in routine.memory.buffer_of and not value.properties & SYMMETRIC:
            routine.transposes[value] = routine.namespace.temporary()
    return [f"{name} = {routine.names[value]}.T" for value, name in routine.transposes.items()]


def _is_dense(step: Step) -> bool:
    return not step.entry.work and all(value.storage in PLAIN for value in step.uses())


def _boundary(steps: Sequence[Step], later: set[Value]) -> tuple[list[Value], list[Value]]:
    """The values that some steps take, and those that they return."""
    made = {step.result for step in steps}
    taken = list(dict.fromkeys(v for step in steps for v in step.uses() if v not in made))
    # A running sum may arrive half filled, and a symmetric value that is returned is mirrored.
    may_be_half = any(value.partial for value in taken)
    given = [
        step.result
        for step in steps
        if step.result in later
        or (
            may_be_half
            and step.addend
            and not step.result.partial
            and step.result.properties & (SYMMETRIC | HERMITIAN)
        )
    ]
    return taken, given


def _step(step: Step, routine: Routine) -> list[str]:
    code, result = StepCode(step, routine), step.result
    lines = ["", f"# {step.kernel}: {routine.equation(step)}"]
    for value in routine.new_divisors(step):
        entries = "" if value.is_flat else ".diagonal()"
        lines.append(f"require_nonzero({routine.names[value]}{entries}, {error_name(value)!r})")
    if not (step in routine.memory.in_place or is_scalar(result) or step.entry.work):
        shape = f"{result.elements}, dtype" if result.is_flat else f"{result.shape}, dtype, 'F'"
        lines.append(f"{code.result} = empty({shape})")
    lines += code.lines()
    if step in routine.memory.mirrored:
        conjugate = "" if result.properties & SYMMETRIC else ", conjugate=True"
        lines.append(f"mirror({code.result}{conjugate})")
    return lines
