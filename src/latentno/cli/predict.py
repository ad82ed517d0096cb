"""The commands that run a trained model: predict and evaluate."""

from pathlib import Path
from typing import Annotated

import typer

from latentno.cli.options import (
    At,
    Input,
    InputsFile,
    Json,
    Map,
    Only,
    OutFile,
    Point,
    Points,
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
    point: Point = None,
    points: Points = None,
    only: Only = None,
    values: Input = None,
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
    """Predict the unknowns and the outputs."""
    from latentno.api.files import open_inputs, write_results
    from latentno.api.prediction import Prediction
    from latentno.cli import request

    asked, model = parse_points(at), load_model(run)
    problem, surrogate = model.problem, model.surrogate
    asked |= request.listed_points(problem, point, points)
    with open_inputs(inputs, problem, mapping or (), request.parse_inputs(values, problem)) as data:
        places = request.wanted_places(problem, data.coordinates if data else {}, asked)
        where = surrogate.where(places, request.parse_only(only))
        prediction = Prediction(model.trust, where, uncertainty, fallback)
        mesh = surrogate.discretisation.mesh
        count = write_results(
            problem, (data, inputs), where, prediction, out, added=prediction.added, mesh=mesh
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

    surrogate = load_model(run).surrogate
    result = evaluate(surrogate, data, mapping or ())
    warn_of(result)
    print_result(result, as_json)
