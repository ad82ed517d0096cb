"""The command that recovers inputs from measurements."""

from pathlib import Path
from typing import Annotated

import typer

from latentno.cli.options import Json, Map, OutFile, RunFolder, load_model
from latentno.cli.output import print_result


def calibrate(
    run: RunFolder,
    measurements: Annotated[
        Path, typer.Argument(metavar="MEASUREMENTS", help="A table with a row per measurement.")
    ],
    out: OutFile,
    noise: Annotated[
        float | None,
        typer.Option(
            help="The noise's standard deviation, in the measured units. "
            "Without it: from <name>_std columns, or else estimated."
        ),
    ] = None,
    mapping: Map = None,
    as_json: Json = False,
) -> None:
    """Recover the inputs from noisy measurements."""
    from latentno.api.calibrate import calibrate_file

    model = load_model(run)
    summary = calibrate_file(model.trust, model.metrics, measurements, out, noise, mapping or ())
    print_result(summary, as_json)
