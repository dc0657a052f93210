"""MATLAB's .mat of version 7.3, which is HDF5 with the dimensions in reverse order."""

import re
from functools import partial
from io import BufferedIOBase
from typing import Any

import numpy as np

from gmc.files.numerals import complex_array
from gmc.files.wanted import Variable, Wanted
from gmc.runtime.library import Array

_NUMERIC = re.compile(r"double|single|logical|u?int(8|16|32|64)")


def read(file: BufferedIOBase, wanted: Wanted) -> Any:
    try:
        import h5py
    except ImportError:
        raise ValueError(
            "a file of MATLAB 7.3 needs h5py. Install h5py, which is gmc's extra `hdf5`, "
            "or save the file with -v7."
        ) from None
    with h5py.File(file, "r") as archive:
        variables = {}
        for name in archive:
            # MATLAB writes no links. It keeps the contents of cells and objects under #names#.
            if name[0] != "#" and isinstance(archive.get(name, getlink=True), h5py.HardLink):
                node = archive[name]
                kind = node.attrs.get("MATLAB_class", "unknown")
                kind = kind.decode("latin1") if isinstance(kind, bytes) else str(kind)
                load = partial(_load, node, kind, wanted) if _NUMERIC.fullmatch(kind) else None
                variables[name] = Variable(kind, load)
        return wanted.pick(variables)


def _load(node: Any, kind: str, wanted: Wanted) -> Any:
    if node.attrs.get("MATLAB_empty"):
        # Its data are its dimensions.
        raise ValueError("the array is empty.")
    if "MATLAB_sparse" in node.attrs:
        return _sparse(node, kind, wanted)
    shape = wanted.restored(node.shape[::-1])
    return _values(node, kind).T.reshape(shape)


def _sparse(group: Any, kind: str, wanted: Wanted) -> Any:
    import scipy.sparse

    shape = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)
    wanted.require_fit(shape)
    if "data" not in group:
        return scipy.sparse.csc_array(shape, dtype=bool if kind == "logical" else float)
    indices = (group[name][()].astype(np.int64) for name in ("ir", "jc"))
    return scipy.sparse.csc_array((_values(group["data"], kind), *indices), shape)


def _values(dataset: Any, kind: str) -> Array:
    values = np.asarray(dataset[()])
    if values.dtype.names:
        return complex_array(values["real"], values["imag"])
    return values.astype(bool) if kind == "logical" else values
