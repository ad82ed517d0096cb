"""Which nodes of a mesh lie on which surfaces of its shape."""

from collections.abc import Sequence

import numpy as np

from latentno.problem.domain import quality
from latentno.problem.domain.cells import Indices
from latentno.problem.domain.faces import FaceTests
from latentno.problem.domain.mesh import Mesh
from latentno.problem.domain.numbers import Values
from latentno.problem.domain.solids import hull
from latentno.problem.domain.surfaces import Surface

# A node is on a surface if it is within this share of the mesh's extent.
_NEAR = 1e-7


def skin_nodes(
    mesh: Mesh, surfaces: Sequence[Surface], cuts: Sequence[Surface]
) -> tuple[Indices, list[Indices]]:
    """The facets [facet, node] of the skin and the cuts, and the nodes on each surface and cut."""
    near = _NEAR * mesh.extent
    skin = mesh.facet_nodes(quality.skin(mesh))
    inner = mesh.facet_nodes(mesh.neighbours[0]) if cuts else skin[:0]
    inner = inner[~np.isin(inner, skin).all(axis=1)]
    centres = mesh.points[skin].mean(axis=1)

    def lying_on(surface: Surface, facets: Indices) -> Indices:
        return facets[(np.abs(surface.offset(mesh.points[facets])[0]) < near).all(axis=1)]

    holds = []
    for surface in surfaces:
        low, high = surface.bounds.T
        within = ((centres > low - near) & (centres < high + near)).all(axis=1)
        holds.append(np.unique(lying_on(surface, skin[within])))
    on_cuts = [lying_on(plane, inner) for plane in cuts]
    return np.vstack([skin, *on_cuts]), holds + [np.unique(own) for own in on_cuts]


def rim_nodes(mesh: Mesh, tests: FaceTests, values: Values) -> list[Indices]:
    """For each cutter of the tests, the nodes on it where it ends a face."""
    outer, bounds = mesh.facet_nodes(mesh.boundary), hull(mesh.points)
    rim = np.zeros(0, np.int64)
    for held in tests.on_facets(mesh, values).values():
        rim = np.union1d(rim, np.intersect1d(outer[held[:, 0]], outer[~held[:, 0]]))
    # In 3-D an edge is judged at its middle, since two cutters may meet at its ends.
    ends = np.arange(len(mesh.points))[:, None].repeat(2, axis=1)
    if mesh.dimension == 3:
        rim = rim[rim >= mesh.vertex_count]
        ends[outer[:, 3:]] = outer[:, [[0, 1], [1, 2], [2, 0]]]
    rims = []
    for cutter in tests.cutters(values, bounds):
        offsets = cutter.surface.offset(mesh.points[np.column_stack([rim, ends[rim]])])[0]
        own = rim[np.abs(offsets).max(axis=1) < _NEAR * mesh.extent]
        own = own[tests.changes(cutter, mesh.points[own], values, bounds)]
        rims.append(np.union1d(own, ends[own]))
    return rims
