"""Turn a table, long or wide, into the named arrays of a data file."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError, warn
from latentno.io.data.delimited import Table, is_number, to_number
from latentno.io.data.formats import UNNAMED, Stored
from latentno.io.data.names import SAMPLE, Names, plain, resembles

if TYPE_CHECKING:
    from latentno.problem.problem import Problem

_NUMBERED = re.compile(r"(\w*?)[ _=\[(]*([-+]?\d[\d.,]*(?:[eE][-+]?\d+)?)[\])]?")
# Coordinates that differ by less than this share of their range are one point.
_ROUNDING = 1e-11

# The points of an axis, and for each row the index of its point, or -1 where the cell is empty.
Key = tuple[NDArray[np.generic], NDArray[np.intp]]


def bare_matrix(table: Table, problem: "Problem") -> Stored:
    """The one array in a table with no header."""
    values = np.stack([table.numbers(column) for column in range(len(table.rows[0]))], axis=1)
    if min(values.shape) > 1:
        for part, vector in (("row", values[0]), ("column", values[:, 0])):
            count = len(vector)
            rulers = [np.arange(count, dtype=float) + first for first in (0, 1)]
            rulers += [axis.even(count) for axis in problem.axes.values()]
            if count > 2 and any(np.allclose(vector, ruler, atol=1e-4) for ruler in rulers):
                warn(
                    f"{table.path}: the first {part} looks like coordinates or an index, but was "
                    "read as values. If it is not values, remove it or add a header."
                )
    return Stored.of(UNNAMED, values)


def pivot(table: Table, problem: "Problem", names: Names) -> tuple[dict[str, Stored], list[str]]:
    """The arrays in a table with a header, under the problem's names, and the unused columns."""
    if names.orders:
        raise InputError(
            f"{table.path}: the header fixes the order of the axes. Write --map NAME=COLUMN."
        )
    found = names.match(dict.fromkeys(table.header))
    columns = {name: table.column(stored) for name, stored in found.items()}
    axes = {name: tuple(entry.over) for name, entry in problem.inputs.items()}
    axes |= dict.fromkeys(problem.unknowns, tuple(problem.axes))
    coordinates = [name for name in columns if name not in axes and name != SAMPLE]
    arrays: dict[str, Stored] = {}

    wide = _wide_inputs(table, problem, columns)
    # In "x,0,0.1,..." the first cell names the header's own row, and the column labels samples.
    if 0 in columns.values() and any(is_number(name) for name in table.header[1:2]) and wide:
        coordinates = [name for name in coordinates if columns[name] != 0]
    keys = {name: _key(table.numbers(columns[name], gaps=True)) for name in coordinates}
    arrays |= {name: Stored.of(name, points) for name, (points, _) in keys.items()}
    rows = np.arange(len(table.rows))
    if SAMPLE in columns:
        keys[SAMPLE] = _sample_key(table, columns[SAMPLE])
    elif coordinates or any(axes.get(name) for name in columns):
        keys[SAMPLE] = (np.zeros(1), np.zeros_like(rows))
    else:
        keys[SAMPLE] = (rows, rows)

    for name in (name for name in axes if name in columns):
        own = {SAMPLE: keys[SAMPLE]}
        for axis in axes[name]:
            key = keys.get(f"{name}_{axis}") or keys.get(axis)
            if key is None and len(axes[name]) > 1:
                raise names.missing("column", axis, _unused(table, found))
            own[axis] = key or _running_key(keys[SAMPLE])
        arrays[name] = Stored.of(name, _grid(table, name, columns[name], own), tuple(own))
    for name, group in wide.items():
        arrays |= _wide_arrays(table, name, axes[name][0], group, keys)
    return arrays, _unused(table, found)


def _unused(table: Table, found: Mapping[str, str]) -> list[str]:
    return [name for name in table.header if name and name not in found.values()]


def _key(values: NDArray[np.float64]) -> Key:
    points = np.unique(values[~np.isnan(values)])
    if points.size:
        points = points[np.diff(points, prepend=-np.inf) > _ROUNDING * np.ptp(points)]
    indices = np.searchsorted(points, values, side="right") - 1
    return points, np.where(np.isnan(values), -1, indices)


def _sample_key(table: Table, column: int) -> Key:
    """Numbered samples in ascending order, named ones in order of appearance."""
    cells = table.cells(column)
    if "" in cells:
        raise InputError(f"{table.where(cells.index(''), column)}: the cell is empty. Fill it in.")
    order = {label: index for index, label in enumerate(dict.fromkeys(cells))}
    if all(map(is_number, order)):
        return np.unique(table.numbers(column), return_inverse=True)
    return np.array(list(order)), np.array([order[cell] for cell in cells])


