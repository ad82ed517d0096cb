"""The variance of a prediction on a mesh, before any calibration."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.base import Arrays
from latentno.discretisation.where import Where
from latentno.models.variance import ROUNDING, Run, Variance, output_size
from latentno.problem.problem import sample_count, select

if TYPE_CHECKING:
    from latentno.models.mesh_operator import MeshOperator

# A sample's typical size and error are taken at this many times, whichever are asked for.
_TIMES = 16
# Where the trunk is this much smaller than it is on average, a condition pins the unknown.
_PINNED = 1e-6


class MeshVariance:
    """Four terms, from the operator's estimate eₖ(t) of the error of each coefficient:

    1. (Σₖ eₖ(t) φₖ(x))², the square of the estimated error.
    2. Σₖ meanₜ(eₖ²) φₖ(x)², the same without signs, which fills the places where it crosses zero.
    3. The square of the sample's variation: a floor for what the trunk and the quadrature miss.
    4. The mean square of u(t) - u(0): the part of that floor which builds up with the solution.

    An output has its own estimate, the mean square of the unknowns', and their floors.

    The mesh's error is shared with the solver. It was estimated as one number for each result, on
    a few inputs, and is taken to grow with the sample's variation, or an output's size.
    """

    batch = 8

    def __init__(self, operator: "MeshOperator") -> None:
        self._operator, self._problem = operator, operator.problem
        self._own_times = np.linspace(0, 1, _TIMES)
        self._readouts: dict[tuple, Any] = {}

    def prepare(self, run: Run, draw: Callable[[int], Arrays]) -> dict[str, NDArray]:
        return {}

    @functools.cached_property
    def _moments(self) -> dict[str, tuple[NDArray, NDArray]]:
        """For each unknown, the means over the nominal domain of φₖ and of φₖ φₗ."""
        discretisation, moments = self._operator.discretisation, {}
        where = discretisation.throughout(discretisation.where())
        readout = self._operator.readout(where)
        for name in self._problem.unknowns:
            functions = self._functions(readout, name, {})
            weighted = functions * (where.weights if name in where.fields else 1)
            moments[name] = weighted.sum(1), weighted @ functions.T
        return moments

    def _functions(self, readout: Any, name: str, scaled: Arrays) -> NDArray:
        """φₖ(x) as [K, point], in the shape of one sample."""
        size = self._operator.trunk(name).shape[1]
        return readout.apply(name, np.eye(size)[None], scaled).reshape(size, -1)

    def _trace(self, where: Where) -> Callable[..., Any]:
        """The series and their errors at the times asked for, followed by the own times."""
        operator, times = self._operator, where.unit_times
        times = times if where.steady else np.concatenate([times, self._own_times])
        return lambda network, inputs: (
            operator.series(network, inputs, times),
            operator.error_series(network, inputs, times),
        )

    def __call__(
        self, run: Run, prepared: Arrays, inputs: Arrays, where: Where
    ) -> dict[str, Variance]:
        operator, count, asked = self._operator, sample_count(inputs), len(where.times)
        when = Where(self._problem, {key: v for key, v in where.items() if key == "t"}, ())
        # Filled up to a whole batch, so that one compiled program serves every count.
        traced = run(self._trace, select(inputs, np.arange(self.batch) % count), when)
        series, errors = (select(part, slice(count)) for part in traced)
        own = np.s_[:, -_TIMES:]
        variations = {n: self._variation(n, series[n][own]) for n in self._problem.unknowns}
        wrong = np.sum([self._mean_square(n, errors[n][own]).mean(1) for n in variations], 0)
        changes = {
            n: ROUNDING**2 * self._mean_square(n, series[n][:, :asked] - series[n][own][:, :1])
            for n in variations
        }
        found = {}
        for name in where.names:
            offset, scale = operator.scale_of(name)
            if name in variations:
                size = variations[name].reshape(-1, *[1] * len(where.shape_of(name)))
                estimate, unsigned, is_free = self._in_space(name, errors[name], inputs, where)
                change = changes[name].reshape(count, asked, *size.shape[2:]) * is_free
                terms = [estimate**2, unsigned, ROUNDING**2 * size * is_free, change]
                size = scale * np.sqrt(size) * is_free
            else:
                floor = ROUNDING**2 * np.sum(list(variations.values()), 0)
                terms = [errors[name][:, :asked] ** 2, wrong[:, None], floor[:, None]]
                terms.append(sum(changes.values()))
                size = output_size(offset + scale * series[name][own].astype(float))[:, None]
            of_mesh = np.nan_to_num(operator.discretisation.errors.get(name, 0.0), nan=np.inf)
            shared = np.where(size > 0, of_mesh * size, 0)
            found[name] = Variance(np.stack(np.broadcast_arrays(*terms), dtype=np.float32), shared)
        return found

    def _mean_square(self, name: str, series: NDArray) -> NDArray:
        """[sample, time]: the mean of (Σₖ cₖ φₖ)² over the domain."""
        return np.abs(np.vecdot(series @ self._moments[name][1], series))

    def _variation(self, name: str, series: NDArray) -> NDArray:
        """[sample]: the mean of (u - ū)². A lumped unknown that is constant gets that of u²."""
        square = self._mean_square(name, series).mean(1)
        variation = square - (series @ self._moments[name][0]).mean(1) ** 2
        return np.where(variation > 1e-12 * square, variation, square)

    def _in_space(self, name: str, errors: NDArray, inputs: Arrays, where: Where) -> list[NDArray]:
        """Σₖ eₖ φₖ, Σₖ meanₜ(eₖ²) φₖ², and whether no condition pins the point."""
        if (key := where.with_times([]).key) not in self._readouts:
            self._readouts = {key: self._operator.readout(where)}
        scaled: Mapping[str, NDArray] = self._operator.scaled_inputs(inputs)
        is_fixed = where.at_vertices or not self._problem.domain.shape_inputs
        typical, parts = np.trace(self._moments[name][1]), []
        for rows in [slice(None)] if is_fixed else np.arange(len(errors))[:, None]:
            functions = self._functions(self._readouts[key], name, select(scaled, rows))
            functions, own = functions.astype(np.float32), errors[rows]
            is_free = (functions**2).sum(0) > _PINNED**2 * typical
            unsigned = (own[:, -_TIMES:] ** 2).mean(1, keepdims=True) @ functions**2
            estimate = own[:, : len(where.times)] @ functions
            parts.append([estimate, unsigned, np.broadcast_to(is_free, unsigned.shape)])
        shape = (len(errors), -1, *where.shape_of(name)[1:])
        return [np.concatenate(values).reshape(shape) for values in zip(*parts, strict=True)]
