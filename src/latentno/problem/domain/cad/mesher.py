"""Curved triangles and tetrahedra for a shape that a worker holds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from latentno.errors import InputError
from latentno.problem.domain import quality, topology
from latentno.problem.domain.base import MAX_NODES, Cuts, Sizes, check_node_count, empty_region
from latentno.problem.domain.cad.process import MesherFailed, Worker
from latentno.problem.domain.cells import CELLS, Floats, Indices
from latentno.problem.domain.faces import SLIVER, FaceTests
from latentno.problem.domain.mesh import Block, Mesh
from latentno.problem.domain.numbers import Values
from latentno.problem.domain.surfaces import Round, axis_plane
from latentno.problem.schema import located

# The kernel's tolerances are absolute, so it sees every shape at about this size.
_SIZE = 16.0
# A round cut that leaves a ring narrower than this share of its radius means the ring's edge.
_RING = 0.06
_GAPS = "the mesher left gaps"


@dataclass(frozen=True)
class _Rules:
    """What differs between triangles and tetrahedra.

    A first mesh has at least `cells` cells, and `per_radius` along a radius of curvature. An
    equilateral cell of unit side has the `volume`, and a mesh has `nodes` nodes for each cell.
    Netgen makes edges `stretch` times the size that it is asked for. `order` renumbers its nodes.
    """

    kind: str
    cells: int
    per_radius: float
    grading: float
    volume: float
    nodes: float
    stretch: float
    order: tuple[int, ...]


_RULES = {
    2: _Rules("triangle", 300, 2.5, 0.35, math.sqrt(3) / 4, 2.0, 1.0, (0, 1, 2, 5, 3, 4)),
    3: _Rules("tetra", 1500, 1.2, 0.5, math.sqrt(2) / 12, 1.5, 1.1, (0, 1, 2, 3, 4, 7, 5, 6, 8, 9)),
}


@dataclass(frozen=True)
class Frame:
    """The mesher's coordinates, (x + shift) scale. A scale of 2ⁿ rounds nothing."""

    shift: Floats
    scale: float

    @classmethod
    def around(cls, bounds: Floats) -> "Frame":
        size = np.ptp(bounds, axis=1).max()
        far = np.abs(bounds).min(axis=1) > 4 * size
        return cls(-bounds[:, 0] * far, 2.0 ** round(math.log2(_SIZE / size)))

    def inward(self, points: Floats) -> Floats:
        return (points + self.shift) * self.scale

    def outward(self, points: Floats) -> Floats:
        return points / self.scale - self.shift


