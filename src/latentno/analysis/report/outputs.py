"""The outputs and lumped unknowns of a model, beside the solver's."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from latentno.analysis.check import metrics
from latentno.analysis.check.reference import Reference
from latentno.analysis.report.cases import percent
from latentno.inference.surrogate import Arrays

_COLUMNS, _CURVES = 3, 6


def draw_outputs(predictions: Arrays, reference: Reference) -> Figure | None:
    """A panel for each result that is one number at a time. None if there is none."""
    where = reference.where
    names = [name for name in where.names if name not in where.fields]
    if not names:
        return None
    columns = min(max(len(names), 2), _COLUMNS)
    rows = math.ceil(len(names) / columns)
    figure = Figure(figsize=(11, 3.5 * rows), layout="constrained")
    for index, name in enumerate(names):
        panel = figure.add_subplot(rows, columns, index + 1)
        predicted, exact = predictions[name], reference.fields[name]
        if where.steady:
            _draw_pairs(panel, predicted[:, 0], exact[:, 0])
        else:
            _draw_histories(panel, where.times, predicted[:_CURVES], exact[:_CURVES])
        error = metrics.sample_errors(predicted[None], exact[None])[0, 0]
        panel.set_title(f"{name}: relative error {percent(error)}")
        panel.ticklabel_format(useOffset=False)
    return figure


def _draw_pairs(panel: Axes, predicted: NDArray, exact: NDArray) -> None:
    ends = np.array([exact.min(), exact.max()])
    panel.plot(ends, ends, "--", color="0.5", linewidth=1)
    panel.plot(exact, predicted, "o", markersize=4)
    panel.set(xlabel="solver", ylabel="surrogate")


def _draw_histories(panel: Axes, times: NDArray, predicted: NDArray, exact: NDArray) -> None:
    solved = panel.plot(times, exact.T, linewidth=3, alpha=0.45)
    dashed = panel.plot(times, predicted.T, "--", color="0.15", linewidth=1)
    panel.legend([solved[0], dashed[0]], ["solver", "surrogate"], fontsize="small")
    panel.set_xlabel("t")
