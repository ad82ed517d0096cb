"""Finding the cell that holds a point."""

import numpy as np
from numpy.typing import NDArray

from latentno.problem.domain.cells import Floats, Indices
from latentno.problem.domain.mesh import Block, Location, Mesh, determinants

# Coordinates in single precision, or printed with 7 digits, are off by this share of their size.
_ROUNDING = 5e-7
# A parabola strays from the arc that it interpolates by less than this share of its own bulge.
_BULGE_SHARE = 0.1
_NEWTON_STEPS = 12
_CHUNK = 20_000


class Locator:
    """A balanced tree of the cells' bounding boxes, searched for many points at once."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._starts = np.cumsum([0] + [len(block.nodes) for block in mesh.blocks])
        rounding = _ROUNDING * np.maximum(np.abs(mesh.points).max(axis=0), np.ptp(mesh.points, 0))
        nodes = [mesh.points[block.nodes] for block in mesh.blocks]
        bulge = np.concatenate([_bulge(*pair) for pair in zip(mesh.blocks, nodes, strict=True)])
        rounding = np.minimum(np.linalg.norm(rounding), 1e-3 * mesh.extent)
        self._slack = rounding + _BULGE_SHARE * bulge + _chord_gaps(mesh)
        margin = (self._slack + bulge)[:, None]
        low = np.concatenate([own.min(axis=1) for own in nodes]) - margin
        high = np.concatenate([own.max(axis=1) for own in nodes]) + margin
        self._centres = mesh.centres()
        self._leaves = _median_order(self._centres)
        # A box is (low, -high), so that one minimum joins two. Leaves past the cells are empty.
        boxes = np.vstack([np.hstack([low, -high]), np.full(2 * mesh.dimension, np.inf)])
        self._levels = [boxes[self._leaves]]
        while len(self._levels[0]) > 2:
            self._levels.insert(0, np.minimum(self._levels[0][::2], self._levels[0][1::2]))

    def locate(self, points: Floats) -> Location:
        cell = np.zeros(len(points), np.int64)
        reference = np.zeros(points.shape)
        gap = np.full(len(points), np.inf)
        for start in range(0, len(points), _CHUNK):
            part = slice(start, start + _CHUNK)
            self._search(points[part], cell[part], reference[part], gap[part])
        block = np.searchsorted(self._starts, cell, side="right") - 1
        return Location(block, cell - self._starts[block], reference, np.isfinite(gap))

    def _search(self, points: Floats, cell: Indices, reference: Floats, gap: Floats) -> None:
        """Fill in the nearest cell of each point, trying the nearer centres first."""
        point, candidate = self._candidates(points)
        distance = np.square(points[point] - self._centres[candidate]).sum(axis=1)
        order = np.lexsort((distance, point))
        point, candidate = point[order], candidate[order]
        rank = np.arange(len(point)) - np.searchsorted(point, point)
        for turn in range(rank.max(initial=-1) + 1):
            now = np.flatnonzero(rank == turn)
            now = now[gap[point[now]] > 1e-12 * self._mesh.extent]
            for block, start in zip(self._mesh.blocks, self._starts, strict=False):
                own = now[(candidate[now] >= start) & (candidate[now] < start + len(block.nodes))]
                which, tried = point[own], candidate[own]
                found, miss = self._invert(block, tried - start, points[which])
                better = miss < np.minimum(gap[which], self._slack[tried])
                which = which[better]
                cell[which], reference[which] = tried[better], found[better]
                gap[which] = miss[better]

    def _candidates(self, points: Floats) -> tuple[Indices, Indices]:
        """The pairs of a point and a cell whose box holds it."""
        signed = np.hstack([points, -points])
        point: Indices = np.arange(len(points))
        node: Indices = np.zeros_like(point)
        for boxes in self._levels:
            point, node = point.repeat(2), (2 * node[:, None] + np.arange(2)).ravel()
            holds = (boxes.take(node, axis=0) <= signed.take(point, axis=0)).all(axis=1)
            point, node = point[holds], node[holds]
        return point, self._leaves[node]

    def _invert(self, block: Block, cells: Indices, points: Floats) -> tuple[Floats, Floats]:
        """Newton's method for x(ξ) = point: ξ, brought into the cell, and |x(ξ) - point|."""
        cell = block.cell
        nodes = self._mesh.points[block.nodes[cells]] - points[:, None]
        xi = np.tile(cell.centre, (len(cells), 1))
        active = np.arange(len(cells))
        for _ in range(_NEWTON_STEPS):
            own = nodes[active].transpose(0, 2, 1)
            residual = (own @ cell.shape(2, xi[active])[:, :, None])[:, :, 0]
            step = _solve(own @ cell.gradients(2, xi[active]), residual)
            moved = xi[active] - step
            beyond = np.abs(moved - cell.clamp(moved)).max(axis=1)
            xi[active] = cell.clamp(moved) + np.clip(moved - cell.clamp(moved), -0.1, 0.1)
            active = active[(np.abs(step).max(axis=1) > 1e-8) & (beyond < 0.5)]
            if not len(active):
                break
        xi = cell.clamp(xi)
        return xi, np.linalg.norm((cell.shape(2, xi)[:, None] @ nodes)[:, 0], axis=1)


