"""Kernels for sparse, banded and composed matrices. They run in `gmc.structured`.

Their work depends on the whole call, and not only on m, k and n.
"""

import math
from collections.abc import Callable

from gmc.algebra import sparsity
from gmc.algebra.expressions import Expression, Identity, Matrix, diag, inv, logdet
from gmc.algebra.structure.expressions import det, hstack, kron, pinv
from gmc.kernels.kernel import Call, Kernel, Pattern, Work, inverse, nothing, product, solve
from gmc.kernels.kinds import Storage, Traits, dense
from gmc.kernels.timing import Sample, Terms, Timing

_DENSE, _SPARSE, _BAND = Storage.DENSE, Storage.SPARSE, Storage.BAND
# Of the time model's terms here: overhead, operations, elements read, and elements written.
_BY_WORK: Terms = (1, 1, 0, 0, 0, 1)
_WITH_READING: Terms = (1, 1, 0, 1, 0, 1)


def _held(*storages: Storage) -> Callable[[Traits], bool]:
    return lambda x: x.storage in storages


_sparse, _band, _diagonal, _factors = map(
    _held, (_SPARSE, _BAND, Storage.DIAGONAL, Storage.FACTORS)
)
_sparse_or_band, _pseudoinverse = _held(_SPARSE, _BAND), _held(Storage.PSEUDOINVERSE)


def _timed(
    formula: Callable[[Sample], Expression], *helpers: str, terms: Terms = _BY_WORK
) -> Timing:
    return Timing(
        lambda s: [formula(s)], lambda m, n: m in (12, 72, 330, 1100) and n <= 50, terms, helpers
    )


def _kernel(
    name: str, work: Work, timing: Timing | str, *patterns: Pattern, **options: object
) -> Kernel:
    return Kernel(name, patterns, nothing, timing, work=work, **options)  # type: ignore[arg-type]


def _optional(
    name: str, work: Work, timing: Timing | str, *patterns: Pattern, **options: object
) -> Kernel:
    return _kernel(name, work, timing, *patterns, beyond_paper=True, **options)


def _written(call: Call) -> int:
    return call.result.elements


def _read(call: Call) -> int:
    return sum(kind.elements for kind in call.operands)


def _for_each_column(call: Call) -> int:
    return 2 * call.operands[0].elements * call.operands[1].columns


def _meetings(call: Call) -> int:
    x, y = call.operands
    return 2 * math.ceil(x.elements * y.elements / x.columns)


def _band_reading(call: Call) -> int:
    """A band whose side is not known has to be searched for."""
    x, band = call.operands[0], call.result.sparsity
    return x.elements if x.storage is not _DENSE or not (band and band.is_bound) else _written(call)


