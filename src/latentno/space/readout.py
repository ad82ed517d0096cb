"""From extended coefficients to values of the unknowns at the user's points."""

from collections.abc import Mapping
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from latentno.problem.conditions import Face
from latentno.problem.functions import Array
from latentno.problem.symbols import Jet
from latentno.space.galerkin import Galerkin, States
from latentno.space.grid import Grid
from latentno.space.projection import spread, synthesize


class Readout:
    """Where the problem states a value (at the start, on a Dirichlet face) that value is given,
    not its series: a series rings where such data disagree at a corner."""

    def __init__(self, galerkin: Galerkin, coordinates: Mapping[str, NDArray]) -> None:
        self._galerkin, problem = galerkin, galerkin.problem
        points = {axis: problem.axes[axis].unit(coordinates[axis]) for axis in problem.space}
        self.grid = Grid(problem, points)
        self._faces = [
            (state, self.grid.on(Face(axis, constraint.side)), data, spread(mask, i, len(points)))
            for state in galerkin.states
            for axis, constraint, data in galerkin.system.boundary[state]
            if len(points) > 1 and constraint.lifted and len(constraint.weights) == 1
            for i, mask in [(problem.space.index(axis), points[axis] == constraint.side)]
            if mask.any()
        ]

    def __call__(
        self, extended: States, inputs: Mapping[str, Array], time: Array, xp: ModuleType = np
    ) -> dict[str, Array]:
        """Scaled unknowns as [sample, time, *space], from scaled inputs at times [1, time]."""
        galerkin, result = self._galerkin, {}
        for name in galerkin.problem.unknowns:
            state = Jet(name)
            row = galerkin.states.index(state)
            values = synthesize(extended[row], galerkin.bases[row], self.grid, state, xp)
            for owner, grid, data, mask in self._faces:
                if owner == state:
                    values = xp.where(mask, grid.evaluator(xp, inputs, time)(data), values)
            at_start = time.reshape(-1, *[1] * len(self.grid.shape)) == 0
            if not isinstance(at_start, np.ndarray) or at_start.any():
                with np.errstate(all="ignore"):
                    fields = self.grid.evaluator(xp, inputs, np.zeros((1, 1)))
                    initial = fields(galerkin.system.initial[state])
                # A formula such as sin(x)/x has no value at a point where its series has.
                values = xp.where(at_start & (xp.abs(initial) < np.inf), initial, values)
            result[name] = values
        return result
