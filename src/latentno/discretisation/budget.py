"""Limits on what a solver may spend."""

import contextlib
import math
import time as clock
from collections.abc import Iterator
from dataclasses import dataclass

_OVERDRAFT = 5e9


class OutOfBudget(Exception):
    """The work or the time that a solver was given has run out."""


@dataclass
class Budget:
    """Work in array entries, which repeats exactly, and optionally a limit on the clock."""

    work: float = math.inf
    deadline: float = math.inf
    _credit: float = 0

    @contextlib.contextmanager
    def overdrawn(self, allowed: bool) -> Iterator[None]:
        """Any answer is worth more than none, so a first pass may run far past the work."""
        self._credit = _OVERDRAFT * allowed
        try:
            yield
        finally:
            self._credit = 0

    def spend(self, work: float) -> None:
        self.work -= work
        if self.work < -self._credit or clock.monotonic() > self.deadline:
            raise OutOfBudget
