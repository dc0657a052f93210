"""NumPy's .npy and .npz, and the .npz of a SciPy sparse matrix. Nothing is ever unpickled."""

import zipfile
from functools import partial
from typing import IO, Any

import numpy as np

from gmc.errors import FileError
from gmc.files.wanted import Variable, Wanted
from gmc.runtime.library import Array


def read_array(file: Any, wanted: Wanted) -> Array:
    formats = np.lib.format
    is_first = formats.read_magic(file) == (1, 0)
    header = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.kind not in "biufc":
        raise FileError(f"{wanted.path} holds elements of type {dtype}, not numbers.")
    wanted.require_fit(shape)
    file.seek(file.tell() - 1)
    if file.read(1) == b"\r":
        # NumPy would read every value a byte off.
        raise ValueError("its line ends were changed as if it were text. Copy it again as binary.")
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def read_archive(file: Any, wanted: Wanted) -> Any:
    with zipfile.ZipFile(file) as archive:

        def load(member: str) -> Array:
            with archive.open(member) as content:
                return read_array(content, wanted)

        members = archive.namelist()
        if "[Content_Types].xml" in members or "mimetype" in members:
            raise ValueError("it is a spreadsheet or another document. Save the table as CSV.")
        if members and not any(name.endswith(".npy") for name in members):
            raise ValueError("it is a zip archive with no NumPy array in it. Unpack it.")
        if wanted.key is None and {"format.npy", "shape.npy", "data.npy"} <= set(members):
            return _sparse(file)
        return wanted.pick(
            {name.removesuffix(".npy"): Variable("array", partial(load, name)) for name in members}
        )


def _sparse(file: IO[bytes]) -> Any:
    import scipy.sparse

    file.seek(0)
    return scipy.sparse.load_npz(file)


def write(file: IO[bytes], name: str, array: Array) -> None:
    np.save(file, array, allow_pickle=False)


def write_archive(file: IO[bytes], name: str, array: Any) -> None:
    if isinstance(array, np.ndarray):
        # numpy.savez would take a result called `file` for its own argument.
        with (
            zipfile.ZipFile(file, "w") as archive,
            archive.open(f"{name}.npy", "w", force_zip64=True) as member,
        ):
            write(member, name, array)
    else:
        import scipy.sparse

        scipy.sparse.save_npz(file, array, compressed=False)
