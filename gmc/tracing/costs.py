"""What decides between a plan and NumPy. Every constant of that choice is here, in seconds."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from math import prod

from gmc.algebra.expressions import Expression, Matrix, inv
from gmc.algebra.formula import Formula
from gmc.compiler import options_for
from gmc.planner import make_plan
from gmc.runtime.arguments import promoted
from gmc.runtime.library import DType, Shape
from gmc.tracing.nodes import Form, Node

# Entering a replay, a line of its guards, and entering a copy of a function that has sites.
REPLAY, LINE, SESSION = 0.4e-6, 15e-9, 1.5e-6
# Entering a plan from the engine, a step of it, and entering it through Python.
NATIVE_PIECE, NATIVE_STEP, PIECE = 0.5e-6, 50e-9, 50e-6
# Entering NumPy for a node of each kind, and for any other.
ENTRIES = {"inverse": 3e-6, "logdet": 3e-6, "trace": 1.5e-6, "identity": 1e-6, "product": 0.7e-6}
ENTRIES |= {"diagonal matrix": 1e-6, "same": 0.2e-6, "transpose": 0.1e-6, "operand": 0, "number": 0}
ENTRY = 0.5e-6
# A piece with less arithmetic than this is judged by those alone.
SMALL = 10e-6
# Checking that an element is finite, comparing a byte with its copy, and finding what was kept.
FINITE, COMPARED_BYTE, KEEPING = 0.15e-9, 0.03e-9, 3e-6
# The bytes that a call may keep for later passes, and how far a value may outgrow its operands.
MOST_HOISTED, MOST_GROWTH = 256 * 2**20, 4
# So many more changes than reuses show that operands are not invariant.
MOST_CHANGES = 3
# A product with so few columns is cheaper than a comparison of its other factor.
MOST_THIN = 8
# One pass over an element, in an elementwise operation of NumPy.
ELEMENT = 0.4e-9
# Making a triangle or a mirrored copy for a solver, in such passes.
PREPARATION = 4
# Looking for exact structure in an operand, in such passes. It is done for an operand of at least
# so many elements, in a piece with at least so many multiplications for each of them.
INSPECTION = 3
FEWEST_INSPECTED = 64 * 64
MULTIPLICATIONS_PER_INSPECTED = 50
# NumPy's and SciPy's solvers take this many times as long as gmc's, on several columns.
LIBRARY_SOLVER = 1.8
# Structure is used in a result of so many elements, and a slice or QR in so many multiplications.
FEWEST_STRUCTURED, FEWEST_SLICED = 200 * 200, 200**3 // 4
# A pseudo-inverse by singular values, in products of the same size.
SINGULAR_VALUES = 6
# For each entry of a sparse matrix, SuperLU, and a sum or a plan's checks. Then a call of SciPy.
SUPERLU, SPARSE_ENTRY, SPARSE_CALL = 100e-9, 2.5e-9, 50e-6
# The share of the time as written that a plan must save, since the model is no better than that.
MARGIN = 0.05
# A formula that takes NumPy less than this gains from being one call, whatever its plan.
BRIEF = 1e-3
# A result of more elements is computed in NumPy's layout. A smaller one is copied into it.
MOST_TURNED = 100 * 100
# For the rough time of a plain call: entering NumPy, a member of a stack, and a multiplication.
CALL, MEMBER, MULTIPLICATION = 1.5e-6, 50e-9, 50e-12
# Running one operation on stand-ins, and the most that a function may have.
TRACING, LONGEST_TRACE = 15e-6, 5000
# Planning one operation. A plain chain needs no search, and NumPy orders it on each call.
PLANNING = 1e-3
PLANNING_A_FACTOR, ORDERING_A_FACTOR = 250e-6, 4e-6
# So many of a function's plans are made before they are repaid, each by no more than this.
TRUSTED_PLANS, MOST_TRUST = 6, 50e-3
# A function that is called only once is trusted with no more than this for a piece.
LEAST_TRUST = 3e-3
# A function with a loop is first run plain, unless it may take so long, at so much for a pass.
LONG_CALL, PASS = 50e-3, 20e-6
# A call's work is looked at from this order on, and always for an array of so many elements.
LEAST_ORDER, LARGE_ARRAY = 64, 512 * 512
VAST = LARGE_ARRAY**2
# The share of its time that a piece is expected to save, while its plan has to wait.
PROMISE = 0.3
# A longer piece is cut, since planning takes more than linear time.
LONGEST_PIECE = 100
# The most passes, and the most operations, of a loop that is recorded as a whole.
MOST_UNROLLED = 32
# The constants of a formula on the whole route are not kept beyond so many bytes.
MOST_KEPT = 256 * 1024
# Nor, in a run, are the arrays that it has made for a plan to come.
MOST_HELD = 2**20
# What a trace may lose, and recording one step again.
PATIENCE, RECORDING = 2e-3, 30e-6
# A loop or an inner call is followed so often at a loss. On small arrays, a call must first repeat.
MOST_FOLLOWED, FEWEST_FOLLOWED = 64, 8
# A site's replays, its looks that find nothing, and how often its waiting may double.
MOST_REPLAYS, MOST_LOOKS, MOST_DOUBLINGS = 8, 3, 10
# Calls that take the plain route before the function is tried again, which may take other branches.
RESTS = (16, 128, 1024, 65536)

_SOLVERS = ("inverse", "solve", "logdet", "det", "pinv", "cho_factor")
_FREE = (
    "operand",
    "number",
    "transpose",
    "same",
    "prepared",
    "diagonal",
    "trace",
    "detsign",
    "slice",
    "zero",
    "definite",
)


def multiplications(nodes: Iterable[Node]) -> int:
    """A rough count, which needs no planning."""
    return sum(
        node.operands[0].size * (node.shape[1] if node.ndim == 2 else 1)
        if node.kind in ("product", "solve", "power")
        else node.operands[0].size * min(node.operands[0].shape)
        for node in nodes
        if node.kind in ("product", "power", *_SOLVERS)
    )


def roughly(nodes: Sequence[Node]) -> float:
    """The time that NumPy takes, by a count that needs no planning."""
    return CALL * operations(nodes) + sparse_calls(nodes) + arithmetic(nodes)


def sparse_calls(nodes: Sequence[Node]) -> float:
    return SPARSE_CALL * sum(bool(n.form and n.operands) or _solves_sparse(n) for n in nodes)


def arithmetic(nodes: Sequence[Node]) -> float:
    """The same without the time for entering NumPy."""
    moved = sum(each.size for node in nodes for each in node.operands if node.kind not in _FREE)
    return ELEMENT * moved + MULTIPLICATION * multiplications(nodes)


def overheads_saved(nodes: Sequence[Node]) -> float:
    """By one native call in place of NumPy's."""
    entering = sum(ENTRIES.get(node.kind, ENTRY) for node in nodes)
    return entering - NATIVE_PIECE - NATIVE_STEP * len(nodes)


