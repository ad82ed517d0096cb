"""Open a binary file as named arrays, reading no more of it than is asked for."""

import functools
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError

SUFFIXES = {
    ".npz": "npz",
    ".npy": "npy",
    ".mat": "matlab",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".csv": "text",
}
# The name of the array in a file that holds one array and no names.
UNNAMED = "array"

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
MATLAB_HEADER_BYTES = 512

Index = tuple[slice, ...]


@dataclass(frozen=True)
class Stored:
    """An array in a file. `labels` name its dimensions, with "" where the file does not."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fetch: Callable[[Index], Any]
    labels: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, values: NDArray[Any], labels: tuple[str, ...] = ()) -> "Stored":
        return cls(name, values.shape, values.dtype, values.__getitem__, labels)

    @property
    def is_vector(self) -> bool:
        return sum(length != 1 for length in self.shape) <= 1

    def check(self, path: Path) -> None:
        """Refuse anything but a non-empty array of numbers."""
        if self.dtype.kind not in "biufc":
            kinds = {"O": "objects (pickles, cells or text)", "U": "text", "S": "text"}
            raise InputError(
                f'{path}: array "{self.name}" holds {kinds.get(self.dtype.kind, self.dtype)}. '
                "Save it as a plain rectangular array of real numbers."
            )
        if 0 in self.shape:
            raise InputError(f'{path}: array "{self.name}" is empty. Save it with its values.')

    def read(self, path: Path, index: Index = (), *, gaps: bool = False) -> NDArray[np.float64]:
        """A block in double precision, refused unless finite; with `gaps`, NaN is let through."""
        self.check(path)
        with _damage(path):
            values = np.asarray(self.fetch(index))
        if values.dtype.kind == "c":
            # An inverse Fourier transform leaves an imaginary part of the size of rounding.
            rounding = 100 * np.finfo(values.dtype).eps * np.abs(values.real).max(initial=0)
            if not (np.abs(values.imag) <= rounding).all():
                raise InputError(
                    f'{path}: array "{self.name}" holds complex numbers. Save its real and '
                    "imaginary parts as two arrays."
                )
        values = np.array(values.real, dtype=float)
        bad = np.isinf(values) if gaps else ~np.isfinite(values)
        if bad.any():
            first = np.argwhere(bad)[0] + [part.start or 0 for part in index or [slice(0)]]
            raise InputError(
                f'{path}: array "{self.name}" holds NaN or infinity, first at index '
                f"{first.tolist()} (counted from 0). Fill in that value or remove its sample."
            )
        return values


def detect_format(path: Path) -> str:
    """The format of an existing file, from its first bytes."""
    try:
        with path.open("rb") as file:
            head = file.read(MATLAB_HEADER_BYTES + len(_HDF5_MARK))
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
    return expected


def open_arrays(path: Path, file_format: str, resources: ExitStack) -> dict[str, Stored]:
    """The arrays of a binary file, by name. They can be read until `resources` is closed."""
    with _damage(path):
        arrays = {array.name: array for array in _READERS[file_format](path, resources)}
    if not arrays:
        raise InputError(f"{path}: the file holds no arrays. Save it again, with the arrays.")
    return arrays


@contextmanager
def _damage(path: Path) -> Iterator[None]:
    # On a damaged file the libraries raise nearly every kind of exception.
    try:
        yield
    except MemoryError:
        raise InputError(
            f"{path}: an array does not fit in memory. Save the file as HDF5 or NetCDF, "
            "which are read a few samples at a time."
        ) from None
    except Exception as error:
        detail = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"{path}: the file is damaged, cut short or still being written ({detail}). "
            "Save or copy it again."
        ) from None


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


def _matlab(path: Path, resources: ExitStack) -> Iterator[Stored]:
    from scipy.io import loadmat

    def unpack(name: str, value: Any) -> Iterator[Stored]:
        if not isinstance(value, np.ndarray):
            yield Stored.of(name, value.toarray())
        elif value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from unpack(f"{name}/{field}", value[field].item())
        else:
            yield Stored.of(name, value)

    with path.open("rb") as file:
        for name, value in loadmat(file).items():
            if not name.startswith("__"):
                yield from unpack(name, value)


def _datasets(file: Any) -> Iterator[tuple[str, Any]]:
    names: list[str] = []
    file.visit(names.append)
    for name in names:
        # MATLAB keeps the contents of cells under "#refs#".
        if not name.startswith("#") and getattr(file[name], "shape", None) is not None:
            yield name, file[name]


def _matlab73(path: Path, resources: ExitStack) -> Iterator[Stored]:
    import h5py

    def fetch(dataset: Any, index: Index) -> Any:
        values = dataset[index[::-1]].T
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    for name, dataset in _datasets(resources.enter_context(h5py.File(path, "r"))):
        # MATLAB is column-major: HDF5 sees its dimensions in reverse.
        shape = (0,) if dataset.attrs.get("MATLAB_empty") else dataset.shape[::-1]
        dtype = np.dtype(complex) if dataset.dtype.names == ("real", "imag") else dataset.dtype
        if dataset.attrs.get("MATLAB_class") in (b"char", "char"):
            dtype = np.dtype(str)
        yield Stored(name, shape, dtype, functools.partial(fetch, dataset))


def _hdf5(path: Path, resources: ExitStack) -> Iterator[Stored]:
    import h5py

    def label(dimension: Any) -> str:
        return dimension.label or (dimension[0].name.lstrip("/") if len(dimension) else "")

    file = resources.enter_context(h5py.File(path, "r"))
    if "_NCProperties" in file.attrs:
        yield from _netcdf(path, resources)
        return
    for name, dataset in _datasets(file):
        labels = tuple(label(dimension) for dimension in dataset.dims)
        yield Stored(name, dataset.shape, dataset.dtype, dataset.__getitem__, labels)


def _netcdf(path: Path, resources: ExitStack, *, classic: bool = False) -> Iterator[Stored]:
    import xarray

    def fetch(variable: Any, index: Index) -> Any:
        return variable[index].values

    options: dict[str, Any] = (
        {"engine": "scipy"} if classic else {"engine": "h5netcdf", "phony_dims": "sort"}
    )
    file = resources.enter_context(
        xarray.open_dataset(
            path, decode_times=False, decode_timedelta=False, cache=False, **options
        )
    )
    for name, variable in file.variables.items():
        labels = tuple(map(str, variable.dims))
        reader = functools.partial(fetch, variable)
        yield Stored(str(name), variable.shape, variable.dtype, reader, labels)


_READERS: dict[str, Callable[[Path, ExitStack], Iterator[Stored]]] = {
    "npz": _npz,
    "npy": _npy,
    "matlab": _matlab,
    "matlab73": _matlab73,
    "hdf5": _hdf5,
    "netcdf": _netcdf,
    "netcdf3": functools.partial(_netcdf, classic=True),
}
