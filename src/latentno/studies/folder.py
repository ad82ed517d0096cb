"""The folder of a study. Finished cases stay in it, so the same command takes up the rest."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from latentno.analysis.check.pictures import as_png
from latentno.errors import InputError
from latentno.io.runs.tensors import write_atomically, write_json

_REQUEST, _RESULT, _TABLE, _FIGURE = "request.json", "study.json", "table.md", "figure.png"


class Outcome(NamedTuple):
    """What a study found: as JSON holds it, and as a table in Markdown."""

    result: dict[str, Any]
    table: str


class StudyFolder:
    """`request` is all that the cases have in common; another request is refused."""

    def __init__(self, path: Path, name: str, request: Mapping[str, Any]) -> None:
        self.path, self._name = path, name
        wanted = json.loads(json.dumps({"study": name, **request}, default=str))
        stored = self.read(_REQUEST)
        if stored is None:
            self._create()
            write_json(path / _REQUEST, wanted)
        elif changed := [key for key, value in wanted.items() if stored.get(key) != value]:
            raise InputError(
                f"{path} holds a study that differs in its {changed[0]}. Repeat that command to "
                "go on with it, or choose another folder."
            )

    def _create(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{self.path}: cannot be a study folder ({error.strerror}).") from None
        for name in (_RESULT, _TABLE, _FIGURE):
            if (self.path / name).exists():
                raise InputError(f"{self.path / name} would be replaced. Choose another folder.")

    def read(self, name: str) -> dict[str, Any] | None:
        if not (self.path / name).is_file():
            return None
        try:
            return dict(json.loads((self.path / name).read_bytes()))
        except (ValueError, TypeError):
            raise InputError(f"{self.path / name} is damaged. Delete it, and run again.") from None

    def finish(self, result: Mapping[str, Any], table: str, figure: Figure) -> Outcome:
        files = {"figure": str(self.path / _FIGURE), "out": str(self.path)}
        result = {"study": self._name, **result, **files}
        write_atomically(self.path / _FIGURE, as_png(figure))
        write_atomically(self.path / _TABLE, f"{table}\n".encode())
        write_json(self.path / _RESULT, result)
        return Outcome(result, table)


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """With even columns, so that it reads well on a terminal too."""
    lines = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    padded = ([cell.ljust(w) for cell, w in zip(line, widths, strict=True)] for line in lines)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in padded)


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)
