"""Turn a table, long or wide, into the named arrays of a data file."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from latentno.errors import InputError, warn
from latentno.io.data import wide
from latentno.io.data.cells import Table
from latentno.io.data.keys import (
    Key,
    coordinate_key,
    first_seen,
    on_grid,
    running_key,
    sample_key,
)
from latentno.io.data.names import AXIS, POINT, SAMPLE, Names
from latentno.io.data.quantities import Quantities
from latentno.io.data.stored import UNNAMED, Stored

# What programs call the column in which they count the rows.
_ROW_COUNT = re.compile(r"|#|Unnamed: 0|index|row|node(number)?|n[or]\.?", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?total|sum|mean|average", re.IGNORECASE)
_LISTED = 5


def bare_matrix(table: Table, wanted: Quantities) -> Stored:
    """The one array in a table with no header."""
    values = np.stack([table.numbers(column) for column in range(len(table.rows[0]))], axis=1)
    if min(values.shape) > 1:
        for part, vector in (("row", values[0]), ("column", values[:, 0])):
            count = len(vector)
            rulers = [np.arange(count, dtype=float) + first for first in (0, 1)]
            rulers += [axis.even(count) for axis in wanted.axes.values()]
            if count > 2 and any(np.allclose(vector, ruler, atol=1e-4) for ruler in rulers):
                warn(
                    f"{table.path}: the first {part} looks like coordinates or an index, but was "
                    "read as values. If it is not values, remove it or add a header."
                )
    return Stored.of(UNNAMED, values)


def pivot(table: Table, wanted: Quantities, names: Names) -> tuple[dict[str, Stored], list[str]]:
    """The arrays in a table with a header, under the problem's names, and the unused columns."""
    groups = wide.numbered_columns(table, wanted, names)
    if names.orders.keys() - groups.keys():
        raise InputError(
            f"{table.path}: the header fixes the order of the axes. Write --map NAME=COLUMN."
        )
    names.orders.clear()
    taken = {column for group in groups.values() for column in group.columns}
    found = names.match({name: i for i, name in enumerate(table.header) if i not in taken})
    found.pop(wanted.points, None)
    columns = {name: table.column(stored) for name, stored in found.items()}
    columns = wide.with_first_column(table, wanted, names, groups, columns)
    taken |= set(columns.values()) | ({0} if wide.has_corner(table, groups) else set())
    unused = [name for column, name in enumerate(table.header) if name and column not in taken]

    for column in range(1, len(table.header)):
        if not table.header[column] and table.holds_numbers(column):
            warn(f"{table.path}: column {column + 1} has no name, and was not read. Give it one.")
    if _SUMMARY.fullmatch(label := table.rows[-1][0]):
        warn(
            f'{table.path}, line {table.lines[-1]}: the row "{label}" was read as data. '
            "If it sums up the others, remove it."
        )

    values = [name for name in wanted.declared if name in columns]
    coordinates = [name for name in columns if name not in values and name != SAMPLE]
    keys = {name: coordinate_key(table.numbers(columns[name], gaps=True)) for name in coordinates}
    axes = {name: tuple(entry.over) for name, entry in wanted.inputs.items()}
    axes |= wanted.result_axes(scattered=False)
    rows = np.arange(len(table.rows))
    if SAMPLE in columns:
        keys[SAMPLE] = sample_key(table, columns[SAMPLE])
    elif coordinates or any(axes[name] for name in values):
        keys[SAMPLE] = _sample_by_scalars(table, wanted, columns)
    else:
        keys[SAMPLE] = (rows, rows)

    arrays = {name: Stored.of(name, keys[name][0]) for name in coordinates}
    if is_scattered := _is_scattered(wanted, keys, columns):
        keys[POINT], points = _points(table, wanted, keys)
        unit = table.unit(columns[wanted.space[0]])
        arrays[points.name] = replace(points, unit=unit)
        arrays = {name: array for name, array in arrays.items() if name not in tuple(wanted.space)}
        axes |= wanted.result_axes(scattered=True)
    fields = wanted.fields if is_scattered or not wanted.is_box else []
    for name in values:
        own = {SAMPLE: keys[SAMPLE]}
        for axis in axes[name]:
            key = keys.get(f"{name}_{axis}" if name in wanted.inputs else "") or keys.get(axis)
            if key is None and len(axes[name]) > 1:
                raise names.missing("column", axis, unused)
            own[axis] = key or running_key(keys[SAMPLE])
        grid = on_grid(table, name, columns[name], own, gaps=name in fields)
        arrays[name] = Stored.of(name, grid, tuple(own))
    for name in arrays.keys() & columns.keys():
        arrays[name] = replace(arrays[name], unit=table.unit(columns[name]))
    for name, group in groups.items():
        arrays |= wide.arrays_of(table, wanted.inputs[name], group, keys)
    return arrays, unused


