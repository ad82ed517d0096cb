"""The equations as a system: which one is tested with the functions of which unknown."""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import sympy

from latentno.discretisation.elements.balances import ZERO, Balance, Splitter
from latentno.errors import InputError
from latentno.problem.functions import Evaluator
from latentno.problem.problem import Problem
from latentno.problem.schema import located
from latentno.problem.symbols import (
    Functional,
    Jet,
    as_jet,
    differentiate,
    expand_fluxes,
    expand_normal_derivatives,
    jets,
)

# How strongly an equation claims an unknown, for holding its time derivative, its diffusion
# along each axis, its gradient or its value.
_RATE, _DIFFUSION, _GRADIENT, _VALUE = 64.0, 4.0, 1.2, 1.0


class Equations:
    """The balances of a problem by unknown and region, signed so that diffusion is positive.

    Each integral, mean or point value in an equation or condition is replaced by a hidden lumped
    unknown, which `functionals` defines. A *pressure* is an unknown whose gradient acts on the
    components of a vector, while its own equation holds that vector's divergence.
    """

    def __init__(self, problem: Problem, regions: Sequence[str]) -> None:
        self.problem, self.space, self.regions = problem, problem.space, tuple(regions)
        self.fields = tuple(name for name in problem.unknowns if name not in problem.lumped)
        self.over = dict(problem.over)
        self.functionals: dict[str, Functional] = {}
        self.splitter = Splitter(problem, self.over, regions)
        written = [self._hide(residual) for residual in problem.residuals]
        self.conditions = {
            face: [self.on_face(self._hide(condition)) for condition in conditions]
            for face, conditions in problem.boundary.items()
        }
        local = [equation for equation in written if self.splitter.varies(equation)]
        lumped = [equation for equation in written if not self.splitter.varies(equation)]
        if len(local) != len(self.fields):
            raise InputError(
                f"equations: {len(local)} of them vary in space, for {len(self.fields)} unknown(s) "
                "that do. The equation of a lumped unknown may hold a field only inside integral, "
                "mean or at."
            )
        # Which of these belongs to which lumped unknown makes no difference to the solution.
        scores = [[self._lumped_claim(e, name) for name in problem.lumped] for e in lumped]
        self.lumped = {
            problem.lumped[column]: expand_fluxes(lumped[row], self.over)
            for row, column in best_matching(scores)
        }
        with located("equations"):
            plain = [self.splitter.split(equation) for equation in local]
            # Pressure: (its equation, the vector's component along each axis).
            found = self._find_pressures(plain)
            self.velocities = {name: components for name, (_, components) in found.items()}
            split = [self.splitter.split(equation, found) for equation in local]
        scores = [[self._claim(own, name) for name in self.fields] for own in split]
        for name, (row, _) in found.items():
            scores[row][self.fields.index(name)] = 4 * _RATE
        matched = {self.fields[column]: split[row] for row, column in best_matching(scores)}
        self.balances = {name: matched[name] for name in self.fields}
        self._normalise()

    def on_face(self, expression: sympy.Expr) -> sympy.Expr:
        """With each normal derivative written out as n · ∇."""
        return expand_fluxes(expand_normal_derivatives(expression, self.space), self.over)

    def gradients(self, expression: sympy.Basic) -> list[Jet]:
        """The space derivatives of unknowns in it."""
        return [jet for jet in jets(expression) if jet.space and jet.name in self.fields]

    def diffuses(self, name: str, region: str | None = None) -> bool:
        """Whether the unknown's equation is of second order in space, there or anywhere."""
        own = [b for key, b in self.balances[name].items() if region in (key, None)]
        return any(self.gradients(flux) for balance in own for flux in balance.flux.values())

    @property
    def is_diffusive(self) -> bool:
        """Whether every unknown but a pressure diffuses, and none is of second order in time."""
        others = [name for name in self.fields if name not in self.velocities]
        return all(self.diffuses(name) and self.problem.time_order[name] < 2 for name in others)

    def is_carried(self, name: str, region: str) -> bool:
        """Whether its equation holds b · ∇u with b free of gradients."""
        residual = self.first_order_part(name, region)
        slopes = sympy.Tuple(*(residual.diff(Jet(name, axis).symbol) for axis in self.space))
        return any(slope != 0 for slope in slopes) and not self.gradients(slopes)

    def first_order_part(self, name: str, region: str) -> sympy.Expr:
        """s + div F, but for the part of F that holds gradients."""
        balance = self.balances[name][region]
        result = balance.source
        for axis, flux in balance.flux.items():
            carried = flux.xreplace({jet.symbol: ZERO for jet in self.gradients(flux)})
            if not carried.has(sympy.nan, sympy.zoo):
                result += differentiate(carried, axis, self.over)
        return result

    @property
    def vectors(self) -> list[tuple[str, ...]]:
        """The groups of unknowns that a pressure or a stress couples as one vector."""
        groups = [set(components.values()) for components in self.velocities.values()]
        for name, own in self.balances.items():
            for axis, flux in (item for balance in own.values() for item in balance.flux.items()):
                crossed = {jet.name for jet in self.gradients(flux) if jet.space != axis}
                groups += [{name, other} for other in crossed - {name}]
        merged: list[set[str]] = []
        for group in groups:
            touching = [other for other in merged if other & group]
            merged = [other for other in merged if not other & group] + [group.union(*touching)]
        return [tuple(name for name in self.fields if name in group) for group in merged]

    def exchanges(self) -> Iterator["Equations"]:
        """The system with the equations of two unknowns exchanged, for each such pair.

        A clamped plate, as u_xx = w and w_xx = f, has two conditions on u and none on w. It is
        then the second equation whose rows the condition u = 0 must replace.
        """
        for one, two in itertools.combinations(filter(self.diffuses, self.fields), 2):
            other = copy.copy(self)
            other.balances = self.balances | {one: self.balances[two], two: self.balances[one]}
            yield other

    def typical(self, expression: sympy.Expr) -> float:
        """Its value at the nominal inputs, inside the domain, for unknowns of order one."""
        problem, nominal = self.problem, self.problem.nominal_inputs()

        def lookup(symbol: sympy.Symbol) -> float:
            if axis := problem.axes.get(symbol.name):
                return np.float64(axis.start + 0.618 * axis.length)
            jet = as_jet(symbol)
            return np.mean(nominal[jet.name]) if jet and jet.name in nominal else np.float64(0.37)

        with np.errstate(all="ignore"):
            value = float(Evaluator(np, lookup)(expression))
        return value if math.isfinite(value) else 0.0

    def _hide(self, expression: sympy.Expr) -> sympy.Expr:
        def unknown(node: Functional) -> sympy.Expr:
            if node.kind in ("maximum", "minimum"):
                raise InputError(
                    f"{node.kind}(...) may stand in outputs only. Equations and conditions take "
                    "integral, mean and at."
                )
            known = [name for name, other in self.functionals.items() if other == node]
            name = known[0] if known else f"{node.kind} {len(self.functionals) + 1}"
            self.functionals[name], self.over[name] = node, "t"
            return Jet(name).symbol

        return expression.replace(lambda node: isinstance(node, Functional), unknown)

    def _lumped_claim(self, equation: sympy.Expr, name: str) -> float:
        return sum(_RATE if jet.subscript else _VALUE for jet in jets(equation) if jet.name == name)

    def _claim(self, balances: dict[str, Balance], name: str) -> float:
        own = {jet for b in balances.values() for jet in jets(b.everything) if jet.name == name}
        axes = {
            axis
            for balance in balances.values()
            for axis, flux in balance.flux.items()
            if Jet(name, axis) in jets(flux)
        }
        first = _GRADIENT if any(jet.space for jet in own) else _VALUE * bool(own)
        return (
            _RATE * max((jet.order("t") for jet in own), default=0) + _DIFFUSION * len(axes) + first
        )

    def _find_pressures(
        self, equations: list[dict[str, Balance]]
    ) -> dict[str, tuple[int, dict[str, str]]]:
        def in_fluxes(own: dict[str, Balance], axis: str | None = None) -> set[Jet]:
            fluxes = [f for b in own.values() for a, f in b.flux.items() if axis in (a, None)]
            return {jet for jet in jets(sympy.Tuple(*fluxes)) if jet.name in self.fields}

        def along(own: dict[str, Balance], axis: str) -> list[Jet]:
            """The states that are differentiated once along the axis."""
            found = [jet for b in own.values() for jet in self.gradients(b.source)]
            states = {jet.state for jet in found if jet.space == axis}
            return sorted(states | {jet for jet in in_fluxes(own, axis) if not jet.space})

        diffusive = [any(jet.space for jet in in_fluxes(own)) for own in equations]
        diffusing = {jet.name for own in equations for jet in in_fluxes(own) if jet.space}
        found: dict[str, tuple[int, dict[str, str]]] = {}
        for (row, own), name in itertools.product(enumerate(equations), self.fields):
            held = {jet for balance in own.values() for jet in jets(balance.everything)}
            taken = name in found or any(row == other for other, _ in found.values())
            if taken or diffusive[row] or name in diffusing:
                continue
            if any(
                j.order("t") and not j.space and j.name in set(self.fields) - {name} for j in held
            ):
                continue
            components = {}
            for axis in self.space:
                driven = [
                    index
                    for index, other in enumerate(equations)
                    if index != row and Jet(name) in along(other, axis)
                ]
                # An equation that holds the pressure itself is a constraint only beside diffusion.
                is_free = all(jet.name != name for jet in held)
                driven = [index for index in driven if is_free or diffusive[index]]
                states = [jet.name for jet in along(own, axis)]
                claims = {
                    c: max((self._claim(equations[i], c) for i in driven), default=0)
                    for c in states
                }
                if name not in states and any(claims.values()):
                    components[axis] = max(claims, key=lambda other: claims[other])
            if len(set(components.values())) == len(self.space):
                found[name] = row, components
        return found

    def _normalise(self) -> None:
        """Give each equation the sign, and a constraint the scale, that make the form symmetric."""
        for name in sorted(self.fields, key=self.velocities.__contains__):
            if name in self.velocities:
                axis, component = next(iter(self.velocities[name].items()))
                force = self.first_order_part(component, self.regions[0]).diff(
                    Jet(name, axis).symbol
                )
                own = self.first_order_part(name, self.regions[0]).diff(Jet(component, axis).symbol)
                ratio = -force / own if own != 0 else ZERO
                factor = ratio if ratio.is_number and ratio != 0 else self._sign([ratio])
            else:
                own = self.balances[name].values()
                rates = [b.source.diff(Jet(name, s).symbol) for s in ("tt", "t") for b in own]
                spread = [-f.diff(Jet(name, a).symbol) for b in own for a, f in b.flux.items()]
                values = [
                    b.source.diff(Jet(name, s).symbol) for s in ("", *self.space) for b in own
                ]
                factor = self._sign([*rates, *spread, *values])
            self.balances[name] = {r: b.scaled(factor) for r, b in self.balances[name].items()}

    def _sign(self, coefficients: list[sympy.Expr]) -> sympy.Expr:
        values = (self.typical(coefficient) for coefficient in coefficients if coefficient != 0)
        return sympy.S(-1 if next(filter(None, values), 1) < 0 else 1)


def best_matching(scores: Sequence[Sequence[float]]) -> list[tuple[int, int]]:
    """The pairs (row, column), no two in a line, with the largest sum of scores."""
    from scipy.optimize import linear_sum_assignment

    if not np.size(scores):
        return []
    rows, columns = linear_sum_assignment(np.array(scores), maximize=True)
    return list(zip(rows.tolist(), columns.tolist(), strict=True))
