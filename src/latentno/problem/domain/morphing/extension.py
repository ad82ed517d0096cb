"""Extending displacements from some vertices of a set of simplices to the others."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from latentno.problem.domain.cells import Floats, Indices
from latentno.problem.domain.solids import Mask

_STIFFENINGS = 3
_MOST_CONTRAST = 300.0


class Extension:
    """The piecewise linear d that minimises ∫ w |∇d|², given d at the fixed vertices.

    The simplices may be segments or triangles in a space of more dimensions. On a connected
    part without a fixed vertex, d = 0.
    """

    def __init__(self, points: Floats, simplices: Indices, fixed: Mask) -> None:
        self._simplices = simplices
        sides = points[simplices[:, 1:]] - points[simplices[:, :1]]
        metric = sides @ sides.transpose(0, 2, 1)
        differences = np.hstack([-np.ones((sides.shape[1], 1)), np.eye(sides.shape[1])])
        # ∇Nᵢ · ∇Nⱼ on each simplex, and its volume but for a constant factor
        self._products = differences.T @ np.linalg.inv(metric) @ differences
        self._volumes = np.sqrt(np.abs(np.linalg.det(metric)))
        self._weights = np.ones(len(simplices))
        self._size = len(points)
        _, part = connected_components(self._matrix(np.ones_like(self._products)), directed=False)
        self._part = part[simplices[:, 0]]
        self._fixed = fixed
        self._free = ~fixed & np.isin(part, part[fixed])
        self._factorise()

    def __call__(self, values: Floats) -> Floats:
        """[vertex, ...]: the extension of the values that the fixed vertices have."""
        flat = values.reshape(len(values), -1) * self._fixed[:, None]
        if self._free.any():
            flat[self._free] = self._factors.solve(-(self._coupling @ flat))
        return flat.reshape(values.shape)

    def stiffen(self, cases: Floats) -> None:
        """Raise w where these displacements [vertex, ...] strain the simplices most.

        Repeating w ← w |∇d| (Lawson's iteration) evens out the strain, and it is the largest
        strain that folds a cell. An even strain leaves w even, so affine motions stay affine.
        """
        for _ in range(_STIFFENINGS):
            corners = self(cases).reshape(self._size, -1)[self._simplices]
            corners = corners - corners[:, :1]
            strain = np.sqrt(np.abs((corners * (self._products @ corners)).sum(axis=(1, 2))))
            weights = self._weights * (strain + 1e-9) ** 0.8
            largest = np.zeros(self._part.max() + 1)
            np.maximum.at(largest, self._part, weights)
            self._weights = np.maximum(weights / largest[self._part], 1 / _MOST_CONTRAST)
            self._factorise()

    def reweigh(self, factors: Floats) -> None:
        self._weights = self._weights * factors
        self._factorise()

    def _matrix(self, entries: Floats) -> sparse.csr_array:
        rows, columns = np.broadcast_arrays(self._simplices[:, :, None], self._simplices[:, None])
        return sparse.csr_array(
            (entries.ravel(), (rows.ravel(), columns.ravel())), (self._size,) * 2
        )

    def _factorise(self) -> None:
        if self._free.any():
            matrix = self._matrix((self._weights * self._volumes)[:, None, None] * self._products)
            self._coupling = matrix[self._free]
            self._factors = splu(
                self._coupling[:, self._free].tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
