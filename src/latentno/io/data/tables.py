"""A text file as a table, whichever program wrote it."""

from latentno.io.data.cells import Table
from latentno.io.data.comsol import parse_comsol
from latentno.io.data.delimited import parse_table
from latentno.io.data.names import Names
from latentno.problem.text import read_text


def read_table(names: Names) -> Table:
    """The table in a CSV file or a COMSOL export."""
    text = read_text(names.path)
    return parse_comsol(names.path, text) or parse_table(names.path, text, names.spellings())
