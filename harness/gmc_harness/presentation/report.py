"""Derives a run's tables, figures and page from its raw samples."""

import io
import json
import math
import re
from typing import Any

import jinja2
import numpy as np
import pyperf
from rich.console import Console
from rich.table import Table

from gmc_harness.analysis import paper
from gmc_harness.analysis.kernels import kernel_seconds, kernel_shares
from gmc_harness.analysis.summary import FAIR_RATE, Interval, Summary, summarize
from gmc_harness.experiments.kinds import BY_ORDER
from gmc_harness.measuring.margins import SHARED
from gmc_harness.presentation import case_figures, figures, paper_figures, style
from gmc_harness.storage.folder import write_atomically
from gmc_harness.storage.loading import Run

_PHONE_INCHES = 4.4


def write_report(run: Run) -> Summary:
    summary = summarize(run)
    drawn = {
        "speedup": figures.speedup_figure(summary),
        "profile": figures.profile_figure(summary),
    }
    kinds = {run.problems[name].kind for name in summary.seconds.index}
    if kinds - set(BY_ORDER):
        drawn["scaling"] = figures.scaling_figure(summary, run.problems)
        drawn["means"] = paper_figures.means_figure(summary)
        drawn["times"] = paper_figures.times_figure(summary)
    if kinds & set(BY_ORDER):
        drawn["cases"] = case_figures.cases_figure(run, summary)
    if any(run.problems[name].order for name in summary.seconds.index):
        drawn["orders"] = case_figures.orders_figure(run, summary)
    for name, figure in drawn.items():
        for suffix in ("png", "pdf"):
            write_atomically(run.folder / f"{name}.{suffix}", style.rendered(figure, suffix))
    drawn["speedup_narrow"] = figures.speedup_figure(summary, _PHONE_INCHES)
    drawn["profile_narrow"] = figures.profile_figure(summary, _PHONE_INCHES)
    images = {name: style.inline_svg(figure) for name, figure in drawn.items()}
    table = summary.by_implementation.rename(index=_spreadsheet_text)
    write_atomically(
        run.folder / "summary.csv", table.to_csv(float_format="%.5g", lineterminator="\n").encode()
    )
    write_atomically(run.folder / "pyperf.json", _pyperf_suite(run))
    write_atomically(run.folder / "report.html", _page(run, summary, images).encode())
    return summary


def print_summary(summary: Summary, console: Console) -> None:
    table = Table("Speedup of gmc over", box=None, pad_edge=False)
    headings = {
        "mean": "mean", "geometric": "geometric mean (95%)", "wins": "wins",
        "undecided": "undecided", "losses": "losses", "least": "least", "tenfold": ">10x",
        "memory": "memory",
    }  # fmt: skip
    for heading in headings.values():
        table.add_column(heading, justify="right")
    for row in _summary_rows(summary):
        if row["name"] != "gmc":
            table.add_row(*(row[key] for key in ("name", *headings)))
    console.print(table)
    console.print()
    for label, value in summary.headlines:
        console.print(f"{label}: {value}")
    for warning in summary.warnings:
        console.print(f"Warning: {warning}", style="yellow")


def _shown(value: Any, pattern: str) -> str:
    return "" if value is None or math.isnan(value) else format(value, pattern)


def _milliseconds(seconds: float | None) -> str:
    """With three digits at least."""
    if not seconds or math.isnan(seconds):
        return ""
    return f"{1e3 * seconds:.{max(3, -1 - math.floor(math.log10(seconds)))}f}"


def _summary_rows(summary: Summary) -> list[dict[str, str]]:
    return [
        {
            "name": str(name),
            "problems": f"{row.problems:.0f}",
            "seconds": _shown(1e3 * row.mean_seconds, ".3g" if row.mean_seconds < 1 else ".0f"),
            "mean": _shown(row.mean_speedup, ".2f"),
            "geometric": _shown(row.geometric_speedup, ".2f")
            and str(Interval(row.geometric_speedup, row.geometric_low, row.geometric_high)),
            **{key: f"{row[key]:.0f}" * (name != "gmc") for key in ("wins", "undecided", "losses")},
            "least": _shown(row.least_speedup, ".2f"),
            "tenfold": _shown(row.share_over_10x, ".0%"),
            "roofline": _shown(row.roofline_share, ".2f"),
            "memory": _shown(row.peak_memory_ratio, ".2f"),
        }
        for name, row in summary.by_implementation.iterrows()
    ]


