"""`gmc.scan`: runs the steps on the engine as soon as the state has its lasting shape."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from gmc.errors import TraceError
from gmc.program import Program
from gmc.scanning import shortcuts
from gmc.scanning.compiling import Compiled, Step
from gmc.scanning.loop import Loop
from gmc.scanning.nests import kind_of

# A state that all series share at first may take some steps to spread.
_MOST_STEPS_BEFORE = 4


def scan(
    step: Callable[[Any, Any], Any] | Program,
    state: Any,
    sequences: Any = None,
    *,
    length: int | None = None,
    reverse: bool = False,
    specialize: bool = False,
    strict: bool = False,
    **options: Any,
) -> tuple[Any, Any]:
    """Run `state, output = step(state, item)` for each item, and return the last state and the
    outputs, stacked along a new first axis. The convention is that of `jax.lax.scan`.

    States, items and outputs are arrays, numbers, None, or nested tuples, lists and dicts of them.
    A step that cannot be compiled runs as a Python loop, and `scan.explain` says why.

    sequences: the items, along the first axis of each array.
    length: the number of steps. It is needed only without sequences.
    reverse: start from the last item. Each output still has the index of its item.
    specialize: build a small real step with a C compiler, for its exact sizes.
    strict: raise `TraceError` in place of running a Python loop.
    options: for a function, `method`, `cost`, `kernels` and `rewrites` as in `gmc.compile`, and
        properties as in `gmc.jit`: `Q="SPD"` or `properties={"state[1]": "SPD"}`.
        For a program, `constants`, `carry` and `outputs`; see docs/scan.md.
    """
    for shortcut in shortcuts.for_step(step):
        if results := shortcut(step, state, sequences, length, reverse, specialize, options):
            return results  # type: ignore[no-any-return]
    loop = Loop(state, sequences, length, reverse)
    given = Step(step, loop, options | {"specialize": specialize})
    recurrence, obstacle, guards, _ = _settled(given, loop)
    if recurrence is None:
        if strict:
            raise TraceError(
                f"The scan would be a Python loop. The engine is ruled out by {obstacle}."
            )
        loop.finish(given.function)
        return loop.results()
    wiring = recurrence.wiring
    outputs = loop.rest_of_outputs(wiring.output_form, [each.kind for each in wiring.outputs])
    if loop.remaining:
        done = loop.length - len(loop.remaining)
        sequences = [each[done:] for each in loop.sequences] if done else loop.sequences
        last = recurrence.run([*loop.state, *sequences, *given.fixed], outputs, loop.remaining)
        # Ever more rarely, in case that shortcuts do not fit these calls or crowd each other out.
        is_due = recurrence.runs > 1 and recurrence.runs.bit_count() == 1
        if is_due and not done and not isinstance(step, Program):
            shortcuts.add(step, loop, recurrence, guards, (reverse, specialize), options)
        loop.state = last
    else:
        loop.finish(given.function)
    return loop.results()


def explain(
    step: Callable[[Any, Any], Any] | Program,
    state: Any,
    sequences: Any = None,
    *,
    length: int | None = None,
    reverse: bool = False,
    specialize: bool = False,
    strict: bool = False,
    **options: Any,
) -> str:
    """Whether such a call runs on the engine, with its kernels, or else why it does not."""
    loop = Loop(state, sequences, length, reverse)
    recurrence, obstacle, *_ = _settled(
        Step(step, loop, options | {"specialize": specialize}), loop
    )
    if recurrence is None:
        return f"Route: Python loop. The engine is ruled out by {obstacle}."
    done = loop.length - len(loop.remaining)
    before = f" The state takes its shape in {done} step{'s' * (done > 1)} in Python." * bool(done)
    return f"Route: native.{before}\n{recurrence.explain()}"


def _settled(step: Step, loop: Loop) -> Compiled:
    """Takes steps in Python for as long as each gives the state other kinds, which may compile."""
    compiled = step.compiled(loop)
    for _ in range(_MOST_STEPS_BEFORE):
        if compiled.recurrence or not loop.remaining or not compiled.may_settle:
            break
        before = list(map(kind_of, loop.state))
        loop.advance(step.function)
        if before == list(map(kind_of, loop.state)):
            break
        compiled = step.compiled(loop)
    return compiled


scan.explain = explain  # type: ignore[attr-defined]
