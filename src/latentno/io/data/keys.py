"""Columns that say where each row belongs, and values laid out by them."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError
from latentno.io.data.cells import Table, is_number
from latentno.io.data.names import POINT, SAMPLE

# Coordinates that differ by less than this share of their range are one point.
_ROUNDING = 1e-11

# The points of an axis, and for each row the index of its point, or -1 where the cell is empty.
Key = tuple[NDArray[np.generic], NDArray[np.intp]]


def coordinate_key(values: NDArray[np.float64]) -> Key:
    """The distinct values, ascending."""
    points = np.unique(values[~np.isnan(values)])
    if points.size:
        points = points[np.diff(points, prepend=-np.inf) > _ROUNDING * np.ptp(points)]
    indices = np.searchsorted(points, values, side="right") - 1
    return points, np.where(np.isnan(values), -1, indices)


def sample_key(table: Table, column: int) -> Key:
    """Numbered samples in ascending order, named ones in order of appearance."""
    cells = table.cells(column)
    if "" in cells:
        raise InputError(f"{table.where(cells.index(''), column)}: the cell is empty. Fill it in.")
    order = {label: index for index, label in enumerate(dict.fromkeys(cells))}
    if all(map(is_number, order)):
        return np.unique(table.numbers(column), return_inverse=True)
    return np.array(list(order)), np.array([order[cell] for cell in cells])


def first_seen(values: NDArray) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The first row that has each distinct value, in order, and each row's rank among those."""
    _, first, inverse = np.unique(values, axis=0, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[inverse.ravel()]


def running_key(samples: Key) -> Key:
    """Each row's position within its sample, for an axis that has no column."""
    order = np.argsort(samples[1], kind="stable")
    ranked = samples[1][order]
    positions = np.empty_like(order)
    positions[order] = np.arange(len(order)) - np.searchsorted(ranked, ranked)
    return np.arange(positions.max() + 1), positions


def on_grid(
    table: Table, name: str, column: int, keys: Mapping[str, Key], *, gaps: bool = False
) -> NDArray[np.float64]:
    """The column laid out on the grid of the keys, without contradiction.

    It must fill the grid, unless `gaps` are allowed, which are then NaN.
    """
    values = table.numbers(column, gaps=True)
    rows = np.flatnonzero(~np.isnan(values))
    indices = np.stack([index[rows] for _, index in keys.values()])
    if (indices < 0).any():
        entry, axis = np.argwhere(indices.T < 0)[0]
        lacks = list(keys)[axis].replace(POINT, "complete coordinates")
        raise InputError(
            f"{table.where(rows[entry], column)}: this value has no {lacks}. Fill it in."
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
    if not rows.size:
        raise InputError(
            f"{table.where(0, column)}: {name} has no value here or below. Fill it in."
        )
    if math.prod(shape) > 2 * len(values):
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
    if not gaps and np.isnan(grid).any():
        gap = int(np.isnan(grid).argmax())
        places = zip(keys.values(), np.unravel_index(gap, shape), strict=True)
        there = np.all([index == place for (_, index), place in places], axis=0)
        where = table.where(int(there.argmax()), column) if there.any() else table.path
        raise InputError(f"{where}: {name} is missing or NaN at {point(gap)}: {cure}. Fill it in.")
    return grid.reshape(shape)
