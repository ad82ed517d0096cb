"""What can be seen of a mesh: its cells in one or two dimensions, its surface in three."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from latentno.problem.domain.cells import CELLS, Floats, Indices
from latentno.problem.domain.mesh import Block, Mesh

# Each kind of patch as simplices of one orientation: on its vertices, and on all its nodes.
_SPLITS = {
    "line": ("01", "02 21"),
    "triangle": ("012", "035 314 542 345"),
    "quad": ("012 023", "048 418 158 528 268 638 378 708"),
}


@dataclass(frozen=True)
class Skin:
    """The visible patches of a mesh, split into segments or triangles. Triangles face outward.

    `simplices` hold vertices. `curved` hold rows of `mesh.points`, and follow curved edges;
    `patch` says which cell or facet each of those is a part of. `owners` has a row for each
    patch: its block, its cell and, in three dimensions, which of that cell's facets it is.
    """

    mesh: Mesh
    simplices: Indices
    curved: Indices
    patch: Indices
    owners: Indices

    @property
    def regions(self) -> Indices:
        """[patch]"""
        every = np.concatenate([block.region for block in self.mesh.blocks])
        return every[self.mesh.cell_numbers(self.owners[:, 0], self.owners[:, 1])]

    def at_nodes(self, values: NDArray) -> Floats:
        """Values at the vertices, interpolated linearly to all of `mesh.points`."""
        result = np.zeros(len(self.mesh.points))
        for block in self.mesh.blocks:
            weights = block.cell.shape(1, block.cell.nodes(2))
            result[block.nodes] = values[block.vertices] @ weights.T
        return result


def skin_of(mesh: Mesh) -> Skin:
    simplices, curved, patch, owners = [], [], [], []
    count = 0
    for kind, nodes, rows in _patches(mesh):
        coarse, fine = (
            np.array([list(map(int, word)) for word in text.split()]) for text in _SPLITS[kind]
        )
        simplices.append(nodes[:, coarse].reshape(-1, CELLS[kind].dimension + 1))
        curved.append(nodes[:, fine].reshape(-1, CELLS[kind].dimension + 1))
        patch.append(np.repeat(count + np.arange(len(nodes)), len(fine)))
        owners.append(rows)
        count += len(nodes)
    return Skin(mesh, *(np.concatenate(parts) for parts in (simplices, curved, patch, owners)))


def _patches(mesh: Mesh) -> list[tuple[str, Indices, Indices]]:
    """For each block: the kind of its patches, their second-order nodes, and their owners."""
    outer = None
    if mesh.dimension == 3:
        outer = np.stack((replace(mesh, periodic=()) if mesh.periodic else mesh).boundary, 1)
    found = []
    for index, block in enumerate(mesh.blocks):
        if outer is None:
            cells = np.arange(len(block.nodes))
            found.append((block.kind, block.nodes, np.c_[0 * cells + index, cells, 0 * cells]))
        else:
            rows = outer[outer[:, 0] == index]
            nodes = block.nodes[rows[:, 1:2], block.cell.facet_nodes(2)[rows[:, 2]]]
            found.append((block.cell.facet_kind, nodes, rows))
    return found


def cut_open(mesh: Mesh, point: Floats) -> Mesh:
    """Without the cells in front of a point, which the view from above then shows."""
    blocks = []
    for block in mesh.blocks:
        kept = mesh.points[block.vertices, 1].mean(axis=1) >= point[1]
        if kept.any():
            blocks.append(Block(block.kind, block.nodes[kept], block.region[kept]))
    return replace(mesh, blocks=tuple(blocks), faces={}) if blocks else mesh
