"""What the paper's loss squares, and where: the equations and each condition."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
import sympy

from latentno.discretisation.spectral.grid import Grid
from latentno.discretisation.spectral.system import System
from latentno.models.settings import Settings
from latentno.problem.conditions import Condition, Face
from latentno.problem.equations import unknown_jets
from latentno.problem.functions import Array, Evaluator
from latentno.problem.interpolation import spline_weights
from latentno.problem.symbols import Jet, expand_fluxes
from latentno.recipes.paper.deeponet import Form
from latentno.recipes.paper.trunk import Coordinates

# The values of the inputs and coordinates in a penalty, as [sample or 1, time or 1, point].
Data = dict[str, Array]


@dataclass
class Penalty:
    """The mean square of some expressions, on a product of times and points along each axis.

    `times` is a count of random times, or 0 for the start. `fixed` has the axes whose points are
    not random; where one has two points, the difference between the two is squared.
    """

    system: System
    weight: float
    times: int
    points: int
    expressions: Sequence[sympy.Expr]
    fixed: Mapping[str, tuple[float, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        problem = self.system.problem
        self.free = [axis for axis in problem.space if axis not in self.fixed]
        self.size = self.points ** len(self.free)
        # Each expression is its form, which costs one product, plus a rest.
        split = [_split_linear(expression, problem.unknowns) for expression in self.expressions]
        self.rests = [rest for _, rest in split]
        rests = sympy.Tuple(*self.rests)
        self._linear = [form for form, _ in split]
        self._jets = unknown_jets(rests, problem.unknowns)
        self.forms: list[Form] = [*filter(None, self._linear), *(((j, 1.0),) for j in self._jets)]
        self._data = sorted(rests.free_symbols - {jet.symbol for jet in self._jets}, key=str)
        # Then the mean square is a quadratic form in the Gram matrix of the rows.
        self.is_quadratic = not (self._jets or self.fixed or self.system.varies(rests, "t"))

    def data(self, inputs: Mapping[str, Array], times: Array, points: Coordinates) -> Data:
        grid = _RandomGrid(self.system.problem, points)
        fields, data = grid.evaluator(jnp, inputs, times[None]), {}
        for symbol in self._data:
            values = fields(symbol)
            values = jnp.broadcast_to(values, (*values.shape[:2], *grid.shape))
            data[symbol.name] = values.reshape(*values.shape[:2], -1)
        return data

    def residuals(self, fields: Sequence[Array], data: Data) -> list[Array]:
        """`fields` holds the values of `forms`, with their axes in the order of the data's."""
        remaining = iter(fields)
        linear = [next(remaining) if form else 0 for form in self._linear]
        known = data | dict(zip((jet.symbol.name for jet in self._jets), remaining, strict=True))
        rest = Evaluator(jnp, lambda symbol: known[symbol.name])
        return [part + rest(e) for part, e in zip(linear, self.rests, strict=True)]

    def squares(self, fields: Sequence[Array], data: Data, points: Coordinates, axis: int) -> Array:
        """The sum of the squares. `axis` is the one that holds the points."""
        total = jnp.zeros(())
        for values in self.residuals(fields, data):
            for index, name in enumerate(points):
                if len(self.fixed.get(name, ())) == 2:
                    shape = (*values.shape[:axis], *map(len, points.values()), -1)
                    values = jnp.diff(values.reshape(shape), axis=axis + index)
            total += (values * values).sum()
        return total


def penalties(system: System, settings: Settings) -> list[Penalty]:
    problem, training, scaled = system.problem, settings.training, bool(settings.model.scaled)
    assert training.times and training.points

    def mismatch(expression: sympy.Expr, leading: Jet) -> sympy.Expr:
        """In a scaled model, it is measured in the natural unit of the leading derivative."""
        unit = system.scaled(leading.symbol).diff(leading.symbol) if scaled else 1
        return system.scaled(expand_fluxes(expression, problem.over)) / unit

    equations = [
        mismatch(state.along("t").symbol - rate, state.along("t"))
        for state, rate in problem.rates.items()
        if state.along("t") not in problem.states
    ]
    found = [
        Penalty(system, training.weight("residual"), training.times, training.points, equations)
    ]
    on_faces = (
        training.weight("boundary"),
        training.boundary_times or training.times,
        training.boundary_points or training.points,
    )
    for axis in problem.space:
        if problem.axes[axis].periodic:
            orders = problem.orders[axis].items()
            joined = [Jet(name, axis * n) for name, order in orders for n in range(max(order, 1))]
            jumps = [mismatch(jet.symbol, jet) for jet in joined]
            found.append(Penalty(system, *on_faces, jumps, {axis: (0.0, 1.0)}))
        for face in () if settings.model.multiplier else (Face(axis, 0), Face(axis, 1)):
            if here := [mismatch(*_solved(c)) for c in problem.conditions if c.face == face]:
                found.append(Penalty(system, *on_faces, here, {axis: (float(face.side),)}))
    if not settings.model.multiplier:
        starts = [mismatch(state.symbol - value, state) for state, value in problem.initial.items()]
        points = training.initial_points or training.points
        found.append(Penalty(system, training.weight("initial"), 0, points, starts))
    return [penalty for penalty in found if penalty.weight]


def _solved(condition: Condition) -> tuple[sympy.Expr, Jet]:
    """The condition with the coefficient 1 on its highest derivative, and that derivative."""
    name, axis = condition.unknown, condition.face.axis
    if not condition.weights:
        slope = Jet(name, axis)
        return condition.residual / condition.residual.diff(slope.symbol), slope
    normal = [Jet(name, axis * order) for order in range(len(condition.weights))]
    left = sum(w * jet.symbol for w, jet in zip(condition.weights, normal, strict=True) if w)
    return left - condition.data, normal[-1]


def _split_linear(expression: sympy.Expr, unknowns: Iterable[str]) -> tuple[Form, sympy.Expr]:
    """The terms that are a number times a derivative of an unknown, and the others."""
    wanted = {jet.symbol: jet for jet in unknown_jets(expression, tuple(unknowns))}
    form: dict[Jet, float] = {}
    pending, rest = [(1.0, expression)], []
    while pending:
        outer, term = pending.pop()
        number, term = term.as_independent(*term.free_symbols, as_Add=False)
        if term.is_Add:
            pending += [(outer * float(number), inner) for inner in term.args]
        elif term in wanted:
            form[wanted[term]] = form.get(wanted[term], 0.0) + outer * float(number)
        else:
            rest.append(outer * float(number) * term)
    return tuple(sorted(pair for pair in form.items() if pair[1])), sympy.Add(*rest)


class _RandomGrid(Grid):
    """A grid whose points are known only inside the compiled step."""

    def _sensor_weights(self, name: str, axis: str, derivative: int) -> Array:
        source, points = self.problem.inputs[name], self.points[axis]
        sensors = source.points[source.over.index(axis)]
        if not self.problem.axes[axis].periodic:
            return spline_weights(sensors, points, derivative, jnp)
        waves = np.arange(sensors // 2 + 1)
        size = np.where(2 * waves % sensors, 2, 1) * (math.tau * waves) ** derivative / sensors
        angle = math.tau * (points[:, None] * waves + derivative / 4)
        shift = math.tau * np.outer(waves, np.arange(sensors)) / sensors
        return size * jnp.cos(angle) @ np.cos(shift) + size * jnp.sin(angle) @ np.sin(shift)
