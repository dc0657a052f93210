"""Chooses whether a new matrix in generated Python is stored by rows or by columns.

BLAS takes either, so the choice is only about speed: copy without transposing, and give BLAS the
longer dimension as its contiguous one, which is up to 1.5 times faster on narrow matrices.
"""

from gmc.codegen.buffers import Buffer, overwritten
from gmc.kernels.kinds import Storage
from gmc.planner.plan import Value, View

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
    if rows == columns and triangular:
        # Triangular kernels are faster from the right, as BLAS sees it.
        return "F" if triangular[0].right_side else "C"
    return "F" if rows >= columns else "C"
