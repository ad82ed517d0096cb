"""Prepares the final check while the training runs, and so learns how long it will take."""

import math
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

from latentno.analysis.check import validation
from latentno.analysis.check.reference import Reference
from latentno.discretisation.budget import Budget
from latentno.inference.surrogate import Surrogate

# The share of the time left that the solver may take, and the seconds it gets in any case.
_SOLVER_SHARE, _SOLVER_SECONDS = 0.3, 3.0
# The share of the time left after which the training yields to an unfinished rehearsal.
_PATIENCE = 0.6
# Seconds kept for the last checkpoint and for leaving the interpreter.
_CLOSING = 1.5


class BackgroundValidation:
    """Solves the test inputs and checks the untrained model, which compiles the check."""

    def __init__(self, surrogate: Surrogate, end: float, draws: bool) -> None:
        self._surrogate, self._end, self._draws = surrogate, end, draws
        self._pool, self._limit = ThreadPoolExecutor(1), Budget()
        self._job: Future[tuple[Reference, validation.Findings]] = Future()
        self._reserve, self._wait_from = 3.5, math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._limit.deadline = -math.inf
        self._pool.shutdown()

    def start(self) -> None:
        now = time.monotonic()
        self._limit.deadline = now + max(_SOLVER_SHARE * (self._end - now), _SOLVER_SECONDS)
        self._wait_from = now + _PATIENCE * (self._end - now)
        self._job = self._pool.submit(self._rehearse)

    def _rehearse(self) -> tuple[Reference, validation.Findings]:
        reference = validation.reference_for(self._surrogate, self._limit)
        findings = validation.examine(self._surrogate, reference)
        if math.isfinite(self._end) and time.monotonic() < self._end - 2 * self._reserve:
            if self._draws:
                import latentno.analysis.check.pictures  # noqa: F401 - its import is not to be timed
            begun = time.monotonic()
            validation.examine(self._surrogate, reference)
            if self._draws:
                validation.picture(self._surrogate, findings)
            self._reserve = _CLOSING + time.monotonic() - begun
        return reference, findings

    def deadline(self) -> float:
        """When the training must stop. If the solver has failed, it fails now.

        Late in the training this waits for the rehearsal, so that the end can be planned.
        """
        if self._job.done() or time.monotonic() > self._wait_from:
            self._job.result()
        return self._end - self._reserve

    def result(self) -> tuple[Reference, validation.Findings]:
        return self._job.result()
