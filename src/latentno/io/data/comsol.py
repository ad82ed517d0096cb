"""COMSOL's spreadsheet export: one row per node, one column per expression and time."""

import re
from pathlib import Path

from latentno.errors import InputError
from latentno.io.data.delimited import Table, split
from latentno.io.data.names import SAMPLE

_SETTING = r"([^\s,;=\"]+)=([-+]?[\d.]+(?:[eE][-+]?\d+)?)"
_COLUMN = re.compile(
    rf"(?P<name>[^\s,;\"]+)(?: \([^@]*?\))? @ (?:\d+: )?(?P<settings>{_SETTING}(?:, {_SETTING})*)"
)


def parse_comsol(path: Path, text: str) -> Table | None:
    """The export as a table with one row per node and time, or None if the text is not one."""
    if not text.lstrip().startswith("%"):
        return None
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), start=1)]
    comments = [line for _, line in lines if line.startswith("%")]
    if "% Grid" in comments or "% Coordinates" in comments:
        raise InputError(f'{path}: export from COMSOL again, with the data format "Spreadsheet".')
    columns = list(_COLUMN.finditer(comments[-1]))
    if not columns:
        return None
    coordinates = re.sub(r"\(.*?\)|[%,;]", " ", comments[-1][: columns[0].start()])
    axes = coordinates.replace('"', " ").lower().split()
    rows = _rows(path, lines, len(axes) + len(columns))
    nodes = re.search(r"^% Nodes\W+(\d+)", text, re.MULTILINE)
    if not rows or (nodes and int(nodes[1]) != len(rows)):
        raise InputError(
            f"{path}: {len(rows)} rows, but the header promises {nodes[1] if nodes else 'some'}. "
            "Export the file again."
        )

    solutions: dict[tuple[tuple[str, str], ...], dict[str, int]] = {}
    for index, column in enumerate(columns, start=len(axes)):
        solution = solutions.setdefault(tuple(re.findall(_SETTING, column["settings"])), {})
        if solution.setdefault(column["name"], index) != index:
            raise InputError(f'{path}: "{column[0]}" appears twice. Export each column once.')
    expressions = list(dict.fromkeys(column["name"] for column in columns))
    settings = list(dict.fromkeys(name for solution in solutions for name, _ in solution))

    # Each combination of swept parameters is one sample.
    samples: dict[tuple[str, ...], int] = {}
    cells, numbers = [], []
    for pairs, solution in solutions.items():
        values = [dict(pairs).get(name, "") for name in settings]
        swept = tuple(value for name, value in pairs if name not in ("t", "Time"))
        sample = str(samples.setdefault(swept, len(samples)))
        for number, row in rows:
            results = [row[solution[name]] if name in solution else "" for name in expressions]
            cells.append([sample, *values, *row[: len(axes)], *results])
            numbers.append(number)
    return Table(path, [SAMPLE, *settings, *axes, *expressions], cells, numbers, ",")


def _rows(path: Path, lines: list[tuple[int, str]], width: int) -> list[tuple[int, list[str]]]:
    rows = []
    for number, line in lines:
        if line and not line.startswith("%"):
            row = split(line, next((mark for mark in ";," if mark in line), " "))
            if len(row) != width:
                raise InputError(
                    f"{path}, line {number}: {len(row)} values where the header names {width}. "
                    "Export the file again."
                )
            rows.append((number, row))
    return rows
