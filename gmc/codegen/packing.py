"""Gives temporaries their offsets, so that those never alive together share memory."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gmc.codegen.buffers import Buffer

# In elements: a cache line or more.
_ALIGNMENT = 16
# By how much a workspace may raise the peak of memory.
_SLACK = 1.01
# Each try packs anew, which would be slow on a very long formula.
_MOST_TRIED = 16


class Packing(NamedTuple):
    """A workspace of `size` elements. Its first `kept` never raise the peak of memory."""

    offsets: dict[Buffer, int]
    size: int
    kept: int


def pack(temporaries: Sequence[Buffer]) -> Packing:
    offsets = _place(temporaries)
    return Packing(offsets, _end(offsets), _end(offsets))


def pack_beside(temporaries: Sequence[Buffer], results: Sequence[Buffer]) -> Packing:
    """A workspace lives for the whole call, so its early peak would add to the results' size.

    The temporaries that cause this go last, where they can be allocated and freed on their own.
    """
    whole = pack(temporaries)

    def peak(inside: dict[Buffer, int]) -> int:
        outside = [each for each in temporaries if each not in inside]
        return _end(inside) + max(
            sum(each.elements for each in outside if each.first <= moment <= each.last)
            + sum(each.elements for each in results if each.first <= moment)
            for moment in {each.first for each in (*outside, *results)}
        )

    least = peak({})
    if peak(whole.offsets) <= _SLACK * least:
        return whole
    # In a chain, every other temporary then shares the memory of the last.
    inside: dict[Buffer, int] = {}
    for buffer in sorted(temporaries, key=lambda each: -each.last)[:_MOST_TRIED]:
        larger = _place([*inside, buffer])
        if peak(larger) <= _SLACK * least:
            inside = larger
    kept = _end(inside)
    rest = _place(each for each in temporaries if each not in inside)
    offsets = inside | {buffer: _aligned(kept) + offset for buffer, offset in rest.items()}
    return Packing(offsets, _end(offsets), kept)


def _place(buffers: Iterable[Buffer]) -> dict[Buffer, int]:
    """The largest buffer first, each at the lowest free place."""
    offsets: dict[Buffer, int] = {}
    for buffer in sorted(buffers, key=lambda buffer: -buffer.elements):
        offset = 0
        for start, end in sorted(
            (start, start + other.elements)
            for other, start in offsets.items()
            if other.first <= buffer.last and buffer.first <= other.last
        ):
            if start < offset + buffer.elements:
                offset = max(offset, _aligned(end))
        offsets[buffer] = offset
    return offsets


def _end(offsets: dict[Buffer, int]) -> int:
    return max((offset + buffer.elements for buffer, offset in offsets.items()), default=0)


def _aligned(offset: int) -> int:
    return -(-offset // _ALIGNMENT) * _ALIGNMENT
