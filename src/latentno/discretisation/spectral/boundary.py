"""Boundary data as coefficients of the boundary functions."""

import functools
import operator
from collections.abc import Mapping, Sequence
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.spectral.basis import Basis, LegendreBasis
from latentno.discretisation.spectral.data_terms import DataTerms
from latentno.discretisation.spectral.features import Breaks
from latentno.discretisation.spectral.projection import interior, spread
from latentno.discretisation.spectral.system import System, Term
from latentno.problem.conditions import Face
from latentno.problem.functions import Array
from latentno.problem.interpolation import along
from latentno.problem.symbols import Jet


class BoundaryValues:
    """The part of one state's extended coefficients that its conditions prescribe."""

    def __init__(self, system: System, state: Jet, bases: Sequence[Basis], breaks: Breaks) -> None:
        self._bases = bases
        self.faces: list[DataTerms] = []
        claims: list[NDArray] = []
        space = system.problem.space
        shape = tuple(basis.modes + len(basis.with_data) for basis in bases)
        for axis, constraint, data in system.boundary[state]:
            if constraint.has_data:
                index, term = space.index(axis), Term(data, face=Face(axis, constraint.side))
                name = f"boundary {state} {len(claims)}"
                self.faces.append(DataTerms(system, bases, [term], name, breaks, as_boundary=True))
                slot = np.arange(shape[index]) == bases[index].modes + bases[index].with_data.index(
                    constraint
                )
                rank = spread(slot / len(constraint.weights), index, len(space))
                claims.append(np.broadcast_to(rank, shape))
        # Where faces meet, the condition of lowest order wins; equals are averaged.
        winners = [(claim > 0) & (claim == np.max(claims, 0)) for claim in claims]
        self._shares = [winner / np.maximum(np.sum(winners, 0), 1) for winner in winners]

    def coefficients(self, bound: Mapping[str, Array], time: Array, xp: ModuleType) -> Array:
        """[sample, time, *extended], zero at the modes."""
        parts = [
            face.at(bound, time, xp) * share[None, None]
            for face, share in zip(self.faces, self._shares, strict=True)
        ]
        return functools.reduce(operator.add, parts)

    def extend(
        self, modes: Array, bound: Mapping[str, Array], time: Array, xp: ModuleType
    ) -> Array:
        if not self.faces:
            return modes
        return self.padded(modes, xp) + self.coefficients(bound, time, xp)

    def padded(self, modes: Array, xp: ModuleType) -> Array:
        """The modes, with zeros for the boundary functions."""
        extra = [len(basis.with_data) for basis in self._bases]
        if xp is not np:
            return xp.pad(modes, [(0, 0), (0, 0), *((0, count) for count in extra)])
        result = np.zeros((*modes.shape[:2], *np.add(modes.shape[2:], extra)))  # np.pad is slow
        interior(result, self._bases)[...] = modes
        return result

    def smooth(
        self, weights: Sequence[float], bound: Mapping[str, Array], time: Array, xp: ModuleType
    ) -> Array:
        """The modes of the field that carries the data inwards as far as one unit of time would.

        It solves u + Σₐ weights[a] Aₐ u = 0, where Aₐ is the energy operator of axis a.
        """
        if not self.faces:
            return 0
        data, count = self.coefficients(bound, time, xp), len(self._bases)
        force: Array = 0
        energy: NDArray = np.ones(())
        for index, basis in enumerate(self._bases):
            if not isinstance(basis, LegendreBasis):
                energy = energy - weights[index] * spread(basis.symbol(2), index, count)
                continue
            own, coupling = basis.stiffness
            energy = energy + weights[index] * spread(own, index, count)
            if basis.with_data:
                values = data[(..., slice(basis.modes, None), *[slice(None)] * (count - 1 - index))]
                own_force = weights[index] * along(coupling, values, index + 2, xp)
                force = force + interior(own_force, self._bases)
        return force / energy
