"""The picture of a sensitivity analysis: each output's distribution beside its indices."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from latentno.analysis.design.sobol import Sensitivity

_DARK, _LIGHT = "#1f66ad", "#9cc3e6"
MOST_ROWS = 12


def draw_sensitivity(result: Sensitivity) -> Figure:
    names = list(result.values)[:MOST_ROWS]
    height = max(2.6, 1 + 0.36 * len(result.first[names[0]]))
    figure = Figure((10, height * len(names)), layout="constrained")
    for name, (left, right) in zip(
        names, figure.subplots(len(names), 2, squeeze=False), strict=True
    ):
        _draw_distribution(left, result.values[name], result.times)
        left.set_title(f"{name} under the priors", loc="left", parse_math=False)
        _draw_indices(right, result, name)
        for axes in (left, right):
            axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_distribution(axes: Axes, values: NDArray, times: NDArray) -> None:
    if values.shape[1] == 1:
        low, high = np.quantile(values, [0.001, 0.999])
        margin = 0.01 * (abs(low) or 1) if high - low <= 1e-6 * abs(low) else 0
        axes.hist(values[:, 0], 60, range=(low - margin, high + margin), color=_LIGHT)
        axes.set(yticks=[], ylabel="frequency")
        return
    bands = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], 0)
    axes.fill_between(times, bands[0], bands[4], color=_LIGHT, alpha=0.5, label="90% of samples")
    axes.fill_between(times, bands[1], bands[3], color=_LIGHT, label="50%")
    axes.plot(times, bands[2], color=_DARK, label="median")
    axes.set(xlabel="t")
    axes.legend(frameon=False)


def _draw_indices(axes: Axes, result: Sensitivity, name: str) -> None:
    inputs = sorted(result.total[name], key=result.total[name].__getitem__)
    if np.isnan(result.total[name][inputs[0]]):
        axes.text(0.5, 0.5, "It does not vary.", ha="center")
        axes.set_axis_off()
        return
    rows = np.arange(len(inputs))
    for label, indices, intervals, shift, colour in (
        ("total", result.total, result.total_interval, 0.2, _DARK),
        ("first order", result.first, result.first_interval, -0.2, _LIGHT),
    ):
        halves = [np.ptp(intervals[name][key]) / 2 for key in inputs]
        widths = [indices[name][key] for key in inputs]
        axes.barh(rows + shift, widths, 0.4, xerr=halves, color=colour, label=label)
    axes.set_yticks(rows, inputs)
    axes.set_xlim(0, 1.02)
    axes.set_title("Share of the variance, with 95% intervals", loc="left")
    axes.legend(frameon=False, loc="lower right")
