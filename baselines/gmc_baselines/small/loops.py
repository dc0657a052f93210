"""A formula as plain loops with constant bounds, which is Numba's fastest form at small orders.

It calls no BLAS, and allocates its temporaries once for all members or steps. Transposes, sums
and scalings are done where an entry is read.
"""

from collections.abc import Callable
from typing import Any

from gmc.algebra import expressions as e
from gmc_baselines.dialect import is_diagonal, structure
from gmc_baselines.ordering import cheapest_order
from gmc_baselines.small.work import Work
from gmc_baselines.solving import Solve, flipped

# The code of the entry in a row and a column. That of a diagonal matrix reads only the row.
Entry = Callable[[str, str], str]

_PRODUCT = """\
for i in range({rows}):
    for j in range({columns}):
        total = 0.0
        for l in range({inner}):
            total += {left} * {right}
        {target} = total"""
_COPY = """\
for i in range({rows}):
    for j in range({columns}):
        {target} = {source}"""
_CHOLESKY = """\
for j in range({n}):
    for i in range(j, {n}):
        total = {a[i j]}
        for l in range(j):
            total -= {a[i l]} * {a[j l]}
        {a[i j]} = np.sqrt(total) if i == j else total / {a[j j]}"""
_ELIMINATION = """\
for l in range({n}):
    p = l
    for i in range(l + 1, {n}):
        if abs({a[i l]}) > abs({a[p l]}):
            p = i
    if p != l:
        for j in range(l, {n}):
            {a[l j]}, {a[p j]} = {a[p j]}, {a[l j]}
        for j in range({columns}):
            {x[l j]}, {x[p j]} = {x[p j]}, {x[l j]}
    for i in range(l + 1, {n}):
        ratio = {a[i l]} / {a[l l]}
        for j in range(l + 1, {n}):
            {a[i j]} -= ratio * {a[l j]}
        for j in range({columns}):
            {x[i j]} -= ratio * {x[l j]}"""
_SUBSTITUTION = """\
for i in range({rows}):
    reciprocal = 1.0 / {a[i i]}
    for j in range({columns}):
        total = {x[i j]}
        for l in range({known}):
            total -= {a[i l]} * {x[l j]}
        {x[i j]} = total * reciprocal"""


class _Indexed:
    """Lets a template say {a[i j]}."""

    def __init__(self, entry: Entry) -> None:
        self.entry = entry

    def __getitem__(self, indices: str) -> str:
        return self.entry(*indices.split())


def _transposed(entry: Entry) -> Entry:
    return lambda i, j: entry(j, i)


