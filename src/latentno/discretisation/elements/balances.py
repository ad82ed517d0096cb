"""Brings each equation to the form of a balance, s + div F = 0, whose weak form is

    ∫ s v - F · ∇v dx + ∮ (F · n) v dS = 0.

The source s and the flux F hold at most first derivatives in space. F · n is continuous between
regions, since no term is added on their interfaces.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import sympy

from latentno.errors import InputError
from latentno.problem import functions
from latentno.problem.problem import Problem
from latentno.problem.symbols import (
    Flux,
    Jet,
    as_jet,
    depends_on,
    differentiate,
    expand_fluxes,
    jets,
    show,
    split_terms,
)

ZERO = sympy.S.Zero


@dataclass(frozen=True)
class Balance:
    """One equation within one region."""

    source: sympy.Expr
    flux: Mapping[str, sympy.Expr]

    def scaled(self, factor: sympy.Expr) -> "Balance":
        return Balance(factor * self.source, {a: factor * f for a, f in self.flux.items()})

    def through(self, normal: Mapping[str, sympy.Expr]) -> sympy.Expr:
        """F · n."""
        return sympy.Add(*(flux * normal[axis] for axis, flux in self.flux.items()))

    @property
    def everything(self) -> sympy.Tuple:
        return sympy.Tuple(self.source, *self.flux.values())


class _Divergence(NamedTuple):
    """The term c ∂e/∂axis."""

    coefficient: sympy.Expr
    inner: sympy.Expr
    axis: str


class Splitter:
    """Splits the equations of one problem. `over` has the axes of hidden unknowns too."""

    def __init__(self, problem: Problem, over: Mapping[str, str], regions: Collection[str]) -> None:
        self._problem, self._over, self._regions = problem, over, regions
        self._fields = set(problem.unknowns) - set(problem.lumped)

    def in_region(self, expression: sympy.Expr, region: str) -> sympy.Expr:
        return expression.xreplace({s: own[region] for s, own in self._problem.by_region.items()})

    def jumps(self, expression: sympy.Expr) -> bool:
        """Whether it may jump in space: by region, or through a step."""
        steps = expression.atoms(functions.step, functions.floor)
        return expression.has(*self._problem.by_region) or any(map(self.varies, steps))

    def varies(self, expression: sympy.Expr) -> bool:
        """Whether it depends on the place."""
        in_space = depends_on(expression, self._over) - {"t"}
        return bool(in_space) or expression.has(*self._problem.by_region)

    def split(self, equation: sympy.Expr, pressures: Collection[str] = ()) -> dict[str, Balance]:
        """The balance in each region, by c ∂e = ∂(c e) - (∂c) e.

        The gradient of each of the `pressures` joins the flux too, unless its coefficient jumps.
        """
        sources, divergences = self._terms(equation, pressures)
        factor = self._integrating_factor(equation, divergences)
        balances = {}
        for region in self._regions:
            source = self.in_region(sympy.Add(*(factor * term for term in sources)), region)
            source = expand_fluxes(source, self._over)
            flux = dict.fromkeys(self._problem.space, ZERO)
            for coefficient, inner, axis in divergences:
                coefficient = self.in_region(factor * coefficient, region)
                inner = expand_fluxes(self.in_region(inner, region), self._over)
                flux[axis] += coefficient * inner
                source -= differentiate(coefficient, axis, self._over) * inner
            source = source.replace(functions.Impulse, lambda _: ZERO)
            balances[region] = Balance(source, flux)
            self._check_order(balances[region], equation)
        return balances

    def _order(self, expression: sympy.Expr) -> int:
        """The highest order of a space derivative of an unknown; -1 if it holds none."""
        found = jets(expand_fluxes(expression, self._over))
        return max((len(jet.space) for jet in found if jet.name in self._fields), default=-1)

    def _terms(
        self, equation: sympy.Expr, pressures: Collection[str]
    ) -> tuple[list[sympy.Expr], list[_Divergence]]:
        def is_pressure_gradient(jet: Jet) -> bool:
            return jet.name in pressures and len(jet.space) == 1

        def goes_by_parts(node: sympy.Expr) -> bool:
            if isinstance(node, Flux):
                inner, axis = node.args
                holds_pressure = any(jet.name in pressures for jet in jets(inner))
                is_rough = self._order(inner) > 0 or self.jumps(inner) or holds_pressure
                return axis.name != "t" and is_rough
            jet = as_jet(node) if node.is_Symbol else None
            if jet is None or jet.name not in self._fields:
                return False
            return len(jet.space) > 1 or is_pressure_gradient(jet)

        def holds_any(node: sympy.Expr) -> bool:
            return any(map(goes_by_parts, node.atoms(Flux, sympy.Symbol)))

        sources, divergences = [], []
        for term in split_terms(equation.replace(Flux, self._bare), holds_any):
            found = [factor for factor in sympy.Mul.make_args(term) if holds_any(factor)]
            if len(found) != 1 or not goes_by_parts(found[0]):
                sources.append(term)
                continue
            node = found[0]
            coefficient = sympy.Mul(*(f for f in sympy.Mul.make_args(term) if f is not node))
            if isinstance(node, Flux):
                divergences.append(_Divergence(coefficient, node.args[0], node.args[1].name))
                continue
            jet = as_jet(node)
            assert jet
            if is_pressure_gradient(jet) and self.jumps(coefficient):
                sources.append(term)
            else:
                # A mixed derivative is shared between its axes, which keeps the form symmetric.
                axes = sorted(set(jet.space))
                for axis in axes:
                    inner = Jet(jet.name, jet.subscript.replace(axis, "", 1)).symbol
                    divergences.append(_Divergence(coefficient / len(axes), inner, axis))
        return sources, divergences

    def _bare(self, inner: sympy.Expr, axis: sympy.Symbol) -> sympy.Expr:
        if inner.is_Symbol and as_jet(inner):
            return differentiate(inner, axis.name, self._over)
        return Flux(inner, axis)

    def _integrating_factor(
        self, equation: sympy.Expr, divergences: list[_Divergence]
    ) -> sympy.Expr:
        """What the equation is multiplied by, so that the flux is the one that the user wrote.

        In T_t = div(k grad T)/c it is k ∇T that is continuous, and not (k/c) ∇T. Likewise
        diff(r T_r, r)/r is multiplied by r, which makes the form symmetric.
        """
        diffusive = [term for term in divergences if self._order(term.inner) > 0]
        evolves = any(jet.order("t") for jet in jets(equation) if jet.name in self._fields)
        powers: dict[sympy.Expr, sympy.Expr] = {}
        for coefficient, inner, _ in diffusive:
            factors = [f.as_base_exp() for f in sympy.Mul.make_args(coefficient) if self.varies(f)]
            rough = [base for base, _ in factors if self.jumps(base)]
            for base, power in factors:
                if not power.is_number:
                    continue
                if power < 0:
                    if not inner.is_Symbol or (base in rough and (evolves or len(rough) > 1)):
                        powers[base] = max(-power, powers.get(base, ZERO))
                elif base in rough and all(
                    self.jumps(other.inner) and other.coefficient.has(base) for other in diffusive
                ):
                    powers[base] = -power
        return sympy.Mul(*(base**power for base, power in powers.items()))

    def _check_order(self, balance: Balance, equation: sympy.Expr) -> None:
        if self._order(balance.everything) < 2:
            return
        if (order := self._order(equation)) > 2:
            raise InputError(
                f"this is of order {order} in space, and finite elements take at most 2. Write "
                'it with one more unknown, as in "w = u_xx" and "u_t = -w_xx".'
            )
        second = [j for j in jets(balance.everything) if j.name in self._fields and j.space[1:]]
        raise InputError(
            f"{show(second[0].symbol)} cannot be integrated by parts, since it enters nonlinearly "
            "or its coefficient holds a derivative. Write the term as div(...) or diff(..., x) "
            "of first derivatives."
        )
