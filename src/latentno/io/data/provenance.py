"""What a file of measurements says of them apart from their values: units, and which sample."""

from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from latentno.errors import InputError
from latentno.io.data.cells import Table
from latentno.io.data.names import SAMPLE, Names, plain, resembles
from latentno.io.data.pivot import warn_of_unused, with_numbers
from latentno.io.data.stored import Stored
from latentno.io.data.units import split_unit, warn_of_units
from latentno.problem.problem import Problem


def vet_table(table: Table, names: Names, problem: Problem, used: Mapping[str, str]) -> None:
    """`used` are the headings that are read, by the problem's names."""
    unused = [name for name in table.header if name not in used.values()]
    marks = _marks_of_samples(names, problem, unused)
    for name in marks:
        _check_one(table.path, name, len(set(table.cells(table.column(name))) - {""}))
    warn_of_units(table.path, {n: table.unit(table.column(own)) for n, own in used.items()})
    warn_of_unused(table.path, with_numbers(table, set(unused) - set(marks)))


def vet_arrays(
    stored: Mapping[str, Stored], names: Names, problem: Problem, used: Mapping[str, Stored]
) -> None:
    unused = stored.keys() - {array.name for array in used.values()}
    for name in _marks_of_samples(names, problem, unused):
        if (array := stored[name]).is_vector and array.dtype.kind in "biufSU":
            _check_one(names.path, name, len(np.unique(array.fetch(()))))
    warn_of_units(names.path, {n: a.unit or split_unit(a.name)[1] for n, a in used.items()})


def _marks_of_samples(names: Names, problem: Problem, unused: Collection[str]) -> list[str]:
    """Those that label samples, or hold a scalar input."""
    return [
        name
        for name in unused
        if name == names.sources.get(SAMPLE)
        or resembles(name, SAMPLE)
        or plain(name) in problem.scalars
    ]


def _check_one(path: Path, name: str, count: int) -> None:
    if count > 1:
        by = "" if name == SAMPLE else f' (with different "{name}")'
        raise InputError(
            f"{path}: these measurements are of {count} samples{by}, and calibrate "
            "recovers the inputs of one. Keep one sample in each file."
        )
