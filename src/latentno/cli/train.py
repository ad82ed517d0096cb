"""The train command."""

import gc
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from latentno.cli.options import Json, Kind, Map, Preset, ProblemName, Set, parse_share
from latentno.cli.output import print_result

# When the process started, near enough: --minutes counts from there.
_STARTED = time.monotonic() - time.process_time()
# No part of the library has been imported by this time.
_LAUNCHED = time.time()


@contextmanager
def _lasting_objects() -> Iterator[None]:
    """Imports make many objects and little garbage, so the collector is to pass them over."""
    if "jax" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def train(
    problem: ProblemName,
    out: Annotated[Path, typer.Option(help="The folder to keep the run in.")],
    minutes: Annotated[
        float | None, typer.Option(help="Bound the whole command. Default: 2 in 1-D, else 4.")
    ] = None,
    steps: Annotated[int | None, typer.Option(help="Take this many steps instead.")] = None,
    prefer: Annotated[
        str | None, typer.Option(help="accuracy or speed. Default: a balance of the two.")
    ] = None,
    target: Annotated[
        str | None,
        typer.Option(metavar="ERROR", help="Stop at this error, as 1e-3 or 0.1%, at least cost."),
    ] = None,
    seed: Annotated[int | None, typer.Option(help="Default: 0.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the run in --out.")] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the run in --out.")
    ] = False,
    model: Kind = None,
    preset: Preset = None,
    data: Annotated[Path | None, typer.Option(help="Labelled trajectories to fit as well.")] = None,
    mapping: Map = None,
    assignments: Set = None,
    as_json: Json = False,
) -> None:
    """Train a surrogate, and check it against the solver."""
    share = None if target is None else parse_share("--target", target)
    with _lasting_objects():
        from latentno.io.problem_files import load_problem
        from latentno.models.settings import parse_assignments

        loaded, settings = load_problem(problem), parse_assignments(assignments or ())

        from latentno._xla.compilation import cache_folder, use_disk_cache
        from latentno.api.train import train
        from latentno.io.runs.cache import Cache
        from latentno.training.devices import is_writer
        from latentno.training.loop import Stopped

    use_disk_cache()
    folder = cache_folder()
    try:
        trained = train(
            loaded,
            out,
            minutes=minutes,
            steps=steps,
            seed=seed,
            resume=resume,
            overwrite=overwrite,
            model=model,
            preset=preset,
            data=data,
            mapping=mapping or (),
            settings=settings,
            prefer=prefer,
            target=share,
            _started=_STARTED,
            _cache=Cache(folder / "training", _LAUNCHED) if folder else None,
        )
    except Stopped as stop:
        print(stop, file=sys.stderr)
        raise typer.Exit(128 + stop.signal_number) from None
    if is_writer():
        print_result(trained.metrics | {"out": out}, as_json)
