"""The study commands."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from latentno.cli.options import Json, Map, Preset, ProblemName, Set
from latentno.cli.output import print_result
from latentno.errors import InputError

if TYPE_CHECKING:
    from latentno.studies.folder import Outcome
    from latentno.studies.trainings import Setup

app = typer.Typer(
    help="Repeat one of the paper's studies. The same command goes on with an unfinished one.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

Out = Annotated[Path, typer.Option("--out", help="The folder to keep the study in.")]
Source = Annotated[
    str, typer.Argument(metavar="RUN|PROBLEM", help="A run, or a problem to train first.")
]
Steps = Annotated[int | None, typer.Option("--steps", help="The steps of each training.")]
Minutes = Annotated[float | None, typer.Option("--minutes", help="The minutes of each training.")]
Seeds = Annotated[int, typer.Option("--seeds", min=1, max=1000, help="How many seeds, from 0.")]
Models = Annotated[str, typer.Option("--models", help="The models to compare.")]


@app.command()
def accuracy(
    problem: ProblemName,
    out: Out,
    models: Models = "latent,vanilla",
    n_train: Annotated[str, typer.Option(help="Numbers of labelled trajectories.")] = "0,100,200",
    seeds: Seeds = 5,
    data: Annotated[
        Path | None, typer.Option(help="Take labels from here, not the solver.")
    ] = None,
    mapping: Map = None,
    preset: Preset = None,
    steps: Steps = None,
    minutes: Minutes = None,
    assignments: Set = None,
    as_json: Json = False,
) -> None:
    """Error and cost for each model, number of labels and seed."""
    from latentno.studies.accuracy import accuracy

    labels = {"data": data, "mapping": mapping or ()}
    setup = _setup(problem, preset, assignments, steps=steps, minutes=minutes, **labels)
    counts = _numbers("--n-train", n_train)
    _run(lambda: accuracy(setup, out, _words("--models", models), counts, seeds), as_json)


@app.command()
def latent_size(
    problem: ProblemName,
    out: Out,
    sizes: Annotated[str, typer.Option(help="The latent sizes to try.")] = "1,2,4,9,16,32",
    seeds: Seeds = 1,
    preset: Preset = None,
    steps: Steps = None,
    minutes: Minutes = None,
    assignments: Set = None,
    as_json: Json = False,
) -> None:
    """Error against the size of the latent state."""
    from latentno.studies.latent_size import latent_size

    setup = _setup(problem, preset, assignments, steps=steps, minutes=minutes)
    _run(lambda: latent_size(setup, out, _numbers("--sizes", sizes), seeds), as_json)


@app.command()
def scaling(
    problem: ProblemName,
    out: Out,
    models: Models = "latent,vanilla",
    sweeps: Annotated[
        str | None,
        typer.Option(help="square (times and points grow), space (points grow), or both."),
    ] = None,
    sizes: Annotated[
        str | None, typer.Option(help="Points along each axis. Default: 8,16,32,...")
    ] = None,
    gigabytes: Annotated[float, typer.Option(help="A case that needs more is out of memory.")] = 16,
    seconds: Annotated[float, typer.Option(help="A case that takes longer is too slow.")] = 120,
    preset: Preset = None,
    assignments: Set = None,
    as_json: Json = False,
) -> None:
    """Time and peak memory of a step as the collocation points grow."""
    from latentno.studies.scaling import scaling

    setup, kinds = _setup(problem, preset, assignments), _words("--models", models)
    names = None if sweeps is None else _words("--sweeps", sweeps)
    points = None if sizes is None else _numbers("--sizes", sizes)
    _run(lambda: scaling(setup, out, kinds, names, points, gigabytes, seconds), as_json)


@app.command()
def latent_dynamics(
    source: Source,
    out: Out,
    preset: Preset = None,
    steps: Steps = None,
    minutes: Minutes = None,
    assignments: Set = None,
    as_json: Json = False,
) -> None:
    """The latent state over time, and its first two principal components."""
    from latentno.studies.one_model import latent_dynamics

    setup = _setup(source, preset, assignments, steps=steps, minutes=minutes)
    _run(lambda: latent_dynamics(setup, out), as_json)


@app.command()
def break_even(
    source: Source,
    out: Out,
    preset: Preset = None,
    steps: Steps = None,
    minutes: Minutes = None,
    assignments: Set = None,
    as_json: Json = False,
) -> None:
    """After how many samples a training has paid, against the solver at equal error."""
    from latentno.studies.one_model import break_even

    setup = _setup(source, preset, assignments, steps=steps, minutes=minutes)
    _run(lambda: break_even(setup, out), as_json)


def _setup(problem: str, preset: str | None, assignments: list[str] | None, **more: Any) -> "Setup":
    from latentno.models.settings import parse_assignments
    from latentno.studies.trainings import Setup

    return Setup(problem, preset, parse_assignments(assignments or ()), **more)


def _words(option: str, text: str) -> list[str]:
    words = [word.strip() for word in text.split(",")]
    if not all(words):
        raise InputError(f'{option} "{text}": give one or more values, with commas between.')
    return list(dict.fromkeys(words))


def _numbers(option: str, text: str) -> list[int]:
    words = _words(option, text)
    if not all(word.isdecimal() and len(word) < 10 for word in words):
        raise InputError(f'{option} "{text}": give whole numbers with commas between, e.g. 8,16.')
    return sorted(set(map(int, words)))


def _run(study: Callable[[], "Outcome"], as_json: bool) -> None:
    from latentno._xla.compilation import use_disk_cache

    use_disk_cache()
    try:
        result, table = study()
    except KeyboardInterrupt as stop:
        print("stopped. The same command goes on from here.", file=sys.stderr)
        raise typer.Exit(128 + getattr(stop, "signal_number", 2)) from None
    if as_json:
        print_result(result, as_json)
    else:
        print(f"{table}\n\nThe result, this table and the figure are in {result['out']}.")
