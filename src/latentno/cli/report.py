"""The report command."""

from pathlib import Path
from typing import Annotated

import typer

from latentno.cli.options import Json, RunFolder
from latentno.cli.output import print_result


def report(
    run: RunFolder,
    out: Annotated[
        Path | None, typer.Option(help="The page to write. Default: RUN/report.html.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Write one offline HTML page about a model."""
    from latentno._xla.compilation import use_disk_cache
    from latentno.api.report import write_report

    use_disk_cache()
    print_result(write_report(run, out), as_json)
