"""Split delimited text into a header and columns, however a spreadsheet has saved it."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError, warn
from latentno.io.data.names import resembles

_DELIMITERS = (";", "\t", "|", ",", " ")
# "#DIV/0!" and "#N/A" are the cells of a spreadsheet, not comments.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")
# The header is looked for, and the delimiter judged, on this many lines.
_HEAD = 200
_GAPS = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_NUMBER = re.compile(r"[+-]?((\d[\d.,]*|[.,]\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^)\]]*[)\]])?)')
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u200b": None, "\ufeff": None})


@dataclass(frozen=True)
class Table:
    """Cells as text. `header` is empty if there is none; `lines` numbers the rows in the file."""

    path: Path
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    lines: Sequence[int]
    delimiter: str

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
        if cell.lower() in _GAPS:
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
        cells = (cell for row in self.rows[:_HEAD] for cell in row)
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


def to_number(cell: str) -> float:
    """The number in a cell, which may have a decimal comma or a Fortran exponent."""
    return float(cell.lower().replace(",", ".").replace("d", "e"))


def parse_table(path: Path, text: str, names: Sequence[str]) -> Table:
    """The table in the text. `names` are those that its header is likely to hold."""
    numbered = enumerate(text.translate(_TYPOGRAPHY).split("\n"), start=1)
    lines = [(number, line) for number, line in numbered if line.strip(' \t;,|"\xa0')]
    head = [line for _, line in lines if not _is_comment(line)][:_HEAD]
    delimiter = max(_DELIMITERS, key=lambda candidate: _merit(head, candidate))
    # A single column with decimal commas splits at the commas as well, unlike its header.
    if delimiter == "," and _is_one_column(path, head, names):
        delimiter = ";"
    header, start = _find_header(lines, delimiter, names)
    body = [(number, line) for number, line in lines[start:] if not _is_comment(line)]
    rows = [(number, split(line, delimiter)) for number, line in body]
    rows = [
        (number, row) for number, row in rows if row[0] not in header or _trimmed(row) != header
    ]
    if not rows:
        raise InputError(f"{path}: there are no rows of numbers. Save the table with its values.")
    # R leaves the column of row names out of the header.
    if header and all(len(_trimmed(row)) == len(header) + 1 for _, row in rows):
        row_names = [row[0] for _, row in rows]
        if len(rows) > 2 and row_names == [str(row + 1) for row in range(len(rows))]:
            header = ["", *header]
    width = len(header) or max(len(_trimmed(row)) for _, row in rows[:2])
    for number, row in rows:
        if len(row) < width or any(row[width:]):
            raise InputError(
                f"{path}, line {number}: {len(_trimmed(row))} cells where the table has {width} "
                "columns. Give every row one cell per column, and remove any notes below."
            )
    cells = [row if len(row) == width else row[:width] for _, row in rows]
    return Table(path, header, cells, [number for number, _ in rows], delimiter)


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [quoted or word for quoted, word in _WORD.findall(line)]
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().strip('"') for cell in cells]


def _is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((index + 1 for index, cell in enumerate(row) if cell), default=0)]


def _merit(lines: Iterable[str], delimiter: str) -> float:
    """The share of cells that are numbers, summed over the lines that the delimiter cuts."""
    rows = (split(line, delimiter) for line in lines)
    filled = ([cell for cell in row if cell] for row in rows if len(row) > 1)
    return sum(sum(map(is_number, row)) / len(row) for row in filled if row)


def _is_one_column(path: Path, lines: Sequence[str], names: Sequence[str]) -> bool:
    values = [line.strip() for line in lines if is_number(line.strip())]
    words = [line.strip() for line in lines if not any(map(is_number, split(line, ",")))]
    if len(values) + len(words) < len(lines) or not all(
        value.count(",") <= 1 and "." not in value for value in values
    ):
        return False
    if not words:
        raise InputError(
            f'{path}: "{values[0]}" may be one number or two. Add a header line with the name '
            f"of each column, from: {', '.join(names)}."
        )
    return "," not in words[-1]


def _find_header(
    lines: Sequence[tuple[int, str]], delimiter: str, names: Sequence[str]
) -> tuple[list[str], int]:
    """The header, if there is one, and the index of the first line below it."""
    comments = [_is_comment(line) for _, line in lines[:_HEAD]]
    rows = [
        split(line.lstrip("#% ") if comment else line, delimiter)
        for (_, line), comment in zip(lines, comments, strict=False)
    ]
    widths = Counter(len(row) for row, comment in zip(rows, comments, strict=True) if not comment)
    width = max(widths, key=lambda length: (widths[length], length), default=0)

    def is_data(index: int) -> bool:
        filled = [cell for cell in rows[index] if cell]
        numbers = sum(map(is_number, filled))
        if comments[index] or not numbers:
            return False
        if len(filled) == 2 and not is_number(filled[0]) and width > 2:
            return False  # "Run,17" above the table
        return numbers == len(filled) or (len(rows[index]) == width and 2 * numbers >= len(filled))

    def known(index: int) -> int:
        words = {cell for cell in rows[index] if cell and not is_number(cell)}
        return sum(any(resembles(word, name) for word in words) for name in names)

    start = next((index for index in range(len(rows)) if is_data(index)), len(rows))
    above = [index for index in range(start) if len(rows[index]) >= width - 1]
    named = max(reversed(above), key=known, default=None)
    if named is not None and known(named):
        # A row of units may follow the names.
        units = named + 2 == start and not any(map(is_number, rows[named + 1]))
        return _trimmed(rows[named]), start if units else named + 1
    for index in range(start, len(rows)):
        numbers = [is_number(cell) for cell in rows[index] if cell]
        if all(numbers) and len(rows[index]) == width:
            break
        if not any(numbers) and known(index) and len(rows[index]) == width:
            return _trimmed(rows[index]), index + 1  # What came before was "Run,17".
    if start == len(rows):
        return [], len(lines)
    if start and not comments[start - 1] and len(rows[start - 1]) == width:
        header = _trimmed(rows[start - 1])
        if len(header) == len(_trimmed(rows[start])):
            return header, start
    if _is_numbered_header(rows[start:], names):
        return _trimmed(rows[start]), start + 1
    return [], start


def _is_numbered_header(rows: Sequence[list[str]], names: Sequence[str]) -> bool:
    """Whether the first row is like ",0,1,2" or "x,0,0.5,1", above a column of row labels."""
    corner, *points = _trimmed(rows[0])
    if any(resembles(corner, name) for name in names):
        return all(map(is_number, points))
    counted = points == [str(index) for index in range(len(points))]
    labelled = all(row[0].isdigit() or not is_number(row[0]) for row in rows[1:])
    return not corner and counted and labelled
