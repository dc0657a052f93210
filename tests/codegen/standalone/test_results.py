"""Standalone C gives the engine's results, with every warning on and under the sanitizers."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import gmc
from gmc import Matrix, Scalar
from gmc.codegen.standalone import KERNELS
from gmc.codegen.standalone.steps import WRITERS
from gmc.kernels.catalogue import BY_NAME
from support.arrays import Literal, assert_close, random_arguments
from support.formulas import FormulaMaker, ReductionMaker, arbitrary_cost
from support.kernels import CASES, program_for
from support.standalone import SANITIZED, Built

EXAMPLES = sorted((Path(__file__).parents[3] / "examples").glob("*.gmc"))


def assert_agree(folder, cases, flags=SANITIZED):
    """A case has a program, its arguments, and by how much it magnifies rounding.

    The cases take turns at the widths of vectors, which a compiler splits as it needs to.
    """
    widths = [f"-Df{n}_VECTOR_BYTES={(0, 64, 0, 16, 0, 32)[n % 6]}" for n in range(len(cases))]
    flags = [*flags, *widths, "-Wno-psabi"]
    built = Built(folder, [case[0] for case in cases], flags)
    answers = built.run([(n, case[1]) for n, case in enumerate(cases)])
    for (program, arguments, amplification), (status, results) in zip(cases, answers, strict=True):
        assert status == 0
        for result, expected in zip(results, program.run(arguments).values(), strict=True):
            assert_close(result, expected, 2e3 * np.finfo(result.dtype).eps * amplification)
    return built


def case_of(program, seed=0):
    arguments = random_arguments(program.operands.values(), seed, program._dtype)
    literal = Literal(arguments)
    with np.errstate(all="ignore"):
        for output in program._formula.outputs:
            literal(output)
    return program, arguments, literal.amplification


def test_the_table_holds_every_kernel_that_a_plan_may_use():
    assert WRITERS.keys() <= BY_NAME.keys()
    # Real data has no conjugates.
    assert {kernel.name for kernel in KERNELS} - WRITERS.keys() == {"conj"}


@pytest.mark.parametrize(("sizes", "dtype"), [((3, 2, 4), np.float32), ((19, 18, 11), np.float64)])
def test_every_kernel_written_out_and_in_loops(tmp_path, sizes, dtype):
    lacking = BY_NAME.keys() - WRITERS.keys()
    programs = [program_for(x, sizes, dtype)[0] for x in CASES if lacking.isdisjoint(x.split())]
    g, v, s = Matrix("G", sizes[:1] * 2), Matrix("v", sizes[:1]), Scalar("s")
    moves = [g.T, gmc.diag(g), gmc.diag(v), (s + 3) * g, gmc.Zero(sizes[:2]), s * gmc.Identity(2)]
    programs.append(gmc.compile({f"y{n}": each for n, each in enumerate(moves)}, dtype=dtype))
    built = assert_agree(tmp_path, [case_of(each) for each in programs])
    assert [name for name in WRITERS if f"/* {name}:" not in built.source] == []


def test_a_sum_that_starts_symmetric_need_not_end_so(tmp_path):
    a, b, c = (Matrix(name, (7, 5)) for name in "ABC")
    cost = {"syrk": 0, "gemmt": 0}
    programs = [
        gmc.compile(each, cost=lambda call: cost.get(call.kernel, 1))
        for each in (a.T @ a + b.T @ c, a.T @ a + b.T @ c + c.T @ b)
    ]
    assert "syrk" in assert_agree(tmp_path, [case_of(each) for each in programs * 2]).source


def test_examples(tmp_path):
    def shrunk(path):
        text = path.read_text("utf-8")
        return re.sub(r"(?m)(?<= = )\d+$", lambda size: str(2 + int(size[0]) // 300), text)

    assert_agree(tmp_path, [case_of(gmc.compile(shrunk(path))) for path in EXAMPLES])


def test_random_formulas(tmp_path):
    cases = []
    for seed in range(45):
        sizes = (1, 2, 3, 3) if seed % 2 else (1, 3, 17, 17)
        maker = (FormulaMaker if seed % 3 else ReductionMaker)(seed, sizes=sizes)
        formula = maker.chain_formula() if seed % 3 == 1 else maker.formula()
        dtype = np.float32 if seed % 5 == 0 else np.float64
        with suppress(gmc.SingularMatrixError):
            program = gmc.compile(formula, cost=arbitrary_cost(seed), dtype=dtype)
            cases.append(case_of(program, seed))
    assert_agree(tmp_path, [case for case in cases if case[0].inputs and case[2] < 1e3])


def test_long_sums_are_added_in_blocks_and_a_division_stays_one(tmp_path):
    x, a, s = Matrix("X", (100_003, 2)), Matrix("A", (2, 2)), Scalar("s")
    programs = [gmc.compile(each, dtype="f4") for each in (x.T @ x, gmc.diag(x.T @ x), a / s)]
    tenths, tiny = {"X": np.full(x.shape, 0.1)}, {"A": np.full((2, 2), 1e-40), "s": 1e-40}
    answers = Built(tmp_path, programs, SANITIZED).run([(0, tenths), (1, tenths), (2, tiny)])
    for (_, (result,)), expected in zip(answers, (1000.03, 1000.03, 1), strict=True):
        np.testing.assert_allclose(result, expected, rtol=1e-5)


def test_no_name_becomes_code(tmp_path):
    names = [
        "int", "I", "w1", "v1", "i", "x", "residues", "f0", "f0_is_singular", "sqrt", "_", "__",
        "a", "_a", "a_", "a b", "1", "\u03bb", "*/ exit(1); /*", "x\n#error", "??/", "\\", "\0",
    ]  # fmt: skip
    matrices = [Matrix(name, (2, 2)) for name in names]
    outputs = {name: gmc.inv(a) for name, a in zip(names[::-1], matrices, strict=True)}
    built = assert_agree(tmp_path, [case_of(gmc.compile(outputs))], ["-O0"])
    assert built.source.isascii() and not re.search(r"\b(in|out)\w*__", built.source)
