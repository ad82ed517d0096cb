"""A field, given at the vertices of a mesh, on the real shape."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from latentno.analysis.pictures.scene import ABOVE, BELOW, VIEW_NAMES, Scene, View, aspect
from latentno.analysis.pictures.sheet import WIDTH, add_colour_bar, sheet
from latentno.analysis.pictures.skin import cut_open, skin_of
from latentno.problem.domain.mesh import Mesh

Limits = tuple[float, float]
# A solid is cut open if its surface shows less than this share of a field's range.
_SHOWN = 0.5
# Cells below this share of the shape are too small to see; and the share of a field's range that
# the others must hold.
_VISIBLE, _SPIKE = 0.02, 0.02


def field_picture(mesh: Mesh, values: NDArray, name: str, title: str = "") -> Figure:
    """A solid is shown from two sides."""
    shown, ratio = views_of(mesh, values), aspect(mesh.points)
    width = WIDTH if len(shown) > 1 or ratio < 0.45 else 0.6 * WIDTH
    figure, panels = sheet([(len(shown), ratio)], title, width)
    for panel, (words, part, view) in zip(panels, shown, strict=True):
        scale = draw_field(panel, part, values, view=view)
        panel.set_title(f"{name}, {words}" if words else name)
    if mesh.dimension > 1:
        add_colour_bar(panel, scale)
    return figure


def views_of(mesh: Mesh, values: NDArray) -> list[tuple[str, Mesh, View]]:
    """The views that show a field: words for each, the part of the mesh, and the eye."""
    if mesh.dimension < 3:
        return [("", mesh, ABOVE)]
    outer = values[skin_of(mesh).simplices]
    if np.ptp(outer) >= _SHOWN * np.ptp(values):
        return [(words, mesh, view) for view, words in VIEW_NAMES.items()]
    peak = mesh.vertices[np.abs(values - outer.mean()).argmax()]
    cut = f"cut at y = {peak[1]:.3g}", cut_open(mesh, peak), ABOVE
    return [cut, (VIEW_NAMES[BELOW], mesh, BELOW)]


def without_spikes(mesh: Mesh, values: NDArray) -> NDArray:
    """[vertex]: all, unless nearly the whole range lies in cells too small to see, as that of the
    pressure does in the corners of a driven lid."""
    seen = np.zeros(len(values), bool)
    if mesh.dimension == 2:
        corners = skin_of(mesh).simplices
        sizes = np.ptp(mesh.points[corners], axis=1).max(1)
        seen[corners[sizes > _VISIBLE * np.ptp(mesh.points, axis=0).max()]] = True
    has_spikes = seen.any() and np.ptp(values[seen]) < _SPIKE * np.ptp(values)
    return seen if has_spikes else np.ones(len(values), bool)


def draw_field(
    panel: Axes,
    mesh: Mesh,
    values: NDArray,
    *,
    colours: str = "viridis",
    limits: Limits | None = None,
    view: View = ABOVE,
) -> ScalarMappable:
    """In colour, or in one dimension as a curve. Returns the scale, for a colour bar."""
    scale = colour_scale(colours, limits or limits_of(values))
    skin = skin_of(mesh)
    if mesh.dimension == 1:
        draw_curve(panel, mesh, values)
    else:
        paint_field(panel, Scene(skin, panel, view), values, scale)
    return scale


def draw_curve(panel: Axes, mesh: Mesh, values: NDArray) -> None:
    """Cell by cell, so that a gap in the shape stays one."""
    ends = skin_of(mesh).simplices
    gaps = np.full((len(ends), 1), np.nan)
    curve = np.c_[mesh.points[ends, 0], gaps].ravel(), np.c_[values[ends], gaps].ravel()
    panel.plot(*curve, solid_capstyle="round")
    panel.set_xlabel("x")


def paint_field(panel: Axes, scene: Scene, values: NDArray, scale: ScalarMappable) -> None:
    scene.paint(panel, scale.to_rgba(scene.values(values)))


def colour_scale(colours: str, limits: Limits) -> ScalarMappable:
    """A constant field takes the colour in the middle."""
    low, high = limits
    margin = 0 if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 1
    return ScalarMappable(Normalize(low - margin, high + margin), colours)


def limits_of(*fields: NDArray) -> Limits:
    """The least and the greatest of the finite values."""
    finite = np.concatenate([values[np.isfinite(values)] for values in fields])
    return (float(finite.min()), float(finite.max())) if finite.size else (0, 0)
