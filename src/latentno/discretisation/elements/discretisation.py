"""A problem discretised by continuous Lagrange elements."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import sympy
from numpy.typing import ArrayLike, NDArray

from latentno.discretisation.base import Arrays, MeshDiscretisation, ReferenceSolver, Report
from latentno.discretisation.budget import Budget
from latentno.discretisation.elements import assembly
from latentno.discretisation.elements.conditions import ORDER
from latentno.discretisation.elements.factorisation import factorise
from latentno.discretisation.elements.form import WeakForm
from latentno.discretisation.elements.functionals import Place
from latentno.discretisation.elements.points import PointSet, Space
from latentno.discretisation.elements.powers import cusps
from latentno.discretisation.elements.probes import Probes, at_vertices
from latentno.discretisation.elements.quantities import Quantity, quantity
from latentno.discretisation.where import Where
from latentno.errors import InputError
from latentno.problem.domain.mesh import Mesh, decode, encode
from latentno.problem.problem import Problem
from latentno.problem.symbols import Functional, Jet, as_jet

DEFAULT_ORDER = 2
_FIRST_ROUNDING = 1e-3
# Degrees of freedom, where they are, and their value there.
Nodal = tuple[NDArray, PointSet, sympy.Expr]


@dataclass(frozen=True)
class Term:
    """A part of the residual: Σ over test jets of matrix(jet)ᵀ (weights · integrand)."""

    points: PointSet
    integrands: dict[Jet, sympy.Expr]


class Elements(MeshDiscretisation):
    """One vector U holds all unknowns in the user's units, Dirichlet values included.

    The equations are R(t, U, U', U'') = 0 in the `free` rows, where R is the sum of `terms`. A
    pressure is one order lower than the other unknowns (Taylor-Hood). `slices` also names the
    hidden lumped unknowns, after the problem's own. Nothing is computed until it is asked for.

    In time, cusps are rounded over the share `rounding` of their bases' initial size. A coarse
    mesh has no solution with a narrow one, so it is refined with the mesh, and counts in its error.
    """

    name = "elements"
    assemble = staticmethod(assembly.assemble)
    factorise = staticmethod(factorise)

    def __init__(
        self,
        problem: Problem,
        mesh: Mesh,
        order: int = DEFAULT_ORDER,
        stabilised: Collection[str] = (),
    ) -> None:
        self.problem, self.mesh, self.order = problem, mesh, order
        self.stabilised, self.rounding = tuple(stabilised), _FIRST_ROUNDING
        self.errors: dict[str, float] = {}
        # If the mesh was chosen here: the solution [time, size] for typical inputs.
        self.nominal: NDArray | None = None
        # The size of the factors of its Jacobian, if known, by which a solver is chosen.
        self.entries = 0
        # The scalar inputs that the mesh stands for.
        self._scalars = {name: nominal for name, (_, nominal, _) in problem.scalars.items()}

    @classmethod
    def first(cls, problem: Problem) -> "Elements":
        """On the mesh from which refinement starts. It is checked, but nothing is solved."""
        from latentno.discretisation.elements.adaptation import first_elements

        return first_elements(problem)

    @classmethod
    def chosen(cls, problem: Problem, report: Report | None = None) -> "Elements":
        from latentno.discretisation.elements.adaptation import choose_mesh

        return choose_mesh(problem, report=report)[0]

    @classmethod
    def from_arrays(cls, problem: Problem, arrays: Arrays) -> "Elements":
        own = {key[5:]: array for key, array in arrays.items() if key.startswith("mesh/")}
        notes = decode(arrays["notes"])
        elements = cls(problem, Mesh.from_arrays(own), notes["order"], notes["stabilised"])
        elements.errors, elements.entries = notes["errors"], notes["entries"]
        elements.rounding = notes.get("rounding", _FIRST_ROUNDING)
        return elements

    def arrays(self) -> dict[str, NDArray]:
        notes = {"order": self.order, "stabilised": self.stabilised, "errors": self.errors}
        notes |= {"entries": self.entries, "rounding": self.rounding}
        return {"notes": encode(notes)} | {f"mesh/{k}": a for k, a in self.mesh.arrays().items()}

    def describe(self) -> dict[str, Any]:
        return {
            "cells": {block.kind: len(block.nodes) for block in self.mesh.blocks},
            "vertices": self.mesh.vertex_count,
            "orders": {name: self.space.orders[name] for name in self.form.equations.fields},
            "degrees_of_freedom": self.size,
        }

    @cached_property
    def vectors(self) -> Sequence[tuple[str, ...]]:
        return self.form.equations.vectors

    def of_order(self, order: int) -> "Elements":
        return self._like(self.mesh, order, self._scalars)

    def moved(self, inputs: Mapping[str, ArrayLike]) -> "Elements":
        """For one sample's own shape and its own points of `at`, with the same numbering."""
        matter = set(self.mesh.motion.inputs if self.mesh.motion else ()) | self._in_points
        scalars = self._scalars | {n: float(np.ravel(inputs[n])[0]) for n in matter if n in inputs}
        if scalars == self._scalars:
            return self
        return self._like(self.mesh.moved(scalars), self.order, scalars)

    def _like(self, mesh: Mesh, order: int, scalars: dict[str, float]) -> "Elements":
        other = Elements(self.problem, mesh, order, self.stabilised)
        other.form, other._scalars, other.rounding = self.form, scalars, self.rounding
        other.entries = self.entries * (order == self.order)
        return other

    @cached_property
    def _in_points(self) -> set[str]:
        stated = sympy.Tuple(
            *self.problem.outputs.values(), *self.form.equations.functionals.values()
        )
        points = sympy.Tuple(*(x for own in stated.atoms(Functional) for x in own.point or ()))
        return {name for name in self._scalars if points.has(Jet(name).symbol)}

    @cached_property
    def form(self) -> WeakForm:
        return WeakForm(self.problem, self.mesh, self.stabilised)

    @cached_property
    def space(self) -> Space:
        equations = self.form.equations
        if equations.velocities and self.order < 2:
            raise InputError(
                "mesh.order: flow and other constraints need elements of order 2 or more, with "
                "the pressure one order lower. Leave it out."
            )
        orders = dict.fromkeys((*self.problem.unknowns, *self.form.hidden), 0)
        orders |= {name: self.order - (name in equations.velocities) for name in equations.fields}
        return Space(self.mesh, orders)

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.space.size

    @property
    def slices(self) -> Mapping[str, slice]:  # type: ignore[override]
        return self.space.slices

    @property
    def order_rule(self) -> dict[sympy.Expr, sympy.Expr]:
        return {ORDER: sympy.Integer(self.order)}

    def points(self, place: Place, at_nodes: bool = False, lower: int = 0) -> PointSet:
        """A quadrature rule that is exact for the mass matrix of straight cells, or the nodes.

        `lower` is taken off its degree.
        """
        degree = None if at_nodes else 2 * self.order + 2 * (self.mesh.dimension == 1) - lower
        if place.regions is not None:
            return self.space.in_cells(place.regions, degree)
        if place.facets is not None:
            return self.space.on_facets(self.form.boundary.facets(place.facets), degree)
        if place.point is None:
            return self.space.anywhere()
        values = {Jet(name).symbol: sympy.Float(value) for name, value in self._scalars.items()}
        point = [float(sympy.S(x).xreplace(values)) for x in place.point]
        block, cell, reference, inside = self.mesh.locate(point)
        if not inside[0]:
            listed = ", ".join(f"{x:g}" for x in point)
            raise InputError(f"at(..., [{listed}]): this point is outside the domain. Move it in.")
        kept = self.mesh.blocks[block[0]].region[cell] == place.within
        return self.space.scattered(block[kept], cell[kept], reference[kept])

    @cached_property
    def everywhere(self) -> PointSet:
        """The quadrature rule of the whole domain."""
        return self.points(Place(regions=tuple(self.form.regions.values())))

    @cached_property
    def terms(self) -> list[Term]:
        return [
            Term(points, {test: e.xreplace(self.order_rule) for test, e in integrands.items()})
            for place, integrands in self.form.terms
            if (points := self.points(place, lower=2 * self._is_stiffness(place, integrands))).size
        ]

    def rounded_terms(self, inputs: Mapping[str, ArrayLike]) -> list[Term]:
        """The terms that a solve for this sample has."""
        from latentno.discretisation.elements.system import System

        stated = sympy.Tuple(*(e for term in self.terms for e in term.integrands.values()))
        if self.problem.steady or not cusps(stated):
            return self.terms
        own = System(self, inputs, assembled=False).terms
        return [Term(a.points, b.integrands) for a, b in zip(self.terms, own, strict=True)]

    def _is_stiffness(self, place: Place, integrands: Mapping[Jet, sympy.Expr]) -> bool:
        """Whether a term on tetrahedra is constants times gradients, of degree 2 (order - 1)."""
        if (
            place.regions is None
            or self.order < 2
            or {b.kind for b in self.mesh.blocks} != {"tetra"}
        ):
            return False
        constants = {Jet(name).symbol for name in self.problem.scalars}
        for test, integrand in integrands.items():
            varying = sorted(integrand.free_symbols - constants, key=str)
            jets = [as_jet(symbol) for symbol in varying]
            is_plain = all(jet and jet.space and jet.name in self.slices for jet in jets)
            if not is_plain or (varying and not test.space):
                return False
            if any(integrand.diff(symbol).has(*varying) for symbol in varying):
                return False
        return True

    @cached_property
    def dirichlet(self) -> list[Nodal]:
        found, taken = [], np.zeros(self.size, bool)
        for name, facets, value in self.form.held:
            dofs, points = self.space.nodes(name, self.form.boundary.facets(facets))
            if len(new := np.flatnonzero(~taken[dofs])):
                found.append((dofs[new], points.take(new), value))
            taken[dofs] = True
        return found

    @cached_property
    def free(self) -> NDArray:
        mask = np.ones(self.size, bool)
        for dofs, _, _ in self.dirichlet:
            mask[dofs] = False
        return mask

    @cached_property
    def initial(self) -> dict[Jet, Nodal]:
        """A constant by region becomes a sum over indicators, which are data of the points."""
        found = {}
        for state, value in self.problem.initial.items():
            dofs, points = self.space.nodes(state.name)
            if value.has(*self.problem.by_region):
                shares = {
                    sympy.Symbol(f"in {r}"): self._share(state.name, n)[dofs]
                    for r, n in self.form.regions.items()
                }
                values = (
                    self.form.equations.splitter.in_region(value, r) for r in self.form.regions
                )
                value = sympy.Add(*(s * own for s, own in zip(shares, values, strict=True)))
                points = PointSet(self.space, points.patches, shares)
            found[state] = dofs, points, value
        return found

    def _share(self, name: str, region: int) -> NDArray:
        """[size]: how much of each function's support lies in the region."""
        pair = {(Jet(name), Jet(name)): 1.0}
        own = assembly.diagonal(self.points(Place(regions=(region,))), pair)
        return own / assembly.diagonal(self.everywhere, pair).clip(1e-300)

    @cached_property
    def functionals(self) -> dict[Functional, Quantity]:
        """Those of the outputs. One that stands in another's integrand comes before it."""
        stated = sympy.postorder_traversal(sympy.Tuple(*self.problem.outputs.values()))
        found = dict.fromkeys(node for node in stated if isinstance(node, Functional))
        return {functional: quantity(self, functional) for functional in found}

    def mass(self, name: str) -> sp.csr_matrix:
        """∫ φᵢ φⱼ for one unknown, as [size, size]. A lumped one has the domain's measure."""
        return self.assemble(self.everywhere, {(Jet(name), Jet(name)): 1.0})

    def stiffness(self, name: str) -> sp.csr_matrix:
        """∫ ∇φᵢ · ∇φⱼ for one unknown, as [size, size]."""
        pairs = {(Jet(name, axis), Jet(name, axis)): 1.0 for axis in self.space.axes}
        return self.assemble(self.everywhere, pairs)

    @cached_property
    def weights(self) -> NDArray:
        """[size]: the mass matrix's diagonal, scaled to sum to 1 for each unknown."""
        pairs = {(Jet(name), Jet(name)): 1.0 for name in self.slices}
        weights = assembly.diagonal(self.everywhere, pairs)
        for own in self.slices.values():
            weights[own] /= weights[own].sum()
        return weights

    def vertex_weights(self) -> NDArray:
        """Each cell's measure, shared equally among its vertices."""
        weights, volumes = np.zeros(self.mesh.vertex_count), self.mesh.volumes()
        for block in self.mesh.blocks:
            own, volumes = np.split(volumes, [len(block.nodes)])
            np.add.at(weights, block.vertices, own[:, None] / block.vertices.shape[1])
        return weights

    def probes(self, where: Where, scalars: Mapping[str, float] | None = None) -> Probes:
        if where.at_vertices and len(where.points) == self.mesh.vertex_count:
            return Probes(self.space, at_vertices(self.mesh))
        moved = self.moved(scalars or {})
        modes = self.mesh.motion.displacements if self.mesh.motion else None
        return Probes(moved.space, moved.mesh.locate(where.points), modes)

    def probes_at(self, points: NDArray, clamps: bool = False) -> Probes:
        """At [point, axis]. If it `clamps`, a point outside takes the nearest vertex's value."""
        location = self.mesh.locate(points)
        if clamps and (outside := ~location.inside).any():
            from scipy.spatial import KDTree

            nearest = KDTree(self.mesh.vertices).query(points[outside])[1]
            for own, part in zip(location, at_vertices(self.mesh), strict=True):
                own[outside] = part[nearest]
        return Probes(self.space, location)

    def solve_one(
        self,
        inputs: Mapping[str, ArrayLike],
        times: ArrayLike | None = None,
        tolerance: float = 1e-4,
        start: NDArray | None = None,
        budget: Budget | None = None,
    ) -> NDArray:
        """[time, size] for one sample's sensor values, on this mesh in that sample's shape.

        `tolerance` is for the time steps. A steady problem has one row, and `start` is a guess.
        """
        from latentno.discretisation.elements.solution import solve

        return solve(self, inputs, times, tolerance, start, budget).states

    def steps(
        self, inputs: Mapping[str, ArrayLike], tolerance: float
    ) -> tuple[NDArray, list[NDArray]]:
        """The end of each time step of one sample's solve, and the state there."""
        from latentno.discretisation.elements.solution import solve

        axis, shares, states = self.problem.axes["t"], [], []

        def keep(state: NDArray, share: float) -> None:
            shares.append(share)
            states.append(state.astype(np.float32))

        solve(self, inputs, [axis.stop], tolerance, observer=keep)
        return axis.start + axis.length * np.cumsum(shares), states

    def solver(
        self,
        where: Where,
        tolerance: float | None = None,
        *,
        refines: bool = True,
        seconds: float | None = None,
        report: Report | None = None,
    ) -> ReferenceSolver:
        from latentno.discretisation.elements.solver import Solver

        return Solver(self, where, tolerance, refines, seconds, report)