def _factoring(call: Call) -> int:
    x = call.operands[0]
    in_band = (x.sparsity or sparsity.of_full(x.shape)).band_factoring(x.rows)
    return min(in_band, call.result.elements**2 // x.rows // 2 + x.rows)


def _cubes(factor: int) -> Work:
    def work(call: Call) -> int:
        return sum(factor * x.elements * min(x.shape) for x in call.operands if x.storage is _DENSE)

    return work


def _inverse_diagonal(call: Call) -> int:
    """A solve for each column, or about one in all by eigenvalues."""
    x = call.operands[0]
    return 2 * x.elements * (x.rows if x.sparsity else 1)


def _grid(s: Sample) -> Expression:
    return kron(Matrix("K", (s.root, s.root), "SPD"), Matrix("M", (s.root + 1, s.root + 1), "SPD"))


def _shifted_grid(s: Sample) -> Expression:
    return _grid(s) + Identity(_grid(s).shape[0])


def _product(
    name: str, work: Work, timing: Timing | str, pattern: Pattern, gives: Storage
) -> Kernel:
    return _optional(name, work, timing, pattern, gives=gives, scales=True)


SPMM = _product(
    "spmm",
    _for_each_column,
    _timed(lambda s: s.sparse @ s.tall, terms=_WITH_READING),
    product(_sparse, dense),
    _DENSE,
)
SPGEMM = _product(
    "spgemm", _meetings, _timed(lambda s: s.thin.T @ s.thin), product(_sparse, _sparse), _SPARSE
)
SPGEMM_DENSE = _product(
    "spgemm_dense",
    lambda call: _meetings(call) + _written(call),
    _timed(lambda s: s.thin.T @ s.thin),
    product(_sparse, _sparse),
    _DENSE,
)
GBMM = _product(
    "gbmm", _for_each_column, _timed(lambda s: s.band @ s.tall), product(_band, dense), _DENSE
)
GBGBMM = _product(
    "gbgbmm", _meetings, _timed(lambda s: s.band @ s.band), product(_band, _band), _BAND
)
# These two keep the storage of Y.
ROWSCALE = _optional(
    "rowscale",
    _written,
    _timed(lambda s: Matrix("D", s.sparse.shape, "Diagonal") @ s.sparse),
    product(_diagonal, _sparse_or_band),
    scales=True,
)
ROWDIVIDE = _optional(
    "rowdivide", _written, "rowscale", solve(_diagonal, _sparse_or_band), scales=True, divides=True
)
GBTRF = _optional(
    "gbtrf",
    _factoring,
    _timed(lambda s: logdet(2 * s.band + s.band.T), "sptrf", "sptrs"),
    function="gbtrf",
    factors=True,
)
SPTRF = _optional(
    "sptrf",
    _factoring,
    _timed(lambda s: logdet(s.band), "gbtrf", "sptrs"),
    function="sptrf",
    factors=True,
)
KRONEV = _optional(
    "kronev", _cubes(10), _timed(lambda s: logdet(_shifted_grid(s)), "sptrs"), function="kronev"
)
SPTRS = _optional(
    "sptrs",
    _for_each_column,
    _timed(lambda s: inv(s.band) @ s.tall, "gbtrf", "sptrf", terms=_WITH_READING),
    solve(_factors, dense),
    gives=_DENSE,
)
SPINV = _optional(
    "spinv", lambda call: 2 * _read(call) * call.result.rows, "sptrs", inverse(_factors)
)
SPINVDIAG = _optional("spinvdiag", _inverse_diagonal, "sptrs", function="diag")
GELS = _optional(
    "gels",
    _for_each_column,
    _timed(lambda s: pinv(s.features) @ s.responses, terms=_WITH_READING),
    product(_pseudoinverse, dense),
    gives=_DENSE,
)

TODENSE = _kernel(
    "todense",
    lambda call: (
        _written(call)
        * (min(call.result.shape) if call.operands[0].storage is Storage.PSEUDOINVERSE else 1)
    ),
    _timed(lambda s: s.small_sparse + Matrix("A", s.small_sparse.shape)),
    moves=True,
)
TOSPARSE = _kernel("tosparse", _read, _timed(lambda s: s.band + s.band.T), moves=True)
TOBAND = _kernel(
    "toband",
    _band_reading,
    _timed(lambda s: s.band @ s.tall, "gbmm"),
    moves=True,
)
SPCONJ = _kernel("spconj", _written, "rowscale", function="conj", moves=True)
SPSCAL = _kernel("spscal", _written, "rowscale", scales=True)
SPADD = _kernel(
    "spadd", _written, _timed(lambda s: s.sparse + s.sparse.T), scales=True, accumulates=True
)
SPDIAG = _kernel("spdiag", _read, _timed(lambda s: diag(s.sparse)), function="diag", moves=True)
SPDIAGDOT = _kernel(
    "spdiagdot",
    lambda call: 2 * call.operands[0].elements,
    _timed(lambda s: diag(s.thin.T @ s.thin)),
    function="diag",
)
SPLOGDET = _kernel(
    "splogdet",
    lambda call: 2 * call.operands[0].rows,
    _timed(lambda s: logdet(s.band), "gbtrf", "sptrf", "sptrs"),
    function="logdet",
)
SPDETSIGN = _kernel(
    "spdetsign", lambda call: 2 * call.operands[0].rows, "splogdet", function="detsign"
)
KRON = _kernel(
    "kron",
    _written,
    _timed(lambda s: kron(Matrix("A", (s.root, s.root)), Matrix("B", (s.n + 1, s.n + 1)))),
    function="kron",
)
BLOCK = _kernel(
    "block",
    _read,
    _timed(lambda s: hstack([s.a, s.b])),
    function="block",
    moves=True,
)
SLICE = _kernel(
    "slice",
    lambda call: 0,
    _timed(lambda s: s.a[1:], terms=(1, 0, 0, 0, 0, 0)),
    aliases=True,
    moves=True,
)
SPSLICE = _kernel("spslice", _read, _timed(lambda s: s.sparse[: s.m]), moves=True)
REGROUP = _kernel(
    "regroup",
    _written,
    _timed(lambda s: _grid(s) @ Matrix("X", (_grid(s).shape[0], s.n + 1)), "gemm"),
    function="regroup",
    aliases=True,
    moves=True,
)
PINV = _kernel(
    "pinv", _cubes(2), _timed(lambda s: pinv(s.features) @ s.responses, "gels"), function="pinv"
)
DET = _kernel("det", _cubes(1), _timed(lambda s: det(s.a)), function="det")

OPTIONAL = (
    SPMM, SPGEMM, SPGEMM_DENSE, GBMM, GBGBMM, ROWSCALE, ROWDIVIDE, GBTRF, SPTRF, KRONEV, SPTRS,
    SPINV, SPINVDIAG, GELS,
)  # fmt: skip
# A program may use these whatever `kernels=` says.
KERNELS = (
    TODENSE, TOSPARSE, TOBAND, SPCONJ, SPSCAL, SPADD, SPDIAG, SPDIAGDOT, SPLOGDET, SPDETSIGN, KRON,
    BLOCK, SLICE, SPSLICE, REGROUP, PINV, DET,
)  # fmt: skip
