"""Products whose operands may be sparse or banded. A change of storage competes as a step."""

from collections.abc import Iterator
from itertools import product

from gmc.algebra.sparsity import Sparsity
from gmc.kernels.catalogue import matching
from gmc.kernels.elementwise import DIAG, FULL
from gmc.kernels.kernel import Call
from gmc.kernels.kinds import PLAIN, Kind, Storage
from gmc.kernels.structured import GELS, SPDIAG, TOBAND, TODENSE, TOSPARSE
from gmc.planner.choices import Choice, Chooser, unary_call
from gmc.planner.trees import Tree

_DENSE, _DIAGONAL, _SPARSE, _BAND = Storage.DENSE, Storage.DIAGONAL, Storage.SPARSE, Storage.BAND
_CONVERSIONS = {_DENSE: TODENSE, _SPARSE: TOSPARSE, _BAND: TOBAND, _DIAGONAL: SPDIAG}


def conversion(kind: Kind, storage: Storage, estimate: Sparsity | None) -> Call:
    """`estimate` is of the matrix, in case `kind` has none."""
    if kind.storage in PLAIN and storage in PLAIN:
        call = unary_call(FULL if storage is _DENSE else DIAG, kind)
        return call._replace(result=call.result._replace(storage=storage))
    estimate = None if storage in PLAIN else kind.sparsity or estimate
    result = kind._replace(storage=storage, owned=False, sparsity=estimate)
    return Call(_CONVERSIONS[storage], (*kind.shape, 1), (kind,), result)


def converted(tree: Tree, storage: Storage, estimate: Sparsity | None, chooser: Chooser) -> Tree:
    """`tree` in this storage, unless a dense sum would take it as it is."""
    kind = tree.kind
    is_ready = kind.storage in (storage, _DIAGONAL) or (kind.storage in PLAIN and storage in PLAIN)
    if is_ready or kind.inverted:
        return tree
    call = conversion(kind, storage, estimate)
    cost = chooser.metric.of(call)
    return Tree(tree.cost + cost, call.result, Choice(cost, call, False, (), ()), tree)


def choices(
    left: Kind, right: Kind, flags: int, estimate: Sparsity | None, chooser: Chooser
) -> list[Choice]:
    """The cheapest way to the product for each storage that it can have."""
    key = left, right, flags, estimate
    if key not in chooser.by_storage:
        best: dict[Storage, Choice] = {}
        for (first, x), (second, y) in product(
            _forms(left, right, chooser), _forms(right, left, chooser)
        ):
            for choice in _as_they_are(x, y, flags, estimate, chooser):
                cost = choice.cost
                for call in reversed(first + second):
                    cost = chooser.metric.of(call) + cost
                storage = choice.call.result.storage
                if storage not in best or cost < best[storage].cost:
                    before = first + choice.left_first, second + choice.right_first
                    best[storage] = Choice(cost, choice.call, choice.right_side, *before)
        chooser.by_storage[key] = list(best.values())
    return chooser.by_storage[key]


def _forms(kind: Kind, other: Kind, chooser: Chooser) -> Iterator[tuple[tuple[Call, ...], Kind]]:
    yield (), kind
    calls = []
    if kind.inverted:
        # An inverse is formed only if there is nothing to solve for.
        if kind.storage not in PLAIN and other.inverted and chooser.can_invert(kind):
            calls.append(chooser.inversion(kind))
    elif kind.storage is _DIAGONAL:
        if other.storage in (Storage.FACTORS, Storage.PSEUDOINVERSE):
            calls.append(conversion(kind, _DENSE, None))
    elif not _is_better_applied(kind, other, chooser):
        estimate = kind.sparsity
        storages = [_DENSE, *[_SPARSE] * bool(estimate)]
        storages += [_BAND] * bool(estimate and estimate.fills_its_band(kind.shape))
        calls += [conversion(kind, each, None) for each in storages if each is not kind.storage]
    yield from (((call,), call.result) for call in calls)


def _is_better_applied(kind: Kind, other: Kind, chooser: Chooser) -> bool:
    """Forming a pseudo-inverse applies it to as many columns as its rank, and is less accurate."""
    if kind.storage is not Storage.PSEUDOINVERSE or kind.constant or GELS not in chooser.kernels:
        return False
    return other.storage is _DENSE and not other.inverted and min(other.shape) < min(kind.shape)


def _as_they_are(
    x: Kind, y: Kind, flags: int, estimate: Sparsity | None, chooser: Chooser
) -> Iterator[Choice]:
    if x.storage in PLAIN and y.storage in PLAIN:
        plain = chooser.cheapest(x._replace(sparsity=None), y._replace(sparsity=None), flags, False)
        yield from [plain] if plain else []
        return
    full = Kind(x.rows, y.columns, flags, _DENSE, False, False, x.constant and y.constant)
    for right_side, a, b in ((False, x, y), (True, y.transpose(), x.transpose())):
        for kernel in matching(a.traits(), b.traits(), full.traits()):
            storage = b.storage if kernel.gives is None else kernel.gives
            if kernel in chooser.kernels and (estimate or storage is _DENSE):
                result = (
                    full if storage is _DENSE else full._replace(storage=storage, sparsity=estimate)
                )
                call = Call(kernel, (*a.shape, b.columns), (a, b), result)
                yield Choice(chooser.metric.of(call), call, right_side, (), ())
