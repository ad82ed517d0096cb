"""Evaluates expressions at points of the nominal mesh, for NumPy and JAX alike.

Every array here is [point, time, sample], with length 1 where nothing varies. With samples last,
a linear map over points or over trunk functions is one plain matrix product.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from latentno.problem.functions import Array, Evaluator
from latentno.problem.interpolation import spline_weights
from latentno.problem.problem import Problem
from latentno.problem.symbols import Jet, as_jet, jets, normal

# Where the shape varies, x = X + Σₘ aₘ dₘ(X), with F = ∂x/∂X, its cofactors C = det(F) F⁻ᵀ, and
# the nominal normal N. Stored runs hold these names.
DETERMINANT, STRETCH = sympy.Symbol("det F"), sympy.Symbol("|C N|")
# Up to this many terms of a spline, gathering them is faster than a dense product.
_FEW_TAPS = 16
# The numbers in a line of the cache.
_TILE = 16


def cofactor(row: int, column: int) -> sympy.Symbol:
    return sympy.Symbol(f"C {row} {column}")


def area(row: int) -> sympy.Symbol:
    return sympy.Symbol(f"C N {row}")


class Sites(NamedTuple):
    """What expressions need to know of a set of points."""

    # Coordinates, normals and the like, by the name of their symbol.
    data: dict[str, NDArray]
    # For each jet of an input field, the [point, tap] indices and weights of its spline.
    stencils: dict[str, tuple[NDArray, NDArray]]
    # dₘ as [mode, point, axis] and ∂dₘᵢ/∂Xⱼ as [mode, point, i, j], if the shape varies.
    displacements: NDArray | None = None
    gradients: NDArray | None = None

    @classmethod
    def of(cls, problem: Problem, points: Any, expressions: Iterable[sympy.Expr]) -> "Sites":
        """For the expressions, on a point set of the finite elements."""
        data = {symbol.name: np.asarray(values) for symbol, values in points.data.items()}
        if problem.domain.shape_inputs:
            return cls(data, {}, points.displacements, points.displacement_gradients)
        places = {axis: data[axis] for axis in problem.space}
        stencils = {
            jet.symbol.name: problem.inputs[jet.name].stencil(places, jet.space)
            for jet in jets(sympy.Tuple(*expressions))
            if jet.name in problem.inputs and set(problem.over[jet.name]) - {"t"}
        }
        return cls(data, stencils)


def apply(matrix: Any, values: Array) -> Array:
    """The product of a dense or sparse matrix with the first axis of the values."""
    return (matrix @ values.reshape(values.shape[0], -1)).reshape(-1, *values.shape[1:])


def sensors_first(values: Array, xp: ModuleType) -> Array:
    """[sensor, sample] from [sample, *points].

    XLA takes six times as long for one long transposition as for two short ones.
    """
    count, sensors = values.shape[0], math.prod(values.shape[1:])
    if xp is np or sensors % _TILE or sensors < _TILE**2:
        return values.reshape(count, sensors).T
    tiles = values.reshape(count, sensors // _TILE, _TILE).transpose(1, 0, 2)
    return tiles.transpose(0, 2, 1).reshape(sensors, count)


class Cases:
    """Samples of the inputs, in the user's units, at times [time, 1] or [1, sample].

    `motion` has the amplitude aₘ of each mode of the shape, as an expression of the inputs.
    """

    def __init__(
        self,
        problem: Problem,
        motion: Sequence[sympy.Expr],
        inputs: Mapping[str, Array],
        times: Array,
        xp: ModuleType = np,
    ) -> None:
        self.problem, self._motion, self.inputs = problem, motion, inputs
        self.times, self.xp = times, xp
        self.count = next((values.shape[0] for values in inputs.values()), times.shape[1])
        # Values that expressions may name, such as a mean that stands in another integrand.
        self.known: dict[str, Array] = {}
        self.sensors = functools.cache(lambda name: sensors_first(inputs[name], xp))
        self.uniform = self.at(Sites({}, {}))

    def at(self, sites: Sites) -> Callable[[sympy.Expr], Array]:
        """The evaluator, at these points, of expressions that hold no unknown."""
        evaluate = Evaluator(self.xp, self.lookup(sites))

        def values(expression: sympy.Expr) -> Array:
            result = evaluate(expression)
            return np.full((1, 1, 1), result) if np.ndim(result) == 0 else result

        return values

    def lookup(self, sites: Sites) -> Callable[[sympy.Symbol], Array]:
        geometry = functools.cache(lambda: self._geometry(sites))

        def lookup(symbol: sympy.Symbol) -> Array:
            name, jet = symbol.name, as_jet(symbol)
            if jet and jet.name in self.problem.inputs:
                return self._input(jet, sites, lookup)
            if name == "t":
                return self.times[None]
            if name in self.known:
                return self.known[name]
            if name not in sites.data:
                return geometry()[symbol]
            nominal = sites.data[name][:, None, None]
            if sites.displacements is None or name not in tuple(self.problem.space):
                return nominal
            moves = sites.displacements[:, :, self.problem.space.index(name)]
            return nominal + apply(moves.T, self._amplitudes)

        return lookup

    @functools.cached_property
    def _amplitudes(self) -> Array:
        """[mode, 1, sample]."""
        return self.xp.concatenate([self.spread(self.uniform(a), 1, 1) for a in self._motion])

    def spread(self, values: Array, points: int, times: int) -> Array:
        return self.xp.broadcast_to(values, (points, times, self.count))

    def _geometry(self, sites: Sites) -> dict[sympy.Symbol, Array]:
        assert sites.gradients is not None
        axes = range(len(self.problem.space))
        f = [
            [(i == j) + apply(sites.gradients[:, :, i, j].T, self._amplitudes) for j in axes]
            for i in axes
        ]
        c = _cofactors(f)
        found = {cofactor(i, j): c[i][j] for i in axes for j in axes}
        found[DETERMINANT] = sum(f[0][j] * c[0][j] for j in axes)
        names = [normal(axis).name for axis in self.problem.space]
        if names[0] in sites.data:
            for i in axes:
                found[area(i)] = sum(c[i][j] * sites.data[names[j]][:, None, None] for j in axes)
            found[STRETCH] = self.xp.sqrt(sum(found[area(i)] ** 2 for i in axes))
        return found

    def _input(self, jet: Jet, sites: Sites, lookup: Callable[[sympy.Symbol], Array]) -> Array:
        field, xp = self.problem.inputs[jet.name], self.xp
        if set(field.over) <= {"t"}:
            values = self.sensors(jet.name)[None]
        elif sites.displacements is None:
            indices, weights = sites.stencils[jet.symbol.name]
            spline = field.spline_coefficients(self.sensors(jet.name), xp)
            values = _gathered(spline, indices, weights, xp)
        else:
            values = self._on_moved_points(jet, lookup)
        if "t" not in field.over:
            return values
        time, order = self.problem.axes["t"], jet.order("t")
        weights = spline_weights(
            values.shape[1],
            (self.times - time.start) / time.length,
            order,
            np if isinstance(self.times, np.ndarray) else xp,
        ) / (time.length**order)
        if weights.shape[1] == 1:
            return xp.einsum("js,qsb->qjb", weights[:, 0], values)
        return xp.einsum("jbs,qsb->qjb", weights, values)

    def _on_moved_points(self, jet: Jet, lookup: Callable[[sympy.Symbol], Array]) -> Array:
        """[point, time sensor, sample]: each sample reads its field where its own points lie."""
        field, xp = self.problem.inputs[jet.name], self.xp
        values, held = self.inputs[jet.name], "b" + "".join(field.over)
        for axis, count in zip(field.axes, field.points, strict=True):
            if axis.name != "t":
                unit = (lookup(sympy.Symbol(axis.name))[:, 0] - axis.start) / axis.length
                order = jet.order(axis.name)
                weights = spline_weights(count, xp.clip(unit, 0, 1), order, xp) / axis.length**order
                left = "q" + held.replace(axis.name, "").replace("q", "")
                values = xp.einsum(f"qb{axis.name},{held}->{left}", weights, values, optimize=True)
                held = left
        return values.transpose(0, 2, 1) if "t" in held else values[:, None]


def _gathered(spline: Array, indices: NDArray, weights: NDArray, xp: ModuleType) -> Array:
    """Σ weights · spline[indices] over the taps."""
    if xp is not np and indices.shape[1] <= _FEW_TAPS:
        taps = zip(indices.T.astype(np.int32), weights.T, strict=True)
        return sum(spline[index] * weight[:, None, None] for index, weight in taps)
    starts = np.arange(0, indices.size + 1, indices.shape[1])
    matrix = csr_matrix((weights.ravel(), indices.ravel(), starts), (len(indices), len(spline)))
    return apply(matrix if xp is np else matrix.toarray(), spline)


def _cofactors(f: list[list[Array]]) -> list[list[Array]]:
    if len(f) == 1:
        return [[1 + 0 * f[0][0]]]
    if len(f) == 2:
        return [[f[1][1], -f[1][0]], [-f[0][1], f[0][0]]]
    return [
        [f[i - 2][j - 2] * f[i - 1][j - 1] - f[i - 2][j - 1] * f[i - 1][j - 2] for j in range(3)]
        for i in range(3)
    ]
