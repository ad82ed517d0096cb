"""Tables: text files, and measurements with one row each."""

from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError
from latentno.io.comsol import parse_comsol
from latentno.io.delimited import Table, parse_table
from latentno.io.formats import detect_format, open_arrays
from latentno.io.names import SAMPLE, Names
from latentno.problem.text import read_text

if TYPE_CHECKING:
    from latentno.problem.problem import Problem

Columns = dict[str, NDArray[np.float64]]


def read_table(names: Names) -> Table:
    """The table in a CSV file or a COMSOL export."""
    text = read_text(names.path)
    return parse_comsol(names.path, text) or parse_table(names.path, text, names.spellings())


def read_measurements(
    path: str | Path, problem: "Problem", *, mapping: Sequence[str] = ()
) -> Columns:
    """Vectors of equal length: every coordinate, the measured unknowns and any `<unknown>_std`.

    In a system of equations, NaN marks an unknown that a row does not measure.
    """
    path = Path(path)
    deviations = [f"{name}_std" for name in problem.unknowns]
    names = Names(path, [*problem.axes, *problem.unknowns, *deviations, SAMPLE], mapping)
    if names.orders:
        raise InputError(f"{path}: measurements have no axis order. Write --map NAME=COLUMN.")
    optional = [*problem.unknowns, *deviations] if len(problem.unknowns) > 1 else []
    file_format = detect_format(path)
    if file_format == "text":
        columns, place = _from_text(names, problem, optional)
    else:
        columns, place = _from_arrays(names, problem, optional, file_format)

    for name, axis in problem.axes.items():
        try:
            columns[name] = axis.checked(columns[name])
        except InputError as error:
            raise InputError(f"{path}: {error} Check the units, or remove that row.") from None
    for name, deviation in zip(problem.unknowns, deviations, strict=True):
        if name not in columns or np.isnan(columns[name]).all():
            columns.pop(name, None)
            columns.pop(deviation, None)
        elif deviation in columns:
            bad = ~np.isnan(columns[name]) & ~(columns[deviation] > 0)
            if bad.any():
                raise InputError(
                    f"{path}, {place(int(bad.argmax()))}: {deviation} must be a positive number "
                    f"wherever {name} is measured."
                )
    if not columns.keys() & set(problem.unknowns):
        raise InputError(f"{path}: no row measures an unknown. Fill in the measured values.")
    return columns


def _required(names: Names, problem: "Problem", stored: Collection[str]) -> dict[str, str]:
    found = names.match(stored)
    unused = [name for name in stored if name and name not in found.values()]
    for name in problem.axes:
        if name not in found:
            raise names.missing("coordinate", name, unused)
    if not found.keys() & set(problem.unknowns):
        raise names.missing("unknown", problem.unknowns[0], unused)
    return {name: found[name] for name in names.wanted if name in found and name != SAMPLE}


def _from_text(
    names: Names, problem: "Problem", optional: Collection[str]
) -> tuple[Columns, Callable[[int], str]]:
    table = read_table(names)
    if not table.header:
        example = ",".join([*problem.axes, *problem.unknowns])
        raise InputError(f'{names.path}: no header names the columns. Add one, as in "{example}".')
    columns = {
        name: table.numbers(table.column(stored), gaps=name in optional)
        for name, stored in _required(names, problem, dict.fromkeys(table.header)).items()
    }
    return columns, lambda row: f"line {table.lines[row]}"


def _from_arrays(
    names: Names, problem: "Problem", optional: Collection[str], file_format: str
) -> tuple[Columns, Callable[[int], str]]:
    with ExitStack() as resources:
        stored = open_arrays(names.path, file_format, resources)
        arrays = {name: stored[key] for name, key in _required(names, problem, stored).items()}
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
    return columns, lambda row: f"index {row}"
