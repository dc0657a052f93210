"""What standalone C needs and offers: its header, stack and symbols, and what it refuses."""

import re
import subprocess
from contextlib import suppress

import numpy as np
import pytest

import gmc
from gmc import Matrix, inv
from gmc.codegen.c_interface import function_name
from gmc.commands.main import main
from support.standalone import STRICT, Built, gcc

KALMAN = """
n = {}
m = {}
Matrix P(n, n) <SPD>
Matrix H(m, n)
Matrix R(m, m) <SPD>
ColumnVector x(n)
ColumnVector z(m)
K = P*H^T * inv(H*P*H^T + R)
next_x = x + K*(z - H*x)
next_P = P - K*H*P
"""
SOLVE = inv(Matrix("A", (3, 3))) @ Matrix("b", (3, 1))


@pytest.mark.parametrize(
    "flags", ["-O2", "-O3 -march=native", "-O2 -Dsmall_VECTOR_BYTES=0 -Dlarge_VECTOR_BYTES=0"]
)
def test_the_stack_is_as_stated_and_nothing_else_is_needed(tmp_path, flags):
    programs = {
        "small": gmc.compile(KALMAN.format(4, 2), dtype="f4"),
        "large": gmc.compile(KALMAN.format(12, 6)),
        "inverse": gmc.compile(inv(Matrix("A", (40, 40)))),
    }
    sources = [each.source("c", name=name, standalone=True) for name, each in programs.items()]
    (tmp_path / "all.c").write_text("".join(sources))
    gcc(tmp_path, *STRICT, *flags.split(), "-fno-stack-protector", "-fstack-usage", "-c", "all.c")
    frames = re.findall(
        r":([a-z]\w*)\S*\t(\d+)\t(?:static|dynamic,bounded)", (tmp_path / "all.su").read_text()
    )
    for name, program in programs.items():
        used = sum(int(size) for function, size in frames if function.startswith(name))
        figures = re.findall(
            r"\d+", program.header(name=name).split("_STACK_BYTES")[1].split("\n")[0]
        )
        parts = [int(each) for each in figures[: 1 if "=0" in flags else 2]]
        assert used <= sum(parts) <= (4 * used + 1024) * len(parts)
    listing = subprocess.check_output(["nm", "-P", "all.o"], cwd=tmp_path, text=True)
    kinds = dict(line.split()[:2] for line in listing.splitlines())
    assert set(kinds.values()) <= set("TtrU")
    assert {name for name in kinds if kinds[name] == "T"} == programs.keys()
    needed = {name for name in kinds if kinds[name] == "U"}
    assert needed <= {"frexp", "frexpf", "sqrt", "sqrtf", "memcpy", "memset"}


def test_the_header_explains_each_status(tmp_path):
    program = gmc.compile(inv(Matrix("S", (3, 3), "SPD")) @ SOLVE)
    good = {"S": np.eye(3), "A": np.eye(3), "b": np.ones(3)}
    calls = [(0, good | {name: np.ones((3, 3))}) for name in "SA"]
    (first, _), (second, _) = Built(tmp_path, [program], ["-O0"]).run(calls)
    assert f" * {first}: S is not positive definite\n" in program.header()
    assert f" * {second}: A is singular\n" in program.header()


def test_the_command_writes_files_that_cpp_can_use(tmp_path, capsys):
    (tmp_path / "f.gmc").write_text("Matrix A(2, 2)\nB = inv(A)\n")
    command = ["emit", str(tmp_path / "f.gmc"), "--to", "c", "--standalone", "--name", "invert"]
    command += ["--dtype", "float32"]
    assert main(command) == 0
    printed, out = capsys.readouterr().out, tmp_path / "new"
    assert main([*command, "--out", str(out)]) == 0
    assert (out / "invert.c").read_text() == printed
    assert main([*command, "--out", str(out)]) == 2 and "--force" in capsys.readouterr().err
    assert main([*command, "--out", str(out), "--force"]) == 0
    assert main([*command[:4], "--out", str(out)]) == 2
    (out / "main.cpp").write_text(
        '#include "invert.h"\n#include "invert.h"\n'
        "int main() { float a[] = {2, 0, 0, 4}, b[4]; return invert(a, b) || b[3] != 0.25f; }\n"
    )
    gcc(out, "-Wall", "-Wextra", "-Werror", "-pedantic", "main.cpp", "invert.c", "-lm")
    subprocess.run([out / "a.out"], check=True)


def test_a_large_stack_is_warned_of(tmp_path, capsys):
    (tmp_path / "f.gmc").write_text("Matrix A(500, 500)\nB = inv(A)\n")
    assert main(["emit", str(tmp_path / "f.gmc"), "--to", "c", "--standalone"]) == 0
    assert re.match(r"gmc: warning: evaluate may need [\d,]+ bytes", capsys.readouterr().err)


@pytest.mark.parametrize("standalone", [False, True])
def test_the_name_is_used_or_refused(standalone):
    program = gmc.compile(SOLVE)
    for name in ("kalman_step", "solve", "in_A", "w1", "strain", "PID"):
        source = program.source("c", name=name, standalone=standalone)
        assert f"\nint {name}(" in source and "evaluate" not in source
    refused = [
        "",
        "1f",
        "a b",
        "f\n",
        "f(){}",
        "\u03bb",
        "_f",
        "a__b",
        "dgemm_",
        "../f",
        None,
        "int",
    ]
    refused += ["class", "main", "sqrtf", "y0", "free", "size_t", "NAN", "cblas_dgemm"]
    for name in refused:
        with pytest.raises(gmc.OptionError, match=r"cannot name|is taken"):
            program.source("c", name=name, standalone=standalone)


def test_every_name_that_the_c_library_defines_is_refused(tmp_path):
    program = gmc.compile(SOLVE)
    (tmp_path / "f.c").write_text(
        "".join(re.findall("#include.*\n", program.source("c", standalone=True)))
    )
    gcc(tmp_path, "-std=c99", "-E", "-P", "-dD", "f.c", "-o", "f.i")
    words = set(re.findall(r"\b[A-Za-z]\w*", (tmp_path / "f.i").read_text())) - {"define", "undef"}
    accepted = set()
    for word in words:
        with suppress(gmc.OptionError):
            accepted.add(function_name(word))
    # What is left are parameters of macros, which do no harm.
    with (tmp_path / "f.c").open("a") as file:
        file.writelines(f"int {name}(int *p, char q) {{ return *p + q; }}\n" for name in accepted)
    gcc(tmp_path, *STRICT, "-fsyntax-only", "f.c")
    assert len(accepted) < len(words) / 4


@pytest.mark.parametrize(
    ("expression", "options", "message"),
    [
        (SOLVE, {"dtype": complex}, "not for complex128"),
        (1e60 * SOLVE, {"dtype": "f4"}, "1e.60 in a float"),
        (
            inv(Matrix("S", (3, 3), "Symmetric")) @ Matrix("b", (3, 1)),
            {"kernels": ["sysv"]},
            "have sysv",
        ),
    ],
)
def test_what_it_cannot_express_is_refused_by_name(expression, options, message):
    program = gmc.compile(expression, **options)
    with pytest.raises(gmc.Error, match=message):
        program.source("c", standalone=True)


@pytest.mark.parametrize("option", [{"name": "f"}, {"standalone": True}])
@pytest.mark.parametrize("language", ["python", "julia"])
def test_the_options_are_for_c(language, option):
    with pytest.raises(gmc.OptionError, match=f"not for '{language}'"):
        gmc.compile(SOLVE).source(language, **option)
