"""The two terms of a prediction's variance, before any calibration.

Both kinds give, for each unknown, [term, sample, t, x, y, z] in scaled units squared.
"""

import functools
import math
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from latentno.analysis.check import metrics
from latentno.analysis.uncertainty.error_equation import ErrorEquation
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.problem.interpolation import along
from latentno.problem.priors import NumpyRandom
from latentno.problem.problem import chunks, sample_count, select
from latentno.problem.symbols import Jet
from latentno.recipes.default.operator import SpectralOperator
from latentno.recipes.default.survey import CALIBRATION_STREAM

# Draws on which the Laplace posterior is formed, by the number of space axes.
_DRAWS = {1: 256, 2: 96, 3: 24}
# The precision of the last layer's prior, relative to the mean curvature.
_PRIOR_PRECISION = 1e-4


class Terms(Protocol):
    # The most samples that one call takes.
    batch: int

    def prepare(self, surrogate: Surrogate) -> dict[str, NDArray]:
        """What the terms need to know of the trained weights. It takes no solver."""

    def __call__(
        self, surrogate: Surrogate, prepared: Arrays, inputs: Arrays, at: Arrays
    ) -> dict[str, NDArray]: ...


@functools.lru_cache(maxsize=4)
def terms_for(surrogate: Surrogate) -> Terms:
    operator = surrogate.operator
    return SpectralTerms(operator) if isinstance(operator, SpectralOperator) else ResidualTerms()


class SpectralTerms:
    """The square of the estimated error, and the variance of a last-layer Laplace posterior.

    The posterior's curvature is the Kronecker product of the hidden units' second moments and a
    noise level for each mode. So mode k has the variance h(t)ᵀ A⁻¹ h(t) · noiseₖ(t).
    """

    def __init__(self, operator: SpectralOperator) -> None:
        self._equation = equation = ErrorEquation(operator)
        self._nodes, self.batch = equation.nodes(math.inf), equation.batch
        states, unknowns = equation.galerkin.states, operator.system.problem.unknowns
        self._rows = {name: states.index(Jet(name)) for name in unknowns}

    def prepare(self, surrogate: Surrogate) -> dict[str, NDArray]:
        problem = surrogate.problem
        draws = problem.draw(NumpyRandom(1, CALIBRATION_STREAM), _DRAWS[len(problem.space)])
        count, powers, seen = sample_count(draws), dict.fromkeys(self._rows, 0.0), []
        for part in chunks(count, 1, self.batch):
            errors, hidden = self._equation(surrogate, select(draws, part), self._nodes)
            seen.append(_finite(hidden))
            for name, row in self._rows.items():
                powers[name] += (_finite(errors[row]) ** 2).sum(0) / count
        hidden = np.concatenate(seen)
        flat = hidden.reshape(-1, hidden.shape[2]).astype(float)
        curvatures, directions = np.linalg.eigh(flat.T @ flat / len(flat))
        curvatures = np.maximum(curvatures, 0) + _PRIOR_PRECISION * curvatures.mean() + 1e-30
        root = (directions / np.sqrt(curvatures)).astype(np.float32)
        leverage = ((hidden @ root) ** 2).sum(2).mean(0) + 1e-30
        leverage = leverage.reshape(-1, *[1] * len(problem.space))
        return {"root": root} | {
            f"noise/{n}": (v / leverage).astype("f") for n, v in powers.items()
        }

    def __call__(
        self, surrogate: Surrogate, prepared: Arrays, inputs: Arrays, at: Arrays
    ) -> dict[str, NDArray]:
        problem, times = surrogate.problem, surrogate.problem.axes["t"].unit(at["t"])
        nodes = self._equation.nodes(times.max())
        errors, hidden = self._equation(surrogate, inputs, nodes)
        before = np.clip(np.searchsorted(nodes, times) - 1, 0, len(nodes) - 2)
        late = (times - nodes[before]) / np.diff(nodes)[before]
        # At the start the model gives the stated values, not their series.
        weights = (np.stack([1 - late, late]) * (times > 0)).astype(np.float32)

        def at_times(values: NDArray) -> NDArray:
            first, second = weights.reshape(2, -1, *[1] * (values.ndim - 2))
            return first * values[:, before] + second * values[:, before + 1]

        leverage = at_times(((hidden @ prepared["root"]) ** 2).sum(2))
        leverage, terms = leverage.reshape(*leverage.shape, *[1] * len(problem.space)), {}
        for name, row in self._rows.items():
            error = at_times(errors[row].astype(np.float32))
            noise = at_times(prepared[f"noise/{name}"][None])
            for index, basis in enumerate(self._equation.galerkin.bases[row]):
                axis = problem.axes[problem.space[index]]
                values = basis.values(axis.unit(at[axis.name]))[:, : basis.modes].astype("f")
                error, noise = along(values, error, index + 2), along(values**2, noise, index + 2)
            terms[name] = np.stack([error**2, leverage * noise])
        return terms


class ResidualTerms:
    """For an operator with no basis of its own: the sample's mean squared residual, and a
    constant for the errors in conditions, which no residual shows."""

    batch = metrics.RESIDUAL_SAMPLES

    def prepare(self, surrogate: Surrogate) -> dict[str, NDArray]:
        return {}

    def __call__(
        self, surrogate: Surrogate, prepared: Arrays, inputs: Arrays, at: Arrays
    ) -> dict[str, NDArray]:
        problem, count = surrogate.problem, sample_count(inputs)
        residuals = surrogate.residuals(inputs, metrics.residual_points(surrogate))
        powers = [
            (residual.reshape(count, -1).astype(float) ** 2).mean(1) for residual in residuals
        ]
        shape, terms = (2, count, *map(len, at.values())), {}
        for name in problem.unknowns:
            power = np.sum(powers, 0) / surrogate.system.scale_of(name)[1] ** 2
            pair = np.stack([power, np.ones(count)]).reshape(2, count, *[1] * len(at))
            terms[name] = np.broadcast_to(pair, shape)
        return terms


def _finite(values: NDArray) -> NDArray:
    """A model that is not trained yet can leave the range in which the equations are defined."""
    return np.clip(np.nan_to_num(values, posinf=0, neginf=0), -1e6, 1e6)
