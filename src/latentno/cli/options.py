"""The arguments and options that several commands share."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from latentno.errors import InputError

if TYPE_CHECKING:
    from latentno.api.model import Model

_MAX_POINTS = 10**6

ProblemName = Annotated[
    str, typer.Argument(metavar="PROBLEM", help="A problem file, or a built-in name.")
]
RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="The folder of a training.")]
InputsFile = Annotated[
    Path | None, typer.Argument(metavar="INPUTS", help="A data file with the inputs.")
]
OutFile = Annotated[
    Path, typer.Option("--out", help="The file to write; its suffix sets the format.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
At = Annotated[
    list[str] | None,
    typer.Option("--at", metavar="AXIS=START:STOP:COUNT", help="Where results are wanted."),
]
Point = Annotated[
    list[str] | None,
    typer.Option("--point", metavar="X,Y,Z", help="A point at which results are wanted."),
]
Points = Annotated[
    Path | None, typer.Option("--points", metavar="FILE", help="A file of such points.")
]
Only = Annotated[
    list[str] | None,
    typer.Option("--only", metavar="NAME,...", help="Give just these unknowns and outputs."),
]
Input = Annotated[
    list[str] | None,
    typer.Option("--input", metavar="NAME=VALUE", help="An input's value, without a file."),
]
Map = Annotated[
    list[str] | None,
    typer.Option("--map", metavar="NAME=ARRAY:AXES", help="Name and axis order of a stored array."),
]
Kind = Annotated[str | None, typer.Option("--model", help="latent (default) or vanilla.")]
Preset = Annotated[
    str | None, typer.Option("--preset", help="paper: the networks and training as published.")
]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Override a model or training setting."),
]


def parse_points(texts: Sequence[str] | None) -> dict[str, Any]:
    """The points of each axis from texts such as "t=0:1:101" and "t=0.5"."""
    import numpy as np

    points = {}
    for text in texts or ():
        axis, _, rest = (part.strip() for part in text.replace("−", "-").partition("="))
        try:
            numbers = [float(part) for part in rest.split(":")]
        except ValueError:
            numbers = []
        if len(numbers) == 1:
            numbers = [numbers[0], numbers[0], 1.0]
        if len(numbers) != 3 or not all(map(math.isfinite, numbers)):
            raise InputError(f'--at "{text}": write AXIS=START:STOP:COUNT, or AXIS=VALUE.')
        start, stop, count = numbers
        if not (count.is_integer() and 1 + (start != stop) <= count <= _MAX_POINTS):
            raise InputError(
                f'--at "{text}": COUNT must be a whole number from 2 to {_MAX_POINTS:,}.'
            )
        if axis in points:
            raise InputError(f"--at: {axis} is given twice.")
        points[axis] = np.linspace(start, stop, int(count))
    return points


def parse_share(flag: str, text: str) -> float:
    """From "1e-3" or "0.1%"."""
    number = text.strip()
    try:
        return float(number.removesuffix("%")) / (100 if number.endswith("%") else 1)
    except ValueError:
        raise InputError(f'{flag} "{text}": write a relative error, as 1e-3 or 0.1%.') from None


def load_model(run: Path) -> "Model":
    from latentno._xla.compilation import use_disk_cache
    from latentno.api.model import load

    use_disk_cache()
    return load(run)
