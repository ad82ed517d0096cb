"""Tensor-product meshes of lines, quadrilaterals or hexahedra, for shapes made of boxes."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from latentno.problem.domain.base import MAX_NODES, Sizes, check_node_count
from latentno.problem.domain.cells import CELLS, Floats
from latentno.problem.domain.mesh import Mesh
from latentno.problem.domain.solids import Box, Combination, Solid, region_at

# The length of cells grows by at most this much for each unit of distance.
GRADING = 0.5
_KINDS = ("line", "quad", "hexahedron")


def merged_breaks(kept: Floats, more: Iterable[float], gap: float) -> Floats:
    """The sorted coordinates, and those of `more` between them that are a `gap` from all others."""
    for value in sorted(more):
        if kept[0] < value < kept[-1] and np.abs(kept - value).min() > gap:
            kept = np.sort(np.append(kept, value))
    return kept


def first_limits(breaks: Sequence[Floats], regions: Sequence[Solid], sizes: Sizes) -> list[Floats]:
    """For each axis, rows (start, stop, longest cell).

    By default the cells are near cubes, 8·4ᵈ in all, with 4 to 64 along each axis and two or
    more between breaks.
    """
    lengths = np.array([np.ptp(own) for own in breaks])
    side = np.exp(np.log(lengths).mean()) / (4 * 8 ** (1 / len(breaks)))
    held = _regions(breaks, regions)
    limits = []
    for axis, (own, length) in enumerate(zip(breaks, lengths, strict=True)):
        longest = np.minimum(np.diff(own) / 2, np.clip(side, length / 64, length / 4))
        if sizes.largest:
            longest = np.full(len(longest), sizes.largest)
        for region, size in sizes.regions.items():
            meets = np.moveaxis(held == region, axis, 0).reshape(len(longest), -1).any(axis=1)
            longest[meets] = np.minimum(longest[meets], size)
        limits.append(np.column_stack([own[:-1], own[1:], longest]))
    return limits


def graded_line(breaks: Floats, limits: Floats) -> Floats:
    """Vertices that include the breaks, and divide ∫dx/h evenly between each two.

    h(x) is the least, over the rows of `limits`, of the row's length plus GRADING times the
    distance to the row's interval.
    """
    ends = np.unique(np.concatenate([breaks, limits[:, :2].ravel().clip(breaks[0], breaks[-1])]))
    within, at_ends = np.full(len(ends) - 1, np.inf), np.full(len(ends), np.inf)
    places = np.searchsorted(ends, limits[:, :2]).clip(max=len(ends) - 1)
    for (start, stop), length in zip(places, limits[:, 2], strict=True):
        within[start:stop] = np.minimum(within[start:stop], length)
        at_ends[start : stop + 1] = np.minimum(at_ends[start : stop + 1], length)
    rise = GRADING * (ends - ends[0])
    from_left = np.minimum.accumulate(at_ends - rise) + rise
    from_right = np.minimum.accumulate((at_ends + rise)[::-1])[::-1] - rise
    half = np.geomspace(1e-7, 0.5, 40)
    shares, widths = np.concatenate([[0], half, 1 - half[-2::-1], [1]]), np.diff(ends)[:, None]
    middles = GRADING * widths * (shares[1:] + shares[:-1]) / 2
    h = np.minimum(
        from_left[:-1, None] + middles, from_right[1:, None] + GRADING * widths - middles
    )
    counts = np.append(0, np.cumsum(widths * np.diff(shares) / np.minimum(h, within[:, None])))
    check_node_count(2 * counts[-1])
    x = np.append((ends[:-1, None] + widths * shares[:-1]).ravel(), ends[-1])
    at_breaks = counts[np.searchsorted(ends, breaks) * (len(shares) - 1)]
    vertices = [breaks]
    for start, stop in zip(at_breaks, at_breaks[1:], strict=False):
        even = np.linspace(start, stop, max(1, int(np.ceil(stop - start - 1e-3))) + 1)
        vertices.append(np.interp(even[1:-1], counts, x))
    return np.unique(np.concatenate(vertices))


def grid_mesh(
    lines: Sequence[Floats],
    regions: Sequence[Solid],
    names: Sequence[str],
    periodic: tuple[int, ...],
) -> Mesh:
    """The cells of the grid that lie in a region."""
    check_node_count(float(np.prod([2.0 * len(line) - 1 for line in lines])))
    cell, shape = CELLS[_KINDS[len(lines) - 1]], [len(line) for line in lines]
    held = _regions(lines, regions)
    corners = np.argwhere(held >= 0)[:, None] + cell.vertices.astype(int)
    used, vertices = np.unique(np.ravel_multi_index(tuple(corners.T), shape).T, return_inverse=True)
    block = (cell.kind, vertices.reshape(len(corners), -1), held[held >= 0])
    return replace(Mesh.from_vertices(_points(lines)[used], [block], names), periodic=periodic)


def filled_bounds(regions: Sequence[Solid]) -> Floats:
    """The least box around regions that are made of boxes; NaN if they are empty."""
    sides = np.array([p.ends for own in regions for p in own.parts() if isinstance(p, Box)])
    lines = [np.unique(own) for own in sides.transpose(1, 0, 2)]
    if np.prod([float(len(line)) for line in lines]) > MAX_NODES:
        return Combination("+", tuple(regions)).bounds()
    held = np.argwhere(_regions(lines, regions) >= 0)
    if not len(held):
        return np.full((len(lines), 2), np.nan)
    return np.array(
        [line[[own.min(), own.max() + 1]] for line, own in zip(lines, held.T, strict=True)]
    )


def cell_limits(corners: Floats, lengths: Floats) -> list[Floats]:
    """Limits for each axis, from boxes: their points [box, point, axis] and lengths [box, axis]."""
    rows = np.stack([corners.min(axis=1), corners.max(axis=1), lengths], axis=-1)
    ordered = [own[np.lexsort(own.T[::-1])] for own in rows.transpose(1, 0, 2)]
    return [own[np.append(True, np.diff(own[:, :2], axis=0).any(axis=1))] for own in ordered]


def _regions(lines: Sequence[Floats], regions: Sequence[Solid]) -> np.ndarray:
    middles = [(line[1:] + line[:-1]) / 2 for line in lines]
    return region_at(regions, _points(middles)).reshape([len(own) for own in middles])


def _points(lines: Sequence[Floats]) -> Floats:
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))
