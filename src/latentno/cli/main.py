"""The `latentno` command. Each command imports the library only when it runs."""

import sys
import warnings
from typing import Annotated, Any, NoReturn

import typer

from latentno import __version__
from latentno.cli import calibrate, design, export, predict, problems, report, study, train
from latentno.errors import ComputationError, InputError, LatentnoWarning

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    problems.problems,
    problems.check,
    train.train,
    predict.predict,
    predict.evaluate,
    problems.sample,
    problems.solve,
    report.report,
    export.export,
    calibrate.calibrate,
    design.explore,
    design.optimize,
    design.sensitivity,
):
    app.command()(command)
app.add_typer(study.app, name="study")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"latentno {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Train fast, differentiable surrogates of PDEs from the equation alone."""


def _say(kind: str, message: object) -> None:
    """The user's text may be quoted in it, so control characters are spelled out."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(message))
    print(f"{kind}: {text}", file=sys.stderr)


def _fail(message: object, status: int) -> NoReturn:
    _say("error", message)
    sys.exit(status)


def main(arguments: list[str] | None = None) -> None:
    said: set[str] = set()

    def show_warning(message: Any, *details: Any, **more: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", LatentnoWarning)
        warnings.showwarning = show_warning
        try:
            app(arguments, prog_name="latentno")
        except InputError as error:
            _fail(error, 2)
        except (ComputationError, OSError) as error:
            _fail(error, 1)
        except MemoryError:
            _fail("out of memory. Ask for fewer samples or points, or write .h5 or .nc.", 1)
