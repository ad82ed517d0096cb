"""Coordinates in which the inputs of a problem are, as nearly as can be, standard normal."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from latentno.analysis.calibration.prior_fit import GaussianFit, fit_gaussian, prior_draws
from latentno.problem.priors import Uniform
from latentno.problem.problem import Problem

_DRAWN_VALUES = 2**22
_COMPONENTS, _SMALL_COMPONENT = 192, 2e-4
_QUADRATURE = 32
_STEP = 1e-20


class _Field:
    """A field as mean + Σₖ zₖ sizeₖ axisₖ, in the principal components of its prior."""

    def __init__(self, fit: GaussianFit) -> None:
        self._fit, self._matrix, self.size = fit, fit.axes * fit.sizes, len(fit.sizes)

    def at(self, z: NDArray) -> tuple[NDArray, NDArray]:
        """The flattened sensor values, and their [sensor, coordinate] derivatives."""
        return self._fit.mean + self._matrix @ z, self._matrix

    def deviation(self, z: NDArray, covariance: NDArray) -> NDArray:
        return np.sqrt(((self._matrix @ covariance) * self._matrix).sum(1) + self._fit.leftover)


class _Scalar:
    """A scalar as quantile(Φ(z)), where Φ is the normal distribution function.

    That keeps it in range, and gives it exactly its prior.
    """

    size = 1

    def __init__(self, prior: Uniform) -> None:
        self._quantile = prior.quantile

    def at(self, z: NDArray) -> tuple[NDArray, NDArray]:
        density = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        # The derivative by a complex step, which is exact to rounding.
        value = self._quantile(ndtr(z) + _STEP * 1j)
        return value.real, (value.imag / _STEP * density)[None]

    def deviation(self, z: NDArray, covariance: NDArray) -> NDArray:
        points, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE)
        values = self._quantile(ndtr(z + points * math.sqrt(covariance[0, 0])))
        shifts = values - self._quantile(ndtr(z))
        return np.sqrt([np.average(shifts**2, weights=weights)])


class Whitening:
    """One vector z for all inputs. Different inputs count as independent."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.size = problem, 0
        self._parts: dict[str, tuple[slice, _Field | _Scalar]] = {}
        for name, prior in problem.priors.items():
            part: _Field | _Scalar
            if isinstance(prior, Uniform):
                part = _Scalar(prior)
            else:
                draws = prior_draws(problem, name, _DRAWN_VALUES)
                if problem.inputs[name].axes:
                    part = _Field(fit_gaussian(draws, _COMPONENTS, _SMALL_COMPONENT))
                else:
                    part = _Scalar(Uniform(draws.min(), draws.max()))
            self._parts[name] = slice(self.size, self.size + part.size), part
            self.size += part.size

    def inputs(self, z: NDArray) -> dict[str, NDArray]:
        """One sample, as [1, *points]."""
        return {
            name: part.at(z[span])[0].reshape(1, *self._problem.inputs[name].points)
            for name, (span, part) in self._parts.items()
        }

    def tangents(self, z: NDArray) -> dict[str, NDArray]:
        """The derivatives of `inputs`, as [coordinate, 1, *points]."""
        tangents = {}
        for name, (span, part) in self._parts.items():
            points = self._problem.inputs[name].points
            tangents[name] = np.zeros((self.size, 1, *points))
            tangents[name][span] = part.at(z[span])[1].T.reshape(part.size, 1, *points)
        return tangents

    def deviations(self, z: NDArray, covariance: NDArray) -> dict[str, NDArray]:
        """The standard deviation of `inputs` if z is uncertain by this much."""
        return {
            name: part.deviation(z[span], covariance[span, span]).reshape(
                1, *self._problem.inputs[name].points
            )
            for name, (span, part) in self._parts.items()
        }
