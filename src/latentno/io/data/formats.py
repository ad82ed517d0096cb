"""Which format a file has, and its contents as named arrays."""

import functools
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError
from latentno.io.data import hdf5, matlab, netcdf, vtu, xdmf
from latentno.io.data.stored import UNNAMED, Index, Stored, naming_damage

SUFFIXES = {
    ".npz": "npz",
    ".npy": "npy",
    ".mat": "matlab",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".csv": "text",
    ".vtu": "vtu",
    ".xdmf": "xdmf",
}

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
# Sound files that are not read, by their first bytes.
_FOREIGN = {
    b"CDF\x05": "NetCDF's CDF-5 format, which is not read. Convert it with: nccopy -k nc4 OLD NEW",
    b"\x0e\x03\x13\x01": "HDF4, which is not read. Convert it with h4toh5",
    b"PAR1\x15": "a Parquet file, which is not read. Save the table as CSV",
    b"ARROW1\x00": "a Feather file, which is not read. Save the table as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"\xfd7zXZ": "compressed with xz. Unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it first",
    b"# vtk DataFile": "a legacy VTK file, which is not read. Save it as .vtu",
}


def detect_format(path: Path) -> str:
    """The format of an existing file, from its first bytes."""
    try:
        with path.open("rb") as file:
            head = file.read(matlab.HEADER_BYTES + len(_HDF5_MARK))
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    if not head:
        raise InputError(f"{path}: the file is empty. Save it again.")
    suffix = path.suffix.lower()
    expected = SUFFIXES.get(suffix, "text")
    if suffix in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path}: workbooks are not read. Save the sheet as CSV.")
    if head.startswith(b"\x80") or suffix in (".pkl", ".pickle", ".pt", ".pth"):
        raise InputError(f"{path}: pickles are never loaded. Save the arrays with numpy.savez.")
    for mark, what in _FOREIGN.items():
        if head.startswith(mark):
            raise InputError(f"{path}: this is {what}.")
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return "netcdf3"
    if head.endswith(_HDF5_MARK) and head.startswith(b"MATLAB"):
        return "matlab73"
    if head.startswith(_HDF5_MARK) or head.endswith(_HDF5_MARK):
        return "netcdf" if expected == "netcdf" else "hdf5"
    if head.lstrip().startswith(b"<"):
        if b"<VTKFile" in head:
            return "vtu"
        if b"<Xdmf" in head:
            return "xdmf"
    if expected == "matlab" and head.startswith(b"# Created by Octave"):
        raise InputError(f"{path}: this is Octave's text format. Save it with: save -v7.")
    return expected


def open_arrays(path: Path, file_format: str, resources: ExitStack) -> dict[str, Stored]:
    """The arrays of a binary file, by name. They can be read until `resources` is closed."""
    with naming_damage(path):
        arrays = {array.name: array for array in _READERS[file_format](path, resources)}
    if not arrays:
        raise InputError(f"{path}: the file holds no arrays. Save it again, with the arrays.")
    return arrays


def _header(file: Any) -> tuple[tuple[int, ...], np.dtype[Any]]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def _npz(path: Path, resources: ExitStack) -> Iterator[Stored]:
    archive = resources.enter_context(zipfile.ZipFile(path))

    @functools.cache
    def load(member: str) -> NDArray[Any]:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def fetch(member: str, index: Index) -> Any:
        return load(member)[index]

    resources.callback(load.cache_clear)
    members = [member for member in archive.namelist() if member.endswith(".npy")]
    for member in members:
        with archive.open(member) as file:
            shape, dtype = _header(file)
        name = UNNAMED if members == ["arr_0.npy"] else member.removesuffix(".npy")
        yield Stored(name, shape, dtype, functools.partial(fetch, member))


def _npy(path: Path, resources: ExitStack) -> Iterator[Stored]:
    with path.open("rb") as file:
        shape, dtype = _header(file)
    # Mapped anew for each block, so that the pages already read do not pile up.
    yield Stored(UNNAMED, shape, dtype, lambda index: np.load(path, mmap_mode="r")[index])


_READERS: dict[str, Callable[[Path, ExitStack], Iterator[Stored]]] = {
    "npz": _npz,
    "npy": _npy,
    "matlab": matlab.read_version_5,
    "matlab73": matlab.read_version_73,
    "hdf5": hdf5.read,
    "netcdf": functools.partial(hdf5.read, is_netcdf=True),
    "netcdf3": netcdf.read_classic,
    "vtu": vtu.read,
    "xdmf": xdmf.read,
}