def _solve(matrices: Floats, right: Floats) -> Floats:
    """Cramer's rule. A singular matrix gives zero."""
    whole = determinants(matrices)
    columns = np.arange(right.shape[1])
    parts = [determinants(np.where(columns == k, right[:, :, None], matrices)) for k in columns]
    return np.stack(parts, axis=1) / np.where(whole == 0, np.inf, whole)[:, None]


def _bulge(block: Block, nodes: Floats) -> Floats:
    """How far each cell's nodes are from where straight edges would put them."""
    straight = block.cell.shape(1, block.cell.nodes(2)) @ nodes[:, : len(block.cell.vertices)]
    return np.linalg.norm(nodes - straight, axis=-1).max(axis=1)


def _chord_gaps(mesh: Mesh) -> NDArray[np.float64]:
    """How far a smooth boundary may be from the flat facets that stand for it, for each cell.

    A chord of length h that turns by θ against the next is hθ/8 from their arc. Turns of more
    than 35° are corners. A mesh with any curved cell follows its boundary, and has no gaps.
    """
    gaps = np.zeros(mesh.cell_count)
    facets = mesh.boundary
    if mesh.dimension == 1 or not mesh.faceted or not len(facets.cell):
        return gaps
    corners = mesh.points[mesh.facet_nodes(facets)[:, : mesh.dimension]]
    normals = mesh.facet_normals(facets)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    first, second = mesh.adjacent_facets(facets)
    turn = np.arccos(np.clip((normals[first] * normals[second]).sum(axis=1), -1, 1))
    length = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=-1).max(axis=1)
    turn = np.where(turn < np.radians(35), turn, 0)
    cells = mesh.cell_numbers(facets.block, facets.cell)
    for own in (first, second):
        np.maximum.at(gaps, cells[own], np.minimum(length[first], length[second]) * turn / 4)
    return gaps


def _median_order(centres: Floats) -> Indices:
    """The cells as 2ⁿ leaves, each half split at the median of its widest axis; -1 fills up."""
    count = 2 ** max(1, int(np.ceil(np.log2(len(centres)))))
    order = np.arange(count)
    padded = centres[order % len(centres)]
    for level in range(int(np.log2(count))):
        groups = order.reshape(2**level, -1)
        places = padded[groups]
        widest = np.ptp(places, axis=1).argmax(axis=1)
        along = places[np.arange(len(groups)), :, widest]
        order = np.take_along_axis(groups, along.argsort(axis=1), axis=1).ravel()
    return np.where(order < len(centres), order, -1)
