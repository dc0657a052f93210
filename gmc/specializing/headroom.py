"""The check of gathered scalars, as gmc/engine/ranges.h makes it. Any doubt goes to the engine."""

from functools import partial

import numpy as np

from gmc.codegen.standalone.code import Code
from gmc.codegen.standalone.matrices import Matrix
from gmc.codegen.standalone.solves import magnitude
from gmc.codegen.standalone.writer import Writer
from gmc.planner.plan import UNIT, Multiplier, Step
from gmc.planner.ranges import Check


def write(w: Writer, step: Step) -> None:
    assert isinstance(step, Check)
    code, element = w.code, w.code.element
    room = code.variable(
        code.get(w.matrix(step.addend), 0, 0) if step.addend else element.number(_widest(code))
    )
    for position, view in enumerate(step.operands):
        _narrow(code, room, w.matrix(view), step.measure, step.lower and not position)
    code.set(w.result(step), 0, 0, room)
    if step.alpha == UNIT:
        return
    spread = code.variable(w.scaling(Multiplier(step.alpha.number))(""))
    for value, exponent, _ in step.alpha.powers:
        # A zero may have underflowed just now, so its spread counts as infinite.
        size = code.variable(element.call("fabs", w.narrowed(w.scalar(value))))
        either = element.choose(f"{size} < 1", f"1 / {size}", size)
        code.line(f"{spread} *= {' * '.join([either] * exponent)};")
    code.require(f"{spread} <= {room}")


def _widest(code: Code) -> float:
    return 1 / float(np.finfo(code.element.dtype).tiny)


def _narrow(code: Code, room: str, a: Matrix, measure: str, lower: bool) -> None:
    """room := the lesser of it and the factor by which the entries could be scaled either way."""
    number, choose = code.element.number, code.element.choose
    widest, lessen = number(_widest(code)), partial(_lessen, code)
    smallest, low, largest = map(code.variable, (widest, widest, number(0)))
    total = code.variable(number(0))
    code.expect(8 * a.elements)
    for j in code.range(0, a.columns):
        for i in code.range(j if lower else 0, a.rows):
            size = code.variable(magnitude(code, a, j, i))
            lessen(smallest, size)
            lessen(low, choose(f"{size} == 0", widest, size))
            code.line(f"{largest} = {choose(f'{size} > {largest}', size, largest)};")
            code.line(f"{total} += {size};")
    # This notices a NaN.
    code.require(f"{total} >= 0")
    if measure == "largest":
        low = choose(f"{largest} == 0", widest, largest)
    if measure == "products":
        lessen(room, f"{low} * {widest} * {low}")
        lessen(room, f"{widest} / {largest} / ({largest} * {number(a.elements)})")
        return
    lessen(room, f"{low} * {widest}")
    lessen(room, f"{widest} / {largest}")
    lessen(room, choose(f"{largest} == 0", number(64), widest))
    if measure == "entries":
        digits = number(1 / float(np.finfo(code.element.dtype).eps))
        lessen(room, choose(f"{smallest} == 0", digits, widest))


def _lessen(code: Code, least: str, other: str) -> None:
    other = code.variable(other)
    code.line(f"{least} = {code.element.choose(f'{other} < {least}', other, least)};")
