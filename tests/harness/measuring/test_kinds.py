"""Single calls, stacks, recurrences and functions go through the same runs as formulas do."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import gmc
from gmc_harness.commands.main import main
from gmc_harness.commands.regress import compare_trees
from gmc_harness.experiments import config
from gmc_harness.experiments.kinds import subjects
from gmc_harness.experiments.problems import problems_of
from gmc_harness.storage.loading import load_run

CASES = """
import numpy as np

class Sum:
    def __init__(self, order):
        self.total = np.zeros(order)

    def add(self, a):
        self.total = self.total + a @ a[0]
        return 1.0

def forgetful(self, a):
    self.total = a @ a[0]
    return 1.0

def square(a):
    return a @ a

def cases(order):
    a = np.random.default_rng(0).random((order, order))
    return {
        "square": (square, (a,), lambda a: a.dot(a)),
        "a sum": (Sum.add, (Sum(order), a)),
        "forgetful": (Sum.add, (Sum(order), a), forgetful),
    }
"""
EVERY_KIND = """
processes = 2
precision = 0.03
budget_seconds = 0.01
min_sample_seconds = 0.0003
implementations = ["gmc", "numpy", "plain", "expert"]
calls = {orders = [2, 5], names = "kalman_update"}
stacks = {orders = 3, names = [], random_chains = 1, members = 20}
recurrences = {orders = 3, steps = 10}
functions = {file = "cases.py", orders = 4, names = ["square", "a sum"]}
"""


def written(folder, text):
    (folder / "cases.py").write_text(CASES)
    (folder / "c.toml").write_text(text)
    return str(folder / "c.toml")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kinds")
    assert main(["run", written(folder, EVERY_KIND), "--out", str(folder / "run")]) == 0
    return folder


def test_each_kind_is_timed_against_its_own_rivals(folder):
    run = load_run(folder / "run")
    timed = run.samples.groupby("problem")["implementation"].agg(set).to_dict()
    assert len(timed) == 9 and not run.failures
    assert timed.pop("function-square-4") == {"gmc", "plain", "expert"}
    assert timed.pop("function-a_sum-4") == {"gmc", "plain"}
    assert all(names == {"gmc", "numpy"} for names in timed.values())
    by_name = run.outcomes.groupby("implementation")
    assert by_name.get_group("gmc")["first_call_seconds"].gt(0).all()
    assert by_name.get_group("numpy")["form"].isin(["written", "tuned"]).all()
    assert str(folder) not in (folder / "run" / "problems.json").read_text()
    figures = {path.stem for path in (folder / "run").glob("*.png")}
    assert figures == {"speedup", "profile", "orders", "cases"}


def test_every_kind_is_compared(folder, capsys):
    assert main(["compare", *[str(folder / "run")] * 2, "--format", "json"]) == 0
    verdicts = [each["verdict"] for each in json.loads(capsys.readouterr().out)["problems"]]
    assert verdicts == ["unchanged"] * 9


def test_it_resumes_unless_the_file_of_functions_has_changed(folder, tmp_path, capsys):
    run = shutil.copytree(folder / "run", tmp_path / "run")
    manifest, lines = json.loads((run / "manifest.json").read_text()), (run / "tasks.jsonl")
    (run / "manifest.json").write_text(json.dumps(manifest | {"finished": None}))
    lines.write_text("".join(lines.read_text().splitlines(keepends=True)[:-1]))
    words = ["run", written(tmp_path, EVERY_KIND), "--out", str(run)]
    (tmp_path / "cases.py").write_text(CASES.replace("default_rng(0)", "default_rng(1)"))
    assert main(words) == 2 and "differs in: systems" in capsys.readouterr().err
    (tmp_path / "cases.py").write_text(CASES)
    assert main(words) == 0 and "after 17 finished tasks" in capsys.readouterr().err
    assert len(load_run(run).tasks) == 18


def test_regress_times_every_kind_in_both_trees(folder):
    experiment, base = config.load(folder / "c.toml")
    problems, tree = problems_of(experiment, base), Path(gmc.__file__).parents[1]
    fixed = config.from_dict({"processes": 2, "repetitions": 1, "min_sample_seconds": 0})
    comparison = compare_trees(tree, tree, fixed, problems, 0, print)
    assert [np.isfinite(each.evidence.change) for each in comparison.problems] == [True] * 9


def test_a_wrong_stored_state_is_not_timed(tmp_path, capsys):
    text = "processes = 1\nfunctions = {file = 'cases.py', orders = 4, names = 'forgetful'}"
    assert main(["run", written(tmp_path, text), "--out", str(tmp_path / "run")]) == 1
    assert "expert on function-forgetful-4: wrong" in capsys.readouterr().out
    assert set(load_run(tmp_path / "run").samples["implementation"]) == {"gmc", "plain"}


@pytest.mark.parametrize(
    ("text", "cases", "message"),
    [
        ("[functions]", "", "needs a file"),
        ("functions = {file = 'absent.py'}", "", "absent.py failed"),
        ("functions = {file = 'x.py'}", "def cases(): 1 / 0", "ZeroDivisionError"),
        ("functions = {file = 'x.py'}", "cases = list", "must return a dict"),
        ("functions = {file = 'x.py'}", "cases = lambda: {'f': len}", "(function, arguments)"),
        ("functions = {file = 'x.py'}", "cases = lambda: {'f': (len, [1])}", "plain function"),
        ("functions = {file = 'x.py'}", "cases = lambda: {'f': (str, [1])}", "cannot be checked"),
        ("functions = {file = 'cases.py', orders = 2, names = 'squre'}", "", "mean 'square'"),
        ("calls = {names = 'kalman'}", "", "Unknown name 'kalman'"),
        ("calls = {orders = 1}", "", "calls.orders must be between"),
        ("calls = {orders = []}", "", "nothing to time"),
        ("stacks = {members = 1_000_000_000, orders = 900}", "", "GiB of memory"),
        ("implementations = ['gmc', 'multi_dot']\n[stacks]", "", "Unknown implementation"),
        ("specialize = true\n[chains]", "", "specialize is only for"),
    ],
)
def test_bad_input_gets_a_message(tmp_path, capsys, text, cases, message):
    (tmp_path / "x.py").write_text(cases)
    assert main(["run", written(tmp_path, text), "--out", str(tmp_path / "run")]) == 2
    assert message in capsys.readouterr().err


def test_sparse_results_are_compared_by_value():
    dense = np.triu(np.arange(1.0, 10).reshape(3, 3))
    stored = scipy.sparse.csr_array(dense), scipy.sparse.coo_matrix(dense)
    (first,), (second,), (other,) = map(subjects.numbers, (*stored, stored[0].T))
    assert np.allclose(first, second) and not np.allclose(first, other)


def test_make_small_keeps_its_flags(tmp_path, capsys):
    words = "small --systems numpy gmc-two-threads --formulas mahalanobis --chains 1 --seed 3"
    words = f"{words} --orders 2 5 --stack-orders 3 --members 9".split()
    out = ["--out", str(tmp_path / "run")]
    assert main([*words, "--rounds", "0", *out]) == 0 and not (tmp_path / "run").exists()
    assert main([*words, "--rounds", "2", *out]) == 0
    rounds = load_run(tmp_path / "run").samples.query("implementation == 'numpy'")
    assert len(counts := rounds.groupby("problem").size()) == 6 and counts.min() >= 2
    (tmp_path / "run" / "orders.png").unlink()
    assert main(["small", "--report", out[1]]) == 0 and (tmp_path / "run" / "orders.png").exists()
    assert main([*words, *out]) == 2 and "holds a finished run" in capsys.readouterr().err
