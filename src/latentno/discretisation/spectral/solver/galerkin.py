"""The Galerkin form, with the short cuts that pay in NumPy over many thousands of stages."""

import functools
from collections.abc import Sequence
from types import ModuleType

from numpy.typing import NDArray

from latentno.discretisation.spectral.data_terms import separate
from latentno.discretisation.spectral.galerkin import Galerkin, LinearTerm, States
from latentno.discretisation.spectral.grid import Fields, Grid
from latentno.discretisation.spectral.solver import transforms
from latentno.discretisation.spectral.solver.transforms import Transform
from latentno.discretisation.spectral.system import System
from latentno.problem.conditions import Face
from latentno.problem.functions import Array
from latentno.problem.symbols import Jet, jets


class SolverGalerkin(Galerkin):
    """For NumPy alone. Long periodic axes go by FFT, on a grid that suits it."""

    def _points(self) -> list[int]:
        """A reaction's aliasing is as small as the last modes, so its grid is not padded."""
        from scipy.fft import next_fast_len

        padded = super()._points()
        wanted = self.sizes if _only_reacts(self.system) else padded
        return [
            int(next_fast_len(points, real=True)) if transforms.pays(basis) else plain
            for basis, points, plain in zip(self.bases[0], wanted, padded, strict=True)
        ]

    @functools.cached_property
    def _to_grid(self) -> dict[Jet, tuple[int, list[Transform]]]:
        return {}

    def _values(self, extended: States, jet: Jet, grid: Grid, xp: ModuleType) -> Array:
        if grid is not self.grid():
            return super()._values(extended, jet, grid, xp)
        if jet not in self._to_grid:
            row = self.states.index(jet.state)
            self._to_grid[jet] = row, transforms.to_grid(self.bases[row], grid, jet)
        row, steps = self._to_grid[jet]
        return _through(steps, extended[row])

    @functools.cached_property
    def _diagonals(self) -> tuple[dict[tuple[int, int], NDArray], list[LinearTerm]]:
        """By row and column, the sum of the linear terms that only scale each mode by a number;
        and the other linear terms."""
        sums: dict[tuple[int, int], NDArray] = {}
        others = []
        for term in self.linear_terms:
            column, full, factor = self._derivative(term.row, term.jet)
            if full or not term.coefficient.is_number or self.boundaries[column].faces:
                others.append(term)
            else:
                key = term.row, column
                sums[key] = sums.get(key, 0) + float(term.coefficient) * factor
        return sums, others

    def _linear_rates(
        self, extended: States, fields: Fields, terms: Sequence[LinearTerm], xp: ModuleType
    ) -> list[tuple[int, Array]]:
        sums, others = self._diagonals
        found = [(row, factor * extended[column]) for (row, column), factor in sums.items()]
        return found + super()._linear_rates(extended, fields, others, xp)

    @functools.cached_property
    def _to_modes(self) -> list[list[Transform] | tuple[int, float] | None]:
        """For each term on the grid: its transforms, or None on a face; or the earlier term of
        which it is a multiple, as a reaction is in the equations of its reactant and product."""
        first: dict[tuple[object, ...], tuple[int, float]] = {}
        found: list[list[Transform] | tuple[int, float] | None] = []
        for index, (row, expression, flux, face) in enumerate(self.grid_terms):
            factor, rest = expression.as_coeff_Mul()
            key = (rest, flux, face, *self.bases[row])
            earlier, unit = first.setdefault(key, (index, float(factor)))
            if earlier != index and unit:
                found.append((earlier, float(factor) / unit))
            else:
                found.append(
                    None if face else transforms.to_modes(self.bases[row], self.grid(), flux)
                )
        return found

    def _projected(
        self, index: int, fields: dict[Face | None, Fields], earlier: States, xp: ModuleType
    ) -> Array:
        way = self._to_modes[index]
        if isinstance(way, tuple):
            return way[1] * earlier[way[0]]
        if way is not None:
            values = fields[None](self._expressions[index])
            if values.shape[2:] == self.grid().shape:
                return _through(way, values)
        return super()._projected(index, fields, earlier, xp)


def _through(steps: Sequence[Transform], values: NDArray) -> NDArray:
    for step in steps:
        values = step(values)
    return values


def _only_reacts(system: System) -> bool:
    """Whether the terms on the grid hold no derivative, and no data that vary in space."""
    for expression, flux, _ in (term for terms in system.terms.values() for term in terms):
        is_on_grid = system.holds_state(expression) and not separate(system, expression)[1]
        has_slope = flux or any(jet.space for jet in jets(expression))
        if is_on_grid and (has_slope or system.holds_data(expression)):
            return False
    return True
