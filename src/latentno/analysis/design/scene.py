"""What the explorer draws a field on: a line, an image, or a surface of triangles."""

import base64
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.analysis.pictures.skin import cut_open, skin_of
from latentno.discretisation.where import Where
from latentno.problem.domain.mesh import Mesh


def packed(values: ArrayLike, dtype: str = "<f4") -> str:
    """The bytes of an array as text, which a browser reads far faster than a list of numbers."""
    return base64.b64encode(np.asarray(values, dtype).tobytes()).decode()


class Scene:
    """`shown` picks, from the points of the `Where`, those that can be seen.

    A solid that `is_cut` lacks its front half, the one with the smaller y.
    """

    def __init__(self, where: Where, mesh: Mesh | None, is_cut: bool = False) -> None:
        self._where, points = where, where.points
        self._motion = mesh.motion if mesh and where.at_vertices else None
        self._triangles = np.zeros((0, 3), int)
        if points.shape[1] == 1:
            self.kind, self.shown = "line", np.argsort(points[:, 0])
            if mesh and where.at_vertices:
                self._triangles = np.argsort(self.shown)[skin_of(mesh).simplices]
        elif where.is_grid and points.shape[1] == 2:
            self.kind, self.shown = "image", np.arange(len(points))
        else:
            if mesh and where.at_vertices:
                middle = (points.min(0) + points.max(0)) / 2
                corners = skin_of(cut_open(mesh, middle) if is_cut else mesh).simplices
            else:
                numbers = np.arange(len(points)).reshape(where.shape)
                corners = _sides(numbers[:, is_cut * (where.shape[1] - 1) // 2 :])
            self.kind, self.shown = "surface", np.unique(corners)
            self._triangles = np.searchsorted(self.shown, corners)
        self._points = points[self.shown]

    def description(self) -> dict[str, Any]:
        """`cells` are the triangles of a surface, or the segments of a line on a mesh."""
        problem = self._where.problem
        return {
            "kind": self.kind,
            "shape": self._where.shape,
            "bounds": {a: [problem.axes[a].start, problem.axes[a].stop] for a in problem.space},
            "points": packed(self._points.T, "<f8"),
            "cells": packed(self._triangles.T, "<u4"),
        }

    def moved(self, inputs: Mapping[str, NDArray]) -> str | None:
        """[axis, point] in this sample's shape, if the shape varies."""
        if self._motion is None:
            return None
        scalars = {name: float(inputs[name][0]) for name in self._motion.inputs}
        return packed((self._points + self._motion.displacement(scalars)[self.shown]).T, "<f8")


def _sides(numbers: NDArray) -> NDArray:
    """[triangle, corner] on the six sides of a grid of point numbers, facing outward."""
    triangles = []
    for axis, end in itertools.product(range(3), (0, -1)):
        side = np.moveaxis(numbers, axis, 0)[end]
        side = side.T if (axis == 1) != (end == 0) else side
        a, b, c, d = side[:-1, :-1], side[1:, :-1], side[1:, 1:], side[:-1, 1:]
        triangles += [np.stack(corners, -1).reshape(-1, 3) for corners in ((a, b, c), (a, c, d))]
    return np.concatenate(triangles)
