"""What a run records of its set-up, and the folder that it belongs in."""

import hashlib
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any

from gmc.planner.timemodel import current_model
from gmc_harness.errors import BenchError
from gmc_harness.experiments.config import Experiment
from gmc_harness.measuring import machine
from gmc_harness.measuring.contenders.implementations import revisions
from gmc_harness.storage.folder import FORMAT_VERSION, RunWriter, differences, read_manifest


def manifest_for(experiment: Experiment, names: Sequence[str]) -> dict[str, Any]:
    model = current_model()
    return {
        "format_version": FORMAT_VERSION,
        "started": _now(),
        "finished": None,
        "config": experiment.to_dict(),
        "implementations": list(names),
        "revisions": revisions(names),
        "threads": list(experiment.threads),
        "commit": machine.commit(),
        "code": machine.code_digest(),
        "machine": machine.describe_machine(),
        "versions": machine.versions(),
        "blas": machine.blas_name(),
        "forced_blas": machine.forced_blas(),
        "engine": machine.setup()["engine"],
        "time_model": hashlib.sha256(model.to_json().encode()).hexdigest()[:16],
    }


def default_folder(stem: str, manifest: dict[str, Any]) -> Path:
    """results/STEM-N: the unfinished run of this very experiment, or else the next free number."""
    for number in count(1):
        folder = Path("results", f"{stem}-{number}")
        if not folder.exists():
            break
        try:
            stored = read_manifest(folder)
        except BenchError:
            continue
        if not stored.get("finished") and not differences(manifest, stored):
            break
    return folder


def mark_finished(writer: RunWriter) -> None:
    writer.update(finished=_now())


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
