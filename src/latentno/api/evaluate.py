"""Measures a model against the solver, or against a file of trajectories."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from latentno.analysis import check, metrics
from latentno.api.files import sensor_chunks
from latentno.io.dataset import read_dataset
from latentno.models.networks import parameter_count
from latentno.models.surrogate import Surrogate
from latentno.problem.schema import located


def evaluate(
    surrogate: Surrogate, path: Path | None, mapping: Sequence[str] = ()
) -> dict[str, Any]:
    if path is None:
        return check.examine(surrogate, check.reference_for(surrogate), calibrates=False).result
    problem = surrogate.problem
    parts: list[dict[str, np.ndarray]] = []
    with read_dataset(path, problem, mapping=mapping, require_unknowns=True) as data:
        shape = next(iter(data.unknowns(0, 1).values())).shape[1:]
        even = {
            name: axis.even(n) for (name, axis), n in zip(problem.axes.items(), shape, strict=True)
        }
        with located(str(path)):
            at = surrogate.coordinates(
                {axis: data.coordinates.get(axis, even[axis]) for axis in even}
            )
        for part, inputs in sensor_chunks(problem, data, path, at):
            if not parts:
                residual = metrics.mean_squared_residual(surrogate, inputs)
            reference = data.unknowns(part.start, part.stop)
            parts.append(metrics.errors_by_unknown(surrogate.fields(inputs, at), reference))
    errors = {name: np.concatenate([part[name] for part in parts], 1) for name in parts[0]}
    extra = {"residual": residual, "parameters": parameter_count(surrogate.network)}
    return metrics.summary(errors) | extra
