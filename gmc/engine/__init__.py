"""The native engine, which runs a whole plan in one call. Without it, gmc runs on `gmc.runtime`."""

from __future__ import annotations

import ctypes
import os
import warnings
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

from gmc.errors import OptionError
from gmc.runtime.library import PREFIXES, limiting_pools, threads_in_environment
from gmc.runtime.quota import quota_in_cores

ENVIRONMENT_VARIABLE = "GMC_ENGINE"
_TITLES = {"avx512": "AVX-512", "avx2": "AVX2", "portable": "portable vectors"}
_VECTOR_BYTES = {"avx512": 64, "avx2": 32}
_NO_ENGINE = "python"
# The public functions that say how many threads a BLAS may use. Wheels add a prefix or a suffix.
_THREAD_COUNTERS = (
    *(f"{p}openblas_get_num_threads{s}" for p in ("scipy_", "") for s in ("", "64_", "_64")),
    "MKL_Get_Max_Threads",
    "flexiblas_get_num_threads",
    "bli_thread_get_num_threads",
)


def _load() -> tuple[Any, str]:
    """The module and its instruction set, or None and the reason."""
    wanted = os.environ.get(ENVIRONMENT_VARIABLE, "").strip().lower().replace("-", "")
    if wanted not in ("", _NO_ENGINE, *_TITLES):
        known = ", ".join([*_TITLES, _NO_ENGINE])
        raise OptionError(f"{ENVIRONMENT_VARIABLE} must be one of {known}, not '{wanted}'.")
    if wanted == _NO_ENGINE:
        return None, ""
    try:
        module = import_module("gmc.engine._native")
    except ModuleNotFoundError:
        return None, "it was not built; install gmc again with a C++ compiler at hand"
    except ImportError as error:
        return None, f"it cannot be loaded: {error}"
    available = module.INSTRUCTION_SETS.split()
    if wanted and wanted not in available:
        raise OptionError(
            f"{ENVIRONMENT_VARIABLE} is {wanted}, but this processor has {', '.join(available)}."
        )
    return module, wanted or available[0]


native, _choice = _load()


class _Dispatcher:
    """Calls `_call`. The native class first tries the shortcuts that earlier calls have left."""

    _shortcuts: list[Any]
    _shortcuts_taken = 0

    def __new__(cls, *_: Any, **__: Any) -> Any:
        dispatcher = super().__new__(cls)
        dispatcher._shortcuts = []
        return dispatcher

    def __call__(self, /, *arguments: Any, **named: Any) -> Any:
        return self._call(*arguments, **named)  # type: ignore[attr-defined]


if TYPE_CHECKING or native is None:  # noqa: SIM108 - mypy needs a plain alias
    Dispatcher = _Dispatcher
else:
    Dispatcher = native.Dispatcher


def description() -> str:
    if obstacle := _obstacle():
        return f"SciPy's calls, without the native engine: {obstacle}"
    return f"native engine, {_TITLES[_choice]}"


@cache
def is_ready() -> bool:
    """Whether plans run on the engine. The first call links it to BLAS, or says why not."""
    obstacle = _obstacle()
    if obstacle and _choice:
        warnings.warn(
            f"gmc is slower without its native engine: {obstacle}.", RuntimeWarning, stacklevel=2
        )
    return not obstacle


def scales_in_products() -> bool:
    """Whether our own products, which can apply a diagonal on the way, keep up with BLAS's."""
    return has_wide_vectors()


def has_wide_vectors() -> bool:
    return _choice != "portable"


def vector_bytes() -> int:
    return _VECTOR_BYTES.get(_choice, 16)


def release_workspace() -> None:
    """Free the memory that gmc keeps between calls, and end its idle threads."""
    if native:
        native.release_workspace()


@cache
def _obstacle() -> str:
    if native is None:
        return _choice or f"{ENVIRONMENT_VARIABLE} is {_NO_ENGINE}"
    # LAPACK writes as many bytes for its version number as its integers have.
    version = [ctypes.create_string_buffer(b"\xff" * 16) for _ in range(3)]
    ctypes.CFUNCTYPE(None)(_address("ilaver"))(*version)
    if len(version[0].raw[:16].rstrip(b"\xff")) != 4:
        return "SciPy's LAPACK does not have 32-bit integers"
    routines = [prefix + name for prefix in PREFIXES.values() for name in native.ROUTINES.split()]
    counters = [*map(_thread_counter, limiting_pools()), 0, 0][:2]
    most_threads = (
        quota_in_cores() if any(counters) else min(quota_in_cores(), threads_in_environment())
    )
    position = native.INSTRUCTION_SETS.split().index(_choice)
    native.link(position, tuple(map(_address, routines)), counters, most_threads)
    return ""


def _address(name: str) -> int:
    from scipy.linalg import cython_blas, cython_lapack

    capsule = cython_blas.__pyx_capi__.get(name) or cython_lapack.__pyx_capi__[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return int(pointer_in(capsule, name_of(capsule)))


def _thread_counter(pool: Any) -> int:
    """The address of BLAS's own function, which is where threadpoolctl's limits show, or 0."""
    found = (getattr(pool.dynlib, name, None) for name in _THREAD_COUNTERS)
    return next((ctypes.cast(each, ctypes.c_void_p).value or 0 for each in found if each), 0)
