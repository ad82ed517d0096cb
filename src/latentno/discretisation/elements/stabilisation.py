"""Streamline-upwind Petrov-Galerkin terms (Brooks and Hughes, 1982), for transport.

With r the residual and Aₐ = M⁻¹ ∂r/∂uₐ the velocities along axis a, the flux gains -τ Aₐ r. It
vanishes for the exact solution, and damps what the mesh cannot carry.
"""

from collections.abc import Collection

import sympy

from latentno.discretisation.elements.balances import ZERO
from latentno.discretisation.elements.conditions import ORDER
from latentno.discretisation.elements.equations import Equations
from latentno.discretisation.elements.patches import CELL_SIZE
from latentno.problem import functions
from latentno.problem.symbols import Jet

ONE = sympy.S.One


def velocity(equations: Equations, name: str, region: str) -> dict[str, sympy.Expr]:
    """The coefficients b of b · ∇u in the unknown's own equation."""
    residual = equations.first_order_part(name, region)
    return {axis: residual.diff(Jet(name, axis).symbol) for axis in equations.space}


def peclet_number(equations: Equations, name: str, region: str) -> sympy.Expr:
    """|b| h / (2 p κ). Above 1, a layer at an outflow is thinner than the nodes' spacing."""
    flux = equations.balances[name][region].flux
    spread = -sympy.Add(*(own.diff(Jet(name, axis).symbol) for axis, own in flux.items()))
    speed = sympy.sqrt(sum(b**2 for b in velocity(equations, name, region).values()) + 1e-300)
    return (
        speed * CELL_SIZE * len(flux) / (2 * ORDER * functions.maximum(spread, sympy.Float(1e-30)))
    )


def streamline_terms(
    equations: Equations, region: str, diffusing: Collection[str]
) -> dict[Jet, sympy.Expr]:
    """Integrands for the unknowns that are carried and do not diffuse, and for these that do.

    For the latter r lacks the diffusion, so τ falls to zero where the mesh resolves that.
    """
    constrained = {c for own in equations.velocities.values() for c in own.values()}
    first_order = [
        name
        for name in equations.fields
        if not equations.diffuses(name, region)
        and name not in (*equations.velocities, *constrained)
    ]
    terms = _system(equations, region, first_order, ONE)
    for name in diffusing:
        if equations.diffuses(name, region):
            excess = 1 - 1 / functions.maximum(peclet_number(equations, name, region), ONE)
            terms |= _system(equations, region, [name], excess)
    return terms


def _system(
    equations: Equations, region: str, names: list[str], share: sympy.Expr
) -> dict[Jet, sympy.Expr]:
    """τ = h / (2 p c), where c² = Σₐ tr(Aₐ²) is about the square of the fastest speed."""
    if not any(b != 0 for name in names for b in velocity(equations, name, region).values()):
        return {}
    residuals = {name: equations.first_order_part(name, region) for name in names}
    masses = {name: residual.diff(Jet(name, "t").symbol) for name, residual in residuals.items()}
    evolving = [name for name in names if masses[name] != 0]
    names, time = evolving or names, equations.problem.axes["t"].length if evolving else 1e15
    slopes = {
        (row, name, axis): residuals[row].diff(Jet(name, axis).symbol)
        for row in names
        for name in names
        for axis in equations.space
    }
    masses = {name: masses[name] if evolving else ONE for name in names}
    square = sum(b * slopes[j, i, a] / (masses[i] * masses[j]) for (i, j, a), b in slopes.items())
    square = functions.absolute(square) if len(names) > 1 else square
    if square == 0:
        return {}
    if not square.is_number:
        square += (CELL_SIZE / time) ** 2
    scale = share * CELL_SIZE / (2 * ORDER * sympy.sqrt(square))
    terms: dict[Jet, sympy.Expr] = {}
    for (row, name, axis), slope in slopes.items():
        if slope != 0:
            test = Jet(row, axis)
            terms[test] = terms.get(test, ZERO) + scale * slope * residuals[name] / masses[name]
    return terms
