"""Expressions on a product of points along each axis.

Every array here is [sample, time, *space], with length 1 where nothing varies.
"""

import functools
from collections.abc import Callable, Mapping
from types import ModuleType

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.discretisation.spectral.basis import Basis, panel_quadrature, quadrature
from latentno.discretisation.spectral.tape import Tape
from latentno.problem.conditions import Face
from latentno.problem.functions import Array, Evaluator
from latentno.problem.interpolation import along, interpolation_matrix, spline_weights
from latentno.problem.problem import Problem
from latentno.problem.symbols import Jet, as_jet


class Grid:
    """Points on the unit interval for each space axis, with quadrature weights if any."""

    def __init__(
        self,
        problem: Problem,
        points: Mapping[str, NDArray],
        weights: Mapping[str, NDArray] | None = None,
    ) -> None:
        self.problem, self.points, self.weights = problem, dict(points), dict(weights or {})
        self.shape = tuple(len(self.points[axis]) for axis in problem.space)
        self.tape = Tape()
        self.basis_values = functools.cache(self._basis_values)
        self.sensor_weights = functools.cache(self._sensor_weights)

    @classmethod
    def quadrature(
        cls,
        problem: Problem,
        counts: Mapping[str, int],
        breaks: Mapping[str, NDArray] | None = None,
    ) -> "Grid":
        """About so many points on each axis, in panels along those that have `breaks`."""
        rules = {axis: quadrature(counts[axis], problem.axes[axis].periodic) for axis in counts}
        for axis, points in (breaks or {}).items():
            rules[axis] = panel_quadrature(counts[axis], problem.axes[axis].periodic, points)
        return cls(problem, *({axis: rules[axis][part] for axis in rules} for part in (0, 1)))

    def on(self, face: Face) -> "Grid":
        return Grid(
            self.problem,
            self.points | {face.axis: np.array([float(face.side)])},
            self.weights | {face.axis: np.ones(1)},
        )

    def _basis_values(self, basis: Basis, axis: str, derivative: int) -> NDArray:
        return basis.values(self.points[axis], derivative)

    def _sensor_weights(self, name: str, axis: str, derivative: int) -> NDArray:
        field = self.problem.inputs[name]
        sensors, periodic = field.points[field.over.index(axis)], self.problem.axes[axis].periodic
        return interpolation_matrix(sensors, periodic, self.points[axis], derivative)

    def mean(self, values: Array) -> Array:
        """[sample, time] averages over space, by quadrature."""
        for axis in self.problem.space[::-1]:
            values = values @ self.weights[axis] if values.shape[-1] > 1 else values[..., 0]
        return values

    def evaluator(
        self,
        xp: ModuleType,
        inputs: Mapping[str, Array],
        time: Array,
        state: Callable[[Jet], Array] | None = None,
        known: Mapping[str, Array] | None = None,
    ) -> "Fields":
        return Fields(self, xp, inputs, time, state, known or {})


class Fields:
    """Evaluates scaled expressions on a grid, at times [sample or 1, time]."""

    def __init__(
        self,
        grid: Grid,
        xp: ModuleType,
        inputs: Mapping[str, Array],
        time: Array,
        state: Callable[[Jet], Array] | None,
        known: Mapping[str, Array],
    ) -> None:
        self._grid, self._xp, self._inputs, self._time = grid, xp, inputs, time
        self._state, self._known = state, known
        self._space = grid.problem.space
        self._evaluate = (
            grid.tape.evaluator(self._lookup) if xp is np else Evaluator(xp, self._lookup)
        )

    def __call__(self, expression: sympy.Expr) -> Array:
        values = self._evaluate(expression)
        if getattr(values, "ndim", 0):
            return values
        return np.array(values, ndmin=2 + len(self._space))

    def _lookup(self, symbol: sympy.Symbol) -> Array:
        if symbol.name in self._known:
            return self._known[symbol.name]
        jet = as_jet(symbol)
        if jet is None and symbol.name == "t":
            return self._time.reshape(*self._time.shape, *[1] * len(self._space))
        if jet is None:
            shape = [-1 if axis == symbol.name else 1 for axis in self._space]
            return self._grid.points[symbol.name].reshape(1, 1, *shape)
        if jet.name in self._grid.problem.inputs:
            return self.input(jet, self._grid.sensor_weights)
        assert self._state is not None
        return self._state(jet)

    def input(self, jet: Jet, matrix: Callable[[str, str, int], NDArray]) -> Array:
        """The input with `matrix(name, axis, derivative)` applied along each of its space axes."""
        xp, field = self._xp, self._grid.problem.inputs[jet.name]
        sizes = dict(zip(field.over, field.points, strict=True))
        values = self._inputs[jet.name]
        values = values.transpose(0, *(1 + np.argsort(list(field.over)).astype(int)).tolist())
        values = values.reshape(values.shape[0], *(sizes.get(a, 1) for a in "t" + self._space))
        if "t" in sizes:
            weights = spline_weights(sizes["t"], self._time, jet.order("t"), xp)
            if weights.shape[0] == 1:
                values = along(weights[0], values, 1, xp)
            else:
                values = xp.einsum("bts,bs...->bt...", weights, values)
        for index, axis in enumerate(self._space, 2):
            if axis in sizes:
                weights = matrix(jet.name, axis, jet.order(axis))
                if xp is np or not _is_identity(weights):
                    values = along(weights, values, index, xp)
        return values


def _is_identity(matrix: Array) -> bool:
    """Weights at random points are traced, and count as none."""
    rows, columns = matrix.shape
    is_known = isinstance(matrix, np.ndarray)
    return is_known and rows == columns and bool(np.abs(matrix - np.eye(rows)).max() < 1e-9)
