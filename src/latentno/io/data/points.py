"""Scattered points in a data file: one list for all samples, or one for each."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError, warn
from latentno.io.data.cells import Table
from latentno.io.data.formats import detect_format, open_arrays
from latentno.io.data.names import POINT, Names
from latentno.io.data.quantities import Quantities
from latentno.io.data.stored import UNNAMED, Stored
from latentno.io.data.tables import read_table
from latentno.io.data.units import split_unit, warn_of_units
from latentno.problem.problem import Problem


@dataclass(frozen=True)
class Points:
    """`count` points. They are `shared`, as [point, axis], or else read sample by sample."""

    path: Path
    array: Stored
    dimension: int
    count: int
    shared: NDArray[np.float64] | None

    def read(self, start: int, stop: int | None) -> NDArray[np.float64]:
        """[sample, point, axis], of points that are not shared."""
        index = (slice(start, stop), slice(None), slice(None))
        return _in_space(self.path, self.array, self.array.read(self.path, index), self.dimension)


def find_points(path: Path, wanted: Quantities, arrays: dict[str, Stored]) -> Points | None:
    """From "points", or from x, y, z if they list a point each; these then leave `arrays`."""
    dimension = len(wanted.space)
    array = arrays.get(wanted.points)
    if array is None and _are_lists(wanted, arrays):
        columns = [arrays.pop(axis) for axis in wanted.space]
        values = np.stack([column.read(path).ravel() for column in columns], 1)
        array = Stored.of(columns[0].name, values, (*columns[0].labels[:1], ""))
    if array is None:
        return None
    array.check(path)
    if len(array.shape) == 3 and dimension <= array.shape[2] <= 3:
        return Points(path, array, dimension, array.shape[1], None)
    values = array.read(path)
    if array.is_vector and (dimension == 1 or values.size == dimension) and array.shape != (1, 3):
        values = values.reshape(-1, dimension)
    elif values.ndim == 2 and dimension == len(values) and not dimension <= values.shape[1] <= 3:
        warn(f'{path}: "{array.name}" of shape {array.shape} was read as [axis, point].')
        values = values.T
    if values.ndim != 2 or not dimension <= values.shape[1] <= 3:
        raise InputError(
            f'{path}: "{array.name}" has shape {array.shape}. Save it as [point, axis], with a '
            f"row of {', '.join(wanted.space)} for each point."
        )
    return Points(path, array, dimension, len(values), _in_space(path, array, values, dimension))


def _in_space(
    path: Path, array: Stored, values: NDArray[np.float64], dimension: int
) -> NDArray[np.float64]:
    """Programs that know only three dimensions fill the others with zeros."""
    if values[..., dimension:].any():
        raise InputError(
            f'{path}: "{array.name}" has {values.shape[-1]} coordinates for each point, and the '
            f"problem has {dimension}. Save only those, or zeros for the others."
        )
    return values[..., :dimension]


def _are_lists(wanted: Quantities, arrays: Mapping[str, Stored]) -> bool:
    """Whether x, y, z run along one dimension, where a grid would give each its own."""
    columns = [arrays.get(axis) for axis in wanted.space]
    lengths = {max(c.shape, default=1) if c and c.is_vector else None for c in columns}
    if None in lengths or len(lengths) != 1 or wanted.inputs_use_space(arrays):
        return False
    labels = {column.labels for column in columns if column}
    if len(columns) == 1:
        return labels == {(POINT,)}
    if len(labels) == 1 and any(next(iter(labels))):
        return True
    (length,) = lengths
    fields = [arrays[name] for name in wanted.fields if name in arrays]
    return length != 1 and any(0 < field.shape.count(length) < len(columns) for field in fields)


def read_points(path: Path, problem: Problem) -> NDArray[np.float64]:
    """[point, axis], from a file that lists points: as "points", as x, y, z, or with no names."""
    wanted = Quantities.of(problem).without(problem.inputs)
    names = Names(path, [*wanted.space, wanted.points], ())
    with ExitStack() as resources:
        if (file_format := detect_format(path)) == "text":
            stored = _columns(read_table(names))
        else:
            stored = open_arrays(path, file_format, resources)
        found = names.match(stored) if UNNAMED not in stored else {wanted.points: UNNAMED}
        arrays = {name: stored[key] for name, key in found.items()}
        warn_of_units(path, {n: a.unit or split_unit(a.name)[1] for n, a in arrays.items()})
        if wanted.points not in arrays:
            if missing := [axis for axis in wanted.space if axis not in arrays]:
                raise InputError(
                    f'{path}: "{missing[0]}" is missing. List the points in columns named '
                    f'{", ".join(wanted.space)}, or as an array "{wanted.points}".'
                )
            columns = [arrays[axis].read(path).ravel() for axis in wanted.space]
            if len(set(map(len, columns))) > 1:
                raise InputError(
                    f"{path}: {', '.join(wanted.space)} differ in length. Give each one entry "
                    "for each point, or ask for a grid with --at."
                )
            return np.stack(columns, 1)
        points = find_points(path, wanted, arrays)
        if points is None or points.shared is None:
            raise InputError(f"{path}: each sample has its own points. Save one list of points.")
        return points.shared


def _columns(table: Table) -> dict[str, Stored]:
    """Each column is read only if it is wanted."""
    count = len(table.rows)
    if not table.header:
        columns = [table.numbers(column) for column in range(len(table.rows[0]))]
        return {UNNAMED: Stored.of(UNNAMED, np.stack(columns, 1))}

    def fetch(name: str, index: object) -> NDArray[np.float64]:
        return table.numbers(table.column(name))

    return {
        name: Stored(name, (count,), np.dtype(float), partial(fetch, name), unit=table.unit(column))
        for column, name in enumerate(table.header)
    }
