"""Panels of a given shape, laid out in inches. A layout engine would double the time to draw."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

WIDTH = 12.0
# Room around a panel: for its y axis, its colour bar, its title and its x axis.
_LEFT, _RIGHT, _TOP, _BOTTOM = 0.7, 0.85, 0.35, 0.5
_HEADING, _TALLEST = 0.45, 4.6
# A shape with less height than this for its width gets a row to itself.
_SLENDER = 0.36

# The number of panels in a row, and their height over their width.
Row = tuple[int, float]


def rows_for(count: int, aspect: float) -> list[Row]:
    """Side by side, or one above the other if they are slender."""
    return [(1, aspect)] * count if aspect < _SLENDER else [(count, aspect)]


def sheet(rows: Sequence[Row], title: str, width: float = WIDTH) -> tuple[Figure, list[Axes]]:
    """A figure, and its panels in reading order."""
    boxes, top = [], _HEADING if title else 0.0
    for count, aspect in rows:
        across = width / count - _LEFT - _RIGHT
        height = min(max(across * aspect, 0.5), _TALLEST)
        top += _TOP + height
        boxes += [(_LEFT + i * width / count, top, across, height) for i in range(count)]
        top += _BOTTOM
    figure = Figure(figsize=(width, top))
    figure.suptitle(title, y=1 - 0.12 / top, parse_math=False)
    return figure, [
        figure.add_axes((left / width, 1 - bottom / top, across / width, height / top))
        for left, bottom, across, height in boxes
    ]


def add_colour_bar(panel: Axes, scale: ScalarMappable) -> None:
    """To the right of the panel, as high as the room that the panel was given."""
    box, inch = panel.get_position(original=True), 1 / panel.figure.bbox.width * panel.figure.dpi
    right = panel.get_position().x1
    place = panel.figure.add_axes((right + 0.1 * inch, box.y0, 0.12 * inch, box.height))
    panel.figure.colorbar(scale, cax=place)
    place.ticklabel_format(useOffset=False, scilimits=(-3, 4))
    place.yaxis.get_offset_text().set_horizontalalignment("left")
