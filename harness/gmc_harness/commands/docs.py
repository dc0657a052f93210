"""`gmc-bench docs`: brings the generated passages of the README and the docs up to date."""

import argparse
from functools import cache
from pathlib import Path

from gmc.commands.console import FINDING, FINE
from gmc_harness.analysis.published import Published, load_published
from gmc_harness.errors import BenchError
from gmc_harness.presentation.passages import REFERENCE, refreshed
from gmc_harness.storage.folder import write_atomically


def execute(arguments: argparse.Namespace) -> int:
    @cache
    def load(name: str) -> Published | None:
        folder = arguments.run if name == REFERENCE else arguments.run.parent / name
        if name != REFERENCE and not folder.exists():
            print(f"There is no {folder}, so its passages stay as they are.")
            return None
        published = load_published(folder)
        for each in published.outdated:
            print(f"Leaving out {each}, of which {folder} has an outdated revision.")
        for warning in published.summary.warnings:
            print(f"Warning, of {folder}: {warning}")
        return published

    stale = {}
    for path in arguments.pages or [Path("README.md"), *sorted(Path("docs").glob("*.md"))]:
        try:
            old = path.read_bytes().decode()
            if (new := refreshed(old, load)) != old:
                stale[path] = new
        except (BenchError, UnicodeDecodeError) as error:
            raise BenchError(f"{path}: {error}") from None
    for path, text in stale.items():
        if not arguments.check:
            write_atomically(path, text.encode())
        print(f"{path} differs from the stored runs." if arguments.check else f"Updated {path}.")
    if not stale:
        print("The pages agree with the stored runs.")
    return FINDING if stale and arguments.check else FINE
