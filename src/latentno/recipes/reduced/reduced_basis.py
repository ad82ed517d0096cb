"""Solves a model's projected equations by Newton's method, with no network.

That is the classical reduced-basis method: the best that the networks could do with this trunk,
and the baseline for their speed.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from latentno.problem.problem import Problem
from latentno.recipes.reduced.form import BoundForm, State
from latentno.recipes.reduced.model import ProjectedModel
from latentno.recipes.reduced.newton import Trajectory, solve_projected
from latentno.recipes.reduced.sites import Cases


def solve_reduced(
    problem: Problem, model: ProjectedModel, inputs: Mapping[str, NDArray], tolerance: float
) -> Trajectory:
    """For one sample, starting from the mean solution."""
    trunk = slice(model.boundary_functions, model.boundary_functions + len(model.mean))

    def cases(times: NDArray) -> Cases:
        return Cases(problem, model.motion, inputs, times[:, None])

    def equations(times: NDArray) -> _Equations:
        return _Equations(model, trunk, cases(times), cases(times[-1:]))

    start = model.data.start(cases(model.grid.edges[:1]), trunk.stop)
    return solve_projected(equations, model.grid, start, trunk, model.mean[:, 0], tolerance)


class _Equations:
    def __init__(self, model: ProjectedModel, trunk: slice, cases: Cases, last: Cases) -> None:
        self._form, self._last = BoundForm(model.equations, cases), BoundForm(model.equations, last)
        self._trunk, lift = trunk, model.data.lift(cases)
        self.lift = np.pad(lift, ((0, model.basis.shape[1] - len(lift)), (0, 0), (0, 0)))

    def residual(self, state: State) -> NDArray:
        return self._form.residual(state)

    def jacobians(self, state: State) -> list[NDArray]:
        return [part[:, self._trunk] for part in self._last.jacobians(state)]
