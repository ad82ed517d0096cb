"""The few large matrices that a training inverts: P = J₀ + σ J₁ + σ² J₂ on the free nodes.

Jₙ is the Jacobian in the n-th time derivative, and 1/σ a time scale.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Preconditioner:
    """`place` says for which inputs and time scale it was made."""

    def __init__(
        self, elements: Any, jacobians: Sequence[Any], shift: float, place: NDArray
    ) -> None:
        self.place, self._free = place, np.flatnonzero(elements.free)
        self.matrix = sum(
            (shift**n * part for n, part in enumerate(jacobians[1:], 1)), jacobians[0]
        )
        self._inner = self.matrix.tocsr()[self._free][:, self._free]
        self._factors = elements.factorise(self._inner)

    @cached_property
    def is_definite(self) -> bool:
        """Whether it has the looks of a positive definite matrix: symmetry, and such a diagonal."""
        diagonal = self._inner.diagonal()
        if not ((diagonal > 0).all() or (diagonal < 0).all()):
            return False
        scale = 1 / np.sqrt(np.abs(diagonal))
        probe = scale * np.random.default_rng(0).standard_normal(len(diagonal))
        one, other = scale * (self._inner @ probe), scale * (self._inner.T @ probe)
        return bool(np.linalg.norm(one - other) < 1e-6 * np.linalg.norm(one))

    def correction(self, residual: NDArray, transpose: bool = False) -> NDArray:
        """Return P⁻¹R, which approximates the error of the states that left the residual R.

        R is [size, sample]. Rows with a Dirichlet condition are zero.
        """
        found = np.zeros(residual.shape)
        if residual.size:
            found[self._free] = self._factors.solve(residual[self._free], transpose=transpose)
        return found

    def extended(self, values: NDArray, transpose: bool = False) -> NDArray:
        """The functions that have these values on the Dirichlet nodes, and P u = 0 elsewhere."""
        matrix = self.matrix.T if transpose else self.matrix
        return values - self.correction(matrix @ values, transpose)