def _running_key(samples: Key) -> Key:
    """Each row's position within its sample, for an axis that has no column."""
    order = np.argsort(samples[1], kind="stable")
    ranked = samples[1][order]
    positions = np.empty_like(order)
    positions[order] = np.arange(len(order)) - np.searchsorted(ranked, ranked)
    return np.arange(positions.max() + 1), positions


def _grid(table: Table, name: str, column: int, keys: Mapping[str, Key]) -> NDArray[np.float64]:
    """The column laid out on the grid of the keys, which it must fill without contradiction."""
    values = table.numbers(column, gaps=True)
    rows = np.flatnonzero(~np.isnan(values))
    indices = np.stack([index[rows] for _, index in keys.values()])
    if (indices < 0).any():
        entry, axis = np.argwhere(indices.T < 0)[0]
        raise InputError(
            f"{table.where(rows[entry], column)}: this value has no {list(keys)[axis]}. Fill it in."
        )
    shape = tuple(len(points) for points, _ in keys.values())

    def point(flat: int) -> str:
        places = zip(keys.items(), np.unravel_index(flat, shape), strict=True)
        parts = [(axis, points[index]) for (axis, (points, _)), index in places]
        return ", ".join(
            f"{axis} = {value}" if isinstance(value, str) else f"{axis} = {value:.8g}"
            for axis, value in parts
        )

    cure = f"{name} needs a value at every combination of {', '.join(keys)}"
    if not rows.size or math.prod(shape) > 2 * len(values):
        raise InputError(
            f"{table.path}: {rows.size} values of {name} do not fill a grid of "
            f"{' × '.join(map(str, shape))}: {cure}. Save it on a rectangular grid."
        )
    flat = np.ravel_multi_index(tuple(indices), shape)
    grid = np.full(math.prod(shape), np.nan)
    grid[flat[::-1]] = values[rows[::-1]]
    differs = np.abs(grid[flat] - values[rows]) > _ROUNDING * np.abs(values[rows]).max()
    if differs.any():
        entry = int(differs.argmax())
        raise InputError(
            f"{table.where(rows[entry], column)}: a second, different value for "
            f'{point(flat[entry])}. Remove one, or tell samples apart with a "{SAMPLE}" column.'
        )
    if np.isnan(grid).any():
        raise InputError(
            f"{table.path}: {name} is missing or NaN at {point(int(np.isnan(grid).argmax()))}: "
            f"{cure}. Fill it in."
        )
    return grid.reshape(shape)


def _wide_inputs(
    table: Table, problem: "Problem", columns: Mapping[str, int]
) -> dict[str, list[tuple[float, int]]]:
    """The numbered columns, such as "s_0" or "x=0.1", of each input that has no single column."""
    over = {name: entry.over for name, entry in problem.inputs.items() if name not in columns}
    curves = [name for name in over if len(over[name]) == 1]
    groups: dict[str, list[tuple[float, int]]] = {}
    for column, heading in enumerate(table.header):
        match = _NUMBERED.fullmatch(plain(heading))
        if not match or column in columns.values():
            continue
        stem, number = match.groups()
        owners = [name for name in curves if resembles(stem, name)]
        if not owners and len(curves) == 1 and stem.lower() in ("", over[curves[0]][0]):
            owners = curves
        if owners and len(re.findall("[.,]", number)) <= 1:
            groups.setdefault(owners[0], []).append((to_number(number), column))
    return {name: sorted(group) for name, group in groups.items() if len(group) > 1}


def _wide_arrays(
    table: Table, name: str, axis: str, group: Sequence[tuple[float, int]], keys: Mapping[str, Key]
) -> dict[str, Stored]:
    numbers = np.array([number for number, _ in group])
    coordinate = keys.get(f"{name}_{axis}") or keys.get(axis)
    # Beside a column of coordinates each column is a sample; otherwise each is a point.
    if coordinate:
        values = np.stack([_grid(table, name, column, {axis: coordinate}) for _, column in group])
        return {name: Stored.of(name, values, (SAMPLE, axis))}
    samples = {SAMPLE: keys[SAMPLE]}
    values = np.stack([_grid(table, name, column, samples) for _, column in group], axis=1)
    arrays = {name: Stored.of(name, values, (SAMPLE, axis))}
    counted = numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
    heading = table.header[group[-1][1]]
    if not counted and "=" not in heading and not is_number(heading):
        warn(
            f'{table.path}: the columns up to "{heading}" are not numbered one by one, so their '
            f"numbers were read as values of {axis}. If a column is missing, add it."
        )
    if not counted or "=" in heading:
        arrays[f"{name}_{axis}"] = Stored.of(f"{name}_{axis}", numbers)
    return arrays
