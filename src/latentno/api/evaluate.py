"""Measures a model against the solver, or against the results in a file."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latentno.analysis.check import metrics, validation
from latentno.api.files import points_of_unknowns, sensor_chunks
from latentno.discretisation.where import Where
from latentno.errors import InputError, warn
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.io.data.dataset import Dataset, read_dataset
from latentno.models.networks import parameter_count
from latentno.problem.problem import joined, select
from latentno.problem.schema import located

# A file's points are a mesh's vertices if they agree to this share of its size.
_SAME_PLACE = 1e-6


def evaluate(
    surrogate: Surrogate, path: Path | None, mapping: Sequence[str] = ()
) -> dict[str, Any]:
    if path is None:
        return validation.examine(
            surrogate, validation.reference_for(surrogate), calibrates=False
        ).result
    problem, omitted = surrogate.problem, _Omissions(path)
    errors: list[dict[str, NDArray]] = []
    outputs: list[tuple[Arrays, Arrays]] = []
    with read_dataset(path, problem, mapping=mapping, require_results=True, progress=True) as data:
        for part, inputs, where in _pieces(surrogate, data, path):
            if not outputs:
                residual = metrics.mean_squared_residual(surrogate, inputs)
            exact = data.unknowns(part.start, part.stop) | data.outputs(part.start, part.stop)
            exact = select(exact, np.s_[:, None] if where.steady else np.s_[:])
            found = surrogate.fields(inputs, where)
            exact |= {name: omitted.masked(name, found[name], exact[name]) for name in where.fields}
            errors.append(metrics.errors_by_unknown(found, exact, where))
            names = [name for name in exact if name in problem.outputs]
            outputs.append(({n: found[n] for n in names}, {n: exact[n] for n in names}))
    omitted.warn()
    found, exact = (joined(side) for side in zip(*outputs, strict=True))
    by_sample = joined(errors, axis=1) or metrics.errors_by_unknown(found, exact)
    extra = {"residual": residual, "parameters": parameter_count(surrogate.network)}
    return metrics.summary(by_sample) | metrics.output_errors(found, exact, where) | extra


def _pieces(
    surrogate: Surrogate, data: Dataset, path: Path
) -> Iterator[tuple[slice, Arrays, Where]]:
    """Runs of samples that share their points, with their inputs."""
    problem, names = surrogate.problem, [*data.unknowns(0, 0), *data.outputs(0, 0)]

    def where_for(sample: int, inputs: Arrays | None) -> Where:
        with located(str(path)):
            at = points_of_unknowns(problem, data, sample)
            if "points" in at and _are_vertices(surrogate, at["points"], inputs):
                del at["points"]
            return surrogate.where(at, names)

    where = where_for(0, None)
    for part, inputs in sensor_chunks(problem, data, path, where):
        if not data.points_vary:
            yield part, inputs, where
            continue
        for row, sample in enumerate(range(part.start, part.stop)):
            own = select(inputs, slice(row, row + 1))
            yield slice(sample, sample + 1), own, where_for(sample, own)


def _are_vertices(surrogate: Surrogate, points: NDArray, inputs: Arrays | None) -> bool:
    """Of the model's own mesh, whose norms then weight them. Other points count equally."""
    mesh, domain = surrogate.discretisation.mesh, surrogate.problem.domain
    if not mesh or domain.is_box or (domain.shape_inputs and not inputs):
        return False
    if points.shape != mesh.vertices.shape:
        return False
    scalars = {name: values.item() for name, values in (inputs or {}).items() if values.size == 1}
    return np.abs(mesh.moved(scalars).vertices - points).max() <= _SAME_PLACE * mesh.extent


class _Omissions:
    """The values that cannot be compared, so that none is left out without a word."""

    def __init__(self, path: Path) -> None:
        self._path, self._total, self._outside, self._missing = path, 0, 0, 0

    def masked(self, name: str, found: NDArray, exact: NDArray) -> NDArray:
        """The file's values, NaN where the model has none because the point is outside."""
        outside, missing = np.isnan(found), np.isnan(exact)
        if (outside | missing).reshape(len(found), -1).all(1).any():
            raise InputError(
                f"{self._path}: a sample has no value of {name} inside the shape. Check the "
                "units of the points, and the order of their axes."
            )
        self._total += exact.size
        self._outside += int((outside & ~missing).sum())
        self._missing += int((missing & ~outside).sum())
        return np.where(outside, np.nan, exact) if outside.any() else exact

    def warn(self) -> None:
        reasons = {
            "are at points outside the shape": self._outside,
            "are missing at points inside the shape": self._missing,
        }
        for reason, count in reasons.items():
            if count:
                warn(
                    f"{self._path}: {count:,} of {self._total:,} values {reason}, and do not count."
                )
