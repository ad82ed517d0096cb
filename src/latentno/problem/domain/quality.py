"""Keeping the Jacobians of cells positive."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from latentno.problem.domain import subdivision
from latentno.problem.domain.cells import Floats, Indices
from latentno.problem.domain.mesh import Block, Facets, Mesh, determinants
from latentno.problem.domain.solids import Mask

# A cell counts as folded if its Jacobian falls below this share of its mean.
LEAST_RATIO = 0.01
# Nodes that are moved to unfold a cell aim for this share.
_GOOD_RATIO = 0.2


def ordered(
    points: Floats, blocks: Sequence[Block], regions: Sequence[str]
) -> tuple[Mesh, Indices]:
    """A mesh with its vertices first, no unused point, and mirrored cells turned over.

    Also the new number of each point, or -1.
    """
    rank = np.full(len(points), 2)
    for block in blocks:
        rank[block.nodes] = 1
    for block in blocks:
        rank[block.vertices] = 0
    kept = np.argsort(rank, kind="stable")[: (rank < 2).sum()]
    numbers = np.full(len(points), -1)
    numbers[kept] = np.arange(len(kept))
    turned = []
    for block in blocks:
        mirrored = is_mirrored(points, block)[:, None]
        nodes = np.where(mirrored, block.nodes[:, _mirror(block)], block.nodes)
        turned.append(replace(block, nodes=numbers[nodes]))
    return Mesh(points[kept], tuple(turned), tuple(regions)), numbers


def is_mirrored(points: Floats, block: Block) -> Mask:
    """[cell]: whether the vertices are numbered against the reference cell's sense."""
    corners = points[block.vertices]
    return (
        determinants(block.cell.gradients(1, block.cell.centre).T @ (corners - corners[:, :1])) < 0
    )


def _mirror(block: Block) -> Indices:
    """The order of the nodes that reflects the reference cell."""
    nodes = block.cell.nodes(2)
    image = 1 - nodes if block.cell.dimension == 1 else nodes[:, [1, 0, 2][: nodes.shape[1]]]
    return np.abs(image[:, None] - nodes).sum(axis=-1).argmin(axis=1)


