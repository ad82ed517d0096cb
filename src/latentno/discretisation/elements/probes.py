"""The finite-element functions at the points where results are wanted."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from latentno.discretisation.elements.points import Space
from latentno.problem.domain.mesh import Location, Mesh
from latentno.problem.symbols import Jet


class Probes:
    """Read-out as sparse matrices [point, size], whose rows are zero for points outside.

    The space is on the sample's own mesh; `modes` [mode, node, axis] are those of its motion.
    """

    def __init__(self, space: Space, location: Location, modes: NDArray | None = None) -> None:
        self.inside, self._modes = location.inside, () if modes is None else modes
        rows = np.flatnonzero(location.inside)
        rows = rows[np.argsort(location.block[rows], kind="stable")]
        # The points inside, and their rows.
        self.rows = rows
        self.points = space.scattered(*(part[rows] for part in location[:3]))
        shape = (len(self.inside), len(rows))
        self._placed = sp.csr_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape)

    def matrix(self, name: str) -> sp.csr_matrix:
        matrix = self._placed @ self.points.matrix(Jet(name))
        matrix.data[np.abs(matrix.data) < 1e-12] = 0
        matrix.eliminate_zeros()
        return matrix

    def shape_derivatives(self, name: str) -> list[sp.csr_matrix]:
        """For each mode, ∂φₖ(x)/∂aₘ = -∇φₖ · dₘ, with x held."""
        slopes = [self.points.matrix(Jet(name, axis)) for axis in self.points.space.axes]
        found = []
        for mode in self._modes:
            total = sp.csr_matrix(slopes[0].shape)
            for axis, slope in enumerate(slopes):
                parts = [p.expand(p.of_nodes(mode)[axis], 2).ravel() for p in self.points.patches]
                total -= sp.diags(np.concatenate([np.zeros(0), *parts])) @ slope
            found.append(self._placed @ total)
        return found


def at_vertices(mesh: Mesh) -> Location:
    """Each vertex as a corner of one of its cells, in whatever shape the mesh takes."""
    count = mesh.vertex_count
    blocks, cells, reference = (
        np.zeros(count, int),
        np.zeros(count, int),
        np.zeros((count, mesh.dimension)),
    )
    for index, block in enumerate(mesh.blocks):
        blocks[block.vertices] = index
        own, first = np.unique(block.vertices, return_index=True)
        cells[own], corner = np.divmod(first, block.vertices.shape[1])
        reference[own] = block.cell.vertices[corner]
    return Location(blocks, cells, reference, np.ones(count, bool))
