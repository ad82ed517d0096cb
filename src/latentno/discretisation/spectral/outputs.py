"""The problem's outputs on a box: integrals by Gauss quadrature, and extremes on a fine grid."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
import sympy

from latentno.discretisation.spectral.grid import Fields, Grid
from latentno.discretisation.spectral.system import System
from latentno.problem.conditions import Face
from latentno.problem.functions import Array
from latentno.problem.interpolation import spline_weights
from latentno.problem.problem import Problem
from latentno.problem.symbols import (
    Functional,
    Jet,
    differentiate,
    expand_fluxes,
    jets,
    on_box_face,
)

# From a grid and a jet to that derivative of a scaled state, [sample, time, *space].
# `is_pointwise` says whether single values matter, as in a maximum, and not only their integral.
Field = Callable[..., Array]
# A fine grid has about this many points, and no more than the second number along an axis,
# unless the basis needs them.
_FINE_POINTS, _FINE_ALONG = 2**13, 1024
_SLACK = 1e-6
_SUMS = ("integral", "mean")
_FACES = {f"{axis}_{end}": Face(axis, s) for axis in "xyz" for s, end in enumerate(("min", "max"))}


class _Part(NamedTuple):
    """One functional: its scaled integrand on a grid, and the measure of that grid's extent."""

    kind: str
    integrand: sympy.Expr
    grid: Grid
    measure: float
    # For `at` with a point that depends on the inputs, its coordinates on the unit scale.
    point: tuple[sympy.Expr, ...] = ()


class Outputs:
    """Those of `names` that are outputs, for series of `sizes` functions along each axis."""

    def __init__(self, system: System, names: Sequence[str], sizes: Sequence[int]) -> None:
        self._system, self._sizes, problem = system, sizes, system.problem
        self._parts: dict[str, _Part] = {}
        self._keys: dict[Functional, sympy.Symbol] = {}
        self._expressions = {
            name: system.scaled(expand_fluxes(self._named(expression), problem.over))
            for name, expression in _wanted(problem, names).items()
        }
        self._nowhere = Grid(problem, dict.fromkeys(problem.space, np.zeros(1)))

    def _named(self, expression: sympy.Expr) -> sympy.Expr:
        """With a symbol for each functional. One that stands in another becomes a part first."""

        def key(functional: Functional) -> sympy.Symbol:
            if functional not in self._keys:
                self._keys[functional] = sympy.Symbol(f"part {len(self._keys)}")
                self._parts[self._keys[functional].name] = self._part(functional)
            return self._keys[functional]

        return expression.replace(lambda node: isinstance(node, Functional), key)

    def _part(self, functional: Functional) -> _Part:
        problem, kind = self._system.problem, functional.kind
        face = _FACES.get(functional.where or "")
        integrand = _of_states(problem, functional.integrand, face)
        axes = [problem.axes[name] for name in problem.space]
        point = tuple(
            self._system.scaled((x - axis.start) / axis.length)
            for x, axis in zip(functional.point or (), axes, strict=False)
        )
        if point and all(x.is_number and -_SLACK <= x <= 1 + _SLACK for x in point):
            unit = np.array(point, float).clip(0, 1)[:, None]
            grid, point = Grid(problem, dict(zip(problem.space, unit, strict=True))), ()
        elif kind not in _SUMS:
            counts = zip(problem.space, _fine_counts(self._sizes), strict=True)
            grid = Grid(problem, {axis: np.linspace(0, 1, count) for axis, count in counts})
        else:
            # Twice the modes integrate a cubic in the series exactly.
            is_polynomial = integrand.is_polynomial()
            sizes = [2 * n for n in self._sizes] if is_polynomial else _fine_counts(self._sizes)
            grid = Grid.quadrature(problem, dict(zip(problem.space, sizes, strict=True)))
        lengths = [problem.axes[a].length for a in problem.space if not face or a != face.axis]
        scaled = self._system.scaled(integrand)
        return _Part(kind, scaled, grid.on(face) if face else grid, math.prod(lengths), point)

    def __call__(
        self, field: Field, inputs: Mapping[str, Array], time: Array, count: int, xp: ModuleType
    ) -> dict[str, Array]:
        """Each as [sample, time] in the user's units, for `count` samples at times [1, time]."""
        if not self._expressions:
            return {}
        ones = [1] * len(self._sizes)
        known: dict[str, Array] = {}
        for key, part in self._parts.items():
            state = functools.partial(field, part.grid, is_pointwise=part.kind not in _SUMS)
            values = _reduced(part, part.grid.evaluator(xp, inputs, time, state, known), xp)
            known[key] = values.reshape(*values.shape, *ones)
        evaluate = self._nowhere.evaluator(xp, inputs, time, known=known)
        shape = (count, time.shape[1])
        return {
            name: xp.broadcast_to(evaluate(expression), (*shape, *ones)).reshape(shape)
            for name, expression in self._expressions.items()
        }


def values_for_outputs(problem: Problem, names: Sequence[str], sizes: Sequence[int]) -> int:
    """The most points that the outputs among `names` take for one sample and time."""
    return math.prod(_fine_counts(sizes)) if _wanted(problem, names) else 0


def _wanted(problem: Problem, names: Sequence[str]) -> dict[str, sympy.Expr]:
    return {name: problem.outputs[name] for name in names if name not in problem.unknowns}


def _fine_counts(sizes: Sequence[int]) -> list[int]:
    """Odd, so that the middle is a point."""
    along = min(int(_FINE_POINTS ** (1 / len(sizes))), _FINE_ALONG)
    return [max(2 * size, along) | 1 for size in sizes]


def _reduced(part: _Part, evaluate: Fields, xp: ModuleType) -> Array:
    """[sample, time]. A point that moves is read from the grid by a cubic spline."""
    values = evaluate(part.integrand)
    if part.kind in _SUMS:
        return part.grid.mean(values) * (part.measure if part.kind == "integral" else 1)
    for index, (x, count) in enumerate(zip(part.point, part.grid.shape, strict=False), 2):
        unit = evaluate(x)
        weights = xp.swapaxes(spline_weights(count, unit, 0, xp), -1, index)[..., 0]
        weights = xp.where(xp.abs(unit - 0.5) <= 0.5 + _SLACK, weights, np.nan)
        values = (values * weights).sum(index, keepdims=True)
    return (xp.min if part.kind == "minimum" else xp.max)(values, tuple(range(2, values.ndim)))


def _of_states(problem: Problem, integrand: sympy.Expr, face: Face | None) -> sympy.Expr:
    """With the face's normal put in, and each rate replaced by the right side of its equation."""
    if face:
        integrand = on_box_face(integrand, problem.space, face.axis, face.outward)
    for jet in jets(integrand):
        if jet.name in problem.unknowns and jet.state not in problem.states:
            rate = problem.rates[Jet(jet.name, jet.state.subscript[1:])]
            for axis in jet.space:
                rate = differentiate(rate, axis, problem.over)
            integrand = integrand.xreplace({jet.symbol: expand_fluxes(rate, problem.over)})
    return integrand
