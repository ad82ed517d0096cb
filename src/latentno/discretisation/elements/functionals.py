"""Integrals, means, extremes and point values, in symbols.

A derivative on the boundary is the least accurate thing that finite elements give. So where an
integrand is a sum of the equations' own fluxes, Σ λᵢ Fᵢ · n, these are taken from the condition
that replaced them or, under a Dirichlet condition, from the residual: ∮ (Fᵢ · n) w = -Rᵢ(w).
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.discretisation.elements.boundary import Boundary, Piece
from latentno.discretisation.elements.identities import combination, simplified
from latentno.problem.symbols import Functional, Jet, depends_on, face_symbols, jets, normal


class Place(NamedTuple):
    """Regions, facets of the boundary, or one point; with none, the place does not matter."""

    regions: tuple[int, ...] | None = None
    facets: NDArray | None = None
    point: tuple[sympy.Expr, ...] | None = None
    # With a point: the integrand holds if it lies in this region.
    within: int | None = None

    def joined(self, other: "Place") -> "Place | None":
        if self.regions and other.regions:
            return Place(regions=self.regions + other.regions)
        if self.facets is not None and other.facets is not None:
            return Place(facets=np.concatenate([self.facets, other.facets]))
        return None


class Reaction(NamedTuple):
    """∮ factor · profile · (F · n) over facets on which the unknown has a Dirichlet condition.

    The factor holds scalar inputs alone, and the profile coordinates alone.
    """

    name: str
    factor: sympy.Expr
    profile: sympy.Expr
    facets: NDArray


def plain_parts(
    boundary: Boundary, regions: Mapping[str, int], functional: Functional
) -> list[tuple[Place, sympy.Expr]]:
    """The integrand by place, with no use of the residual."""
    return functional_parts(boundary, regions, functional, None)[0]


def functional_parts(
    boundary: Boundary, regions: Mapping[str, int], functional: Functional, moves: bool | None
) -> tuple[list[tuple[Place, sympy.Expr]], list[Reaction]]:
    """The integrand by place, and the reactions that were taken out of it.

    `moves` says whether the mesh does; None forbids reactions.
    """
    equations, where = boundary.equations, functional.where
    inner = {part: sympy.Dummy() for part in functional.integrand.atoms(Functional)}
    integrand = equations.on_face(functional.integrand.xreplace(inner))
    restore = {symbol: part for part, symbol in inner.items()}
    if where is None or where in equations.problem.domain.regions:
        return [
            (
                Place(point=functional.point, within=n)
                if functional.point
                else Place(regions=(n,)),
                equations.splitter.in_region(integrand, region).xreplace(restore),
            )
            for region, n in regions.items()
            if where in (region, None)
        ], []
    parts, reactions = [], []
    is_flux = functional.kind in ("integral", "mean") and bool(equations.gradients(integrand))
    for piece in boundary.cut(boundary.mask(where), is_flux and not face_symbols(integrand)):
        form, own = piece.form, piece.form.localised(integrand)
        for name, factor in _multiples(boundary, piece, own) if is_flux else ():
            if name in form.flux:
                own -= factor * (form.plain_flux[name] - form.flux[name])
                continue
            scalar, profile = factor.as_independent(
                *sympy.symbols(list(equations.space)), as_Add=False
            )
            is_plain = not (jets(profile) or face_symbols(factor) or factor.has(*restore))
            is_plain &= all(jet.name in equations.problem.scalars for jet in jets(scalar))
            is_plain &= "t" not in depends_on(factor, equations.over)
            if moves is not None and is_plain and not (moves and profile.free_symbols):
                own -= factor * form.plain_flux[name]
                reactions.append(Reaction(name, scalar, profile, piece.facets))
        own = _tidied(boundary, piece, own) if is_flux else own
        parts.append((Place(facets=piece.facets), own.xreplace(restore)))
    return parts, reactions


def _multiples(
    boundary: Boundary, piece: Piece, integrand: sympy.Expr
) -> Iterator[tuple[str, sympy.Expr]]:
    """The factors λᵢ for which Σ λᵢ Fᵢ · n has the integrand's normal derivatives."""
    equations, form = boundary.equations, piece.form
    names = [name for name in equations.fields if equations.diffuses(name, piece.region)]
    wanted = sympy.Matrix([[form.slope(integrand, Jet(name)) for name in names]])
    given = sympy.Matrix([[form.slope(form.plain_flux[r], Jet(n)) for n in names] for r in names])
    if not any(wanted) or (equations.gradients(sympy.Tuple(*wanted)) and len(names) > 1):
        return
    # The normal derivative of the normal velocity is left out: the constraint gives it.
    for pressure, components in equations.velocities.items():
        if equations.space[1:] and set(components.values()) <= set(names):
            own = {axis: names.index(name) for axis, name in components.items()}
            if not any(wanted[j] for j in range(len(names)) if j not in own.values()):
                yield from _force(boundary, piece, integrand, wanted, given, names, pressure)
                return
    factors = combination(wanted, given, equations.space)
    if factors is not None and not equations.gradients(sympy.Tuple(*factors)):
        yield from ((name, f) for name, f in zip(names, factors, strict=True) if f != 0)


def _force(
    boundary: Boundary,
    piece: Piece,
    integrand: sympy.Expr,
    wanted: sympy.Matrix,
    given: sympy.Matrix,
    names: list[str],
    pressure: str,
) -> Iterator[tuple[str, sympy.Expr]]:
    """For a force on a fluid, written with either form of the viscous stress.

    λᵢ is read from the shear, where the normal lies across axis i. On a face that has no such
    place, it is read from the pressure.
    """
    equations, form = boundary.equations, piece.form
    for axis, name in equations.velocities[pressure].items():
        j, symbol = names.index(name), Jet(pressure).symbol
        if form.normal[axis].is_number and form.normal[axis] != 0:
            own = form.plain_flux[name].diff(symbol)
            factor = integrand.diff(symbol) / own if own != 0 else own
        else:
            across = next(other for other in equations.space if other != axis)
            rules = {normal(other): sympy.S(int(other == across)) for other in equations.space}
            factor = (wanted[j] / given[j, j]).xreplace(rules)
        if (factor := simplified(factor, equations.space)) != 0:
            yield name, factor


def _tidied(boundary: Boundary, piece: Piece, integrand: sympy.Expr) -> sympy.Expr:
    """Rid of what cancels, and of the normal derivative that a constraint div u = 0 gives."""
    equations, form = boundary.equations, piece.form
    integrand = simplified(integrand, equations.space)
    for pressure, components in equations.velocities.items():
        constraint = equations.first_order_part(pressure, piece.region)
        own, other = (
            sympy.Add(*(n * form.slope(e, Jet(components[a])) for a, n in form.normal.items()))
            for e in (integrand, constraint)
        )
        if own != 0 and other != 0 and not equations.gradients(own):
            share = simplified(own / other, equations.space)
            integrand = simplified(integrand - share * constraint, equations.space)
    return integrand
