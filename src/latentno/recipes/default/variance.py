"""The variance of a spectral model's prediction, before any calibration."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.base import Arrays
from latentno.discretisation.spectral.sampling import contract, unit_grid
from latentno.discretisation.where import Where
from latentno.models.variance import ROUNDING, Run, Variance
from latentno.problem.interpolation import along
from latentno.problem.problem import chunks, sample_count, select
from latentno.problem.symbols import Jet
from latentno.recipes.default.error_equation import ErrorEquation

if TYPE_CHECKING:
    from latentno.recipes.default.operator import SpectralOperator

# Draws on which the Laplace posterior is formed: at most, and in three dimensions. With each axis
# fewer, a draw costs about a quarter.
_MOST_DRAWS, _FEWEST_DRAWS = 256, 24
# A long march has fewer draws, with about so many nodes in all.
_MOST_NODES = 2**14
# The precision of the last layer's prior, relative to the mean curvature.
_PRIOR_PRECISION = 1e-4


class SpectralVariance:
    """Two terms: the square of the estimated error, and the variance of a Laplace posterior.

    The posterior is that of the decoder's last layer. Its curvature is the Kronecker product of
    the hidden units' second moments A and a noise level for each mode. So mode k has the variance
    h(t)ᵀ A⁻¹ h(t) · noiseₖ(t). An output gets the sums of both over all modes, and a constant.
    """

    def __init__(self, operator: "SpectralOperator") -> None:
        self._problem, self._equation = operator.problem, ErrorEquation(operator)
        self._nodes, self.batch = self._equation.nodes(math.inf), self._equation.batch
        states = self._equation.galerkin.states
        self._rows = {name: states.index(Jet(name)) for name in self._problem.unknowns}

    def prepare(self, run: Run, draw: Callable[[int], Arrays]) -> dict[str, NDArray]:
        """`root`, with root rootᵀ = A⁻¹, and for each unknown the noise as [node, *modes]."""
        axes = len(self._problem.space)
        most = max(_MOST_NODES // len(self._nodes), _FEWEST_DRAWS)
        draws = draw(min(_MOST_DRAWS, _FEWEST_DRAWS * 4 ** (3 - axes), most))
        count, powers, seen = sample_count(draws), dict.fromkeys(self._rows, 0.0), []
        for part in chunks(count, 1, self.batch):
            errors, hidden = self._equation(run, select(draws, part), self._nodes)
            seen.append(_finite(hidden))
            for name, row in self._rows.items():
                powers[name] += (_finite(errors[row]) ** 2).sum(0) / count
        hidden = np.concatenate(seen)
        flat = hidden.reshape(-1, hidden.shape[2]).astype(float)
        curvatures, directions = np.linalg.eigh(flat.T @ flat / len(flat))
        curvatures = np.maximum(curvatures, 0) + _PRIOR_PRECISION * curvatures.mean() + 1e-30
        root = (directions / np.sqrt(curvatures)).astype(np.float32)
        leverage = ((hidden @ root) ** 2).sum(2).mean(0) + 1e-30
        leverage = leverage.reshape(-1, *[1] * axes)
        return {"root": root} | {
            f"noise/{n}": (v / leverage).astype("f") for n, v in powers.items()
        }

    def __call__(
        self, run: Run, prepared: Arrays, inputs: Arrays, where: Where
    ) -> dict[str, Variance]:
        times = where.unit_times
        nodes = self._equation.nodes(times.max())
        errors, hidden = self._equation(run, inputs, nodes)
        before = np.clip(np.searchsorted(nodes, times) - 1, 0, len(nodes) - 2)
        late = (times - nodes[before]) / np.diff(nodes)[before]
        # At the start the model gives the stated values, not their series.
        weights = (np.stack([1 - late, late]) * (times > 0)).astype(np.float32)

        def at_times(values: NDArray) -> NDArray:
            first, second = weights.reshape(2, -1, *[1] * (values.ndim - 2))
            return first * values[:, before] + second * values[:, before + 1]

        leverage = at_times(((hidden @ prepared["root"]) ** 2).sum(2))
        found, totals = {}, np.zeros((3, *leverage.shape), np.float32)
        totals[2] = ROUNDING**2
        for name, row in self._rows.items():
            error = at_times(errors[row].astype(np.float32))
            noise = at_times(prepared[f"noise/{name}"][None])
            modes = tuple(range(2, error.ndim))
            totals[:2] += np.stack([(error**2).sum(modes), leverage * noise.sum(modes)])
            if name in where.fields:
                error, noise = self._at(where, row, error, 1), self._at(where, row, noise, 2)
                spread = leverage.reshape(*leverage.shape, *[1] * len(where.shape))
                found[name] = Variance(np.stack([error**2, spread * noise]))
        return {name: found.get(name, Variance(totals)) for name in where.names}

    def _at(self, where: Where, row: int, modes: NDArray, power: int) -> NDArray:
        """Σₖ modesₖ φₖ(x)^power."""
        points, bases = unit_grid(where).points.values(), self._equation.galerkin.bases[row]
        matrices = [
            basis.values(along_axis)[:, : basis.modes].astype("f") ** power
            for basis, along_axis in zip(bases, points, strict=True)
        ]
        if not where.is_grid:
            return contract(modes, matrices, np)
        for axis, matrix in enumerate(matrices, 2):
            modes = along(matrix, modes, axis)
        return modes


class UniformVariance:
    """One constant term, which the solver runs scale: it does not tell hard samples from easy."""

    batch = 16

    def prepare(self, run: Run, draw: Callable[[int], Arrays]) -> dict[str, NDArray]:
        return {}

    def __call__(
        self, run: Run, prepared: Arrays, inputs: Arrays, where: Where
    ) -> dict[str, Variance]:
        shapes = {name: (1, sample_count(inputs), *where.shape_of(name)) for name in where.names}
        return {name: Variance(np.ones(shape, np.float32)) for name, shape in shapes.items()}


def _finite(values: NDArray) -> NDArray:
    """A model that is not trained yet can leave the range in which the equations are defined."""
    return np.clip(np.nan_to_num(values, posinf=0, neginf=0), -1e6, 1e6)
