"""The size of each unknown, and the inner products in which they all count alike."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from latentno.problem.problem import Problem
from latentno.recipes.reduced.model import Norm

# An offset is taken out of an unknown only where it is this many times its variation.
_DWARFS = 3.0
# No unknown is taken to be smaller than this share of the largest: below it is rounding.
_ROUNDING = 1e-11
# The weight of a hidden unknown, beside that of the others.
_HIDDEN = 0.01


class Scales:
    """`states` are [size, state] examples of solutions."""

    def __init__(self, problem: Problem, elements: Any, states: NDArray) -> None:
        self._vectors = elements.vectors
        self._slices: Mapping[str, slice] = elements.slices
        self._masses, self._stiffnesses, self._means = {}, {}, {}
        for name in problem.unknowns:
            own = self._slices[name]
            mass = elements.mass(name)[own, own]
            self._masses[name] = mass / (volume := mass.sum())
            self._means[name] = np.asarray(self._masses[name].sum(0)).ravel()
            if own.stop - own.start > 1:
                self._stiffnesses[name] = elements.stiffness(name)[own, own] / volume
        # A hidden unknown that stands for an integral counts; a multiplier, being zero, does not.
        self._hidden = {
            n: float(np.abs(states[self._slices[n]]).mean())
            for n in elements.form.equations.functionals
        }
        self.size, self.offsets = elements.size, dict.fromkeys(self._slices, 0.0)
        self.variations, self._slopes = self._measured(states)
        for name, means in self._means.items():
            mean = float(np.mean(means @ states[self._slices[name]]))
            if abs(mean) > _DWARFS * self.variations[name]:
                self.offsets[name] = float(f"{mean:.9g}")

    @property
    def offset_vector(self) -> NDArray:
        vector = np.zeros(self.size)
        for name, own in self._slices.items():
            vector[own] = self.offsets[name]
        return vector

    def _measured(
        self, states: NDArray, centred: bool = True
    ) -> tuple[dict[str, float], dict[str, float]]:
        """The root-mean-square deviation of each unknown, and of its gradient."""
        sizes, slopes = {}, {}
        for name, mass in self._masses.items():
            values = states[self._slices[name]]
            values = values - centred * np.mean(self._means[name] @ values)
            sizes[name] = _root_mean(mass, values)
            if name in self._stiffnesses:
                slopes[name] = _root_mean(self._stiffnesses[name], values)
        return sizes, slopes

    def widen(self, changes: NDArray) -> None:
        """Allow for what other inputs do to an unknown that the examples leave all but flat.

        The components of a vector then share one size.
        """
        sizes, slopes = self._measured(changes, centred=False)
        floor = _ROUNDING * max(*sizes.values(), *self.variations.values()) or 1.0
        for name, size in sizes.items():
            if self.variations[name] < 0.05 * size:
                self.variations[name] = size
            if name in slopes and self._slopes[name] < 0.05 * slopes[name]:
                self._slopes[name] = slopes[name]
            self.variations[name] = max(
                self.variations[name], floor, 1e-7 * abs(self.offsets[name])
            )
        for found in (self.variations, self._slopes):
            for names in self._vectors:
                shared = float(np.sqrt(np.mean([found[name] ** 2 for name in names])))
                found |= dict.fromkeys(names, shared)

    def inner_product(self, gradients: float, smooth: frozenset[str]) -> sp.csr_matrix:
        """Σ ‖u‖²/size² + gradients · ‖∇u‖²/slope², the second for the `smooth` unknowns alone."""
        blocks, floor = [], _ROUNDING * max(self.variations.values())
        for name in self._slices:
            if name not in self._masses:
                size = self._hidden.get(name, 0.0)
                blocks.append(sp.csr_matrix([[_HIDDEN / size**2 if size > floor else 0.0]]))
                continue
            size, block = self.variations[name], self._masses[name]
            block = block / size**2
            if name in smooth and (stiffness := self._stiffnesses.get(name)) is not None:
                # A flat field is given the slope of a typical smooth one.
                gentlest = (
                    size * (stiffness.diagonal().sum() / stiffness.shape[0] ** 2) ** 0.5 * 1e-2
                )
                block = block + stiffness * (gradients / max(self._slopes[name], gentlest) ** 2)
            blocks.append(block)
        return sp.block_diag(blocks, "csr") / len(self._masses)

    def norm(self, basis: NDArray, names: Sequence[str] = ()) -> Norm:
        """Of these unknowns, or of all."""
        gram, means = np.zeros((basis.shape[1],) * 2), []
        for name in names or self._masses:
            mass = self._masses[name]
            part = basis[self._slices[name]] / (self.variations[name] * len(self._masses) ** 0.5)
            gram += part.T @ (mass @ part)
            means.append(self._means[name] @ part * (len(part) > 1))
        return Norm(gram, np.array(means))


def _root_mean(matrix: sp.csr_matrix, columns: NDArray) -> float:
    return float(np.sqrt(abs(np.mean(np.sum(columns * (matrix @ columns), 0)))))
