"""Prepares the final check while the training runs, and so learns how long it will take."""

import math
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

from latentno.analysis.check import validation
from latentno.analysis.check.reference import Reference
from latentno.discretisation.budget import Budget
from latentno.discretisation.factory import restored
from latentno.inference.surrogate import Surrogate

# The share of the time left that the solver may take, and the share after which the training
# yields to an unfinished validation. Solves on a mesh are slow, and a bound takes twenty.
_ON_A_BOX, _ON_A_MESH = (0.3, 0.6), (0.7, 0.85)
# The seconds that the solver gets in any case.
_SOLVER_SECONDS = 3.0
# Seconds kept for the last checkpoint and for leaving the interpreter.
_CLOSING = 1.5


class BackgroundValidation:
    """Solves the test inputs and checks the untrained model, which compiles the check.

    `end` is when the whole training must be over, on the monotonic clock.
    """

    def __init__(self, end: float, draws: bool) -> None:
        self.end, self._draws = end, draws
        self._pool, self._limit = ThreadPoolExecutor(1), Budget()
        self._job: Future[tuple[Reference, validation.Findings]] = Future()
        self._reserve, self._wait_from = 3.5, math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._limit.deadline = -math.inf
        self._pool.shutdown(cancel_futures=True)

    def start(self, surrogate: Surrogate) -> None:
        now, discretisation = time.monotonic(), surrogate.discretisation
        solver_share, patience = _ON_A_MESH if discretisation.mesh else _ON_A_BOX
        self._wait_from = now + patience * (self.end - now)
        until = now + max(solver_share * (self.end - now), _SOLVER_SECONDS)
        self._job = self._pool.submit(self._check_untrained, surrogate, until)

    def _check_untrained(
        self, surrogate: Surrogate, until: float
    ) -> tuple[Reference, validation.Findings]:
        discretisation = surrogate.discretisation
        if discretisation.mesh:
            # A copy, as elements keep what they have worked out, and the training shares them.
            discretisation = restored(surrogate.problem, discretisation.arrays())
        training = surrogate.operator.plan.settings.training
        reference = validation.reference_on(discretisation, training, self._limit, until)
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
