"""Keeps a half-trained model away from the poles of its equations.

A solution never reaches a zero of a denominator or of a logarithm's argument b, but the states of
early steps do, and the gradients there are noise. So the rules take max(b, b₀/4) for b, where b₀
is the value above which 99% of the surveyed ones lie.
"""

from collections.abc import Sequence

import numpy as np
import sympy

from latentno.problem.functions import maximum
from latentno.recipes.reduced.form import BoundRule, Flux, Rule, State
from latentno.recipes.reduced.sites import Cases

_FLOOR, _UNDERSHOOTING = 0.25, 0.01


def without_poles(rule: Rule, states: Sequence[tuple[Cases, State]]) -> Rule:
    """`states` are solutions, each of one sample at all its times."""

    def is_singular(node: sympy.Basic) -> bool:
        has_pole = isinstance(node, sympy.log) or bool(node.is_Pow and node.exp.is_negative)
        return has_pole and any(s.name in rule.trial for s in node.args[0].free_symbols)

    def floored(node: sympy.Expr) -> sympy.Expr:
        base, *others = node.args
        probe = rule._replace(fluxes=[Flux(rule.fluxes[0].test, [(sympy.S.One, base)])])
        with np.errstate(all="ignore"):
            values = np.hstack([BoundRule(probe, own).fluxes(state)[0] for own, state in states])
        for sign in (1, -1):
            # Beside a jump, a few values undershoot; they must not bring the floor to the pole.
            if (least := float(np.quantile(sign * values, _UNDERSHOOTING))) > 0:
                return node.func(sign * maximum(sign * base, _FLOOR * least), *others)
        return node

    singular = {n for f in rule.fluxes for _, term in f.terms for n in term.find(is_singular)}
    floors = {node: floored(node) for node in singular}
    return rule._replace(
        fluxes=[
            Flux(f.test, [(c, term.xreplace(floors)) for c, term in f.terms]) for f in rule.fluxes
        ]
    )
