"""Which triangle each pixel sees: a depth buffer.

Matplotlib sorts whole polygons by depth, which is slow, and wrong where they differ in size.
"""

from dataclasses import dataclass

import numpy as np

from latentno.problem.domain.cells import Floats, Indices

# How far outside a triangle, in barycentric coordinates, a pixel still belongs to it.
_OVERLAP = 1e-7


@dataclass(frozen=True)
class Raster:
    """The pixels that see a triangle: their flat `index` in `shape`, that triangle, the
    barycentric `weights` [pixel, 3] within it, and the `depth`, which grows towards the eye."""

    shape: tuple[int, int]
    index: Indices
    triangle: Indices
    weights: Floats
    depth: Floats

    def image(self, values: np.ndarray, background: float) -> np.ndarray:
        """[row, column, ...] from [pixel, ...]."""
        flat = np.full((self.shape[0] * self.shape[1], *values.shape[1:]), background, values.dtype)
        flat[self.index] = values
        return flat.reshape(*self.shape, *values.shape[1:])


def rasterise(corners: Floats, shape: tuple[int, int]) -> Raster:
    """`corners` is [triangle, 3, (column, row, depth)]; pixel centres have whole coordinates.

    A barycentric coordinate is λᵢ = aᵢ column + bᵢ row + cᵢ, so on each row the three conditions
    λᵢ ≥ 0 leave one run of columns. Of the triangles on a pixel, the largest Σ λᵢ depthᵢ wins.
    Triangles whose corners run clockwise face away, and are left out.
    """
    x, y, z = corners.transpose(2, 0, 1)
    x1, x2, y1, y2 = (np.roll(values, shift, 1) for values in (x, y) for shift in (-1, -2))
    c = x1 * y2 - x2 * y1
    area = c.sum(1, keepdims=True)
    facing = np.flatnonzero(area > 1e-6)
    a, b, c = (part[facing] / area[facing] for part in (y1 - y2, x2 - x1, c))

    own, rows = _runs(y[facing].min(1), y[facing].max(1), shape[0])
    slopes, offsets = a[own], b[own] * rows[:, None] + c[own]
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = -(offsets + _OVERLAP) / slopes
    first = np.where(slopes > 0, crossings, -np.inf).max(1)
    last = np.where(slopes < 0, crossings, np.inf).min(1)
    run, columns = _runs(first, last, shape[1])

    heights = z[facing[own]]
    depth = (slopes * heights).sum(1)[run] * columns + (offsets * heights).sum(1)[run]
    index = rows[run] * shape[1] + columns
    nearest = np.full(shape[0] * shape[1], -np.inf)
    np.maximum.at(nearest, index, depth)
    seen = np.flatnonzero(depth == nearest[index])
    run = run[seen]
    weights = slopes[run] * columns[seen, None] + offsets[run]
    return Raster(shape, index[seen], facing[own[run]], weights, depth[seen])


def _runs(low: Floats, high: Floats, limit: int) -> tuple[Indices, Indices]:
    """The whole numbers in each interval [low, high] and in [0, limit), with their interval."""
    start = np.clip(np.ceil(low), 0, limit).astype(np.int64)
    counts = np.maximum(np.clip(np.floor(high), -1, limit - 1).astype(np.int64) - start + 1, 0)
    interval = np.repeat(np.arange(len(counts)), counts)
    return interval, np.arange(len(interval)) + (start - np.cumsum(counts) + counts)[interval]
