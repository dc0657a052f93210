"""What the README and the docs say of runs of chains."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pandas as pd

from gmc_harness.analysis import paper
from gmc_harness.analysis.kernels import kernel_seconds, kernel_shares
from gmc_harness.analysis.published import Published
from gmc_harness.analysis.ratios import LOSS, tally
from gmc_harness.analysis.roofline import RATES
from gmc_harness.analysis.summary import NEAR_TIE, Interval, Summary
from gmc_harness.errors import BenchError
from gmc_harness.measuring.contenders.implementations import is_ours
from gmc_harness.measuring.margins import CONFIRMATION
from gmc_harness.storage.loading import Run

_UNITS = ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))
_SYSTEMS = {
    "armadillo": "Armadillo", "eigen": "Eigen", "blaze": "Blaze", "julia": "Julia",
    "octave": "Octave", "matlab": "MATLAB", "opt_einsum": "opt_einsum", "pytensor": "PyTensor",
    "numba": "Numba", "jax": "JAX",
}  # fmt: skip


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    lines = [f"| {' | '.join(row)} |" for row in (headings, *rows)]
    return [lines[0], "|---" * len(headings) + "|", *lines[1:]]


def _number(value: float, pattern: str) -> str:
    return "" if math.isnan(value) else format(value, pattern)


def duration(seconds: float) -> str:
    unit, name = next((each for each in _UNITS if seconds >= 0.9995 * each[0]), _UNITS[-1])
    return f"{seconds / unit:.3g} {name}"


def factor(ratio: float) -> str:
    return f"{ratio:.{0 if ratio >= 9.95 else 1 if ratio >= 1.995 else 2}f}x"


def provenance(published: Published) -> list[str]:
    run, name = published.run, published.run.folder.name
    setups = "; ".join(map(str, published.summary.setups.index))
    failed = f" Wrong or failed: {len(run.failures)}." * bool(run.failures)
    return [f"From [results/{name}](../results/{name}), on {setups}.{failed}", ""]


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _chains(run: Run) -> str:
    count = len(run.problems)
    is_papers = all(re.match(r"paper\d00-\d\d", name) for name in run.problems)
    return f"the paper's {count} chains" if is_papers else f"{count} random chains"


def _confirmed_losses(summary: Summary) -> pd.DataFrame:
    """Worst first. Without fresh samples, the worst of many ratios is partly the unluckiest."""
    best = summary.standings
    return best[(best["outcome"] == LOSS) & (best["stage"] == CONFIRMATION)].sort_values("speedup")


def _headline(published: Published) -> list[str]:
    run, summary = published.run, published.summary
    means = summary.by_implementation["geometric_speedup"].dropna()
    rivals = [*paper.timed_rivals(summary), "blaze-recommended"]
    in_python = [name for name in ("opt_einsum", "pytensor") if name in means]
    items = []
    for names, label in (
        (["numpy-recommended"], "NumPy with `solve`"),
        (["multi_dot"], "`multi_dot`"),
        (rivals, ""),
        (in_python, ""),
        (["numba", "jax"], ""),
        (["scipy-plain"], "the paper's plans as SciPy calls"),
    ):
        if found := [name for name in names if name in means]:
            ends = means[found].min(), means[found].max()
            span = " to ".join(dict.fromkeys(map(factor, ends)))
            systems = dict.fromkeys(_SYSTEMS.get(name.partition("-")[0], "") for name in found)
            items.append(f"- {span} than {label or listed(list(systems))}")
    if not items:
        raise BenchError(f"{run.folder} has none of the rivals that the headline names.")
    others = [_SYSTEMS.get(name, name) for name in published.outdated]
    field = f"rival other than {listed(others)}" if others else "rival"
    outcomes = summary.standings["outcome"]
    won, undecided, lost = tally(outcomes).values()
    winners = summary.standings["rival"][outcomes == LOSS].value_counts()
    to = listed([f"`{name}` ({count})" for name, count in winners.items()]) if lost else ""
    closing = f"Against each chain's fastest {field}, it wins {won} and loses {lost}"
    closing += f"{to and ', to '}{to}; {undecided} are undecided."
    for chain, loss in _confirmed_losses(summary).head(1).iterrows():
        closing += f" Its worst loss is {1 / loss.speedup:.2f}x, to `{loss.rival}`, "
        closing += f"on a chain of {duration(summary.seconds['gmc'][str(chain)])}."
    threads = "one thread" if run.manifest["threads"] == [1] else "several threads"
    return [
        f"On {_chains(run)}, on {threads}, gmc is faster in the geometric mean by",
        "",
        *(f"{item};" for item in items[:-1]),
        f"{items[-1]}.",
        "",
        closing,
        f"A chain compiles in {1e3 * summary.compiling['gmc'].mean():.1f} ms on average.",
    ]


def _set_up(published: Published) -> list[str]:
    run, summary = published.run, published.summary
    versions, rates = run.manifest["versions"], run.tasks[RATES].median()
    software = {"Python": "python", "NumPy": "numpy", "SciPy": "scipy"}
    counts = run.samples.groupby(["problem", "implementation"]).size()
    stolen = run.tasks["stolen_share"].dropna()
    rows = [
        ("Problems", _chains(run)),
        *(("Machine", str(setup)) for setup in summary.setups.index),
        ("Software", ", ".join(f"{label} {versions[key]}" for label, key in software.items())),
        ("dgemm", f"{rates['gemm_rate'] / 1e9:.0f} GFLOP/s"),
        ("A large copy", f"{rates['bandwidth'] / 1e9:.0f} GB/s"),
        *([("Time that the hypervisor took", f"{stolen.mean():.1%}")] if len(stolen) else []),
        ("Samples of one implementation on one chain", f"{counts.min()} to {counts.max()}"),
        ("Wrong or failed", f"{len(run.failures)} of {len(counts) + len(run.failures):,}"),
    ]
    return table(("Set-up", ""), rows)


def _standing(published: Published) -> list[str]:
    summary = published.summary
    worst = summary.standings[summary.standings["outcome"] == LOSS].nsmallest(1, "speedup")
    is_known = (worst["stage"] == CONFIRMATION).all()
    rows = [row for row in summary.headlines if is_known or row[0] != "Worst loss"]
    return table(("Against the run's rivals", ""), rows)


def _speedups(summary: Summary, name: str) -> list[str]:
    row = summary.by_implementation.loc[name].to_dict()
    interval = Interval(row["geometric_speedup"], row["geometric_low"], row["geometric_high"])
    return [
        _number(row["mean_speedup"], ".1f"),
        "" if math.isnan(interval.mean) else str(interval),
        _number(row["least_speedup"], ".2f"),
        _number(row["share_over_10x"], ".0%"),
        ", ".join(f"{row[key]:.0f}" for key in ("wins", "undecided", "losses")),
    ]


_SPEEDUPS = (
    "Mean",
    "Geometric mean (95% interval)",
    "Least",
    "Over 10x",
    "Wins, undecided, losses",
)


def _baselines(published: Published) -> list[str]:
    run, summary = published.run, published.summary
    peers, memory = run.manifest.get("peers", {}), summary.by_implementation["peak_memory_ratio"]
    rows = [
        (
            f"`{name}`",
            *_speedups(summary, name),
            "" if name in peers else _number(memory[name], ".2f"),
        )
        for name in run.implementations
        if name != "gmc" and (is_ours(name) or name not in peers)
    ]
    return table(("Speedup of gmc over", *_SPEEDUPS, "Its peak memory / gmc's"), rows)


def _peers(published: Published) -> list[str]:
    rows = [
        (
            f"`{name}`",
            "".join(re.findall(r"\d[\d.]*", facts["version"])[:1]),
            _number(facts.get("share_of_our_rate", math.nan), ".2f"),
            *_speedups(published.summary, name),
        )
        for name, facts in published.run.manifest["peers"].items()
        if not is_ours(name)
    ]
    lines = table(("Peer", "Version", "dgemm / ours", *_SPEEDUPS), rows)
    if absent := [f"`{name}`" for name in published.outdated]:
        lines += ["", f"The run has no figures for the present code of {listed(absent)}."]
    return lines


def _claims(published: Published) -> list[str]:
    run, summary = published.run, published.summary
    if not paper.timed_rivals(summary):
        raise BenchError(f"{run.folder} has none of the paper's systems.")
    columns = {"Paper": paper.PUBLISHED} | {
        f"{paper.SUBJECTS[name]}, `{name}`": paper.claims_of(name, summary)
        for name in paper.timed_subjects(summary)
    }
    patterns = {
        "Mean speedups": "{0.mean_speedups[0]:.3g} to {0.mean_speedups[1]:.3g}",
        "Their average": "{0.overall_mean:.3g}",
        "Fastest on": "{0.fastest:.0%}",
        "Wins, undecided, losses": "{0.outcomes}",
        "More than 1.10x behind on": "{0.well_behind:.0%}",
        "Worst loss": "{0.worst_loss:.2f}x",
        "Chains on which a rival is over 10x slower": "{0.tenfold[0]:.0%} to {0.tenfold[1]:.0%}",
        "The most that a rival is slower": "{0.most_behind:,.0f}x",
        "Generation time, mean and most": "{0.generation_mean:.2g} s, {0.generation_most:.2g} s",
        "Mean time of a chain": "{0.mean_seconds:.2g} s",
        "Its least and most": "{0.seconds[0]:.2g} s, {0.seconds[1]:.2g} s",
    }
    rows = [(label, *map(pattern.format, columns.values())) for label, pattern in patterns.items()]
    rows = [tuple("not known" if x.startswith("nan") else x for x in row) for row in rows]
    average = "the mean of 20 samples" if paper.follows_protocol(summary) else "a median"
    return [
        f"On {_chains(run)}, where a time is {average}:",
        "",
        *table(("Against the paper's rivals", *columns), rows),
    ]


def _losses(published: Published) -> list[str]:
    rows = [
        (
            str(name),
            duration(published.summary.seconds["gmc"][str(name)]),
            str(Interval(1 / row.speedup, 1 / row.high, 1 / row.low)),
            f"`{row.rival}`",
        )
        for name, row in _confirmed_losses(published.summary).iterrows()
    ]
    if not rows:
        return ["The run has no loss that fresh samples have confirmed."]
    return table(("Chain", "gmc's time", "Confirmed loss (95% interval)", "To"), rows)


def _figures(published: Published) -> list[str]:
    """The run's figures of all its rivals, unless they show an outdated one."""
    if published.outdated:
        return []
    captions = {
        "speedup": "Speedup of gmc over each other implementation",
        "profile": "The share of chains on which each system is within a factor of the fastest",
        "scaling": "The speedup over the fastest library, against the size and length of a chain",
    }
    folder = f"../results/{published.run.folder.name}"
    return [x for name, text in captions.items() for x in ("", f"![{text}]({folder}/{name}.png)")]


