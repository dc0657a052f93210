"""The text of Kronecker products, blocks, slices, least squares, bands and sparsity."""

import random

import pytest

import gmc
from gmc import limits
from gmc.language import parse

HEAD = """\
n = 6; k = 2
Matrix A(n, n); Matrix B(n, k); Matrix C(k, n)
ColumnVector x(n); RowVector r(n); Scalar s
"""
A, B, C = gmc.Matrix("A", (6, 6)), gmc.Matrix("B", (6, 2)), gmc.Matrix("C", (2, 6))
x, r = gmc.Matrix("x", (6, 1)), gmc.Matrix("r", (1, 6))


def value(text):
    return parse(f"{HEAD}Y = {text}").outputs[-1].definition


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("kron(A, B)", gmc.kron(A, B)),
        ("KRON(A, B*C, x)^T", gmc.kron(A, B @ C, x).T),
        ("block([[A, B], [C, 0]])", gmc.block([[A, B], [C, 0]])),
        ("block([\n  [A, B],  # top\n  [C, 0],\n])", gmc.block([[A, B], [C, 0]])),
        ("block([A, B])", gmc.hstack([A, B])),
        ("block([[A, x], [r, 1]])", gmc.block([[A, x], [r, 1]])),
        *((t, gmc.block_diag(A, B)) for t in ("block_diag(A, B)", "block_diag([A, B])")),
        *((t, gmc.hstack([A, B])) for t in ("hstack(A, B)", "hstack([A, B])")),
        *((t, gmc.vstack([A, C])) for t in ("vstack(A, C)", "vstack([A, C])")),
        ("pinv(B)*x", gmc.pinv(B) @ x),
        ("lstsq(B, x)", gmc.lstsq(B, x)),
        ("det(A)*x", gmc.det(A) * x),
        ("A[0:5, :]", A[0:5, :]),
        ("(A*B)[2, 1]", (A @ B)[2, 1]),
        ("A*B[:, 1]", A @ B[:, 1]),
        ("x[-1]", x[5]),
        ("x[\u22121]", x[5]),
        ("r[1:]", r[:, 1:]),
        ("A[1]", A[1, :]),
        ("A[n - k:, :2*k]", A[4:, :4]),
        ("A[::-1, 1::k]", A[::-1, 1::2]),
        ("A[::, -(k + 1):99:]", A[:, 3:]),
        ("A[4:0:-2,\n 0]", A[4:0:-2, 0]),
        ("B^T[0]", B.T[0]),
        ("B[0]'[1]", B[0].H[1]),
        ("A^2[:k, :k]^3", (A**2)[:2, :2] ** 3),
        ("-inv(A)[0, 0]", -gmc.inv(A)[0, 0]),
    ],
)
def test_text_means_what_python_does(text, expected):
    assert (repr(value(text)), value(text).shape) == (repr(expected), expected.shape)


def test_a_cutoff_is_kept():
    assert value("pinv(B, 1e-8)").cutoff == 1e-8
    assert value("lstsq(B, x, 0.5)").factors[0].cutoff == 0.5


@pytest.mark.parametrize(
    "name", ["kron", "block", "block_diag", "hstack", "vstack", "pinv", "lstsq", "det", "Sparse"]
)
def test_the_new_words_are_still_names(name):
    assert gmc.compile(f"Scalar {name}\nY := {name}*({name} + 1)")(2.0) == 6
    assert gmc.compile(f"Scalar a\n{name} = a + 1\nY = 2*{name}")(2.0) == (3, 6)
    assert parse(f"{name} = 3\nMatrix A({name}, 2)\nY = A").inputs[0].shape == (3, 2)


def test_an_operand_and_a_function_may_share_a_name():
    formula = parse("Matrix kron(2, 2)\ndet = det(kron(kron, kron[::-1]))")
    assert repr(formula.outputs[0].definition) == "det(kron(kron, kron[1::-1, :]))"


