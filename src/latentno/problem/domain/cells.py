"""Reference cells, and the Lagrange functions on them.

Simplices have their vertices at 0 and the unit vectors; quadrilaterals and hexahedra fill
[0, 1]ᵈ. Vertices and second-order nodes are numbered as in VTK.
"""

import itertools
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.problem.domain.quadrature import cube_rule, simplex_rule

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class ReferenceCell:
    """A kind of cell. `edges` and `facets` list vertices; a facet is a cell of `facet_kind`."""

    kind: str
    vertices: Floats
    edges: tuple[tuple[int, ...], ...]
    facets: tuple[tuple[int, ...], ...]
    facet_kind: str

    @property
    def dimension(self) -> int:
        return self.vertices.shape[1]

    @property
    def is_simplex(self) -> bool:
        return len(self.vertices) == self.dimension + 1

    @property
    def centre(self) -> Floats:
        return self.vertices.mean(axis=0)

    @property
    def facet_cell(self) -> "ReferenceCell":
        return CELLS[self.facet_kind]

    def nodes(self, order: int) -> Floats:
        """[node, axis]: the even lattice, by vertices, then edges, facets and the interior."""
        return _lattice(self, order)

    def shape(self, order: int, points: ArrayLike) -> Floats:
        """[point, node]: the polynomials Nᵢ with Nᵢ(node j) = δᵢⱼ, at points [point, axis]."""
        return self._derivative(order, points, ())

    def gradients(self, order: int, points: ArrayLike) -> Floats:
        """[point, node, axis]: ∂Nᵢ/∂ξ."""
        return np.stack([self._derivative(order, points, (a,)) for a in range(self.dimension)], -1)

    def hessians(self, order: int, points: ArrayLike) -> Floats:
        """[point, node, axis, axis]: ∂²Nᵢ/∂ξ∂ξ."""
        axes = range(self.dimension)
        rows = [np.stack([self._derivative(order, points, (a, b)) for b in axes], -1) for a in axes]
        return np.stack(rows, -2)

    def quadrature(self, degree: int) -> tuple[Floats, Floats]:
        """Points [point, axis] and positive weights, exact to `degree` (on cubes, in each axis)."""
        return (simplex_rule if self.is_simplex else cube_rule)(self.dimension, degree)

    def on_facet(self, facet: int, points: ArrayLike) -> Floats:
        """Points of `facet_cell`, as reference coordinates of this cell."""
        return self.facet_cell.shape(1, points) @ self.vertices[list(self.facets[facet])]

    def facet_nodes(self, order: int) -> Indices:
        """[facet, node]: the nodes on each facet, in the order of `facet_cell.nodes(order)`."""
        own = self.facet_cell.nodes(order)
        places = np.stack([self.on_facet(facet, own) for facet in range(len(self.facets))])
        return np.abs(places[:, :, None] - self.nodes(order)).sum(axis=-1).argmin(axis=-1)

    @cached_property
    def facet_normals(self) -> Floats:
        """[facet, axis]: outward normals N, scaled for Nanson's formula n dS = det(J) J⁻ᵀN ds.

        There ds is the measure of `facet_cell`, to which its quadrature weights sum.
        """
        outward = np.array([self.vertices[list(facet)].mean(axis=0) for facet in self.facets])
        if not self.is_simplex:
            return 2 * outward - 1
        return np.where((outward == 0).any(axis=1, keepdims=True), -1.0 * (outward == 0), 1.0)

    def clamp(self, points: Floats) -> Floats:
        """Points of the cell near the given ones, which are unchanged if they are in it."""
        if not self.is_simplex:
            return np.clip(points, 0, 1)
        first = np.maximum(1 - points.sum(axis=-1, keepdims=True), 0)
        others = np.maximum(points, 0)
        return others / (first + others.sum(axis=-1, keepdims=True))

    def _derivative(self, order: int, points: ArrayLike, axes: tuple[int, ...]) -> Floats:
        powers, coefficients = _polynomials(self, order)
        factors = np.ones(len(powers))
        powers = powers.copy()
        for axis in axes:
            factors = factors * powers[:, axis]
            powers[:, axis] = np.maximum(powers[:, axis] - 1, 0)
        return _monomials(np.asarray(points, float), powers) @ (factors[:, None] * coefficients)


def _monomials(points: Floats, powers: Indices) -> Floats:
    values = np.ones((*points.shape[:-1], len(powers)))
    for axis in range(powers.shape[1]):
        table = [np.ones(points.shape[:-1])]
        for _ in range(powers[:, axis].max()):
            table.append(table[-1] * points[..., axis])
        values *= np.stack(table, axis=-1)[..., powers[:, axis]]
    return values


def _powers(cell: ReferenceCell, order: int) -> Indices:
    every = itertools.product(range(order + 1), repeat=cell.dimension)
    kept = [powers for powers in every if not cell.is_simplex or sum(powers) <= order]
    return np.array(kept, np.int64).reshape(len(kept), cell.dimension)


@cache
def _lattice(cell: ReferenceCell, order: int) -> Floats:
    if order < 2:
        return cell.vertices if order else cell.centre[None]
    points = _powers(cell, order) / order
    corners = range(len(cell.vertices))
    parts = [{vertex} for vertex in corners]
    parts += [set(part) for part in (*cell.edges, *cell.facets, corners)]
    ranks = [parts.index(set(np.flatnonzero(row > 1e-9))) for row in cell.shape(1, points)]
    return points[np.argsort(ranks, kind="stable")]


@cache
def _polynomials(cell: ReferenceCell, order: int) -> tuple[Indices, Floats]:
    """The monomials' powers, and the inverse of their Vandermonde matrix at the nodes."""
    powers = _powers(cell, order)
    return powers, np.linalg.inv(_monomials(cell.nodes(order), powers)).astype(float)


def _cell(kind: str, vertices: str, edges: str, facets: str, facet_kind: str) -> ReferenceCell:
    def rows(text: str) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(map(int, word)) for word in text.split())

    return ReferenceCell(
        kind, np.array(rows(vertices), float), rows(edges), rows(facets), facet_kind
    )


CELLS = {
    cell.kind: cell
    for cell in (
        ReferenceCell("vertex", np.zeros((1, 0)), (), (), "vertex"),
        _cell("line", "0 1", "01", "0 1", "vertex"),
        _cell("triangle", "00 10 01", "01 12 20", "01 12 20", "line"),
        _cell("quad", "00 10 11 01", "01 12 23 30", "01 12 23 30", "line"),
        _cell("tetra", "000 100 010 001", "01 12 20 03 13 23", "013 123 203 021", "triangle"),
        _cell(
            "hexahedron",
            "000 100 110 010 001 101 111 011",
            "01 12 23 30 45 56 67 74 04 15 26 37",
            "0473 1265 0154 3762 0321 4567",
            "quad",
        ),
    )
}
