"""The paper's measures of error, and the verdict drawn from them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.where import Where, residual_points
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.problem.problem import select

# The error, relative to the variation, up to which a model is good, and from which it is poor.
GOOD, POOR = 0.01, 0.05
RESIDUAL_SAMPLES = 8


def sample_errors(
    prediction: NDArray, reference: NDArray, weights: NDArray | None = None, components: int = 1
) -> NDArray:
    """[2, sample]: ‖p - r‖ / ‖r‖ and ‖p - r‖ / ‖r - mean r‖, where ‖v‖² = Σ w v².

    The `weights` w belong to the last axes. Points at which r is NaN do not count. With
    `components`, those lie along the second axis, and each has its own mean.
    """
    count, known = len(reference), ~np.isnan(reference)
    if weights is None and known.all():
        share = np.full((1, reference[0].size), 1 / reference[0].size)
    else:
        share = (known * (1.0 if weights is None else weights)).reshape(count, -1)
        share /= np.maximum(share.sum(1, keepdims=True), 1e-300)
        prediction, reference = np.where(known, prediction, 0), np.where(known, reference, 0)

    def norm(values: NDArray) -> NDArray:
        return np.sqrt(np.vecdot(values * values, share))

    reference = reference.reshape(count, -1).astype(float, copy=False)
    error, size = norm(prediction.reshape(reference.shape) - reference), norm(reference)
    # A reference that is zero, or constant, is judged by the next thing that has a size.
    size = np.where(size > 0, size, size.max() or 1)
    parts, shares = (v.reshape(len(v), components, -1) for v in (reference, share))
    means = np.vecdot(parts, shares) / np.maximum(shares.sum(2), 1e-300)
    variation = norm((parts - means[:, :, None]).reshape(count, -1))
    return np.stack([error / size, error / np.where(variation > 1e-9 * size, variation, size)])


def errors_by_unknown(
    predictions: Arrays, references: Arrays, where: Where | None = None
) -> dict[str, NDArray]:
    """With `where`, the norms take its weights, outputs are left out, and each component of a
    vector gets the whole vector's error: alone, one may be all but zero."""
    if where is None:
        return {name: sample_errors(predictions[name], references[name]) for name in references}
    weights = where.weights if where.at_vertices else None
    errors = {
        name: sample_errors(predictions[name], exact, weights if name in where.fields else None)
        for name, exact in references.items()
        if name in where.problem.unknowns
    }
    for vector in where.vectors:
        if len(names := [name for name in vector if name in errors]) > 1:
            found, exact = (np.stack([v[n] for n in names], 1) for v in (predictions, references))
            errors |= dict.fromkeys(names, sample_errors(found, exact, weights, len(names)))
    return errors


def output_errors(predictions: Arrays, references: Arrays, where: Where) -> dict[str, Any]:
    """Each output's error over all samples and times together: in one sample it may be zero."""
    errors = {
        name: sample_errors(predictions[name][None], exact[None])[:, 0].tolist()
        for name, exact in references.items()
        if name not in where.problem.unknowns
    }
    keys = ("rel_l2_by_output", "rel_l2_variation_by_output") if errors else ()
    return {key: {name: pair[i] for name, pair in errors.items()} for i, key in enumerate(keys)}


def worst_error(errors: Mapping[str, NDArray], shared: Mapping[str, float] | None = None) -> float:
    """The largest mean error of an unknown, relative to its variation.

    `shared` is the error that the reference has in common with the model, which adds to it.
    """
    totals = [error[1].mean() + (shared or {}).get(name, 0) for name, error in errors.items()]
    return float(np.max(totals))


def verdict(error: float, doubt: float = 0.0) -> str:
    """It is "unknown" where the reference's own error, `doubt`, could have made it."""
    if not doubt <= max(GOOD, error / 2):
        return "unknown"
    return "good" if error <= GOOD else "fair" if error <= POOR else "poor"


def summary(
    errors: Mapping[str, NDArray], shared: Mapping[str, float] | None = None
) -> dict[str, Any]:
    """Means over the samples, and over the unknowns where there are several."""
    relative, to_variation = np.stack(list(errors.values()), 1)
    result = {
        "rel_l2": float(relative.mean()),
        "r2": float(1 - (to_variation**2).mean()),
        "rel_l2_variation": float(to_variation.mean()),
        "rel_l2_worst": float(relative.mean(0).max()),
        "samples": relative.shape[1],
        "verdict": verdict(worst_error(errors, shared)),
    }
    if len(errors) > 1:
        result["rel_l2_by_unknown"] = dict(zip(errors, relative.mean(1).tolist(), strict=True))
        means = to_variation.mean(1).tolist()
        result["rel_l2_variation_by_unknown"] = dict(zip(errors, means, strict=True))
    return result


def finite_or_none(value: float) -> float | None:
    """JSON has no infinity."""
    return float(value) if math.isfinite(value) else None


def mean_squared_residual(surrogate: Surrogate, inputs: Arrays) -> float:
    """Of what the operator's `residuals` give."""
    residuals = surrogate.residuals(
        select(inputs, slice(RESIDUAL_SAMPLES)), residual_points(surrogate.problem)
    )
    return float(np.mean([np.mean(residual.astype(float) ** 2) for residual in residuals]))
