"""Split delimited text into a header and columns, however a spreadsheet has saved it."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from latentno.errors import InputError, warn
from latentno.io.data.cells import HEAD, Table, is_gap, is_number, split, trimmed
from latentno.io.data.header import Line, find_header, is_comment

_DELIMITERS = (";", "\t", "|", ",", " ")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u200b": None, "\ufeff": None})

# The number of a line, and its cells.
Row = tuple[int, list[str]]


def parse_table(path: Path, text: str, names: Sequence[str]) -> Table:
    """The table in the text. `names` are those that its header is likely to hold."""
    numbered = list(enumerate(text.translate(_TYPOGRAPHY).split("\n"), start=1))
    lines = [(number, line) for number, line in numbered if line.strip(' \t;,|"\xa0')]
    head = [line for _, line in lines if not is_comment(line)][:HEAD]
    # Rows labelled "#1", "#2" may be all that there is to judge by.
    judged = head if len(head) > 1 else [*head, *(line for _, line in lines[-HEAD:])]
    delimiter = max(_DELIMITERS, key=lambda mark: (_merit(head, mark), _merit(judged, mark)))
    # A single column with decimal commas splits at the commas as well, unlike its header.
    if delimiter == "," and _is_one_column(path, head if len(head) > 1 else judged, names):
        delimiter = ";"
    header, units, start = find_header(lines, delimiter, names)
    rows = [
        (number, row)
        for number, row in _rows(path, lines[start:], delimiter, len(header))
        if row[0] not in header or trimmed(row) != header
    ]
    if not rows:
        raise InputError(f"{path}: there are no rows of numbers. Save the table with its values.")
    for number, line in numbered[rows[0][0] : rows[-1][0]]:
        if line.strip() and not line.strip(' \t;,|"\xa0'):
            warn(
                f"{path}, line {number}: a row of empty cells was skipped. If it stands for "
                "missing values, fill them in."
            )
            break
    # R leaves the column of row names out of the header.
    if header and all(len(trimmed(row)) == len(header) + 1 for _, row in rows):
        row_names = [row[0] for _, row in rows]
        if len(rows) > 2 and row_names == [str(row + 1) for row in range(len(rows))]:
            header = ["", *header]
    width = len(header) or max(len(trimmed(row)) for _, row in rows[:2])
    for number, row in rows:
        if len(row) < width or any(row[width:]):
            raise InputError(
                f"{path}, line {number}: {len(trimmed(row))} cells where the table has {width} "
                "columns. Give every row one cell per column, and remove any notes below."
            )
    cells = [row if len(row) == width else row[:width] for _, row in rows]
    return Table(path, header, cells, [number for number, _ in rows], delimiter, units)


def _rows(path: Path, lines: Sequence[Line], delimiter: str, width: int) -> list[Row]:
    """Without the comments. In a column of labels, though, "#1" is one more label.

    Any other comment that has the cells of a row is pointed out, whether it is kept or not.
    """
    rows = [(number, split(line, delimiter)) for number, line in lines if not is_comment(line)]
    if len(rows) == len(lines):
        return rows
    alike = []
    for number, line in (entry for entry in lines if is_comment(entry[1])):
        cells = split(re.sub(r"^\s*([#%])\s+", r"\1", line), delimiter)
        values = cells[1:] or [cells[0].lstrip("#%")]
        fits = len(cells) in (width, *(len(row) for _, row in rows[:1]))
        if fits and 2 * sum(is_number(cell) or is_gap(cell) for cell in values) >= len(values):
            alike.append((number, cells))
    if not alike:
        return rows
    is_labelled = width > 1 and not any(is_number(row[0]) for _, row in rows[:HEAD])
    doubtful = [number for number, cells in alike if not (is_labelled and cells[0][1:].isdigit())]
    if doubtful:
        taken = "a row with a label" if is_labelled else "a comment, and skipped"
        cure = "If it is a comment, delete it" if is_labelled else "If it is data, remove its mark"
        more = f" (and {len(doubtful) - 1} more)" if doubtful[1:] else ""
        warn(f"{path}, line {doubtful[0]}{more}: this was taken for {taken}. {cure}.")
    return sorted(rows + alike) if is_labelled else rows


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
