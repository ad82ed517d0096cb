"""COMSOL's spreadsheet export: one row per node, one column per expression and solution."""

import re
from pathlib import Path

from latentno.errors import InputError
from latentno.io.data.cells import Table, split
from latentno.io.data.names import SAMPLE
from latentno.io.data.units import split_unit

# As in "T (K) @ 2: Time=300 s, h=100 W/(m^2*K)". One space may be all that parts two columns.
_WORD = r"[^\s,;\"]+"
_UNIT = r"(?: \(\S*\))?"
_SETTING = (
    r"([^\s,;=\"]+)=([-+]?[\d.]+(?:[eE][-+]?\d+)?)"
    rf"(\[\S*?\]| (?!{_WORD}{_UNIT} @ )[^\s,;\"=@]+(?![^\s,;\"]))?"
)
_COLUMN = re.compile(
    rf"(?P<name>{_WORD}{_UNIT})(?: @ (?:\d+: )?(?P<settings>{_SETTING}(?:, {_SETTING})*))?"
)
_TIME = ("t", "Time")


def parse_comsol(path: Path, text: str) -> Table | None:
    """The export as a table with one row per node and solution, or None if it is not one."""
    if not text.lstrip().startswith("%"):
        return None
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), start=1)]
    comments = [line for _, line in lines if line.startswith("%")]
    if "% Grid" in comments or "% Coordinates" in comments:
        raise InputError(f'{path}: export from COMSOL again, with the data format "Spreadsheet".')
    found = list(_COLUMN.finditer(comments[-1].lstrip("% ")))
    columns = {index: column for index, column in enumerate(found) if column["settings"]}
    nodes = _note(comments, "Nodes")
    if not columns and not (nodes and _note(comments, "Expressions")):
        return None
    rows = _rows(path, lines, len(found))
    if not rows or (nodes.isdecimal() and int(nodes) != len(rows)):
        raise InputError(
            f"{path}: {len(rows)} rows, but the header promises {nodes or 'some'}. "
            "Export the file again."
        )
    # Coordinates, and the results of a single steady solution, have no settings.
    common = {index: column["name"] for index, column in enumerate(found) if index not in columns}
    dimension = _note(comments, "Dimension")
    axes = int(dimension) if dimension.isdecimal() else min(columns, default=0)
    headings = [name.lower() if index < axes else name for index, name in common.items()]

    solutions: dict[tuple[tuple[str, str], ...], dict[str, int]] = {}
    units: dict[str, str] = dict.fromkeys(headings[:axes], _note(comments, "Length unit"))
    for index, column in columns.items():
        pairs = []
        for name, value, unit in re.findall(_SETTING, column["settings"]):
            name, unit = "t" if name in _TIME else name, unit.strip(" []")
            if units.setdefault(name, unit) != unit:
                raise InputError(
                    f'{path}: {name} is given in "{units[name]}" and in "{unit}". Use one unit.'
                )
            pairs.append((name, value))
        if solutions.setdefault(tuple(pairs), {}).setdefault(column["name"], index) != index:
            raise InputError(f'{path}: "{column[0]}" appears twice. Export each column once.')
    expressions = list(dict.fromkeys(column["name"] for column in columns.values()))
    settings = list(dict.fromkeys(name for solution in solutions for name, _ in solution))

    # Each combination of swept parameters is one sample.
    samples: dict[tuple[str, ...], int] = {}
    cells, numbers = [], []
    for own, solution in (solutions or {(): {}}).items():
        values = [dict(own).get(name, "") for name in settings]
        swept = tuple(value for name, value in own if name != "t")
        sample = str(samples.setdefault(swept, len(samples)))
        for number, row in rows:
            results = [row[solution[name]] if name in solution else "" for name in expressions]
            cells.append([sample, *values, *(row[index] for index in common), *results])
            numbers.append(number)
    header = [SAMPLE, *settings, *headings, *expressions]
    stated = {i: split_unit(name)[1] or units.get(name, "") for i, name in enumerate(header)}
    return Table(path, header, cells, numbers, ",", stated)


def _note(comments: list[str], key: str) -> str:
    """The value in a line such as "% Nodes: 101"."""
    found = (re.match(rf'% {key}[:,;\s"]+([^\s,;"]+)', line) for line in comments)
    return next((match[1] for match in found if match), "")


def _rows(path: Path, lines: list[tuple[int, str]], width: int) -> list[tuple[int, list[str]]]:
    rows = []
    for number, line in lines:
        if line and not line.startswith("%"):
            row = split(line, next((mark for mark in ";," if mark in line), " "))
            if len(row) != width:
                raise InputError(
                    f"{path}, line {number}: {len(row)} values where the header names {width}. "
                    "Export the file again, with a short variable for each expression."
                )
            rows.append((number, row))
    return rows
