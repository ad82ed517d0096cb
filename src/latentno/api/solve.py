"""`latentno.solve`."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.api.places import Places, warn_of_stretching
from latentno.discretisation.base import Arrays, Report, check_tolerance
from latentno.discretisation.factory import discretise
from latentno.discretisation.where import Where, checked_coordinates, checked_names
from latentno.errors import InputError, warn
from latentno.io.problem_files import ProblemSource, load_problem
from latentno.models.settings import merge
from latentno.problem.axis import is_real
from latentno.problem.problem import Problem
from latentno.training.progress import progress_display


def solve(
    problem: ProblemSource,
    inputs: Mapping[str, ArrayLike] | None = None,
    *,
    t: ArrayLike | None = None,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    z: ArrayLike | None = None,
    points: ArrayLike | None = None,
    only: Sequence[str] | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    progress: bool = False,
) -> dict[str, NDArray]:
    """The unknowns and the outputs from the reference solver, as `Model.predict` gives them.

    It refines until the relative L2 error is below `tolerance`, and raises ComputationError if
    it cannot. With no tolerance it aims at its default, and warns if it falls a little short.
    `time_limit` is in seconds for each batch of samples, and math.inf lifts it.
    """
    problem, given = load_problem(problem), named_axes(t, x, y, z, points)
    values = sensor_values(problem, inputs, given)
    with progress_display(progress) as report:
        solving = Solving(problem, given, only, tolerance, time_limit, report)
        results = solving(values)
    solving.finish()
    return results


class Solving:
    """Call it for each chunk of samples, and `finish` it to give the warnings of them all."""

    def __init__(
        self,
        problem: Problem,
        given: Mapping[str, ArrayLike],
        only: Sequence[str] | None,
        tolerance: float | None,
        time_limit: float | None,
        report: Report,
    ) -> None:
        # Choosing a mesh takes time, so whatever can be refused is refused first.
        check_tolerance(tolerance)
        if time_limit is not None and not (is_real(time_limit) and time_limit > 0):
            raise InputError(
                f"the time limit must be a number of seconds above 0, or inf; got {time_limit!r}."
            )
        asked = Where(problem, checked_coordinates(problem, given), checked_names(problem, only))
        # The solver refines for each sample. A mesh is chosen first only to give its vertices.
        at_vertices = bool(asked.fields) and not asked.keys() - {"t"}
        setting = merge(problem.settings).model.discretisation
        self.discretisation = discretise(problem, setting, estimates=at_vertices, report=report)
        self.where = self.discretisation.where(given, only)
        self.solver = self.discretisation.solver(
            self.where, tolerance, seconds=time_limit, report=report
        )
        self._places = Places(self.discretisation, self.where)

    def __call__(self, inputs: Arrays, first: int = 0) -> dict[str, NDArray]:
        """For sensor values."""
        warn_of_stretching(self.where.problem, inputs)
        return self._places(self.solver(inputs), inputs)

    def finish(self) -> None:
        self.solver.report_shortfall()
        self._places.finish()


def named_axes(*given: ArrayLike | None) -> dict[str, ArrayLike]:
    """From t, x, y, z and points, those that are not None."""
    names = (*"txyz", "points")
    return {name: values for name, values in zip(names, given, strict=True) if values is not None}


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
