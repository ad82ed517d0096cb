"""The Galerkin form of a problem: ordinary differential equations for mode coefficients.

The solver integrates them with NumPy, and training takes their residual with JAX. States are
lists of [sample, time, *modes] arrays, and times are [sample or 1, time] on the unit scale.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
import sympy

from latentno.discretisation.spectral.basis import Basis, fourier_basis, legendre_basis
from latentno.discretisation.spectral.boundary import BoundaryValues
from latentno.discretisation.spectral.data_terms import DataTerms, separate
from latentno.discretisation.spectral.features import Breaks
from latentno.discretisation.spectral.grid import Fields, Grid
from latentno.discretisation.spectral.projection import Projection, interior, spread, synthesize
from latentno.discretisation.spectral.system import System, Term
from latentno.problem.conditions import Face
from latentno.problem.functions import Array
from latentno.problem.interpolation import along
from latentno.problem.symbols import Jet, as_jet, coordinate, jets

# What `bind` has worked out from the inputs: arrays with one row per sample.
Bound = dict[str, Array]
States = list[Array]
# Part of the stored format. Grid points for each mode: a product of two fields has no aliasing.
_OVERSAMPLING = 1.5


class LinearTerm(NamedTuple):
    """coefficient · jet in the rate of the state numbered `row`."""

    row: int
    jet: Jet
    coefficient: sympy.Expr


class GridTerm(NamedTuple):
    """A term that is nonlinear or has a varying coefficient, and so is evaluated on the grid."""

    row: int
    expression: sympy.Expr
    flux: str
    face: Face | None


class Forcing(NamedTuple):
    """For each state, its projected sources and the coefficients of its boundary functions."""

    sources: States
    boundary: States


class Galerkin:
    """dcₖ/dt = ∫ φₖ f(u) dx for u_t = f(u), with u = Σₖ cₖ φₖ + the boundary functions' part.

    `sizes` counts the Fourier modes or polynomials on each space axis. `robin` has a nominal
    coefficient for each weak condition; it shapes the basis, and does not change the solution.
    `breaks` cut the quadrature of data into panels. Unless `padded`, a periodic axis has one point
    for each mode, and products alias.
    """

    def __init__(
        self,
        system: System,
        sizes: Sequence[int],
        robin: Sequence[float] | None = None,
        breaks: Breaks | None = None,
        padded: bool = True,
    ) -> None:
        self.system, self.problem = system, system.problem
        self.sizes, self.states = tuple(sizes), system.states
        self.breaks, self.padded = breaks or {}, padded
        self.robin = tuple(robin or [0.0] * len(system.weak))
        self.bases = [self._bases(state) for state in self.states]
        self.shapes = [tuple(basis.modes for basis in bases) for bases in self.bases]
        counts = dict(zip(self.problem.space, self._points(), strict=True))
        volume = Grid.quadrature(self.problem, counts)
        self.grid = functools.cache(lambda face=None: volume.on(face) if face else volume)

        self.linear_terms: list[LinearTerm] = []
        self.grid_terms: list[GridTerm] = []
        self._sources = [self._sort_terms(row) for row in range(len(self.states))]
        at_start = {coordinate("t"): sympy.S.Zero}
        self._initial = [
            DataTerms(
                system,
                bases,
                [Term(system.initial[s].xreplace(at_start))],
                f"initial {s}",
                self.breaks,
            )
            for s, bases in zip(self.states, self.bases, strict=True)
        ]
        self.boundaries = [
            BoundaryValues(system, state, bases, self.breaks)
            for state, bases in zip(self.states, self.bases, strict=True)
        ]
        self._projections = [
            Projection(self.bases[term.row], self.grid(term.face), term.flux)
            for term in self.grid_terms
        ]
        self._steady: dict[tuple[sympy.Expr, Face | None], str] = {}
        self._expressions = [self._hoist(term.expression, term.face) for term in self.grid_terms]
        self._fixed = self._steady_values({}, np)
        self._faces = {None, *(term.face for term in self.grid_terms)}
        self._matrix = functools.cache(self._new_matrix)
        self._derivative = functools.cache(self._new_derivative)

    def _points(self) -> list[int]:
        return [
            math.ceil(_OVERSAMPLING * size) if self.padded or not basis.periodic else size
            for size, basis in zip(self.sizes, self.bases[0], strict=True)
        ]

    def _bases(self, state: Jet) -> list[Basis]:
        bases: list[Basis] = []
        for axis, size in zip(self.problem.space, self.sizes, strict=True):
            if self.problem.axes[axis].periodic:
                bases.append(fourier_basis(size))
                continue
            constraints = tuple(c for along, c, _ in self.system.boundary[state] if along == axis)
            natural = tuple(
                (condition.face.side, alpha)
                for condition, alpha in zip(self.system.weak, self.robin, strict=True)
                if (condition.unknown, condition.face.axis) == (state.name, axis)
            )
            order = self.problem.orders[axis][state.name]
            if order == 2:  # an end where diffusion vanishes has no condition
                held = {c.side for c in constraints} | {side for side, _ in natural}
                natural += tuple((side, 0.0) for side in (0, 1) if side not in held)
            bases.append(legendre_basis(size, order, constraints, natural))
        return bases

    def _sort_terms(self, row: int) -> DataTerms:
        """Note the terms that act on modes and those that need the grid; return the rest."""
        linear: dict[Jet, sympy.Expr] = {}
        rest: list[Term] = []
        for term in self.system.terms[self.states[row]]:
            coefficient, jet = separate(self.system, term.expression)
            if jet and jet.name in self.problem.unknowns and term.face is None:
                linear[jet.along(term.flux)] = linear.get(jet.along(term.flux), 0) + coefficient
                continue
            rest.append(term)
            if term.flux and not self.problem.axes[term.flux].periodic:
                faces = (Face(term.flux, 0), Face(term.flux, 1))
                rest += [Term(face.outward * term.expression, face=face) for face in faces]
        self.linear_terms += [LinearTerm(row, *entry) for entry in linear.items()]
        on_grid: dict[tuple[str, Face | None], sympy.Expr] = {}
        sources = []
        for expression, flux, face in rest:
            if face and self.bases[row][self.problem.space.index(face.axis)].vanishes(face.side):
                continue
            if face:
                expression = expression.xreplace(self._zero_on(face))
            if self.system.holds_state(expression):
                on_grid[flux, face] = on_grid.get((flux, face), 0) + expression
            else:
                sources.append(Term(expression, flux, face))
        self.grid_terms += [GridTerm(row, value, *key) for key, value in on_grid.items()]
        return DataTerms(
            self.system, self.bases[row], sources, f"source {self.states[row]}", self.breaks
        )

    def _zero_on(self, face: Face) -> dict[sympy.Symbol, sympy.Expr]:
        """The derivatives that a basis makes zero on this face."""
        return {
            state.along(axis * (len(constraint.weights) - 1)).symbol: sympy.S.Zero
            for state in self.states
            for axis, constraint, _ in self.system.boundary[state]
            if (axis, constraint.side) == face
            and not constraint.has_data
            and not any(constraint.weights[:-1])
        }

    def _hoist(self, expression: sympy.Expr, face: Face | None) -> sympy.Expr:
        """Replace the parts that never change by names, to be evaluated once for each sample."""
        if expression.is_number:
            return expression
        if not self.system.varies(expression, "t"):
            constant, field = expression.as_coeff_Mul()
            name = self._steady.setdefault((field, face), f"field {len(self._steady)}")
            return constant * sympy.Symbol(name)
        parts = list(expression.args)
        if expression.is_Add or expression.is_Mul:
            steady = [part for part in parts if not self.system.varies(part, "t")]
            parts = [expression.func(*steady), *(part for part in parts if part not in steady)]
        hoisted = [self._hoist(part, face) for part in parts]
        return expression.func(*hoisted) if parts else expression

    def _steady_values(self, inputs: Mapping[str, Array], xp: ModuleType) -> dict[str, Array]:
        fields = functools.cache(lambda face: self.grid(face).evaluator(xp, inputs, None))
        return {
            name: fields(face)(expression)
            for (expression, face), name in self._steady.items()
            if bool(jets(expression)) == bool(inputs)
        }

    def bind(self, inputs: Mapping[str, Array], xp: ModuleType = np) -> Bound:
        """Everything that depends on the scaled inputs, but not on time or on the state."""
        data = [
            *self._sources,
            *self._initial,
            *(f for boundary in self.boundaries for f in boundary.faces),
        ]
        kept = {name for terms in data for name in terms.inputs_kept}
        for expression in (*self._expressions, *(term.coefficient for term in self.linear_terms)):
            kept |= {jet.name for jet in jets(expression)}
        bound = {name: values for name, values in inputs.items() if name in kept}
        for terms in data:
            bound |= terms.bind(inputs, xp)
        return bound | (self._steady_values(inputs, xp) if inputs else {})

    def initial(self, bound: Bound, count: int, xp: ModuleType = np) -> States:
        return [
            xp.zeros((count, 1, *shape)) + terms.at(bound, np.zeros((1, 1)), xp)
            for terms, shape in zip(self._initial, self.shapes, strict=True)
        ]

    def extend(self, states: States, bound: Bound, time: Array, xp: ModuleType = np) -> States:
        """The states with the coefficients of their boundary functions appended along each axis."""
        return [
            boundary.extend(modes, bound, time, xp)
            for boundary, modes in zip(self.boundaries, states, strict=True)
        ]

    def fields(
        self, extended: States, bound: Bound, time: Array, grid: Grid, xp: ModuleType = np
    ) -> Fields:
        known = {name: bound[name] for name in self._steady.values() if name in bound}
        return grid.evaluator(
            xp, bound, time, lambda jet: self._values(extended, jet, grid, xp), self._fixed | known
        )

    def _values(self, extended: States, jet: Jet, grid: Grid, xp: ModuleType) -> Array:
        row = self.states.index(jet.state)
        return synthesize(extended[row], self.bases[row], grid, jet, xp)

    def forcing(self, bound: Bound, time: Array, xp: ModuleType = np) -> Forcing:
        """What the rates need at these times, whatever the states."""
        return Forcing(
            [source.at(bound, time, xp) for source in self._sources],
            [
                boundary.coefficients(bound, time, xp) if boundary.faces else None
                for boundary in self.boundaries
            ],
        )

    def rates(
        self,
        states: States,
        bound: Bound,
        time: Array,
        xp: ModuleType = np,
        forcing: Forcing | None = None,
    ) -> States:
        """The time derivative of each state, as the equations demand it."""
        forcing = forcing or self.forcing(bound, time, xp)
        extended = [
            modes if data is None else boundary.padded(modes, xp) + data
            for boundary, modes, data in zip(self.boundaries, states, forcing.boundary, strict=True)
        ]
        fields = {f: self.fields(extended, bound, time, self.grid(f), xp) for f in self._faces}
        parts = self._linear_rates(extended, fields[None], self.linear_terms, xp)
        projected: States = []
        for index, term in enumerate(self.grid_terms):
            projected.append(self._projected(index, fields, projected, xp))
            parts.append((term.row, projected[-1]))
        rates = list(forcing.sources)
        for row, part in parts:
            rates[row] = part if isinstance(rates[row], int) else rates[row] + part
        return [
            rate if np.shape(rate) == state.shape else xp.broadcast_to(rate, state.shape)
            for rate, state in zip(rates, states, strict=True)
        ]

    def _linear_rates(
        self, extended: States, fields: Fields, terms: Sequence[LinearTerm], xp: ModuleType
    ) -> list[tuple[int, Array]]:
        return [
            (row, fields(coefficient) * self._differentiate(extended, row, jet, xp))
            for row, jet, coefficient in terms
        ]

    def _projected(
        self, index: int, fields: dict[Face | None, Fields], earlier: States, xp: ModuleType
    ) -> Array:
        """The term on the grid with this index; `earlier` has those before it."""
        values = fields[self.grid_terms[index].face](self._expressions[index])
        return self._projections[index](values, xp)

    def _new_matrix(self, target: Basis, source: Basis, order: int, axis: str) -> Array:
        if target is source:
            return source.derivative(order)
        grid = self.grid()
        tests = grid.basis_values(target, axis, 0)[:, : target.modes].T * grid.weights[axis]
        return tests @ grid.basis_values(source, axis, order)

    def matrices(self, row: int, jet: Jet) -> list[Array]:
        """For each axis, what takes the jet's state to its projection on the bases of `row`."""
        sources, space = self.bases[self.states.index(jet.state)], self.problem.space
        return [
            self._matrix(target, source, jet.order(axis), axis)
            for target, source, axis in zip(self.bases[row], sources, space, strict=True)
        ]

    def _new_derivative(self, row: int, jet: Jet) -> tuple[int, dict[int, Array], Array]:
        """The jet's state, the full matrices by array axis, and the product of the diagonal."""
        full, factor = {}, np.ones(())
        for index, matrix in enumerate(self.matrices(row, jet)):
            if matrix.ndim == 2:
                full[index + 2] = matrix
            elif jet.order(self.problem.space[index]):
                factor = factor * spread(matrix, index, len(self.sizes))
        return self.states.index(jet.state), full, factor

    def _differentiate(self, extended: States, row: int, jet: Jet, xp: ModuleType) -> Array:
        column, full, factor = self._derivative(row, jet)
        values = extended[column]
        for axis, matrix in full.items():
            values = along(matrix, values, axis, xp)
        if values.shape[2:] != self.shapes[row]:
            values = interior(values, self.bases[row])
        return values * factor

    def symbol(self, row: int, jet: Jet) -> Array | None:
        """The eigenvalue of the jet's derivative on each mode, if the bases give it one."""
        if self.bases[row] != self.bases[self.states.index(jet.state)]:
            return None
        value = np.ones(self.shapes[row])
        for index, (axis, basis) in enumerate(
            zip(self.problem.space, self.bases[row], strict=True)
        ):
            if jet.order(axis) % 2 and not basis.periodic:
                return None
            value = value * spread(basis.symbol(jet.order(axis)), index, len(self.sizes))
        return value

    @functools.cached_property
    def varying_terms(self) -> list[LinearTerm]:
        """The terms on the grid, linearised."""
        found: dict[tuple[int, Jet], sympy.Expr] = {}
        for row, expression, flux, face in self.grid_terms:
            for symbol in sorted(expression.free_symbols, key=str):
                jet = as_jet(symbol)
                if face is None and jet and jet.name in self.problem.unknowns:
                    key = (row, jet.along(flux))
                    found[key] = found.get(key, 0) + expression.diff(symbol)
        return [LinearTerm(*key, coefficient) for key, coefficient in found.items()]

    def spectra(self, extended: States, xp: ModuleType = np) -> States:
        """Orthonormal Fourier or Legendre coefficients: those of a smaller size come first."""
        spectra = []
        for values, bases in zip(extended, self.bases, strict=True):
            for index, basis in enumerate(bases, 2):
                values = values if basis.periodic else along(basis.spectrum, values, index, xp)
            spectra.append(values)
        return spectra

    def modes_of(self, spectra: States) -> States:
        """The projection on the modes, from the spectra of any size."""
        states = []
        for values, bases in zip(spectra, self.bases, strict=True):
            for index, basis in enumerate(bases, 2):
                matrix = np.eye(basis.size, values.shape[index])
                values = along(basis.spectrum[:, : basis.modes].T @ matrix, values, index)
            states.append(values)
        return states
