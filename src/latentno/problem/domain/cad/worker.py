"""The mesher's process. It reads pickled calls of `Model`'s methods, and writes their results.

Netgen prints, crashes and hangs on some shapes; here none of that reaches the caller.
"""

import os
import pickle
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from netgen import meshing, occ

from latentno.problem.domain.cad import kernel
from latentno.problem.domain.cells import Floats
from latentno.problem.domain.solids import Solid
from latentno.problem.domain.surfaces import Plane, Surface

_MOST_BYTES = 6 * 2**30
# The pole of a sphere is an edge shorter than this. Asking for its points crashes the kernel.
_POINT = 1e-6


class Model:
    """One shape, whose cells are named by their region's number.

    Its `pieces` are the faces of the solids, or in 2-D the edges of the faces.
    """

    def __init__(self) -> None:
        self._shape: Any = None
        self._dimension = 3
        self._sections: list[Any] = []

    def build(self, regions: Sequence[Solid]) -> list[float]:
        """Join regions, of which the later holds, and return the volume of each."""
        self._dimension = len(regions[0].bounds())
        shapes = [
            kernel.without(kernel.build(own), regions[index + 1 :], own)
            for index, own in enumerate(regions)
        ]
        return self._join([kernel.cells_of(shape, self._dimension) for shape in shapes])

    def read_step(self, path: str) -> tuple[list[str], list[str], Floats, int]:
        """The names of a STEP file's solids and faces, its bounds in millimetres, and dimension."""
        self._shape, names, self._dimension = kernel.read_step(path)
        bounds = kernel.bounds_of(self._shape) if names else np.zeros((0, 2))
        return names, [piece.name or "" for piece in self._pieces()], bounds, self._dimension

    def place(
        self, regions: Sequence[int], faces: Sequence[str], shift: Floats, scale: float
    ) -> list[float]:
        """Give what was read its regions and face names, move it, and join it."""
        shape = self._shape.Move(occ.Vec(*shift)).Scale(occ.Pnt(0, 0, 0), scale)
        for piece, name in zip(kernel.cells_of(shape, self._dimension - 1), faces, strict=True):
            piece.name = name
        cells = kernel.cells_of(shape, self._dimension)
        boxes = [kernel.bounds_of(cell)[: self._dimension] for cell in cells]
        groups: list[list[Any]] = [[] for _ in range(max(regions) + 1)]
        for index, (cell, region) in enumerate(zip(cells, regions, strict=True)):
            for other, box in zip(cells[index + 1 :], boxes[index + 1 :], strict=True):
                if kernel.overlap(boxes[index], box) and kernel.cells_of(
                    cell * other, self._dimension
                ):
                    cell = cell - other
            groups[region] += kernel.cells_of(cell, self._dimension)
        return self._join(groups)

    def _join(self, groups: Sequence[Sequence[Any]]) -> list[float]:
        for index, group in enumerate(groups):
            for cell in group:
                cell.name = str(index)
        cells = [cell for group in groups for cell in group]
        self._shape = occ.Glue(cells) if len(cells) > 1 else cells[0] if cells else None
        return [sum(abs(cell.mass) for cell in group) for group in groups]

    def bounds(self) -> Floats:
        return kernel.bounds_of(self._shape)[: self._dimension]

    def edge_corners(self) -> Floats:
        """The corners of boxes around the edges, which the kernel makes tighter than a face's."""
        edges = [edge for edge in kernel.cells_of(self._shape, 1) if edge.mass > _POINT]
        return np.vstack([kernel.bounds_of(edge).T for edge in edges])[:, : self._dimension]

    def _pieces(self) -> list[Any]:
        return kernel.cells_of(self._shape, self._dimension - 1)

    def _around(self) -> tuple[Floats, float]:
        return self.bounds().mean(axis=1), float(np.linalg.norm(np.ptp(self.bounds(), axis=1)))

    def slice(self, planes: Sequence[Plane]) -> None:
        """Divide the cells along planes."""
        for plane in planes:
            side = kernel.side_of(plane, *self._around())
            groups: dict[int, list[Any]] = {}
            for cell in kernel.cells_of(self._shape, self._dimension):
                halves = [
                    kernel.cells_of(own, self._dimension) for own in (cell * side, cell - side)
                ]
                groups.setdefault(int(cell.name), []).extend(
                    sum(halves, []) if all(halves) else [cell]
                )
            self._join([groups.get(index, []) for index in range(max(groups) + 1)])

    def sections(self, surfaces: Sequence[Surface]) -> list[tuple[int, Floats, float, Floats]]:
        """Where surfaces cross the boundary's pieces.

        For each curve (in 2-D, point): the surface, points along it, the mean width of the
        smaller part that it cuts off the piece, and the piece's bounds.
        """
        dimension, found, self._sections = self._dimension, [], []
        owners = [
            kernel.cells_of(own, dimension - 1) for own in kernel.cells_of(self._shape, dimension)
        ]
        outer = [piece for piece in self._pieces() if sum(piece in own for own in owners) == 1]
        boxes = [kernel.bounds_of(piece)[:dimension] for piece in outer]
        for index, surface in enumerate(surfaces):
            side = kernel.side_of(surface, *self._around())
            for piece, box in zip(outer, boxes, strict=True):
                if not surface.may_cross(box):
                    continue
                part = piece * side
                kept = sum(own.mass for own in kernel.cells_of(part, dimension - 1))
                smaller = min(kept, piece.mass - kept)
                if smaller < 1e-9 * piece.mass:
                    continue
                edges = [
                    e
                    for e in kernel.cells_of(part, dimension - 2)
                    if dimension == 2 or e.mass > _POINT
                ]
                rims = [(own, self._along(own)) for own in edges]
                rims = [rim for rim in rims if np.abs(surface.offset(rim[1])[0]).max() < 1e-5]
                length = sum(own.mass for own, _ in rims) if dimension == 3 else len(rims)
                self._sections += [own for own, _ in rims]
                found += [(index, points, smaller / length, box) for _, points in rims]
        return found

    def _along(self, rim: Any) -> Floats:
        if self._dimension == 2:
            return np.array([[rim.p.x, rim.p.y]])
        start, stop = rim.parameter_interval
        points = map(rim.Value, start + (stop - start) * (np.arange(400) + 0.5) / 400)
        return np.array([[point.x, point.y, point.z] for point in points])

    def imprint(self, chosen: Sequence[int]) -> None:
        """Make some of the last sections edges of the boundary."""
        if chosen:
            cells = kernel.cells_of(self._shape, self._dimension)
            glued = occ.Glue([*cells, *(self._sections[index] for index in chosen)])
            self._shape = occ.Compound(kernel.cells_of(glued, self._dimension))

    def finish(self, periodic: Sequence[int]) -> tuple[list[str], Floats]:
        """Number the pieces and pair them across periodic axes. Returns their names and areas."""
        pieces = self._pieces()
        names = [piece.name or "" for piece in pieces]
        for index, piece in enumerate(pieces):
            piece.name = str(index)
        for axis in periodic:
            length = np.ptp([vertex.p[axis] for vertex in self._shape.vertices])
            shift = occ.gp_Trsf.Translation(occ.Vec(*(length * np.eye(3)[axis])))
            sides = occ.ListOfShapes(pieces)
            sides.Identify(sides, "xyz"[axis], occ.IdentificationType.PERIODIC, shift)
        return names, np.array([piece.mass for piece in pieces])

    def mesh(
        self,
        settings: Mapping[str, Any],
        by_region: Mapping[int, float],
        by_piece: Mapping[int, float],
        by_point: Floats,
        most_facets: int,
    ) -> Any:
        """Second-order points, cells, their regions, facets and their pieces.

        `by_point` has rows (x, y, z, size). If the surface alone has more than `most_facets`,
        their number is all that is returned.
        """
        for cell in kernel.cells_of(self._shape, self._dimension):
            cell.maxh = by_region.get(int(cell.name), 1e9)
        for index, size in by_piece.items():
            self._pieces()[index].maxh = size
        parameters = meshing.MeshingParameters()
        for row in by_point.tolist():
            parameters.RestrictH(*row)
        geometry = occ.OCCGeometry(self._shape, dim=self._dimension)
        step = meshing.MeshingStep
        mesh = geometry.GenerateMesh(parameters, perfstepsend=step.MESHSURFACE, **settings)
        if len(mesh.Elements2D()) > most_facets:
            return len(mesh.Elements2D())
        if self._dimension == 3:
            mesh.GenerateVolumeMesh(maxh=settings["maxh"], grading=settings["grading"])
        mesh.SecondOrder()
        # Netgen's arrays are views, which end with the mesh.
        return (mesh.Coordinates().copy(), *self._elements(mesh, 0), *self._elements(mesh, 1))

    def _elements(self, mesh: Any, codimension: int) -> tuple[Any, Any]:
        dimension = self._dimension - codimension
        table = getattr(mesh, f"Elements{dimension}D")().NumPy()
        count = (dimension + 1) * (dimension + 2) // 2 if not codimension else dimension + 1
        names = mesh.GetRegionNames(dim=dimension)
        labels = np.array([int(name) if name.isdigit() else -1 for name in names])
        return table["nodes"][:, :count].astype(np.int64) - 1, labels[table["index"] - 1]


def serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    if sys.platform == "linux":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        resource.setrlimit(
            resource.RLIMIT_DATA, (soft if 0 < soft < _MOST_BYTES else _MOST_BYTES, hard)
        )
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    model = Model()
    calls = os.fdopen(0, "rb")
    while calls.peek(1):
        method, arguments = pickle.load(calls)
        try:
            answer = True, getattr(model, method)(*arguments)
        except Exception as error:
            answer = False, str(error) or type(error).__name__
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    serve()
