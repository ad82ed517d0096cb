"""Projects what does not hold the state: sources, initial values and boundary data."""

import functools
from collections.abc import Mapping, Sequence
from types import ModuleType

import numpy as np
import sympy

from latentno.discretisation.spectral.basis import Basis
from latentno.discretisation.spectral.features import Breaks
from latentno.discretisation.spectral.grid import Grid
from latentno.discretisation.spectral.projection import Projection
from latentno.discretisation.spectral.system import System, Term
from latentno.problem.conditions import Face
from latentno.problem.functions import Array
from latentno.problem.symbols import Jet, as_jet, jets, split_terms

# Part of the stored format. Data that is projected once gets 24/(d(d + 1)) points for each mode
# along each of d axes, which keeps their product in bounds, and no more than this many.
_FINEST = 2048


def separate(system: System, term: sympy.Expr) -> tuple[sympy.Expr, Jet | None]:
    """Write the term as a coefficient, constant in space, times one jet, if it is that."""
    factors = sympy.Mul.make_args(term)
    varying = [factor for factor in factors if system.varies(factor, system.problem.space)]
    if len(varying) == 1 and varying[0].is_Symbol and (jet := as_jet(varying[0])):
        return sympy.Mul(*(factor for factor in factors if factor is not varying[0])), jet
    return term, None


class DataTerms:
    """A sum of terms without the state, projected on a product of bases.

    The parts that no input touches and that do not change in time are projected here, once.
    `bind` projects the other steady parts, and `at` adds those that change.
    """

    def __init__(
        self,
        system: System,
        bases: Sequence[Basis],
        terms: Sequence[Term],
        name: str,
        breaks: Breaks,
        as_boundary: bool = False,
    ) -> None:
        self._system, self._bases, self._name = system, bases, name
        self._breaks, self._as_boundary = breaks, as_boundary
        self._projection = functools.cache(self._new_projection)
        groups: dict[tuple, sympy.Expr] = {}
        for expression, flux, face in terms:
            for part in split_terms(expression, lambda e: system.varies(e, system.problem.space)):
                coefficient, jet = separate(system, part)
                kind = "timed" if system.varies(part, "t") else "bound" if jets(part) else "fixed"
                key = (kind, jet, flux, face)
                groups[key] = groups.get(key, sympy.S.Zero) + coefficient
        self._groups = groups
        self.is_timed = any(key[0] == "timed" for key in groups)
        self._fixed = self._sum("fixed", {}, None, np)

    def _new_projection(self, kind: str, linear: bool, flux: str, face: Face | None) -> Projection:
        problem = self._system.problem
        counts = {}
        for axis, basis in zip(problem.space, self._bases, strict=True):
            sensors = [
                f.points[f.over.index(axis)] for f in problem.inputs.values() if axis in f.over
            ]
            if linear:
                count = basis.size + 4 * max(sensors, default=0)
            elif kind == "timed":
                count = 3 * basis.size // 2
            else:
                axes = len(problem.space)
                ratio = 24 / (axes * (axes + 1)) if kind == "fixed" else 4 / axes
                count = max(min(int(ratio * basis.size), _FINEST), 3 * basis.size // 2, *sensors)
            counts[axis] = count + 1
        grid = Grid.quadrature(problem, counts, None if linear else self._breaks)
        if face is None:
            return Projection(self._bases, grid, flux)
        skip = face.axis if self._as_boundary else ""
        return Projection(self._bases, grid.on(face), extended=self._as_boundary, skip=skip)

    def _sum(self, kind: str, inputs: Mapping[str, Array], time: Array, xp: ModuleType) -> Array:
        total: Array = 0
        for (group, jet, flux, face), expression in self._groups.items():
            if group == kind:
                projection = self._projection(kind, jet is not None, flux, face)
                fields = projection.grid.evaluator(xp, inputs, time)
                if jet is None:
                    total = total + projection(fields(expression), xp)
                else:
                    total = total + fields(expression) * projection.of_input(fields, jet, xp)
        return total

    def bind(self, inputs: Mapping[str, Array], xp: ModuleType) -> dict[str, Array]:
        if not any(key[0] == "bound" for key in self._groups):
            return {}
        return {self._name: self._fixed + self._sum("bound", inputs, None, xp)}

    def at(self, bound: Mapping[str, Array], time: Array, xp: ModuleType) -> Array:
        """The projection, or the number 0 if there are no terms."""
        steady = bound.get(self._name, self._fixed)
        return steady + self._sum("timed", bound, time, xp) if self.is_timed else steady

    @property
    def inputs_kept(self) -> set[str]:
        """The inputs that `at` needs to find in what was bound."""
        timed = [(key[1], value) for key, value in self._groups.items() if key[0] == "timed"]
        return {jet.name for linear, value in timed for jet in (linear, *jets(value)) if jet}
