"""`latentno.solve`."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.discretisation.spectral.solver.solve import Solver
from latentno.errors import warn
from latentno.io.problem_files import ProblemSource, load_problem
from latentno.problem.problem import Problem


def solve(
    problem: ProblemSource,
    inputs: Mapping[str, ArrayLike] | None = None,
    *,
    t: ArrayLike | None = None,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    z: ArrayLike | None = None,
    tolerance: float | None = None,
) -> dict[str, NDArray]:
    """Each unknown as [sample, t, x, y, z], from the reference solver.

    It refines until the relative L2 error is below `tolerance`, and raises ComputationError if
    it cannot. With no tolerance it aims at 1e-5, and warns if it falls a little short.
    """
    problem, given = load_problem(problem), named_axes(t, x, y, z)
    solver = Solver(problem, problem.coordinates(given), tolerance)
    fields = solver(sensor_values(problem, inputs, given))
    solver.report_shortfall()
    return fields


def named_axes(*points: ArrayLike | None) -> dict[str, ArrayLike]:
    return {axis: values for axis, values in zip("txyz", points, strict=True) if values is not None}


def sensor_values(
    problem: Problem, inputs: Mapping[str, ArrayLike] | None, wanted: Mapping[str, ArrayLike]
) -> dict[str, NDArray]:
    """As `Problem.sensor_values`, with a warning where the output points could be mistaken
    for the points at which an input is given."""
    values, inputs = problem.sensor_values(inputs), inputs or {}
    for name, field in problem.inputs.items():
        for axis, count in zip(field.axes[::-1], np.shape(inputs.get(name, 0))[::-1], strict=False):
            points = np.ravel(wanted.get(axis.name, ()))
            if len(points) != count or axis.name in inputs or f"{name}_{axis.name}" in inputs:
                continue
            layouts = (axis.even(count), np.linspace(axis.start, axis.stop, count))
            if all(np.abs(points - layout).max() > 1e-5 * axis.length for layout in layouts):
                warn(
                    f'assumed that "{name}" is evenly spaced over all of {axis.name}: {axis.name}= '
                    f'only says where results are wanted. If not, add "{axis.name}" to the inputs.'
                )
    return values
