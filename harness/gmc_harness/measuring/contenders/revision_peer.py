"""Serves the peer protocol with the gmc of one source tree, for `gmc-bench regress`.

It runs as a script, and uses only gmc's public names, so that any revision will do:

    revision_peer.py TREE FORMULAS.json

It also answers `plan` and `profile`, in JSON. A problem that is no formula comes as recipe.pickle,
which names a function of subjects.py and its arguments.
"""

import gc
import importlib.machinery
import importlib.util
import json
import pickle
import re
import runpy
import sys
import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np


def plan_record(program: Any) -> dict[str, Any]:
    """What a run stores of a plan. `steps` leaves out costs, so it changes only with the plan."""
    explanation = program.explain()
    rows = (re.split(r" {2,}", line.strip()) for line in explanation.splitlines())
    steps = [f"{row[1]}: {row[2]}" for row in rows if len(row) > 2 and row[0].isdigit()]
    kernels = [step.kernel for step in program.steps]
    return {"flops": program.flops, "steps": steps, "kernels": kernels, "explanation": explanation}


def profiler(program: Any, arguments: Sequence[Any]) -> Callable[[], Sequence[float]] | None:
    """What times the steps of one evaluation, if this gmc can."""
    if not hasattr(program, "profile"):
        return None
    return partial(program.profile, dict(zip(program.inputs, arguments, strict=True)))


def engine_description() -> str | None:
    """What runs the plans, or None if this gmc has no engine."""
    if importlib.util.find_spec("gmc.engine") is None:
        return None
    describe = getattr(importlib.import_module("gmc.engine"), "description", None)
    return str(describe()) if describe else None


def _arguments(program: Any, folder: Path) -> list[Any]:
    arguments = []
    for index, operand in enumerate(program.operands.values()):
        values = np.fromfile(folder / f"operand{index}.bin")
        is_full = values.size == operand.shape[0] * operand.shape[1]
        arguments.append(values.reshape(operand.shape, order="F") if is_full else values)
    return arguments


@cache
def _subjects() -> dict[str, Any]:
    return runpy.run_path(str(Path(__file__).with_name("subjects.py")))


def _serve(tree: Path, texts: list[str]) -> None:
    gmc = _import_from(tree)
    version = ", ".join(filter(None, [f"gmc {gmc.__version__}", engine_description()]))
    print(f"ok {version}", flush=True)
    # Otherwise each collection would walk through every module.
    gc.freeze()
    gc.disable()
    ready: Any = None
    for line in sys.stdin:
        command, *words = line.rstrip("\n").split(" ", 2)
        answer: Any = 0.0
        if command == "load":
            folder, ready = Path(words[1]), None
        if command == "load" and (folder / "recipe.pickle").exists():
            name, given = pickle.loads((folder / "recipe.pickle").read_bytes())
            ready = _subjects()[name](*given)
        elif command == "time" and ready:
            answer = ready.seconds(int(words[0]))
        elif command == "save" and ready:
            _require_inside(tree)
            (folder / "trials.pickle").write_bytes(pickle.dumps(ready.trials))
        elif command == "load":
            program = gmc.compile(texts[int(words[0])])
            arguments = _arguments(program, folder)
            profile = profiler(program, arguments)
        elif command == "time":
            start = time.perf_counter()
            for _ in range(int(words[0])):
                results = program(*arguments)
            answer = time.perf_counter() - start
        elif command == "save":
            # By now it has also imported whatever it imports late.
            _require_inside(tree)
            for index, result in enumerate(results if isinstance(results, tuple) else [results]):
                np.ravel(result, "F").tofile(folder / f"result{index}.bin")
        elif command == "plan":
            answer = plan_record(program)
        elif command == "profile":
            answer = profile and list(map(float, profile()))
        else:
            gc.collect()
        print(f"ok {json.dumps(answer)}", flush=True)


def _import_from(tree: Path) -> Any:
    """An editable install may hook the imports of gmc, which would outrank any path."""
    for name in _gmc_modules():
        del sys.modules[name]
    sys.meta_path[:] = [
        finder
        for finder in sys.meta_path
        if finder is importlib.machinery.PathFinder or not _finds_gmc(finder)
    ]
    sys.path[0] = str(tree)
    gmc = importlib.import_module("gmc")
    _require_inside(tree)
    return gmc


def _finds_gmc(finder: Any) -> bool:
    return hasattr(finder, "find_spec") and finder.find_spec("gmc", None) is not None


def _gmc_modules() -> list[str]:
    return [name for name in sys.modules if name.partition(".")[0] == "gmc"]


def _require_inside(tree: Path) -> None:
    for name in _gmc_modules():
        file = getattr(sys.modules[name], "__file__", None)
        if file and not Path(file).resolve().is_relative_to(tree):
            sys.exit(f"{name} was imported from {file}, and not from {tree}.")


if __name__ == "__main__":
    _serve(Path(sys.argv[1]).resolve(), json.loads(Path(sys.argv[2]).read_text("utf-8")))