def operations(nodes: Iterable[Node]) -> int:
    return sum(1 for node in nodes if node.operands)


def as_written(nodes: list[Node]) -> float:
    """The time that NumPy takes, by the planner's model of each call on its own."""
    solved = {node.operands[0] for node in nodes if node.kind == "solve"}
    return sum(_seconds(node) for node in nodes if node not in solved)


def conversion(nodes: list[Node], dtype: DType) -> float:
    """Before a plan starts. A sparse operand is checked and measured in each call."""
    given = [node for node in nodes if node.kind == "operand"]
    seconds = sum(2 * ELEMENT * each.size for each in given if each.dtype != dtype)
    return seconds + sum(2 * SPARSE_CALL + SPARSE_ENTRY * n.size for n in given if n.form)


def _seconds(node: Node) -> float:
    if node.kind in _FREE or not all(each.size for each in node.operands):
        return 0.0
    if node.form or any(each.form for each in node.operands) or _solves_sparse(node):
        return _sparse_seconds(node)
    if node.kind not in ("product", "power", *_SOLVERS):
        return ELEMENT * node.size
    if node.kind == "pinv":
        (least, most), dtype = sorted(node.shape), promoted([node.working_element])
        return SINGULAR_VALUES * _call("product", least, most, least, dtype)
    left, dtype = node.operands[0], promoted([node.working_element])
    (rows, inner), columns = left.shape, node.shape[1] if node.ndim == 2 else 1
    if node.kind == "power":
        return float(node.detail.bit_length() - 1) * _call("product", rows, rows, rows, dtype)
    if node.kind == "product":
        return _call("gram" if _is_gram(*node.operands) else "product", rows, inner, columns, dtype)
    kind = "triangular" if node.kind == "solve" and node.detail else "solve"
    columns = 1 if node.kind == "cho_factor" else columns
    return (LIBRARY_SOLVER if columns > 1 else 1) * _call(kind, rows, rows, columns, dtype)


def _solves_sparse(node: Node) -> bool:
    return node.kind == "solve" and node.operands[0].operands[0].form is not None


def _sparse_seconds(node: Node) -> float:
    if node.kind not in ("product", "solve"):
        return SPARSE_CALL + (SPARSE_ENTRY if node.form else ELEMENT) * node.size
    left, right = node.operands
    left = left.operands[0] if node.kind == "solve" else left
    seconds = _sparse_call(node.kind, (left.shape, left.form), (right.shape, right.form))
    return seconds if node.kind == "product" else LIBRARY_SOLVER * seconds + SUPERLU * left.size


@lru_cache(maxsize=1024)
def _sparse_call(kind: str, *operands: tuple[Shape, Form | None]) -> float:
    a, b = (declared(f"M{n}", *each) for n, each in enumerate(operands))
    formula = Formula.from_expressions({"X": (inv(a) if kind == "solve" else a) @ b})
    return float(make_plan(formula, options_for(rewrites="exact"), promoted([1.0])).cost)


def declared(name: str, shape: Shape, form: Form | None, *properties: str) -> Matrix:
    if form is None:
        return Matrix(name, shape, *properties)
    entries, below, above = form.estimate[:3]
    return Matrix(name, shape, *properties, widths=(below, above), density=entries / prod(shape))


def _is_gram(left: Node, right: Node) -> bool:
    """NumPy sees these too."""
    return any(
        a.kind == "transpose" and a.operands[0] is b for a, b in ((left, right), (right, left))
    )


@lru_cache(maxsize=1024)
def _call(kind: str, rows: int, inner: int, columns: int, dtype: DType) -> float:
    left: Expression = Matrix("A", (rows, inner), *["LowerTriangular"] * (kind == "triangular"))
    right = left.T if kind == "gram" else Matrix("B", (inner, columns))
    product = (left if kind in ("product", "gram") else inv(left)) @ right
    formula = Formula.from_expressions({"X": product})
    return float(make_plan(formula, options_for(rewrites="exact"), dtype).cost)