def _kernels(published: Published) -> list[str]:
    run = published.run
    shares = kernel_shares(kernel_seconds(run, "gmc"))
    if shares.empty:
        raise BenchError(f"{run.folder} has no times of single steps.")
    rows = [(f"`{name}`", f"{share:.0%}") for name, share in shares[shares >= 0.01].items()]
    rows.append(("others", f"{shares[shares < 0.01].sum():.0%}"))
    return table(("Kernel", "Share of a chain's time"), rows)


def _over_plain_calls(published: Published) -> Any:
    if "scipy-plain" not in published.summary.by_implementation.index:
        raise BenchError(f"{published.run.folder} lacks scipy-plain.")
    return published.summary.by_implementation.loc["scipy-plain"]


def threads_headline(published: Published) -> list[str]:
    row, threads = _over_plain_calls(published), published.run.manifest["threads"]
    return [
        f"- On {listed(list(map(str, threads)))} threads, on {_chains(published.run)}, it is "
        f"{factor(row.geometric_speedup)} as fast as those SciPy calls."
    ]


def two_threads(published: Published) -> list[str]:
    _over_plain_calls(published)
    row = ["`scipy-plain`", *_speedups(published.summary, "scipy-plain")]
    heading = f"Speedup of gmc on {_chains(published.run)}, over"
    margin = dict(published.summary.headlines).get(NEAR_TIE)
    closing = ["", f"A near tie is known to {margin}."] if margin else []
    return [*provenance(published), *table((heading, *_SPEEDUPS), [row]), *closing]


OF_REFERENCE: dict[str, Callable[[Published], list[str]]] = {
    "headline": _headline,
    "set-up": _set_up,
    "standing": _standing,
    "baselines": _baselines,
    "kernels": _kernels,
    "claims": _claims,
    "losses": _losses,
    "figures": _figures,
    "peers": _peers,
}
