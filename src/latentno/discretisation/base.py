"""The contract between a discretisation of space and the rest of the package.

A discretisation writes each unknown as u(t, x) = Σₖ cₖ(t) φₖ(x). Inputs here are sensor values,
[sample, *sensors], and results have the shapes that `Where` states.
"""

import abc
import math
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.discretisation.budget import Budget
from latentno.discretisation.where import Where, checked_names, checked_points
from latentno.errors import InputError, suggestion
from latentno.problem.axis import Axis
from latentno.problem.functions import Array
from latentno.problem.problem import Problem, check_size

Arrays = Mapping[str, NDArray]
# Called with the share of the work that is done, and a few words.
Report = Callable[[float, str], None]


class ReferenceSolver(Protocol):
    """Solves the problem for any inputs, and gives `where.names` at a fixed `Where`.

    A field is NaN at the points outside a sample's shape, and nowhere else.
    """

    # The largest estimate so far of the L2 error, relative to the variation; inf if there is none.
    error: float
    # How many samples it is worth giving `attempt` at once.
    batch: int

    def __call__(self, inputs: Arrays) -> dict[str, NDArray]:
        """Any number of samples. Raises ComputationError if the tolerance cannot be met."""

    def attempt(self, inputs: Arrays, budget: Budget) -> dict[str, NDArray]:
        """The best that the budget allows; ComputationError if that is nothing.

        Another thread may bring `budget.deadline` forward, so it is read at every step.
        """

    def report_shortfall(self) -> None:
        """Warn if `error` is above the tolerance."""


class Readout(Protocol):
    """The linear map from the coefficients c to the values Σₖ cₖ φₖ(x) at a fixed `Where`."""

    def apply(
        self, name: str, series: Array, inputs: Mapping[str, Array], xp: ModuleType = np
    ) -> Array:
        """From [sample, time, *coefficients] to [sample, time, *where.shape].

        The operator's scaled `inputs` matter only where they change the shape.
        """


class Discretisation(abc.ABC):
    """A finite set of functions of space for one problem, with the solver that goes with it."""

    # As the setting `model.discretisation` has it.
    name: str
    problem: Problem
    # The nominal Mesh, or None.
    mesh: Any = None
    # By unknown and by output, the estimated relative error that a solve on this very
    # discretisation shares with a model, so that comparing the two cannot show it. Empty where
    # the solver always chooses its own resolution.
    errors: Mapping[str, float] = {}

    @abc.abstractmethod
    def solver(
        self,
        where: Where,
        tolerance: float | None = None,
        *,
        refines: bool = True,
        seconds: float | None = None,
        report: Report | None = None,
    ) -> ReferenceSolver:
        """A solver that aims at this relative L2 error, or at its own default.

        Unless it `refines`, it stays on this mesh, and its `error` is that of the time steps
        and Newton's method. With finer meshes, "the vertices" are still those of this one.
        `seconds` limits a batch of `__call__`: None is the default limit, inf is none.
        """

    def vertex_weights(self) -> NDArray:
        """[vertex]: the measure of the nominal domain that each vertex of `mesh` stands for."""
        raise NotImplementedError

    def arrays(self) -> dict[str, NDArray]:
        """What a run stores in order to have this discretisation again."""
        return {}

    def describe(self) -> dict[str, Any]:
        """Its sizes as `latentno check` shows them, in types that JSON takes."""
        return {}

    def where(
        self,
        given: Mapping[str, ArrayLike | None] | None = None,
        only: Sequence[str] | None = None,
        horizon: float | None = None,
    ) -> Where:
        """Checked "t", "x", "y", "z" and "points", with defaults for what is not given.

        The default in space is the problem's grid on a box, and the vertices on a shape.
        """
        problem = self.problem
        wanted = {key: values for key, values in (given or {}).items() if values is not None}
        _check_keys(problem, wanted)
        coordinates, weights = {}, None
        if "t" in problem.axes:
            axis = problem.axes["t"] if horizon is None else problem.axes["t"].until(horizon)
            coordinates["t"] = axis.checked(wanted["t"]) if "t" in wanted else problem.grid["t"]
        is_box = not hasattr(problem, "domain") or problem.domain.is_box
        if "points" in wanted:
            coordinates["points"] = checked_points(problem, wanted["points"])
        elif is_box or wanted.keys() - {"t"}:
            for key in problem.space:
                axis = problem.axes[key] if is_box else Axis(key, -1e300, 1e300)
                coordinates[key] = axis.checked(wanted[key]) if key in wanted else problem.grid[key]
        else:
            coordinates["points"], weights = self._vertices()
        where = Where(problem, coordinates, checked_names(problem, only), weights)
        check_size(math.prod(where.shape_of((where.fields or where.names)[0])))
        return where

    def _vertices(self) -> tuple[NDArray, NDArray]:
        if (found := vars(self).get("_kept_vertices")) is None:
            found = self.mesh.points[: self.mesh.vertex_count], self.vertex_weights()
            vars(self)["_kept_vertices"] = found
        return found


class Probes(Protocol):
    """The functions φₖ of a mesh at the points of a `Where`, in one sample's own shape."""

    # [point]
    inside: NDArray

    def matrix(self, name: str) -> Any:
        """Sparse [point, size]: φₖ(x) for one unknown. Rows of points outside are zero."""

    def shape_derivatives(self, name: str) -> list[Any]:
        """For each mode m of the mesh's motion, sparse ∂φₖ(x)/∂aₘ = -∇φₖ · dₘ, with x held."""


class MeshDiscretisation(Discretisation):
    """One whose coefficients are a single vector of `size` numbers on a mesh."""

    size: int
    # Each unknown's part of that vector.
    slices: Mapping[str, slice]

    @abc.abstractmethod
    def probes(self, where: Where, scalars: Mapping[str, float] | None = None) -> Probes:
        """In the shape that these scalar inputs give; None is the nominal shape.

        At the vertices the shape makes no difference.
        """


def _check_keys(problem: Problem, wanted: Mapping[str, ArrayLike]) -> None:
    for key in wanted:
        if key == "t" and key not in problem.axes:
            raise InputError("this problem is steady, so it has no times. Leave t out.")
        if key not in (*problem.axes, "points"):
            raise InputError(f'the problem has no axis "{key}". {suggestion(key, problem.axes)}')
    if "points" in wanted and (axes := [axis for axis in problem.space if axis in wanted]):
        raise InputError(f"give either points or a grid ({', '.join(axes)}), not both.")
