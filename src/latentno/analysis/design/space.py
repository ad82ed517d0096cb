"""The designs that the priors allow, as one vector of bounded variables."""

from collections.abc import Mapping
from types import ModuleType
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from latentno.analysis.calibration.prior_fit import fit_gaussian, prior_draws
from latentno.problem.functions import Array
from latentno.problem.priors import Formulas, Uniform
from latentno.problem.problem import Problem

_DRAWN_VALUES = 2**21
_COMPONENTS, _SMALL_COMPONENT = 32, 5e-3
# A field may be as large, and as rough, as this share of its prior's draws are at most.
_TYPICAL = 0.95


class _Part(Protocol):
    """The variables of one input: [sample, variable], each between its `bounds`."""

    bounds: list[tuple[float, float]]

    def draw(self, random: np.random.Generator, count: int) -> NDArray: ...

    def values(self, variables: Array, xp: ModuleType) -> Array:
        """[sample, *points] sensor values."""

    def slacks(self, variables: Array, xp: ModuleType) -> list[Array]:
        """Each is [sample], about 1 in size, and negative where the input leaves its prior."""


class _Scalar:
    """The variable is the share of the prior that lies below the value."""

    def __init__(self, prior: Uniform) -> None:
        self._prior, self.bounds = prior, [(0.0, 1.0)]

    def draw(self, random: np.random.Generator, count: int) -> NDArray:
        return random.random((count, 1))

    def values(self, variables: Array, xp: ModuleType) -> Array:
        return self._prior.quantile(variables[:, 0])

    def slacks(self, variables: Array, xp: ModuleType) -> list[Array]:
        return []


class _Formula:
    """The variables are the parameters, after one that picks the formula and has no gradient."""

    def __init__(self, prior: Formulas) -> None:
        self._prior, self.bounds = prior, [(0.0, 1.0)] * (1 + len(prior.parameters))

    def draw(self, random: np.random.Generator, count: int) -> NDArray:
        return random.random((count, len(self.bounds)))

    def values(self, variables: Array, xp: ModuleType) -> Array:
        prior, count = self._prior, len(variables)
        parameters = {
            name: parameter.quantile(variables[:, index])
            for index, (name, parameter) in enumerate(prior.parameters.items(), 1)
        }
        choice = variables[:, 0].reshape(count, *[1] * len(prior.field.axes)) * len(prior.formulas)
        values = 0
        for index, formula in enumerate(prior.formulas):
            values = xp.where(choice >= index, prior.at(formula, parameters, count, xp), values)
        return values

    def slacks(self, variables: Array, xp: ModuleType) -> list[Array]:
        return []


class _Field:
    """v = mean + Σₖ σₖ zₖ eₖ, in the prior's principal components, with z scaled to the unit ball.

    Σ zₖ² limits its roughness and Σ σₖ² zₖ² its size. Its values stay within those of the draws.
    """

    def __init__(self, problem: Problem, name: str) -> None:
        draws = prior_draws(problem, name, _DRAWN_VALUES)
        fit = fit_gaussian(draws, _COMPONENTS, _SMALL_COMPONENT)
        z = (draws - fit.mean) @ fit.axes / fit.sizes
        radius = np.quantile(np.linalg.norm(z, axis=1), _TYPICAL) or 1.0
        self._drawn, self._points = z / radius, problem.inputs[name].points
        self._mean, self._matrix = fit.mean, (fit.axes * fit.sizes * radius).T
        size = np.quantile(np.linalg.norm(self._drawn * fit.sizes, axis=1), _TYPICAL)
        self._sizes = fit.sizes / (size or 1.0)
        self._ends = draws.min(), draws.max()
        self.bounds = [(-1.0, 1.0)] * len(fit.sizes)

    def draw(self, random: np.random.Generator, count: int) -> NDArray:
        return np.clip(random.choice(self._drawn, count), -1, 1)

    def values(self, variables: Array, xp: ModuleType) -> Array:
        return (self._mean + variables @ self._matrix).reshape(len(variables), *self._points)

    def slacks(self, variables: Array, xp: ModuleType) -> list[Array]:
        (low, high), values = self._ends, self._mean + variables @ self._matrix
        return [
            1 - (variables**2).sum(1),
            1 - ((variables * self._sizes) ** 2).sum(1),
            (values.min(1) - low) / (high - low or 1),
            (high - values.max(1)) / (high - low or 1),
        ]


def _part(problem: Problem, name: str) -> _Part:
    prior = problem.priors[name]
    if isinstance(prior, Uniform):
        return _Scalar(prior)
    if isinstance(prior, Formulas):
        return _Formula(prior)
    if name in problem.scalars:
        return _Scalar(Uniform(*problem.scalars[name][::2]))
    return _Field(problem, name)


class DesignSpace:
    """All inputs but the `fixed` ones, which are given as [1, *points]."""

    def __init__(self, problem: Problem, fixed: Mapping[str, NDArray]) -> None:
        self._names, self._fixed = list(problem.inputs), fixed
        self._parts: dict[str, tuple[slice, _Part]] = {}
        self.bounds: list[tuple[float, float]] = []
        for name in (name for name in problem.inputs if name not in fixed):
            part, start = _part(problem, name), len(self.bounds)
            self.bounds += part.bounds
            self._parts[name] = slice(start, len(self.bounds)), part

    def draw(self, count: int, seed: int) -> NDArray:
        """[sample, variable], distributed as the priors are."""
        random = np.random.default_rng(seed)
        return np.hstack([part.draw(random, count) for _, part in self._parts.values()])

    def inputs(self, variables: Array, xp: ModuleType = np) -> dict[str, Array]:
        """[sample, *points] for every input."""
        found = {n: part.values(variables[:, span], xp) for n, (span, part) in self._parts.items()}
        found |= {n: xp.repeat(xp.asarray(v), len(variables), 0) for n, v in self._fixed.items()}
        return {name: found[name] for name in self._names}

    def slacks(self, variables: Array, xp: ModuleType = np) -> list[Array]:
        """Each is [sample], and none is negative where all fields are within their priors."""
        parts = self._parts.values()
        return [slack for span, part in parts for slack in part.slacks(variables[:, span], xp)]
