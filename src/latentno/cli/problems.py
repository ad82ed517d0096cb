"""The commands that need a problem and no model: problems, check, sample and solve."""

from typing import Annotated

import typer

from latentno.cli.options import (
    At,
    InputsFile,
    Json,
    Kind,
    Map,
    OutFile,
    Preset,
    ProblemName,
    Set,
    parse_points,
)
from latentno.cli.output import print_result
from latentno.errors import InputError, suggestion
from latentno.problem.files import built_in_problems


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

    from latentno.api.describe import describe
    from latentno.recipes.factory import plan_for

    with located(problem):
        print_result(describe(loaded, plan_for(loaded, settings), with_idle=as_json), as_json)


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
    tolerance: Annotated[
        float | None,
        typer.Option(help="The relative L2 error to meet, or fail. Without it: aim at 1e-5."),
    ] = None,
    mapping: Map = None,
    as_json: Json = False,
) -> None:
    """Solve with the reference solver."""
    from latentno.api.files import open_inputs, write_results
    from latentno.discretisation.spectral.solver.solve import Solver
    from latentno.io.problem_files import load_problem

    loaded, wanted = load_problem(problem), parse_points(at)
    with open_inputs(inputs, loaded, mapping or ()) as data:
        points = loaded.coordinates((data.coordinates if data else {}) | wanted)
        solver = Solver(loaded, points, tolerance)
        count = write_results(
            loaded, (data, inputs), points, lambda values, _: solver(values), out, with_inputs=True
        )
    solver.report_shortfall()
    print_result({"samples": count, "estimated_error": solver.error, "out": out}, as_json)
