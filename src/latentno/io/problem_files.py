"""Problems that live in files, or whose priors do."""

import os
from pathlib import Path

from numpy.typing import NDArray

from latentno.errors import InputError
from latentno.io.data.dataset import read_input
from latentno.models.settings import merge
from latentno.problem.files import find_problem, read_problem_keys
from latentno.problem.inputs import Input
from latentno.problem.problem import Problem, Services
from latentno.problem.schema import located


def _read_samples(problem: Problem, field: Input, folder: Path, path: str) -> NDArray:
    with read_input(folder / path, field, problem) as data, located(path):
        return field.at_sensors(data.inputs()[field.name], data.input_coordinates[field.name])


Problem.services = Services(_read_samples, merge)

ProblemSource = Problem | str | os.PathLike[str]


def load_problem(source: ProblemSource) -> Problem:
    """The problem in a file, or the built-in one of that name."""
    if isinstance(source, Problem):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "give a Problem, the path of a problem file or a built-in name, not "
            f"{type(source).__name__}. latentno.Problem(**keys) makes one from keys, and a model "
            "has its own as .problem."
        )
    path = find_problem(source)
    keys = read_problem_keys(path)
    with located(str(source)):
        return Problem.from_keys(keys, path.parent)
