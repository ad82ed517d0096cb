"""The report's own figures: the loss, the errors and the residual."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import NDArray

from latentno.analysis.check import metrics
from latentno.analysis.check.reference import Reference
from latentno.analysis.pictures.field import field_picture
from latentno.discretisation.where import residual_points
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.problem.domain.mesh import Mesh
from latentno.problem.problem import select

# What a logarithmic axis shows in place of zero.
_FLOOR = 1e-30


def _panels(rows: int = 1) -> tuple[Figure, NDArray]:
    figure = Figure(figsize=(11, 3.5 * rows), layout="constrained")
    return figure, figure.subplots(rows, 2, squeeze=False)


def draw_loss(history: Sequence[Sequence[float]]) -> Figure:
    steps, seconds, loss = np.array(history).T
    figure, (panels,) = _panels()
    for panel, across, label in zip(panels, (steps, seconds), ("step", "seconds"), strict=True):
        panel.semilogy(across, np.maximum(loss, _FLOOR), marker="." if len(loss) < 30 else "")
        panel.set(xlabel=label, ylabel="loss")
        panel.grid(alpha=0.25)
    return figure


def draw_errors(predictions: Arrays, reference: Reference, errors: NDArray) -> Figure:
    """`errors` has one value for each sample."""
    figure, ((ranked, beside),) = _panels()
    ranked.semilogy(1 + np.arange(len(errors)), 100 * np.maximum(np.sort(errors), 1e-9), ".")
    for level, verdict, colour in ((metrics.GOOD, "good", "C2"), (metrics.POOR, "poor", "C3")):
        side = "below" if verdict == "good" else "above"
        ranked.axhline(100 * level, color=colour, linestyle=":", label=f"{verdict} {side} this")
    ranked.set(title="Each sample", xlabel="rank", ylabel="error, % of the variation")
    ranked.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    _plain_ticks(ranked)
    ranked.legend()
    if reference.where.steady:
        _draw_by_unknown(beside, predictions, reference)
    else:
        _draw_in_time(beside, predictions, reference)
    beside.set_ylabel("error, % of the variation")
    return figure


def _draw_by_unknown(panel: Axes, predictions: Arrays, reference: Reference) -> None:
    errors = metrics.errors_by_unknown(predictions, reference.fields, reference.where)
    shares = [100 * np.maximum(error[1], 1e-9) for error in errors.values()]
    panel.boxplot(shares, tick_labels=list(errors), whis=(0, 100))
    panel.set(title="Each unknown: the median, the quartiles and the extremes", yscale="log")
    _plain_ticks(panel)


def _plain_ticks(panel: Axes) -> None:
    """On a logarithmic axis, 0.2 in place of 2 × 10⁻¹."""
    low, high = panel.get_ylim()
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    panel.yaxis.set_major_formatter("{x:g}")
    panel.yaxis.set_minor_formatter(NullFormatter())


def _draw_in_time(in_time: Axes, predictions: Arrays, reference: Reference) -> None:
    where = reference.where
    times, stop = where.times, where.problem.axes["t"].stop
    for name in where.problem.unknowns:
        weights = where.weights.ravel() if name in where.fields else np.ones(1)
        exact = reference.fields[name].reshape(-1, len(times), len(weights))
        mean = (exact @ weights).mean(1)[:, None, None]
        size = np.sqrt(((exact - mean) ** 2 @ weights).mean(1, keepdims=True))
        error = predictions[name].reshape(exact.shape) - exact
        shares = 100 * np.sqrt(error**2 @ weights) / np.where(size > 0, size, 1)
        low, middle, high = np.percentile(shares, [10, 50, 90], 0)
        (line,) = in_time.plot(times, middle, label=name)
        in_time.fill_between(times, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
    if times[-1] > stop:
        in_time.axvline(stop, color="grey", linestyle=":", label="end of the domain")
    in_time.set(title="In time: the median, and 10% to 90%", xlabel="t", ylim=(0, None))
    in_time.legend()


def draw_error_map(predictions: Arrays, reference: Reference, mesh: Mesh) -> Figure | None:
    """On the nominal shape: the root mean square, over samples and times, of the error of the
    field whose error is largest. None if there is no field."""
    where = reference.where
    errors = metrics.errors_by_unknown(predictions, reference.fields, where)
    name = max(where.fields, key=lambda name: errors[name][1].mean(), default=None)
    if name is None:
        return None
    error = np.sqrt(((predictions[name] - reference.fields[name]) ** 2).mean((0, 1)))
    return field_picture(mesh, error, f"error of {name}")


def draw_residual(surrogate: Surrogate, inputs: Arrays) -> Figure:
    """A row for each equation: the root mean square over samples and the axes not drawn."""
    points = residual_points(surrogate.problem)
    residuals = surrogate.residuals(select(inputs, slice(metrics.RESIDUAL_SAMPLES)), points)
    figure, rows = _panels(len(residuals))
    plane = "tx" if len(points) == 2 else "xy"
    for number, ((in_time, in_plane), residual) in enumerate(zip(rows, residuals, strict=True), 1):
        shape = (len(residual), *map(len, points.values()))
        squares = np.broadcast_to(residual.astype(float) ** 2, shape).mean(0)
        in_time.plot(points["t"], _root_mean(squares, list(points), "t"), marker=".")
        title = f"Equation {number}" if len(residuals) > 1 else "In time"
        in_time.set(title=title, xlabel="t", ylabel="root mean square", ylim=(0, None))
        _map(in_plane, {a: points[a] for a in plane}, _root_mean(squares, list(points), plane))
    return figure


def _root_mean(squares: NDArray, axes: list[str], kept: str) -> NDArray:
    return np.sqrt(squares.mean(tuple(i for i, axis in enumerate(axes) if axis not in kept)))


def _map(panel: Axes, plane: Arrays, values: NDArray) -> None:
    across, up = plane
    mesh = panel.pcolormesh(*plane.values(), values.T, cmap="magma", vmin=0)
    panel.set(title="Where it lies", xlabel=across, ylabel=up)
    panel.figure.colorbar(mesh, ax=panel, label="root mean square")
