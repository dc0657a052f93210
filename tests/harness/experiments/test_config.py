"""Configs, good and bad."""

import random
from pathlib import Path

import pytest

import gmc
from gmc_harness.commands import run
from gmc_harness.commands.main import main
from gmc_harness.commands.regress import DEFAULT_EXPERIMENT
from gmc_harness.experiments import config
from gmc_harness.experiments.problems import problems_of

CONFIGS = Path(__file__).parents[3] / "configs"


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_the_shipped_configs_load(path):
    for package in ("filterpy", "pykalman", "statsmodels") * (path.stem == "functions"):
        pytest.importorskip(package)
    assert problems_of(*config.load(path))


def test_the_built_in_experiments_are_those_in_configs():
    assert config.load(CONFIGS / "default.toml")[0] == run.DEFAULT_EXPERIMENT
    assert config.load(CONFIGS / "regress.toml")[0] == DEFAULT_EXPERIMENT


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_as_people_save_it(tmp_path, encoding):
    text = "# Größe\r\nSeed\t=\u00a07\r\nlayout = \u201cc\u201d\r\n"
    text += "repetitions = 3;\r\n[CHAINS]\r\ncount = 2\r\n"
    (tmp_path / "c.toml").write_bytes(text.encode(encoding))
    expected = config.Experiment(
        seed=7, layout="C", repetitions=3, chains=(config.Chains(count=2),)
    )
    assert config.load(tmp_path / "c.toml")[0] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("repetition = 3", "Did you mean 'repetitions'"),
        ("[chains]\nmax_sise = 3", "'chains.max_sise'. Did you mean 'max_size'"),
        ("[peers]\nblaze = 'x'", "blaze_include"),
        ("precision = 3", "between 0 and 1"),
        ("precision = 0.1\nclose_repetitions = 2", "not both"),
        ("repetitions = 2\nbudget_seconds = 9", "Set precision too"),
        ("threads = 0", "between 1 and"),
        ("threads = 4000", "need as many cores"),
        ("seed = 1.5", "a whole number"),
        ("cold_cache = 1", "true or false"),
        ("chains = 3", "must be a table"),
        ("[chains]\nmin_size = 90\nmax_size = 9", "minimum is larger"),
        ("implementations = ['gmc', 'numpy-niave']", "Did you mean 'numpy-naive'"),
        ("implementations = ['multi_dot']", 'must include "gmc"'),
        ("formulas = 'nowhere'", "not a folder with formula files"),
        ("seed = ", "c.toml"),
        ("", "is empty"),
        ("[chains]\nmin_size = 900000\nmax_size = 900000", "GiB of memory"),
    ],
)
def test_a_bad_config_exits_2_before_anything_is_written(tmp_path, capsys, text, message):
    (tmp_path / "c.toml").write_text(text)
    assert main(["run", str(tmp_path / "c.toml"), "--out", str(tmp_path / "run")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_fuzzed_configs_load_or_give_a_gmc_error(tmp_path):
    rng, loaded = random.Random(0), 0
    pieces = [
        *'[]{}=,."\n#-\0',
        "nan",
        "inf",
        "[[chains]]",
        "peers",
        "true",
        "9" * 30,
        "1979-05-27",
    ]
    for _ in range(1500):
        text = "seed = 1\nthreads = [1, 2]\ntimeout_seconds = 1.5\n"
        text += "[chains]\ncount = 2\n[peers]\njulia = '~x/j'\n"
        at = rng.randrange(len(text))
        (tmp_path / "c.toml").write_text(
            text[:at] + rng.choice(pieces) + text[at + rng.randint(0, 3) :]
        )
        try:
            loaded += isinstance(config.load(tmp_path / "c.toml")[0], config.Experiment)
        except gmc.Error:
            continue
    assert 0 < loaded < 1500


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ({}, (0.03, 2, 1)),
        ({"budget_seconds": 5}, (0.03, 2, 1)),
        ({"processes": 5}, (0, 5, 2)),
        ({"repetitions": 7}, (0, 3, 7)),
        ({"close_repetitions": 4}, (0, 3, 2)),
        ({"precision": 0}, (0, 3, 2)),
        ({"precision": 0.1, "processes": 5}, (0.1, 5, 1)),
    ],
)
def test_a_config_that_sets_a_count_is_not_adaptive(table, expected):
    experiment = config.from_dict(table)
    assert (experiment.precision, experiment.processes, experiment.repetitions) == expected
    assert config.from_dict(experiment.to_dict()) == experiment