def _problem_rows(run: Run, summary: Summary) -> list[dict[Any, Any]]:
    seconds, ratios, peaks, rivals = (
        frame.to_dict("index")
        for frame in (summary.seconds, summary.ratios, summary.peaks, summary.standings)
    )
    shares = summary.roofline_share.to_dict()
    counts = run.samples.groupby(["problem", "implementation"]).size().to_dict()
    firsts = run.outcomes.drop_duplicates(["problem", "implementation"])
    facts = firsts.set_index(["problem", "implementation"])[["form", "first_call_seconds"]]
    known = facts.fillna({"form": ""}).to_dict("index")
    rows = []
    for name, problem in run.problems.items():
        times = [
            {
                "name": each,
                "seconds": seconds.get(name, {}).get(each),
                "peak": peaks.get(name, {}).get(each),
                "samples": counts.get((name, each), 0),
                "failure": run.failures.get((name, each)),
                **ratios.get((name, each), {"speedup": None}),
                **known[name, each],
            }
            for each in run.implementations
            if (name, each) in known
        ]
        rows.append(
            {
                "name": name,
                "text": problem.text,
                "plan": run.plans.get((name, "gmc"), {}),
                "steps": _step_rows(run, name),
                "seconds": seconds.get(name, {}).get("gmc"),
                "roofline": shares.get(name),
                "failures": sum(bool(each["failure"]) for each in times),
                "times": times,
                **rivals.get(name, {"rival": "", "speedup": None}),
            }
        )
    return rows


def _step_rows(run: Run, problem: str) -> list[dict[str, Any]]:
    timed = run.step_seconds.get((problem, "gmc"))
    if not timed:
        return []
    plan, seconds = run.plans[problem, "gmc"], np.median(list(timed.values()), axis=0)
    labels = plan["steps"] if len(plan["steps"]) == len(seconds) else plan["kernels"]
    return [
        {"label": label, "seconds": each, "share": each / (seconds.sum() or 1)}
        for label, each in zip(labels, seconds, strict=True)
    ]


def _page(run: Run, summary: Summary, images: dict[str, str]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gmc_harness.presentation"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["shown"] = lambda value, pattern, unit=1: _shown(
        value and value / unit, pattern
    )
    environment.filters["milliseconds"] = _milliseconds
    return environment.get_template("report.html").render(
        name=run.folder.resolve().name,
        manifest=run.manifest,
        summary=summary,
        implementations=_summary_rows(summary),
        problems=_problem_rows(run, summary),
        images=images,
        kernels=kernel_shares(kernel_seconds(run, "gmc")).to_dict(),
        has_paper_rivals=bool(paper.timed_rivals(summary)),
        fair_rate=FAIR_RATE,
    )


def _pyperf_suite(run: Run) -> bytes:
    """A pyperf run for each worker process. The suite is joined here: pyperf's is quadratic."""
    values: dict[str, dict[int, list[float]]] = {}
    alone = run.staged_samples[run.staged_samples["clock"] != SHARED]
    columns = (alone[key] for key in ("problem", "implementation", "process", "seconds"))
    for problem, name, process, seconds in zip(*columns, strict=True):
        label = re.sub(r"\s", "_", f"{problem}/{name}")
        values.setdefault(label, {}).setdefault(process, []).append(seconds)
    machine = run.manifest["machine"]
    shared = {"hostname": machine["host"], "cpu_model_name": machine["processor"], "unit": "second"}
    shared |= {
        "platform": machine["platform"],
        "python_version": run.manifest["versions"]["python"],
    }
    suite: dict[str, Any] = {"metadata": {**shared, "blas": run.manifest["blas"]}, "benchmarks": []}
    for label, by_process in values.items():
        runs = [
            pyperf.Run(each, metadata={"name": label}, collect_metadata=False)
            for each in by_process.values()
        ]
        text = io.StringIO()
        pyperf.Benchmark(runs).dump(text)
        single = json.loads(text.getvalue())
        suite["version"] = single["version"]
        suite["benchmarks"].append({**single["benchmarks"][0], "metadata": {"name": label}})
    return json.dumps(suite, separators=(",", ":")).encode() + b"\n"


def _spreadsheet_text(text: str) -> str:
    """A spreadsheet would run a cell that starts with one of these."""
    return f"'{text}" if text[:1] in "=+-@\t\r" else text
