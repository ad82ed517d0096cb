"""How each format stores blocks of samples."""

import csv
import io
import math
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.io.data.formats import MATLAB_HEADER_BYTES
from latentno.io.data.names import SAMPLE

Blocks = Mapping[str, NDArray[Any]]

# Values per HDF5 chunk, where samples are small enough to share one.
_CHUNK = 1 << 14


@dataclass(frozen=True)
class Variable:
    """A whole array, the sample axis first."""

    axes: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


class Sink(ABC):
    def __init__(self, path: Path, coordinates: Blocks, variables: Mapping[str, Variable]) -> None:
        self.path = path
        self.coordinates = coordinates
        self.variables = variables
        self.resources = ExitStack()
        self.arrays: dict[str, Any] = {}

    @abstractmethod
    def open(self) -> None:
        """Make room for the variables."""

    @abstractmethod
    def write(self, start: int, blocks: Blocks) -> None:
        """Store the samples from `start` on."""

    def finish(self) -> None:
        """Complete the file and close it."""
        self.close()

    def close(self) -> None:
        self.resources.close()


class _InMemory(Sink):
    def open(self) -> None:
        for name, variable in self.variables.items():
            self.arrays[name] = np.empty(variable.shape, variable.dtype)

    def write(self, start: int, blocks: Blocks) -> None:
        for name, block in blocks.items():
            self.arrays[name][start : start + len(block)] = block


class _Npz(_InMemory):
    def finish(self) -> None:
        # numpy.savez would take an array named "file" for its own argument.
        with zipfile.ZipFile(self.path, "w") as archive:
            for name, values in {**self.coordinates, **self.arrays}.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                    np.lib.format.write_array(file, values, allow_pickle=False)


class _Matlab(_InMemory):
    def finish(self) -> None:
        from scipy.io import savemat

        with self.path.open("wb") as file:
            savemat(file, {**self.coordinates, **self.arrays}, oned_as="column")


class _Npy(Sink):
    def open(self) -> None:
        (self.variable,) = self.variables.values()
        self.file = self.resources.enter_context(self.path.open("wb"))
        header = {"descr": self.variable.dtype.str, "fortran_order": False}
        np.lib.format.write_array_header_1_0(self.file, {**header, "shape": self.variable.shape})

    def write(self, start: int, blocks: Blocks) -> None:
        (block,) = blocks.values()
        self.file.write(np.ascontiguousarray(block, self.variable.dtype).data)


class _PatientFile(io.FileIO):
    """A file that keeps a failure to write for later, in `error`.

    The HDF5 library cannot close a file after a write to it has failed, and then crashes
    the process as it exits. So it is never told.
    """

    error: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return self.tell()


class _Hdf5Based(Sink):
    def create(self, opener: Callable[..., Any], **options: Any) -> Any:
        self.file = self.resources.enter_context(_PatientFile(self.path, "w+"))
        return self.resources.enter_context(opener(self.file, "w", **options))

    def store(self, name: str, samples: slice, block: NDArray[Any]) -> None:
        self.arrays[name][samples] = block

    def write(self, start: int, blocks: Blocks) -> None:
        for name, block in blocks.items():
            self.store(name, slice(start, start + len(block)), block)
            if self.file.error:
                raise self.file.error

    def finish(self) -> None:
        self.close()
        if self.file.error:
            raise self.file.error


class _Hdf5(_Hdf5Based):
    def open(self) -> None:
        import h5py

        file = self.create(h5py.File)
        for name, points in self.coordinates.items():
            file.create_dataset(name, data=points).make_scale(name)
        for name, variable in self.variables.items():
            self.arrays[name] = file.create_dataset(name, variable.shape, variable.dtype)
            for dimension, axis in zip(self.arrays[name].dims, variable.axes, strict=True):
                dimension.label = axis


class _Netcdf(_Hdf5Based):
    def open(self) -> None:
        import h5netcdf

        file = self.create(h5netcdf.File)
        count = next(iter(self.variables.values())).shape[0]
        lengths = {name: len(points) for name, points in self.coordinates.items()}
        file.dimensions = {SAMPLE: count, **lengths}
        for name, points in self.coordinates.items():
            file.create_variable(name, (name,), data=points)
        for name, variable in self.variables.items():
            self.arrays[name] = file.create_variable(name, variable.axes, variable.dtype)


class _Matlab73(_Hdf5Based):
    """HDF5 behind a MATLAB header, with the dimensions reversed and at least two of them."""

    def open(self) -> None:
        import h5py

        file = self.create(h5py.File, userblock_size=MATLAB_HEADER_BYTES)
        for name, points in self.coordinates.items():
            file[name] = points[None]
        for name, variable in self.variables.items():
            count, grid = variable.shape[0], variable.shape[:0:-1] or (1,)
            chunk = (*grid, min(count, max(1, _CHUNK // math.prod(grid))))
            self.arrays[name] = file.create_dataset(
                name, (*grid, count), variable.dtype, chunks=chunk
            )
        for dataset in file.values():
            kind = "single" if dataset.dtype == np.float32 else "double"
            dataset.attrs["MATLAB_class"] = np.bytes_(kind)

    def store(self, name: str, samples: slice, block: NDArray[Any]) -> None:
        self.arrays[name][..., samples] = block.T

    def finish(self) -> None:
        super().finish()
        text = b"MATLAB 7.3 MAT-file, Created by: latentno, HDF5 schema 1.00 ."
        with self.path.open("r+b") as file:
            file.write(text.ljust(116) + bytes(8) + b"\x00\x02IM")


class _Csv(Sink):
    """One row per sample and point. Arrays on grids of their own get rows of their own."""

    def open(self) -> None:
        grids = dict.fromkeys(frozenset(entry.axes[1:]) for entry in self.variables.values())
        self.grids = [
            [axis for axis in self.coordinates if axis in grid]
            for grid in grids
            if not any(grid < other for other in grids)
        ]
        used = [axis for axis in self.coordinates if any(axis in grid for grid in grids)]
        self.header = [SAMPLE, *used, *self.variables]
        file = self.resources.enter_context(self.path.open("w", encoding="utf-8", newline=""))
        self.table = csv.writer(file, lineterminator="\n")
        self.table.writerow(self.header)

    def write(self, start: int, blocks: Blocks) -> None:
        for sample in range(len(next(iter(blocks.values())))):
            for grid in self.grids:
                shape = tuple(len(self.coordinates[axis]) for axis in grid)
                positions = dict(zip(grid, np.indices(shape), strict=True))
                columns = {axis: self.coordinates[axis][positions[axis]] for axis in grid}
                columns[SAMPLE] = np.array(start + sample)
                for name, variable in self.variables.items():
                    if set(variable.axes[1:]) <= set(grid):
                        index = tuple(positions[axis] for axis in variable.axes[1:])
                        columns[name] = blocks[name][sample][index]
                cells = (np.broadcast_to(columns.get(name, ""), shape) for name in self.header)
                self.table.writerows(zip(*(cell.ravel().tolist() for cell in cells), strict=True))


SINKS: dict[str, type[Sink]] = {
    "npz": _Npz,
    "npy": _Npy,
    "matlab": _Matlab,
    "matlab73": _Matlab73,
    "hdf5": _Hdf5,
    "netcdf": _Netcdf,
    "text": _Csv,
}
