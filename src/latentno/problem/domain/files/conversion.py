"""From the contents of a file to a checked mesh with named regions and faces."""

from dataclasses import replace

import numpy as np

from latentno.errors import InputError, warn
from latentno.problem.domain import quality, topology
from latentno.problem.domain.base import REMAINDER, WHOLE, check_node_count
from latentno.problem.domain.cells import CELLS, Floats, Indices, ReferenceCell
from latentno.problem.domain.files.contents import KINDS, Contents, damaged, usable_name
from latentno.problem.domain.mesh import Mesh


def as_mesh(contents: Contents, scale: float) -> Mesh:
    dimension = max((own for own, nodes in contents.cells if len(nodes)), default=0)
    if not dimension:
        raise InputError("it holds no cells. Mesh the shape, and export all elements.")
    # Per kind of cell: all nodes [cell, node] with -1 where there is none, and the cells' numbers.
    tables: dict[str, list[tuple[Indices, Indices]]] = {}
    lower: list[tuple[Indices, Indices]] = []
    start = 0
    for own, nodes in contents.cells:
        cell, numbers = CELLS[KINDS[own, nodes.shape[1]]], start + np.arange(len(nodes))
        start += len(nodes)
        if own == dimension and len(nodes):
            width = len(cell.nodes(2)) - nodes.shape[1]
            padded = np.pad(nodes, ((0, 0), (0, width)), constant_values=-1)
            tables.setdefault(cell.kind, []).append((padded, numbers))
        elif own == dimension - 1:
            lower.append((nodes[:, : len(cell.vertices)], numbers))
    # Gmsh 2.2 repeats a cell for each group that it is in.
    kept, place, count = {}, np.full(contents.cell_count, -1), 0
    for kind, parts in tables.items():
        nodes, numbers = (np.concatenate(own) for own in zip(*parts, strict=True))
        labels = topology.label_rows(np.sort(nodes[:, : len(CELLS[kind].vertices)], axis=1))
        first = np.sort(np.unique(labels, return_index=True)[1])
        kept[kind], place[numbers] = nodes[first], count + np.argsort(labels[first])[labels]
        count += len(first)
    cell_sets = {name: np.concatenate(own) for name, own in contents.cell_sets.items() if own}
    members = {name: np.setdiff1d(place[own], -1) for name, own in cell_sets.items()}
    node_sets = {name: np.concatenate(own) for name, own in contents.node_sets.items()}
    _settle_namesakes(members, node_sets, kept)
    names, region = _regions(members, contents.materials, count)
    mesh, vertex = _geometry(_coordinates(contents, kept, dimension) * scale, kept, names, region)
    _check_cells(mesh)
    facet_sets = {name: list(own) for name, own in contents.facet_sets.items()}
    for name, listed in cell_sets.items():
        found = [nodes[np.isin(numbers, listed)] for nodes, numbers in lower]
        facet_sets.setdefault(name, []).extend(found)
    return replace(mesh, faces=_faces(mesh, vertex, facet_sets, node_sets, contents.outer))


def _coordinates(contents: Contents, cells: dict[str, Indices], dimension: int) -> Floats:
    """The points without the axes that a line or a plane mesh does not use."""
    used = contents.points[np.concatenate([own[own >= 0] for own in cells.values()])]
    if not (np.abs(used) < 1e30).all():
        raise damaged("a coordinate is not a finite number")
    spread = np.ptp(used, axis=0)
    if (spread[dimension:] > 1e-6 * spread.max()).any():
        what, where = [("lines", "along x"), ("surface cells", "in a plane z = const")][
            dimension - 1
        ]
        raise InputError(
            f"it holds only {what}, and they do not lie {where}. Shells and beams are not "
            "supported: mesh the volume (in Gmsh, give it a physical group), or turn the mesh."
        )
    return contents.points[:, :dimension]


def _settle_namesakes(
    members: dict[str, Indices], node_sets: dict[str, Indices], cells: dict[str, Indices]
) -> None:
    """Abaqus writes a set as nodes and as elements: a region if it has all their vertices."""
    for name in members.keys() & node_sets.keys():
        vertices = [own[:, : len(CELLS[kind].vertices)] for kind, own in cells.items()]
        whole = np.concatenate([np.isin(own, node_sets[name]).all(axis=1) for own in vertices])
        del (node_sets if len(members[name]) and whole[members[name]].all() else members)[name]


def _regions(
    members: dict[str, Indices], materials: set[str], count: int
) -> tuple[list[str], Indices]:
    """Sets that do not overlap: those of materials first, then from the smallest up."""
    taken, chosen, left_out = np.zeros(count, bool), set(), []
    sizes = {name: len(own) for name, own in members.items() if len(own)}
    for name in sorted(sizes, key=lambda n: (n not in materials or sizes[n] == count, sizes[n])):
        if not taken[members[name]].any():
            taken[members[name]] = True
            chosen.add(name)
        elif sizes[name] < count and not any(
            np.array_equal(members[name], members[n]) for n in chosen
        ):
            left_out.append(name)
    if left_out:
        warn(
            f"mesh.path: regions cannot overlap, so these sets are not regions: "
            f"{', '.join(left_out[:12])}. To use one, remove the smaller sets within it."
        )
    names: list[str] = []
    region = np.full(count, len(chosen))
    for name in (own for own in members if own in chosen):
        region[members[name]] = len(names)
        names.append(usable_name(name, names))
    if not taken.all():
        names.append(usable_name(REMAINDER if names else WHOLE, names))
    return names, region


