"""Projections of grid values and of inputs onto a product of bases."""

import functools
from collections.abc import Sequence
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.spectral.basis import Basis, LegendreBasis
from latentno.discretisation.spectral.grid import Fields, Grid
from latentno.problem.functions import Array
from latentno.problem.interpolation import along
from latentno.problem.symbols import Jet


def spread(vector: Array, index: int, dimensions: int) -> Array:
    """A vector along one space axis, shaped to broadcast against [..., *space]."""
    return vector.reshape(-1, *[1] * (dimensions - 1 - index))


def interior(coefficients: Array, bases: Sequence[Basis]) -> Array:
    """The coefficients of the modes, without those of the boundary functions."""
    return coefficients[(..., *(slice(basis.modes) for basis in bases))]


def synthesize(
    coefficients: Array, bases: Sequence[Basis], grid: Grid, jet: Jet, xp: ModuleType
) -> Array:
    """Evaluate Σₖ cₖ ∂φₖ on the grid, one axis at a time, the most shrinking first."""
    space = grid.problem.space
    for index in sorted(range(len(space)), key=lambda i: grid.shape[i] / bases[i].size):
        matrix = grid.basis_values(bases[index], space[index], jet.order(space[index]))
        coefficients = along(matrix, coefficients, index + 2, xp)
    return coefficients


class Projection:
    """Takes values on a grid to ∫ φₖ · values, or with `flux` to -∫ ∂φₖ · values.

    With `extended` the coefficients of the boundary functions follow. The axis `skip` is left
    alone.
    """

    def __init__(
        self,
        bases: Sequence[Basis],
        grid: Grid,
        flux: str = "",
        extended: bool = False,
        skip: str = "",
    ) -> None:
        self.grid = grid
        self.matrices: dict[str, NDArray] = {}
        for axis, basis in zip(grid.problem.space, bases, strict=True):
            if axis == skip:
                continue
            if extended and isinstance(basis, LegendreBasis):
                matrix = basis.coordinates(grid.points[axis])
            else:
                matrix = grid.basis_values(basis, axis, int(axis == flux))[:, : basis.modes].T
            self.matrices[axis] = matrix * grid.weights[axis] * (-1 if axis == flux else 1)
        self._composed = functools.cache(self._compose)

    def __call__(self, values: Array, xp: ModuleType) -> Array:
        return self._apply(values, list(self.matrices), xp)

    def _apply(self, values: Array, axes: list[str], xp: ModuleType) -> Array:
        space = self.grid.problem.space
        for axis in sorted(axes, key=lambda axis: -values.shape[2 + space.index(axis)]):
            index, matrix = space.index(axis), self.matrices[axis]
            if values.shape[2 + index] == 1:
                values = values * spread(matrix.sum(1), index, len(space))
            else:
                values = along(matrix, values, 2 + index, np if type(values) is np.ndarray else xp)
        return values

    def _compose(self, name: str, axis: str, derivative: int) -> NDArray:
        weights = self.grid.sensor_weights(name, axis, derivative)
        return self.matrices[axis] @ weights if axis in self.matrices else weights

    def of_input(self, fields: Fields, jet: Jet, xp: ModuleType) -> Array:
        """The projection of an input, straight from its sensors."""
        over = self.grid.problem.over[jet.name]
        rest = [axis for axis in self.matrices if axis not in over]
        return self._apply(fields.input(jet, self._composed), rest, xp)
