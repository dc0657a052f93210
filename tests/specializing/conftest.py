import math
from functools import partial

import pytest

import gmc
from gmc import specializing
from gmc.codegen import instructions
from gmc.planner.plan import Multiplier
from gmc.planner.ranges import _check
from gmc.specializing import compilers
from support.external import require


@pytest.fixture(autouse=True)
def builds(monkeypatch, tmp_path_factory):
    """Makes `specialize` the default, with a cache of its own. It has each build's success."""
    require("engine", None if gmc.engine.is_ready() else gmc.engine.description())
    require("gmc-c", None if any(compilers.available()) else "install a C compiler")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))
    monkeypatch.setattr(gmc, "compile", partial(gmc.compile, specialize=True))
    successes, build = [], specializing.build

    def recorded(*arguments):
        address = build(*arguments)
        successes.append(bool(address))
        return address

    monkeypatch.setattr(specializing, "build", recorded)
    return successes


@pytest.fixture
def built_only(monkeypatch):
    """The ordinary instructions raise, so any result has come from built code."""
    encode, failing = instructions.encode, _check((), None, False, alpha=Multiplier(math.inf))

    def spoiled(steps, *values, **options):
        return encode([*steps, *[failing] * (not options.get("keeps_scalars"))], *values, **options)

    monkeypatch.setattr(instructions, "encode", spoiled)
