"""Chooses a mesh."""

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.base import Report
from latentno.discretisation.elements.discretisation import DEFAULT_ORDER, Elements
from latentno.problem.problem import Problem


def first_elements(problem: Problem) -> Elements:
    return Elements(problem, problem.domain.mesh(), problem.table.mesh.order or DEFAULT_ORDER)


def choose_mesh(
    problem: Problem, tolerance: float = 0.005, report: Report | None = None
) -> tuple[Elements, float, dict[str, float], NDArray]:
    """The first mesh, its unknown error, and the solution at the nominal inputs."""
    elements = first_elements(problem)
    times = None if problem.steady else problem.axes["t"].even(21)
    return elements, np.inf, {}, elements.solve_one(problem.nominal_inputs(), times, 1e-3)
