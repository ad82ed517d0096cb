"""A model's error on solved samples of its own, by which a training makes its choices.

They are not the inputs of the final check, unless the problem has no inputs.
"""

import math
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

import numpy as np
from numpy.typing import NDArray

from latentno.analysis.check import metrics
from latentno.analysis.check.reference import TRIAL_STREAM, Reference, solve_unseen
from latentno.discretisation.base import Discretisation
from latentno.discretisation.budget import Budget
from latentno.discretisation.factory import restored
from latentno.inference.surrogate import Surrogate
from latentno.problem.problem import joined, sample_count, select

# Their number as a share of those of the final check; the share of the time left that solving them
# may take, and the most seconds.
_SHARE_OF_SAMPLES, _SHARE_OF_TIME, _MOST_SECONDS = 1 / 4, 0.15, 30.0
# Stands in for an error that is not finite.
_HUGE = 1e3


def worst_errors(surrogate: Surrogate, reference: Reference, batch: int = 0) -> NDArray:
    """[sample]: of the worst unknown, relative to its variation, with any short pulses.

    The samples are repeated to fill a `batch`, for which the programs may be compiled already.
    """
    count, parts = sample_count(reference.inputs), [reference, *filter(None, [reference.events])]
    inputs = select(reference.inputs, np.arange(max(batch, count)) % count)
    predicted = select(joined([surrogate.fields(inputs, p.where) for p in parts], 1), slice(count))
    exact = joined([part.fields for part in parts], 1)
    errors = metrics.errors_by_unknown(predicted, exact, reference.where).values()
    return max((np.nan_to_num(e[1], nan=_HUGE, posinf=_HUGE) for e in errors), key=np.mean)


class Estimator:
    """Solves its samples in the background, from the first call of `start`."""

    def __init__(self, discretisation: Discretisation, end: float) -> None:
        self.discretisation, self._end = discretisation, end
        self._pool, self._limit = ThreadPoolExecutor(1), Budget()
        self._job: Future[Reference] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._limit.deadline = -math.inf
        self._pool.shutdown(cancel_futures=True)

    def start(self) -> None:
        if self._job:
            return
        # A copy, as elements keep what they have worked out, and the training shares them.
        own = restored(self.discretisation.problem, self.discretisation.arrays())
        now, until = time.monotonic(), math.inf
        if math.isfinite(self._end):
            until = now + min(_SHARE_OF_TIME * (self._end - now), _MOST_SECONDS)
        count = math.ceil(_SHARE_OF_SAMPLES * own.effort.check_samples)
        self._job = self._pool.submit(
            solve_unseen, own, count, limit=self._limit, until=until, stream=TRIAL_STREAM
        )

    def errors(self, surrogate: Surrogate) -> NDArray:
        self.start()
        assert self._job
        return worst_errors(surrogate, self._job.result())

    def cautious(self, surrogate: Surrogate) -> float:
        """The mean error plus twice its standard error. A few samples understate their spread,
        so that counts as half their mean at least."""
        errors = self.errors(surrogate)
        spread = max(errors.std(), errors.mean() / 2) * bool(surrogate.problem.inputs)
        return float(errors.mean() + 2 * spread / math.sqrt(len(errors)))
