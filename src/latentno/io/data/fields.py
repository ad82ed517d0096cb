"""The inputs and results in a file, each with its axes found and its points in order."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError
from latentno.io.data.layout import Layout, Reading
from latentno.io.data.names import POINT, SAMPLE, Names, plain, resembles
from latentno.io.data.points import Points
from latentno.io.data.quantities import Quantities
from latentno.io.data.stored import Stored


@dataclass(frozen=True)
class Coordinate:
    """Ascending points, and where each of them is in the stored array."""

    array: Stored
    points: NDArray[np.float64]
    order: NDArray[np.intp]


@dataclass(frozen=True)
class Field:
    """An input or a result in a file, and how to put its axes in order. `gaps` allows NaN."""

    layout: Layout
    reading: Reading
    coordinates: Mapping[str, Coordinate]
    gaps: bool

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
        values = layout.array.read(layout.path, tuple(index), gaps=self.gaps)
        sources = [reading[axis] for axis in layout.axes if axis in reading]
        values = np.moveaxis(values, sources, range(len(sources))).reshape(shape)
        for axis, coordinate in self.coordinates.items():
            if (np.diff(coordinate.order) < 0).any():
                values = values.take(coordinate.order, axis=layout.axes.index(axis))
        return values


def coordinate_of(path: Path, array: Stored) -> Coordinate:
    array.check(path)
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
    return Coordinate(array, points, order)


def _labels(
    name: str, array: Stored, coordinates: Mapping[str, Coordinate], points: Points | None
) -> tuple[str, ...]:
    """The axis that the file states for each dimension, or "" where it states none."""

    def axis_of(label: str) -> str:
        for axis, coordinate in coordinates.items():
            if label and label in (coordinate.array.name, *coordinate.array.labels):
                return axis
        if label and points and label in (POINT, *points.array.labels[-2:-1]):
            return POINT
        for axis in (SAMPLE, *"txyz"):
            if resembles(label, axis) or plain(label) == f"{name}_{axis}":
                return axis
        return ""

    return tuple(map(axis_of, array.labels)) or ("",) * len(array.shape)


def fields_of(
    names: Names,
    wanted: Quantities,
    arrays: Mapping[str, Stored],
    coordinates: Mapping[str, Coordinate],
    points: Points | None,
    *,
    native: bool,
) -> dict[str, Field]:
    """Every input and result, read in such a way that they agree on the number of samples."""
    results = wanted.result_axes(scattered=points is not None)
    # NaN marks the points that lie outside the shape.
    open_ended = wanted.fields if points or not wanted.is_box else []
    layouts, grids = {}, {}
    for name in (name for name in wanted.declared if name in arrays):
        arrays[name].check(names.path)
        entry = wanted.inputs.get(name)
        axes = tuple(entry.over) if entry else results[name]
        grids[name] = {
            axis: coordinate
            for axis in axes
            if (coordinate := coordinates.get(f"{name}_{axis}") or coordinates.get(axis))
        }
        lengths = {axis: len(coordinate.points) for axis, coordinate in grids[name].items()}
        layouts[name] = Layout(
            path=names.path,
            name=name,
            array=arrays[name],
            axes=(SAMPLE, *axes),
            lengths=lengths | ({POINT: points.count} if points and POINT in axes else {}),
            labels=_labels(name, arrays[name], grids[name], points),
            order=names.orders.get(name),
            sensors=dict(zip(axes, entry.points, strict=True)) if entry else {},
        )

    readings = {name: layout.readings() for name, layout in layouts.items()}
    counts = {
        name: [layout.length(reading, SAMPLE) for reading in readings[name]]
        for name, layout in layouts.items()
    }
    possible = {count for options in counts.values() for count in options}
    possible = (possible if wanted.inputs else {1}).intersection(*counts.values())
    if points and points.shared is None:
        counts[wanted.points] = [points.array.shape[0]]
        possible &= {points.array.shape[0]}
    if layouts and not possible:
        listed = ", ".join(f'"{arrays[n].name}" has {counts[n][0]}' for n in counts)
        rule = "Give every array the same number" if wanted.inputs else "With no inputs, save one"
        raise InputError(f"{names.path}: the numbers of samples do not fit: {listed}. {rule}.")
    fields = {}
    for name, layout in layouts.items():
        options = zip(readings[name], counts[name], strict=True)
        fitting = [reading for reading, count in options if count in possible]
        fields[name] = Field(
            layout, layout.choose(fitting, native=native), grids[name], name in open_ended
        )
        possible = {fields[name].shape[0]}
    return fields