class Mesher:
    """Divides the worker's shape along cuts and at the edges of faces, and meshes it.

    `volumes` are the regions', in the frame. The names that the boundary's pieces bear in the
    worker become faces.
    """

    def __init__(
        self,
        worker: Worker,
        frame: Frame,
        regions: Mapping[str, float],
        tests: FaceTests,
        values: Values,
        cuts: Cuts,
        periodic: tuple[int, ...] = (),
    ) -> None:
        self._worker, self._frame, self._tests, self._periodic = worker, frame, tests, periodic
        self._regions, self._volumes = tuple(regions), np.array(list(regions.values()))
        inner = worker("bounds")
        self._rules = _RULES[len(inner)]
        bounds = frame.outward(inner.T).T
        planes = [
            axis_plane(bounds, axis, at).placed(frame.shift, frame.scale)
            for axis, (name, (low, high)) in enumerate(zip("xyz", bounds, strict=False))
            for at in sorted(set(cuts.get(name, ())))
            if min(at - low, high - at) > 1e-5 * (high - low)
        ]
        worker("slice", planes)
        self._imprint_faces(values, bounds)
        self._names, self._areas = worker("finish", periodic)

    def _imprint_faces(self, values: Values, bounds: Floats) -> None:
        frame, cutters = self._frame, self._tests.cutters(values, bounds)
        surfaces = [cutter.surface.placed(frame.shift, frame.scale) for cutter in cutters]
        chosen = []
        for index, (own, points, width, box) in enumerate(self._worker("sections", surfaces)):
            surface = surfaces[own]
            least = SLIVER * np.abs(surface.offset(points)[1]).mean(axis=0) @ np.ptp(box, axis=1)
            least = _RING / surface.shrink.max() if isinstance(surface, Round) else least
            changes = self._tests.changes(cutters[own], frame.outward(points), values, bounds)
            if width > least and changes.any():
                chosen.append(index)
        self._worker("imprint", chosen)

    def mesh(
        self, sizes: Sizes, sizing: float, old: tuple[Mesh, Floats] | None, per_radius: float = 1.0
    ) -> Mesh:
        """`old` is a mesh and its ratios. A radius of curvature has `per_radius` cells or more."""
        rules, scale = self._rules, self._frame.scale * sizing
        dimension = CELLS[rules.kind].dimension
        default = (self._volumes.sum() / rules.cells / rules.volume) ** (1 / dimension) * sizing
        longest = sizes.largest * scale if sizes.largest else default
        by_region = {index: size * scale for index, size in sizes.regions.items()}
        lengths = [min(longest, by_region.get(own, longest)) for own in range(len(self._volumes))]
        cells = (self._volumes / np.power(lengths, dimension)).sum() / rules.volume
        check_node_count(rules.nodes * cells / rules.stretch**dimension)
        settings = {
            "maxh": longest,
            "curvaturesafety": max(rules.per_radius / sizing, per_radius),
            "grading": rules.grading,
        }
        by_piece: dict[int, float] = {}
        by_point = np.zeros((0, 4))
        if sizes.faces:
            first, pieces = self._generate(settings, by_region, by_piece, by_point)
            by_piece = self._piece_sizes(first, pieces, sizes.faces, scale)
        if old:
            by_point = self._point_sizes(*old)
        mesh = quality.unfolded(self._generate(settings, by_region, by_piece, by_point)[0])
        if quality.jacobian_ratios(mesh).min() <= 0:
            raise MesherFailed("the mesher made inverted cells")
        return mesh

    def _piece_sizes(
        self, mesh: Mesh, pieces: Indices, sizes: Mapping[str, float], scale: float
    ) -> dict[int, float]:
        by_piece: dict[int, float] = {}
        marked = self._tests.marked(mesh)
        for name, size in sorted(sizes.items(), key=lambda pair: -pair[1]):
            with located(f"mesh.size.{name}"):
                facets = marked.facets(name)
            by_piece |= dict.fromkeys(pieces[facets.cell, facets.local].tolist(), size * scale)
        facet_count = sum(
            self._areas[own] / h ** (mesh.dimension - 1) for own, h in by_piece.items()
        )
        check_node_count(10 * facet_count)
        return by_piece

    def _point_sizes(self, mesh: Mesh, ratios: Floats) -> Floats:
        """Rows (x, y, z, size), on a lattice in each cell that is as fine as its new size."""
        rules, block = self._rules, mesh.blocks[0]
        check_node_count(rules.nodes * (1 / np.minimum(ratios, 2) ** mesh.dimension).sum())
        wanted = ratios * mesh.sizes() * self._frame.scale / rules.stretch
        divisions = np.clip(np.ceil(1 / ratios - 0.2), 1, 12).astype(int)
        rows = []
        for count in np.unique(divisions).tolist():
            lattice = (block.cell.nodes(count - 1) * (count - 1) + 1 / (mesh.dimension + 1)) / count
            lattice = lattice if count > 1 else block.cell.centre[None]
            own = divisions == count
            points = block.cell.shape(2, lattice) @ mesh.points[block.nodes[own]]
            points = self._frame.inward(points.reshape(-1, mesh.dimension))
            padded = np.pad(points, ((0, 0), (0, 3 - mesh.dimension)))
            rows.append(np.column_stack([padded, wanted[own].repeat(len(lattice))]))
        return np.vstack(rows)

    def _generate(self, settings: Mapping[str, float], *sizes: object) -> tuple[Mesh, Indices]:
        """The mesh, and the piece of the boundary [cell, facet] on which each facet lies, or -1.

        If Netgen fails, it is asked to resolve narrow gaps, and then to halve all sizes as well.
        """
        finer = {"maxh": settings["maxh"] / 2, "curvaturesafety": 2 * settings["curvaturesafety"]}
        attempts: list[dict[str, Any]] = [
            {"closeedgefac": None},
            {"closeedgefac": 0.7},
            {"closeedgefac": 1.5} | finer,
        ]
        for attempt in attempts:
            try:
                answer = self._worker("mesh", {**settings, **attempt}, *sizes, MAX_NODES // 2)
                if isinstance(answer, int):
                    check_node_count(2.01 * answer)
                return self._assemble(*answer)
            except MesherFailed:
                if attempt is attempts[-1] or not self._worker.is_running:
                    raise
        raise AssertionError

    def _assemble(
        self, points: Floats, nodes: Indices, region: Indices, facets: Indices, pieces: Indices
    ) -> tuple[Mesh, Indices]:
        cell = CELLS[self._rules.kind]
        if not len(nodes) or region.min() < 0:
            raise MesherFailed(_GAPS)
        check_node_count(len(points))
        points = self._frame.outward(points[:, : cell.dimension])
        block = Block(cell.kind, nodes[:, self._rules.order], region)
        mesh, numbers = quality.ordered(points, [block], self._regions)
        volumes = np.bincount(region, mesh.volumes(), len(self._regions))
        if not np.allclose(volumes * self._frame.scale**cell.dimension, self._volumes, 0.03, 0):
            raise MesherFailed(_GAPS)
        rows, keys = topology.all_facets([(cell, mesh.blocks[0].vertices)])
        given = topology.facet_keys(numbers[facets[:, : cell.dimension]])
        labels = topology.label_rows(np.vstack([keys, given]))
        piece = np.full(labels.max() + 1, -1)
        piece[labels[len(keys) :]] = pieces
        piece = piece[labels[: len(keys)]].reshape(len(nodes), -1)
        mesh = replace(mesh, periodic=self._periodic)
        self._check_periodic(mesh)
        outer = mesh.boundary
        if (piece[outer.cell, outer.local] < 0).any():
            raise MesherFailed(_GAPS)
        names = np.array(self._names)[piece[outer.cell, outer.local]]
        faces = {n: np.column_stack(outer)[names == n] for n in dict.fromkeys(self._names) if n}
        return replace(mesh, faces=faces), piece

    def _check_periodic(self, mesh: Mesh) -> None:
        from scipy.spatial import KDTree

        for axis in self._periodic:
            along = mesh.points[:, axis]
            sides = [
                np.abs(along - end) < 1e-9 * np.ptp(along) for end in (along.min(), along.max())
            ]
            near, far = (np.delete(mesh.points[side], axis, 1) for side in sides)
            if len(near) != len(far) or KDTree(near).query(far)[0].max() > 1e-6 * mesh.extent:
                raise InputError(
                    f"boundary.{'xyz'[axis]}: the regions and faces differ on the two sides that "
                    "this periodic axis joins. Make them the same there."
                )


def region_volumes(names: Sequence[str], volumes: Sequence[float]) -> dict[str, float]:
    """The volumes by name, refused if a region has none."""
    for name, volume in zip(names, volumes, strict=True):
        if volume <= 0:
            raise empty_region(name)
    return dict(zip(names, volumes, strict=True))
