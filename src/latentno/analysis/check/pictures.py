"""Pictures of a prediction beside its reference."""

import io
from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from numpy.typing import NDArray

from latentno.analysis.pictures.field import (
    colour_scale,
    draw_curve,
    limits_of,
    paint_field,
    views_of,
    without_spikes,
)
from latentno.analysis.pictures.scene import Scene, aspect
from latentno.analysis.pictures.sheet import Row, add_colour_bar, rows_for, sheet
from latentno.analysis.pictures.skin import skin_of
from latentno.problem.domain.mesh import Mesh

Arrays = Mapping[str, NDArray]
_PLOT: Row = (3, 0.95)
_OUTPUTS: Row = (3, 0.7)


def as_png(figure: Figure, dpi: int = 90) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def comparison(
    coordinates: Arrays,
    predictions: Arrays,
    references: Arrays,
    title: str,
    mesh: Mesh | None = None,
) -> Figure:
    """Prediction, reference and error of one sample: at all times in 1-D, else at the last.

    Fields are on the grid of `coordinates`, or at the vertices of `mesh`. Outputs and lumped
    unknowns are drawn below them. A steady problem's arrays may keep a time axis of length one.
    """
    times = coordinates.get("t")
    grid = {} if mesh else {axis: coordinates[axis] for axis in "xyz" if axis in coordinates}
    shape = (mesh.vertex_count,) if mesh else tuple(map(len, grid.values()))
    count = 1 if times is None else len(times)
    fields, outputs = {}, {}
    for name, reference in references.items():
        pair = np.stack([np.ravel(predictions[name]), np.ravel(reference)])
        if np.size(reference) == count:
            outputs[name] = pair
        else:
            fields[name] = pair.reshape(2, count, *shape)
    if mesh and mesh.dimension == 1 and count > 1:
        order = np.argsort(mesh.vertices[:, 0])
        grid, mesh = {"x": mesh.vertices[order, 0]}, None
        fields = {name: pair[..., order] for name, pair in fields.items()}
    if times is not None and len(grid) == 1 and count > 1:
        grid = {"t": times, **grid}
    else:
        fields = {name: pair[:, -1] for name, pair in fields.items()}
        title += "" if times is None else f", t = {times[-1]:.4g}"

    rows = [_PLOT]
    if mesh and mesh.dimension > 1:
        rows = rows_for(3, aspect(mesh.points)) * (mesh.dimension - 1)
    below = [_OUTPUTS] * -(-len(outputs) // 3) if count > 1 else [(1, 0.022 * len(outputs))]
    figure, listed = sheet(rows * len(fields) + below * bool(outputs), title)
    panels = iter(listed)
    for name, pair in fields.items():
        if mesh:
            _on_mesh(panels, mesh, name, pair)
        else:
            _on_grid(panels, grid, name, pair)
    if outputs:
        _draw_outputs(panels, times if count > 1 else None, outputs)
    for panel in panels:
        panel.remove()
    return figure


def _three(
    name: str, pair: NDArray, seen: NDArray | slice = np.s_[:]
) -> list[tuple[str, NDArray, ScalarMappable]]:
    """The title, the values and the colours of each panel. The `seen` points set the colours."""
    error, limits = pair[0] - pair[1], limits_of(pair[:, seen])
    largest = limits_of(np.abs(error[seen]))[1]
    return [
        (f"{name}: prediction", pair[0], colour_scale("viridis", limits)),
        (f"{name}: reference", pair[1], colour_scale("viridis", limits)),
        (f"{name}: error", error, colour_scale("RdBu_r", (-largest, largest))),
    ]


def _on_mesh(panels: Iterator[Axes], mesh: Mesh, name: str, pair: NDArray) -> None:
    seen = without_spikes(mesh, pair[1])
    name += "" if seen.all() else ", peaks cut"
    for words, part, view in views_of(mesh, pair[1]):
        scene = None
        for title, values, scale in _three(name, pair, seen):
            panel = next(panels)
            panel.set_title(f"{title}\n{words}".strip(), fontsize=10 if words else None)
            if mesh.dimension == 1:
                draw_curve(panel, mesh, values)
            else:
                scene = scene or Scene(skin_of(part), panel, view)
                paint_field(panel, scene, values, scale)
                add_colour_bar(panel, scale)


def _on_grid(panels: Iterator[Axes], grid: Arrays, name: str, pair: NDArray) -> None:
    """Of three space axes, the layer in z over which the reference varies most."""
    where = ""
    if len(grid) == 3:
        layer = int(np.ma.masked_invalid(pair[1]).std((0, 1)).argmax())
        where, pair = f", z = {grid['z'][layer]:.4g}", pair[..., layer]
    (across, first), *others = grid.items()
    for title, values, scale in _three(name, pair):
        panel = next(panels)
        panel.set(title=title + where, xlabel=across)
        if others:
            up, second = others[0]
            panel.pcolormesh(first, second, values.T, cmap=scale.cmap).set_clim(*scale.get_clim())
            panel.set_ylabel(up)
            add_colour_bar(panel, scale)
        else:
            panel.plot(first, values)


def _draw_outputs(panels: Iterator[Axes], times: NDArray | None, outputs: Arrays) -> None:
    """Curves over time, or for one time a table."""
    if times is None:
        panel = next(panels)
        panel.set_axis_off()
        cells = [[n, f"{a:.6g}", f"{b:.6g}", f"{a - b:.2g}"] for n, ((a,), (b,)) in outputs.items()]
        header = ["", "prediction", "reference", "error"]
        table = panel.table(
            cells, colLabels=header, loc="center", edges="horizontal", colLoc="right"
        )
        for cell in table.get_celld().values():
            cell.set_height(0.26 * panel.figure.dpi / panel.bbox.height)
        return
    for name, (prediction, reference) in outputs.items():
        panel = next(panels)
        panel.plot(times, reference, color="0.7", linewidth=4, label="reference")
        panel.plot(times, prediction, color="C0", linewidth=1.2, label="prediction")
        panel.set(title=name, xlabel="t")
        panel.ticklabel_format(useOffset=False, scilimits=(-3, 4))
        panel.legend(frameon=False, fontsize=8)
