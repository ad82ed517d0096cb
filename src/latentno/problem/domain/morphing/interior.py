"""Extending the displacement of the skin to the inside of a mesh."""

from collections.abc import Sequence

import numpy as np

from latentno.problem.domain.cells import Floats, Indices
from latentno.problem.domain.mesh import Mesh, determinants
from latentno.problem.domain.morphing.extension import Extension

# Cells that keep less than this share of their volume are made stiffer, so many times.
_SQUEEZED, _ROUNDS = 0.25, 8


class Interior:
    """A linear map from displacements [node, axis] of the `skin` nodes to those of all nodes.

    It is fitted to the `cases`, and `kept` [case, cell] is the least share of its volume that
    each cell keeps, anywhere in it.
    """

    def __init__(self, mesh: Mesh, skin: Indices, cases: Sequence[Floats]) -> None:
        self._mesh, self._skin = mesh, skin
        (self._block,) = mesh.blocks
        fixed = np.isin(np.arange(mesh.vertex_count), skin)
        self._extension = Extension(mesh.vertices, self._block.vertices, fixed)
        at_vertices = np.zeros((mesh.vertex_count, len(cases), mesh.dimension))
        at_vertices[fixed] = np.stack(cases, axis=1)[skin < mesh.vertex_count]
        self._extension.stiffen(at_vertices)
        self._nominal = self._jacobians(0 * mesh.points)
        self.kept = self._kept(cases)
        for _ in range(_ROUNDS):
            if self.kept.min() > _SQUEEZED / 2:
                break
            factors = 2 ** np.clip(2 - 2 * self.kept.min(axis=0) / _SQUEEZED, 0, 2)
            self._extension.reweigh(factors)
            kept = self._kept(cases)
            if kept.min() < self.kept.min() + 1e-3:
                self._extension.reweigh(1 / factors)
                break
            self.kept = kept

    def __call__(self, on_skin: Floats) -> Floats:
        """Inner edges stay straight."""
        mesh, nodes = self._mesh, self._block.nodes
        whole = np.zeros(mesh.points.shape)
        whole[self._skin] = on_skin
        whole[: mesh.vertex_count] = self._extension(whole[: mesh.vertex_count])
        ends = nodes[:, np.array(self._block.cell.edges)]
        whole[nodes[:, mesh.dimension + 1 :]] = whole[ends].mean(axis=2)
        whole[self._skin] = on_skin
        return whole

    def _kept(self, cases: Sequence[Floats]) -> Floats:
        return np.array([(self._jacobians(self(own)) / self._nominal).min(axis=1) for own in cases])

    def _jacobians(self, displacement: Floats) -> Floats:
        cell, moved = self._block.cell, self._mesh.with_points(self._mesh.points + displacement)
        lattice = cell.centre + 0.9 * (cell.nodes(2) - cell.centre)
        return determinants(moved.jacobians(self._block, lattice))
