"""The paper's measures of error, and the verdict drawn from them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.inference.surrogate import Arrays, Surrogate
from latentno.problem.problem import select

# The error, relative to the variation, up to which a model is good, and from which it is poor.
GOOD, POOR = 0.01, 0.05
RESIDUAL_SAMPLES = 8
_RESIDUAL_POINTS = {1: 64, 2: 32, 3: 12}


def sample_errors(prediction: NDArray, reference: NDArray) -> NDArray:
    """[2, sample]: the L2 error relative to the reference, and relative to its variation."""
    reference = reference.reshape(len(reference), -1)
    error = np.linalg.norm(prediction.reshape(reference.shape) - reference, axis=1)
    size = np.linalg.norm(reference, axis=1)
    # A reference that is zero, or constant, is judged by the next thing that has a size.
    size = np.where(size > 0, size, size.max() or np.sqrt(reference.shape[1]))
    variation = np.linalg.norm(reference - reference.mean(1, keepdims=True), axis=1)
    return np.stack([error / size, error / np.where(variation > 1e-9 * size, variation, size)])


def errors_by_unknown(predictions: Arrays, references: Arrays) -> dict[str, NDArray]:
    return {name: sample_errors(predictions[name], references[name]) for name in references}


def summary(errors: Mapping[str, NDArray]) -> dict[str, Any]:
    """Means over the samples, and over the unknowns where there are several."""
    relative, to_variation = np.stack(list(errors.values()), 1)
    worst_unknown = to_variation.mean(1).max()
    result = {
        "rel_l2": float(relative.mean()),
        "r2": float(1 - (to_variation**2).mean()),
        "rel_l2_variation": float(to_variation.mean()),
        "rel_l2_worst": float(relative.mean(0).max()),
        "samples": relative.shape[1],
        "verdict": "good" if worst_unknown <= GOOD else "fair" if worst_unknown <= POOR else "poor",
    }
    if len(errors) > 1:
        result["rel_l2_by_unknown"] = dict(zip(errors, relative.mean(1).tolist(), strict=True))
    return result


def residual_points(surrogate: Surrogate) -> dict[str, NDArray]:
    """Cell centres: the equations need not hold on the boundary or at the start."""
    problem = surrogate.problem
    counts = {"t": 16} | dict.fromkeys(problem.space, _RESIDUAL_POINTS[len(problem.space)])
    return {
        name: axis.start + axis.length * (np.arange(counts[name]) + 0.5) / counts[name]
        for name, axis in problem.axes.items()
    }


def mean_squared_residual(surrogate: Surrogate, inputs: Arrays) -> float:
    """Of the equations as written, in the user's units."""
    residuals = surrogate.residuals(
        select(inputs, slice(RESIDUAL_SAMPLES)), residual_points(surrogate)
    )
    return float(np.mean([np.mean(residual.astype(float) ** 2) for residual in residuals]))
