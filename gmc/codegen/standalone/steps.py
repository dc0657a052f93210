"""The table of kernels."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from gmc.algebra.properties import LOWER, UNIT_DIAGONAL
from gmc.codegen.standalone import products, solves
from gmc.codegen.standalone.matrices import Index, Matrix, Run
from gmc.codegen.standalone.writer import Writer, added, column
from gmc.kernels.kinds import Storage
from gmc.planner.plan import Multiplier, Step, View


def _special(step: Step) -> View:
    """The special operand, as it acts from the left."""
    return step.operands[1].transpose() if step.right_side else step.operands[0]


def _product(w: Writer, step: Step) -> None:
    code, has_vectors = w.code, w.code.element.width > 1

    def operands(by_rows: bool) -> tuple[Matrix, Matrix, Matrix | None]:
        x, y = (w.oriented(step.operands[n], by_rows) for n in ((-1, 0) if by_rows else (0, -1)))
        addend = step.addend and w.like(step.addend, by_rows)
        return x, y, addend.T if addend and addend.rows != x.rows else addend

    def cost(by_rows: bool) -> int:
        x, y, addend = operands(by_rows)
        turns = int(bool(addend and addend.is_by_rows and x.rows > 1))
        turns += w.is_output(step) and not w.output(step, by_rows)
        return products.cost(code, x, y.columns) + turns * x.rows * y.columns

    by_rows = has_vectors and cost(True) < cost(False)
    x, y, addend = operands(by_rows)
    z = w.result(step, by_rows)
    if step.entry.lower_only and not (has_vectors and step.result.partial):
        z = replace(z, lower=not by_rows, upper=by_rows)
    products.multiply(code, x, y, z, w.finish(step, addend))


def _diagonal_of_product(w: Writer, step: Step) -> None:
    (x, y), (z, _) = map(w.matrix, step.operands), w.result_like(step)
    w.code.expect(x.elements)
    for i in w.code.range(0, x.rows):
        terms = partial(products.terms, w.code, x, y, [(Run(i), i)])
        w.code.set(z, i, 0, w.code.sums(0, x.columns, [Run(i)], terms)[0])


def _right_sides(w: Writer, step: Step) -> Matrix:
    """The rows to solve for in place. For an inverse, they are those of the identity."""
    code, rows = w.code, w.result(step, by_rows=not step.right_side, is_reread=True)
    if len(step.operands) == 1:
        code.assign(rows, lambda run, j: code.zeros(run))
        for i in code.range(0, rows.rows):
            code.set(rows, i, i, code.element.number(1))
    else:
        given = w.like(step.special_first[1], not step.right_side)
        given = given if given.rows == rows.rows else given.T
        code.copy(given, rows)
    return rows


def _triangular(w: Writer, step: Step) -> None:
    view, rows = _special(step), _right_sides(w, step)
    triangle, lower = w.matrix(view), bool(view.properties & LOWER)
    if step.kernel in ("trtri", "trtrsm"):
        rows = replace(rows, lower=not lower, upper=lower)
    elif view.value in w.unit_factors:
        # The substitution need not wait for the roots.
        unit, reciprocals = w.unit_factors[view.value]
        if not lower:
            solves.divide(w.code, rows, reciprocals)
        solves.substitute(w.code, unit if lower else unit.T, rows, lower, None)
        if lower:
            solves.divide(w.code, rows, reciprocals)
        return
    is_unit = view.properties & UNIT_DIAGONAL
    divisors = None if is_unit else solves.divisors_of(w.code, triangle.diagonal())
    solves.substitute(w.code, triangle, rows, lower, divisors)


def _solve(definite: bool, w: Writer, step: Step) -> None:
    factors = w.factor(_special(step), definite)
    solves.solve(w.code, factors, _right_sides(w, step))


def _from_factors(w: Writer, step: Step) -> None:
    value, transposed, _ = _special(step)
    both = w.matrix(View(value))
    factors = w.factors.get(value) or solves.Factors(
        both, both, solves.divisors_of(w.code, both.diagonal()), w.pivots(value)
    )
    solves.solve(w.code, factors, _right_sides(w, step), transposed)


def _getrf(w: Writer, step: Step) -> None:
    w.keep_factors(step.result, w.factor(step.operands[0], definite=False))


def _potrf(w: Writer, step: Step) -> None:
    code, (lower, upper, divisors, _) = w.code, w.factor(step.operands[0], definite=True)
    z = w.result(step, is_reread=True)
    code.assign(z, lambda run, j: code.zeros(run))
    if code.element.margin:
        w.unit_factors[step.result] = lower, divisors
    code.expect(z.elements)
    for j in code.range(0, z.rows):
        root = code.variable(code.element.call("sqrt", code.get(upper, j, j)))
        code.set(z, j, j, root)
        if code.element.margin:
            # This spares a division, which would have to wait for the root.
            code.set(divisors, j, 0, f"{code.get(divisors, j, 0)} * {root}")
        for i in code.range(j + 1, z.rows):
            code.set(z, i, j, f"{code.get(lower, i, j)} * {root}")


def _entrywise(w: Writer, step: Step) -> None:
    z, by_rows = w.result_like(step, *step.operands, step.addend)
    finish = w.finish(step, step.addend and w.like(step.addend, by_rows))
    x = step.operands and w.like(step.operands[0], by_rows)
    w.code.assign(z, lambda run, j: finish(w.code.load(x, run, j) if x else "", run, j))


def _by_diagonal(operator: str, w: Writer, step: Step) -> None:
    code, (special, other) = w.code, step.special_first
    z, by_rows = w.result_like(step, other)
    diagonal, x, alpha = w.diagonal(special.value), w.like(other, by_rows), w.scaling(step.alpha)
    by_column = diagonal.rows == 1 if step.result.is_flat else step.right_side != by_rows

    def entries(run: Run, j: Index) -> str:
        factor = code.get(diagonal, j, 0) if by_column else code.load(diagonal, run, 0)
        return alpha(f"({code.load(x, run, j)} {operator} {factor})")

    code.assign(z, entries)


def _diaginv(w: Writer, step: Step) -> None:
    x, one = w.diagonal(step.operands[0].value), w.code.element.number(1)
    w.code.assign(w.result_like(step)[0], lambda run, j: f"{one} / {w.code.load(x, run, 0)}")


def _onto_diagonal(w: Writer, step: Step) -> None:
    code, (z, by_rows) = w.code, w.result_like(step, step.addend)
    addend = step.addend and w.like(step.addend, by_rows)
    alpha, beta = w.scaling(step.alpha), w.scaling(step.beta)
    code.assign(z, lambda run, j: beta(code.load(addend, run, j)) if addend else code.zeros(run))
    x = step.operands and w.diagonal(step.operands[0].value)
    z = z if step.result.storage is Storage.DIAGONAL else z.diagonal()
    code.expect(4 * z.rows)
    for i in code.range(0, z.rows):
        code.set(z, i, 0, added([code.get(z, i, 0), alpha(code.get(x, i, 0) if x else "")]))


def _diag(w: Writer, step: Step) -> None:
    w.code.copy(w.diagonal(step.operands[0].value), column(w.result_like(step)[0]))


def _over_diagonal(w: Writer, step: Step) -> None:
    code, x = w.code, w.diagonal(step.operands[0].value)
    code.expect(8 * x.rows)

    def term(i: Index) -> str:
        if step.kernel == "trace":
            return code.get(x, i, 0)
        return code.element.call("log", solves.magnitude(code, x, 0, i))

    code.set(w.result(step), 0, 0, code.sum(x.rows, term))


def _detsign(w: Writer, step: Step) -> None:
    code, element, value = w.code, w.code.element, step.operands[0].value
    x, pivots, sign = w.diagonal(value), w.pivots(value), code.variable(element.number(1))
    code.expect(8 * x.rows)
    for i in code.range(0, x.rows):
        # The last choice keeps a NaN.
        entry = code.get(x, i, 0)
        other = element.choose(f"{entry} < 0", f"-{sign}", entry)
        code.line(f"{sign} = {element.choose(f'{entry} > 0', sign, other)};")
        if pivots:
            stays = f"{code.get(pivots, i, 0)} == {solves.position(code, i)}"
            code.line(f"{sign} = {element.choose(stays, sign, f'-{sign}')};")
    code.set(w.result(step), 0, 0, sign)


def _scalar(w: Writer, step: Step) -> None:
    summands = step.summands or [Multiplier(0.0)]
    w.set_scalar(step.result, added([w.product_of(each) for each in summands]))


WRITERS: dict[str, Callable[[Writer, Step], None]] = {
    **dict.fromkeys(("dot", "ger", "gemv", "symv", "gemm", "symm", "syrk", "gemmt"), _product),
    **dict.fromkeys(("trmv", "trmm", "trtrmm", "lumm", "lauum"), _product),
    **dict.fromkeys(("trsv", "trsm", "trtrsm", "trtri"), _triangular),
    **dict.fromkeys(("posv", "poinv"), partial(_solve, True)),
    **dict.fromkeys(("gesv", "geinv"), partial(_solve, False)),
    **dict.fromkeys(("getrs", "getri"), _from_factors),
    **dict.fromkeys(("copy", "scal", "axpy", "fill"), _entrywise),
    **dict.fromkeys(("diagadd", "full"), _onto_diagonal),
    **dict.fromkeys(("trace", "logdet"), _over_diagonal),
    "potrf": _potrf,
    "getrf": _getrf,
    "diagmm": partial(_by_diagonal, "*"),
    "diagsv": partial(_by_diagonal, "/"),
    "diaginv": _diaginv,
    "diag": _diag,
    "diagdot": _diagonal_of_product,
    "detsign": _detsign,
    "scalar": _scalar,
}
