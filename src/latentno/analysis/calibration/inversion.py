"""The most probable standard normal z, given measurements of a function of it.

Levenberg-Marquardt steps minimise |misfit / noise|² + |z|². Noise levels that are not known are
set between the steps to maximise the evidence of the linearised problem.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_STEPS, _TRIALS, _NOISE_UPDATES = 60, 12, 6
# A step that lowers the cost, which is twice a negative log probability, by less ends the search.
_SETTLED = 1e-2


@dataclass(frozen=True)
class Observations:
    """The measurements and what is known of their errors, as vectors with an entry for each."""

    values: NDArray
    # Measurements of one group share their noise level where it is to be estimated.
    groups: NDArray
    # NaN where it is to be estimated.
    noise: NDArray
    # The error of the function itself, which adds to the noise.
    floor: NDArray


@dataclass(frozen=True)
class Posterior:
    """The Laplace approximation about the most probable z."""

    z: NDArray
    covariance: NDArray
    misfit: NDArray
    # The standard deviation of each misfit: the noise, given or estimated, with the floor.
    deviation: NDArray
    # How much each measurement is used up in fixing z, from 0 to 1.
    leverage: NDArray
    converged: bool

    @property
    def cost(self) -> float:
        return _cost(self.z, self.misfit, self.deviation)

    @property
    def log_evidence(self) -> float:
        volume = np.linalg.slogdet(self.covariance)[1]
        return float((volume - self.cost) / 2 - np.log(self.deviation).sum())


def invert(
    function: Callable[[NDArray], NDArray],
    jacobian: Callable[[NDArray], NDArray],
    observations: Observations,
    z: NDArray,
) -> Posterior:
    """Search from `z`. `jacobian` gives [measurement, coordinate] derivatives of `function`."""
    misfit, free = observations.values - function(z), np.isnan(observations.noise)
    noise = observations.noise.copy()
    for group in np.unique(observations.groups[free]):
        members = free & (observations.groups == group)
        noise[members] = np.sqrt(np.mean(misfit[members] ** 2))
    deviation, damping, converged = np.hypot(noise, observations.floor), 0.0, False
    for _ in range(_STEPS):
        slopes, before = jacobian(z), deviation
        for _ in range(_NOISE_UPDATES if free.any() else 0):
            deviation = _updated_deviation(observations, slopes, misfit + slopes @ z, deviation)
        # Trusting the measurements only step by step keeps the search out of poor minima.
        deviation = np.maximum(deviation, before / 5)
        weighted, cost = slopes / deviation[:, None], _cost(z, misfit, deviation)
        curvatures, directions = np.linalg.eigh(weighted.T @ weighted)
        curvatures = 1 + np.maximum(curvatures, 0)
        descent, gain = directions.T @ (weighted.T @ (misfit / deviation) - z), 0.0
        for _ in range(_TRIALS if (descent**2 / curvatures).sum() > _SETTLED else 0):
            trial = z + directions @ (descent / (curvatures + damping))
            trial_misfit = observations.values - function(trial)
            if (trial_cost := _cost(trial, trial_misfit, deviation)) < cost:
                z, misfit, gain, damping = trial, trial_misfit, cost - trial_cost, damping / 10
                break
            damping = max(8 * damping, 1, 1e-9 * curvatures.max())
        converged = gain < max(_SETTLED, 1e-4 * cost) and np.allclose(deviation, before, 0.02, 0)
        if converged:
            break
    covariance = (directions / curvatures) @ directions.T
    leverage = ((weighted @ covariance) * weighted).sum(1)
    return Posterior(z, covariance, misfit, deviation, leverage, bool(converged))


def _cost(z: NDArray, misfit: NDArray, deviation: NDArray) -> float:
    return float(((misfit / deviation) ** 2).sum() + z @ z)


def _updated_deviation(
    observations: Observations, slopes: NDArray, target: NDArray, deviation: NDArray
) -> NDArray:
    """The squared misfit of the best linear fit, over the degrees of freedom that it leaves."""
    weighted = slopes / deviation[:, None]
    gains = np.linalg.solve(weighted.T @ weighted + np.eye(slopes.shape[1]), weighted.T)
    misfit = target - slopes @ (gains @ (target / deviation))
    freedom = 1 - (weighted * gains.T).sum(1)
    free, deviation = np.isnan(observations.noise), deviation.copy()
    for group in np.unique(observations.groups[free]):
        members = free & (observations.groups == group)
        level = np.sqrt((misfit[members] ** 2).sum() / max(freedom[members].sum(), 1e-6))
        deviation[members] = np.maximum(level, observations.floor[members])
    return deviation
