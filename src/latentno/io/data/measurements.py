"""Measurements, from a file or from arrays: vectors of equal length, with one entry each.

They hold the coordinates, the measured unknowns and outputs, and any `<name>_std`. NaN marks what a
row does not measure. A row that measures no field needs no place in space.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.discretisation.where import result_names
from latentno.errors import InputError, suggestion
from latentno.io.data.formats import detect_format, open_arrays
from latentno.io.data.names import SAMPLE, Names
from latentno.io.data.provenance import vet_arrays, vet_table
from latentno.io.data.tables import read_table
from latentno.problem.axis import real_array
from latentno.problem.problem import Problem
from latentno.problem.schema import located

Columns = dict[str, NDArray[np.float64]]
# Words for where a row is, such as "line 3".
Place = Callable[[int], str]


def read_measurements(
    path: str | Path, problem: Problem, *, mapping: Sequence[str] = ()
) -> Columns:
    """In a file, only a problem with several results may leave gaps."""
    path, values = Path(path), _value_names(problem)
    names = Names(path, [*problem.axes, *values, SAMPLE], mapping)
    if names.orders:
        raise InputError(f"{path}: measurements have no axis order. Write --map NAME=COLUMN.")
    optional = values if len(result_names(problem)) > 1 else []
    if problem.outputs or problem.lumped:
        optional = [*optional, *problem.space]
    file_format = detect_format(path)
    if file_format == "text":
        columns, place = _from_text(names, problem, optional)
    else:
        columns, place = _from_arrays(names, problem, optional, file_format)
    with located(str(path)):
        return _checked(problem, columns, place)


def named_measurements(problem: Problem, arrays: Mapping[str, ArrayLike]) -> Columns:
    """From arrays that broadcast. A masked value counts as NaN."""
    known = [*problem.axes, *_value_names(problem)]
    if not isinstance(arrays, Mapping):
        raise InputError(f"give the measurements as a file, or by name: {', '.join(known)}.")
    for name in arrays:
        if name not in known:
            raise InputError(f'unknown measurement "{name}". {suggestion(str(name), known)}')
    for name in _needed_axes(problem, arrays):
        if name not in arrays:
            raise InputError(f'the coordinate "{name}" of the measurements is missing.')
    try:
        given: list[NDArray] = [np.ma.asarray(values) for values in arrays.values()]
        filled = [np.ma.filled(v.astype(float, casting="same_kind"), np.nan) for v in given]
        columns = np.broadcast_arrays(*filled)
    except (TypeError, ValueError):
        columns = ()
    # A column against a row would silently pair every point with every value.
    if not columns or columns[0].size > max(values.size for values in given):
        raise InputError("the measurements must be real numbers, in arrays of equal length.")
    return _checked(problem, dict(zip(arrays, map(np.ravel, columns), strict=True)), _index)


def _value_names(problem: Problem) -> list[str]:
    return [*result_names(problem), *(f"{name}_std" for name in result_names(problem))]


def _needed_axes(problem: Problem, given: Collection[str]) -> list[str]:
    """Space is needed unless all that is measured is outputs and lumped unknowns."""
    measured = set(given) & set(result_names(problem))
    is_placeless = measured and measured <= {*problem.outputs, *problem.lumped}
    return [name for name in problem.axes if name == "t" or not is_placeless]


def _index(row: int) -> str:
    return f"index {row}"


def _checked(problem: Problem, columns: Columns, place: Place) -> Columns:
    """Without the results that no row measures. A place that a row does not need becomes NaN."""
    fields = [columns[n] for n in problem.unknowns if n in columns and n not in problem.lumped]
    has_field = np.any([~np.isnan(values) for values in fields], 0)
    for name in (name for name in problem.axes if name in columns):
        rows = np.broadcast_to(has_field | (name == "t"), columns[name].shape)
        given, columns[name] = columns[name][rows], np.full(len(rows), np.nan)
        try:
            columns[name][rows] = problem.axes[name].checked(given) if rows.any() else ()
        except InputError as error:
            raise InputError(f"{error} Check the units, or remove that row.") from None
    for name in result_names(problem):
        deviation = f"{name}_std"
        if name not in columns or not (measured := ~np.isnan(columns[name])).any():
            columns.pop(name, None)
            columns.pop(deviation, None)
            continue
        real_array(np.where(measured, columns[name], 0), f'the measurement "{name}"')
        if deviation in columns:
            bad = measured & ~(np.isfinite(columns[deviation]) & (columns[deviation] > 0))
            if bad.any():
                with located(place(int(bad.argmax()))):
                    raise InputError(
                        f"{deviation} must be a positive number wherever {name} is measured."
                    )
    if columns.keys().isdisjoint(known := result_names(problem)):
        raise InputError(f"no unknown is measured. Give {' or '.join(known)}.")
    return columns


def _required(names: Names, problem: Problem, stored: Collection[str]) -> dict[str, str]:
    found = names.match(stored)
    unused = [name for name in stored if name and name not in found.values()]
    for name in _needed_axes(problem, found):
        if name not in found:
            raise names.missing("coordinate", name, unused)
    if not found.keys() & set(result_names(problem)):
        raise names.missing("unknown", problem.unknowns[0], unused)
    return {name: found[name] for name in names.wanted if name in found and name != SAMPLE}


def _from_text(names: Names, problem: Problem, optional: Collection[str]) -> tuple[Columns, Place]:
    table = read_table(names)
    if not table.header:
        example = ",".join([*problem.axes, *problem.unknowns])
        raise InputError(f'{names.path}: no header names the columns. Add one, as in "{example}".')
    used = _required(names, problem, dict.fromkeys(table.header))
    vet_table(table, names, problem, used)
    columns = {
        name: table.numbers(table.column(stored), gaps=name in optional)
        for name, stored in used.items()
    }
    return columns, lambda row: f"line {table.lines[row]}"


def _from_arrays(
    names: Names, problem: Problem, optional: Collection[str], file_format: str
) -> tuple[Columns, Place]:
    with ExitStack() as resources:
        stored = open_arrays(names.path, file_format, resources)
        arrays = {name: stored[key] for name, key in _required(names, problem, stored).items()}
        vet_arrays(stored, names, problem, arrays)
        sizes = {max(array.shape, default=1) for array in arrays.values()}
        if len(sizes) > 1 or not all(array.is_vector for array in arrays.values()):
            shapes = ", ".join(f'"{array.name}" {array.shape}' for array in arrays.values())
            raise InputError(
                f"{names.path}: the shapes are {shapes}. Save vectors of equal length, "
                "with one entry per measurement."
            )
        columns = {
            name: array.read(names.path, gaps=name in optional).ravel()
            for name, array in arrays.items()
        }
    return columns, _index
