"""Finds SciPy's BLAS and LAPACK. SciPy is slow to import, so that waits until it is needed.

`gmc.runtime` keeps to this one library, because the idle threads of a second BLAS, such as the one
in NumPy's wheels, would spin against its threads.
"""

import os
import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmc.errors import ArgumentError
from gmc.runtime.quota import UNLIMITED, quota_in_cores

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


def blas_pool() -> Any:
    """threadpoolctl's handle on this BLAS, or None."""
    return next(iter(limiting_pools()), None)


@cache
def limiting_pools() -> list[Any]:
    """This BLAS, and NumPy's if that is another. Only it has a limit from before SciPy's import."""
    import scipy.linalg  # noqa: F401 - threadpoolctl sees only what is loaded
    from threadpoolctl import ThreadpoolController

    def belongs(pool: Any, package: str) -> bool:
        folder = Path(pool.filepath).parent
        return folder.name == f"{package}.libs" or folder.parent.name == package

    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    pools = sorted(pools, key=lambda pool: (not belongs(pool, "scipy"), belongs(pool, "numpy")))
    return pools[:1] + [pool for pool in pools[1:] if belongs(pool, "numpy")]


def blas_threads() -> int:
    """How many threads BLAS may use, or will once it is loaded, as far as there are cores."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pools = limiting_pools() if "scipy.linalg" in sys.modules else []
    wanted = [pool.get_num_threads() or 1 for pool in pools] or [threads_in_environment()]
    return max(1, min(*wanted, cores or 1, quota_in_cores()))


@cache
def _processors() -> int:
    return os.cpu_count() or 1


def threads_in_environment() -> int:
    names = ("OPENBLAS_NUM", "MKL_NUM", "BLIS_NUM", "VECLIB_MAXIMUM", "OMP_NUM")
    limits = (os.environ.get(f"{name}_THREADS", "") for name in names)
    wanted = (int(each) for each in limits if each.isdecimal() and int(each))
    return min(next(wanted, 0) or _processors(), UNLIMITED)
