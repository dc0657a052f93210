"""How gmc is called on small problems and on Python functions, and how such a call is timed.

`regress` runs this file with another revision of gmc, so it uses only gmc's public names.
"""

import copy
import importlib.util
import re
import sys
import time
import timeit
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

import gmc

# Enough for a small function to have been traced, and tried in pieces.
_WARMING_CALLS, _WARMING_SECONDS = 2000, 0.2
# A function that changes its arguments is checked over so many calls, and timed over at most so
# many, since a state that is never reset may overflow or fade.
_CHECKED_CALLS, _CALLS_PER_STATE = 3, 100


class Ready(NamedTuple):
    """`seconds` times a number of evaluations. Each of the `trials` is a list of results."""

    seconds: Callable[[int], float]
    trials: list[list[Any]]
    facts: dict[str, Any]


def _timer(
    function: Callable[..., Any], arguments: Sequence[Any], resets: bool = False
) -> Callable[[int], float]:
    """The timed statement is the call alone, as a user would write it."""
    names = [f"x{n}" for n in range(len(arguments))]
    scope = dict(zip(names, arguments, strict=True), f=function)
    timer = timeit.Timer(f"f({', '.join(names)})", globals=scope)

    def from_fresh_states(loops: int) -> float:
        total = 0.0
        for done in range(0, loops, _CALLS_PER_STATE):
            scope.update(zip(names, copy.deepcopy(arguments), strict=True))
            total += timer.timeit(min(_CALLS_PER_STATE, loops - done))
        return total

    return from_fresh_states if resets else timer.timeit


def _warm(function: Callable[..., Any], arguments: Sequence[Any]) -> None:
    end = time.perf_counter() + _WARMING_SECONDS
    for _ in range(_WARMING_CALLS):
        if time.perf_counter() < end:
            function(*arguments)


def called(function: Callable[..., Any], arguments: Sequence[Any]) -> Ready:
    """A first call may take another route than the later ones, so both are checked."""
    start = time.perf_counter()
    first = function(*arguments)
    facts = {"first_call_seconds": time.perf_counter() - start}
    trials = [numbers(first)]
    return Ready(_timer(function, arguments), [*trials, numbers(function(*arguments))], facts)


def jitted(source: str, properties: Mapping[str, Any], operands: Sequence[Any]) -> Ready:
    scope: dict[str, Any] = {"np": np}
    exec(source, scope)
    function = gmc.jit(properties=properties)(scope["evaluate"])
    first = called(function, operands)
    # Small calls are planned only once they have been repeated.
    for _ in range(_WARMING_CALLS):
        if not function.cache_info().hits:
            function(*operands)
    return first._replace(trials=first.trials + called(function, operands).trials)


def specialized(formula: Any, operands: Sequence[Any]) -> Ready:
    return called(gmc.compile(formula, specialize=True), operands)


def compiled(text: str, operands: Sequence[Any]) -> Ready:
    return called_once(gmc.compile(text), operands)


def called_once(function: Callable[..., Any], operands: Sequence[Any]) -> Ready:
    """For a large formula. Its sparse results are filled in."""
    results = function(*operands)
    results = results if isinstance(results, tuple) else (results,)
    trial = [each.toarray() if issparse(each) else np.asarray(each) for each in results]
    return Ready(_timer(function, operands), [trial], {})


def scanned(source: str, parts: Sequence[Sequence[Any]], options: Mapping[str, Any]) -> Ready:
    """`source` defines `make`, which takes the constants and returns the step."""
    scope: dict[str, Any] = {"np": np}
    exec(source, scope)
    constants, state, sequences = map(tuple, parts)
    scan = partial(gmc.scan, **options)
    return called(scan, (scope["make"](*constants), state, sequences or None))


@lru_cache(maxsize=1)
def cases_in(file: str, order: int) -> Any:
    specification = importlib.util.spec_from_file_location("gmc_bench_cases", file)
    if not specification or not specification.loader:
        raise ImportError("it is not a Python file")
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    # Last, so that a file called numpy.py hides nothing.
    sys.path.append(str(Path(file).parent))
    specification.loader.exec_module(module)
    return module.cases(order) if order else module.cases()


def function_case(file: str, order: int, name: str, version: str) -> Ready:
    """`version` is "plain", "expert" or "gmc". Each works on its own copy of the arguments."""
    plain, arguments, *expert = cases_in(file, order)[name]
    function = expert[0] if version == "expert" else plain
    function = gmc.jit(function) if version == "gmc" else function
    trial, seconds, has_state = _trial(function, arguments)
    trials, facts = [trial], dict[str, Any](first_call_seconds=seconds)
    if version == "gmc":
        # This makes every plan at once.
        route = re.match(r"Route: ([^.]*)", function.explain(*copy.deepcopy(arguments)))
        facts["form"] = route[1] if route else ""
        _warm(function, copy.deepcopy(arguments))
        trials.append(_trial(function, arguments)[0])
    return Ready(_timer(function, copy.deepcopy(arguments), has_state), trials, facts)


def _trial(function: Callable[..., Any], arguments: Sequence[Any]) -> tuple[list[Any], float, bool]:
    """Its results and then its stored state, a first call's seconds, and whether it has state."""
    arguments = copy.deepcopy(arguments)
    before, start = numbers(arguments), time.perf_counter()
    result = function(*arguments)
    seconds = time.perf_counter() - start
    found, after = numbers(result), numbers(arguments)
    has_state = [x.tobytes() for x in before] != [x.tobytes() for x in after]
    if not found and not has_state:
        raise ValueError("It returns no number and changes no argument, so it cannot be checked.")
    for _ in range(1, _CHECKED_CALLS if has_state else 1):
        found += after + numbers(function(*arguments))
        after = numbers(arguments)
    return found + after, seconds, has_state


def numbers(value: Any, depth: int = 2) -> list[Any]:
    """Copies of the arrays and scalars in a value, and on the objects in it."""
    if issparse(value):
        # It may be too large to fill, and two equal ones may be stored differently.
        return [np.asarray(value @ np.random.default_rng(0).random(value.shape[-1]))]
    if isinstance(value, int | float | complex) or hasattr(type(value), "__array__"):
        array = np.array(value)
        return [array] if array.dtype.kind in "biufc" else []
    if isinstance(value, dict):
        value = [value[key] for key in sorted(value, key=str)]
    if isinstance(value, list | tuple):
        return [each for item in value for each in numbers(item, depth)]
    is_object = depth and hasattr(value, "__dict__") and not callable(value)
    return numbers(dict(vars(value)), depth - 1) if is_object else []
