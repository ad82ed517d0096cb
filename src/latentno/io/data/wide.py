"""Tables in which an input over one axis has many numbered columns.

Each such column is a point, and each row a sample; or, beside coordinates, the other way round.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError, warn
from latentno.io.data.cells import Table, is_number, to_number
from latentno.io.data.keys import Key, on_grid
from latentno.io.data.names import SAMPLE, Names, Numbered, numbered, plain, resembles
from latentno.io.data.quantities import Quantities
from latentno.io.data.stored import Stored
from latentno.problem.axis import Axis
from latentno.problem.inputs import Input

# Fewer numbered columns than this are more likely to be samples than the points of a curve.
_FEW = 10


@dataclass(frozen=True)
class Group:
    """The columns of one input, by their numbers. `order` is what `--map` says of [row, column]."""

    columns: tuple[int, ...]
    headings: tuple[Numbered, ...]
    order: tuple[str, ...] | None

    @property
    def numbers(self) -> NDArray[np.float64]:
        return np.array([to_number(heading.number) for heading in self.headings])

    @property
    def is_stated(self) -> bool:
        return any(heading.stated for heading in self.headings)

    @property
    def is_bare(self) -> bool:
        return not any(heading.stem for heading in self.headings)

    @property
    def is_count(self) -> bool:
        whole = all(heading.number.isdigit() for heading in self.headings)
        return whole and not self.is_stated and _is_count(self.numbers)


def numbered_columns(table: Table, wanted: Quantities, names: Names) -> dict[str, Group]:
    """Those, such as "s_0" or "x=0.1", of each input that has no single column."""
    headings = {
        column: found
        for column, heading in enumerate(table.header)
        if heading not in names.spellings() and (found := numbered(heading))
    }
    stems = [found.stem for found in headings.values()]
    # One "s (1)" is a name with its unit; several "s(1)", "s(2)" are numbered.
    single = [
        name
        for column, name in enumerate(table.header)
        if column not in headings or stems.count(headings[column].stem) == 1
    ]
    curves = {
        name: entry.over[0]
        for name, entry in wanted.inputs.items()
        if len(entry.over) == 1 and name not in names.sources
        if not any(resembles(other, name) for other in single)
    }
    members: dict[str, list[int]] = {}
    for column, heading in headings.items():
        owners = [
            name
            for name, axis in curves.items()
            if resembles(heading.stem, name)
            or resembles(heading.stem, f"{name}_{axis}")
            or (len(curves) == 1 and (not heading.stem or resembles(heading.stem, axis)))
        ]
        if owners:
            members.setdefault(owners[0], []).append(column)
    groups = {}
    for name, columns in members.items():
        columns.sort(key=lambda column: to_number(headings[column].number))
        group = Group(
            tuple(columns), tuple(map(headings.__getitem__, columns)), names.orders.get(name)
        )
        if len(columns) > 1:
            _check(table, name, curves[name], group)
            groups[name] = group
    return groups


def _check(table: Table, name: str, axis: str, group: Group) -> None:
    if group.order and sorted(group.order) != sorted((SAMPLE, axis)):
        raise InputError(f"{table.path}: {_flags(name, axis)}")
    marks = tuple({f"{heading.stem}=" for heading in group.headings if heading.stated})
    for column, heading in enumerate(table.header):
        if column not in group.columns and heading.replace(" ", "").startswith(marks):
            raise InputError(
                f'{table.path}: the column "{heading}" names no point of {axis}. Write a plain '
                f"number, as in {axis}=0.25."
            )
    if len(units := {_unit(table, group, n) for n in range(len(group.columns))} - {""}) > 1:
        raise InputError(
            f"{table.path}: the columns of {name} are in {' and '.join(sorted(units))}. "
            "Use one unit."
        )


def _unit(table: Table, group: Group, member: int) -> str:
    return table.units.get(group.columns[member]) or group.headings[member].unit


def _flags(name: str, axis: str) -> str:
    return (
        f"Give --map {name}=:{SAMPLE},{axis} if each row is a sample, or "
        f"--map {name}=:{axis},{SAMPLE} if each column is."
    )


def has_corner(table: Table, groups: Mapping[str, Group]) -> bool:
    """Whether the header is one cell and then bare numbers, as in "x,0,1,2"."""
    others = set(range(1, len(table.header)))
    return any(group.is_bare and set(group.columns) == others for group in groups.values())


def with_first_column(
    table: Table,
    wanted: Quantities,
    names: Names,
    groups: Mapping[str, Group],
    columns: Mapping[str, int],
) -> dict[str, int]:
    """The columns by name, once it is settled what stands below the corner of such a header.

    Either the header holds the points and the first column labels samples, or the reverse. The
    points are the numbers that cover the axis and, if both do, those that are not a mere count.
    """
    if not has_corner(table, groups):
        return dict(columns) | _unnamed_index(table, wanted, groups, columns)
    ((name, group),) = groups.items()
    (axis,) = wanted.inputs[name].axes
    if columns.keys() - {axis.name}:
        return dict(columns)
    down_the_rows = {axis.name: 0}
    numbers = sum(map(is_number, table.cells(0)))
    across = _covers(axis, group.numbers)
    # Among numbers, a word such as "Total" is a bad point, unless the header has the points.
    if not numbers or (numbers < len(table.rows) and across and not group.is_count):
        return {}
    first = table.numbers(0)
    is_index = not columns and _is_count(first)
    if group.order:
        return {} if group.order[0] == SAMPLE or is_index else down_the_rows
    down = _covers(axis, first)
    if is_index or not (columns or down or across or group.is_count):
        return {}
    if down and across and _is_count(first) != group.is_count:
        down, across = group.is_count, not group.is_count
    if down == across and (down or not group.is_count):
        raise InputError(
            f"{table.path}: the points of {axis.name}, in [{axis.start:g}, {axis.stop:g}], could "
            f"be in the header or in the first column. {_flags(name, axis.name)}"
        )
    # Labels 0, 1 cover the axis [0, 1] by chance; the first column's fault is then the one to name.
    return {} if across and (_is_count(first) or not group.is_count) else down_the_rows


def _unnamed_index(
    table: Table, wanted: Quantities, groups: Mapping[str, Group], columns: Mapping[str, int]
) -> dict[str, int]:
    """The axis that a first column with no name holds, as pandas writes an index of points."""
    cells = table.cells(0)
    if table.header[0] or not all(map(is_number, cells)) or all(map(str.isdigit, cells)):
        return {}
    axes = {
        axis.name
        for name, entry in wanted.inputs.items()
        for axis in entry.axes
        if name in columns or (name in groups and not groups[name].is_stated)
        if axis.name not in columns and _covers(axis, np.unique(table.numbers(0)))
    }
    if len(axes) != 1:
        warn(f"{table.path}: the first column has no name, and was not read. Give it one.")
        return {}
    (found,) = axes
    warn(f"{table.path}: the first column has no name, and was read as {found}. Give it one.")
    return {found: 0}


def _is_count(numbers: NDArray[np.float64]) -> bool:
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _covers(axis: Axis, points: NDArray[np.float64]) -> bool:
    """Whether they lie on the axis, and leave no more of it free at an end than between them."""
    unit = np.sort(axis.unit(points))
    if len(unit) < 2 or unit[0] < -1e-3 or unit[-1] > 1 + 1e-3:
        return False
    return bool(max(unit[0], 1 - unit[-1]) <= 1.5 * np.diff(unit).max())


def arrays_of(
    table: Table, entry: Input, group: Group, keys: Mapping[str, Key]
) -> dict[str, Stored]:
    """The input, and its own points if the header states them."""
    name, (axis,) = entry.name, entry.over
    key = keys.get(f"{name}_{axis}") or keys.get(axis)
    if key and (group.is_stated or group.order == (SAMPLE, axis)):
        raise InputError(
            f"{table.path}: both a column and the header give the points of {axis} for {name}. "
            "Keep one of them."
        )
    by_row = {axis: key} if key else {SAMPLE: keys[SAMPLE]}
    values = np.stack([on_grid(table, name, column, by_row) for column in group.columns])
    unit = _unit(table, group, 0)
    if key or group.order == (axis, SAMPLE):
        return {name: replace(Stored.of(name, values, (SAMPLE, axis)), unit=unit)}
    array = Stored.of(name, values.T, (SAMPLE, axis))
    if group.is_count:
        if not group.order:
            _question_rows(table, entry, group)
        return {name: replace(array, unit=unit)}
    if not group.is_stated and not group.is_bare:
        warn(
            f'{table.path}: the columns up to "{table.header[group.columns[-1]]}" are not '
            f"numbered one by one, so their numbers were read as values of {axis}. If a column "
            "is missing, add it."
        )
    points = Stored.of(f"{name}_{axis}", group.numbers)
    return {name: array, points.name: replace(points, unit=unit)}


def _question_rows(table: Table, entry: Input, group: Group) -> None:
    """ "s1,s2,s3" may head three points or three samples, unless the rows are labelled."""
    (axis,), (sensors,) = entry.over, entry.points
    others = [column for column in range(len(table.header)) if column not in group.columns]
    counts_rows = all(not table.header[c] and table.holds_numbers(c) for c in others)
    if not counts_rows or resembles(plain(group.headings[0].stem), axis):
        return
    rows, columns = len(table.rows), len(group.columns)
    said = f"{table.path}: {entry.name} has {rows} rows and {columns} numbered columns"
    if rows == sensors != columns < _FEW:
        raise InputError(f"{said}, and {sensors} sensors. {_flags(entry.name, axis)}")
    if rows > columns != sensors or rows == columns == sensors:
        warn(f"{said}, read as {rows} samples of {columns} points. {_flags(entry.name, axis)}")
