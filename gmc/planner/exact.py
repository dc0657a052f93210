"""Which formulas are planned for code that is built for their exact sizes."""

from gmc.algebra.formula import Formula
from gmc.kernels.kernel import Kernel
from gmc.planner.plan import Plan
from gmc.runtime.library import DType

# Beyond this size the engine's kernels fill their vectors, and their overhead no longer counts.
LARGEST_SIZE = 32
# Their course depends on the data, or they pay only at larger sizes.
_LEFT_OUT = frozenset(("sysv", "sytrf", "sytrs", "sytri", "syr2k", "permute", "guard"))


class SpecializedPlan(Plan):
    """A plan that is to be built as C, where that is possible and faster than the engine."""


def is_small(formula: Formula, dtype: DType) -> bool:
    sizes = [size for each in (*formula.inputs, *formula.outputs) for size in each.shape]
    return dtype.kind == "f" and max(sizes) <= LARGEST_SIZE


def usable(kernels: frozenset[Kernel]) -> frozenset[Kernel]:
    return frozenset(each for each in kernels if not each.mixed and each.name not in _LEFT_OUT)
