"""How well the error bound and the standard deviation match true errors."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter
from numpy.typing import NDArray
from scipy.special import ndtri

from latentno.analysis.check import metrics
from latentno.analysis.check.reference import Reference
from latentno.analysis.uncertainty.bound import Uncertainty, random_entries
from latentno.discretisation.where import Where
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.problem.problem import select

_LEVELS = np.linspace(0.02, 0.99, 40)
_POINTS = 200_000


def bounds_and_errors(
    surrogate: Surrogate, uncertainty: Uncertainty, reference: Reference, times: slice
) -> tuple[NDArray, NDArray, dict[str, NDArray]]:
    """At some of the reference's times: each sample's bound, the error that it is to bound, and
    for each result some errors in units of their standard deviation. The reference shares the
    model's mesh, if there is one, so the mesh's own error is left out of all three."""
    whole = Where.of(surrogate.problem, reference.where)
    where, exact = whole.with_times(whole.times[times]), select(reference.fields, np.s_[:, times])
    fields = select(surrogate.fields(reference.inputs, whole), np.s_[:, times])
    results, scores = uncertainty(reference.inputs, where, fields, counts_shared=False), {}
    for name, values in fields.items():
        chosen = random_entries(values, where, name, _POINTS)
        deviation, error = results[f"{name}_std"].flat[chosen], (values - exact[name]).flat[chosen]
        # Points that a condition pins have no error to speak of.
        free = deviation > 1e-3 * np.median(deviation)
        scores[name] = np.abs(error[free]) / deviation[free]
    errors = np.max([e[0] for e in metrics.errors_by_unknown(fields, exact, where).values()], 0)
    return results["error_bound"], errors, scores


def draw_uncertainty(
    surrogate: Surrogate, check_arrays: Arrays, reference: Reference
) -> Figure | None:
    """For solver runs that the calibration has not seen. None if there was no calibration."""
    if not Uncertainty.is_in(check_arrays):
        return None
    inside = slice(len(surrogate.problem.grid.get("t", [0])))
    uncertainty = Uncertainty(surrogate, check_arrays)
    bounds, errors, scores = bounds_and_errors(surrogate, uncertainty, reference, inside)
    drawn = np.isfinite(bounds) & (bounds > 0) & (errors > 0)
    if not drawn.any():
        return None
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw_bounds(left, bounds[drawn], errors[drawn])
    left.set_title(
        f"The bound covers {(errors <= bounds).sum()} of {len(errors)}; "
        f"median ratio {np.median(bounds[drawn] / errors[drawn]):.2g}"
    )
    _draw_deviations(right, scores)
    return figure


def _draw_bounds(panel: Axes, bounds: NDArray, errors: NDArray) -> None:
    limits = min(bounds.min(), errors.min()) / 1.5, max(bounds.max(), errors.max()) * 1.5
    limits = min(limits[0], limits[1] / 12), limits[1]
    covered = errors <= bounds
    panel.plot(limits, limits, "--", color="0.5", linewidth=1, label="bound = error")
    panel.plot(errors[covered], bounds[covered], "o", markersize=4, alpha=0.7, label="covered")
    if not covered.all():
        panel.plot(errors[~covered], bounds[~covered], "x", color="C3", label="not covered")
    panel.set(xscale="log", yscale="log", xlim=limits, ylim=limits)
    panel.set(xlabel="true relative L2 error", ylabel="error_bound")
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_minor_formatter(NullFormatter())
    panel.legend(loc="lower right")


def _draw_deviations(panel: Axes, scores: dict[str, NDArray]) -> None:
    panel.plot([0, 1], [0, 1], "--", color="0.5", linewidth=1, label="normal errors")
    for name, values in scores.items():
        held = np.searchsorted(np.sort(values), ndtri((1 + _LEVELS) / 2)) / max(len(values), 1)
        within = (values <= 2).sum() / max(len(values), 1)
        panel.plot(_LEVELS, held, label=f"{name}_std: {within:.1%} within 2 deviations")
    panel.set(xlim=(0, 1), ylim=(0, 1.02), title="Pointwise intervals")
    panel.set(xlabel="share that an interval should hold", ylabel="share of errors that it holds")
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    panel.legend(loc="upper left")
