"""The generated passages of the README and the docs."""

from pathlib import Path

import pytest

from gmc_harness.commands.main import main
from gmc_harness.measuring.contenders.implementations import revisions
from gmc_harness.measuring.margins import CONFIRMATION, ROUND, WALL
from gmc_harness.presentation.passages import PASSAGES, REFERENCE
from support.runs import made_up_run

ROOT = Path(__file__).parents[3]
# The pages whose figures must come from the runs in results.
HELD = ["README.md", "docs/performance.md", "docs/reproduction.md"]
JAX = {"peers": {"jax": {"version": "jax 0.5.1", "share_of_our_rate": 0.9}}}


def test_the_pages_agree_with_the_stored_runs(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert main(["docs", "--check"]) == 0, "Run `gmc-bench docs`."
    text = "".join(Path(page).read_text("utf-8") for page in HELD)
    names = [name for passages in PASSAGES.values() for name in passages]
    assert [name for name in names if text.count(f"\n<!-- generated: {name} -->") != 1] == []


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return made_up_run(
        tmp_path_factory.mktemp("run"),
        noise=0,
        names=["gmc", "multi_dot", "julia-naive", "eigen-naive", "jax"],
        edit=lambda record: record["outcomes"]["gmc"].update(step_seconds=[1e-3]),
        manifest=JAX | {"revisions": revisions(["jax"])},
    )


def test_a_stale_figure_fails_the_check_until_it_is_written(run, tmp_path):
    page = tmp_path / "page.md"
    passages = "".join(
        f"<!-- generated: {name} -->\r\n9.9x\r\n<!-- end -->\r\n" for name in PASSAGES[REFERENCE]
    )
    page.write_bytes(f"Größe\r\n{passages}last".encode())
    words = ["docs", str(page), "--run", run]
    assert [main([*words, "--check"]), main(words), main([*words, "--check"])] == [1, 0, 0]
    text = page.read_bytes().decode()
    assert text.startswith("Größe\r\n") and text.endswith("last") and "9.9x" not in text
    for line in (
        "- 2.0x than `multi_dot`;",
        "- 3.0x to 4.0x than Julia and Eigen;",
        "- 5.0x than JAX.",
        "| `jax` | 0.5.1 | 0.90 | 5.0 | 5.00 (5.00 to 5.00) | 5.00 | 0% | 8, 0, 0 |",
        "| `gemm` | 100% |",
    ):
        assert f"\r\n{line}\r\n" in text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<!-- generated: peer -->\n<!-- end -->\n", "Did you mean 'peers'"),
        ("<!-- generated: peers -->\nProse\n<!-- generated: claims -->\n<!-- end -->\n", "has no"),
    ],
)
def test_a_bad_marker_loses_no_text(run, tmp_path, capsys, text, message):
    (tmp_path / "page.md").write_text(text)
    assert main(["docs", str(tmp_path / "page.md"), "--run", run]) == 2
    assert message in capsys.readouterr().err
    assert (tmp_path / "page.md").read_text() == text


def written(folder, *passages):
    page = folder.parent / "page.md"
    page.write_text("".join(f"<!-- generated: {name} -->\n<!-- end -->\n" for name in passages))
    assert main(["docs", str(page), "--run", str(folder)]) == 0
    return page.read_text()


def test_an_outdated_rival_is_left_out(tmp_path):
    folder, passages = tmp_path / "run", ("headline", "peers", "figures")
    made_up_run(
        folder, noise=0, names=["gmc", "multi_dot", "jax"], manifest=JAX | {"revisions": {}}
    )
    text = written(folder, *passages)
    assert "x than JAX" not in text and "| `jax`" not in text
    assert "no figures for the present code of `jax`" in text and ".png" not in text


