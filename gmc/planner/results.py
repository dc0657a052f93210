"""Makes each result a value of its own, held as the caller gets it."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace

from gmc.algebra.sparsity import of_diagonal
from gmc.kernels.elementwise import COPY, FULL
from gmc.kernels.kinds import PLAIN, Storage
from gmc.kernels.structured import SPSCAL
from gmc.planner.plan import UNIT, Step, Value, View
from gmc.planner.storages import conversion
from gmc.planner.writing import Writer


def as_result(value: Value, is_sparse: bool, earlier: Collection[Value], writer: Writer) -> Value:
    """A full or a sparse array that nothing else refers to."""
    view, is_taken = View(value), value.constant or value in earlier
    if is_sparse or value.storage not in PLAIN:
        storage = Storage.SPARSE if is_sparse else Storage.DENSE
        if value.storage is storage:
            return writer.like(SPSCAL, view, constant=False).value if is_taken else value
        call = conversion(writer.kind_of(view), storage, of_diagonal(value.shape[0]))
        call = call._replace(result=call.result._replace(constant=False))
        return writer.write(call, (view,)).value
    if value.storage is Storage.DIAGONAL:
        return writer.apply(FULL, view, {"constant": False}).value
    if value.storage is Storage.DENSE and is_taken:
        return writer.apply(COPY, view, {"constant": False}).value
    return writer.scalar_copy(value) if value in earlier else value


def without_needless_copies(steps: list[Step], kept: set[Value]) -> list[Step]:
    """What is formed only to be copied, as a result is, becomes that copy."""
    reads = Counter(value for step in steps for value in step.uses())
    by_result = {}
    for step in steps:
        by_result[step.result] = step
        if step.kernel not in ("copy", "spscal") or step.alpha != UNIT:
            continue
        (view,), result = step.operands, step.result
        source, maker = view.value, by_result.get(view.value)
        is_new = maker and maker.entry.work and not maker.entry.aliases
        is_alike = (source.shape, source.storage, source.constant) == (
            result.shape,
            result.storage,
            result.constant,
        )
        if (
            maker
            and is_new
            and is_alike
            and not view.transposed
            and reads[source] == 1
            and source not in kept
        ):
            del by_result[result]
            by_result[source] = replace(maker, result=result)
    return list(by_result.values())


def with_slices_first(steps: list[Step]) -> list[Step]:
    """A view costs no memory. Made at once, it does not cut a later run of dense steps in two."""
    made = {step.result for step in steps}
    waiting: dict[Value | None, list[Step]] = defaultdict(list)
    for step in steps:
        source = step.operands[0].value if step.kernel == "slice" else None
        waiting[source if source in made else None].append(step)

    def with_views(step: Step) -> Iterator[Step]:
        yield step
        for view in waiting.get(step.result, ()):
            yield from with_views(view)

    in_turn = sorted(waiting[None], key=lambda step: step.kernel != "slice")
    return [each for step in in_turn for each in with_views(step)]
