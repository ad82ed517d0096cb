"""Calibrates from a table of measurements, in memory or from file to file."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.analysis.calibration.posterior import Calibration, calibrate
from latentno.analysis.uncertainty.training_range import describe_strays
from latentno.api.files import input_layout
from latentno.api.prediction import Trust
from latentno.errors import InputError, warn
from latentno.io.data.measurements import named_measurements, read_measurements
from latentno.io.data.writers import open_writer
from latentno.io.runs.tensors import write_atomically
from latentno.problem.problem import Problem

Measurements = Mapping[str, ArrayLike] | str | os.PathLike[str]


def measurement_table(
    problem: Problem, measurements: Measurements, mapping: Sequence[str] = ()
) -> dict[str, NDArray]:
    """Checked vectors of equal length, from a file or from arrays that broadcast."""
    if not problem.inputs:
        raise InputError("this problem has no inputs, so there is nothing to recover.")
    if isinstance(measurements, str | os.PathLike):
        return read_measurements(Path(measurements), problem, mapping=mapping)
    return named_measurements(problem, measurements)


def recover(
    trust: Trust, metrics: Mapping[str, Any], table: Mapping[str, NDArray], noise: float | None
) -> Calibration:
    """Calibrate, and warn of every doubt."""
    result = calibrate(trust.surrogate, table, noise, metrics)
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
    from latentno.analysis.calibration.picture import draw_calibration
    from latentno.analysis.check.pictures import as_png

    problem = trust.surrogate.problem
    table = measurement_table(problem, path, mapping)
    if out.exists() and out.samefile(path):
        raise InputError(f"{out} is the file of measurements. Choose another name for the result.")
    for name in problem.inputs:
        if f"{name}_std" in problem.inputs:
            raise InputError(
                f'the deviation of "{name}" would replace the input "{name}_std" in {out}. Rename '
                "that input, or use Model.calibrate, which keeps the two apart."
            )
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
