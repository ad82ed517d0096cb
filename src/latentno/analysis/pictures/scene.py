"""A two- or three-dimensional mesh as one view shows it, ready to be painted."""

import functools

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from latentno.analysis.pictures.raster import rasterise
from latentno.analysis.pictures.skin import Skin
from latentno.problem.domain.cells import Floats

# Elevation and azimuth of the eye, in degrees. Between them they see all six sides of a box.
View = tuple[float, float]
ABOVE: View = (28, -58)
BELOW: View = (-28, 122)
VIEW_NAMES = {ABOVE: "from above", BELOW: "from below and behind"}

# The direction of the lamp, as the eye has it: right, up, and towards the eye.
# Seen from below, a shape is lit from below.
_LAMP = np.array([-0.35, 0.55, 0.76])
_AMBIENT = 0.6
# Neighbouring pixels are parted by a line if their normals differ by more than about 35°.
_CREASE = 0.82
# Pixels are computed this many times finer than a picture of 100 dots an inch needs them.
_OVERSAMPLING = 2


def camera(view: View) -> Floats:
    """Rows: the unit vectors to the right, up, and towards the eye. The projection is parallel."""
    elevation, azimuth = np.radians(view)
    eye = np.append(np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)]), 0)
    eye[2] = np.sin(elevation)
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    return np.stack([right, np.cross(eye, right), eye])


def projected(points: Floats, view: View) -> Floats:
    """[point, (right, up, towards the eye)]. A plane mesh is seen from straight above."""
    return np.pad(points, ((0, 0), (0, 1))) if points.shape[1] == 2 else points @ camera(view).T


def aspect(points: Floats) -> float:
    """Height over width of the points' picture."""
    if points.shape[1] == 1:
        return 0.5
    sizes = [np.ptp(projected(points, view), axis=0) for view in VIEW_NAMES]
    return max(float(size[1] / size[0]) for size in sizes)


class Scene:
    """Made once for a size of panel, it takes any number of colourings."""

    def __init__(self, skin: Skin, panel: Axes, view: View = ABOVE) -> None:
        self.skin, self._view, self._solid = skin, view, skin.mesh.dimension == 3
        corners = projected(skin.mesh.points, view)[skin.curved]
        low, high = corners.min((0, 1))[:2], corners.max((0, 1))[:2]
        inches = np.array(panel.bbox.size) / panel.figure.dpi
        self._pixel = ((high - low) / inches).max() / (100 * _OVERSAMPLING)
        low = low - 2.01 * self._pixel
        counts = np.ceil((high - low) / self._pixel / _OVERSAMPLING + 1).astype(int) * _OVERSAMPLING
        self._extent = np.c_[low, low + counts * self._pixel].ravel()
        corners = (corners - np.append(low + self._pixel / 2, 0)) / self._pixel
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        self._normals = normals / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None]
        self._raster = rasterise(corners, (counts[1], counts[0]))

    @property
    def patches(self) -> NDArray:
        """[pixel]: the cell or facet that it sees."""
        return self.skin.patch[self._raster.triangle]

    def values(self, at_vertices: NDArray) -> Floats:
        """[pixel]: a field, interpolated linearly."""
        corners = self.skin.at_nodes(at_vertices)[self.skin.curved]
        return np.einsum("pi,pi->p", corners[self._raster.triangle], self._raster.weights)

    def paint(self, panel: Axes, colours: NDArray, *, with_edges: bool = False) -> None:
        """`colours` is [pixel, rgb]. A solid is lit by Lambert's law, and its creases drawn."""
        light = self._light
        if with_edges:
            light = light * np.where(_changes(self._raster.image(self.patches, -1)), 0.6, 1)
        image = self._raster.image(colours[:, :3].astype(np.float32), 1) * light[..., None]
        steps = range(_OVERSAMPLING)
        parts = [image[i::_OVERSAMPLING, j::_OVERSAMPLING] for i in steps for j in steps]
        averaged = (255 / len(parts) * np.sum(parts, axis=0)).astype(np.uint8)
        panel.imshow(averaged, origin="lower", extent=tuple(self._extent), interpolation="hanning")
        if self._solid:
            panel.set_axis_off()
            self._draw_compass(panel)
        else:
            panel.set(xlabel="x", ylabel="y")
            panel.spines[:].set_visible(False)

    @functools.cached_property
    def _light(self) -> NDArray:
        """[row, column]: the factor on each colour, which is small on outlines."""
        raster = self._raster
        lines = _changes(raster.image(self.skin.regions[self.patches], -1))
        if not self._solid:
            return np.where(lines, 0.25, 1).astype(np.float32)
        normals = raster.image(self._normals.astype(np.float32)[raster.triangle], 0)
        depth = raster.image(raster.depth, 0)
        # A surface that does not break off gains |n_xy| / n_z in depth from pixel to pixel.
        steepest = 3 / np.maximum(normals[..., 2], 1e-3)
        for here, beside in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
            both = normals[here][..., 2] * normals[beside][..., 2] > 0
            bent = np.einsum("rci,rci->rc", normals[here], normals[beside]) < _CREASE
            gap = np.abs(depth[here] - depth[beside]) > np.maximum(steepest[here], steepest[beside])
            lines[here] |= both & (bent | gap)
        lamp = _LAMP * [1, np.sign(self._view[0]), 1]
        lit = _AMBIENT + (1 - _AMBIENT) * np.maximum(self._normals @ lamp, 0) ** 0.7
        light = raster.image(np.minimum(lit, 1).astype(np.float32)[raster.triangle], 1)
        return np.where(lines, 0.25 * light, light)

    def _draw_compass(self, panel: Axes) -> None:
        """The directions of x, y and z, in the lower left corner."""
        for name, direction in zip("xyz", camera(self._view)[:2].T, strict=True):
            panel.annotate(
                name,
                (-0.04, 0),
                tuple(20 * direction),
                "axes fraction",
                "offset points",
                {"arrowstyle": "-", "color": "0.4", "shrinkA": 0, "shrinkB": 0, "linewidth": 0.8},
                annotation_clip=False,
                color="0.3",
                fontsize=8,
                ha="center",
                va="center",
            )


def _changes(labels: NDArray) -> NDArray:
    """Where a pixel's label differs from that below it or to its left."""
    changes = np.zeros(labels.shape, bool)
    changes[1:] = labels[1:] != labels[:-1]
    changes[:, 1:] |= labels[:, 1:] != labels[:, :-1]
    return changes
