"""What the docs may state of a stored run: nothing that rests on a rival since improved."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

from gmc_harness.analysis.summary import Summary, summarize
from gmc_harness.errors import BenchError
from gmc_harness.measuring.contenders.implementations import revisions
from gmc_harness.storage.loading import Run, load_run


@dataclass(frozen=True)
class Published:
    """`run` and `summary` lack the `outdated` rivals."""

    run: Run
    summary: Summary
    outdated: list[str]


def load_published(folder: Path) -> Published:
    whole = load_run(folder)
    if not whole.manifest["finished"]:
        raise BenchError(f"{folder} is unfinished. The command that started it resumes it.")
    stored = whole.manifest.get("revisions", {})
    outdated = [
        name
        for name, revision in revisions(whole.implementations).items()
        if stored.get(name, 1) < revision
    ]
    run = _without(whole, outdated)
    return Published(run, summarize(run), outdated)


def _without(run: Run, names: Collection[str]) -> Run:
    peers = run.manifest.get("peers", {})
    manifest = run.manifest | {
        "implementations": [name for name in run.implementations if name not in names],
        "peers": {name: facts for name, facts in peers.items() if name not in names},
    }
    samples, outcomes = (
        table[~table["implementation"].isin(names)] for table in (run.samples, run.outcomes)
    )
    return replace(run, manifest=manifest, samples=samples, outcomes=outcomes)
