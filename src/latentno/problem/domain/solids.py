"""Constructive solid geometry, in numbers: what is inside, and which surfaces bound it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from latentno.problem.domain.cells import Floats, Indices
from latentno.problem.domain.surfaces import Plane, Round, Surface, axis_plane

Mask = NDArray[np.bool_]


class Solid(ABC):
    """A set of points, in one to three dimensions."""

    @abstractmethod
    def bounds(self) -> Floats:
        """[axis, 2]: a box around it, which is the least unless something is cut away."""

    @abstractmethod
    def contains(self, points: Floats) -> Mask: ...

    @abstractmethod
    def surfaces(self) -> Iterator[Surface]:
        """Those of every part, hidden ones included, in an order that no number changes."""

    @abstractmethod
    def placed(self, shift: Floats, scale: float = 1.0) -> "Solid":
        """Its image under x → (x + shift) scale."""

    def parts(self) -> Iterator["Solid"]:
        """Itself, and all that it is made of."""
        yield self


@dataclass(frozen=True, eq=False)
class Box(Solid):
    ends: Floats

    def bounds(self) -> Floats:
        return self.ends

    def contains(self, points: Floats) -> Mask:
        return np.asarray(((points >= self.ends[:, 0]) & (points <= self.ends[:, 1])).all(axis=1))

    def surfaces(self) -> Iterator[Surface]:
        for axis, ends in enumerate(self.ends):
            yield from (axis_plane(self.ends, axis, end) for end in ends)

    def placed(self, shift: Floats, scale: float = 1.0) -> Solid:
        return Box((self.ends + shift[:, None]) * scale)


@dataclass(frozen=True, eq=False)
class Ellipsoid(Solid):
    """A disk, an ellipse or a sphere, with a radius for each axis."""

    centre: Floats
    radii: Floats

    def bounds(self) -> Floats:
        return self.centre[:, None] + np.outer(self.radii, [-1, 1])

    def contains(self, points: Floats) -> Mask:
        return np.square((points - self.centre) / self.radii).sum(axis=1) <= 1

    def surfaces(self) -> Iterator[Surface]:
        yield Round(self.bounds(), self.centre, np.diag(1 / self.radii), 0 * self.centre)

    def placed(self, shift: Floats, scale: float = 1.0) -> Solid:
        return Ellipsoid((self.centre + shift) * scale, self.radii * scale)


@dataclass(frozen=True, eq=False)
class Polygon(Solid):
    """A simple polygon, by its corners [corner, 2]."""

    corners: Floats

    def bounds(self) -> Floats:
        return hull(self.corners)

    def contains(self, points: Floats) -> Mask:
        """By the parity of the sides that a ray along x crosses."""
        odd = np.zeros(len(points), bool)
        x, y = points.T
        for (x0, y0), (x1, y1) in self._sides():
            if y0 != y1:
                odd ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
        return odd

    def surfaces(self) -> Iterator[Surface]:
        for side in self._sides():
            x, y = side[1] - side[0]
            yield Plane(hull(side), side[0], np.array([y, -x]) / np.hypot(x, y))

    def placed(self, shift: Floats, scale: float = 1.0) -> Solid:
        return Polygon((self.corners + shift) * scale)

    def area(self) -> float:
        """Negative if the corners run clockwise."""
        sides = self._sides() - self.corners[0]
        return float(_cross(sides[:, 0], sides[:, 1]).sum() / 2)

    def crosses_itself(self) -> bool:
        """Whether two sides that are not neighbours meet."""
        sides = self._sides()
        first, second = np.triu_indices(len(sides), 2)
        apart = second - first < len(sides) - 1
        one, other = sides[first[apart]], sides[second[apart]]
        meet = (one.min(axis=1) <= other.max(axis=1)) & (other.min(axis=1) <= one.max(axis=1))
        meet = meet.all(axis=1)
        for line, ends in ((one, other), (other, one)):
            turns = _cross((line[:, 1] - line[:, 0])[:, None], ends - line[:, :1])
            meet &= np.sign(turns).prod(axis=1) <= 0
        return bool(meet.any())

    def _sides(self) -> Floats:
        return np.stack([self.corners, np.roll(self.corners, -1, axis=0)], axis=1)


@dataclass(frozen=True, eq=False)
class Cylinder(Solid):
    """A circular cylinder, by the centres of its two ends [2, 3]."""

    ends: Floats
    radius: float

    @property
    def direction(self) -> Floats:
        return (self.ends[1] - self.ends[0]) / np.linalg.norm(self.ends[1] - self.ends[0])

    def bounds(self) -> Floats:
        return self._around(self.ends)

    def contains(self, points: Floats) -> Mask:
        relative = points - self.ends[0]
        along = relative @ self.direction
        within = np.square(relative - np.outer(along, self.direction)).sum(axis=1) <= self.radius**2
        return within & (along >= 0) & (along <= np.linalg.norm(self.ends[1] - self.ends[0]))

    def surfaces(self) -> Iterator[Surface]:
        across = np.eye(3) - np.outer(self.direction, self.direction)
        yield Round(self.bounds(), self.ends[0], across / self.radius, self.ends[1] - self.ends[0])
        yield from (Plane(self._around(end[None]), end, self.direction) for end in self.ends)

    def placed(self, shift: Floats, scale: float = 1.0) -> Solid:
        return Cylinder((self.ends + shift) * scale, self.radius * scale)

    def _around(self, centres: Floats) -> Floats:
        reach = self.radius * np.sqrt(np.maximum(1 - self.direction**2, 0))
        return hull(centres) + np.outer(reach, [-1, 1])


@dataclass(frozen=True, eq=False)
class Extrusion(Solid):
    """A plane shape, swept between two values of z."""

    profile: Solid
    ends: Floats

    def bounds(self) -> Floats:
        return np.vstack([self.profile.bounds(), self.ends])

    def contains(self, points: Floats) -> Mask:
        between = (points[:, 2] >= self.ends[0]) & (points[:, 2] <= self.ends[1])
        return between & self.profile.contains(points[:, :2])

    def surfaces(self) -> Iterator[Surface]:
        yield from (curve.extruded(*self.ends) for curve in self.profile.surfaces())
        yield from (axis_plane(self.bounds(), 2, end) for end in self.ends)

    def placed(self, shift: Floats, scale: float = 1.0) -> Solid:
        return Extrusion(self.profile.placed(shift[:2], scale), (self.ends + shift[2]) * scale)

    def parts(self) -> Iterator[Solid]:
        yield self
        yield from self.profile.parts()


@dataclass(frozen=True, eq=False)
class Combination(Solid):
    """The union (+) or intersection (*) of solids, or the first less the others (-)."""

    operator: str
    operands: tuple[Solid, ...]

    def bounds(self) -> Floats:
        boxes = np.array([operand.bounds() for operand in self.operands])
        if self.operator == "*":
            low, high = boxes[..., 0].max(axis=0), boxes[..., 1].min(axis=0)
            return np.column_stack([low, np.maximum(low, high)])
        return boxes[0] if self.operator == "-" else hull(np.hstack(list(boxes)).T)

    def contains(self, points: Floats) -> Mask:
        held = self.operands[0].contains(points)
        for operand in self.operands[1:]:
            undecided = np.flatnonzero(~held if self.operator == "+" else held)
            held[undecided] = operand.contains(points[undecided]) != (self.operator == "-")
        return held

    def surfaces(self) -> Iterator[Surface]:
        for operand in self.operands:
            yield from operand.surfaces()

    def placed(self, shift: Floats, scale: float = 1.0) -> Solid:
        return Combination(self.operator, tuple(own.placed(shift, scale) for own in self.operands))

    def parts(self) -> Iterator[Solid]:
        yield self
        for operand in self.operands:
            yield from operand.parts()


def hull(points: Floats) -> Floats:
    """[axis, 2]: the bounding box of points."""
    return np.column_stack([points.min(axis=0), points.max(axis=0)])


def region_at(regions: Sequence[Solid], points: Floats) -> Indices:
    """The last region that holds each point, or -1."""
    found = np.full(len(points), -1)
    for index, region in enumerate(regions):
        found[region.contains(points)] = index
    return found


def exposed_samples(
    regions: Sequence[Solid], centred: bool = True
) -> tuple[Floats, Indices, Indices]:
    """Points on the boundary and the interfaces, their surfaces, and the regions on both sides."""
    samples = [surface.samples(centred) for region in regions for surface in region.surfaces()]
    points, normals = (np.concatenate(own) for own in zip(*samples, strict=True))
    surface = np.repeat(np.arange(len(samples)), [len(own) for own, _ in samples])
    step = 1e-7 * np.ptp(points, axis=0).max()
    # A slant keeps the two probes off any other surface that the point happens to lie on.
    slant = np.array([0.137, 0.211, 0.173])[: points.shape[1]]
    probes = [points + step * (side * normals + 1e-3 * slant) for side in (-1, 1)]
    sides = np.column_stack([region_at(regions, own) for own in probes])
    exposed = sides[:, 0] != sides[:, 1]
    return points[exposed], surface[exposed], sides[exposed]


def _cross(first: Floats, second: Floats) -> Floats:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
