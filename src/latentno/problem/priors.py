"""Priors: which inputs a model must be good for."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Protocol

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.problem.functions import Array, Evaluator
from latentno.problem.inputs import Input
from latentno.problem.interpolation import along, fourier_values
from latentno.problem.symbols import Jet, coordinate

# Modes whose amplitude is below this share of the largest are left out of a Gaussian field.
_NEGLIGIBLE = 1e-6
_TYPICAL_SEED = (0, 0, 7919)


class Random(Protocol):
    """A source of random arrays: NumPy's here, and JAX's inside the compiled step."""

    xp: ModuleType
    # Whether to draw from the part of a file's samples that is kept from training.
    held_out: bool

    def normal(self, shape: tuple[int, ...]) -> Array: ...

    def uniform(self, shape: tuple[int, ...]) -> Array: ...


class NumpyRandom:
    """Random arrays from a seeded NumPy generator."""

    xp: ModuleType = np

    def __init__(self, *seed: int, held_out: bool = False) -> None:
        self._generator = np.random.default_rng(seed)
        self.held_out = held_out

    def normal(self, shape: tuple[int, ...]) -> Array:
        return self._generator.standard_normal(shape)

    def uniform(self, shape: tuple[int, ...]) -> Array:
        return self._generator.random(shape)


class Prior(Protocol):
    """The distribution of one input."""

    def draw(self, random: Random, count: int) -> Array:
        """[sample, *points] sensor values."""


@dataclass(frozen=True)
class Uniform:
    """A scalar spread evenly over a range."""

    low: float
    high: float

    def quantile(self, share: Array) -> Array:
        """The value below which this share of the draws lie."""
        return self.low + (self.high - self.low) * share

    def draw(self, random: Random, count: int) -> Array:
        return self.quantile(random.uniform((count,)))


@dataclass(frozen=True)
class LogUniform(Uniform):
    """A positive scalar whose logarithm is spread evenly."""

    def quantile(self, share: Array) -> Array:
        """low (high / low)^share."""
        return self.low * (self.high / self.low) ** share


# One [sensor, mode] matrix for each axis, and the variance of each product of modes.
Expansion = tuple[list[NDArray], NDArray]


@dataclass(frozen=True)
class Gaussian:
    """A Gaussian field, as independent normal weights on products of one mode per axis."""

    mean: float
    expand: Callable[[], Expansion]
    centered: bool = False

    @functools.cached_property
    def _modes(self) -> Expansion:
        matrices, variance = self.expand()
        amplitude = np.sqrt(np.maximum(variance, 0))
        for index, matrix in enumerate(matrices):
            largest = np.moveaxis(amplitude, index, 0).reshape(matrix.shape[1], -1).max(1)
            kept = np.flatnonzero(largest >= _NEGLIGIBLE * largest.max())
            matrices[index], amplitude = matrix[:, kept], amplitude.take(kept, index)
        if self.centered:
            # Scale up by what the spatial mean takes from the pointwise variance.
            total = of_mean = amplitude**2
            for matrix in matrices:
                total = np.tensordot((matrix**2).mean(0), total, 1)
                of_mean = np.tensordot(matrix.mean(0) ** 2, of_mean, 1)
            amplitude = amplitude * np.sqrt(total / max(total - of_mean, 1e-12 * total))
            if all(np.abs(matrix.mean(0)[1:]).max(initial=0) < 1e-12 for matrix in matrices):
                amplitude[(0,) * amplitude.ndim] = 0
        return matrices, amplitude

    def draw(self, random: Random, count: int) -> Array:
        matrices, amplitude = self._modes
        values = random.normal((count, *amplitude.shape)) * amplitude
        for index, matrix in enumerate(matrices, 1):
            values = along(matrix, values, index, random.xp)
        if self.centered:
            values = values - values.mean(tuple(range(1, values.ndim)), keepdims=True)
        return self.mean + values


def rbf_expansion(field: Input, lengths: list[float], std: float) -> Expansion:
    """The kernel is a product over axes, so each axis has its own eigenvectors."""
    matrices, variance = [], np.asarray(std**2)
    for axis, count, length in zip(field.axes, field.points, lengths, strict=True):
        points = axis.unit(axis.even(count))
        if axis.periodic:
            matrix = fourier_values(count - 1 + count % 2, points)
            frequency = 2 * np.pi * ((np.arange(matrix.shape[1]) + 1) // 2) / axis.length
            share = np.exp(-((frequency * length) ** 2) / 2)
            share /= share.sum()
        else:
            distance = (points[:, None] - points) * axis.length / length
            share, matrix = _eigenvectors(np.exp(-(distance**2) / 2))
        matrices.append(matrix)
        variance = np.multiply.outer(variance, share)
    return matrices, variance


def matern_expansion(field: Input, lengths: list[float], std: float, nu: float) -> Expansion:
    """Exact for one bounded axis. Otherwise by the spectral density, bounded axes being
    padded with six lengths so that their ends do not correlate."""
    if len(field.axes) == 1 and not field.axes[0].periodic:
        from scipy.special import gammaln, kve

        points = field.axes[0].even(field.points[0])
        distance = np.abs(points[:, None] - points) * math.sqrt(2 * nu) / lengths[0]
        with np.errstate(all="ignore"):
            logarithm = nu * np.log(distance / 2) + np.log(2 * kve(nu, distance)) - distance
        kernel = np.exp(np.where(np.isfinite(logarithm), logarithm - gammaln(nu), 0))
        share, matrix = _eigenvectors(kernel)
        return [matrix], std**2 * share
    matrices, squared = [], np.zeros(())
    for axis, count, length in zip(field.axes, field.points, lengths, strict=True):
        period = 1 if axis.periodic else 1 + 6 * length / axis.length
        # Past 60 / length, a further mode would add less than it costs to draw.
        modes = min(period * (count - 1), 60 / np.pi * period * axis.length / length) // 2 * 2 + 1
        matrices.append(fourier_values(int(modes), axis.unit(axis.even(count)) / period))
        frequency = 2 * np.pi * ((np.arange(modes) + 1) // 2) / (period * axis.length)
        squared = np.add.outer(squared, (frequency * length) ** 2)
    density = (1 + squared / (2 * nu)) ** -(nu + len(field.axes) / 2)
    return matrices, std**2 * density / density.sum()


def spectral_expansion(field: Input, sigma: float, tau: float, gamma: float) -> Expansion:
    """Eigenfunctions of the Laplacian: Fourier modes, or cosines along a bounded axis."""
    matrices, eigenvalue = [], np.zeros(())
    for axis, count in zip(field.axes, field.points, strict=True):
        points = axis.unit(axis.even(count))
        if axis.periodic:
            matrix = fourier_values(count - 1 + count % 2, points)
            frequency = 2 * np.pi * ((np.arange(matrix.shape[1]) + 1) // 2)
        else:
            frequency = np.pi * np.arange(count)
            matrix = np.cos(np.outer(points, frequency)) * np.where(frequency > 0, np.sqrt(2), 1)
        matrices.append(matrix / np.sqrt(axis.length))
        eigenvalue = np.add.outer(eigenvalue, (frequency / axis.length) ** 2)
    return matrices, sigma**2 * np.where(eigenvalue > 0, eigenvalue + tau**2, np.inf) ** -gamma


def _eigenvectors(covariance: NDArray) -> tuple[NDArray, NDArray]:
    values, vectors = np.linalg.eigh(covariance)
    # LAPACK leaves the signs open; fixing them makes a seed mean the same everywhere.
    signs = np.sign(np.exp(-np.linspace(0, 20, len(vectors))) @ vectors)
    return values[::-1], (vectors * np.where(signs == 0, 1, signs))[:, ::-1]


@dataclass(frozen=True)
class Formulas:
    """One of several formulas, with parameters drawn uniformly."""

    field: Input
    formulas: tuple[sympy.Expr, ...]
    parameters: Mapping[str, Uniform]

    def draw(self, random: Random, count: int) -> Array:
        # Each formula fills an equal share, so that none is evaluated only to be thrown away.
        xp, share = random.xp, -(-count // len(self.formulas))
        values = xp.concatenate([self._draw(formula, random, share) for formula in self.formulas])
        if len(self.formulas) == 1:
            return values
        return values[xp.argsort(random.uniform((len(values),)))[:count]]

    def _draw(self, formula: sympy.Expr, random: Random, count: int) -> Array:
        drawn = {name: prior.draw(random, count) for name, prior in self.parameters.items()}
        return self.at(formula, drawn, count, random.xp)

    def at(
        self, formula: sympy.Expr, parameters: Mapping[str, Array], count: int, xp: ModuleType
    ) -> Array:
        """[sample, *points] sensor values, for the [sample] values of each parameter."""
        sensors = self.field.sensors
        grid = np.meshgrid(*sensors.values(), indexing="ij", sparse=True)
        known = dict(zip(map(coordinate, sensors), grid, strict=True))
        for name, values in parameters.items():
            known[Jet(name).symbol] = values.reshape(-1, *[1] * len(grid))
        with np.errstate(all="ignore"):
            values = Evaluator(xp, known.__getitem__)(formula)
        return xp.broadcast_to(values, (count, *self.field.points))


@dataclass(frozen=True, eq=False)
class Samples:
    """The user's own samples. Every fifth is kept from training, to test on."""

    values: NDArray
    path: str

    def rows(self, random: Random, count: int) -> Array:
        """Which samples to take. Inputs from one file share them, and so stay paired."""
        index = np.arange(len(self.values))
        index = index[(index % 5 == 4) == random.held_out]
        order = random.xp.argsort(random.uniform((len(index),)))
        return random.xp.asarray(index)[order[np.arange(count) % len(index)]]

    def draw(self, random: Random, count: int) -> Array:
        return random.xp.asarray(self.values)[self.rows(random, count)]


