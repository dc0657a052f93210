"""MATLAB's .mat up to version 7.2. SciPy reads the values."""

import re
import struct
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from functools import partial
from io import BufferedIOBase
from typing import IO, Any

import numpy as np
import scipy.io

from gmc.files.numerals import EXACT_INTEGERS
from gmc.files.wanted import Variable, Wanted
from gmc.runtime.library import Array, Shape

_HEADER_BYTES = 128
_COMPRESSED, _OPAQUE, _LOGICAL_FLAG = 15, 17, 0x200
# Holds the flags, dimensions and name of any variable, compressed or not.
_DESCRIPTION_BYTES = 4096
_NUMERIC = ("double", "single", *(f"{u}int{bits}" for bits in (8, 16, 32, 64) for u in ("", "u")))
_CLASSES = dict(enumerate(("cell", "struct", "object", "char", "sparse", *_NUMERIC, "function"), 1))


def read(file: BufferedIOBase, wanted: Wanted) -> Any:
    is_version_4 = scipy.io.matlab.matfile_version(file)[0] == 0
    try:
        listed = scipy.io.whosmat(file) if is_version_4 else list(_variables(file))
    except (struct.error, TypeError):
        raise ValueError("it is cut short, or has other bytes among its variables.") from None
    counts = Counter(name for name, _, _ in listed)

    def load(name: str, shape: Shape, kind: str) -> Any:
        if kind == "sparse":
            wanted.require_fit(shape)
        else:
            shape = wanted.restored(shape)
        with warnings.catch_warnings():
            # Octave's save -append repeats a name. The last value counts, and SciPy stops reading
            # when it has met a name as often as it was asked for.
            warnings.filterwarnings("ignore", "Duplicate variable name")
            # Either of SciPy's sparse types will do.
            warnings.filterwarnings("ignore", "The default value for `spmatrix`")
            loaded = scipy.io.loadmat(file, variable_names=[name] * counts[name])[name]
        if isinstance(loaded, str):
            raise ValueError(loaded)
        return loaded if hasattr(loaded, "toarray") else _in_class(loaded, kind).reshape(shape)

    numeric = (*_NUMERIC, "sparse", "logical")
    return wanted.pick(
        {
            name: Variable(kind, partial(load, name, shape, kind) if kind in numeric else None)
            for name, shape, kind in listed
        }
    )


def _in_class(array: Array, kind: str) -> Array:
    """MATLAB stores whole numbers in a narrow type. SciPy's mat_dtype drops imaginary parts."""
    if array.dtype.kind != "c":
        return array.astype(bool if kind == "logical" else kind, copy=False)
    if "int" in kind and max(abs(array.real).max(), abs(array.imag).max()) >= EXACT_INTEGERS:
        raise ValueError("it has complex integers that floating point would round.")
    return array.astype(np.complex64 if kind == "single" else np.complex128, copy=False)


def _variables(file: BufferedIOBase) -> Iterator[tuple[str, Shape, str]]:
    """As SciPy's whosmat, which fails on a file with an object such as a string or a table."""
    file.seek(0)
    order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
    while tag := file.read(8):
        code, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        start = file.read(min(size, _DESCRIPTION_BYTES))
        if code == _COMPRESSED:
            start = zlib.decompressobj().decompress(start, _DESCRIPTION_BYTES)[8:]
        name, shape, kind = _described(start, order)
        # MATLAB keeps the contents of objects in a variable without a name.
        if name:
            yield name, shape, kind
        file.seek(end)


def _described(start: bytes, order: str) -> tuple[str, Shape, str]:
    position = 0

    def field() -> bytes:
        nonlocal position
        code, size = struct.unpack_from(f"{order}II", start, position)
        # Up to four bytes share eight with their tag.
        begin, size = (position + 4, code >> 16) if code >> 16 else (position + 8, size)
        position = -(-(begin + size) // 8) * 8
        return start[begin : begin + size]

    (flags,) = struct.unpack_from(f"{order}I", field())
    if flags & 0xFF == _OPAQUE:
        name, _, kind = (field().decode("latin1") for _ in range(3))
        return name, (), kind
    shape = tuple(np.frombuffer(field(), f"{order}i4").tolist())
    kind = _CLASSES.get(flags & 0xFF, "unknown")
    kind = "logical" if flags & _LOGICAL_FLAG and kind != "sparse" else kind
    return field().decode("latin1"), shape, kind


def write(file: IO[bytes], name: str, array: Any) -> None:
    if not isinstance(array, np.ndarray):
        # The format has no sparse matrices in single precision.
        array = array.astype(np.promote_types(array.dtype, np.float64), copy=False)
    variable = name if re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name) else "result"
    scipy.io.savemat(file, {variable: array})
