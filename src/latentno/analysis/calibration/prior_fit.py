"""A Gaussian fit to the prior of one input, whichever kind of prior it is."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from latentno.analysis.check.reference import CALIBRATION_STREAM
from latentno.problem.priors import NumpyRandom, Samples
from latentno.problem.problem import Problem
from latentno.training.components import principal_components

_DRAWS = (64, 4096)


@dataclass(frozen=True)
class GaussianFit:
    """A normal distribution: mean + axes @ (sizes · z) with standard normal z, at the sensors."""

    mean: NDArray
    sizes: NDArray
    axes: NDArray
    # At each sensor, the variance that the components leave out.
    leftover: NDArray


def prior_draws(problem: Problem, name: str, values: int) -> NDArray:
    """[draw, sensor]: about `values` numbers in all, the same every time. Of a file's samples,
    none comes twice."""
    prior, sensors = problem.priors[name], math.prod(problem.inputs[name].points)
    count = int(np.clip(values // sensors, *_DRAWS))
    if isinstance(prior, Samples):
        draws = prior.values[np.random.default_rng(0).permutation(len(prior.values))[:count]]
    else:
        draws = prior.draw(NumpyRandom(0, CALIBRATION_STREAM), count)
    return np.asarray(draws, float).reshape(-1, sensors)


def fit_gaussian(draws: NDArray, most: int, least_share: float) -> GaussianFit:
    """At most `most` components, none smaller than `least_share` of a typical draw."""
    mean = draws.mean(0)
    centred = draws - mean
    variance = (centred**2).mean(0)
    sizes, axes = principal_components(centred, most)
    kept = sizes > max(least_share * math.sqrt(variance.sum()), 1e-12 * np.linalg.norm(mean))
    sizes, axes = sizes[kept], axes[:, kept]
    return GaussianFit(mean, sizes, axes, np.maximum(variance - axes**2 @ sizes**2, 0))