def typical_draws(prior: Prior, field: Input) -> NDArray:
    """A fixed set of draws, from which to read what the prior has no formula for."""
    count = min(4096, max(32, 2**22 // math.prod(field.points)))
    return np.asarray(prior.draw(NumpyRandom(*_TYPICAL_SEED), count), float)


def nominal(prior: Prior, field: Input) -> NDArray:
    """[1, *points]: the median of a scalar, the mean of a field."""
    if isinstance(prior, Uniform):
        return np.array([prior.quantile(0.5)])
    if isinstance(prior, Gaussian):
        return np.full((1, *field.points), prior.mean)
    draws = typical_draws(prior, field)
    return (np.mean if field.axes else np.median)(draws, 0, keepdims=True)


def scalar_range(prior: Prior, field: Input) -> tuple[float, float, float]:
    """The lowest, the nominal and the highest value."""
    middle = float(nominal(prior, field)[0])
    if isinstance(prior, Uniform):
        return prior.low, middle, prior.high
    values = prior.values if isinstance(prior, Samples) else typical_draws(prior, field)
    return float(values.min()), middle, float(values.max())


def draw_inputs(priors: Mapping[str, Prior], random: Random, count: int) -> dict[str, Array]:
    drawn, rows = {}, {}
    for name, prior in priors.items():
        if isinstance(prior, Samples):
            if prior.path not in rows:
                rows[prior.path] = prior.rows(random, count)
            drawn[name] = random.xp.asarray(prior.values)[rows[prior.path]]
        else:
            drawn[name] = prior.draw(random, count)
    return drawn
