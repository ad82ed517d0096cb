"""Shows how long work is going: a bar on a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from latentno.discretisation.base import Report

_LINE_SECONDS = 10


@contextmanager
def progress_display(shown: bool, quiet_seconds: float = 0) -> Iterator[Report]:
    """Nothing appears before the first report that comes after the `quiet_seconds`."""
    with ExitStack() as stack:
        begins, show = time.monotonic() + quiet_seconds, None

        def report(fraction: float, text: str) -> None:
            nonlocal show
            if shown and time.monotonic() >= begins:
                show = show or (stack.enter_context(_bar()) if sys.stderr.isatty() else _lines())
                show(fraction, text)

        yield report


@contextmanager
def _bar() -> Iterator[Report]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    words = TextColumn("{task.description}", markup=False)
    columns = (BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), words)
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as bar:
        task = bar.add_task("", total=1)
        yield lambda fraction, text: bar.update(task, completed=fraction, description=text)


def _lines() -> Report:
    """A line every few seconds, and whenever the first word changes."""
    last, kind = 0.0, ""

    def print_line(fraction: float, text: str) -> None:
        nonlocal last, kind
        if time.monotonic() - last >= _LINE_SECONDS or text.partition(" ")[0] != kind:
            last, kind = time.monotonic(), text.partition(" ")[0]
            print(f"{fraction:4.0%}  {text}", file=sys.stderr, flush=True)

    return print_line
