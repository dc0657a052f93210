"""The passages of the README and the docs that are derived from stored runs.

A page holds one between the lines `<!-- generated: NAME -->` and `<!-- end -->`.
"""

import re
from collections.abc import Callable

from gmc.errors import suggestion
from gmc_harness.analysis.published import Published
from gmc_harness.errors import BenchError
from gmc_harness.presentation import case_tables, doc_tables

REFERENCE = "reference"
# By the run's folder, and then by the passage's name.
PASSAGES: dict[str, dict[str, Callable[[Published], list[str]]]] = {
    REFERENCE: doc_tables.OF_REFERENCE,
    "two-threads": {
        "threads-headline": doc_tables.threads_headline,
        "two-threads": doc_tables.two_threads,
    },
    "small": {"small-headline": case_tables.small_headline, "small": case_tables.small},
    "recurrences": {
        "recurrences-headline": case_tables.recurrences_headline,
        "recurrences": case_tables.recurrences,
    },
    "functions": {
        "functions-headline": case_tables.functions_headline,
        "functions": case_tables.functions,
    },
}
_RUNS = {name: run for run, passages in PASSAGES.items() for name in passages}
_OPENING = "<!-- generated:"
_PASSAGE = re.compile(
    r"^(<!-- generated: (\S+) -->(\r?\n))(?:(?!<!-- generated:).)*?^(<!-- end -->)",
    re.MULTILINE | re.DOTALL,
)


def refreshed(page: str, load: Callable[[str], Published | None]) -> str:
    """A passage whose run `load` does not find stays as it is."""

    def replacement(match: re.Match[str]) -> str:
        opening, name, newline, closing = match.groups()
        if name not in _RUNS:
            hint = suggestion(name, _RUNS) or f" Known: {', '.join(_RUNS)}."
            raise BenchError(f"Unknown passage '{name}'.{hint}")
        if not (published := load(_RUNS[name])):
            return match[0]
        lines = PASSAGES[_RUNS[name]][name](published)
        return opening + "".join(line + newline for line in lines) + closing

    text, count = _PASSAGE.subn(replacement, page)
    if count != sum(line.startswith(_OPENING) for line in page.splitlines()):
        raise BenchError("A line `<!-- generated: NAME -->` is misspelt, or has no `<!-- end -->`.")
    return text
