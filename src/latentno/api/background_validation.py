"""Prepares the final check while the training runs, and so learns how long it will take."""

import math
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

from latentno.analysis.check import validation
from latentno.analysis.check.reference import Reference
from latentno.discretisation.base import Discretisation
from latentno.discretisation.budget import Budget
from latentno.inference.surrogate import Surrogate
from latentno.models.settings import TrainingSettings

# The share of the time left that the solver may take, and the seconds it gets in any case.
_SOLVER_SHARE, _SOLVER_SECONDS = 0.3, 3.0
# Its share if it starts before the plan is made.
_EARLY_SHARE = 0.45
# The share of the time left after which the training yields to an unfinished validation.
_PATIENCE = 0.6
# Seconds kept for the last checkpoint and for leaving the interpreter.
_CLOSING = 1.5


class BackgroundValidation:
    """Solves the test inputs and checks the untrained model, which compiles the check.

    `end` is when the whole training must be over, on the monotonic clock.
    """

    def __init__(self, end: float, draws: bool) -> None:
        self.end, self._draws = end, draws
        self._pool, self._limit = ThreadPoolExecutor(1), Budget()
        self._reference: Future[Reference] | None = None
        self._job: Future[tuple[Reference, validation.Findings]] = Future()
        self._reserve, self._wait_from = 3.5, math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._limit.deadline = -math.inf
        self._pool.shutdown(cancel_futures=True)

    def start_solving(
        self,
        discretisation: Discretisation,
        training: TrainingSettings,
        share: float = _EARLY_SHARE,
    ) -> None:
        """The solves need no model, so they can run while one is sized."""
        now = time.monotonic()
        until = now + max(share * (self.end - now), _SOLVER_SECONDS)
        self._reference = self._pool.submit(
            validation.reference_on, discretisation, training, self._limit, until
        )

    def start(self, surrogate: Surrogate) -> None:
        if self._reference is None:
            training = surrogate.operator.plan.settings.training
            self.start_solving(surrogate.discretisation, training, _SOLVER_SHARE)
        now = time.monotonic()
        self._wait_from = now + _PATIENCE * (self.end - now)
        self._job = self._pool.submit(self._check_untrained, surrogate)

    def _check_untrained(self, surrogate: Surrogate) -> tuple[Reference, validation.Findings]:
        assert self._reference
        reference = self._reference.result()
        findings = validation.examine(surrogate, reference)
        if math.isfinite(self.end) and time.monotonic() < self.end - 2 * self._reserve:
            if self._draws:
                import latentno.analysis.check.pictures  # noqa: F401 - its import is not to be timed
            begun = time.monotonic()
            validation.examine(surrogate, reference)
            if self._draws:
                validation.picture(surrogate, findings)
            self._reserve = _CLOSING + time.monotonic() - begun
        return reference, findings

    def deadline(self) -> float:
        """When the training must stop. If the solver has failed, it fails now.

        Late in the training this waits for the background, so that the end can be planned.
        """
        if self._job.done() or time.monotonic() > self._wait_from:
            self._job.result()
        return self.end - self._reserve

    def result(self) -> tuple[Reference, validation.Findings]:
        return self._job.result()
