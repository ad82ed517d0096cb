"""A problem without units: coordinates on [0, 1], states and inputs of order one."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import sympy

from latentno.discretisation.spectral.basis import Constraint
from latentno.problem.conditions import Condition, Face
from latentno.problem.equations import unknown_jets
from latentno.problem.functions import Array, Impulse, floor, step
from latentno.problem.problem import Problem
from latentno.problem.symbols import (
    Flux,
    Jet,
    coordinate,
    depends_on,
    differentiate,
    expand_fluxes,
    jets,
    split_terms,
)

# The name of a state or an input: (offset, scale), so that value = offset + scale * scaled.
Scales = Mapping[str, tuple[float, float]]


class Term(NamedTuple):
    """Part of a rate: the expression, differentiated along `flux`, or living on a face."""

    expression: sympy.Expr
    flux: str = ""
    face: Face | None = None


class BoundaryData(NamedTuple):
    """A condition that a basis holds: the constraint's left side equals `data`."""

    axis: str
    constraint: Constraint
    data: sympy.Expr


@dataclass
class System:
    """The rate of each state as a sum of terms, with its initial value and boundary data.

    With x = start + length·x̂ on each axis and u = offset + scale·û, the rates are dû/dt̂.
    """

    problem: Problem
    scales: Scales = field(default_factory=dict)

    def __post_init__(self) -> None:
        problem = self.problem
        self.states = problem.states
        self.terms = {state: self._terms(state) for state in self.states}
        self.initial = {
            state: self._as_state(state, value) for state, value in problem.initial.items()
        }
        self.boundary = {state: self._boundary(state) for state in self.states}
        self.weak = [condition for condition in problem.conditions if not condition.weights]

    def scale_of(self, name: object) -> tuple[float, float]:
        return self.scales.get(str(name), (0.0, 1.0))

    def scaled_inputs(self, inputs: Mapping[str, Array]) -> dict[str, Array]:
        scales = {name: self.scale_of(name) for name in self.problem.inputs}
        return {name: (inputs[name] - offset) / scale for name, (offset, scale) in scales.items()}

    def varies(self, expression: sympy.Expr, axes: str) -> bool:
        return not depends_on(expression, self.problem.over).isdisjoint(axes)

    def holds_state(self, expression: sympy.Expr) -> bool:
        return bool(unknown_jets(expression, self.problem.unknowns))

    def holds_data(self, expression: sympy.Expr) -> bool:
        """Whether anything in it but the unknowns varies in space."""
        unknowns = {jet.symbol for jet in unknown_jets(expression, self.problem.unknowns)}
        return any(self.varies(s, self.problem.space) for s in expression.free_symbols - unknowns)

    def scaled(self, expression: sympy.Expr) -> sympy.Expr:
        """The same quantity in scaled symbols. Offsets cancel here, in double precision."""
        axes = self.problem.axes
        rules = {
            coordinate(n): axis.start + axis.length * coordinate(n) for n, axis in axes.items()
        }
        for jet in jets(expression):
            is_state = jet.name in self.problem.unknowns
            offset, scale = self.scale_of(jet.state if is_state else jet.name)
            if is_state and jet.state not in self.states:  # the time derivative of a state
                scale = self.scale_of(Jet(jet.name, jet.state.subscript[1:]))[1] / axes["t"].length
            for axis in jet.space if is_state else jet.subscript:
                scale /= axes[axis].length
            rules[jet.symbol] = scale * jet.symbol + (0 if jet.subscript else offset)
        return expression.xreplace(rules)

    def _as_state(self, state: Jet, value: sympy.Expr, weight: float = 1) -> sympy.Expr:
        offset, scale = self.scale_of(state)
        constant, rest = sympy.Add(self.scaled(value), -weight * offset).as_coeff_Add()
        is_rounding = abs(constant) <= 1e-13 * abs(weight * offset)
        return (rest if is_rounding else constant + rest) * (1 / scale)

    def _boundary(self, state: Jet) -> list[BoundaryData]:
        found = []
        for condition in self.problem.conditions:
            if condition.unknown != state.name or not condition.weights:
                continue
            length = self.problem.axes[condition.face.axis].length
            top = len(condition.weights) - 1
            weights = tuple(w * length ** (top - n) for n, w in enumerate(condition.weights))
            data = self._as_state(Jet(state.name), condition.data * length**top, weights[0])
            constraint = Constraint(condition.face.side, weights, has_data=not data.is_zero)
            if state.subscript:
                rate = differentiate(condition.data, "t", self.problem.over)
                data = self._as_state(state, rate * length**top)
            found.append(BoundaryData(condition.face.axis, constraint, data))
        return found

    def _terms(self, state: Jet) -> list[Term]:
        problem = self.problem
        factor = problem.axes["t"].length / self.scale_of(state)[1]
        physical = [self._split_flux(term) for term in self.summands(problem.rates[state])]
        physical += self._penalties(state)
        terms = []
        for expression, flux, face in physical:
            across = face.axis if face else flux
            length = problem.axes[across].length if across else 1
            scaled = self.scaled(expression) * (factor / length)
            terms += [Term(part, flux, face) for part in self.summands(scaled)]
        return terms

    def summands(self, expression: sympy.Expr) -> list[sympy.Expr]:
        return split_terms(expression, lambda part: self.varies(part, self.problem.space))

    def _split_flux(self, term: sympy.Expr) -> Term:
        """Keep a derivative outside where that is exact: it spares the coefficient's."""
        problem, factors = self.problem, sympy.Mul.make_args(term)
        for factor in factors:
            rest = sympy.Mul(*(other for other in factors if other is not factor))
            if isinstance(factor, Flux) and not self.varies(rest, factor.args[1].name):
                return Term(rest * expand_fluxes(factor.args[0], problem.over), factor.args[1].name)
        term = expand_fluxes(term, problem.over)
        found = unknown_jets(term, problem.unknowns)
        if len(found) == 2 and found[0].subscript == "" and found[1].name == found[0].name:
            # uⁿ u_x is the derivative of a power, which takes one transform less.
            value, slope, axis = found[0].symbol, found[1].symbol, found[1].subscript
            rest, power = (term / slope).as_coeff_exponent(value)
            is_periodic = axis in problem.axes and problem.axes[axis].periodic
            if is_periodic and power.is_Integer and power > 0 and not self.varies(rest, axis):
                return Term(rest * value ** (power + 1) / (power + 1), axis)
        return Term(term)

    def _penalties(self, state: Jet) -> list[Term]:
        """A condition that no basis can hold acts on its face, with the one weight that makes
        the projected equation its weak form: the coefficient of the second derivative."""
        rate = expand_fluxes(self.problem.rates[state], self.problem.over)
        terms = []
        for condition in self.problem.conditions:
            if not condition.weights:
                face = condition.face
                weight = rate.diff(Jet(condition.unknown, face.axis * 2).symbol)
                terms.append(Term(-face.outward * weight * _mismatch(condition), face=face))
        return terms

    def robin_coefficient(self, condition: Condition) -> sympy.Expr:
        """α in the linearised condition ∂u/∂n + αu = data, on the unit interval."""
        slope = _mismatch(condition).diff(Jet(condition.unknown).symbol)
        slope = slope.xreplace({condition.residual: sympy.S.Zero})
        length = self.problem.axes[condition.face.axis].length
        return self.scaled(slope * condition.face.outward * length)

    @functools.cached_property
    def may_switch(self) -> bool:
        """Whether the rates can change without notice: by data that vary in time, or a jump."""
        parts = sympy.Tuple(
            *(term.expression for terms in self.terms.values() for term in terms),
            *(data for boundary in self.boundary.values() for _, _, data in boundary),
        )
        inputs = [jet.name for jet in jets(parts) if jet.name in self.problem.inputs]
        return (
            parts.has(coordinate("t"))
            or any("t" in self.problem.over[name] for name in inputs)
            or any(self.holds_state(jump) for jump in parts.atoms(step, floor))
        )

    @property
    def has_impulse(self) -> bool:
        terms = (term.expression for terms in self.terms.values() for term in terms)
        return any(expression.has(Impulse) for expression in terms)


def _mismatch(condition: Condition) -> sympy.Expr:
    """By how much the derivative across the face is off."""
    slope = Jet(condition.unknown, condition.face.axis).symbol
    return condition.residual / condition.residual.diff(slope)
