"""The export command."""

from pathlib import Path
from typing import Annotated

import typer

from latentno.cli.options import At, Json, RunFolder, load_model, parse_points
from latentno.cli.output import print_result


def export(
    run: RunFolder,
    out: Annotated[Path, typer.Option(help="The .onnx file to write.")],
    at: At = None,
    as_json: Json = False,
) -> None:
    """Write a model as ONNX, to run without JAX."""
    from latentno.api.export import export

    points = parse_points(at)
    print_result(export(load_model(run).surrogate, out, points), as_json)
