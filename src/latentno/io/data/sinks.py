"""How each format stores blocks of samples."""

import csv
import io
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.io.data.matlab import HEADER_BYTES
from latentno.io.data.names import AXIS, POINT, SAMPLE
from latentno.io.data.sink import Blocks, Sink

# Values per HDF5 chunk, where samples are small enough to share one.
_CHUNK = 1 << 14


class _InMemory(Sink):
    """A format that is put together in memory, and written at the end."""

    def open(self) -> None:
        for name, variable in self.variables.items():
            self.arrays[name] = np.empty(variable.shape, variable.dtype)

    def write(self, start: int, blocks: Blocks) -> None:
        for name, block in blocks.items():
            self.arrays[name][start : start + len(block)] = block


class _Npz(_InMemory):
    """NumPy's archive."""

    def finish(self) -> None:
        # numpy.savez would take an array named "file" for its own argument.
        with zipfile.ZipFile(self.path, "w") as archive:
            for name, values in {**self.coordinates, **self.arrays}.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                    np.lib.format.write_array(file, values, allow_pickle=False)


class _Matlab(_InMemory):
    """MATLAB's version 5."""

    def finish(self) -> None:
        from scipy.io import savemat

        with self.path.open("wb") as file:
            savemat(file, {**self.coordinates, **self.arrays}, oned_as="column")


class _Npy(Sink):
    """NumPy's single array."""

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
    """A format that the HDF5 library writes."""

    def create(self, opener: Callable[..., Any], path: Path | None = None, **options: Any) -> Any:
        self.file = self.resources.enter_context(_PatientFile(path or self.path, "w+"))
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


class Hdf5Sink(_Hdf5Based):
    """HDF5, with labels on the dimensions."""

    def open(self) -> None:
        import h5py

        self.fill(self.create(h5py.File))

    def fill(self, file: Any) -> None:
        for name, points in self.coordinates.items():
            file[name] = points
            if points.ndim == 1:
                file[name].make_scale(name)
        for name, variable in self.variables.items():
            self.arrays[name] = file.create_dataset(name, variable.shape, variable.dtype)
            for dimension, axis in zip(self.arrays[name].dims, variable.axes, strict=True):
                dimension.label = axis


class _Netcdf(_Hdf5Based):
    """NetCDF 4."""

    def open(self) -> None:
        import h5netcdf

        file = self.create(h5netcdf.File)
        axes_of = self.contents.axes_of
        shapes = [(variable.axes, variable.shape) for variable in self.variables.values()]
        shapes += [(axes_of(name), points.shape) for name, points in self.coordinates.items()]
        file.dimensions = dict(pair for both in shapes for pair in zip(*both, strict=True))
        for name, points in self.coordinates.items():
            file.create_variable(name, axes_of(name), data=points)
        for name, variable in self.variables.items():
            self.arrays[name] = file.create_variable(name, variable.axes, variable.dtype)


class _Matlab73(_Hdf5Based):
    """HDF5 behind a MATLAB header, with the dimensions reversed and at least two of them."""

    def open(self) -> None:
        import h5py

        file = self.create(h5py.File, userblock_size=HEADER_BYTES)
        for name, points in self.coordinates.items():
            file[name] = np.atleast_2d(points.T)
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
        self.values = {n: v for n, v in self.variables.items() if AXIS not in v.axes}
        self.lengths = {
            axis: length
            for variable in self.values.values()
            for axis, length in zip(variable.axes[1:], variable.shape[1:], strict=True)
        }
        order = [POINT if name == self.contents.points else name for name in self.coordinates]
        used = [axis for axis in dict.fromkeys([*order, POINT]) if axis in self.lengths]
        grids = dict.fromkeys(frozenset(entry.axes[1:]) for entry in self.values.values())
        self.grids = [
            [axis for axis in used if axis in grid]
            for grid in grids
            if not any(grid < other for other in grids)
        ]
        places = [
            name for axis in used for name in (self.contents.space if axis == POINT else [axis])
        ]
        self.header = [SAMPLE, *places, *self.values]
        file = self.resources.enter_context(self.path.open("w", encoding="utf-8", newline=""))
        self.table = csv.writer(file, lineterminator="\n")
        self.table.writerow(self.header)

    def write(self, start: int, blocks: Blocks) -> None:
        for sample in range(len(next(iter(blocks.values())))):
            own = {**self.coordinates, **{name: block[sample] for name, block in blocks.items()}}
            for grid in self.grids:
                shape = tuple(self.lengths[axis] for axis in grid)
                positions = dict(zip(grid, np.indices(shape), strict=True))
                columns = {axis: own[axis][positions[axis]] for axis in grid if axis != POINT}
                if POINT in grid:
                    places = own[self.contents.points].T[:, positions[POINT]]
                    columns |= zip(self.contents.space, places, strict=True)
                columns[SAMPLE] = np.array(start + sample)
                for name, variable in self.values.items():
                    if set(variable.axes[1:]) <= set(grid):
                        columns[name] = own[name][tuple(map(positions.get, variable.axes[1:]))]
                cells = (np.broadcast_to(columns.get(name, ""), shape) for name in self.header)
                self.table.writerows(zip(*(cell.ravel().tolist() for cell in cells), strict=True))


SINKS: dict[str, type[Sink]] = {
    "npz": _Npz,
    "npy": _Npy,
    "matlab": _Matlab,
    "matlab73": _Matlab73,
    "hdf5": Hdf5Sink,
    "netcdf": _Netcdf,
    "text": _Csv,
}
