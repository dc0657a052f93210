"""What a release wrote or shipped opens unchanged.

The first release made all of last_release/, in format 1, and the second second_release/, in 2.
"""

import hashlib
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import gmc
from gmc_harness.commands.main import main
from gmc_harness.experiments import config
from gmc_harness.experiments.problems import problems_of
from gmc_harness.storage.loading import load_run

STORED = Path(__file__).with_name("last_release")
CONFIGS = json.loads((STORED / "configs-as-read.json").read_text())
SECOND = STORED.with_name("second_release")
SECOND_CONFIGS = json.loads((SECOND / "configs-as-read.json").read_text())


def test_its_run_opens_whole():
    run, stored = load_run(STORED / "run"), json.loads((STORED / "run/manifest.json").read_text())
    assert stored.pop("format_version") == 1
    assert run.manifest["config"] == stored.pop("config") | {"precision": 0, "budget_seconds": 1}
    assert stored.items() <= run.manifest.items() and run.manifest["engine"] is None
    pd.testing.assert_frame_equal(run.samples, pd.read_csv(STORED / "run/samples.csv"))
    assert (len(run.problems), len(run.plans), len(run.outcomes)) == (3, 3 * 2, 3 * 2 * 5)


def test_a_run_of_format_2_opens_whole():
    run = load_run(SECOND / "run")
    assert run.manifest == json.loads((SECOND / "run/manifest.json").read_text())
    assert run.manifest["format_version"] == 2
    pd.testing.assert_frame_equal(run.samples, pd.read_csv(SECOND / "run/samples.csv"))
    assert (len(run.problems), len(run.plans), len(run.step_seconds)) == (3, 3 * 2, 3)


@pytest.mark.parametrize("release", [STORED, SECOND], ids=["first", "second"])
def test_its_run_gives_the_same_statistics_and_is_left_as_it_is(tmp_path, release):
    folder = shutil.copytree(release / "run", tmp_path / "run")
    (folder / "summary.csv").unlink()
    assert main(["report", str(folder)]) == main(["compare", str(folder), str(folder)]) == 0
    assert main(["history", str(tmp_path), "--out", str(tmp_path / "history.png")]) == 0
    old, new = (pd.read_csv(each / "summary.csv") for each in (release / "run", folder))
    pd.testing.assert_frame_equal(new.iloc[:, : old.shape[1]], old, rtol=1e-4)
    for name in ("manifest.json", "problems.json", "samples.csv", "tasks.jsonl"):
        assert (folder / name).read_bytes() == (release / "run" / name).read_bytes()


def as_read_now_and_then(path, then):
    experiment, base = config.load(path)
    then = dict(then)
    if digest := then.pop("problems_sha256", None):
        texts = "".join(each.name + each.text for each in problems_of(experiment, base))
        assert hashlib.sha256(texts.encode()).hexdigest().startswith(digest)
    now = json.loads(json.dumps(experiment.to_dict()))
    for group in now["chains"]:
        assert group.pop("structures") == []
    return now, then


@pytest.mark.parametrize("name", CONFIGS)
def test_its_configs_mean_what_they_meant(name):
    now, then = as_read_now_and_then(STORED / "configs" / name, CONFIGS[name])
    if name == "plans.toml":
        # It is never timed, and sets no counts.
        del then["processes"], then["repetitions"]
    else:
        assert now["precision"] == 0
    assert then.items() <= now.items()


@pytest.mark.parametrize("name", SECOND_CONFIGS)
def test_the_second_releases_configs_mean_what_they_meant(name):
    now, then = as_read_now_and_then(SECOND / "configs" / name, SECOND_CONFIGS[name])
    assert then.items() <= now.items()


def test_its_calibration_opens_whole():
    stored = json.loads((STORED / "calibration.json").read_text())
    model = gmc.TimeModel.load(STORED / "calibration.json")
    assert {name: list(model.weights[name]) for name in stored["weights"]} == stored["weights"]
    assert gmc.compile("Matrix A(9, 9)\nX = A*A", cost=model).cost > 0


def test_the_times_of_make_small_open_whole_and_are_left_as_they_are(tmp_path, capsys):
    folder = shutil.copytree(SECOND / "small", tmp_path / "small")
    run, records = load_run(folder), json.loads((folder / "times.json").read_text())["records"]
    samples = run.samples.groupby(["problem", "implementation"])["seconds"].agg(list)
    for each in records:
        problem = f"{'stack' if each['members'] else 'call'}-{each['problem']}-{each['order']}"
        name = f"numpy-{each['variant']}" if each["system"] == "numpy" else each["system"]
        if "failure" in each:
            assert each["failure"] in run.failures[problem, name]
        else:
            assert samples[problem, name] == [x * (each["members"] or 1) for x in each["seconds"]]
    assert samples["call-chain001-4", "numpy"] == samples["call-chain001-4", "numpy-written"]
    assert main(["small", "--report", str(folder)]) == 0 and (folder / "orders.png").exists()
    assert "numpy-tuned failed on 6 of 6" in capsys.readouterr().out
    assert main(["compare", str(folder), str(folder)]) == 0
    assert main(["history", str(tmp_path), "--out", str(tmp_path / "history.png")]) == 0
    assert main(["small", "--out", str(folder), "--systems", "gmc"]) == 2
    assert (folder / "times.json").read_bytes() == (SECOND / "small/times.json").read_bytes()


@pytest.mark.parametrize("text", ["{}", "[]", '{"format": 2}', '{"format": 1, "records": [{}]}'])
def test_damaged_times_get_a_message(tmp_path, capsys, text):
    (tmp_path / "times.json").write_text(text)
    assert main(["report", str(tmp_path)]) == 2 and str(tmp_path) in capsys.readouterr().err
