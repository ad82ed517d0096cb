"""The check against the solver with which every training ends."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.analysis.check import metrics
from latentno.analysis.check.reference import Reference, solve_unseen
from latentno.analysis.uncertainty.bound import calibrate_uncertainty
from latentno.analysis.uncertainty.training_range import range_arrays
from latentno.discretisation.budget import Budget
from latentno.errors import warn
from latentno.inference.surrogate import Surrogate
from latentno.models.networks import parameter_count
from latentno.problem.problem import select
from latentno.recipes.default.survey import VALIDATION_STREAM

_MARCHING_TIMES = {1: 40, 2: 12, 3: 4}


@dataclass(frozen=True)
class Findings:
    result: dict[str, Any]
    # What the run stores beside the result.
    arrays: dict[str, NDArray]
    # The sample of median error: its prediction and its reference.
    typical: tuple[dict[str, NDArray], dict[str, NDArray]]


def reference_for(
    surrogate: Surrogate, limit: Budget | None = None, stream: int = VALIDATION_STREAM
) -> Reference:
    """On the default grid, and on to the horizon if the model marches."""
    problem = surrogate.problem
    times, stop = problem.grid["t"], problem.axes["t"].stop
    if surrogate.horizon > stop:
        later = np.linspace(stop, surrogate.horizon, 1 + _MARCHING_TIMES[len(problem.space)])
        times = np.concatenate([times, later[1:]])
    count = surrogate.operator.plan.settings.training.validation
    coordinates = problem.grid | {"t": times}
    return solve_unseen(problem, count, coordinates=coordinates, limit=limit, stream=stream)


def examine(surrogate: Surrogate, reference: Reference, calibrates: bool = True) -> Findings:
    """With `calibrates`, the arrays hold what predict needs to say how far it can be trusted."""
    predictions = surrogate.fields(reference.inputs, reference.coordinates)
    inside = len(surrogate.problem.grid["t"])
    pair = [select(fields, np.s_[:, :inside]) for fields in (predictions, reference.fields)]
    errors = metrics.errors_by_unknown(*pair)
    result = metrics.summary(errors) | {
        "residual": metrics.mean_squared_residual(surrogate, reference.inputs),
        "parameters": parameter_count(surrogate.network),
        "reference_error": reference.error if math.isfinite(reference.error) else None,
    }
    if len(reference.coordinates["t"]) > inside:
        later = [select(fields, np.s_[:, inside:]) for fields in (predictions, reference.fields)]
        marching = metrics.summary(metrics.errors_by_unknown(*later))
        result |= {"rel_l2_marching": marching["rel_l2"], "verdict_marching": marching["verdict"]}
    order = np.argsort(np.mean([error[1] for error in errors.values()], 0))
    median = order[len(order) // 2]
    arrays = {}
    if calibrates:
        arrays = calibrate_uncertainty(surrogate, reference, predictions)
        arrays |= range_arrays(surrogate.problem)
    return Findings(result, arrays, (select(pair[0], median), select(pair[1], median)))


def picture(surrogate: Surrogate, findings: Findings) -> bytes:
    from latentno.analysis.check.pictures import as_png, comparison

    error = metrics.summary(
        metrics.errors_by_unknown(*(select(fields, None) for fields in findings.typical))
    )
    title = f"The median of {findings.result['samples']} unseen inputs"
    title = title if surrogate.problem.inputs else "The one trajectory"
    title += f": error {100 * error['rel_l2_variation']:.2g}% of its variation"
    return as_png(comparison(surrogate.problem.grid, *findings.typical, title))


def warn_of(result: dict[str, Any]) -> None:
    if result["verdict"] == "poor":
        warn(
            f"this model is poor: its error is {result['rel_l2_variation']:.1%} of the solution's "
            "variation. Do not rely on it. Train for longer, narrow the priors, or cut a long "
            "time domain with --set model.windows=4."
        )
    elif result.get("verdict_marching") == "poor":
        warn(
            f"this model is poor past the time domain, with an error of "
            f"{result['rel_l2_marching']:.1%}. Train for longer, or lower training.horizon."
        )
    doubt = result.get("reference_error", 0)
    if doubt is None or doubt > max(2 * result["rel_l2_variation"], 3e-3):
        warn(
            "the solver did not converge on the test inputs"
            + (f" (it may be off by {doubt:.1%})" if doubt else "")
            + ", so the true error may be larger than the one reported."
        )
