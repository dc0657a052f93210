"""Finds SciPy's BLAS and LAPACK. SciPy is slow to import, so that waits until it is needed.

Whatever may start threads stays in this one library, because the idle threads of a second BLAS,
such as the one in NumPy's wheels, would spin against ours.
"""

import os
import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmc.errors import ArgumentError

Array = NDArray[Any]
DType = np.dtype[Any]
Shape = tuple[int, ...]

PREFIXES = {
    np.dtype(np.float32): "s",
    np.dtype(np.float64): "d",
    np.dtype(np.complex64): "c",
    np.dtype(np.complex128): "z",
}
ELEMENT_TYPES = tuple(PREFIXES)


@cache
def routine(name: str, dtype: DType) -> Any:
    """SciPy's wrapper of a routine. It copies any array that is not stored by columns."""
    from scipy.linalg import blas, lapack

    if dtype not in PREFIXES:
        raise ArgumentError(f"BLAS cannot work on elements of type {dtype}.")
    return getattr(blas, PREFIXES[dtype] + name, None) or getattr(lapack, PREFIXES[dtype] + name)


def by_columns(a: Array) -> tuple[Array, bool]:
    """The matrix or its transpose, whichever SciPy need not copy, and whether it is transposed."""
    return (a.T, True) if a.flags.c_contiguous and not a.flags.f_contiguous else (a, False)


@cache
def blas_pool() -> Any:
    """threadpoolctl's handle on this BLAS, or None."""
    import scipy.linalg  # noqa: F401 - threadpoolctl sees only what is loaded
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController().select(user_api="blas").lib_controllers

    def rank(pool: Any) -> tuple[bool, bool]:
        folder = Path(pool.filepath).parent
        is_scipys = folder.name == "scipy.libs" or folder.parent.name == "scipy"
        return not is_scipys, "numpy" in folder.name

    return min(pools, key=rank, default=None)


def blas_threads() -> int:
    """How many threads BLAS may use, or before it is loaded, how many it will start with."""
    if "scipy.linalg" in sys.modules and (pool := blas_pool()):
        return max(1, pool.get_num_threads() or 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = (os.environ.get(f"{name}_NUM_THREADS", "") for name in ("OPENBLAS", "MKL", "OMP"))
    wanted = next((int(each) for each in limits if each.isdecimal() and int(each)), cores)
    return min(wanted or 1, cores or 1)
