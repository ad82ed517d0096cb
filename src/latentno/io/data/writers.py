"""Write a data file a few samples at a time, and put it in place only once it is whole."""

import errno
import math
import os
import re
import secrets
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.errors import ComputationError, InputError, warn
from latentno.io.data import sinks, vtu, xdmf
from latentno.io.data.formats import SUFFIXES
from latentno.io.data.names import SAMPLE
from latentno.io.data.quantities import Quantities
from latentno.io.data.sink import Contents, Sink, Variable
from latentno.problem.domain.mesh import Mesh
from latentno.problem.problem import Problem

# MATLAB does not load a variable of 2 GiB or more from a version 5 file.
_MATLAB_5_BYTES = 2**31 - 2**10
# Every sample and time is a file of its own, or an entry in one list.
_MOST_FRAMES = {"vtu": 10_000, "xdmf": 100_000}
_VIEWERS: dict[str, type[Sink]] = {"vtu": vtu.VtuSink, "xdmf": xdmf.XdmfSink}


class Writer:
    """A data file being written. Leaving `with` puts it in place, or discards it on an error."""

    def __init__(self, path: Path, file_format: str, count: int, contents: Contents) -> None:
        """`contents` has no variables yet."""
        self.path = path
        self._format = file_format
        self._count = count
        self._contents = contents
        self._written = 0
        self._sink: Sink | None = None
        self._target = Path(os.path.realpath(path))
        name = f".{self._target.name[:50]}.{secrets.token_hex(4)}.partial"
        self._temporary = self._target.with_name(name)
        try:
            if self._target.exists() and not self._target.is_file():
                raise InputError(f"{path}: this is a folder or a device. Give the name of a file.")
            self._temporary.touch(exist_ok=False)
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"{path}: the folder {path.parent} does not exist. Create it first."
            ) from None
        except OSError as error:
            raise InputError(
                f"{path}: cannot be written ({error.strerror}). Choose another place."
            ) from None
        # Made again by the first samples, so that a process killed before then leaves nothing.
        self._temporary.unlink()

    def append(
        self, arrays: Mapping[str, ArrayLike], dimensions: Mapping[str, tuple[str, ...]]
    ) -> None:
        """Add samples. `dimensions` names each array's axes after the sample axis."""
        blocks = {name: np.asarray(values) for name, values in arrays.items()}
        size = len(next(iter(blocks.values())))
        with self._failures():
            sink = self._sink or self._start(blocks, dimensions)
            expected = {name: (size, *entry.shape[1:]) for name, entry in sink.variables.items()}
            shapes = {name: block.shape for name, block in blocks.items()}
            if shapes != expected or self._written + size > self._count:
                raise ValueError(
                    f"Got {shapes} after {self._written} of {self._count} samples; "
                    f"expected {expected}."
                )
            if size:
                sink.write(self._written, blocks)
        self._written += size

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        try:
            if kind is None:
                self._commit()
        finally:
            if self._sink:
                with suppress(OSError):
                    self._sink.close()
                for temporary in self._sink.companions:
                    temporary.unlink(missing_ok=True)
            self._temporary.unlink(missing_ok=True)

    def _commit(self) -> None:
        if self._sink is None or self._written != self._count:
            raise ValueError(f"Only {self._written} of {self._count} samples were appended.")
        with self._failures():
            self._sink.finish()
            with self._temporary.open("r+b") as file:
                os.fsync(file.fileno())
            if self._target.exists():
                shutil.copymode(self._target, self._temporary)
            for temporary, final in self._sink.companions.items():
                final.parent.mkdir(exist_ok=True)
                temporary.replace(final)
            self._temporary.replace(self._target)

    def _start(
        self, blocks: Mapping[str, NDArray[Any]], dimensions: Mapping[str, tuple[str, ...]]
    ) -> Sink:
        _check_names(self.path, self._format, blocks)
        lengths = {name: len(points) for name, points in self._contents.coordinates.items()}
        variables = {
            name: Variable(
                axes=(SAMPLE, *dimensions[name]),
                shape=(
                    self._count,
                    *(
                        lengths.get(*pair)
                        for pair in zip(dimensions[name], block.shape[1:], strict=True)
                    ),
                ),
                dtype=np.dtype(np.float32 if block.dtype == np.float32 else np.float64),
            )
            for name, block in blocks.items()
        }
        sizes = [math.prod(entry.shape) * entry.dtype.itemsize for entry in variables.values()]
        free = shutil.disk_usage(self._target.parent).free
        if sum(sizes) > free:
            raise ComputationError(
                f"{self.path}: the file needs {sum(sizes) / 1e6:,.1f} MB and the disk has "
                f"{free / 1e6:,.1f} MB free. Free some space, or write fewer samples or points."
            )
        too_large = self._format == "matlab" and max(sizes) > _MATLAB_5_BYTES
        make = (sinks.SINKS | _VIEWERS)["matlab73" if too_large else self._format]
        contents = replace(self._contents, variables=variables)
        self._sink = make(self._temporary, self._target, contents)
        self._sink.open()
        return self._sink

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise ComputationError(
                f"{self.path}: this format is put together in memory, which has run out. "
                "Write .h5 or .nc instead."
            ) from None
        except OSError as error:
            reason = "the disk is full" if error.errno == errno.ENOSPC else error.strerror or error
            raise ComputationError(
                f"{self.path}: could not be written ({reason}). Free some space or choose "
                "another place; any earlier file of that name is unchanged."
            ) from None


