"""Refining a mesh by splitting its cells, for meshes that have no shape to be made anew from."""

from dataclasses import replace

import numpy as np

from latentno.problem.domain.base import check_node_count
from latentno.problem.domain.cells import Floats, Indices, ReferenceCell
from latentno.problem.domain.mesh import Block, Mesh
from latentno.problem.domain.solids import Mask


def refined(mesh: Mesh, ratios: Floats) -> Mesh:
    """Cells of about `ratios` [cell] times the length, on the same curved geometry.

    Simplices are bisected at their longest edges (Rivara 1984), and their neighbours as far as
    conformity needs. Quadrilaterals and hexahedra cannot be, so then all cells are halved.
    """
    wanted = mesh.volumes() * np.minimum(ratios, 1) ** mesh.dimension
    local = all(block.cell.is_simplex for block in mesh.blocks)
    nodes_per_cell = len(mesh.points) / mesh.cell_count
    shares = mesh.volumes() / wanted
    check_node_count(nodes_per_cell * (shares.sum() if local else shares.max() * len(shares)))
    while (large := mesh.volumes() > 1.4 * wanted).any():
        marked = _longest_edges(mesh, large) if local else np.ones(len(mesh.points), bool)
        check_node_count(len(mesh.points) * (1 if local else 2**mesh.dimension))
        mesh, parents = split_edges(mesh, marked)
        wanted = wanted[parents]
    return mesh


def edge_nodes(block: Block) -> Indices:
    """[cell, edge]: the node in the middle of each edge, by which the edge is known."""
    return block.nodes[:, len(block.cell.vertices) :][:, : len(block.cell.edges)]


def edge_ranks(mesh: Mesh) -> Indices:
    """[node]: the place of its edge in the order of length."""
    lengths = np.zeros(len(mesh.points))
    for block in mesh.blocks:
        ends = mesh.points[block.nodes[:, np.array(block.cell.edges)]]
        lengths[edge_nodes(block)] = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=-1)
    return lengths.argsort(kind="stable").argsort()


def _longest_edges(mesh: Mesh, cells: Mask) -> Mask:
    """[node]: the longest edges of these cells, and of every cell that has an edge so marked."""
    edges = edge_nodes(mesh.blocks[0])
    longest = edges[np.arange(len(edges)), edge_ranks(mesh)[edges].argmax(axis=1)]
    marked = np.zeros(len(mesh.points), bool)
    while cells.any():
        marked[longest[cells]] = True
        cells = marked[edges].any(axis=1) & ~marked[longest]
    return marked


def split_edges(mesh: Mesh, marked: Mask, straight: bool = False) -> tuple[Mesh, Indices]:
    """The mesh with the `marked` middle nodes as vertices, and each cell's parent.

    Children follow their parent's curved map, unless new edges are to be `straight`.
    """
    ranks = np.where(marked, edge_ranks(mesh), -1)
    families = [(_bisected if b.cell.is_simplex else _halved)(b, ranks) for b in mesh.blocks]
    pairs = list(zip(mesh.blocks, families, strict=True))
    corners = [block.nodes[parent[:, None], local] for block, (parent, local) in pairs]
    used = np.unique(np.concatenate([own.ravel() for own in corners]))
    blocks = [
        (block.kind, np.searchsorted(used, own), block.region[parent])
        for (block, (parent, _)), own in zip(pairs, corners, strict=True)
    ]
    fine = Mesh.from_vertices(mesh.points[used], blocks, mesh.region_names)
    for (block, (parent, local)), child in zip(pairs, fine.blocks, strict=True):
        cell = block.cell
        weights = cell.shape(1, cell.nodes(2))
        patterns, pattern = np.unique(local, axis=0, return_inverse=True)
        shapes = cell.shape(2, weights @ cell.nodes(2)[patterns])[pattern.ravel()]
        follows = ((local >= len(cell.vertices)) @ weights.T < 1e-9) | (not straight)
        fine.points[child.nodes[follows]] = (shapes @ mesh.points[block.nodes[parent]])[follows]
    faces = {name: _inherited(rows, pairs) for name, rows in mesh.faces.items()}
    parents = [mesh.cell_numbers(np.array(k), parent) for k, (parent, _) in enumerate(families)]
    fine = replace(fine, faces=faces, periodic=mesh.periodic, faceted=mesh.faceted)
    return fine, np.concatenate(parents)


def _bisected(block: Block, ranks: Indices) -> tuple[Indices, Indices]:
    """Children, as their parents and their vertices among the parent's nodes.

    Each is split at its marked edge of the highest rank, so that neighbours agree on their facet.
    """
    cell = block.cell
    edges = np.array(cell.edges)
    middle = np.full((len(cell.nodes(2)),) * 2, -1)
    middle[edges, edges[:, ::-1]] = len(cell.vertices) + np.arange(len(edges))[:, None]
    parent = np.arange(len(block.nodes))
    local = np.tile(np.arange(len(cell.vertices)), (len(parent), 1))
    while True:
        middles = middle[local[:, edges[:, 0]], local[:, edges[:, 1]]]
        rank = np.where(middles < 0, -1, ranks[block.nodes[parent[:, None], middles]])
        split = np.flatnonzero(rank.max(axis=1) >= 0)
        if not len(split):
            return parent, local
        edge = rank[split].argmax(axis=1)
        twins = local[split]
        twins[np.arange(len(split)), edges[edge, 0]] = middles[split, edge]
        local[split, edges[edge, 1]] = middles[split, edge]
        parent, local = np.append(parent, parent[split]), np.vstack([local, twins])


def _halved(block: Block, ranks: Indices) -> tuple[Indices, Indices]:
    """The 2ᵈ children of every quadrilateral or hexahedron."""
    cell = block.cell
    places = (cell.vertices[:, None] + cell.vertices) / 2
    local = np.abs(places[:, :, None] - cell.nodes(2)).sum(axis=-1).argmin(axis=-1)
    return np.arange(len(block.nodes)).repeat(len(local)), np.tile(local, (len(block.nodes), 1))


def _inherited(rows: Indices, pairs: list[tuple[Block, tuple[Indices, Indices]]]) -> Indices:
    """The children's facets that lie in these facets of their parents."""
    found = []
    for index, (block, (parent, local)) in enumerate(pairs):
        named = np.zeros((len(block.nodes), len(block.cell.facets)), bool)
        named[tuple(rows[rows[:, 0] == index, 1:].T)] = True
        child = np.flatnonzero(named[parent].any(axis=1))
        within = _on_facets(block.cell)[local[child][:, np.array(block.cell.facets)]].all(axis=2)
        own, facet = np.nonzero((within & named[parent[child], None]).any(axis=2))
        found.append(np.column_stack([np.full(len(own), index), child[own], facet]))
    return np.vstack(found)


def _on_facets(cell: ReferenceCell) -> Mask:
    """[node, facet]: whether a second-order node lies on a facet."""
    return (cell.facet_nodes(2) == np.arange(len(cell.nodes(2)))[:, None, None]).any(axis=2)
