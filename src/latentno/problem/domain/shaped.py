"""A domain that is given by formulas: the box of [domain], the shapes of [regions], or both."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.errors import InputError
from latentno.problem.domain import grid
from latentno.problem.domain.base import Cuts, Domain, Sizes, empty_region
from latentno.problem.domain.cad.mesher import Frame, Mesher, region_volumes
from latentno.problem.domain.cad.process import Worker
from latentno.problem.domain.cells import Floats
from latentno.problem.domain.faces import SLIVER, FaceTests, side_names
from latentno.problem.domain.mesh import Mesh
from latentno.problem.domain.numbers import Numbers, Values
from latentno.problem.domain.regions import Shape
from latentno.problem.domain.solids import Box, Combination, Solid, exposed_samples, hull
from latentno.problem.domain.surfaces import Plane
from latentno.problem.schema import located

# Shapes made of boxes get a grid, unless their sides alone cut it into more cells than this.
_MOST_GRID_BLOCKS = 400
# With fewer cells along a radius, their curved sides bulge through them as a hole grows.
_MOVING_PER_RADIUS = 1.6


class ShapedDomain(Domain):
    """Regions as solids, of which the later holds where two overlap."""

    def __init__(
        self,
        shapes: Mapping[str, Shape],
        tests: FaceTests,
        numbers: Numbers,
        sizes: Sizes,
        box: Floats | None = None,
        periodic: tuple[int, ...] = (),
        bounds: Floats | None = None,
    ) -> None:
        self._shapes, self._tests, self._numbers, self._sizes = shapes, tests, numbers, sizes
        self._periodic = periodic
        self.regions = tuple(shapes)
        self.shape_inputs = numbers.inputs
        self.is_box = box is not None
        self.prescribed = bool(sizes)
        self._solids = self.solids(numbers.nominal)
        self._nominal_bounds = Combination("+", tuple(self._solids)).bounds()
        given = box if box is not None else bounds
        self.bounds = given if given is not None else self._bounds_over_inputs()
        self.faces = tuple(dict.fromkeys((*side_names(self.dimension), *tests.names)))

    def solids(self, values: Values) -> list[Solid]:
        made = []
        for name, shape in self._shapes.items():
            changed = self._numbers.describe(values)
            with located(f"regions.{name}" + (f" at {changed}" if changed else "")):
                made.append(shape.at(values))
        return made

    def mesh(self, sizing: float = 1.0, cuts: Cuts | None = None) -> Mesh:
        return self._moving(sizing, cuts or {}, None)

    def refine(self, mesh: Mesh, ratios: Floats, cuts: Cuts | None = None) -> Mesh:
        return self._moving(1.0, cuts or {}, (mesh, np.reshape(ratios, (mesh.cell_count, -1))))

    def _moving(self, sizing: float, cuts: Cuts, old: tuple[Mesh, Floats] | None) -> Mesh:
        """The mesh with its faces and motion. A few cells that fold are made smaller."""
        mesh = self._marked(self._meshed(sizing, cuts, old))
        if not self.shape_inputs:
            return mesh
        from latentno.problem.domain.morphing.morph import Folded, Morph

        for _ in range(2):
            try:
                return Morph(mesh, self.solids, self._tests, self._numbers, cuts).moving_mesh()
            except Folded as folded:
                if folded.cells.mean() > 0.02:
                    raise InputError(str(folded)) from None
                vertices = mesh.blocks[0].vertices
                around = np.isin(vertices, vertices[folded.cells]).any(axis=1)
                old = mesh, np.where(around, 0.5, 1.0)[:, None]
            mesh = self._marked(self._meshed(sizing, cuts, old))
        return Morph(mesh, self.solids, self._tests, self._numbers, cuts).moving_mesh()

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {} if self.is_box else {"bounds": np.ascontiguousarray(self.bounds)}

    def _meshed(self, sizing: float, cuts: Cuts, old: tuple[Mesh, Floats] | None = None) -> Mesh:
        breaks = self._grid_breaks(cuts)
        if breaks is not None:
            return self._grid(breaks, sizing, old)
        frame, values = Frame.around(self._nominal_bounds), self._numbers.nominal
        least = old and (old[0], old[1].min(axis=1))
        per_radius = _MOVING_PER_RADIUS if self.shape_inputs else 1.0
        with Worker() as worker:
            volumes = self._build(worker, frame, self._solids)
            mesher = Mesher(worker, frame, volumes, self._tests, values, cuts, self._periodic)
            return mesher.mesh(self._sizes, sizing, least, per_radius)

    def _build(self, worker: Worker, frame: Frame, solids: list[Solid]) -> dict[str, float]:
        placed = [solid.placed(frame.shift, frame.scale) for solid in solids]
        return region_volumes(self.regions, worker("build", placed))

    def _marked(self, mesh: Mesh) -> Mesh:
        present = np.unique(np.concatenate([block.region for block in mesh.blocks]))
        for index in np.setdiff1d(np.arange(len(self.regions)), present):
            raise empty_region(self.regions[index])
        mesh = self._tests.marked(mesh)
        self._tests.warn_if_inexact(mesh)
        return mesh

    def _grid_breaks(self, cuts: Cuts) -> list[Floats] | None:
        """The coordinates at which a grid's cells must end, or None if no grid fits the shape."""
        parts = [part for solid in self._solids for part in solid.parts()]
        if not all(isinstance(part, Box | Combination) for part in parts):
            return None
        bounds, values = self._nominal_bounds, self._numbers.nominal
        sides = np.array([part.ends for part in parts if isinstance(part, Box)])
        surfaces = [cutter.surface for cutter in self._tests.cutters(values, bounds)]
        planes = [s for s in surfaces if isinstance(s, Plane) and np.count_nonzero(s.normal) == 1]
        breaks = []
        for axis, (name, ends) in enumerate(zip("xyz", bounds, strict=False)):
            own = grid.merged_breaks(ends, sides[:, axis].ravel(), 1e-12 * np.ptp(ends))
            own = grid.merged_breaks(own, cuts.get(name, ()), 1e-9 * np.ptp(ends))
            tested = [plane.point[axis] for plane in planes if plane.normal[axis]]
            spans = zip(own, own[1:], strict=False)
            pieces = [grid.merged_breaks(np.array(s), tested, SLIVER * np.ptp(s)) for s in spans]
            breaks.append(own if self.dimension == 1 else np.unique(np.concatenate(pieces)))
        if self.dimension == 1 or (self._periodic and not self.shape_inputs):
            return breaks
        few = len(sides) == 1 or np.prod([len(own) - 1 for own in breaks]) <= _MOST_GRID_BLOCKS
        return breaks if few and len(planes) == len(surfaces) and not self.shape_inputs else None

    def _grid(self, breaks: list[Floats], sizing: float, old: tuple[Mesh, Floats] | None) -> Mesh:
        limits = [
            own * [1, 1, sizing] for own in grid.first_limits(breaks, self._solids, self._sizes)
        ]

        def meshed(*more: list[Floats]) -> Mesh:
            rows = [np.vstack(own) for own in zip(limits, *more, strict=True)]
            lines = [grid.graded_line(*pair) for pair in zip(breaks, rows, strict=True)]
            return grid.grid_mesh(lines, self._solids, self.regions, self._periodic)

        more = []
        if self._sizes.faces:
            first = self._tests.marked(meshed())
            for name, size in self._sizes.faces.items():
                with located(f"mesh.size.{name}"):
                    nodes = first.points[first.facet_nodes(first.facets(name))]
                more.append(grid.cell_limits(nodes, np.full(nodes[:, 0].shape, size * sizing)))
        if old:
            corners = old[0].points[old[0].blocks[0].vertices]
            more.append(grid.cell_limits(corners, old[1] * np.ptp(corners, axis=1)))
        return meshed(*more)

    def _bounds_over_inputs(self) -> Floats:
        """The solids' own boxes if the shape fills them, and otherwise the kernel's."""
        cases = [self._solids, *map(self.solids, self._numbers.extremes())]
        boxes = [Combination("+", tuple(case)).bounds() for case in cases]
        size = np.ptp(boxes[0], axis=1)
        if not size.all():
            raise empty_region(self.regions[0])
        parts = [part for solid in self._solids for part in solid.parts()]
        if any(isinstance(part, Combination) and part.operator != "+" for part in parts):
            if all(isinstance(part, Box | Combination) for part in parts):
                boxes = [grid.filled_bounds(case) for case in cases]
            elif not _reaches(self._solids, boxes[0]):
                frame = Frame.around(boxes[0])
                with Worker() as worker:
                    for index, case in enumerate(cases):
                        self._build(worker, frame, case)
                        tight = hull(
                            np.vstack(
                                [frame.outward(worker("edge_corners")), exposed_samples(case)[0]]
                            )
                        )
                        agrees = np.abs(tight - boxes[index]) < 1e-6 * size.max()
                        boxes[index] = np.where(agrees, boxes[index], tight)
        if not np.isfinite(boxes[0]).all():
            raise empty_region(self.regions[0])
        return hull(np.vstack([box.T for box in boxes if np.isfinite(box).all()]))


def _reaches(solids: list[Solid], box: Floats) -> bool:
    """Whether points of the boundary are known on every side of the box."""
    points = exposed_samples(solids)[0]
    return len(points) > 0 and np.abs(hull(points) - box).max() < 1e-9 * np.ptp(box, axis=1).max()
