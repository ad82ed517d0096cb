"""Series and expressions at the points of a `Where`: on a grid, or scattered."""

import functools
import math
from collections.abc import Mapping, Sequence
from types import ModuleType

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.discretisation.spectral.basis import Basis
from latentno.discretisation.spectral.grid import Grid
from latentno.discretisation.spectral.projection import synthesize
from latentno.discretisation.where import Where
from latentno.problem.conditions import Face
from latentno.problem.functions import Array, Evaluator
from latentno.problem.interpolation import QUIET_PRODUCT, along
from latentno.problem.problem import chunks
from latentno.problem.symbols import Jet, as_jet


def unit_grid(where: Where) -> Grid:
    """Each space coordinate on the unit interval. Those of scattered points go together."""
    problem = where.problem
    columns = where if where.is_grid else dict(zip(problem.space, where.points.T, strict=True))
    return Grid(problem, {a: problem.axes[a].unit(columns[a]).clip(0, 1) for a in problem.space})


class OnGrid:
    """At the product of the points of each axis: results are [sample, time, *space]."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._on, self._steps = functools.cache(grid.on), functools.cache(self._ordered_matrices)

    def axis_of(self, name: str) -> int:
        """The axis of a result along which a space coordinate varies."""
        return 2 + self.grid.problem.space.index(name)

    def series(self, coefficients: Array, bases: Sequence[Basis], xp: ModuleType) -> Array:
        """Σₖ cₖ φₖ."""
        return synthesize(coefficients, bases, self.grid, Jet(""), xp)

    def data(
        self,
        expression: sympy.Expr,
        face: Face | None,
        inputs: Mapping[str, Array],
        time: Array,
        xp: ModuleType,
    ) -> Array:
        """A scaled expression free of unknowns; with a `face`, right only on that face."""
        return (self._on(face) if face else self.grid).evaluator(xp, inputs, time)(expression)

    def _ordered_matrices(
        self, bases: tuple[Basis, ...], scale: float, dtype: np.dtype
    ) -> list[tuple[int, NDArray]]:
        matrices = _basis_values(self.grid, bases)
        matrices[-1] = matrices[-1] * scale
        steps = ((axis, np.asfortranarray(m, dtype)) for axis, m in enumerate(matrices, 2))
        return sorted(steps, key=lambda step: step[1].shape[0] / step[1].shape[1])

    def write(self, values: NDArray, bases: Sequence[Basis], scale: float, out: NDArray) -> None:
        """out = scale · Σₖ cₖ φₖ. For these thin products BLAS is twice as fast as XLA."""
        *first, (last_axis, last) = self._steps(tuple(bases), scale, out.dtype)
        for axis, matrix in first:
            shape = (*values.shape[:axis], len(matrix), *values.shape[axis + 1 :])
            values = product(matrix, values, axis, np.empty(shape, out.dtype))
        product(last, values, last_axis, out)


class Scattered(OnGrid):
    """At the points whose i-th coordinates go together: results are [sample, time, point]."""

    def axis_of(self, name: str) -> int:
        return 2

    def series(self, coefficients: Array, bases: Sequence[Basis], xp: ModuleType) -> Array:
        return contract(coefficients, _basis_values(self.grid, bases), xp)

    def data(
        self,
        expression: sympy.Expr,
        face: Face | None,
        inputs: Mapping[str, Array],
        time: Array,
        xp: ModuleType,
    ) -> Array:
        grid, problem = self.grid, self.grid.problem

        def sensors(name: str, axis: str, derivative: int) -> NDArray:
            return np.eye(grid.sensor_weights(name, axis, derivative).shape[1])

        def lookup(symbol: sympy.Symbol) -> Array:
            if (jet := as_jet(symbol)) is None:
                return time[..., None] if symbol.name == "t" else grid.points[symbol.name]
            matrices = [
                grid.sensor_weights(jet.name, axis, jet.order(axis))
                if axis in problem.over[jet.name]
                else np.ones((grid.shape[0], 1))
                for axis in problem.space
            ]
            return contract(grid.evaluator(xp, inputs, time).input(jet, sensors), matrices, xp)

        return Evaluator(xp, lookup)(expression) + np.zeros((1, 1, grid.shape[0]), np.float32)

    def write(self, values: NDArray, bases: Sequence[Basis], scale: float, out: NDArray) -> None:
        np.multiply(self.series(values, bases, np), scale, out=out)


def _basis_values(grid: Grid, bases: Sequence[Basis]) -> list[NDArray]:
    return [
        grid.basis_values(b, axis, 0) for b, axis in zip(bases, grid.problem.space, strict=True)
    ]


def contract(coefficients: Array, matrices: Sequence[NDArray], xp: ModuleType) -> Array:
    """vₚ = Σᵢⱼₖ cᵢⱼₖ Aₚᵢ Bₚⱼ Cₚₖ, for a block of points at a time."""
    size, blocks = math.prod(matrix.shape[1] for matrix in matrices), []
    flat = coefficients.reshape(*coefficients.shape[:2], size)
    for part in chunks(len(matrices[0]), size):
        products = xp.asarray(matrices[0][part])
        for matrix in matrices[1:]:
            products = (products[:, :, None] * matrix[part, None]).reshape(len(products), -1)
        blocks.append(along(products, flat, 2, xp))
    return xp.concatenate(blocks, 2) if len(blocks) > 1 else blocks[0]


def product(matrix: NDArray, values: NDArray, axis: int, out: NDArray) -> NDArray:
    """The matrix along one axis of the values, into `out`."""
    points, modes = matrix.shape
    if axis < values.ndim - 1:
        outer = math.prod(values.shape[:axis])
        np.matmul(matrix, values.reshape(outer, modes, -1), out=out.reshape(outer, points, -1))
        return out
    kept = next((n for n in range(axis) if math.prod(out.shape[n:]) * modes < QUIET_PRODUCT), 0)
    outer = math.prod(values.shape[:kept])
    np.matmul(values.reshape(outer, -1, modes), matrix.T, out=out.reshape(outer, -1, points))
    return out
