"""Prepares the final check while the training runs, and so learns how long it will take."""

import contextlib
import math
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

import jax

from latentno.analysis.check import validation
from latentno.analysis.check.reference import TRIAL_STREAM, Reference, solve_unseen
from latentno.api.estimate import worst_errors
from latentno.discretisation.budget import Budget
from latentno.discretisation.factory import restored
from latentno.errors import ComputationError
from latentno.inference.surrogate import Surrogate
from latentno.models.operator import Network
from latentno.problem.problem import sample_count

# The share of the time left that the solver may take, and the share after which the training
# yields to an unfinished validation. Solves on a mesh are slow, and a bound takes twenty.
_ON_A_BOX, _ON_A_MESH = (0.3, 0.6), (0.7, 0.85)
# The seconds that the solver gets in any case, and at most if the training may end early.
_SOLVER_SECONDS, _HURRIED_SECONDS = 3.0, 30.0
# Seconds kept for the last checkpoint and for leaving the interpreter.
_CLOSING = 1.5


class BackgroundValidation:
    """Solves the test inputs and checks the untrained model, which compiles the check.

    `end` is when the whole training must be over, on the monotonic clock. If it `may_end_early`,
    the solver is not given its share of all that time.
    """

    def __init__(self, surrogate: Surrogate, end: float, draws: bool, may_end_early: bool) -> None:
        self.surrogate = surrogate
        self._end, self._draws, self._may_end_early = end, draws, may_end_early
        self._pool, self._limit, self._spare = ThreadPoolExecutor(1), Budget(), Budget()
        self._own: Reference | None = None
        self._job: Future[tuple[Reference, dict[str, float]]] = Future()
        self._reserve, self._wait_from = 3.5, math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._limit.deadline = self._spare.deadline = -math.inf
        self._pool.shutdown(cancel_futures=True)

    def start(self) -> None:
        now, discretisation = time.monotonic(), self.surrogate.discretisation
        solver_share, patience = _ON_A_MESH if discretisation.mesh else _ON_A_BOX
        self._wait_from = now + patience * (self._end - now)
        until = now + max(solver_share * (self._end - now), _SOLVER_SECONDS)
        if self._may_end_early and math.isfinite(until):
            until = min(until, now + _HURRIED_SECONDS)
        self._job = self._pool.submit(self._check_untrained, self.surrogate, until)

    def _check_untrained(
        self, surrogate: Surrogate, until: float
    ) -> tuple[Reference, dict[str, float]]:
        discretisation = surrogate.discretisation
        if discretisation.mesh:
            # A copy, as elements keep what they have worked out, and the training shares them.
            discretisation = restored(surrogate.problem, discretisation.arrays())
        training = surrogate.operator.plan.settings.training
        reference = validation.reference_on(discretisation, training, self._limit, until)
        begun = time.monotonic()
        findings = validation.examine(surrogate, reference)
        # Unless it is timed again below: most of that was compiling.
        self._reserve = max(self._reserve, _CLOSING + (time.monotonic() - begun) / 3)
        baselines, untrained = {"rel_l2_untrained": findings.result["rel_l2"]}, surrogate.network
        if shortcut := surrogate.operator.shortcut:
            with contextlib.suppress(ComputationError):
                self._own = self._own_samples(reference)
            surrogate.network = jax.device_put(shortcut.apply(untrained))
            alone = validation.examine(surrogate, reference, calibrates=False)
            baselines["rel_l2_collocation"], surrogate.network = alone.result["rel_l2"], untrained
        if math.isfinite(self._end) and time.monotonic() < self._end - self._reserve - 3:
            if self._draws:
                import latentno.analysis.check.pictures  # noqa: F401 - its import is not to be timed
            begun = time.monotonic()
            validation.examine(surrogate, reference)
            for _ in range(2 * bool(shortcut)):  # as the choice between weights does
                surrogate.fields(reference.inputs, reference.where)
            if self._draws:
                validation.picture(surrogate, findings)
            self._reserve = _CLOSING + time.monotonic() - begun
        return reference, baselines

    def _own_samples(self, reference: Reference) -> Reference:
        """Others than those of the check, at its times. With no inputs there are none other."""
        discretisation = self.surrogate.discretisation
        if not discretisation.problem.inputs:
            return reference
        count = math.ceil(sample_count(reference.inputs) / 4)
        return solve_unseen(
            discretisation,
            count,
            coordinates=reference.where,
            limit=self._spare,
            stream=TRIAL_STREAM,
        )

    def error_of(self, network: Network) -> float:
        """For a choice between weights, if the operator has a shortcut. NaN with no samples."""
        batch, self.surrogate.network = (
            sample_count(self.result()[0].inputs),
            jax.device_put(network),
        )
        own = self._own
        return float(worst_errors(self.surrogate, own, batch).mean()) if own else math.nan

    def deadline(self) -> float:
        """When the training must stop. If the solver has failed, it fails now.

        Late in the training this waits for the background, so that the end can be planned.
        """
        if self._job.done() or time.monotonic() > self._wait_from:
            self._job.result()
        return self._end - self._reserve

    def result(self) -> tuple[Reference, dict[str, float]]:
        """The reference, and the errors on it of what has learned nothing."""
        return self._job.result()
