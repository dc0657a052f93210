"""GEMM with one short dimension, as many small calls.

GEMM first copies its operands into packed panels. With few columns that copy costs up to half as
much as the arithmetic. OpenBLAS has a kernel for AVX-512 that does not pack, but uses it only up
to a million multiplications and on one thread. Whether tiles of that size are faster depends on
the processor: they are on AMD's Zen 5, and are not on Zen 4.
"""

import ctypes
import re
from functools import cache
from pathlib import Path

import numpy as np

from gmc.runtime import blas, brief
from gmc.runtime.elementwise import by_columns
from gmc.runtime.library import (
    Array,
    blas_pool,
    integer,
    matrix_layout,
    mismatch,
    pointer,
    result_type,
    routine,
    scalar,
)

# Tiles win up to this many rows or columns of the result, or this inner dimension.
NARROW_SIDE = 200
NARROW_INNER = 100
_TILE_MULTIPLICATIONS = 1_000_000
_TILE_DEPTH = 72
# Below this the whole product takes a few tiles, and the set-up would cost more than they save.
_LEAST_MULTIPLICATIONS = 6 * _TILE_MULTIPLICATIONS
# Transposing the narrow operands pays from this size of the large one.
_TRANSPOSING_PAYS_FROM = 500
_ARCHITECTURES = ("SkylakeX", "Cooperlake", "SapphireRapids")
_ZEN_5 = re.compile(r"AuthenticAMD\s+cpu family\s*: 26\b")


def tiles_pay() -> bool:
    return _suits_tiles() and blas_pool().get_num_threads() == 1


@cache
def _suits_tiles() -> bool:
    try:
        with Path("/proc/cpuinfo").open(encoding="utf-8") as file:
            is_measured = bool(_ZEN_5.search(file.read(256)))
    except OSError:
        return False
    return is_measured and getattr(blas_pool(), "architecture", None) in _ARCHITECTURES


def gemm(a: Array, b: Array, out: Array, alpha: complex = 1.0, beta: complex = 0.0) -> None:
    """out := alpha a b + beta out"""
    (m, k), n = a.shape, b.shape[1]
    if not (
        m * k * n >= _LEAST_MULTIPLICATIONS
        and min(m, k, n) > 8
        and (min(m, n) <= NARROW_SIDE or k <= NARROW_INNER)
        and out.dtype == np.float64
        and tiles_pay()
    ):
        brief.gemm(a, b, out, alpha, beta)
    elif k < min(m, n):
        _with_large_result(a, b, out, alpha, beta)
    elif n <= m:
        _with_large_operand(a, b, out, alpha, beta)
    else:
        _with_large_operand(b.T, a.T, out.T, alpha, beta)


def _with_large_result(a: Array, b: Array, out: Array, alpha: complex, beta: complex) -> None:
    if not by_columns(out):
        a, b, out = b.T, a.T, out.T
    k = a.shape[1]
    if k > NARROW_INNER:
        blas.gemm(a, b, out, alpha, beta)
        return
    a = a if by_columns(a) else np.asfortranarray(a)
    _tiles(a, b, out, alpha, beta, (64, _TILE_MULTIPLICATIONS // (64 * k) // 6 * 6, k))


def _with_large_operand(a: Array, b: Array, out: Array, alpha: complex, beta: complex) -> None:
    """The kernel needs its left operand and its result by columns, so they follow the large `a`."""
    (m, k), n = a.shape, b.shape[1]
    follows = by_columns(out) == by_columns(a) and (by_columns(a) or not by_columns(b))
    if n > NARROW_SIDE or (not follows and min(m, k) < _TRANSPOSING_PAYS_FROM):
        blas.gemm(a, b, out, alpha, beta)
        return
    target = out
    if by_columns(out) != by_columns(a):
        target = np.empty(out.shape, order="F" if by_columns(a) else "C")
        if beta:
            target[...] = out
    rows = _TILE_MULTIPLICATIONS // (n * _TILE_DEPTH) // 32 * 32
    if by_columns(a):
        _tiles(a, b, target, alpha, beta, (rows, n, _TILE_DEPTH))
    else:
        narrow = b if not by_columns(b) else np.ascontiguousarray(b)
        _tiles(narrow.T, a.T, target.T, alpha, beta, (n, rows, _TILE_DEPTH))
    if target is not out:
        out[...] = target


def _tiles(
    a: Array, b: Array, out: Array, alpha: complex, beta: complex, tile: tuple[int, int, int]
) -> None:
    """The arrays are checked once. Each tile then lies inside them by construction."""
    dtype = result_type(out)
    flipped, ldc = matrix_layout(out, dtype)
    a_flipped, lda = matrix_layout(a, dtype)
    b_flipped, ldb = matrix_layout(b, dtype)
    (m, k), n = a.shape, out.shape[1]
    if flipped or a_flipped or b.shape != (k, n) or len(out) != m:
        raise mismatch("gemm", a, b, out)
    rows, columns, depths = (
        [(start, integer(min(step, size - start))) for start in range(0, size, step)]
        for size, step in zip((m, n, k), tile, strict=True)
    )
    call, address = routine("gemm", dtype), ctypes.c_void_p
    scale, first, later = scalar(alpha, dtype), scalar(beta, dtype), scalar(1, dtype)
    a_start, b_start, c_start = (pointer(array).value or 0 for array in (a, b, out))
    (a_down, a_across), (b_down, b_across), (c_down, c_across) = a.strides, b.strides, out.strides
    b_flag = b"T" if b_flipped else b"N"
    for j, width in columns:
        slabs = [
            (
                depth,
                p * a_across,
                address(b_start + p * b_down + j * b_across),
                later if p else first,
            )
            for p, depth in depths
        ]
        for i, height in rows:
            a_row, c_tile = a_start + i * a_down, address(c_start + i * c_down + j * c_across)
            for depth, a_offset, b_tile, keep in slabs:
                call(
                    b"N", b_flag, height, width, depth, scale,
                    address(a_row + a_offset), lda, b_tile, ldb, keep, c_tile, ldc,
                )  # fmt: skip
