"""From extended coefficients to values of the unknowns at the user's points."""

from collections.abc import Mapping
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.spectral.galerkin import Galerkin, States
from latentno.discretisation.spectral.grid import Grid
from latentno.discretisation.spectral.projection import spread, synthesize
from latentno.problem.conditions import Face
from latentno.problem.functions import Array
from latentno.problem.symbols import Jet


class Readout:
    """Where the problem states a value (at the start, on a Dirichlet face) that value is given,
    not its series: a series rings where such data disagree at a corner."""

    def __init__(self, galerkin: Galerkin, coordinates: Mapping[str, NDArray]) -> None:
        self._galerkin, problem = galerkin, galerkin.problem
        points = {axis: problem.axes[axis].unit(coordinates[axis]) for axis in problem.space}
        self.grid = Grid(problem, points)
        self._faces = [
            (state.name, index, mask, self.grid.on(Face(axis, constraint.side)), data)
            for state in galerkin.states
            for axis, constraint, data in galerkin.system.boundary[state]
            if len(points) > 1 and constraint.lifted and len(constraint.weights) == 1
            for index, mask in [(2 + problem.space.index(axis), points[axis] == constraint.side)]
            if mask.any() and not state.subscript
        ]

    def __call__(
        self, extended: States, inputs: Mapping[str, Array], time: Array, xp: ModuleType = np
    ) -> dict[str, Array]:
        """Scaled unknowns as [sample, time, *space], from scaled inputs at times [1, time]."""
        galerkin, result = self._galerkin, {}
        for name in galerkin.problem.unknowns:
            row = galerkin.states.index(Jet(name))
            values = synthesize(extended[row], galerkin.bases[row], self.grid, Jet(name), xp)
            for (axis, mask), stated in zip(
                self.places(name, time), self.stated(name, inputs, time, xp), strict=True
            ):
                where = spread(mask, axis, values.ndim) & (xp.abs(stated) < np.inf)
                values = xp.where(where, stated, values)
            result[name] = values
        return result

    def places(self, name: str, time: Array) -> list[tuple[int, Array]]:
        """Where the unknown's values are stated: an axis of the result, and a mask along it."""
        places = [(axis, mask) for owner, axis, mask, _, _ in self._faces if owner == name]
        return places + [(1, time[0] == 0)] * _may_start(time)

    def stated(
        self, name: str, inputs: Mapping[str, Array], time: Array, xp: ModuleType
    ) -> list[Array]:
        """The values for each of `places`. Those that are not finite do not count: a formula
        such as sin(x)/x has no value at a point where its series has."""
        parts = [(grid, time, data) for owner, _, _, grid, data in self._faces if owner == name]
        start = (self.grid, np.zeros((1, 1)), self._galerkin.system.initial[Jet(name)])
        with np.errstate(all="ignore"):
            return [
                grid.evaluator(xp, inputs, times)(data)
                for grid, times, data in parts + [start] * _may_start(time)
            ]


def _may_start(time: Array) -> bool:
    return not isinstance(time, np.ndarray) or bool((time == 0).any())
