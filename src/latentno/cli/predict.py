"""The commands that run a trained model: predict and evaluate."""

from pathlib import Path
from typing import Annotated

import typer

from latentno.cli.options import (
    At,
    InputsFile,
    Json,
    Map,
    OutFile,
    RunFolder,
    load_model,
    parse_points,
)
from latentno.cli.output import print_result


def predict(
    run: RunFolder,
    out: OutFile,
    inputs: InputsFile = None,
    at: At = None,
    uncertainty: Annotated[
        bool, typer.Option("--uncertainty", help="Add error_bound and <unknown>_std.")
    ] = False,
    fallback: Annotated[
        float | None,
        typer.Option(metavar="TOLERANCE", help="Solve the samples whose error bound is above it."),
    ] = None,
    mapping: Map = None,
    as_json: Json = False,
) -> None:
    """Predict the unknowns for the inputs in a file."""
    from latentno.api.files import open_inputs, write_results
    from latentno.api.prediction import Prediction

    wanted, model = parse_points(at), load_model(run)
    with open_inputs(inputs, model.problem, mapping or ()) as data:
        points = model._surrogate.coordinates((data.coordinates if data else {}) | wanted)
        prediction = Prediction(model._trust, points, uncertainty, fallback)
        count = write_results(
            model.problem, (data, inputs), points, prediction, out, added=prediction.added
        )
    prediction.finish()
    solved = {"solved": prediction.solved} if fallback else {}
    print_result({"samples": count, **solved, "out": out}, as_json)


def evaluate(
    run: RunFolder,
    data: Annotated[
        Path | None, typer.Option(help="Trajectories to compare with, in place of the solver's.")
    ] = None,
    mapping: Map = None,
    as_json: Json = False,
) -> None:
    """Measure a model's error."""
    from latentno.analysis.check.validation import warn_of
    from latentno.api.evaluate import evaluate

    result = evaluate(load_model(run)._surrogate, data, mapping or ())
    warn_of(result)
    print_result(result, as_json)
