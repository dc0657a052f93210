"""Each system's ways to write a small problem. The harness times the fastest of them."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from gmc.algebra.expressions import Expression
from gmc_baselines.dialect import is_diagonal, python_source
from gmc_baselines.interface import cache_folder
from gmc_baselines.numpy_dialect import FlatNumPy
from gmc_baselines.ordering import CheapestOrder
from gmc_baselines.small import loops
from gmc_baselines.small.work import Call, Loop, Version, Work, defined, full
from gmc_baselines.systems import jax, numba

# Beyond these sizes, Numba's plain loops and JAX's fused operations are far slower than BLAS.
_LARGEST_LOOPS, _LARGEST_FUSED = 32, 12


class _NumPy(CheapestOrder, FlatNumPy):
    FULL = "full({})"
    # On small matrices it is called faster than `@`.
    PRODUCT = "{}.dot({})"

    def multiply(self, left: Expression, right: Expression) -> str:
        a, b = self.code(left), self.code(right)
        if is_diagonal(left):
            return f"({a}[..., None] * {b})"
        return f"({a} * {b}[..., None, :])" if is_diagonal(right) else self.PRODUCT.format(a, b)


class _StackedNumPy(_NumPy):
    TRANSPOSE = "{}.mT"
    PRODUCT = "({} @ {})"


def _in_a_loop(source: str, work: Work, version: Version, build: Callable[[str], Any]) -> Call:
    """Calls the `evaluate` of `source` for each member or step. `build` compiles the loop."""
    loop, count = work.loop, len(version.shapes)
    inputs = [f"x{n}" for n in range(len(version.operands))]
    constants, states, sequences = loop.parts(inputs) if loop else ((), (), inputs)
    kept = loop.kept if loop else range(count)
    outputs = [f"y{n}" for n in kept]
    arguments = [*constants, *states, *(f"{name}[s]" for name in sequences)]
    # Numba needs a variable to keep its layout from one step to the next.
    carried = "np.ascontiguousarray({})" if build is numba.compiled else "{}"
    lines = [
        f"def evaluate({', '.join(inputs + outputs)}):",
        f"    for s in {(loop or Loop(0, 0, ())).steps(f'len({outputs[0]})')}:",
        f"        {', '.join(f'r{n}' for n in range(count))} = member({', '.join(arguments)})",
        *(f"        y{n}[s] = r{n}" for n in kept),
        *(f"        {name} = {carried.format(f'r{n}')}" for n, name in enumerate(states)),
        f"    return {', '.join([*states, *outputs])}\n",
    ]
    function = build("\n".join([source.replace("def evaluate", "def member"), *lines]))
    shapes = [(work.length, *version.shapes[n]) for n in kept]
    return lambda *operands: function(*operands, *map(np.empty, shapes)), version.operands


def _interpreted(source: str) -> Callable[..., Any]:
    return defined(source, np=np, full=full)


def _numpy(work: Work) -> dict[str, Call]:
    tuned = python_source((_StackedNumPy if work.is_stack else _NumPy)(work.formula, solves=True))
    forms = {"written": (work.broadcasting_source, work.written), "tuned": (tuned, work.tuned)}
    return {
        name: _in_a_loop(source, work, version, _interpreted)
        if work.loop
        else (_interpreted(source), version.operands)
        for name, (source, version) in forms.items()
    }


def _numba_on_blas(work: Work) -> dict[str, Call]:
    tuned = numba.source(work.formula)
    forms = {"written": (work.source, work.written), "tuned": (tuned, work.tuned)}
    return {
        name: _in_a_loop(source, work, version, numba.compiled)
        if work.length
        else (numba.compiled(source), version.operands)
        for name, (source, version) in forms.items()
    }


def _numba_loops(work: Work) -> dict[str, Call]:
    function = numba.compiled(loops.source(work), ", fastmath=True, error_model='numpy'")
    return {"loops": (function, work.tuned.operands)}


def _largest_size(work: Work) -> int:
    return max(max(operand.shape) for operand in work.formula.inputs)


def _numba(work: Work) -> dict[str, Call]:
    """On a recurrence, the loops are a rival of their own."""
    is_small = _largest_size(work) <= _LARGEST_LOOPS
    return _numba_on_blas(work) | (_numba_loops(work) if is_small and not work.loop else {})


@cache
def _jax_module() -> Any:
    module = jax.configured()
    module.config.update("jax_compilation_cache_dir", str(cache_folder() / "jax"))
    module.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return module


def _scanned(function: Callable[..., Any], work: Work, loop: Loop) -> Callable[..., Any]:
    def evaluate(*operands: Any) -> tuple[Any, ...]:
        constants, first, sequences = loop.parts(operands)

        def step(state: Any, items: Any) -> Any:
            results = function(*constants, *state, *items)
            return results[: loop.states], [results[n] for n in loop.kept]

        scan = _jax_module().lax.scan
        last, kept = scan(step, first, sequences, length=work.length, reverse=loop.reverse)
        return (*last, *kept)

    return evaluate


def _jax(work: Work) -> dict[str, Call]:
    module = _jax_module()

    def compiled(function: Callable[..., Any], version: Version) -> Call:
        if work.length:
            function = _scanned(function, work, work.loop) if work.loop else module.vmap(function)
        ready = module.jit(function).lower(*version.operands).compile()
        return jax.awaited(ready, version.operands), ()

    forms = {
        "written": compiled(defined(work.source, np=module.numpy), work.written),
        "tuned": compiled(jax.traceable(work.formula), work.tuned),
    }
    if _largest_size(work) <= _LARGEST_FUSED:
        forms["fused"] = compiled(jax.traceable(work.formula, fused=True), work.tuned)
    return forms


FORMS: dict[str, Callable[[Work], dict[str, Call]]] = {
    "numpy": _numpy,
    "numba": _numba,
    "numba-loops": _numba_loops,
    "jax": _jax,
}
