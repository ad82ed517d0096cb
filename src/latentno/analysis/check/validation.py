"""The check against the solver with which every training ends."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.analysis.check import metrics
from latentno.analysis.check.reference import VALIDATION_STREAM, Reference, solve_unseen
from latentno.analysis.uncertainty.bound import calibrate_uncertainty
from latentno.analysis.uncertainty.training_range import range_arrays
from latentno.discretisation.base import Arrays, Discretisation
from latentno.discretisation.budget import Budget
from latentno.discretisation.where import Where
from latentno.errors import warn
from latentno.inference.surrogate import Surrogate
from latentno.models.networks import parameter_count
from latentno.models.settings import TrainingSettings
from latentno.problem.problem import Problem, joined, sample_count, select

# A sample with this error, relative to its variation, has missed what happens.
_MISSED = 0.9


@dataclass(frozen=True)
class Findings:
    """What a comparison with the solver showed."""

    result: dict[str, Any]
    # What the run stores beside the result.
    arrays: dict[str, NDArray]
    # The sample of median error: its prediction, its reference and its inputs, and their places.
    typical: tuple[dict[str, NDArray], dict[str, NDArray]]
    inputs: dict[str, NDArray]
    where: Where


def reference_for(
    surrogate: Surrogate, limit: Budget | None = None, stream: int = VALIDATION_STREAM
) -> Reference:
    training = surrogate.operator.plan.settings.training
    return reference_on(surrogate.discretisation, training, limit, stream=stream)


def reference_on(
    discretisation: Discretisation,
    training: TrainingSettings,
    limit: Budget | None = None,
    until: float = math.inf,
    stream: int = VALIDATION_STREAM,
) -> Reference:
    """Over the whole domain at the default times, and on to the horizon if the model marches."""
    where = discretisation.throughout(discretisation.where())
    time = discretisation.problem.axes.get("t")
    if time and training.horizon is not None and training.horizon > time.stop:
        later = np.linspace(time.stop, training.horizon, 1 + discretisation.effort.marching_times)
        where = where.with_times(np.concatenate([where.times, later[1:]]))
    count = training.validation
    return solve_unseen(
        discretisation, count, coordinates=where, limit=limit, until=until, stream=stream
    )


def examine(surrogate: Surrogate, reference: Reference, calibrates: bool = True) -> Findings:
    """With `calibrates`, the arrays hold what predict needs to say how far it can be trusted."""
    problem, shared = surrogate.problem, surrogate.discretisation.errors
    where = Where.of(problem, reference.where)
    predictions = surrogate.fields(reference.inputs, where)
    inside = 1 if where.steady else len(problem.grid["t"])
    pair = [select(fields, np.s_[:, :inside]) for fields in (predictions, reference.fields)]
    errors = metrics.errors_by_unknown(pair[0], pair[1], where)
    result = metrics.summary(errors) | metrics.output_errors(pair[0], pair[1], where)
    result |= {
        "residual": metrics.mean_squared_residual(surrogate, reference.inputs),
        "parameters": parameter_count(surrogate.network),
        "reference_error": metrics.finite_or_none(reference.error),
    }
    worst = metrics.worst_error(errors, shared)
    if events := reference.events:
        predicted = surrogate.fields(events.inputs, events.where)
        both = [joined([pair[0], predicted], 1), joined([pair[1], events.fields], 1)]
        with_events = metrics.errors_by_unknown(both[0], both[1], where)
        result["rel_l2_events"] = metrics.worst_error(with_events)
        worst = float(np.max([worst, metrics.worst_error(with_events, shared)]))
        # A mean over many samples could hide the few whose pulse is missed altogether.
        if any((error[1] > _MISSED).any() for error in with_events.values()):
            worst = max(worst, metrics.POOR)
    doubt = reference.error
    if shared:
        of_mesh = float(np.max([shared.get(name, 0.0) for name in problem.unknowns]))
        result["mesh_error"] = metrics.finite_or_none(of_mesh)
        if by_output := {n: e for n, e in shared.items() if n in problem.outputs}:
            result["mesh_error_by_output"] = {
                name: metrics.finite_or_none(error) for name, error in by_output.items()
            }
        doubt = doubt if math.isfinite(of_mesh) else math.inf
    result["verdict"] = metrics.verdict(worst, doubt) if math.isfinite(doubt) else "unknown"
    if reference.unsolved:
        result["unsolved"] = _described(problem, reference.unsolved)
    if len(where.times) > inside:
        later = [select(fields, np.s_[:, inside:]) for fields in (predictions, reference.fields)]
        marching = metrics.summary(metrics.errors_by_unknown(later[0], later[1], where))
        result |= {"rel_l2_marching": marching["rel_l2"], "verdict_marching": marching["verdict"]}
    order = np.argsort(np.mean([error[1] for error in errors.values()], 0))
    median = order[len(order) // 2]
    arrays = {}
    if calibrates:
        arrays = calibrate_uncertainty(surrogate, reference, predictions) | range_arrays(problem)
    typical = select(pair[0], median), select(pair[1], median)
    shown = where.with_times(where.times[:inside])
    return Findings(result, arrays, typical, select(reference.inputs, median), shown)


def _described(problem: Problem, inputs: Arrays) -> list[str]:
    """Each sample, by its scalar inputs."""
    scalars = [name for name, field in problem.inputs.items() if not field.axes]
    return [
        ", ".join(f"{name} = {inputs[name][row]:.4g}" for name in scalars) or "a draw of the fields"
        for row in range(sample_count(inputs))
    ]


def picture(surrogate: Surrogate, findings: Findings) -> bytes:
    from latentno.analysis.check.pictures import as_png, comparison

    where, mesh = findings.where, surrogate.discretisation.mesh
    predicted, exact = (select(fields, None) for fields in findings.typical)
    error = metrics.summary(metrics.errors_by_unknown(predicted, exact, where))
    title = f"The median of {findings.result['samples']} unseen inputs"
    title = title if surrogate.problem.inputs else "The one solution"
    title += f": error {100 * error['rel_l2_variation']:.2g}% of its variation"
    shown = [select(where.public(fields), 0) for fields in (predicted, exact)]
    coordinates = {key: values for key, values in where.items() if key != "points"}
    if mesh is None:
        return as_png(comparison(coordinates, shown[0], shown[1], title))
    shape = {name: float(findings.inputs[name]) for name in surrogate.problem.domain.shape_inputs}
    return as_png(
        comparison(coordinates, shown[0], shown[1], title, mesh.moved(shape) if shape else mesh)
    )


def warn_of(result: dict[str, Any]) -> None:
    """Everything in a check's result that is a reason to doubt the model."""
    error, of_mesh = result["rel_l2_variation"], result.get("mesh_error", 0)
    if of_mesh is None or of_mesh > metrics.GOOD:
        size = "is not known" if of_mesh is None else f"is about {of_mesh:.1%}"
        warn(
            f"the mesh's own error {size}, and a comparison on the same mesh does not show it. "
            "Set a smaller mesh.size, or give a finer mesh."
        )
    if result["verdict"] == "poor" and not (of_mesh or 0) > error:
        if (at_events := result.get("rel_l2_events", 0)) > 2 * error:
            warn(
                f"this model is poor: it misses a short pulse, where its error is {at_events:.1%} "
                "of the solution's variation. Do not rely on it. Train for longer, or shorten "
                "the time domain."
            )
        else:
            warn(
                f"this model is poor: its error is {error:.1%} of the solution's variation. "
                "Do not rely on it. Train for longer, or narrow the priors."
            )
    elif result.get("verdict_marching") == "poor":
        warn(
            f"this model is poor past the time domain, with an error of "
            f"{result['rel_l2_marching']:.1%}. Train for longer, or lower training.horizon."
        )
    elif poor := {
        name: error
        for name, error in result.get("rel_l2_by_output", {}).items()
        if error > metrics.POOR
    }:
        listed = ", ".join(f"{name} by {error:.1%}" for name, error in poor.items())
        warn(f"some outputs are off: {listed} of its size. Train for longer to rely on them.")
    doubt = result.get("reference_error", 0)
    is_unknown = result["verdict"] == "unknown" and of_mesh is not None
    if is_unknown or doubt is None or doubt > max(2 * error, 3e-3):
        warn(
            "the solver did not converge on the test inputs"
            + (f" (it may be off by {doubt:.1%})" if doubt else "")
            + ", so the true error may be larger than the one reported."
        )
    if unsolved := result.get("unsolved"):
        warn(
            f"the solver found no solution for {len(unsolved)} of the test inputs "
            f"({'; '.join(unsolved[:5])}), so the model is unchecked near them. Narrow the priors."
        )
