"""The planes and round surfaces that bound shapes. In 2-D they are lines and ellipses."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from latentno.problem.domain.cells import Floats


@dataclass(frozen=True, eq=False)
class Surface(ABC):
    """The part of a surface that lies within `bounds` [axis, 2]."""

    bounds: Floats

    @abstractmethod
    def offset(self, points: Floats) -> tuple[Floats, Floats]:
        """The signed distance g/|∇g| of points near the surface g = 0, and the normal ∇g/|∇g|."""

    @abstractmethod
    def extruded(self, low: float, high: float) -> "Surface":
        """What this curve sweeps along z."""

    @abstractmethod
    def placed(self, shift: Floats, scale: float) -> "Surface":
        """Its image under x → (x + shift) scale."""

    @abstractmethod
    def may_cross(self, box: Floats) -> bool:
        """False only if the whole surface, within its bounds or not, misses the box's inside."""

    def samples(self, centred: bool) -> tuple[Floats, Floats]:
        """Points spread over the surface, and their normals.

        `centred` ones include the extremes of a round surface; the others avoid coincidences.
        """
        shares = (np.arange(7) + (0.5 if centred else 0.4371)) / 7
        lines = [np.unique(low + (high - low) * shares) for low, high in self.bounds]
        points = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, len(lines))
        for _ in range(8):
            distance, normal = self.offset(points)
            points = points - distance[:, None] * normal
        kept = np.abs(distance) < 1e-9 * np.ptp(self.bounds, axis=1).max() + 1e-300
        kept |= isinstance(self, Plane)
        return points[kept], normal[kept]


@dataclass(frozen=True, eq=False)
class Plane(Surface):
    """g = normal · (x - point), with a unit normal."""

    point: Floats
    normal: Floats

    def offset(self, points: Floats) -> tuple[Floats, Floats]:
        return (points - self.point) @ self.normal, np.broadcast_to(self.normal, points.shape)

    def extruded(self, low: float, high: float) -> "Plane":
        bounds = np.vstack([self.bounds, [low, high]])
        return Plane(bounds, np.append(self.point, low), np.append(self.normal, 0))

    def placed(self, shift: Floats, scale: float) -> "Plane":
        return Plane(
            (self.bounds + shift[:, None]) * scale, (self.point + shift) * scale, self.normal
        )

    def may_cross(self, box: Floats) -> bool:
        return abs(self.offset(box.mean(axis=1))[0]) < np.abs(self.normal) @ np.ptp(box, axis=1) / 2


@dataclass(frozen=True, eq=False)
class Round(Surface):
    """g = |S (x - centre)| - 1, where the symmetric S, `shrink`, maps it to the unit sphere.

    For a cylinder S has rank two, and S `axis` = 0. Otherwise `axis` is zero.
    """

    centre: Floats
    shrink: Floats
    axis: Floats

    def offset(self, points: Floats) -> tuple[Floats, Floats]:
        unit = (points - self.centre) @ self.shrink
        radius = np.linalg.norm(unit, axis=-1)
        gradient = unit @ self.shrink
        length = np.linalg.norm(gradient, axis=-1)
        central = radius < 1e-9
        length = np.where(central, 1, length)
        distance = np.where(central, -1 / self.shrink.max(), (radius - 1) * radius / length)
        return distance, gradient / length[..., None]

    def extruded(self, low: float, high: float) -> "Round":
        bounds, axis = np.vstack([self.bounds, [low, high]]), np.array([0, 0, high - low])
        return Round(bounds, np.append(self.centre, low), np.pad(self.shrink, (0, 1)), axis)

    def placed(self, shift: Floats, scale: float) -> "Round":
        bounds, centre = (self.bounds + shift[:, None]) * scale, (self.centre + shift) * scale
        return Round(bounds, centre, self.shrink / scale, self.axis * scale)

    def may_cross(self, box: Floats) -> bool:
        radius = np.linalg.norm((box.mean(axis=1) - self.centre) @ self.shrink)
        return bool(abs(radius - 1) < np.linalg.norm(np.abs(self.shrink) @ np.ptp(box, axis=1) / 2))

    def carry(self, points: Floats, other: "Round") -> Floats:
        """The affine map that takes this surface to another with the least turn."""
        relative = points - self.centre
        unit, along = relative @ self.shrink, 0 * relative
        if self.axis.any():
            old, new = (axis / np.linalg.norm(axis) for axis in (self.axis, other.axis))
            unit = unit - np.outer(unit @ new, old + new) / (1 + old @ new)
            along = np.outer(relative @ self.axis / (self.axis @ self.axis), other.axis)
        return other.centre + unit @ np.linalg.pinv(other.shrink, 1e-9) + along


def axis_plane(bounds: Floats, axis: int, position: float) -> Plane:
    """The section of a box where one coordinate has this value."""
    flat = np.array(bounds, float)
    flat[axis] = position
    return Plane(flat, flat[:, 0], np.eye(len(flat))[axis])
