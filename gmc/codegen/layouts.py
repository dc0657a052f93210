"""Chooses whether a new matrix in generated Python is stored by rows or by columns.

BLAS takes either, so the choice is only about speed: copy without transposing, and give BLAS the
longer dimension as its contiguous one, which is up to 1.5 times faster on narrow matrices.
"""

from gmc.codegen.buffers import Buffer, overwritten
from gmc.kernels.kinds import Storage
from gmc.planner.plan import Step, Value, View

# From this order on, a triangular kernel on few columns gains more from the better layout than
# it costs to transpose during a copy that happens anyway.
_TRANSPOSING_PAYS_FROM = 400


def layout_for(buffer: Buffer, inputs: set[Value]) -> str | View:
    """Return "C", "F", or the matrix whose layout to follow at run time."""
    first = buffer.steps[0]
    rows, columns = first.result.shape
    triangular = [step for step in buffer.steps if step.entry.overwrites and len(step.operands) > 1]
    narrow = any(
        order >= _TRANSPOSING_PAYS_FROM and 3 * width <= order
        for order, _, width in (step.call.sizes for step in triangular)
    )
    if not narrow:
        source = first.special_first[-1] if first.kernel == "permute" else overwritten(first)
        if source and source.value.storage is Storage.DENSE:
            return source
        for step in buffer.steps:
            if step.kernel == "axpy" and step.operands[0].value in inputs:
                return step.operands[0]
    # Triangular kernels are faster from the right, as BLAS sees it, and small ones much faster.
    if triangular and (rows == columns or _is_small_and_dominant(triangular[0], first)):
        return "F" if triangular[0].right_side else "C"
    return "F" if rows >= columns else "C"


def _is_small_and_dominant(step: Step, first: Step) -> bool:
    order, _, width = step.call.sizes
    return order <= min(_TRANSPOSING_PAYS_FROM, 3 * width) and first.flops <= 2 * step.flops
