"""MATLAB's files: up to version 7 through SciPy, and version 7.3, which is HDF5."""

import functools
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from latentno.io.data import hdf5
from latentno.io.data.netcdf import text_of
from latentno.io.data.stored import Index, Stored

HEADER_BYTES = 512
_WHOLE = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMERIC = ("", "double", "single", "logical", *_WHOLE)
_CURES = {
    "table": "table2array",
    "timetable": "table2array",
    "duration": "seconds",
    "cell": "cell2mat",
    "sparse matrix": "full",
}


def _not_numbers(name: str, kind: str) -> Stored:
    how = f", as {_CURES[kind]} gives it" if kind in _CURES else ""
    return Stored.unreadable(name, f"is a MATLAB {kind}. Save a plain array of numbers{how}.")


def read_version_5(path: Path, resources: ExitStack) -> Iterator[Stored]:
    from scipy.io import matlab

    with path.open("rb") as file:
        # Read together, all objects would go by one name, and only the last be kept.
        is_split = matlab.matfile_version(file)[0] == 1
        for part in [part for _, part in matlab.varmats_from_mat(file)] if is_split else [file]:
            for name, value in matlab.loadmat(part).items():
                if not name.startswith("__"):
                    yield from _unpacked(name, value)


def _unpacked(name: str, value: Any) -> Iterator[Stored]:
    from scipy import sparse
    from scipy.io import matlab

    if isinstance(value, matlab.MatlabOpaque):
        *own, _, kind = (text_of(part) for part in value.item(0) if isinstance(part, bytes | str))
        yield _not_numbers(own[0] if own and name == "None" else name, kind)
    elif isinstance(value, matlab.MatlabFunction):
        yield _not_numbers(name, "function handle")
    elif isinstance(value, matlab.MatlabObject):
        yield _not_numbers(name, f"object of class {value.classname}")
    elif sparse.issparse(value):
        yield Stored(name, value.shape, value.dtype, lambda index: value.toarray()[index])
    elif not isinstance(value, np.ndarray):
        yield _not_numbers(name, "object")
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _unpacked(f"{name}/{field}", value[field].item())
    elif value.dtype.names or value.dtype.kind == "O":
        yield _not_numbers(name, "array of structs" if value.dtype.names else "cell")
    else:
        yield Stored.of(name, value)


def read_version_73(path: Path, resources: ExitStack) -> Iterator[Stored]:
    import h5py

    def fetch(dataset: Any, index: Index) -> Any:
        values = dataset[index[::-1]].T
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def described(name: str, node: Any) -> Stored | None:
        kind = text_of(node.attrs.get("MATLAB_class", ""))
        if "MATLAB_sparse" in node.attrs:
            return _not_numbers(name, "sparse matrix")
        if isinstance(node, h5py.Group):
            return None if kind in ("", "struct") else _not_numbers(name, kind)
        if kind not in _NUMERIC:
            return _not_numbers(name, "text" if kind == "char" else kind)
        # MATLAB is column-major: HDF5 sees its dimensions in reverse.
        shape = (0,) if node.attrs.get("MATLAB_empty") else node.shape[::-1]
        dtype = np.dtype(complex) if node.dtype.names == ("real", "imag") else node.dtype
        return Stored(name, shape, dtype, functools.partial(fetch, node))

    yield from hdf5.walk(path, resources.enter_context(h5py.File(path, "r")), described)
