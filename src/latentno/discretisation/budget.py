"""What a solver may spend, and how it tells of its progress."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

# The seconds after which `solve` gives up on a batch of samples, unless it is told otherwise.
DEFAULT_TIME_LIMIT = 120.0
_SECONDS_BETWEEN_REPORTS = 2.0


class OutOfBudget(Exception):
    """The work or the time is used up. A solver catches this and returns the best it has."""


@dataclass
class Budget:
    """Limits on a solver: work, which repeats exactly, and a deadline on `time.monotonic`.

    Work is counted in array entries touched. `report` is given `share` and `status` every few
    seconds, and never by a solve that is quick.
    """

    work: float = math.inf
    deadline: float = math.inf
    report: Callable[[float, str], None] | None = None
    # The work that a solver may add while it has no solution at all.
    overdraft: float = 5e9
    # The solver keeps these up to date: the share of its present pass that is done, and which.
    share: float = 0.0
    status: str = ""
    _credit: float = 0
    _reported: float = field(default_factory=time.monotonic)

    @classmethod
    def of(
        cls,
        seconds: float | None = None,
        work: float = math.inf,
        report: Callable[[float, str], None] | None = None,
    ) -> "Budget":
        """A budget whose clock starts now. None is the default time limit, and inf is none."""
        seconds = DEFAULT_TIME_LIMIT if seconds is None else seconds
        return cls(work, time.monotonic() + seconds, report)

    @property
    def is_late(self) -> bool:
        return time.monotonic() > self.deadline

    @contextlib.contextmanager
    def overdrawn(self, allowed: bool) -> Iterator[None]:
        """Any answer is worth more than none, so a first pass may run far past the work."""
        self._credit = self.overdraft * allowed
        try:
            yield
        finally:
            self._credit = 0

    def spend(self, work: float = 0) -> None:
        """Call this often: it reports progress, and raises OutOfBudget."""
        self.work -= work
        now = time.monotonic()
        if self.work < -self._credit or now > self.deadline:
            raise OutOfBudget
        if self.report and self.status and now > self._reported + _SECONDS_BETWEEN_REPORTS:
            self._reported = now
            self.report(self.share, self.status)
