"""A file of Python functions with their arguments, which are timed plain and under `gmc.jit`."""

import inspect
from collections.abc import Iterator, Sequence
from pathlib import Path

from gmc.errors import suggestion
from gmc_harness.errors import BenchError
from gmc_harness.experiments.kinds.subjects import cases_in


def listed(path: Path, order: int, names: Sequence[str]) -> Iterator[tuple[str, str, bool]]:
    """Each case's name, its source, and whether it has an expert's version."""
    try:
        cases = cases_in(str(path), order)
    except (Exception, SystemExit) as error:
        raise BenchError(f"{path} failed: {type(error).__name__}: {error}") from error
    if not isinstance(cases, dict) or not cases:
        raise BenchError(f"{path}: `cases` must return a dict with at least one case.")
    for name in names or cases:
        if name not in cases:
            raise BenchError(f"{path} has no case '{name}'.{suggestion(name, map(str, cases))}")
        match name, cases[name]:
            case str(), (function, [*_], *expert) if len(expert) < 2 and all(
                map(callable, (function, *expert))
            ):
                yield name, _source(function), bool(expert)
            case _:
                raise BenchError(
                    f"{path}: the case {name!r} must have a string as its name, and be "
                    "(function, arguments) or (function, arguments, an expert's function)."
                )


def _source(function: object) -> str:
    """Only the name of another package's function, so that a run holds none of its code."""
    module, name = (getattr(function, key, "?") for key in ("__module__", "__qualname__"))
    if module == "gmc_bench_cases" and inspect.isfunction(function):
        return inspect.getsource(function)
    return f"{module}.{name}"
