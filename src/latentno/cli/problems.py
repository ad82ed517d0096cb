"""The commands that need a problem and no model: problems, check, sample and solve."""

from pathlib import Path
from typing import Annotated

import typer

from latentno.cli.options import (
    At,
    Input,
    InputsFile,
    Json,
    Kind,
    Map,
    Only,
    OutFile,
    Point,
    Points,
    Preset,
    ProblemName,
    Set,
    parse_points,
)
from latentno.cli.output import print_result
from latentno.errors import InputError, suggestion
from latentno.problem.files import built_in_problems

# A solve shows its progress only once it has taken this long.
_QUIET_SECONDS = 3


def problems(
    name: Annotated[str | None, typer.Argument(help="Print this problem's file.")] = None,
    as_json: Json = False,
) -> None:
    """List the built-in problems, or print one to start from."""
    texts = {key: path.read_text("utf-8") for key, path in built_in_problems().items()}
    if name is None:
        titles = {key: text.splitlines()[0].removeprefix("# ") for key, text in texts.items()}
        print_result({"problems": titles} if as_json else titles, as_json)
    elif name not in texts:
        raise InputError(f'there is no built-in problem "{name}". {suggestion(name, texts)}')
    elif as_json:
        print_result({"name": name, "text": texts[name]}, as_json)
    else:
        print(texts[name], end="")


def check(
    problem: ProblemName,
    model: Kind = None,
    preset: Preset = None,
    assignments: Set = None,
    picture: Annotated[
        Path | None, typer.Option(help="Draw the shape, with its regions and faces, in this .png.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Say how a problem was understood, and the sizes chosen."""
    from latentno.api.configure import choose_settings, overrides_from
    from latentno.io.problem_files import load_problem
    from latentno.models.settings import parse_assignments
    from latentno.problem.schema import located

    loaded = load_problem(problem)
    overrides = overrides_from(parse_assignments(assignments or ()), model)
    settings = choose_settings(loaded, overrides, preset)

    from latentno.api.describe import check

    with located(problem):
        print_result(check(loaded, settings, picture, with_idle=as_json), as_json)


def sample(
    problem: ProblemName,
    count: Annotated[int, typer.Option(help="How many samples.")],
    out: OutFile,
    seed: Annotated[int, typer.Option(help="The same seed gives the same samples.")] = 0,
    as_json: Json = False,
) -> None:
    """Draw inputs from the priors."""
    from latentno.api.files import write_samples
    from latentno.io.problem_files import load_problem

    write_samples(load_problem(problem), count, seed, out)
    print_result({"samples": count, "out": out}, as_json)


def solve(
    problem: ProblemName,
    out: OutFile,
    inputs: InputsFile = None,
    at: At = None,
    point: Point = None,
    points: Points = None,
    only: Only = None,
    values: Input = None,
    tolerance: Annotated[
        float | None,
        typer.Option(
            help="The relative L2 error to meet, or fail. Default aim: 1e-5; 1e-3 on a mesh."
        ),
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="For each batch of samples; inf lifts it. Default: 120."
        ),
    ] = None,
    mapping: Map = None,
    as_json: Json = False,
) -> None:
    """Solve with the reference solver."""
    from latentno.api.files import open_inputs, write_results
    from latentno.api.solve import Solving
    from latentno.cli import request
    from latentno.io.problem_files import load_problem
    from latentno.training.progress import progress_display

    loaded, asked = load_problem(problem), parse_points(at)
    asked |= request.listed_points(loaded, point, points)
    given, names = request.parse_inputs(values, loaded), request.parse_only(only)
    with (
        open_inputs(inputs, loaded, mapping or (), given) as data,
        progress_display(True, _QUIET_SECONDS) as report,
    ):
        places = request.wanted_places(loaded, data.coordinates if data else {}, asked)
        solving = Solving(loaded, places, names, tolerance, time_limit, report)
        mesh = solving.discretisation.mesh
        count = write_results(
            loaded, (data, inputs), solving.where, solving, out, with_inputs=True, mesh=mesh
        )
    solving.finish()
    print_result({"samples": count, "estimated_error": solving.solver.error, "out": out}, as_json)
