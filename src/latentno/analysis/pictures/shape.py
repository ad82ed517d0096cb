"""A mesh, with its regions and its faces in colour."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from latentno.analysis.pictures.scene import ABOVE, VIEW_NAMES, Scene, aspect
from latentno.analysis.pictures.sheet import rows_for, sheet
from latentno.analysis.pictures.skin import Skin, cut_open, skin_of
from latentno.problem.domain.cells import Floats, Indices
from latentno.problem.domain.mesh import Facets, Mesh

_REST = "rest"
_GREY = (0.62, 0.62, 0.62)
_SIDES = [f"{axis}_{end}" for axis in "xyz" for end in ("min", "max")]
# A legend lists this many names, and then says how many more there are.
_LISTED = 20
# The share of the figure's width that is added on the right for the legends.
_LEGEND_ROOM = 0.08


def shape_picture(mesh: Mesh, title: str, faces: Iterable[str] | None = None) -> Figure:
    """`faces` are those to colour; "rest" is what the others leave. By default they are the
    faces with names of their own or, if there are none, the sides of the bounding box."""
    if faces is None:
        faces = [name for name in mesh.faces if name not in _SIDES] or list(mesh.faces)
    shown = _facets_by_name(mesh, list(faces))
    sizes = " × ".join(f"{size:.4g}" for size in np.ptp(mesh.points, axis=0))
    title = f"{title}: {mesh.cell_count:,} cells, {sizes}"
    if mesh.dimension == 3:
        return _solid(mesh, shown, title)
    ratio = 0.08 if mesh.dimension == 1 else aspect(mesh.points)
    figure, (panel,) = sheet(rows_for(1, ratio), title, 12 if ratio < 0.5 else 8)
    _make_room([panel])
    regions, colours = _palette(mesh.region_names, pale=True), _palette(list(shown))
    (_draw_line if mesh.dimension == 1 else _draw_plane)(panel, mesh, regions, shown, colours)
    _legend(panel, {"regions": (mesh.region_names, regions), "faces": (list(shown), colours)})
    return figure


def _facets_by_name(mesh: Mesh, names: Sequence[str]) -> dict[str, Indices]:
    """Rows (block, cell, local facet). `rest` comes last, if anything is left for it."""
    shown = {name: mesh.faces[name] for name in names if len(mesh.faces.get(name, ()))}
    outer = np.stack(mesh.boundary, 1)
    left = outer[_labels(mesh, outer, shown) < 0]
    return shown | ({_REST: left} if len(left) and _REST not in shown else {})


def _labels(mesh: Mesh, rows: Indices, faces: Mapping[str, Indices]) -> Indices:
    """The number of the face that each facet is in, or -1. Of two faces, the smaller shows."""
    labels = np.full((mesh.cell_count, 6), -1)
    for number, own in sorted(enumerate(faces.values()), key=lambda face: -len(face[1])):
        labels[mesh.cell_numbers(own[:, 0], own[:, 1]), own[:, 2]] = number
    return labels[mesh.cell_numbers(rows[:, 0], rows[:, 1]), rows[:, 2]]


def _palette(names: Sequence[str], *, pale: bool = False) -> Floats:
    """[name, rgb], and one more row, grey, for the label -1."""
    table = colormaps["tab20"](np.arange(20))[:, :3]
    strong, light = (np.delete(table[start::2], 7, axis=0) for start in (0, 1))
    cycle = np.vstack([light, strong] if pale else [strong, light])
    colours = np.vstack([cycle[np.arange(len(names)) % len(cycle)], _GREY])
    colours[:-1][np.array([name == _REST for name in names], bool)] = _GREY
    return colours


def _draw_line(
    panel: Axes, mesh: Mesh, regions: Floats, faces: Mapping[str, Indices], colours: Floats
) -> None:
    skin = skin_of(mesh)
    ends = np.pad(mesh.points[skin.simplices], ((0, 0), (0, 0), (0, 1)))
    panel.add_collection(LineCollection(list(ends), colors=regions[skin.regions], linewidths=18))
    panel.plot(mesh.vertices[:, 0], 0 * mesh.vertices[:, 0], "|", color="0.3", ms=18, mew=0.5)
    for rows, colour in zip(faces.values(), colours, strict=False):
        x = mesh.points[mesh.facet_nodes(Facets(*rows.T))[:, 0], 0]
        panel.plot(x, 0 * x, "|", color=colour, ms=34, mew=4)
    panel.set(xlabel="x", yticks=[])
    panel.spines[["left", "right", "top"]].set_visible(False)


def _draw_plane(
    panel: Axes, mesh: Mesh, regions: Floats, faces: Mapping[str, Indices], colours: Floats
) -> None:
    scene = Scene(skin_of(mesh), panel)
    scene.paint(panel, regions[scene.skin.regions[scene.patches]], with_edges=True)
    for number, rows in enumerate(faces.values()):
        own = rows[_labels(mesh, rows, faces) == number]
        curves = mesh.points[mesh.facet_nodes(Facets(*own.T))[:, [0, 2, 1]]]
        lines = LineCollection(list(curves), color=colours[number], linewidths=3, capstyle="round")
        panel.add_collection(lines, autolim=False).set_clip_on(False)


def _solid(mesh: Mesh, faces: Mapping[str, Indices], title: str) -> Figure:
    """Regions in the upper row, cut open too if one is wholly inside; faces in the lower."""
    skin = skin_of(mesh)
    views = [(words, skin, view) for view, words in VIEW_NAMES.items()]
    cut = _cut_through_hidden_region(skin)
    ratio = aspect(mesh.points)
    figure, panels = sheet([(2, ratio)] * (2 + bool(cut)), title)
    _make_room(panels)
    regions, colours = _palette(mesh.region_names, pale=True), _palette(list(faces))
    by_face = colours[_labels(mesh, skin.owners, faces)]
    for (words, _, view), upper, lower in zip(views, panels, panels[2:], strict=False):
        scene = Scene(skin, upper, view)
        scene.paint(upper, regions[skin.regions[scene.patches]], with_edges=True)
        scene.paint(lower, by_face[scene.patches])
        upper.set_title(f"regions, {words}")
        lower.set_title(f"faces, {words}")
    if cut:
        scene = Scene(cut, panels[4], ABOVE)
        scene.paint(panels[4], regions[cut.regions[scene.patches]], with_edges=True)
        panels[4].set_title("regions, cut open")
        panels[5].remove()
    _legend(panels[1], {"regions": (mesh.region_names, regions)})
    _legend(panels[3], {"faces": (list(faces), colours)})
    return figure


def _cut_through_hidden_region(skin: Skin) -> Skin | None:
    regions = np.concatenate([block.region for block in skin.mesh.blocks])
    hidden = np.setdiff1d(regions, skin.regions)
    if not hidden.size:
        return None
    middle = np.median(skin.mesh.centres()[regions == hidden[0]], axis=0)
    return skin_of(cut_open(skin.mesh, middle))


def _make_room(panels: Sequence[Axes]) -> None:
    for panel in panels:
        left, bottom, width, height = panel.get_position().bounds
        shrink = 1 - _LEGEND_ROOM
        panel.set_position((left * shrink, bottom, width * shrink, height))


def _legend(panel: Axes, groups: Mapping[str, tuple[Sequence[str], NDArray]]) -> None:
    """Beside the panel. Names are the user's, so they are never typeset as mathematics."""
    entries: list[tuple[str, Any]] = []
    for heading, (names, colours) in groups.items():
        more = [(f"and {len(names) - _LISTED} more", "none")] * (len(names) > _LISTED)
        listed = list(zip(names[:_LISTED], colours, strict=False))
        entries += [(f"{heading}:", "none"), *listed, *more] if names else []
    legend = panel.legend(
        [Patch(facecolor=colour) for _, colour in entries],
        [name for name, _ in entries],
        loc="center left",
        bbox_to_anchor=(1.02, 0.5),
        frameon=False,
        fontsize=9,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
