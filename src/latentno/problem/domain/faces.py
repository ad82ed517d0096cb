"""[faces]: tests such as "z > 0 and hypot(x, y) < 0.1", and the facets where they hold."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy

from latentno.errors import warn
from latentno.problem.domain import syntax
from latentno.problem.domain.cells import Floats, Indices
from latentno.problem.domain.level_sets import level_surfaces
from latentno.problem.domain.mesh import Facets, Mesh
from latentno.problem.domain.numbers import Numbers, Values, evaluate
from latentno.problem.domain.solids import Mask, hull
from latentno.problem.domain.surfaces import Surface
from latentno.problem.schema import located

# A level within these shares of its range over the boundary is zero: for < and >, only what
# rounding leaves; for <= and >=, what a mesher or a file's digits do.
_STRICT, _LOOSE = 2e-14, 2e-7
# A face is reported as inexact if a test is split on facets that make up this share of it.
_DOUBT = 0.05
# A test such as "z > 1e-6" that cuts less than this share off a side means the side's edge.
SLIVER = 2.5e-3
_EXAMPLE = 'Write e.g. "x < 0.3 and y >= 1"; the operators are < <= > >= and or not.'


class _Comparison(NamedTuple):
    """level < 0, or level ≤ 0 if it is `closed`."""

    level: sympy.Expr
    closed: bool


class Cutter(NamedTuple):
    """A surface on which one of the comparisons changes."""

    comparison: int
    surface: Surface


def side_names(dimension: int) -> tuple[str, ...]:
    return tuple(f"{axis}_{end}" for axis in "xyz"[:dimension] for end in ("min", "max"))


class FaceTests:
    """The tests of [faces]. Each is a tree of "and", "or" and "not" over numbered comparisons."""

    def __init__(self, texts: Mapping[str, str], numbers: Numbers, dimension: int) -> None:
        self._numbers = numbers
        self._axes = "xyz"[:dimension]
        self._comparisons: list[_Comparison] = []
        self._trees: dict[str, Any] = {}
        self._judged = False
        for name, text in texts.items():
            with located(f"faces.{name}"):
                syntax.check_brackets(text)
                self._trees[name] = self._read(text.replace("≤", "<=").replace("≥", ">="))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._trees)

    def _read(self, text: str) -> Any:
        for word in ("or", "and"):
            parts = syntax.split(text, rf"\b{word}\b")[0]
            if len(parts) > 1:
                return word, [self._read(part) for part in parts]
        if negations := re.match(r"(\s*not\b)+", text):
            tree = self._read(text[negations.end() :])
            return ("not", [tree]) if negations[0].count("not") % 2 else tree
        if (inner := syntax.inside(text, "(")) is not None:
            return self._read(inner)
        if stray := re.search(r"[=!]=|(?<![<>])=|[&|]+", text):
            raise syntax.refusal(f'unexpected "{stray[0]}"', text, _EXAMPLE)
        parts, signs = syntax.split(text, "[<>]=?")
        if not signs or not all(parts):
            raise syntax.refusal("expected a comparison", text, _EXAMPLE)
        sides = [self._numbers.read(part, self._axes) for part in parts]
        first = len(self._comparisons)
        for left, sign, right in zip(sides, signs, sides[1:], strict=False):
            level = left - right if sign[0] == "<" else right - left
            self._comparisons.append(_Comparison(level, "=" in sign))
        return "and", list(range(first, len(self._comparisons)))

    def cutters(self, values: Values, bounds: Floats) -> list[Cutter]:
        return [
            Cutter(index, surface)
            for index, comparison in enumerate(self._comparisons)
            for surface in level_surfaces(comparison.level, values, bounds)
        ]

    def hold(self, points: Floats, values: Values, bounds: Floats) -> dict[str, Mask]:
        """Whether each test holds at points of the boundary."""
        return self._results(self._truths(points, values, bounds))

    def changes(self, cutter: Cutter, points: Floats, values: Values, bounds: Floats) -> Mask:
        """Whether crossing the cutter, at these points of it, enters or leaves a face."""
        step = 1e-9 * np.ptp(bounds, axis=1).max()
        distance, normal = cutter.surface.offset(points)
        level = self._comparisons[cutter.comparison].level
        truths, results = self._truths(points, values, bounds), []
        for side in (-step, step):
            beside = points + (side - distance)[:, None] * normal
            truths[cutter.comparison] = evaluate(level, values, beside) < 0
            results.append(list(self._results(truths).values()))
        return np.asarray(np.not_equal(results[0], results[1]).any(axis=0))

    def on_facets(self, mesh: Mesh, values: Values, pull: float = 0.0) -> dict[str, Mask]:
        """[facet, place]: the tests at the centres of the boundary's facets.

        With `pull`, at that share of the way from the centre to each vertex. Only nodes are on
        the true boundary, so a comparison on which they all agree holds for their whole facet.
        """
        facets = mesh.boundary
        numbers = mesh.facet_nodes(facets)
        nodes, is_true = mesh.points[numbers], (numbers < mesh.vertex_count) | (not mesh.faceted)
        weights = np.zeros((len(nodes), 4 if pull else 1, nodes.shape[1]))
        for index, block in enumerate(mesh.blocks):
            cell = block.cell.facet_cell
            corners = cell.vertices[np.arange(weights.shape[1]) % len(cell.vertices)]
            shape = cell.shape(2, cell.centre + pull * (corners - cell.centre))
            weights[facets.block == index, :, : shape.shape[1]] = shape
        places = np.hstack([nodes, nodes[:, :1] + weights @ (nodes - nodes[:, :1])])
        truths = []
        for comparison in self._comparisons:
            levels = evaluate(comparison.level, values, places)
            held = _holds(comparison, levels, values, hull(mesh.points))
            at_nodes, within = np.split(held, [nodes.shape[1]], axis=1)
            agreed = ((at_nodes == at_nodes[:, :1]) | ~is_true).all(axis=1, keepdims=True)
            truths.append(np.where(agreed, at_nodes[:, :1], within))
        return self._results(truths)

    def marked(self, mesh: Mesh) -> Mesh:
        """The mesh with the sides of its bounding box and these faces, beside its own."""
        rows = np.column_stack(mesh.boundary)
        tested = self.on_facets(mesh, self._numbers.nominal)
        faces = _sides(mesh) | dict(mesh.faces) | {n: rows[own[:, 0]] for n, own in tested.items()}
        marked = replace(mesh, faces=faces)
        for name in self.names:
            with located(f"faces.{name}"):
                marked.facets(name)
        return marked

    def warn_if_inexact(self, mesh: Mesh) -> None:
        """Warn, for the first mesh alone, of faces that take a part of many facets."""
        if self._judged or not self._trees:
            return
        self._judged = True
        areas = np.linalg.norm(mesh.facet_normals(mesh.boundary), axis=1)
        for name, held in self.on_facets(mesh, self._numbers.nominal, pull=0.7).items():
            split = areas @ (held.any(axis=1) & ~held.all(axis=1))
            if split > _DOUBT * (areas @ held.any(axis=1)):
                warn(
                    f"faces.{name}: the edge of this face runs through cells, so the face is only "
                    "as exact as the mesh is fine there. Bound it by planes, circles or cylinders "
                    "on a shape, give it a small mesh.size, or name it in the mesh file."
                )

    def _truths(self, points: Floats, values: Values, bounds: Floats) -> list[Mask]:
        return [
            _holds(comparison, evaluate(comparison.level, values, points), values, bounds)
            for comparison in self._comparisons
        ]

    def _results(self, truths: list[Mask]) -> dict[str, Mask]:
        def result(tree: Any) -> Mask:
            if isinstance(tree, int):
                return truths[tree]
            parts = [result(part) for part in tree[1]]
            return (
                np.any(parts, axis=0) if tree[0] == "or" else np.all(parts, 0) ^ (tree[0] == "not")
            )

        return {name: result(tree) for name, tree in self._trees.items()}


def _holds(comparison: _Comparison, level: Floats, values: Values, bounds: Floats) -> Mask:
    """Compare a level with zero, allowing for what small errors in the coordinates do to it."""
    reach = np.maximum(np.ptp(bounds, axis=1), np.abs(bounds).max(axis=1) * (not comparison.closed))
    shares = np.random.default_rng(0).random((16, len(bounds)))
    points = bounds[:, 0] + shares * np.ptp(bounds, axis=1)
    shifted = points + 1e-6 * np.vstack([0 * reach, np.diag(reach)])[:, None]
    probed = evaluate(comparison.level, values, shifted)
    slopes = 1e6 * np.abs(probed[1:] - probed[0]).sum(axis=0)
    scale = np.median(np.nan_to_num(slopes, posinf=0))
    return level <= _LOOSE * scale if comparison.closed else level < -_STRICT * scale


def _sides(mesh: Mesh) -> dict[str, Indices]:
    """The facets that lie in each side of the bounding box."""
    rows = np.column_stack(mesh.boundary)
    nodes = mesh.points[mesh.facet_nodes(Facets(*rows.T))]
    found = [
        rows[(np.abs(nodes[..., axis] - end) <= 1e-6 * (ends[1] - ends[0])).all(axis=1)]
        for axis, ends in enumerate(hull(mesh.points))
        for end in ends
    ]
    return dict(zip(side_names(mesh.dimension), found, strict=True))