def open_writer(
    path: str | Path,
    problem: Problem,
    *,
    count: int,
    coordinates: Mapping[str, ArrayLike],
    names: Collection[str] = (),
    mesh: Mesh | None = None,
) -> Writer:
    """Check that `count` samples can be written to `path`, in the format that its suffix names.

    `names` are the arrays to come. Given here, a format that cannot hold them is refused now
    rather than at the first `append`. Scattered points are among the `coordinates`, or among the
    arrays if they vary. If they are the vertices of a mesh, a viewer's format takes its cells.
    """
    path = Path(path)
    file_format = SUFFIXES.get(path.suffix.lower())
    if file_format is None:
        raise InputError(
            f"{path}: the suffix names no format that can be written. "
            f"End the name with one of {', '.join(SUFFIXES)} or .v73.mat."
        )
    if path.name.lower().endswith(".v73.mat"):
        file_format = "matlab73"
    if count < 1:
        raise InputError(f"{path}: there are no samples to write. Ask for at least one.")
    _check_names(path, file_format, names)
    wanted = Quantities.of(problem)
    points = wanted.points
    arrays = {
        name: np.asarray(values, float) if name == points else np.asarray(values, float).ravel()
        for name, values in coordinates.items()
    }
    shown = [name + suffix for name in wanted.fields for suffix in ("", "_std")]
    fields = tuple(name for name in names if name in shown and name not in problem.inputs)
    if file_format in _VIEWERS:
        _check_frames(path, fields, count * len(arrays.get("t", [0])), file_format)
    writer = Writer(
        path, file_format, count, Contents(arrays, {}, points, problem.space, fields, mesh)
    )
    if file_format == "npy":
        _warn_of_lost_coordinates(path, problem, coordinates)
    return writer


def _check_names(path: Path, file_format: str, names: Collection[str]) -> None:
    if file_format == "npy" and len(names) > 1:
        raise InputError(
            f"{path}: a .npy file holds one array, and there are {', '.join(names)}. "
            "Write .npz instead."
        )
    for name in names:
        if file_format.startswith("matlab") and not re.fullmatch(r"[A-Za-z]\w{,62}", name, re.A):
            raise InputError(
                f'{path}: MATLAB does not accept "{name}" as a name. Write .h5 or .nc instead.'
            )


def _check_frames(path: Path, fields: Collection[str], frames: int, file_format: str) -> None:
    if not fields:
        raise InputError(
            f"{path}: this format shows fields in space, and there is none to write. "
            "Write .csv or .npz instead."
        )
    if frames > _MOST_FRAMES[file_format]:
        limits = " and ".join(f"{most:,} in .{name}" for name, most in _MOST_FRAMES.items())
        raise InputError(
            f"{path}: samples × times is {frames:,}, and the limit is {limits}. Ask for fewer, "
            "as with --at t=..., or write .h5 or .nc."
        )
    if file_format == "xdmf" and ":" in path.name:
        raise InputError(f"{path}: XDMF cannot refer to a name with a colon. Choose another.")


def _warn_of_lost_coordinates(
    path: Path, problem: Problem, coordinates: Mapping[str, ArrayLike]
) -> None:
    for name, points in coordinates.items():
        axis = problem.axes.get(name.rpartition("_")[2])
        size = np.size(points)
        is_even = axis and size > 1 and np.allclose(axis.unit(points), axis.unit(axis.even(size)))
        if not is_even:
            why = f"{name} does not span its axis evenly" if axis else "the points are scattered"
            warn(f"{path}: a .npy file keeps no coordinates, and {why}. Write .npz to keep them.")
            return