class _Loops:
    def __init__(self, work: Work) -> None:
        formula, loop = work.formula, work.loop
        self.names = {operand.name: f"x{n}" for n, operand in enumerate(formula.inputs)}
        self.lines: list[str] = []
        self.workspace = 0
        self._outputs: dict[e.Expression, Entry] = {}
        constants, states, _ = loop.parts(formula.inputs) if loop else ((), (), ())
        # The arrays without an axis for the member or the step.
        self._single = {self.names[each.name] for each in (*constants, *states)}
        self._member = "s, " if work.length else ""
        # The results, by their arrays' names.
        self.results = {f"y{n}": output for n, output in enumerate(formula.outputs)}
        self._targets = {output: self.array(name) for name, output in self.results.items()}
        self._state: dict[e.Expression, Entry] = {}
        self._state = {each: self.copy(each) for each in states}
        self.before, self.lines = self.lines, []
        if loop:
            self._targets = {}
            self.results = {f"y{n}": formula.outputs[n] for n in loop.kept}
        for output in formula.outputs:
            self.entry(output)
        if loop:
            for name, output in self.results.items():
                self.copy(output, self.array(name))
            for each, output in zip(states, formula.outputs, strict=False):
                self.copy(output, self._state[each])
        self.body, self.lines = self.lines, []
        self.last = {f"z{n}": each for n, each in enumerate(states)}
        self._single |= self.last.keys()
        for name, each in self.last.items():
            self.copy(each, self.array(name))

    def emit(self, template: str, **fields: Any) -> None:
        fields = {key: _Indexed(x) if callable(x) else x for key, x in fields.items()}
        self.lines += template.format(**fields).splitlines()

    def temporary(self, rows: int, columns: int) -> Entry:
        offset, self.workspace = self.workspace, self.workspace + rows * columns
        # An unsigned index spares Numba the test for a negative one.
        return lambda i, j: f"work[np.uint64({offset} + {i} * {columns} + {j})]"

    def array(self, name: str) -> Entry:
        member = "" if name in self._single else self._member
        return lambda i, j: f"{name}[{member}np.uint64({i}), np.uint64({j})]"

    def copy(self, node: e.Expression, target: Entry | None = None) -> Entry:
        (rows, columns), source = node.shape, self.full(node)("i", "j")
        target = target or self.temporary(rows, columns)
        self.emit(_COPY, rows=rows, columns=columns, target=target("i", "j"), source=source)
        return target

    def full(self, node: e.Expression) -> Entry:
        entry = self.entry(node)
        if is_diagonal(node):
            return lambda i, j: f"({entry(i, i)} if {i} == {j} else 0.0)"
        return entry

    def entry(self, node: e.Expression) -> Entry:
        match node:
            case e.Operand() if node in self._state:
                return self._state[node]
            case e.Operand() if is_diagonal(node):
                return lambda i, j: f"{self.names[node.name]}[{self._member}np.uint64({i})]"
            case e.Operand():
                return self.array(self.names[node.name])
            case e.Output():
                if node not in self._outputs:
                    self._outputs[node] = self.copy(node.definition, self._targets.get(node))
                return self._outputs[node]
            case e.Literal():
                return lambda i, j: repr(node.value)
            case e.Identity():
                return lambda i, j: "1.0"
            case e.Transpose():
                inner = self.entry(node.operand)
                return inner if is_diagonal(node) else _transposed(inner)
            case e.Scale():
                scalar, inner = self.entry(node.scalar)("0", "0"), self.entry(node.operand)
                return lambda i, j: f"({scalar} * {inner(i, j)})"
            case e.Sum():
                terms = list(map(self.entry if is_diagonal(node) else self.full, node.terms))
                return lambda i, j: f"({' + '.join(term(i, j) for term in terms)})"
            case e.Inverse() if is_diagonal(node):
                inner = self.entry(node.operand)
                return lambda i, j: f"(1.0 / {inner(i, i)})"
            case e.Inverse():
                return self.solve(node.operand, e.Identity(node.shape[0]))
            case Solve() if node.from_right:
                return _transposed(self.solve(flipped(node.matrix), flipped(node.other)))
            case Solve():
                return self.solve(node.matrix, node.other)
            case e.Product():
                whole = cheapest_order(node.factors)
                return (
                    self.product(*whole.factors) if type(whole) is e.Product else self.entry(whole)
                )
        raise ValueError(f"There are no loops for a {type(node).__name__}.")

    def product(self, left: e.Expression, right: e.Expression) -> Entry:
        a, b = self.entry(left), self.entry(right)
        if is_diagonal(left):
            return lambda i, j: f"({a(i, i)} * {b(i, j)})"
        if is_diagonal(right):
            return lambda i, j: f"({a(i, j)} * {b(j, j)})"
        (rows, inner), columns = left.shape, right.shape[1]
        target = self.temporary(rows, columns)
        entries = {"left": a("i", "l"), "right": b("l", "j"), "target": target("i", "j")}
        self.emit(_PRODUCT, rows=rows, columns=columns, inner=inner, **entries)
        return target

    def solve(self, matrix: e.Expression, other: e.Expression) -> Entry:
        (n, columns), kind, x = other.shape, structure(matrix), self.copy(other)
        if kind in ("lower", "upper"):
            triangles = {kind: self.entry(matrix)}
        elif kind == "definite":
            a = self.copy(matrix)
            self.emit(_CHOLESKY, n=n, a=a)
            triangles = {"lower": a, "upper": _transposed(a)}
        else:
            a = self.copy(matrix)
            self.emit(_ELIMINATION, n=n, columns=columns, a=a, x=x)
            triangles = {"upper": a}
        for half, a in triangles.items():
            rows, known = (f"{n}", "i") if half == "lower" else (f"{n - 1}, -1, -1", f"i + 1, {n}")
            self.emit(_SUBSTITUTION, rows=rows, known=known, columns=columns, a=a, x=x)
        return x


def source(work: Work) -> str:
    """Defines `evaluate`, which takes the tuned operands."""
    loops, leading = _Loops(work), (work.length,) * bool(work.length)
    shapes = {name: each.shape for name, each in loops.last.items()}
    shapes |= {name: (*leading, *each.shape) for name, each in loops.results.items()}
    lines = [f"work = k.on_the_stack({max(1, loops.workspace)})"]
    lines += [f"{name} = np.empty({shape})" for name, shape in shapes.items()]
    lines += loops.before
    if work.length:
        steps = work.loop.steps(str(work.length)) if work.loop else f"range({work.length})"
        lines += [f"for s in {steps}:", *(f"    {line}" for line in loops.body)]
    else:
        lines += loops.body
    lines += [*loops.lines, f"return {', '.join(shapes)}"]
    return "\n    ".join([f"def evaluate({', '.join(loops.names.values())}):", *lines]) + "\n"