def _geometry(
    points: Floats, cells: dict[str, Indices], names: list[str], region: Indices
) -> tuple[Mesh, Indices]:
    """The mesh, and for each of the file's points its vertex, or -1."""
    corners = {kind: own[:, : len(CELLS[kind].vertices)] for kind, own in cells.items()}
    if any((np.diff(np.sort(own, axis=1)) == 0).any() for own in corners.values()):
        raise InputError("some cells have a vertex twice. Mesh without collapsed elements.")
    used = np.unique(np.concatenate([own.ravel() for own in corners.values()]))
    check_node_count(len(used) * 2 ** points.shape[1] * 0.75)
    regions = np.split(region, np.cumsum([len(own) for own in cells.values()])[:-1])
    pairs = zip(corners.items(), regions, strict=True)
    blocks = [(kind, np.searchsorted(used, own), part) for (kind, own), part in pairs]
    mesh = Mesh.from_vertices(points[used], blocks, names)
    straight = mesh.points.copy()
    for block, given in zip(mesh.blocks, cells.values(), strict=True):
        mesh.points[block.nodes[given >= 0]] = points[given[given >= 0]]
    for block, given in zip(mesh.blocks, cells.values(), strict=True):
        if not block.cell.is_simplex:
            weights = _serendipity(block.cell)
            lacking = block.nodes[given[:, -1] < 0]
            known = weights.shape[1]
            mesh.points[lacking[:, known:]] = weights[known:] @ mesh.points[lacking[:, :known]]
    faceted = bool(np.abs(mesh.points - straight).max() < 1e-6 * mesh.extent)
    mesh, numbers = quality.ordered(mesh.points, mesh.blocks, names)
    vertex = np.full(len(points), -1)
    vertex[used] = numbers[: len(used)]
    return replace(mesh, faceted=faceted), vertex


def _serendipity(cell: ReferenceCell) -> Floats:
    """[node, vertex or edge]: interpolation by monomials with at most one squared coordinate."""
    nodes = cell.nodes(2)
    known = len(cell.vertices) + len(cell.edges)
    powers = np.rint(2 * nodes)
    monomials = (nodes[:, None] ** powers[(powers == 2).sum(axis=1) <= 1]).prod(axis=2)
    return monomials @ np.linalg.inv(monomials[:known])


def _check_cells(mesh: Mesh) -> None:
    """Refuse cells whose Jacobian changes sign, or that lie on the same side of a shared facet."""
    from scipy.spatial import KDTree

    bad = quality.jacobian_ratios(mesh) < -1e-9
    bad |= mesh.volumes() <= 1e-12 * mesh.sizes() ** mesh.dimension
    if not bad.any():
        first, second = mesh.neighbours
        same_side = (mesh.facet_normals(first) * mesh.facet_normals(second)).sum(axis=1) > 0
        bad[mesh.cell_numbers(first.block, first.cell)[same_side]] = True
        cells = np.vstack([np.column_stack(first), np.column_stack(second)])
        shared = np.bincount(topology.label_rows(cells))[topology.label_rows(cells)] > 1
        bad[mesh.cell_numbers(*cells[shared, :2].T)] = True
    if bad.any():
        place = ", ".join(f"{value:.6g}" for value in mesh.centres()[bad.argmax()])
        raise InputError(
            f"{bad.sum()} of its cells are inverted, flat or overlap others, the first near "
            f"({place}). Repair the mesh, or make it finer there."
        )
    outer = np.unique(mesh.facet_nodes(mesh.boundary))
    places = mesh.points[outer[outer < mesh.vertex_count]]
    twins = KDTree(places).query(places, 2)[0][:, 1] < 1e-5 * mesh.sizes().min()
    if twins.any():
        warn(
            f"mesh.path: {twins.sum()} nodes share their place with another, so the cells there "
            "are not joined, and nothing flows between them. Unless that is a crack, merge them."
        )


def _faces(
    mesh: Mesh,
    vertex: Indices,
    facet_sets: dict[str, list[Indices]],
    node_sets: dict[str, Indices],
    outer: set[str],
) -> dict[str, Indices]:
    """Rows (block, cell, facet) by name. An inner facet is seen from the earlier region."""
    rows, keys = topology.all_facets([(block.cell, block.vertices) for block in mesh.blocks])
    region = np.concatenate([block.region for block in mesh.blocks])
    order = np.argsort(region[mesh.cell_numbers(*rows[:, :2].T)], kind="stable")
    rows, keys = rows[order], keys[order]
    given = {
        name: np.vstack([keys[:0], *(topology.facet_keys(vertex[own]) for own in parts)])
        for name, parts in facet_sets.items()
    }
    labels = topology.label_rows(np.vstack([keys, *given.values()]))
    own, *listed = np.split(labels, np.cumsum([len(keys), *map(len, given.values())])[:-1])
    is_outer = np.bincount(own)[own] == 1
    is_first = np.isin(np.arange(len(own)), np.unique(own, return_index=True)[1])
    found = {
        name: np.isin(own, wanted) & (is_outer if name in outer else is_first)
        for name, wanted in zip(given, listed, strict=True)
    }
    for name, nodes in node_sets.items():
        if name not in found or not found[name].any():
            found[name] = is_outer & np.isin(keys, np.append(vertex[nodes] + 1, 0)).all(axis=1)
    faces: dict[str, Indices] = {}
    for name, held in found.items():
        if held.any():
            name += "_face" * (usable_name(name, ()) in mesh.region_names)
            faces[usable_name(name, [*faces, *mesh.region_names])] = rows[held]
    return faces
