"""Adaptive sampling, on simulated times whose true ratios are known, and in a real run."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from gmc_harness.analysis.ratios import ratios_of
from gmc_harness.commands.main import main
from gmc_harness.experiments import config
from gmc_harness.measuring.margins import CONFIRMATION, PAIR, SHARED, WALL
from gmc_harness.measuring.sampling import AdaptiveRounds, Pilot
from gmc_harness.storage.loading import load_run
from support.runs import bench, tiny_config

TRUTH = {"gmc": 1.0, "tied": 1.0, "near": 1.25, "ahead": 0.9, "far": 5.0}
SLEEPERS = """
import time
from gmc_baselines.interface import Function, InProcess
from gmc_baselines.systems.numpy import IMPLEMENTATIONS as NUMPY

def build(formula):
    right = NUMPY[0].build(formula).call
    return Function(lambda *operands: time.sleep(0.1) or right(*operands), False)

IMPLEMENTATIONS = [InProcess("sleeper", build)]
"""


def simulate(rng, noises, budget=1e6, scale=1.0, clock=WALL, truth=TRUTH, pilots=None):
    """The rounds that are stored."""

    def draw(name):
        # As on a real machine, noise only ever adds time, and now and then much.
        noise = rng.exponential(0.04) + 0.3 * (rng.random() < 0.02)
        return scale * truth[name] * layout[name] * np.exp(noise)

    layout = {name: rng.lognormal(0, 0.005) for name in truth}
    experiment = config.from_dict({"precision": 0.03, "processes": 1, "budget_seconds": budget})
    pilots = pilots or {name: Pilot(seconds := draw(name), seconds) for name in truth}
    taken = []
    for each in AdaptiveRounds(experiment, pilots, lambda name: clock, noises):
        each.seconds |= {name: draw(name) for name in each.names}
        taken.append(each)
    return taken


def count(rounds, name, stage=None):
    return sum(name in each.names and stage in (None, each.stage) for each in rounds)


@pytest.fixture(scope="module")
def tasks():
    rng, noises = np.random.default_rng(0), {}
    return [simulate(rng, noises) for _ in range(400)]


@pytest.fixture(scope="module")
def ratios(tasks):
    rows = [
        (str(problem), name, seconds, 0, repetition, each.stage, each.clock)
        for problem, rounds in enumerate(tasks)
        for repetition, each in enumerate(rounds)
        for name, seconds in each.seconds.items()
    ]
    columns = ["problem", "implementation", "seconds", "process", "repetition", "stage", "clock"]
    table = ratios_of(SimpleNamespace(staged_samples=pd.DataFrame(rows, columns=columns)))
    return table.swaplevel()


def test_a_distant_rival_gets_one_sample_and_close_ones_most_of_the_time(tasks):
    counts = {name: np.median([count(each, name) for each in tasks]) for name in TRUTH}
    assert counts["far"] == 1 and TRUTH["far"] < counts["near"] and counts["tied"] > 10


@pytest.mark.parametrize("name", ["tied", "near", "ahead", "far"])
def test_a_ratio_is_unbiased_and_its_interval_covers_it_as_often_as_it_claims(ratios, name):
    found = ratios.loc[name]
    errors = np.log(found["speedup"] / TRUTH[name])
    assert abs(errors.mean()) < 3 * errors.sem()
    assert 0.93 < ((found["low"] <= TRUTH[name]) & (found["high"] >= TRUTH[name])).mean() < 0.999
    assert name == "far" or (abs(errors) < np.log(1.03)).mean() >= 0.95


def test_a_loss_rests_on_fresh_samples_alone(tasks, ratios):
    losses = ratios[ratios["outcome"] == "loss"]
    assert len(losses.loc["ahead"]) == len(tasks)
    assert (losses["stage"] == CONFIRMATION).mean() > 0.99
    assert ratios["samples"]["ahead", "0"] == count(tasks[0], "ahead", CONFIRMATION)


def test_a_distant_loss_is_confirmed_even_with_no_budget():
    rounds = simulate(np.random.default_rng(0), {}, 0, truth={"gmc": 1, "rival": 0.3})
    assert count(rounds, "rival", CONFIRMATION) == 3


def test_a_tie_is_sampled_though_its_pilot_was_spoilt():
    pilots = {"gmc": Pilot(1, 1), "tied": Pilot(3, 3)}
    rounds = simulate(np.random.default_rng(2), {}, truth={"gmc": 1, "tied": 1}, pilots=pilots)
    assert count(rounds, "tied", PAIR) > 3


def test_the_level_of_the_samples_that_count_never_decides():
    pilots = dict.fromkeys(("gmc", "rival"), Pilot(1, 1))
    counts = {
        count(simulate(np.random.default_rng(1), {}, truth=truth, pilots=pilots), "rival", PAIR)
        for truth in ({"gmc": 1, "rival": level} for level in (1, 1.2, 4))
    }
    assert len(counts) == 1 and 3 < counts.pop() < 100


@pytest.mark.parametrize("clock", [WALL, SHARED])
@pytest.mark.parametrize("budget", [0, 0.5, 1.2])
def test_the_budget_holds_and_goes_to_the_closest_first(budget, clock):
    truth = {"gmc": 1, "near": 1.4, "gmc-variant": 1.05, "tied": 1.05}
    pilots = {name: Pilot(0.1 * each, 0.1 * each) for name, each in truth.items()}
    _, *pairs = simulate(np.random.default_rng(2), {}, budget, 0.1, clock, truth, pilots)
    spent = sum(pilots[name].cost for each in pairs for name in each.names)
    assert budget - 0.25 < spent <= budget
    assert [each.names[1] for each in pairs[:1]] == ["tied"] * (budget > 0)


def test_a_quick_sample_is_never_left_alone():
    assert count(simulate(np.random.default_rng(3), {}, scale=1e-3), "far") == 3


def test_an_adaptive_run_checks_everyone_and_can_be_compared(tmp_path, capsys):
    (tmp_path / "sleepers.py").write_text(SLEEPERS)
    names = ["gmc", "sleeper", "left-to-right"]
    path = tiny_config(tmp_path, processes=2, implementations=names, extra="precision = 0.05")
    folder = tmp_path / "run"
    process = bench("run", path, "--out", folder, env={"GMC_BENCH_SYSTEMS": str(tmp_path)})
    assert "Ratios that reached their precision" in process.communicate()[0]
    run = load_run(folder)
    timed = run.samples.groupby("process")["implementation"].agg(set).tolist()
    assert timed == [set(names), {"gmc", "left-to-right"}]
    assert (run.outcomes["error"] < 1e-8).all() and len(run.outcomes) == 2 * (3 + 2)
    assert main(["compare", str(folder), str(folder), "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)["suite"]["p"] == 1


def test_a_slow_rivals_checked_evaluation_is_its_sample_and_a_close_one_is_always_paired():
    settings = {"budget_seconds": 0, "reuse_checks": True, "pair_within": 1.4}
    experiment = config.from_dict({"precision": 0.03, "processes": 1, **settings})
    truth = {"gmc": 1, "gmc-c": 1.1, "near": 1.3, "far": 5, "compiling": 5}
    pilots = {name: Pilot(x, x, is_sample=name != "compiling") for name, x in truth.items()}
    rounds = []
    for each in AdaptiveRounds(experiment, pilots, lambda name: WALL, {}):
        each.seconds |= {name: truth[name] for name in each.names}
        rounds.append(each)
    assert [each.names for each in rounds] == [["gmc", "gmc-c", "compiling"], ["gmc", "near"]]
    assert rounds[0].seconds == truth
