"""A word now and then while a long file is gone through."""

import sys
import time
from collections.abc import Iterator, Sequence

# Nothing is said for this long, and then once in every such span.
_SECONDS = 5.0


def with_progress(parts: Sequence[slice], doing: str) -> Iterator[slice]:
    """The runs of samples, with a line on standard error when they take long."""
    last = time.monotonic()
    for part in parts:
        if time.monotonic() - last >= _SECONDS:
            last, count = time.monotonic(), parts[-1].stop
            line = f"{part.start / count:4.0%}  {doing}: {part.start:,} of {count:,} samples"
            print(line, file=sys.stderr, flush=True)
        yield part
