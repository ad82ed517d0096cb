"""Calibrates from a table of measurements, in memory or from file to file."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.analysis.calibration import Calibration, calibrate
from latentno.analysis.training_range import describe_strays
from latentno.api.files import input_layout
from latentno.api.prediction import Trust
from latentno.errors import InputError, suggestion, warn
from latentno.io.tables import read_measurements
from latentno.io.tensors import write_atomically
from latentno.io.writers import open_writer
from latentno.problem.axis import real_array
from latentno.problem.problem import Problem

Measurements = Mapping[str, ArrayLike] | str | os.PathLike[str]
# The error assumed of a model that was never checked, relative to the variation.
_UNCHECKED_ERROR = 0.01


def measurement_table(
    problem: Problem, measurements: Measurements, mapping: Sequence[str] = ()
) -> dict[str, NDArray]:
    """Checked vectors of equal length, from a file or from arrays that broadcast."""
    if not problem.inputs:
        raise InputError("this problem has no inputs, so there is nothing to recover.")
    if isinstance(measurements, str | os.PathLike):
        return read_measurements(Path(measurements), problem, mapping=mapping)
    known = [*problem.axes, *problem.unknowns, *(f"{name}_std" for name in problem.unknowns)]
    if not isinstance(measurements, Mapping):
        raise InputError(f"give the measurements as a file, or by name: {', '.join(known)}.")
    for name in measurements:
        if name not in known:
            raise InputError(f'unknown measurement "{name}". {suggestion(str(name), known)}')
    for name in problem.axes:
        if name not in measurements:
            raise InputError(f'the coordinate "{name}" of the measurements is missing.')
    table = _columns(measurements)
    table |= {name: axis.checked(table[name]) for name, axis in problem.axes.items()}
    for name in problem.unknowns:
        measured = ~np.isnan(table.get(name, np.full(len(table["t"]), np.nan)))
        if not measured.any():
            table = {key: v for key, v in table.items() if key not in (name, f"{name}_std")}
            continue
        real_array(np.where(measured, table[name], 0), f'the measurement "{name}"')
        deviations = table.get(f"{name}_std", np.ones(len(measured)))[measured]
        if not (np.isfinite(deviations) & (deviations > 0)).all():
            raise InputError(f"{name}_std must be a positive number wherever {name} is measured.")
    if table.keys().isdisjoint(problem.unknowns):
        raise InputError(f"no unknown is measured. Give {' or '.join(problem.unknowns)}.")
    return table


def _columns(measurements: Mapping[str, ArrayLike]) -> dict[str, NDArray]:
    try:
        arrays = [np.asarray(v).astype(float, casting="same_kind") for v in measurements.values()]
        columns = np.broadcast_arrays(*arrays)
    except (TypeError, ValueError):
        columns = ()
    # A column against a row would silently pair every point with every value.
    if not columns or columns[0].size > max(array.size for array in arrays):
        raise InputError("the measurements must be real numbers, in arrays of equal length.")
    return {name: column.ravel() for name, column in zip(measurements, columns, strict=True)}


def recover(
    trust: Trust, metrics: Mapping[str, Any], table: Mapping[str, NDArray], noise: float | None
) -> Calibration:
    """Calibrate, and warn of every doubt."""
    error = metrics.get("rel_l2_variation") or _UNCHECKED_ERROR
    result = calibrate(trust.surrogate, table, noise, error)
    if result.explained and (strays := trust.range.strays(result.inputs)):
        causes = describe_strays(strays).replace(" in sample 0", "")
        doubt = f"the recovered inputs are outside what the model was trained on: {causes}."
        result = dataclasses.replace(result, doubts=[*result.doubts, doubt])
    for doubt in result.doubts:
        warn(doubt)
    return result


def calibrate_file(
    trust: Trust,
    metrics: Mapping[str, Any],
    path: Path,
    out: Path,
    noise: float | None,
    mapping: Sequence[str],
) -> dict[str, Any]:
    """Write the recovered inputs and a picture beside them, and return a summary."""
    from latentno.analysis.calibration_picture import draw_calibration
    from latentno.analysis.pictures import as_png

    problem = trust.surrogate.problem
    table = measurement_table(problem, path, mapping)
    if out.exists() and out.samefile(path):
        raise InputError(f"{out} is the file of measurements. Choose another name for the result.")
    coordinates, dimensions = input_layout(problem, {})
    dimensions |= {f"{name}_std": axes for name, axes in dimensions.items()}
    with open_writer(out, problem, count=1, coordinates=coordinates, names=dimensions) as writer:
        result = recover(trust, metrics, table, noise)
        writer.append(result.inputs | {f"{n}_std": v for n, v in result.std.items()}, dimensions)
    picture = out.with_suffix(".png")
    write_atomically(picture, as_png(draw_calibration(problem, table, result)))
    scalars = {
        name + suffix: float(values[name][0])
        for name, field in problem.inputs.items()
        for suffix, values in (("", result.inputs), ("_std", result.std))
        if not field.axes
    }
    return ({"scalars": scalars} if scalars else {}) | {
        "measurements": sum(int(np.isfinite(table[name]).sum()) for name in result.misfit),
        "noise": result.noise,
        "misfit": result.misfit,
        "solver_misfit": result.solver_misfit,
        "explained": result.explained,
        "out": out,
        "picture": picture,
    }
