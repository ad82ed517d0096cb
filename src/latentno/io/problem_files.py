"""Problems that live in files, or whose priors do."""

import copy
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from numpy.typing import NDArray

from latentno.errors import InputError
from latentno.io.data.dataset import read_dataset
from latentno.models.settings import merge
from latentno.problem import problem
from latentno.problem.files import find_problem, read_problem_keys
from latentno.problem.inputs import Input
from latentno.problem.schema import located


class Problem(problem.Problem):
    """A time-dependent PDE on a box. It takes the keys of a problem file."""

    _folder = Path()
    _stored: Mapping[str, NDArray] = {}

    def __init__(self, /, **keys: Any) -> None:
        super().__init__(**keys)
        merge(self.settings)

    @classmethod
    def _from(
        cls, keys: Mapping[str, Any], folder: Path, stored: Mapping[str, NDArray] | None = None
    ) -> Self:
        """`stored` has the samples of `file` priors, where a run has kept them."""
        self = cls.__new__(cls)
        self._folder, self._stored = folder, stored or {}
        cls.__init__(self, **keys)
        return self

    def _read_samples(self, field: Input, path: str) -> NDArray:
        if field.name in self._stored:
            return self._stored[field.name]
        # The file is read as if this were the only input, so that a bare array needs no name.
        alone = copy.copy(self)
        alone.inputs = {field.name: field}
        with read_dataset(self._folder / path, alone) as data, located(path):
            return field.at_sensors(data.inputs()[field.name], data.input_coordinates[field.name])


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
        return Problem._from(keys, path.parent)
