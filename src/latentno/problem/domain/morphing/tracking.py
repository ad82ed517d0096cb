"""Keeping the nodes of the boundary and the interfaces on their surfaces as these move."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from latentno.problem.domain.cells import CELLS, Floats, Indices
from latentno.problem.domain.mesh import Mesh
from latentno.problem.domain.morphing.extension import Extension
from latentno.problem.domain.solids import Mask
from latentno.problem.domain.surfaces import Round, Surface

_NEWTON_STEPS = 30


class _Patches:
    """Edges or faces of the shape, made of segments or triangles with nodes [simplex, node].

    Each patch has its own copies of its nodes. They move as its round surface `guide` carries
    them, if it has one, plus an extension of what that misses at its fixed vertices.
    """

    def __init__(self, points: Floats, nodes: Indices, fixed: Mask, guide: Indices) -> None:
        cell = CELLS["line" if nodes.shape[1] == 3 else "triangle"]
        vertex_count = len(cell.vertices)
        simplex, place = np.nonzero(~fixed[nodes])
        touches = sparse.csr_array((np.ones(len(place)), (simplex, nodes[simplex, place])))
        patch = connected_components(touches @ touches.T, directed=False)[1]
        keys, copies = np.unique(
            patch[:, None] * len(points) + nodes[: len(patch)], return_inverse=True
        )
        copies = copies.reshape(len(patch), -1)
        self.nodes = keys % len(points)
        self.guide = np.full(len(keys), -1)
        self.guide[copies] = guide[: len(patch), None]
        self.free = ~fixed[self.nodes]
        self.extension = Extension(points[self.nodes], copies[:, :vertex_count], ~self.free)
        self._middles = copies[:, vertex_count:]
        self._ends = copies[:, np.array(cell.edges)]

    def extend(self, missed: Floats) -> Floats:
        extended = self.extension(missed)
        extended[self._middles] = extended[self._ends].mean(axis=2)
        return extended


class Tracker:
    """Moves the skin of a mesh of simplices: corners first, then edges, then faces.

    `holds` gives, for each surface, the nodes on it. Surfaces of one `family` coincide for all
    inputs. Nodes that are `pinned` do not slide.
    """

    def __init__(
        self,
        mesh: Mesh,
        facets: Indices,
        surfaces: Sequence[Surface],
        holds: Sequence[Indices],
        family: Indices,
        pinned: Mask,
    ) -> None:
        self._points, self._extent = mesh.points, mesh.extent
        self._surfaces, self._holds = surfaces, holds
        self._offsets = [
            s.offset(mesh.points[own])[0] for s, own in zip(surfaces, holds, strict=True)
        ]
        self._guide = np.full(len(mesh.points), -1)
        for index, own in enumerate(holds):
            if isinstance(surfaces[index], Round):
                self._guide[own] = index
        pairs = [
            np.column_stack([own, np.full_like(own, family[k])]) for k, own in enumerate(holds)
        ]
        self.counts = np.bincount(np.unique(np.vstack(pairs), axis=0)[:, 0], minlength=len(pinned))
        self.nodes = np.unique(facets)
        on_skin = np.isin(np.arange(len(pinned)), facets)
        is_vertex = np.arange(len(pinned)) < mesh.vertex_count
        self._corners = is_vertex & on_skin & (pinned | (self.counts > 1) | (mesh.dimension == 1))
        ridges = np.zeros((0, 3), np.int64)
        if mesh.dimension == 3:
            edges = np.unique(facets[:, [[0, 1, 3], [1, 2, 4], [2, 0, 5]]].reshape(-1, 3), axis=0)
            edges = edges[np.unique(edges[:, 2], return_index=True)[1]]
            ridges = edges[self.counts[edges[:, 2]] > 1]
            ends = ridges[:, :2]
            self._corners[ends] = pinned[ends]
            self._corners[ends[self.counts[ends] > self.counts[ridges[:, 2:]]]] = True
        self._levels, fixed = [], self._corners.copy()
        for nodes in (ridges, facets)[: 2 * (mesh.dimension > 1)]:
            nodes = nodes[~fixed[nodes].all(axis=1)]
            if len(nodes):
                # A simplex lies on a round surface if its middle nodes do.
                guide = self._guide[nodes[np.arange(len(nodes)), self._loosest(nodes)]]
                self._levels.append(_Patches(mesh.points, nodes, fixed, guide))
                fixed[nodes] = True

    def _loosest(self, nodes: Indices) -> Indices:
        first = nodes.shape[1] // 3 + 1
        return first + self.counts[nodes[:, first:]].argmin(axis=1)

    def stiffen(self, cases: Sequence[Sequence[Surface]]) -> None:
        """Fit the extensions to these positions of the surfaces."""
        for depth, level in enumerate(self._levels):
            missed = []
            for case in cases:
                points = self.track(case, depth)[0][level.nodes]
                missed.append(points - self._carried(level.nodes, level.guide, case))
            level.extension.stiffen(np.stack(missed, axis=1))

    def track(self, surfaces: Sequence[Surface], depth: int | None = None) -> tuple[Floats, float]:
        """All points, with the skin's on these surfaces, and how far any is left from its own."""
        points, corners = self._points.copy(), np.flatnonzero(self._corners)
        points[corners] = self._carried(corners, self._guide[corners], surfaces)
        gap = self._project(points, corners, surfaces)
        for level in self._levels[:depth]:
            carried = self._carried(level.nodes, level.guide, surfaces)
            moved = carried + level.extend(points[level.nodes] - carried)
            points[level.nodes[level.free]] = moved[level.free]
            gap = max(gap, self._project(points, level.nodes[level.free], surfaces))
        return points, gap

    def _carried(self, nodes: Indices, guide: Indices, surfaces: Sequence[Surface]) -> Floats:
        points = self._points[nodes]
        for index in np.setdiff1d(guide, -1):
            old, new = self._surfaces[index], surfaces[index]
            assert isinstance(old, Round) and isinstance(new, Round)
            points[guide == index] = old.carry(points[guide == index], new)
        return points

    def _project(self, points: Floats, nodes: Indices, surfaces: Sequence[Surface]) -> float:
        """Gauss-Newton steps of least length, δ = -(Σ n nᵀ)⁺ Σ g n, over each node's surfaces."""
        dimension = points.shape[1]
        active = np.zeros(len(points), bool)
        active[nodes] = True
        for _ in range(_NEWTON_STEPS):
            row = np.cumsum(active) - 1
            gaps, pull = np.zeros(active.sum()), np.zeros((active.sum(), dimension))
            normals = np.zeros((*pull.shape, dimension))
            for surface, held, kept in zip(surfaces, self._holds, self._offsets, strict=True):
                own = held[active[held]]
                if len(own):
                    offset, normal = surface.offset(points[own])
                    offset = offset - kept[active[held]]
                    gaps[row[own]] = np.maximum(gaps[row[own]], np.abs(offset))
                    pull[row[own]] += offset[:, None] * normal
                    normals[row[own]] += normal[:, None] * normal[:, :, None]
            far = gaps > 2e-15 * self._extent
            active[np.flatnonzero(active)[~far]] = False
            inverses = np.linalg.pinv(normals[far], 1e-12, hermitian=True)
            step = (inverses @ pull[far, :, None])[:, :, 0]
            points[active] -= step
            if not np.abs(step).max(initial=0) > 1e-11 * self._extent:
                break
        return float(gaps.max(initial=0))