def with_numbers(table: Table, unused: Collection[str]) -> list[str]:
    """The columns that may have been meant for something: others are labels, notes or a count."""
    return [
        name
        for column, name in enumerate(table.header)
        if name in unused and table.holds_numbers(column) and not _ROW_COUNT.fullmatch(name)
    ]


def warn_of_unused(path: Path, columns: Sequence[str]) -> None:
    if columns:
        listed = ", ".join(f'"{name}"' for name in columns[:_LISTED])
        more = f" and {len(columns) - _LISTED} more" if columns[_LISTED:] else ""
        warn(
            f"{path}: nothing was read from the column{'s' * bool(columns[1:])} {listed}{more}. "
            "To use one, name it with --map NAME=COLUMN."
        )


def _sample_by_scalars(table: Table, wanted: Quantities, columns: Mapping[str, int]) -> Key:
    """With no column of samples, each combination of the scalar inputs is one."""
    scalars = [n for n, entry in wanted.inputs.items() if not entry.over and n in columns]
    values = np.array([table.numbers(columns[name], gaps=True) for name in scalars]).T
    if not scalars or np.isnan(values).any():
        return np.zeros(1), np.zeros(len(table.rows), np.intp)
    first, ranks = first_seen(values)
    return np.arange(len(first)), ranks


def _is_scattered(wanted: Quantities, keys: Mapping[str, Key], columns: Collection[str]) -> bool:
    """On a shape, rows are points. On a box they are, unless they fill a grid."""
    has_space = wanted.space and keys.keys() >= set(wanted.space)
    if not has_space or wanted.inputs_use_space(columns):
        return False
    indices = np.stack([keys[axis][1] for axis in wanted.space], 1)
    distinct = len(np.unique(indices[(indices >= 0).all(1)], axis=0))
    is_grid = distinct == math.prod(len(keys[axis][0]) for axis in wanted.space)
    return distinct > 0 and not (wanted.is_box and is_grid)


def _points(table: Table, wanted: Quantities, keys: Mapping[str, Key]) -> tuple[Key, Stored]:
    """Points in their order of appearance: one list if the samples share it, else one for each."""
    indices = np.stack([keys[axis][1] for axis in wanted.space], 1)
    rows = np.flatnonzero((indices >= 0).all(1))
    indices, (labels, samples) = indices[rows], keys[SAMPLE]
    first, ranks = first_seen(indices)
    pairs, pair_ranks = first_seen(np.c_[samples[rows], ranks])
    owners = samples[rows][pairs]
    counts = np.bincount(owners, minlength=len(labels))
    shape, axes = [len(first), -1], [POINT, AXIS]
    if len(first) > counts.max() and (counts == counts[0]).all():
        ranks = running_key((labels, owners))[1][pair_ranks]
        first = pairs[np.argsort(owners, kind="stable")]
        shape, axes = [len(labels), counts[0], -1], [SAMPLE, *axes]
    places = [keys[axis][0][indices[first, n]] for n, axis in enumerate(wanted.space)]
    key = np.full(len(table.rows), -1)
    key[rows] = ranks
    points = np.stack(places, 1).reshape(shape)
    return (np.arange(shape[-2]), key), Stored.of(wanted.points, points, tuple(axes))
