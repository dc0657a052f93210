"""Plans a formula with the kernels that a language has, and emits it."""

from dataclasses import replace

from gmc.algebra.formula import Formula
from gmc.algebra.structure.expressions import refuse_structure
from gmc.codegen import c, column_major, julia, standalone
from gmc.codegen.c_interface import function_name
from gmc.errors import NoKernelError
from gmc.kernels.elementwise import HEADROOM
from gmc.planner import Options, make_plan
from gmc.planner.plan import Plan
from gmc.runtime.library import DType


def c_source(formula: Formula, options: Options, dtype: DType, name: str) -> str:
    return c.emit(_on_blas(formula, options, dtype, "C"), dtype, function_name(name))


def julia_source(formula: Formula, options: Options, dtype: DType) -> str:
    return julia.emit(_on_blas(formula, options, dtype, "Julia"), dtype)


def standalone_files(
    formula: Formula, options: Options, dtype: DType, name: str
) -> standalone.Files:
    refuse_structure(formula, "C output")
    usable = replace(options, kernels=options.kernels & standalone.KERNELS)
    try:
        # As in a stack, time follows the operations, and not the engine's model.
        plan = make_plan(formula, usable, dtype, is_stack=True)
    except NoKernelError as error:
        missing = options.kernels - usable.kernels - {HEADROOM}
        lacking = ", ".join(sorted(each.name for each in missing if not each.work))
        raise NoKernelError(f"Standalone C does not have {lacking}. {error}") from None
    return standalone.emit(plan, dtype, function_name(name))


def _on_blas(formula: Formula, options: Options, dtype: DType, language: str) -> Plan:
    refuse_structure(formula, f"{language} output")
    usable = replace(options, kernels=options.kernels & column_major.KERNELS)
    return make_plan(formula, usable, dtype)
