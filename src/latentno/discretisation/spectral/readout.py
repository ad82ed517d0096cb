"""From extended coefficients to the unknowns at the user's points, and to the outputs."""

import functools
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.discretisation.spectral.galerkin import Galerkin, States
from latentno.discretisation.spectral.grid import Grid
from latentno.discretisation.spectral.outputs import Outputs
from latentno.discretisation.spectral.projection import spread, synthesize
from latentno.discretisation.spectral.sampling import OnGrid, Scattered, product, unit_grid
from latentno.discretisation.where import Where
from latentno.problem.conditions import Face
from latentno.problem.functions import Array, floor, step
from latentno.problem.symbols import Jet, coordinate


class Readout:
    """u(x) = Σₖ cₖ φₖ(x) at the points of a `Where`, and NaN outside the box.

    Where the problem states a value (at the start, on a Dirichlet face) that value is given,
    not its series: a series rings where such data disagree at a corner.
    """

    def __init__(self, galerkin: Galerkin, at: Mapping[str, NDArray]) -> None:
        self._galerkin, self._where = galerkin, Where.of(galerkin.problem, at)
        where, grid = self._where, unit_grid(self._where)
        self._points = OnGrid(grid) if where.is_grid else Scattered(grid)
        self._inside = None if where.is_grid or where.in_bounds.all() else where.in_bounds
        self._outputs = Outputs(galerkin.system, where.names, galerkin.sizes)
        self._on_grid = functools.cache(self._new_readout)
        self._faces = [
            (state.name, self._points.axis_of(axis), mask, Face(axis, constraint.side), data)
            for state in galerkin.states
            for axis, constraint, data in galerkin.system.boundary[state]
            if len(grid.points) > 1 and constraint.has_data and len(constraint.weights) == 1
            for mask in [grid.points[axis] == constraint.side]
            if mask.any() and not state.subscript
        ]

    def __call__(
        self, extended: States, inputs: Mapping[str, Array], time: Array, xp: ModuleType = np
    ) -> dict[str, Array]:
        """Scaled unknowns, and outputs, from scaled inputs at unit times [1, time]."""
        fields = {n: self.field(n, extended, inputs, time, xp) for n in self._where.fields}
        return fields | self.outputs(extended, inputs, time, xp)

    def row(self, name: str) -> int:
        """An unknown's place among the states."""
        return self._galerkin.states.index(Jet(name))

    def apply(
        self, name: str, series: Array, inputs: Mapping[str, Array], xp: ModuleType = np
    ) -> Array:
        """The series alone, without the stated values."""
        return self._points.series(series, self._galerkin.bases[self.row(name)], xp)

    def field(
        self, name: str, extended: States, inputs: Mapping[str, Array], time: Array, xp: ModuleType
    ) -> Array:
        values = self.apply(name, extended[self.row(name)], inputs, xp)
        for (axis, mask), stated in zip(
            self._places(name, time), self.stated(name, inputs, time, xp), strict=True
        ):
            where = spread(mask, axis, values.ndim) & (xp.abs(stated) < np.inf)
            values = xp.where(where, stated, values)
        return values if self._inside is None else xp.where(self._inside, values, np.nan)

    def outputs(
        self, extended: States, inputs: Mapping[str, Array], time: Array, xp: ModuleType
    ) -> dict[str, Array]:
        """In the user's units."""
        galerkin = self._galerkin

        def field(grid: Grid, jet: Jet, is_pointwise: bool) -> Array:
            if is_pointwise and not jet.subscript:
                return self._on_grid(grid).field(jet.name, extended, inputs, time, xp)
            row = galerkin.states.index(jet.state)
            return synthesize(extended[row], galerkin.bases[row], grid, jet, xp)

        return self._outputs(field, inputs, time, extended[0].shape[0], xp)

    def _new_readout(self, grid: Grid) -> "Readout":
        problem = self._galerkin.problem
        axes = {name: problem.axes[name] for name in grid.points}
        at = {name: axis.start + axis.length * grid.points[name] for name, axis in axes.items()}
        return Readout(self._galerkin, Where(problem, at, problem.unknowns))

    def _places(self, name: str, time: Array) -> list[tuple[int, Array]]:
        """Where the unknown's values are stated: an axis of the result, and a mask along it."""
        places = [(axis, mask) for owner, axis, mask, _, _ in self._faces if owner == name]
        return places + [(1, time[0] == 0)] * _may_start(time)

    def stated(
        self, name: str, inputs: Mapping[str, Array], time: Array, xp: ModuleType
    ) -> list[Array]:
        """The values for each of `_places`. Those that are not finite do not count: a formula
        such as sin(x)/x has no value at a point where its series has."""
        parts: list[Any] = [
            (d, face, _just_before(time, d, xp)) for n, _, _, face, d in self._faces if n == name
        ]
        start = (self._galerkin.system.initial[Jet(name)], None, np.zeros((1, 1)))
        with np.errstate(all="ignore"):
            return [
                self._points.data(data, face, inputs, times, xp)
                for data, face, times in parts + [start] * _may_start(time)
            ]

    def write(
        self,
        name: str,
        series: Any,
        stated: Sequence[Any],
        times: NDArray,
        out: NDArray,
        in_time: NDArray | None = None,
    ) -> None:
        """As `field`, but in the user's units and in place. `out` may have fewer samples.

        With `in_time`, the series is at a few times, and this matrix takes it to all.
        """
        offset, scale = self._galerkin.system.scale_of(name)
        bases = self._galerkin.bases[self.row(name)]
        shape = (len(out), series.shape[1], *out.shape[2:])
        few = out if in_time is None else np.empty(shape, out.dtype)
        self._points.write(np.asarray(series)[: len(out)], bases, scale, few)
        if in_time is not None:
            product(in_time.astype(out.dtype), few, 1, out)
        for (axis, mask), given in zip(self._places(name, times[None]), stated, strict=True):
            values = np.asarray(given)[: len(out)]
            is_finite = np.isfinite(values)
            if values.shape[axis] > 1:
                places = [(...,)]
                is_finite &= spread(mask, axis, out.ndim)
            else:
                places = [(slice(None),) * axis + (slice(i, i + 1),) for i in np.flatnonzero(mask)]
            where = True if is_finite.all() else is_finite
            for place in places:
                np.multiply(values, out.dtype.type(scale), out=out[place], where=where)
        if offset:
            out += offset
        if self._inside is not None:
            out[:, :, ~self._inside] = np.nan


def _just_before(time: Array, data: sympy.Expr, xp: ModuleType) -> Array:
    """On a jump, the series holds the state just before it, and so must the data."""
    if not any(jump.has(coordinate("t")) for jump in data.atoms(step, floor)):
        return time
    return time - (1e-12 if xp is np else 4e-7)


def _may_start(time: Array) -> bool:
    return not isinstance(time, np.ndarray) or bool((time == 0).any())
