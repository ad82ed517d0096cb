"""Measures a model against the solver, or against a file of trajectories."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from latentno.analysis.check import metrics, validation
from latentno.api.files import points_of_unknowns, sensor_chunks
from latentno.inference.surrogate import Surrogate
from latentno.io.data.dataset import read_dataset
from latentno.models.networks import parameter_count
from latentno.problem.problem import joined
from latentno.problem.schema import located


def evaluate(
    surrogate: Surrogate, path: Path | None, mapping: Sequence[str] = ()
) -> dict[str, Any]:
    if path is None:
        return validation.examine(
            surrogate, validation.reference_for(surrogate), calibrates=False
        ).result
    problem = surrogate.problem
    parts: list[dict[str, np.ndarray]] = []
    with read_dataset(path, problem, mapping=mapping, require_unknowns=True) as data:
        with located(str(path)):
            at = surrogate.where(points_of_unknowns(problem, data))
        for part, inputs in sensor_chunks(problem, data, path, at):
            if not parts:
                residual = metrics.mean_squared_residual(surrogate, inputs)
            reference = data.unknowns(part.start, part.stop)
            parts.append(metrics.errors_by_unknown(surrogate.fields(inputs, at), reference))
    extra = {"residual": residual, "parameters": parameter_count(surrogate.network)}
    return metrics.summary(joined(parts, axis=1)) | extra
