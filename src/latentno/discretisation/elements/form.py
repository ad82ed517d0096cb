"""The weak form of a problem on one mesh, in symbols. It holds for every order and shape."""

import functools
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.discretisation.elements.balances import ZERO
from latentno.discretisation.elements.boundary import Boundary
from latentno.discretisation.elements.conditions import MismatchedConditions
from latentno.discretisation.elements.equations import Equations
from latentno.discretisation.elements.functionals import Place, plain_parts
from latentno.discretisation.elements.powers import guarded
from latentno.discretisation.elements.stabilisation import streamline_terms
from latentno.problem.domain.mesh import Mesh
from latentno.problem.problem import Problem
from latentno.problem.symbols import Jet

Integrands = dict[Jet, sympy.Expr]


class Held(NamedTuple):
    """A Dirichlet condition: the unknown has this value on these facets of the boundary."""

    name: str
    facets: NDArray
    value: sympy.Expr


class WeakForm:
    """R = Σ over `terms` of the integral, over its place, of each integrand times its test jet.

    `hidden` names the lumped unknowns that the form adds. The unknowns in `stabilised` get
    streamline terms although they diffuse.
    """

    def __init__(self, problem: Problem, mesh: Mesh, stabilised: Collection[str] = ()) -> None:
        self.problem, self.stabilised, self.moves = problem, tuple(stabilised), bool(mesh.motion)
        used = np.unique(np.concatenate([block.region for block in mesh.blocks]))
        self.regions = {mesh.region_names[number]: int(number) for number in used}
        self.boundary = _boundary(_equations(problem, tuple(self.regions)), mesh)
        self.equations = equations = self.boundary.equations
        # For each pressure of which only the gradient matters, the unknown that fixes its mean.
        self.multipliers = {p: f"level of {p}" for p in equations.velocities if self._floats(p)}
        self.hidden = (*equations.functionals, *self.multipliers.values())
        terms = [*self._in_regions(), *self._on_faces(), *self._lumped()]
        self.terms = _merged(
            (place, {test: guarded(e, problem.inputs) for test, e in integrands.items() if e != 0})
            for place, integrands in terms
        )
        held = [
            Held(name, piece.facets, value)
            for piece in self.boundary.pieces
            for name, value in piece.form.dirichlet.items()
        ]
        # Where faces meet, the first holds. With zero first, no fluid leaks beside a moving lid.
        self.held = sorted(held, key=lambda own: not own.value.is_zero)

    def _floats(self, pressure: str) -> bool:
        equations = self.equations
        if any(pressure in piece.form.fixes for piece in self.boundary.pieces):
            return False
        elsewhere = sympy.Tuple(*equations.functionals.values())
        shifted = [
            equations.first_order_part(name, region).diff(Jet(pressure).symbol)
            for name in equations.fields
            for region in self.regions
        ]
        evolves = self.problem.time_order[pressure] > 0
        return not (evolves or elsewhere.has(Jet(pressure).symbol) or any(e != 0 for e in shifted))

    def _is_open(self, pressure: str) -> bool:
        return any(pressure in piece.form.opens for piece in self.boundary.pieces)

    def _in_regions(self) -> Iterator[tuple[Place, Integrands]]:
        for region, number in self.regions.items():
            integrands = dict(_in_region(self.equations, region, self.stabilised))
            for pressure, level in self.multipliers.items():
                integrands[Jet(level)] = Jet(pressure).symbol
                if not self._is_open(pressure):
                    integrands[Jet(pressure)] += Jet(level).symbol
            yield Place(regions=(number,)), integrands

    def _on_faces(self) -> Iterator[tuple[Place, Integrands]]:
        for piece in self.boundary.pieces:
            # An opening that says nothing of the pressure has one pressure all over.
            open_ = piece.form.opens & self.multipliers.keys()
            rules = {Jet(name).symbol: Jet(self.multipliers[name]).symbol for name in open_}
            integrands = {test: e.xreplace(rules) for test, e in piece.form.integrands.items()}
            yield Place(facets=piece.facets), integrands

    def _lumped(self) -> Iterator[tuple[Place, Integrands]]:
        yield Place(), {Jet(name): equation for name, equation in self.equations.lumped.items()}
        for name, functional in self.equations.functionals.items():
            own = Jet(name).symbol
            if functional.kind == "integral":
                yield Place(), {Jet(name): own}
            for place, integrand in plain_parts(self.boundary, self.regions, functional):
                yield (
                    place,
                    {Jet(name): (ZERO if functional.kind == "integral" else own) - integrand},
                )


@functools.lru_cache(8)
def _equations(problem: Problem, regions: tuple[str, ...]) -> Equations:
    return Equations(problem, regions)


@functools.lru_cache(64)
def _in_region(equations: Equations, region: str, stabilised: tuple[str, ...]) -> Integrands:
    integrands = streamline_terms(equations, region, stabilised)
    for name, balances in equations.balances.items():
        integrands[Jet(name)] = balances[region].source
        for axis, flux in balances[region].flux.items():
            integrands[Jet(name, axis)] = integrands.get(Jet(name, axis), ZERO) - flux
    return integrands


def _boundary(equations: Equations, mesh: Mesh) -> Boundary:
    """The boundary, for the first matching of equations to unknowns that its conditions fit."""
    try:
        return Boundary(equations, mesh)
    except MismatchedConditions as mismatch:
        for other in equations.exchanges():
            try:
                return Boundary(other, mesh)
            except MismatchedConditions:
                continue
        raise mismatch


def _merged(terms: Iterable[tuple[Place, Integrands]]) -> list[tuple[Place, Integrands]]:
    """One term for all the regions, or all the facets, that have the same integrands."""
    merged: list[tuple[Place, Integrands]] = []
    for place, integrands in terms:
        for index, (other, known) in enumerate(merged):
            if known == integrands and (union := other.joined(place)):
                merged[index] = union, known
                break
        else:
            merged += [(place, integrands)] if integrands else []
    return merged
