"""The motion of a mesh over the ranges of its shape inputs, and those that it cannot follow."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from latentno.errors import InputError
from latentno.problem.domain.base import Cuts
from latentno.problem.domain.cells import Floats, Indices
from latentno.problem.domain.faces import FaceTests
from latentno.problem.domain.mesh import Mesh
from latentno.problem.domain.morphing.incidence import rim_nodes, skin_nodes
from latentno.problem.domain.morphing.interior import Interior
from latentno.problem.domain.morphing.modes import Modes, fit_modes
from latentno.problem.domain.morphing.tracking import Tracker
from latentno.problem.domain.motion import Motion
from latentno.problem.domain.numbers import Numbers, Values, evaluate
from latentno.problem.domain.solids import Mask, Solid, exposed_samples, hull, region_at
from latentno.problem.domain.surfaces import Surface, axis_plane
from latentno.problem.symbols import Jet, as_jet

# Shares of the mesh's extent: how near its surfaces the skin should stay, and how near it must.
_TOLERANCE, _WORST = 1e-6, 1e-4
# A cell is folded if its volume, anywhere in it, falls to this share of the nominal one.
_LEAST_VOLUME = 1e-3
_TOPOLOGY = (
    "the shape's topology changes: a face, an edge or a hole appears or vanishes, or parts meet"
)


class Folded(InputError):
    """The motion turns these `cells` inside out. Smaller ones may follow it."""

    def __init__(self, message: str, cells: Mask) -> None:
        super().__init__(message)
        self.cells = cells


class _Survey(NamedTuple):
    """What must not change as the shape moves.

    The families of surfaces that are `exposed`, the regions on both `sides` of the skin, and
    the facets of the `faces`.
    """

    exposed: set[int]
    sides: Indices
    faces: dict[str, Mask]


class Morph:
    """Finds x = X + Σ aₘ(inputs) dₘ(X) for a mesh of simplices that was made at the nominal inputs.

    The skin is tracked on its true surfaces for a sample of inputs, the few modes of its
    displacement are fitted, and each is extended inwards.
    """

    def __init__(
        self,
        mesh: Mesh,
        solids: Callable[[Values], list[Solid]],
        tests: FaceTests,
        numbers: Numbers,
        cuts: Cuts,
    ) -> None:
        self._mesh, self._solids, self._tests, self._numbers = mesh, solids, tests, numbers
        self._bounds = hull(mesh.points)
        self._cuts = [
            axis_plane(self._bounds, axis, at)
            for axis, name in enumerate("xyz"[: mesh.dimension])
            for at in cuts.get(name, ())
        ]
        self._rng = np.random.default_rng(0)
        self._nominal = self._surfaces(numbers.nominal)
        self._shape_count = sum(1 for own in solids(numbers.nominal) for _ in own.surfaces())
        facets, self._holds = skin_nodes(mesh, self._nominal[: self._shape_count], self._cuts)
        self._holds += rim_nodes(mesh, tests, numbers.nominal)
        self._family = self._families()
        sides = np.abs(mesh.points[:, :, None] - self._bounds) < 1e-9 * mesh.extent
        pinned = np.asarray(sides[:, list(mesh.periodic)].any(axis=(1, 2)))
        self._tracker = Tracker(mesh, facets, self._nominal, self._holds, self._family, pinned)

    def _surfaces(self, values: Values) -> list[Surface]:
        own = [surface for solid in self._solids(values) for surface in solid.surfaces()]
        return own + self._cuts + [c.surface for c in self._tests.cutters(values, self._bounds)]

    def _families(self) -> Indices:
        """For each surface, the first that coincides with it at nominal and at random inputs."""
        from scipy.spatial import KDTree

        probes = self._bounds[:, 0] + self._mesh.extent * self._rng.random(
            (6, self._mesh.dimension)
        )
        moved = self._checked_surfaces(self._samples(1)[0])
        rows = [
            np.abs([surface.offset(probes)[0] for surface in pair]).ravel()
            for pair in zip(self._nominal, moved, strict=True)
        ]
        same = KDTree(rows).query_ball_point(rows, 1e-8 * self._mesh.extent)
        return np.array([min(own) for own in same])

    def _samples(self, count: int) -> list[dict[str, float]]:
        """Random inputs that crowd towards the ends of their ranges, as a polynomial fit needs."""
        shares = (1 - np.cos(np.pi * self._rng.random((count, len(self._numbers.inputs))))) / 2
        return [self._numbers.at(own) for own in shares]

    def _refusal(self, values: Values, cause: str, cure: str = "") -> InputError:
        numbers = self._numbers
        changed = [name for name in numbers.inputs if values[name] != numbers.nominal[name]]
        return InputError(
            f"{', '.join(f'inputs.{name}' for name in changed)}: at {numbers.describe(values)}, "
            f"{cause}. One mesh must serve all values of the inputs, so narrow the range{cure}."
        )

    def _checked_surfaces(self, values: Values) -> list[Surface]:
        surfaces = self._surfaces(values)
        if list(map(type, surfaces)) != list(map(type, self._nominal)):
            raise self._refusal(values, _TOPOLOGY)
        return surfaces

    def _tracked(self, values: Values) -> Floats:
        points, gap = self._tracker.track(self._checked_surfaces(values))
        if not gap < 0.1 * _TOLERANCE * self._mesh.extent:
            raise self._refusal(values, _TOPOLOGY)
        return points

    def moving_mesh(self) -> Mesh:
        mesh, numbers, skin = self._mesh, self._numbers, self._tracker.nodes
        extremes = numbers.extremes()
        alone = extremes[: 2 * len(numbers.inputs)]
        self._tracker.stiffen(
            [self._checked_surfaces(values) for values in extremes[: len(alone) + 8]]
        )
        cases, shifts = [*extremes, *self._samples(4)], []
        nominal = self._survey(numbers.nominal, mesh.points)
        for values in cases:
            points = self._tracked(values)
            self._compare(values, nominal, self._survey(values, points))
            shifts.append((points - mesh.points)[skin])
        extended = Interior(mesh, skin, shifts)
        folded = ~(extended.kept > _LEAST_VOLUME)
        if folded.any():
            first = cases[folded.any(axis=1).argmax()]
            refusal = self._refusal(first, "the mesh folds over as it follows the shape")
            raise Folded(str(refusal), np.asarray(folded.any(axis=0)))
        texts, modes = self._fit(extremes[len(alone) :] or alone)
        if not len(modes.shapes):
            return mesh
        displacements = np.array([extended(own.reshape(len(skin), -1)) for own in modes.shapes])
        used = modes.powers.sum(axis=0) > 0
        variables = tuple(text for text, kept in zip(texts, used, strict=True) if kept)
        motion = Motion(
            displacements,
            numbers.inputs,
            dict(numbers.constants),
            variables,
            modes.powers[:, used],
            modes.coefficients,
        )
        return replace(mesh, motion=motion)

    def _survey(self, values: Values, points: Floats) -> _Survey:
        mesh, solids = self._mesh.with_points(points), self._solids(values)
        probes = [points[:0]]
        for surface, held in zip(
            self._surfaces(values)[: self._shape_count], self._holds, strict=False
        ):
            own = points[held[(self._tracker.counts[held] == 1) & (held >= mesh.vertex_count)]]
            step = 5 * _TOLERANCE * self._mesh.extent * surface.offset(own)[1]
            probes += [own - step, own + step]
        return _Survey(
            set(self._family[exposed_samples(solids, centred=False)[1]].tolist()),
            region_at(solids, np.vstack(probes)),
            self._tests.on_facets(mesh, values),
        )

    def _compare(self, values: Values, nominal: _Survey, moved: _Survey) -> None:
        meshed = {own for own, held in zip(self._family, self._holds, strict=True) if len(held)}
        if moved.exposed - nominal.exposed - meshed or (moved.sides != nominal.sides).any():
            raise self._refusal(values, _TOPOLOGY)
        for name, held in moved.faces.items():
            if (held != nominal.faces[name]).any():
                raise self._refusal(
                    values,
                    f"the test of faces.{name} picks other parts of the boundary than it does for "
                    "the nominal shape",
                    ", or use the inputs in that test",
                )

    def _fit(self, corners: list[dict[str, float]]) -> tuple[list[str], Modes]:
        """The texts of the variables, and modes in them: linear ones if these are exact."""
        numbers, mesh, skin = self._numbers, self._mesh, self._tracker.nodes
        known = {text: e for text, e in numbers.varying.items() if all(map(as_jet, e.free_symbols))}
        candidates: dict[sympy.Expr, str] = {Jet(name).symbol: name for name in numbers.inputs}
        for text, expression in known.items():
            if not (expression.is_polynomial() and sympy.total_degree(expression) <= 1):
                candidates.setdefault(expression, text)
        centre = np.array([evaluate(own, numbers.nominal) for own in candidates])
        cases = list(corners)
        rows: list[Floats] = []
        for count, linear in ((4 * len(candidates) + 8, True), (120, False), (480, False)):
            cases += self._samples(max(count - len(cases), 8))
            rows += [(self._tracked(own) - mesh.points)[skin].ravel() for own in cases[len(rows) :]]
            variables = np.array([[evaluate(e, own) for e in candidates] for own in cases]) - centre
            scale = np.abs(variables).max(axis=0)
            scale = np.where(scale > 0, scale, 1)
            modes = fit_modes(variables / scale, np.array(rows), _TOLERANCE * mesh.extent, linear)
            if modes.error <= 2 * _TOLERANCE * mesh.extent:
                break
        if modes.error > _WORST * mesh.extent:
            raise self._refusal(cases[0], "the shape moves too unevenly for a smooth map to follow")
        parts = zip(candidates.values(), centre.tolist(), scale.tolist(), strict=True)
        return [f"(({text}) - ({middle!r}))/{width!r}" for text, middle, width in parts], modes
