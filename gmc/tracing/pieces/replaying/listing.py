"""The text of a replay, and the function that is made of it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from contextvars import Context
from functools import lru_cache
from typing import Any

import numpy as np

from gmc.errors import PropertyError
from gmc.tracing.pieces.recording.script import Whole

# NumPy keeps its settings for errors in a context variable, which is quick to set.
(_context := Context()).run(np.seterr, all="raise", under="ignore")
((_SETTINGS, _RAISING),) = _context.items()
_REGISTER = re.compile(r"\br\d+\b")
_TEMPLATE = """\
def replay({parameters}):
    if not only_warns(settings(None)):
        return None
    outcome, token = None, set_settings(raising)
    try:
        {guards}
        outcome = False
        {work}
    except PropertyError:
        raise
    except Exception:
        return outcome
    finally:
        reset_settings(token)
    {effects}
"""


@lru_cache(maxsize=16)
def _only_warns(settings: object) -> bool:
    """Whether those in force let a replay that meets no error stand in for the statements."""
    errors = np.geterr()
    return errors["under"] == "ignore" and {"ignore", "warn"}.issuperset(errors.values())


class Listing:
    """A replay returns None if its `guards` fail, and False if its `work` does, with no effect.

    There NumPy raises where it would warn, so that the statements can then warn in their place.
    """

    def __init__(self) -> None:
        self.guards: list[str] = []
        self.work: list[str] = []
        self.effects: list[str] = []
        self._constants: dict[str, Any] = {}
        self._large: set[str] = set()
        self._registers = 0

    def register(self, is_large: bool = False) -> str:
        self._registers += 1
        self._large |= {f"r{self._registers}"} if is_large else set()
        return f"r{self._registers}"

    def constant(self, value: Any) -> str:
        value = value.value if type(value) is Whole else value
        if value is None or type(value) is bool:
            return repr(value)
        self._constants[name := f"c{id(value)}"] = value
        return name

    def function(self, parameters: str) -> Callable[..., Any]:
        text = _TEMPLATE.format(
            parameters=parameters,
            guards="\n        ".join(self.guards),
            work="\n        ".join(self._releasing()),
            effects="\n    ".join(self.effects),
        )
        scope = self._constants | {
            "only_warns": _only_warns,
            "settings": _SETTINGS.get,
            "raising": _RAISING,
            "set_settings": _SETTINGS.set,
            "reset_settings": _SETTINGS.reset,
            "PropertyError": PropertyError,
        }
        exec(compile(text, "<gmc.jit>", "exec"), scope)
        replay: Callable[..., Any] = scope.pop("replay")
        return replay

    def _releasing(self) -> Iterable[str]:
        """The work, with each large array let go after its last use."""
        needed, lines = set(_REGISTER.findall(" ".join(self.effects))), []
        for line in reversed(self.work):
            last = set(_REGISTER.findall(line)) & self._large - needed
            needed |= last
            indent = " " * (len(line) - len(line.lstrip()))
            if last and not line.endswith(":"):
                lines.append(f"{indent}del {', '.join(sorted(last))}")
            lines.append(line)
        return reversed(lines)
