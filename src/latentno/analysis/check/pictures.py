"""Pictures of a prediction beside its reference."""

import io
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray


def as_png(figure: Figure, dpi: int = 90) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def comparison(
    coordinates: Mapping[str, NDArray],
    predictions: Mapping[str, NDArray],
    references: Mapping[str, NDArray],
    title: str,
) -> Figure:
    """One row for each unknown of one sample: all times in 1-D, else the last time."""
    rows = len(references)
    figure = Figure(figsize=(12, 0.5 + 3.1 * rows))
    # Fixed margins: a layout engine would double the time that drawing takes.
    figure.subplots_adjust(0.06, 0.16 / rows, 0.96, 1 - 0.2 / rows, wspace=0.42, hspace=0.4)
    for panels, (name, reference) in zip(
        figure.subplots(rows, 3, squeeze=False), references.items(), strict=True
    ):
        where, plane, cut = _plane(coordinates, reference)
        prediction, reference = predictions[name][cut], reference[cut]
        limits = min(reference.min(), prediction.min()), max(reference.max(), prediction.max())
        error = prediction - reference
        largest = np.abs(error).max() or 1
        _draw(panels[0], plane, prediction, f"{name}: prediction", "viridis", limits)
        _draw(panels[1], plane, reference, f"{name}: reference", "viridis", limits)
        _draw(panels[2], plane, error, f"{name}: error", "RdBu_r", (-largest, largest))
    figure.suptitle(title + where)
    return figure


def _plane(
    coordinates: Mapping[str, NDArray], values: NDArray
) -> tuple[str, dict[str, NDArray], tuple]:
    """Words for the cut, the two axes that are drawn, and the index that makes the cut."""
    if len(coordinates) == 2:
        return "", dict(coordinates), ()
    where, plane = f", t = {coordinates['t'][-1]:.4g}", {a: coordinates[a] for a in "xy"}
    if len(coordinates) == 3:
        return where, plane, (-1,)
    layer = int(values[-1].std((0, 1)).argmax())
    return f"{where}, z = {coordinates['z'][layer]:.4g}", plane, (-1, ..., layer)


def _draw(
    panel: Axes,
    plane: Mapping[str, NDArray],
    values: NDArray,
    title: str,
    colours: str,
    limits: tuple[float, float],
) -> None:
    (across, first), (up, second) = plane.items()
    mesh = panel.pcolormesh(first, second, values.T, cmap=colours, vmin=limits[0], vmax=limits[1])
    panel.set(title=title, xlabel=across, ylabel=up)
    bar = panel.figure.colorbar(mesh, ax=panel)
    bar.ax.ticklabel_format(useOffset=False, scilimits=(-3, 4))
    bar.ax.yaxis.get_offset_text().set_horizontalalignment("left")
