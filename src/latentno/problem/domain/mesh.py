"""A mesh as plain arrays: curved cells, named regions and faces, and how it moves."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.errors import InputError
from latentno.problem.domain import topology
from latentno.problem.domain.cells import CELLS, Floats, Indices, ReferenceCell
from latentno.problem.domain.motion import Motion

Arrays = Mapping[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Block:
    """The cells of one kind: their second-order nodes [cell, node], and their regions [cell]."""

    kind: str
    nodes: Indices
    region: Indices

    @property
    def cell(self) -> ReferenceCell:
        return CELLS[self.kind]

    @property
    def vertices(self) -> Indices:
        return self.nodes[:, : len(self.cell.vertices)]


class Facets(NamedTuple):
    """Facets, each as a block, a cell of that block, and one of that cell's facets."""

    block: Indices
    cell: Indices
    local: Indices


class Location(NamedTuple):
    """Where points are: a cell and reference coordinates, which mean nothing unless `inside`."""

    block: Indices
    cell: Indices
    reference: Floats
    inside: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cells with second-order geometry, x(ξ) = Σᵢ Nᵢ(ξ) points[nodes[i]], and det(∂x/∂ξ) > 0.

    The vertices come first among the points. `faces` holds rows (block, cell, local facet).
    Along the `periodic` axes, given by number, opposite sides have matching nodes.
    A `faceted` mesh came with straight edges, so only its vertices are on the true boundary.
    Arrays over all cells take the blocks one after another.
    """

    points: Floats
    blocks: tuple[Block, ...]
    region_names: tuple[str, ...]
    faces: Mapping[str, Indices] = field(default_factory=dict)
    periodic: tuple[int, ...] = ()
    motion: Motion | None = None
    faceted: bool = False

    @classmethod
    def from_vertices(
        cls,
        vertices: Floats,
        blocks: Sequence[tuple[str, Indices, Indices]],
        region_names: Sequence[str],
    ) -> "Mesh":
        """The mesh with straight edges, from blocks (kind, vertices [cell, vertex], region)."""
        numbers, count = topology.number_nodes([(CELLS[kind], own) for kind, own, _ in blocks], 2)
        points = np.empty((count, vertices.shape[1]))
        for (kind, own, _), nodes in zip(blocks, numbers, strict=True):
            points[nodes] = CELLS[kind].shape(1, CELLS[kind].nodes(2)) @ vertices[own]
        made = [Block(old[0], new, old[2]) for old, new in zip(blocks, numbers, strict=True)]
        return cls(points, tuple(made), tuple(region_names))

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def cell_count(self) -> int:
        return sum(len(block.nodes) for block in self.blocks)

    @cached_property
    def vertex_count(self) -> int:
        return 1 + max(int(block.vertices.max()) for block in self.blocks)

    @property
    def vertices(self) -> Floats:
        return self.points[: self.vertex_count]

    @cached_property
    def extent(self) -> float:
        """The longest side of the bounding box."""
        return float(np.ptp(self.points, axis=0).max())

    def facets(self, name: str) -> Facets:
        """The facets of a face. Faces may overlap."""
        if not len(self.faces.get(name, ())):
            known = ", ".join(other for other, rows in self.faces.items() if len(rows))
            raise InputError(
                f'the face "{name}" matches no part of the boundary. These faces do: '
                f"{known or 'none'}. Name one of them, or define one by a test under [faces]."
            )
        return Facets(*self.faces[name].T)

    @cached_property
    def neighbours(self) -> tuple[Facets, Facets]:
        """Each facet that two cells share, as seen from the one and from the other."""
        rows, labels = self._labelled_facets
        order = np.argsort(labels, kind="stable")
        first = np.flatnonzero(np.diff(labels[order]) == 0)
        return Facets(*rows[order[first]].T), Facets(*rows[order[first + 1]].T)

    @cached_property
    def boundary(self) -> Facets:
        """The facets that belong to one cell, but for those across a periodic axis."""
        rows, labels = self._labelled_facets
        rows = rows[np.bincount(labels)[labels] == 1]
        for axis in self.periodic:
            along = self.points[self.facet_nodes(Facets(*rows.T)), axis]
            rows = rows[np.ptp(along, axis=1) > 1e-9 * np.ptp(self.points[:, axis])]
        return Facets(*rows.T)

    @cached_property
    def _labelled_facets(self) -> tuple[Indices, Indices]:
        rows, keys = topology.all_facets([(block.cell, block.vertices) for block in self.blocks])
        return rows, topology.label_rows(keys)

    def facet_nodes(self, facets: Facets) -> Indices:
        """[facet, node]: the second-order nodes of facets; short rows repeat their nodes."""
        tables = [block.cell.facet_nodes(2) for block in self.blocks]
        nodes = np.zeros((len(facets.cell), max(table.shape[1] for table in tables)), np.int64)
        for index, (block, table) in enumerate(zip(self.blocks, tables, strict=True)):
            own = facets.block == index
            table = table[:, np.arange(nodes.shape[1]) % table.shape[1]]
            nodes[own] = block.nodes[facets.cell[own, None], table[facets.local[own]]]
        return nodes

    def facet_normals(self, facets: Facets) -> Floats:
        """[facet, axis]: the outward normal at each facet's centre, about as long as its area."""
        normals = np.zeros((len(facets.cell), self.dimension))
        for index, block in enumerate(self.blocks):
            cell, own = block.cell, facets.block == index
            centres = np.array([cell.vertices[list(facet)].mean(axis=0) for facet in cell.facets])
            nodes = self.points[block.nodes[facets.cell[own]]]
            transposed = cell.gradients(2, centres)[facets.local[own]].transpose(0, 2, 1) @ nodes
            scale = determinants(transposed) * cell.facet_cell.quadrature(0)[1].sum()
            reference = cell.facet_normals[facets.local[own], :, None]
            normals[own] = scale[:, None] * np.linalg.solve(transposed, reference)[:, :, 0]
        return normals

    def adjacent_facets(self, facets: Facets) -> tuple[Indices, Indices]:
        """The pairs among the facets that meet: in a vertex in 2-D, in an edge in 3-D."""
        nodes = self.facet_nodes(facets)
        facet, place = np.nonzero((nodes < self.vertex_count) == (self.dimension == 2))
        node, facet = np.unique(np.column_stack([nodes[facet, place], facet]), axis=0).T
        same = np.flatnonzero(np.diff(node) == 0)
        return facet[same], facet[same + 1]

    def cell_numbers(self, block: Indices | int, cell: Indices) -> Indices:
        """The places of cells in arrays over all cells."""
        return np.cumsum([0] + [len(own.nodes) for own in self.blocks])[block] + cell

    def number_nodes(self, order: int) -> tuple[list[Indices], int]:
        """Numbers [cell, node] by block for continuous Lagrange elements, and their count.

        Nodes that face each other across a periodic axis share a number. Without such axes,
        the numbers of order 1 and 2 are rows of `points`.
        """
        if order == 2:
            numbers, count = [block.nodes for block in self.blocks], len(self.points)
        else:
            cells = [(block.cell, block.vertices) for block in self.blocks]
            numbers, count = topology.number_nodes(cells, order)
        if not self.periodic:
            return numbers, count
        from scipy.spatial import KDTree

        places = np.empty((count, self.dimension))
        for block, own in zip(self.blocks, numbers, strict=True):
            places[own] = block.cell.shape(2, block.cell.nodes(order)) @ self.points[block.nodes]
        places = (places - places.min(axis=0)) / np.ptp(places, axis=0)
        far = np.isin(np.arange(self.dimension), self.periodic) & (places > 1 - 1e-11)
        kept = ~far.any(axis=1)
        merged = np.cumsum(kept) - 1
        merged[~kept] = KDTree(places[kept]).query(np.where(far, 0, places)[~kept])[1]
        return [merged[own] for own in numbers], int(kept.sum())

    def jacobians(self, block: Block, reference: Floats) -> Floats:
        """[cell, point, i, j]: ∂xᵢ/∂ξⱼ at the same reference points in each cell of a block."""
        nodes = self.points[block.nodes]
        gradients = block.cell.gradients(2, reference)
        return np.tensordot(nodes - nodes[:, :1], gradients, (1, 1)).transpose(0, 2, 1, 3)

    def volumes(self) -> Floats:
        """[cell]: ∫ det(∂x/∂ξ) dξ."""
        rules = [(block, *block.cell.quadrature(5)) for block in self.blocks]
        return np.concatenate([determinants(self.jacobians(own, xi)) @ w for own, xi, w in rules])

    def centres(self) -> Floats:
        """[cell, axis]: the image of each reference cell's centre."""
        return np.concatenate(
            [own.cell.shape(2, own.cell.centre) @ self.points[own.nodes] for own in self.blocks]
        )

    def sizes(self) -> Floats:
        """[cell]: the mean length of a cell's edges."""
        edges = [self.points[own.nodes[:, np.array(own.cell.edges)]] for own in self.blocks]
        lengths = [np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=-1) for ends in edges]
        return np.concatenate([own.mean(axis=1) for own in lengths])

    def locate(self, points: ArrayLike) -> Location:
        """The cell of each point [point, axis]. A point on a curved boundary is inside."""
        return self._locator.locate(np.asarray(points, float).reshape(-1, self.dimension))

    @cached_property
    def _locator(self) -> Any:
        from latentno.problem.domain.locator import Locator

        return Locator(self)

    def moved(self, values: Mapping[str, float]) -> "Mesh":
        """The mesh for these values of the scalar inputs. It has no motion of its own."""
        if self.motion is None:
            return self
        return self.with_points(self.points + self.motion.displacement(values))

    def with_points(self, points: Floats) -> "Mesh":
        """The same cells on other points, without a motion. It shares the known neighbours."""
        moved = replace(self, points=points, motion=None)
        known = vars(self).keys() & {"_labelled_facets", "boundary", "neighbours"}
        vars(moved).update({name: vars(self)[name] for name in known})
        return moved

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Numeric arrays, from which `from_arrays` restores the mesh."""
        names = {
            "kinds": [block.kind for block in self.blocks],
            "regions": self.region_names,
            "faces": list(self.faces),
            "periodic": self.periodic,
            "faceted": self.faceted,
            "motion": self.motion and self.motion.description(),
        }
        arrays: dict[str, NDArray[Any]] = {"names": encode(names), "points": self.points}
        for index, block in enumerate(self.blocks):
            arrays[f"nodes{index}"] = block.nodes.astype(np.int32)
            arrays[f"region{index}"] = block.region.astype(np.int32)
        for index, rows in enumerate(self.faces.values()):
            arrays[f"face{index}"] = rows.astype(np.int32)
        if self.motion:
            arrays["displacements"] = self.motion.displacements
        return {name: np.ascontiguousarray(array) for name, array in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Mesh":
        def whole(key: str) -> Indices:
            return np.asarray(arrays[key], np.int64)

        names = decode(arrays["names"])
        kinds, motion = names["kinds"], names["motion"]
        return cls(
            np.asarray(arrays["points"], float),
            tuple(Block(k, whole(f"nodes{i}"), whole(f"region{i}")) for i, k in enumerate(kinds)),
            tuple(names["regions"]),
            {name: whole(f"face{index}") for index, name in enumerate(names["faces"])},
            tuple(names["periodic"]),
            motion and Motion.restored(motion, np.asarray(arrays["displacements"], float)),
            names["faceted"],
        )


def determinants(matrices: Floats) -> Floats:
    """Of matrices [..., d, d] with d ≤ 3, many times faster than LAPACK."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0]
    if matrices.shape[-1] == 2:
        return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    return (np.cross(matrices[..., 0, :], matrices[..., 1, :]) * matrices[..., 2, :]).sum(axis=-1)


def encode(value: Any) -> NDArray[np.uint8]:
    """Names and small numbers as the bytes of their JSON, since a run stores numeric arrays."""
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def decode(array: NDArray[Any]) -> Any:
    return json.loads(np.asarray(array, np.uint8).tobytes())