@pytest.mark.parametrize(
    ("text", "widths", "density"),
    [
        ("Banded", None, None),
        ("Banded(1, 2)", (1, 2), None),
        ("SPD banded (k,k+1) FullRank", (2, 3), None),
        ("Banded(0, 1e3)", (0, 5), None),
        ("Sparse", None, None),
        ("Sparse(0.01), Tridiagonal", (1, 1), 0.01),
        ("Sparse(1e-6)", None, 1e-6),
        ("Sparse(1)", None, 1),
    ],
)
def test_properties_with_numbers(text, widths, density):
    (operand,) = parse(f"{HEAD}Matrix M(n, n) <{text}>\nY = M").inputs
    assert (operand.widths, operand.density) == (widths, density)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Y = A*§kron(A)", "two or more factors"),
        ("Y = §kron([A, B])", "two or more factors"),
        ("Y = §inv(A, A)", "one argument"),
        ("Y = §det([A])", "one argument"),
        ("Y = §det(B)", "not square"),
        ("Y = §pinv(B, s)", "perhaps a cutoff"),
        ("Y = §pinv(B, 2)", "rcond must be"),
        ("Y = §lstsq(B)", "two matrices"),
        ("Y = §lstsq(C, x)", "as many rows"),
        ("Y = §block(A, B)", "list of rows"),
        ("Y = §block([[A], B])", "list of rows"),
        ("Y = §block([[[A]]])", "list of rows"),
        ("Y = §hstack([[A, B]])", "takes blocks"),
        ("Y = 2*§hstack(A, C)", r"C \(2 x 6\) cannot stand beside A"),
        ("Y = block([[A, §D]])", "Unknown name 'D'"),
        ("Y = block([§])", "Unexpected ']'"),
        ("Y = block([A, B§; C, 0])", "Unexpected ';'"),
        ("Y = §[A, B]", r"Unexpected '\['"),
        ("Y = §blockdiag(A, B)", "Did you mean 'block_diag'"),
        ("Y = §A(1, 2)", r"write A\[0, 0\]"),
        ("Y = A§[n, 0]", "has no row 6"),
        ("Y = A§[0, 0, 0]", "one or two indices"),
        ("Y = A[§0.5]", "An index must be a whole number"),
        ("Y = A[:§n/2]", "An index must be a whole number"),
        ("Y = A[1 + §j]", "Unknown size 'j'"),
        ("Y = A[§s]", "fixed in the text"),
        ("Y = A[§x[:]]", "fixed in the text"),
        ("Y = A[::§0]", "step"),
        ("Y = A[0:1:1§:1]", "Unexpected ':'"),
        ("Y = A§[0", "never closed"),
        ("Y = A[0§)", r"Unexpected '\)'"),
        ("Matrix M(n, n) <SPD, §Banded(1)>", r"Write Banded\(1, 2\)"),
        ("Matrix M(n, n) <§Banded(-1, 1)>", r"Write Banded\(1, 2\)"),
        ("Matrix M(n, n) <§Banded(1.5, 1)>", r"Write Banded\(1, 2\)"),
        ("Matrix M(n, n) <Banded(1, §w)>", "Unknown size 'w'"),
        ("Matrix M(n, n) <§Bandd(1, 1)>", "Did you mean 'Banded'"),
        ("Matrix M(n, n) <§Sparse(2)>", r"Sparse\(0.01\)"),
        ("Matrix M(n, n) <§Sparse(0,01)>", r"Sparse\(0.01\)"),
        ("Matrix M(n, n) <Sparse(§1/n)>", "plain number"),
        ("Matrix M(n, n) <§SPD(1)>", r"cannot be SPD\(1\)"),
    ],
)
def test_errors_point_at_the_place(text, message):
    with pytest.raises(gmc.Error, match=message) as caught:
        parse(HEAD + text.replace("§", ""))
    _, line, caret = str(caught.value).splitlines()
    assert (line.strip(), caret.index("^") - 4) == (text.replace("§", ""), text.index("§"))


PAST_THE_LIMITS = {
    "lists": "block(" + "[" * 5000 + "A" + "]" * 5000 + ")",
    "indices": "A" + "[A" * 5000 + "]" * 5000,
    "slices": "A" + "[:]" * 5000,
    "calls": "kron(s, s + s*-" * limits.NESTING + "s" + ")'" * limits.NESTING,
    "Kronecker sizes": "kron(" + ", ".join("A" * 2000) + ")",
    "grid": "block([" + ", ".join(["[" + ", ".join("s" * 120) + "]"] * 120) + "])",
    "diagonal blocks": "block_diag(" + ", ".join("A" * 5000) + ")",
    "zero blocks": " + ".join(["block_diag(" + ",".join("1" * 200) + ")"] * 3),
}


@pytest.mark.parametrize("kind", PAST_THE_LIMITS)
def test_past_a_limit_the_formula_is_refused(kind):
    with pytest.raises(gmc.LimitError, match="limit"):
        value(PAST_THE_LIMITS[kind])


def test_fuzzed_text_gives_a_formula_or_a_gmc_error():
    rng = random.Random(0)
    pieces = [*"()[]<>,:;=-*'.\n0Ank", "kron", "block", "pinv", "[0]", "[:]", "1e99", "Banded"]
    outcomes = set()
    for _ in range(300):
        text = "Matrix M(n, n) <Banded(1, k), Sparse(0.1)>\n"
        text += "Y = block([[M, B], [C, 0]])[1:n, ::k]*lstsq(hstack(B, B), kron(x, s), 0)[-1::-1]"
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(pieces) + text[at + rng.choice([0, 0, 1, 2]) :]
        try:
            outcomes.add(type(parse(HEAD + text)).__name__)
        except gmc.Error as error:
            outcomes.add(type(error).__name__)
    assert {"Formula", "FormulaError", "ShapeError", "PropertyError"} <= outcomes
