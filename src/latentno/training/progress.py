"""Shows how a training is going: a bar on a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Called with the share that is done, and a few words.
Report = Callable[[float, str], None]
_LINE_SECONDS = 10


@contextmanager
def progress_display(shown: bool) -> Iterator[Report]:
    if not shown:
        yield lambda fraction, text: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import (
            BarColumn,
            Progress,
            TaskProgressColumn,
            TextColumn,
            TimeElapsedColumn,
        )

        words = TextColumn("{task.description}", markup=False)
        columns = (BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), words)
        with Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as bar:
            task = bar.add_task("", total=1)
            yield lambda fraction, text: bar.update(task, completed=fraction, description=text)
    else:
        last, kind = 0.0, ""

        def print_line(fraction: float, text: str) -> None:
            nonlocal last, kind
            if time.monotonic() - last >= _LINE_SECONDS or text.split()[0] != kind:
                last, kind = time.monotonic(), text.split()[0]
                print(f"{fraction:4.0%}  {text}", file=sys.stderr, flush=True)

        yield print_line
