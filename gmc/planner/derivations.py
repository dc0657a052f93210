"""Writes the step for a symbol that one kernel makes from others, such as a factorization."""

from functools import lru_cache

from gmc.algebra.terms import Factor, Origin, Symbol
from gmc.kernels import structured
from gmc.kernels.elementwise import COPY, DETSIGN, HALF, LOGDET, TRACE
from gmc.kernels.kernel import Call, Kernel
from gmc.kernels.kinds import PLAIN, Storage
from gmc.kernels.solves import GETRF, GETRS, POTRF, SYTRF, SYTRS, TRSM
from gmc.planner.choices import Chooser
from gmc.planner.plan import Step, View
from gmc.planner.trees import leaf, storage_of
from gmc.planner.writing import Writer

_KERNELS = {
    Origin.CHOLESKY: POTRF,
    Origin.LU: GETRF,
    Origin.LDL: SYTRF,
    Origin.HALF: HALF,
    Origin.COLUMN: COPY,
    Origin.DIAGONAL: COPY,
    Origin.TRACE: TRACE,
    Origin.LOG_DETERMINANT: LOGDET,
    Origin.SIGN: DETSIGN,
    Origin.SPARSE_FACTORS: structured.SPTRF,
    Origin.SPECTRUM: structured.KRONEV,
    Origin.KRONECKER: structured.KRON,
    Origin.BLOCKS: structured.BLOCK,
    Origin.SLICE: structured.SLICE,
    Origin.REGROUPED: structured.REGROUP,
    Origin.PSEUDOINVERSE: structured.PINV,
    Origin.DETERMINANT: structured.DET,
}
_ON_FACTORS = {LOGDET: structured.SPLOGDET, DETSIGN: structured.SPDETSIGN}
_SOLVING = {
    Origin.CHOLESKY: (TRSM,),
    Origin.LU: (GETRS,),
    Origin.LDL: (SYTRS,),
    Origin.SPARSE_FACTORS: (structured.SPTRS, structured.GBTRF),
    Origin.SPECTRUM: (structured.SPTRS,),
}
# These take their parts as they are held, and the others take full arrays.
_ASSEMBLING = (structured.KRON, structured.BLOCK)
_ANY_STORAGE = (*_ASSEMBLING, structured.SLICE, structured.DET)


@lru_cache(maxsize=64)
def factorizations(kernels: frozenset[Kernel]) -> frozenset[Origin]:
    """The factorizations that `kernels` can both compute and solve with."""
    return frozenset(how for how, others in _SOLVING.items() if kernels >= {_KERNELS[how], *others})


def write_derived(symbol: Symbol, writer: Writer, chooser: Chooser) -> tuple[Step, ...]:
    kernel = _KERNELS[symbol.origin]
    if kernel not in chooser.kernels:
        raise chooser.no_kernel(symbol.label)
    views = list(map(writer.view, [Factor(symbol.source)] if symbol.source else symbol.parts))
    first = views[0].value.storage
    if symbol.origin is Origin.SPARSE_FACTORS and first is not Storage.SPARSE:
        kernel, views = structured.GBTRF, [writer.converted(views[0], Storage.BAND)]
    elif symbol.source and first is Storage.FACTORS:
        kernel = _ON_FACTORS[kernel]
    elif kernel is not structured.SPTRF:
        views = [_taken(view, kernel, writer) for view in views]
    if kernel is structured.DET or (kernel in _ASSEMBLING and storage_of(symbol) not in PLAIN):
        views = [_within_band(view, kernel, writer) for view in views]
    result = leaf(Factor(symbol), None).kind
    kinds = tuple(map(writer.kind_of, views))
    if kernel.work:
        made = result._replace(storage=_storage_given(kernel, result.storage, views))
        if kernel is structured.SLICE and made.storage is Storage.SPARSE:
            kernel = structured.SPSLICE
        call = Call(kernel, (*symbol.shape, 1), kinds, made)
        writer.converted(writer.write(call, tuple(views), detail=symbol.detail), result.storage)
    elif symbol.shape == views[0].shape:
        writer.apply(kernel, views[0], {"storage": storage_of(symbol)})
    else:
        call = Call(kernel, (max(views[0].shape), 1, 1), kinds, result._replace(owned=True))
        writer.write(call, tuple(views))
    return writer.finish(symbol)


def _taken(view: View, kernel: Kernel, writer: Writer) -> View:
    storage = view.value.storage
    is_taken = storage is not Storage.PSEUDOINVERSE and kernel in _ANY_STORAGE
    is_full = storage in PLAIN and not (kernel.work and storage is Storage.DIAGONAL)
    return view if is_taken or is_full else writer.converted(view, Storage.DENSE)


def _within_band(view: View, kernel: Kernel, writer: Writer) -> View:
    """So that only the band of a full array is read."""
    band, shape = writer.kind_of(view).sparsity, view.shape
    if not band or view.value.storage is not Storage.DENSE:
        return view
    pays = band.suits_band_factors(shape[0]) if kernel is structured.DET else band.suits_band(shape)
    return writer.converted(view, Storage.BAND) if pays else view


def _storage_given(kernel: Kernel, wanted: Storage, views: list[View]) -> Storage:
    """What the kernel returns when its result is `wanted` in some storage."""
    if kernel is structured.SLICE and (source := views[0].value.storage) is not wanted:
        return source if source is Storage.DENSE else Storage.SPARSE
    if kernel in (structured.KRON, structured.BLOCK, structured.SLICE) and wanted is Storage.BAND:
        return Storage.SPARSE
    return wanted
