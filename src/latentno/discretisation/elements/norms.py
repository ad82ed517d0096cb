"""Measures a change of the state against each unknown's own variation."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from latentno.discretisation.elements.discretisation import Elements

# A variation below this share of an unknown's natural size counts as rounding error.
_FLOOR = 1e-6


class Norms:
    """Works on vectors with one entry for each unknown, in the order of `elements.slices`.

    The components of a vector share one scale, so one that happens to vanish does no harm.
    """

    def __init__(self, elements: Elements) -> None:
        self.names, self._weights = list(elements.slices), elements.weights
        self._starts = np.array([own.start for own in elements.slices.values()])
        self.counts = np.diff(self._starts, append=elements.size)
        equations = elements.form.equations
        groups = {name: vector for vector in equations.vectors for name in vector}
        self._shared = np.array([[b in groups.get(a, [a]) for b in self.names] for a in self.names])
        self.is_pressure = np.isin(
            self.names, [*equations.velocities, *elements.form.multipliers.values()]
        )
        self._couplings: NDArray | None = None

    def mean(self, values: NDArray) -> NDArray:
        """Over the domain, along the last axis."""
        return np.add.reduceat(self._weights * values, self._starts, -1)

    def rms(self, values: NDArray, weighted: bool = True) -> NDArray:
        """Over the domain or, unless `weighted`, over the degrees of freedom."""
        if weighted:
            return np.sqrt(self.mean(values**2))
        return np.sqrt(np.add.reduceat(values**2, self._starts, -1) / self.counts)

    def spread(self, values: NDArray) -> NDArray:
        """[size] from one number for each unknown."""
        return np.repeat(values, self.counts)

    def shared(self, sizes: NDArray) -> NDArray:
        return (self._shared * sizes).max(1)

    def variation(self, state: NDArray) -> NDArray:
        """The standard deviation in space, or a lumped unknown's size."""
        centre = np.where(self.counts > 1, self.mean(state), 0)
        return self.scale(self.rms(state - self.spread(centre)), state)

    def scale(self, variation: NDArray, state: NDArray) -> NDArray:
        """The variation, shared within vectors and kept above rounding error.

        An unknown's natural size is the least at which it would rival the other terms of one of
        the equations that hold it.
        """
        natural = sizes = self.rms(state)
        if self._couplings is not None:
            with np.errstate(all="ignore"):
                rivals = (self._couplings @ sizes)[:, None] / self._couplings
            least = np.where(np.isfinite(rivals) & (rivals > 0), rivals, np.inf).min(0)
            natural = np.where(np.isfinite(least), least, sizes)
        return self.shared(np.maximum(variation, _FLOOR * natural)) + 1e-150

    def learn_couplings(self, jacobian: sp.csr_matrix) -> None:
        """Note Σ|J| over each block of equation and unknown."""
        if len(self.names) > 1:
            members = self.spread(np.arange(len(self.names)))[:, None] == np.arange(len(self.names))
            self._couplings = np.add.reduceat(abs(jacobian) @ members, self._starts, 0)
