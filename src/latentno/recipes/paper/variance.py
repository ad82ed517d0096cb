"""The variance of a prediction of the paper's networks, before any calibration."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.base import Arrays
from latentno.discretisation.where import Where, residual_points
from latentno.models.operator import Operator
from latentno.models.variance import Run, Variance
from latentno.problem.problem import sample_count


class ResidualVariance:
    """Two terms that are the same at every point, as these networks have no modes: the sample's
    mean squared residual, and a constant for the errors in conditions, which no residual shows."""

    batch = 8

    def __init__(self, operator: Operator) -> None:
        self._operator = operator

    def prepare(self, run: Run, draw: Callable[[int], Arrays]) -> dict[str, NDArray]:
        return {}

    def __call__(
        self, run: Run, prepared: Arrays, inputs: Arrays, where: Where
    ) -> dict[str, Variance]:
        operator, count, found = self._operator, sample_count(inputs), {}
        residuals = run(operator.residuals, inputs, residual_points(operator.problem))
        power = np.sum([(r.reshape(count, -1).astype(float) ** 2).mean(1) for r in residuals], 0)
        for name in where.names:
            pair = np.stack([power / operator.scale_of(name)[1] ** 2, np.ones(count)])
            shape = where.shape_of(name)
            pair = pair.reshape(2, count, *[1] * len(shape))
            found[name] = Variance(np.broadcast_to(pair, (2, count, *shape)))
        return found
