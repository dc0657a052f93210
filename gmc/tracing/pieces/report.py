"""The account of a run in pieces, for `explain` and for strict mode's errors."""

import linecache
from collections.abc import Iterable
from pathlib import Path
from textwrap import indent

from gmc.program import Program
from gmc.tracing.plans import Plan


def located(reason: str, place: tuple[str, int] | None) -> str:
    """The reason, and the line of the user's code."""
    if place is None:
        return reason
    file, line = place
    return f"{reason}\n  {Path(file).name}:{line}: {linecache.getline(file, line).strip()}"


class Report:
    def __init__(self) -> None:
        self.programs: list[Program] = []
        self._paragraphs: dict[str, None] = {}

    def breaks(self, found: Iterable[tuple[str, tuple[str, int] | None]]) -> None:
        for reason, place in found:
            self.note(f"Break: {located(reason, place)}")

    def piece(self, calls: int, reason: str, plan: Plan | None) -> None:
        """With a `reason`, it is left to NumPy."""
        heading = f"Piece of {calls} operation{'s' * (calls != 1)}"
        self.programs += [plan.program] if plan else []
        if plan and not reason:
            self.note(f"{heading}:\n{indent(plan.program.explain(), '  ')}")
        else:
            self.note(f"{heading}, left to NumPy: {reason}")

    def note(self, paragraph: str) -> None:
        self._paragraphs[paragraph] = None

    def text(self) -> str:
        return "\n\n".join(self._paragraphs)