def sampled_determinants(mesh: Mesh, order: int = 3) -> list[Floats]:
    """For each block, det(∂x/∂ξ) [cell, point] on the lattice of this order."""
    found = []
    for block in mesh.blocks:
        parts = np.array_split(block.nodes, 1 + len(block.nodes) // 4000)
        jacobians = (
            mesh.jacobians(replace(block, nodes=own), block.cell.nodes(order)) for own in parts
        )
        found.append(np.concatenate([determinants(own) for own in jacobians]))
    return found


def jacobian_ratios(mesh: Mesh) -> Floats:
    """[cell]: the least Jacobian over the mean of its size. It is 1 for a straight simplex."""
    sampled = sampled_determinants(mesh, 4)
    return np.concatenate([d.min(axis=1) / (np.abs(d).mean(axis=1) + 1e-300) for d in sampled])


def skin(mesh: Mesh) -> Facets:
    """The facets of the boundary, periodic sides included, and those between regions."""
    region = np.concatenate([block.region for block in mesh.blocks])
    first, second = (region[mesh.cell_numbers(own.block, own.cell)] for own in mesh.neighbours)
    outer = (replace(mesh, periodic=()) if mesh.periodic else mesh).boundary
    return Facets(*np.hstack([outer, np.array(mesh.neighbours[0])[:, first != second]]))


def unfolded(mesh: Mesh) -> Mesh:
    """The mesh of simplices without folded cells. Its boundary is changed only as a last resort."""
    for remedy in (_split, _split, _untangled, _split, _straightened):
        folded = jacobian_ratios(mesh) < LEAST_RATIO
        if not folded.any():
            break
        mesh = remedy(mesh, folded)
    return mesh


def _split(mesh: Mesh, folded: Mask) -> Mesh:
    """Bisect inner edges that join two points of the skin.

    Two curved edges of one cell that continue each other make a straight angle, and so a
    Jacobian of zero. Splitting the edge opposite halves that angle.
    """
    (block,) = mesh.blocks
    on_skin = np.isin(np.arange(len(mesh.points)), mesh.facet_nodes(skin(mesh)))
    edges = subdivision.edge_nodes(block)[folded]
    chords = (
        on_skin[block.nodes[folded][:, np.array(block.cell.edges)]].all(axis=2) & ~on_skin[edges]
    )
    longest = np.where(chords, subdivision.edge_ranks(mesh)[edges], -1).argmax(axis=1)
    chosen = edges[np.arange(len(edges)), longest][chords.any(axis=1)]
    marked = np.isin(np.arange(len(mesh.points)), chosen)
    return subdivision.split_edges(mesh, marked, straight=True)[0] if len(chosen) else mesh


def _untangled(mesh: Mesh, folded: Mask) -> Mesh:
    """Bend the inner edges of folded cells to follow the curved ones.

    Their middle nodes minimise Σ max(0, good - det J / det J₀)², over a lattice in each cell
    around them, where J₀ belongs to the straight cell.
    """
    (block,) = mesh.blocks
    free = np.setdiff1d(block.nodes[folded, mesh.dimension + 1 :], mesh.facet_nodes(skin(mesh)))
    if not len(free):
        return mesh
    from scipy.optimize import minimize

    around = np.isin(block.nodes, free).any(axis=1)
    nodes, gradients = block.nodes[around], block.cell.gradients(2, block.cell.nodes(4))
    corners = mesh.points[block.vertices[around]]
    straight = determinants(corners[:, 1:] - corners[:, :1])[:, None]
    unit = np.full(len(mesh.points), np.inf)
    np.minimum.at(unit, nodes, straight / mesh.sizes()[around, None] ** (mesh.dimension - 1))
    points = mesh.points.copy()

    def penalty(shifts: Floats) -> tuple[float, Floats]:
        points[free] = mesh.points[free] + unit[free, None] * shifts.reshape(len(free), -1)
        jacobians = np.tensordot(points[nodes], gradients, (1, 1)).transpose(0, 2, 1, 3)
        lack = np.maximum(_GOOD_RATIO - determinants(jacobians) / straight, 0)
        pulls = -2 * (lack / straight)[..., None, None] * _cofactors(jacobians)
        slope = np.zeros(points.shape)
        np.add.at(slope, nodes, np.tensordot(pulls, gradients, ((1, 3), (0, 2))).transpose(0, 2, 1))
        return float(np.square(lack).sum()), (unit[free, None] * slope[free]).ravel()

    start = np.zeros(free.size * mesh.dimension)
    penalty(minimize(penalty, start, jac=True, method="L-BFGS-B", options={"maxiter": 60}).x)
    return replace(mesh, points=points)


def _straightened(mesh: Mesh, folded: Mask) -> Mesh:
    """Ease the edges of folded cells towards their chords."""
    (block,) = mesh.blocks
    chords = block.cell.shape(1, block.cell.nodes(2))
    for share in np.geomspace(0.03, 1, 25):
        nodes = block.nodes[folded]
        points = mesh.points.copy()
        points[nodes] = points[nodes] + share * (
            chords @ points[block.vertices[folded]] - points[nodes]
        )
        mesh = replace(mesh, points=points)
        folded = jacobian_ratios(mesh) < LEAST_RATIO
        if not folded.any():
            break
    return mesh


def _cofactors(matrices: Floats) -> Floats:
    """∂det(A)/∂A, in two or three dimensions."""
    if matrices.shape[-1] == 2:
        return matrices[..., ::-1, ::-1] * [[1, -1], [-1, 1]]
    return np.cross(np.roll(matrices, -1, axis=-2), np.roll(matrices, -2, axis=-2))
