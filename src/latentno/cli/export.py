"""The export command."""

from pathlib import Path
from typing import Annotated

import typer

from latentno.cli.options import At, Json, Only, Point, Points, RunFolder, load_model, parse_points
from latentno.cli.output import print_result


def export(
    run: RunFolder,
    out: Annotated[Path, typer.Option(help="The .onnx file to write.")],
    at: At = None,
    point: Point = None,
    points: Points = None,
    only: Only = None,
    as_json: Json = False,
) -> None:
    """Write a model as ONNX, to run without JAX."""
    from latentno.api.export import export
    from latentno.cli import request

    asked, model = parse_points(at), load_model(run)
    asked |= request.listed_points(model.problem, point, points)
    print_result(export(model.surrogate, out, asked, request.parse_only(only)), as_json)
