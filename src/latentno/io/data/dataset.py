"""A data file, read as the inputs, unknowns and coordinates of a problem."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError, warn
from latentno.io.data.formats import UNNAMED, Stored, detect_format, open_arrays
from latentno.io.data.layout import Layout, Reading
from latentno.io.data.names import SAMPLE, Names, plain, resembles
from latentno.io.data.pivot import bare_matrix, pivot
from latentno.io.data.tables import read_table

if TYPE_CHECKING:
    from latentno.problem.problem import Problem

Arrays = dict[str, NDArray[np.float64]]

# Inputs are checked for NaN in blocks of about this many values.
_BLOCK = 1 << 20


@dataclass(frozen=True)
class _Coordinate:
    """Ascending points, and where each of them is in the stored array."""

    array: Stored
    points: NDArray[np.float64]
    order: NDArray[np.intp]


@dataclass(frozen=True)
class _Field:
    layout: Layout
    reading: Reading
    coordinates: Mapping[str, _Coordinate]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.layout.length(self.reading, axis) for axis in self.layout.axes)

    def read(self, start: int, stop: int | None) -> NDArray[np.float64]:
        layout, reading = self.layout, self.reading
        samples = range(self.shape[0])[start:stop]
        shape = (len(samples), *self.shape[1:])
        if not samples:
            return np.empty(shape)
        index = [slice(None)] * len(layout.array.shape)
        if SAMPLE in reading:
            index[reading[SAMPLE]] = slice(samples.start, samples.stop)
        values = layout.array.read(layout.path, tuple(index))
        sources = [reading[axis] for axis in layout.axes if axis in reading]
        values = np.moveaxis(values, sources, range(len(sources))).reshape(shape)
        for axis, coordinate in self.coordinates.items():
            if (np.diff(coordinate.order) < 0).any():
                values = values.take(coordinate.order, axis=layout.axes.index(axis))
        return values


class Dataset:
    """An open data file. Use `read_dataset` to make one, and close it or use it in `with`.

    `coordinates` are those that the file has, ascending. `input_coordinates` gives, for each
    input, the points along each of its axes for which the file states them.
    """

    def __init__(
        self,
        count: int,
        coordinates: Arrays,
        inputs: Mapping[str, _Field],
        unknowns: Mapping[str, _Field],
        resources: ExitStack,
    ) -> None:
        self.count = count
        self.coordinates = coordinates
        self.input_coordinates = {
            name: {axis: coordinate.points for axis, coordinate in field.coordinates.items()}
            for name, field in inputs.items()
        }
        self._inputs = inputs
        self._unknowns = unknowns
        self._resources = resources

    def inputs(self, start: int = 0, stop: int | None = None) -> Arrays:
        """Each input as `[sample, *over]`, for the samples `start:stop`."""
        return {name: field.read(start, stop) for name, field in self._inputs.items()}

    def unknowns(self, start: int = 0, stop: int | None = None) -> Arrays:
        """Each unknown as `[sample, t, x, y, z]`, for the samples `start:stop`."""
        return {name: field.read(start, stop) for name, field in self._unknowns.items()}

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def read_dataset(
    path: str | Path,
    problem: "Problem",
    *,
    mapping: Sequence[str] = (),
    require_unknowns: bool = False,
) -> Dataset:
    """Open a data file of any format, and check its names, shapes and inputs.

    `mapping` holds the values of `--map`: `NAME=ARRAY` or `NAME=ARRAY:AXIS,AXIS`.
    Every input must be there; `require_unknowns` asks for at least one unknown too.
    """
    path = Path(path)
    own = [f"{name}_{axis}" for name, entry in problem.inputs.items() for axis in entry.over]
    names = Names(path, [*problem.axes, *problem.inputs, *problem.unknowns, *own, SAMPLE], mapping)
    file_format = detect_format(path)
    with ExitStack() as resources:
        arrays, unused = _find_arrays(names, problem, file_format, resources, require_unknowns)
        for name in problem.inputs:
            if name not in arrays:
                raise names.missing("input", name, unused)
        if require_unknowns and not arrays.keys() & set(problem.unknowns):
            raise names.missing("unknown", problem.unknowns[0], unused)
        coordinates = {
            name: _coordinate(path, arrays[name])
            for name in [*problem.axes, *own]
            if name in arrays
        }
        fields = _fields(names, problem, arrays, coordinates, native=file_format == "npz")
        if not fields and not coordinates:
            raise names.missing("array", [*problem.inputs, *problem.unknowns][0], unused)
        inputs = {name: fields[name] for name in problem.inputs if name in fields}
        unknowns = {name: fields[name] for name in problem.unknowns if name in fields}
        _check_unknowns(path, unknowns)
        _warn_of_unused_coordinates(path, fields, unused)
        for field in inputs.values():
            step = max(1, _BLOCK // math.prod(field.shape[1:]))
            for start in range(0, field.shape[0], step):
                field.read(start, start + step)
        count = next((field.shape[0] for field in fields.values()), 1)
        points = {name: coordinates[name].points for name in problem.axes if name in coordinates}
        return Dataset(count, points, inputs, unknowns, resources.pop_all())


def _find_arrays(
    names: Names, problem: "Problem", file_format: str, resources: ExitStack, want_unknown: bool
) -> tuple[dict[str, Stored], dict[str, Stored | None]]:
    """The file's arrays under the problem's names, and what else the file holds."""
    if file_format != "text":
        stored = open_arrays(names.path, file_format, resources)
    elif (table := read_table(names)).header:
        arrays, unused = pivot(table, problem, names)
        return arrays, dict.fromkeys(unused)
    else:
        stored = {UNNAMED: bare_matrix(table, problem)}
    if list(stored) == [UNNAMED] and not names.sources:
        return {_name_of(stored[UNNAMED], names, problem, want_unknown): stored[UNNAMED]}, {}
    found = names.match(stored)
    arrays = {name: stored[key] for name, key in found.items()}
    for name in names.orders.keys() - arrays.keys():
        raise names.missing("array", name, stored.keys() - found.values())
    return arrays, {key: array for key, array in stored.items() if key not in found.values()}


def _name_of(array: Stored, names: Names, problem: "Problem", want_unknown: bool) -> str:
    """What the only array of a file with no names stands for."""
    if len(names.orders) == 1:
        return next(iter(names.orders))
    rank = max((1 + len(entry.over) for entry in problem.inputs.values()), default=0)
    is_unknown = len(array.shape) > max(rank, len(problem.axes))
    if not problem.inputs or is_unknown or (want_unknown and len(array.shape) > rank):
        candidates = list(problem.unknowns)
    else:
        candidates = list(problem.inputs)
    if len(candidates) > 1:
        raise InputError(
            f"{names.path}: the file holds one array with no name, but the problem has "
            f"{', '.join(candidates)}. Save named arrays (.npz) or a table with a header, "
            f"or say which it is, as in --map {candidates[0]}={UNNAMED}."
        )
    return candidates[0]


def _coordinate(path: Path, array: Stored) -> _Coordinate:
    if not array.is_vector:
        raise InputError(
            f'{path}: the coordinate "{array.name}" has shape {array.shape}. '
            "Save the vector of points along the axis, not a mesh."
        )
    values = array.read(path).ravel()
    order = np.argsort(values)
    points = values[order]
    repeated = points[1:][np.diff(points) == 0]
    if repeated.size:
        raise InputError(
            f'{path}: the coordinate "{array.name}" holds {repeated[0]:.8g} more than once. '
            "List each point of the axis once."
        )
    return _Coordinate(array, points, order)


def _labels(
    name: str, array: Stored, problem: "Problem", coordinates: Mapping[str, _Coordinate]
) -> tuple[str, ...]:
    """The axis that the file states for each dimension, or "" where it states none."""

    def axis_of(label: str) -> str:
        for axis, coordinate in coordinates.items():
            if label and label in (coordinate.array.name, *coordinate.array.labels):
                return axis
        for axis in (SAMPLE, *problem.axes, "x", "y", "z"):
            if resembles(label, axis) or plain(label) == f"{name}_{axis}":
                return axis
        return ""

    return tuple(map(axis_of, array.labels)) or ("",) * len(array.shape)


def _fields(
    names: Names,
    problem: "Problem",
    arrays: Mapping[str, Stored],
    coordinates: Mapping[str, _Coordinate],
    *,
    native: bool,
) -> dict[str, _Field]:
    """Every input and unknown, read in such a way that they agree on the number of samples."""
    layouts, grids = {}, {}
    for name in (name for name in [*problem.inputs, *problem.unknowns] if name in arrays):
        arrays[name].check(names.path)
        entry = problem.inputs.get(name)
        axes = tuple(entry.over if entry else problem.axes)
        grids[name] = {
            axis: coordinate
            for axis in axes
            if (coordinate := coordinates.get(f"{name}_{axis}") or coordinates.get(axis))
        }
        layouts[name] = Layout(
            path=names.path,
            name=name,
            array=arrays[name],
            axes=(SAMPLE, *axes),
            lengths={axis: len(coordinate.points) for axis, coordinate in grids[name].items()},
            labels=_labels(name, arrays[name], problem, grids[name]),
            order=names.orders.get(name),
            sensors=dict(zip(axes, entry.points, strict=True)) if entry else {},
        )

    readings = {name: layout.readings() for name, layout in layouts.items()}
    counts = {
        name: [layout.length(reading, SAMPLE) for reading in readings[name]]
        for name, layout in layouts.items()
    }
    possible = {count for options in counts.values() for count in options}
    possible = (possible if problem.inputs else {1}).intersection(*counts.values())
    if layouts and not possible:
        listed = ", ".join(f'"{arrays[name].name}" has {counts[name][0]}' for name in counts)
        rule = "Give every array the same number" if problem.inputs else "With no inputs, save one"
        raise InputError(f"{names.path}: the numbers of samples do not fit: {listed}. {rule}.")
    fields = {}
    for name, layout in layouts.items():
        options = zip(readings[name], counts[name], strict=True)
        fitting = [reading for reading, count in options if count in possible]
        fields[name] = _Field(layout, layout.choose(fitting, native=native), grids[name])
        possible = {fields[name].shape[0]}
    return fields


def _check_unknowns(path: Path, unknowns: Mapping[str, _Field]) -> None:
    if len({field.shape for field in unknowns.values()}) > 1:
        shapes = ", ".join(f"{name} {field.shape}" for name, field in unknowns.items())
        raise InputError(f"{path}: the unknowns differ in shape: {shapes}. Save them on one grid.")


def _warn_of_unused_coordinates(
    path: Path, fields: Mapping[str, _Field], unused: Mapping[str, Stored | None]
) -> None:
    """Even spacing is assumed for an axis with no coordinate: say so if one may be misnamed."""
    lengths = {
        axis: length
        for field in fields.values()
        for axis, length in zip(field.layout.axes[1:], field.shape[1:], strict=True)
        if axis not in field.coordinates
    }
    for axis, length in lengths.items():
        for name, array in unused.items():
            if array is None:
                suspect = not any(character.isdigit() for character in name)
            else:
                suspect = array.is_vector and length in array.shape
            if suspect:
                warn(
                    f'{path}: there is no "{axis}", so its {length} points were taken as evenly '
                    f'spaced. If "{name}" holds them, add --map "{axis}={name}".'
                )
                break
