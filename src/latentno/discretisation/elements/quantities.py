"""The functionals of a problem's outputs, as sums and extremes over sets of points."""

from collections import defaultdict
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.discretisation.elements.functionals import Place, functional_parts
from latentno.discretisation.elements.points import PointSet
from latentno.discretisation.elements.powers import guarded
from latentno.problem.functions import Evaluator
from latentno.problem.symbols import Functional

if TYPE_CHECKING:
    from latentno.discretisation.elements.discretisation import Elements

# The test function of a reaction, at points beside its face.
_TEST = sympy.Symbol("test function")


@dataclass(frozen=True)
class Quantity:
    """How to compute one functional.

    An integral is Σ factor · (w · R(U)) over `reaction`, where R is the residual in all rows,
    plus the weighted sums of the `parts`. A mean is that over the weights of `measure`. A maximum
    or minimum is the extreme over the points of the parts; `at` has one point, of weight 1.
    """

    kind: str
    parts: list[tuple[PointSet, sympy.Expr]]
    reaction: list[tuple[sympy.Expr, NDArray]] | None
    measure: list[PointSet]


def quantity(elements: "Elements", functional: Functional) -> Quantity:
    form, is_extreme = elements.form, functional.kind in ("maximum", "minimum")
    stated, reactions = functional_parts(form.boundary, form.regions, functional, form.moves)
    places: dict[sympy.Expr, list[Place]] = defaultdict(list)
    for place, integrand in stated:
        known = places[guarded(integrand, form.problem.inputs)]
        known[-1:] = (
            [union] if known and (union := known[-1].joined(place)) else [*known[-1:], place]
        )
    parts = [
        (points, integrand.xreplace(elements.order_rule))
        for integrand, own in places.items()
        for place in own
        if (points := elements.points(place, is_extreme)).size
    ]
    measure = [points for points, _ in parts]
    if functional.kind in ("integral", "mean"):
        parts = [(points, integrand) for points, integrand in parts if integrand != 0]
    facets = defaultdict(list)
    for name, factor, profile, own in reactions:
        facets[name, factor, profile].append(own)
    vectors: dict[sympy.Expr, NDArray] = defaultdict(lambda: np.zeros(elements.size))
    for (name, factor, profile), lists in facets.items():
        own, test = np.concatenate(lists), np.zeros(elements.size)
        dofs, nodes = elements.space.nodes(name, form.boundary.facets(own))
        test[dofs] = Evaluator(np, nodes.data.__getitem__)(profile)
        vectors[factor] -= test
        parts += _beside(elements, name, own, test, factor)
    return Quantity(functional.kind, parts, list(vectors.items()) or None, measure)


def _beside(
    elements: "Elements", name: str, facets: NDArray, test: NDArray, factor: sympy.Expr
) -> list[tuple[PointSet, sympy.Expr]]:
    """Takes out the flux through neighbouring Dirichlet faces, on which w has not yet died away."""
    parts = []
    for piece in elements.form.boundary.pieces:
        others = np.setdiff1d(piece.facets, facets)
        if name in piece.form.dirichlet and len(others):
            points = elements.points(Place(facets=others))
            values = points.values(test, name)
            near = np.flatnonzero(np.abs(values) > 1e-9 * np.abs(test).max())
            if len(near):
                points = PointSet(points.space, points.patches, {_TEST: values}).take(near)
                flux = guarded(piece.form.plain_flux[name], elements.problem.inputs)
                parts.append((points, -factor * _TEST * flux))
    return parts