def test_each_stored_run_fills_its_own_passages(tmp_path):
    names = [name for run, each in PASSAGES.items() if run != REFERENCE for name in each]
    assert "x" not in written(tmp_path / REFERENCE, *names)
    (tmp_path / "f.py").write_text("cases = lambda order=0: {'size': (len, [[]])}")
    files = [{"file": str(tmp_path / "f.py"), "orders": orders} for orders in ([6, 300], [])]
    sizes = {"orders": [2, 4]}
    # gmc takes 2.5 units of time, and the others 2, 3 and 4.
    for run, rivals, table in (
        ("two-threads", ["gmc-c", "scipy-plain"], {"threads": 2}),
        ("small", ["gmc-specialized", "numba", "numpy"], {"calls": sizes, "stacks": sizes}),
        ("recurrences", ["numba-loops", "jax"], {"recurrences": sizes}),
        ("functions", ["plain"], {"functions": files}),
    ):
        made_up_run(
            tmp_path / run,
            lambda *_: 2.5,
            noise=0,
            names=["gmc", *rivals],
            edit=lambda record: record["outcomes"]["gmc"].update(
                form="whole", first_call_seconds=0.02
            ),
            manifest={"revisions": revisions(rivals)},
            **{"processes": 1} | ({} if "threads" in table else {"chains": []}) | table,
        )
    text = written(tmp_path / REFERENCE, *names)
    for part in (
        "On 2 threads, on 8 random chains, it is 1.20x as fast",
        "call at orders 2 to 4 is 1.60x as fast as NumPy and 1.20x as Numba.",
        "A tuned formula with `specialize=True` is 1.50x as fast as Numba.",
        "| Its speedup over `numba` | 1.50 | 1.50 | 1.50 (1.50 to 1.50) | 1.50 | 14, 0, 0 |",
        "1.20x as fast as JAX, but 1.25x slower than Numba's plain loops",
        "0.80x (0 won, 0 undecided, 1 lost) at order 300, and 1 loops of our own by 0.80x",
        "| `size` | whole | 2 ms | 0.80 (loss) | 20 ms | whole | 4 ms | 0.80 (loss) | 20 ms |",
    ):
        assert part in text


def test_no_mean_hides_a_rival_that_wins(tmp_path):
    def at_order_two(record):
        for sample in record["samples"]:
            if sample[0] in ("jax", "eigen-fixed") and record["problem"].endswith("-2"):
                sample[1] *= 0.2 if sample[0] == "jax" else 0.01

    sizes = {"orders": [2, 4]}
    for run, last, table in (
        ("small", "eigen-fixed", {"calls": sizes, "stacks": sizes}),
        ("recurrences", "numba-loops", {"recurrences": sizes}),
    ):
        names = ["gmc", "gmc-specialized", "jax", last]
        settings = {"processes": 1, "chains": [], "manifest": {"revisions": revisions(names)}}
        made_up_run(tmp_path / run, noise=0, names=names, edit=at_order_two, **settings, **table)
    text = written(tmp_path / REFERENCE, "small-headline", "recurrences-headline")
    assert "call at orders 2 to 4 is 1.34x as fast as JAX (losing 7 of 14)." in text
    assert "it is 2.5x slower than fixed-size Eigen inside C++." in text
    assert "it is 2.0x as fast as Numba's plain loops, but 1.49x slower than JAX." in text


@pytest.mark.parametrize(("repetitions", "cell"), [(2, "not known"), (5, "1.50x")])
def test_a_worst_loss_needs_samples(tmp_path, repetitions, cell):
    counts = {"processes": 1, "repetitions": repetitions}
    made_up_run(tmp_path / "run", lambda *_: 3, noise=0, names=["gmc", "julia-naive"], **counts)
    assert f"| Worst loss | 1.66x | {cell} |" in written(tmp_path / "run", "claims")


@pytest.mark.parametrize(("repetitions", "speedup"), [(20, "1.5"), (21, "3")])
def test_the_papers_protocol_takes_means_on_stock_blas(tmp_path, repetitions, speedup):
    def one_slow_sample(record):
        next(each for each in record["samples"] if each[0] == "scipy-plain")[1] *= 21

    names, counts = ["scipy-plain", "gmc", "julia-naive"], {"repetitions": repetitions}
    settings = {
        "processes": 1,
        "formulas": str(ROOT / "configs/paper.chains"),
        "chains": [],
        **counts,
    }
    made_up_run(tmp_path / "run", noise=0, names=names, edit=one_slow_sample, **settings)
    text = written(tmp_path / "run", "claims")
    assert (
        "On the paper's 100 chains" in text and f"| Their average | 9 | {speedup} | 1.5 |" in text
    )


@pytest.mark.parametrize("stage", [ROUND, CONFIRMATION])
def test_only_a_confirmed_loss_is_published(tmp_path, stage):
    def staged(record):
        record["rounds"] = [(stage, WALL)] * 5

    made_up_run(tmp_path / "run", lambda *_: 3, noise=0, names=["gmc", "multi_dot"], edit=staged)
    text = written(tmp_path / "run", "headline", "standing", "losses")
    claims = (
        "worst loss is 1.50x, to `multi_dot`",
        "| Worst loss | 1.50x",
        "| chain001 | 3 ms | 1.50",
    )
    assert "loses 8, to `multi_dot` (8);" in text
    assert [each in text for each in claims] == [stage == CONFIRMATION] * 3
