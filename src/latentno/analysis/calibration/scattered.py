"""Reads a model, or the solver, at scattered points, without forming their product grid."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.budget import Budget
from latentno.discretisation.spectral.galerkin import Galerkin, States
from latentno.discretisation.spectral.solver.refinement import refine
from latentno.discretisation.spectral.system import System
from latentno.errors import ComputationError
from latentno.models.operator import Network, Operator
from latentno.problem.interpolation import interpolation_matrix
from latentno.problem.problem import Problem, chunks
from latentno.problem.symbols import Jet
from latentno.recipes.default.operator import SpectralOperator
from latentno.recipes.default.window import Window

# By the number of space axes. More distinct times than this are interpolated between as many.
_MOST_TIMES = {1: 256, 2: 96, 3: 32}
_SOLVER_TOLERANCE = {1: 1e-4, 2: 1e-3, 3: 3e-3}
_SOLVER_WORK = 5e9


class Scattered:
    """`points` has a vector for each axis, all of one length.

    A series is [sample, time, *functions] at `times`; `read` takes it to [sample, point].
    """

    def __init__(self, problem: Problem, points: Mapping[str, NDArray]) -> None:
        self._problem = problem
        self._points = {name: axis.unit(points[name]) for name, axis in problem.axes.items()}
        wanted, most = self._points["t"], _MOST_TIMES[len(problem.space)]
        self.times, index = np.unique(wanted, return_inverse=True)
        rows, self._weights = index[:, None], np.ones((len(wanted), 1))
        if len(self.times) > most:
            # Cubic in the root of time, which crowds the nodes where solutions change fastest.
            self.times = wanted.max() * np.linspace(0, 1, most) ** 2
            position = np.sqrt(wanted / wanted.max()) * (most - 1)
            first = np.clip(position.astype(int) - 1, 0, most - 4)
            rows = first[:, None] + np.arange(4)
            self._weights = np.vander(position - first, 4) @ np.linalg.inv(np.vander(np.arange(4)))
        self._users = [np.nonzero(rows == row) for row in range(len(self.times))]

    def read(self, series: NDArray, matrices: Sequence[NDArray]) -> NDArray:
        """`matrices` has the [point, function] values for each space axis."""
        series = series.reshape(*series.shape[:2], -1)
        values = np.zeros((len(series), len(self._weights)))
        for row, (points, taps) in enumerate(self._users):
            for part in chunks(len(points), series.shape[2]):
                design = self._weights[points[part], taps[part], None]
                for matrix in matrices:
                    design = design[:, :, None] * matrix[points[part], None]
                    design = design.reshape(len(design), -1)
                values[:, points[part]] += series[:, row] @ design.T
        return values

    def _basis_values(self, galerkin: Galerkin, name: str) -> list[NDArray]:
        bases, space = galerkin.bases[galerkin.states.index(Jet(name))], self._problem.space
        return [basis.values(self._points[axis]) for basis, axis in zip(bases, space, strict=True)]

    def of_model(self, operator: Operator) -> tuple[Callable[..., Any], dict[str, list[NDArray]]]:
        """A JAX function from weights and scaled inputs to the series of each scaled unknown,
        and the matrices with which to read those."""
        problem = self._problem
        if not isinstance(operator, SpectralOperator):
            return self._of_grid(operator)
        galerkin = operator.galerkin

        def series(network: Network, inputs: Mapping[str, Any]) -> dict[str, Any]:
            def read(window: Window, s: Any) -> States:
                states = operator.states(network, window, s)
                return galerkin.extend(states, window.bound, operator.time(window, s), jnp)

            extended = operator.march(network, inputs, self.times, read)
            return {name: extended[galerkin.states.index(Jet(name))] for name in problem.unknowns}

        return series, {name: self._basis_values(galerkin, name) for name in problem.unknowns}

    def _of_grid(self, operator: Operator) -> tuple[Callable[..., Any], dict[str, list[NDArray]]]:
        """With no basis to hand, the series are values on the default grid, to interpolate."""
        problem, time = self._problem, self._problem.axes["t"]
        at = problem.grid | {"t": time.start + time.length * self.times}
        matrices = [
            interpolation_matrix(len(at[axis]), problem.axes[axis].periodic, self._points[axis])
            for axis in problem.space
        ]
        return operator.function(operator.discretisation.where(at)), dict.fromkeys(
            problem.unknowns, matrices
        )

    def solve(self, inputs: Mapping[str, NDArray]) -> tuple[dict[str, NDArray], float]:
        """Each unknown of one sample at the points, and the solver's estimate of its error."""
        problem = self._problem
        # The solver judges its error against the variation of all the times that it is given.
        times = np.union1d(self.times, np.linspace(0, self.times.max() or 1, 4))
        tolerance = _SOLVER_TOLERANCE[len(problem.space)]
        solution = refine(System(problem), inputs, times, tolerance, Budget(_SOLVER_WORK))
        galerkin, rows, values = solution.galerkin, np.searchsorted(times, self.times), {}
        for name, row in zip(problem.unknowns, solution.unknown_rows(), strict=True):
            series = solution.extended[row][:, rows]
            values[name] = self.read(series, self._basis_values(galerkin, name))[0]
            if not np.isfinite(values[name]).all():
                raise ComputationError(f"the solver's {name} is not finite.")
        return values, solution.error
