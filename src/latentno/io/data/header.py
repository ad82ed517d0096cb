"""Where the header of a table is, among titles, comments and a row of units."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from latentno.io.data.cells import HEAD, is_gap, is_number, split, to_number, trimmed
from latentno.io.data.names import SAMPLE, numbered, resembles
from latentno.io.data.units import is_unit

# "#DIV/0!" and "#N/A" are the cells of a spreadsheet, not comments.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")

# The number of a line, and its text.
Line = tuple[int, str]


class Header(NamedTuple):
    """The names, if there are any; the units below them; the index of the first line of values."""

    names: list[str]
    units: dict[int, str]
    start: int


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def find_header(lines: Sequence[Line], delimiter: str, names: Sequence[str]) -> Header:
    """`names` are those that it is likely to hold."""
    comments = [is_comment(line) for _, line in lines[:HEAD]]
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
        stems = Counter(found.stem for word in words if (found := numbered(word)))
        words |= {stem for stem, count in stems.items() if count > 1}
        return sum(any(resembles(word, name) for word in words) for name in names)

    start = next((index for index in range(len(rows)) if is_data(index)), len(rows))
    above = [index for index in range(start) if len(rows[index]) >= width - 1]
    # Of rows that know equally many names, the last, unless it is the units of another.
    named = max(
        reversed(above),
        key=lambda index: (known(index), not (index and _units(rows[index - 1], rows[index]))),
        default=None,
    )
    if named is not None and known(named):
        units = _units(rows[named], rows[named + 1]) if named + 1 < start else {}
        return Header(trimmed(rows[named]), units, named + 1 + bool(units))
    for index in range(start, len(rows)):
        numbers = [is_number(cell) for cell in rows[index] if cell]
        if all(numbers) and len(rows[index]) == width:
            break
        if not any(numbers) and known(index) and len(rows[index]) == width:
            return Header(trimmed(rows[index]), {}, index + 1)  # What came before was "Run,17".
    if start == len(rows):
        return Header([], {}, len(lines))
    # Rows that failed may stand between a header of numbers and the first good one.
    first = start
    while first and not comments[first - 1] and len(rows[first - 1]) == width:
        if not any(cell and is_gap(cell) for cell in rows[first - 1]):
            if len(trimmed(rows[first - 1])) == len(trimmed(rows[start])):
                return Header(trimmed(rows[first - 1]), {}, first)
            break
        first -= 1
    body = [row for row, comment in zip(rows[first:], comments[first:], strict=True) if not comment]
    if _is_numbered_header(body, names):
        return Header(trimmed(rows[first]), {}, first + 1)
    return Header([], {}, first)


def _units(header: Sequence[str], row: Sequence[str]) -> dict[int, str]:
    """The row by column if it holds units, and nothing if it is a sample without values."""
    if len(row) < len(trimmed(list(header))):
        return {}
    for name, cell in zip(header, row, strict=False):
        is_label = not name or resembles(name, SAMPLE)
        if cell not in ("", "-") and (is_gap(cell) or not is_unit(cell)):
            return {}
        if is_label and cell[:1].isalpha() and not cell.lower().startswith("unit"):
            return {}
    # In "A,,," the letter is a label, not the ampere; and "-,-" may be a sample that failed.
    first_is_place = any(resembles(header[0], name) for name in (*"txyz", SAMPLE))
    if not first_is_place and not any(map(is_unit, row[1:] or row)):
        return {}
    return {
        column: cell[1:-1] if cell[:1] + cell[-1:] in ("()", "[]") else cell
        for column, cell in enumerate(row)
    }


def _is_numbered_header(rows: Sequence[list[str]], names: Sequence[str]) -> bool:
    """Whether the first row is like ",0,1,2" or "x,0,0.5,1", above a column of row labels.

    With an empty corner, as pandas writes it, one of the two must rise or fall steadily, and
    the other too unless it holds labels.
    """
    corner, *points = trimmed(rows[0])
    if not points or not all(map(is_number, points)):
        return False
    if any(resembles(corner, name) for name in names):
        return True
    labels = [row[0] for row in rows[1:]]
    is_labelled = all(label.isdigit() or not is_number(label) for label in labels)
    if corner:
        # Only an index that has a name puts text above a column of whole numbers.
        is_index = labels in ([str(first + n) for n in range(len(labels))] for first in (0, 1))
        is_named = not is_number(corner) and not is_gap(corner)
        return is_named and (is_index or not any(map(is_number, labels))) and _is_ruler(points)
    return _is_ruler(points) and (is_labelled or (len(labels) > 1 and _is_ruler(labels)))


def _is_ruler(cells: Sequence[str]) -> bool:
    """Whether they are numbers that only rise, or only fall."""
    try:
        steps = np.diff([to_number(cell) for cell in cells])
    except ValueError:
        return False
    return bool((steps > 0).all() or (steps < 0).all())
