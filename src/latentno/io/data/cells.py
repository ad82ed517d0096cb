"""The cells of a table, and the numbers in them."""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError, warn
from latentno.io.data.units import split_unit

# The header is looked for, and the delimiter judged, on this many lines.
HEAD = 200
_GAPS = {"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"}
_NUMBER = re.compile(r"[+-]?((\d[\d.,]*|[.,]\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^)\]]*[)\]])?)')


@dataclass(frozen=True)
class Table:
    """Cells as text. `header` is empty if there is none; `lines` numbers the rows in the file.

    `units` are those that the file states apart from the header, by column.
    """

    path: Path
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    lines: Sequence[int]
    delimiter: str
    units: Mapping[int, str] = field(default_factory=dict)

    def unit(self, column: int) -> str:
        return self.units.get(column) or split_unit(self.header[column])[1]

    def holds_numbers(self, column: int) -> bool:
        return any(is_number(row[column]) for row in self.rows[:HEAD])

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def column(self, name: str) -> int:
        if self.header.count(name) > 1:
            raise InputError(f'{self.path}: two columns are named "{name}". Rename one of them.')
        return self.header.index(name)

    def where(self, row: int, column: int) -> str:
        name = f'"{self.header[column]}"' if self.header else column + 1
        return f"{self.path}, line {self.lines[row]}, column {name}"

    def numbers(self, column: int, *, gaps: bool = False) -> NDArray[np.float64]:
        """A column of finite numbers; with `gaps`, an empty cell is NaN."""
        cells = self.cells(column)
        self._check_marks(cells, column)
        try:
            values = np.array(cells, dtype=float)
        except ValueError:
            values = np.array([self._number(row, column) for row in range(len(cells))])
        bad = np.isinf(values) if gaps else ~np.isfinite(values)
        if bad.any():
            row = int(bad.argmax())
            found = f'"{cells[row]}" is not a finite number' if cells[row] else "the cell is empty"
            raise InputError(f"{self.where(row, column)}: {found}. Fill it in or remove the row.")
        return values

    def _number(self, row: int, column: int) -> float:
        cell = self.rows[row][column]
        if is_gap(cell):
            return np.nan
        try:
            return to_number(cell)
        except ValueError:
            raise InputError(
                f'{self.where(row, column)}: "{cell}" is not a number. Write a plain number, '
                "with no unit and no thousands separator."
            ) from None

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that the first rows use in a way that cannot separate thousands."""
        cells = (cell for row in self.rows[:HEAD] for cell in row)
        sure = "".join(cell for cell in cells if is_number(cell) and not _GROUPED.fullmatch(cell))
        return {mark for mark in ".," if mark in sure}

    def _check_marks(self, cells: Sequence[str], column: int) -> None:
        text = "".join(cells)
        for mark, other in (",.", ".,"):
            if mark not in text or (mark == "." and self.delimiter == ","):
                continue
            marked = [row for row, cell in enumerate(cells) if mark in cell]
            if not all(_GROUPED.fullmatch(cells[row]) for row in marked):
                continue
            said = f'{self.where(marked[0], column)}: the "{mark}" in "{cells[marked[0]]}"'
            if other in text or other in self._decimal_marks:
                raise InputError(
                    f"{said} may separate thousands or decimals. Save the file with one "
                    "decimal mark and no thousands separators."
                )
            if mark not in self._decimal_marks and (mark == "," or self.delimiter == ";"):
                warn(f"{said} was read as a decimal mark. If it separates thousands, remove it.")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_gap(cell: str) -> bool:
    """Whether it is one of the ways to write that there is no value."""
    return cell.lower() in _GAPS


def to_number(cell: str) -> float:
    """The number in a cell, which may have a decimal comma or a Fortran exponent."""
    return float(cell.lower().replace(",", ".").replace("d", "e"))


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [quoted or word for quoted, word in _WORD.findall(line)]
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().strip('"') for cell in cells]


def trimmed(row: list[str]) -> list[str]:
    """Without the empty cells at its end."""
    return row[: max((index + 1 for index, cell in enumerate(row) if cell), default=0)]
