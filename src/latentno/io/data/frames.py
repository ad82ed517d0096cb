"""Results as a viewer takes them: points in three dimensions, and cells that join them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.io.data.names import POINT
from latentno.io.data.sink import Contents
from latentno.problem.domain.cells import CELLS


@dataclass(frozen=True)
class Geometry:
    """`cells` are (kind, vertices [cell, vertex]), numbered as in VTK; `regions` is [cell].

    `points` is [point, 3], or None if each sample has its own.
    """

    points: NDArray[np.float64] | None
    cells: list[tuple[str, NDArray[np.int64]]]
    regions: NDArray[np.int32] | None = None

    @property
    def cell_count(self) -> int:
        return sum(len(vertices) for _, vertices in self.cells)


def in_three_dimensions(points: NDArray[Any]) -> NDArray[np.float64]:
    return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))


def geometry_of(contents: Contents) -> Geometry:
    """The cells of the mesh or of the grid. Listed points are cells of one vertex each."""
    variable = contents.variables[contents.fields[0]]
    if POINT not in variable.axes:
        return _grid([contents.coordinates[axis] for axis in contents.space])
    shared = contents.coordinates.get(contents.points)
    points = None if shared is None else in_three_dimensions(shared)
    if (mesh := contents.mesh) is None:
        return Geometry(points, [("vertex", np.arange(variable.shape[-1])[:, None])])
    regions = np.concatenate([block.region for block in mesh.blocks]).astype(np.int32)
    cells = [(block.kind, block.vertices) for block in mesh.blocks]
    is_named = len(mesh.region_names) > 1 and "region" not in contents.variables
    return Geometry(points, cells, regions if is_named else None)


def _grid(axes: list[NDArray[Any]]) -> Geometry:
    """An axis of one point adds no dimension to the cells. Points may be in any order."""
    points = np.stack([values.ravel() for values in np.meshgrid(*axes, indexing="ij")], 1)
    numbers = np.arange(len(points)).reshape([len(values) for values in axes])
    numbers = numbers[np.ix_(*map(np.argsort, axes))].squeeze()
    kind = next(
        cell.kind
        for cell in CELLS.values()
        if cell.dimension == numbers.ndim and len(cell.vertices) == 2**numbers.ndim
    )
    corners = [
        numbers[tuple(slice(1, None) if far else slice(-1) for far in corner)].ravel()
        for corner in CELLS[kind].vertices
    ]
    return Geometry(in_three_dimensions(points), [(kind, np.stack(corners, 1))])


def times_of(contents: Contents) -> NDArray[np.float64] | None:
    """None for a steady problem, whose samples then take the place of times."""
    return contents.coordinates["t"] if "t" in contents.variables[contents.fields[0]].axes else None
