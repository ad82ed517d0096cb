"""A picture of recovered inputs, and of how well they fit the measurements."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from latentno.analysis.calibration.posterior import Calibration
from latentno.inference.surrogate import Arrays
from latentno.problem.inputs import Input
from latentno.problem.priors import LogUniform, Uniform
from latentno.problem.problem import Problem

_COLUMNS = 3
_BAND = "±2 standard deviations"


def draw_calibration(problem: Problem, table: Arrays, result: Calibration) -> Figure:
    """A panel for each input, two if it is drawn as a map, then two for each measured result."""
    count = sum(1 + (len(f.axes) > 1) for f in problem.inputs.values()) + 2 * len(result.fitted)
    columns = 2 if count == 4 else _COLUMNS
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(4.4 * columns, 0.4 + 3.5 * rows), layout="constrained")
    panels = (figure.add_subplot(rows, columns, index + 1) for index in range(count))
    for name, field in problem.inputs.items():
        values, deviations = result.inputs[name][0], result.std[name][0]
        if len(field.axes) > 1:
            _draw_maps((next(panels), next(panels)), field, values, deviations)
        elif field.axes:
            _draw_curve(next(panels), field, values, deviations)
        else:
            _draw_scalar(next(panels), name, problem.priors[name], values, deviations)
    for name in result.fitted:
        _draw_fit((next(panels), next(panels)), problem, name, table, result)
    for panel in figure.axes:
        panel.title.set_fontsize("medium")
    if result.explained:
        figure.suptitle("Recovered inputs" + (": see the warnings" if result.doubts else ""))
    else:
        figure.suptitle("The model cannot explain these measurements", color="C3")
    return figure


def _draw_curve(panel: Axes, field: Input, values: NDArray, deviations: NDArray) -> None:
    ((axis, points),) = field.sensors.items()
    panel.plot(points, values, label="most probable")
    band = values - 2 * deviations, values + 2 * deviations
    panel.fill_between(points, *band, alpha=0.3, linewidth=0, label=_BAND)
    panel.set(title=field.name, xlabel=axis)
    panel.legend(fontsize="small")


def _draw_scalar(panel: Axes, name: str, prior: object, value: NDArray, deviation: NDArray) -> None:
    if isinstance(prior, Uniform):
        panel.axvspan(prior.low, prior.high, color="0.92", label="prior")
    if isinstance(prior, LogUniform):
        panel.set(xscale="log", xlim=(prior.low / 1.2, prior.high * 1.2))
        ticks = np.geomspace(prior.low, prior.high, 5)
        panel.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        panel.minorticks_off()
    panel.errorbar(value, 0, xerr=2 * deviation, fmt="o", capsize=5, label=_BAND)
    panel.set(title=f"{name} = {value:.6g}, standard deviation {deviation:.2g}", yticks=[])
    panel.legend(fontsize="small")


def _draw_maps(
    panels: tuple[Axes, Axes], field: Input, values: NDArray, deviations: NDArray
) -> None:
    """Over the first two axes, and along any others where the field is largest."""
    (across, first), (up, second), *others = field.sensors.items()
    peak = np.unravel_index(np.abs(values).argmax(), values.shape)[2:]
    where = "".join(f", {a} = {points[i]:.4g}" for (a, points), i in zip(others, peak, strict=True))
    for panel, array, suffix in zip(panels, (values, deviations), ("", "_std"), strict=True):
        colours = "magma" if suffix else "viridis"
        mesh = panel.pcolormesh(first, second, array[(..., *peak)].T, cmap=colours)
        panel.set(title=field.name + suffix + where, xlabel=across, ylabel=up)
        panel.figure.colorbar(mesh, ax=panel)


def _draw_fit(
    panels: tuple[Axes, Axes], problem: Problem, name: str, table: Arrays, result: Calibration
) -> None:
    measured, fitted = table[name], result.fitted[name]
    ends = np.nanmin(measured) - result.noise[name], np.nanmax(measured) + result.noise[name]
    panels[0].ticklabel_format(useOffset=False)
    panels[0].plot(ends, ends, "--", color="0.5", linewidth=1)
    panels[0].plot(measured, fitted, "o", markersize=3)
    title = (
        f"{name}: misfit {result.misfit[name]:.3g}, by the solver {result.solver_misfit[name]:.3g}"
    )
    panels[0].set(title=title, xlabel="measured", ylabel="fitted")

    scores = (measured - fitted) / table.get(f"{name}_std", result.noise[name])
    limit, title = max(3, np.nanmax(np.abs(scores))), f"{name}: misfit over noise"
    axes = problem.over.get(name, "" if problem.steady else "t")
    if len(axes) < 2:
        panels[1].axhline(0, linestyle="--", color="0.5", linewidth=1)
        panels[1].plot(table[axes] if axes else np.arange(len(scores)), scores, "o", markersize=4)
        panels[1].set(title=title, xlabel=axes or "row", ylim=(-1.1 * limit, 1.1 * limit))
        return
    across, up = "xy" if "y" in axes else "tx"
    dots = panels[1].scatter(
        table[across],
        table[up],
        22,
        scores,
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        edgecolors="0.6",
    )
    panels[1].set(title=title, xlabel=across, ylabel=up)
    panels[1].figure.colorbar(dots, ax=panels[1])
