"""The contract between a discretisation of space and the rest of the package.

A discretisation writes each unknown as u(t, x) = Σₖ cₖ(t) φₖ(x). Inputs here are sensor values,
[sample, *sensors], and results have the shapes that `Where` states.
"""

import abc
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.discretisation.budget import Budget
from latentno.discretisation.cheapest import Cheapest, ErrorOf, loosest_tolerance
from latentno.discretisation.moving import Moving
from latentno.discretisation.where import Where, checked_coordinates, checked_names
from latentno.errors import InputError
from latentno.problem.axis import is_real
from latentno.problem.domain.mesh import Mesh
from latentno.problem.functions import Array
from latentno.problem.problem import Problem, check_size

Arrays = Mapping[str, NDArray]
# Called with the share of the work that is done, and a few words.
Report = Callable[[float, str], None]
# Unknowns to solve for in a check that no clock limits, and a transient's cost in steady solves.
_UNTIMED_WORK, _TRANSIENT_COST = 10**6, 5
_HUGE = 200_000


class Effort(NamedTuple):
    """What may be asked of a solver, given its cost. Tolerances are relative L2 errors."""

    # The most samples in the check of a model, and their tolerance.
    check_samples: int
    check_tolerance: float
    label_tolerance: float
    # The tightest that a fallback aims at.
    finest_tolerance: float
    # The times past the time domain at which a model that marches is checked.
    marching_times: int
    # The samples of a check with no deadline; None if `Budget.work` limits them.
    untimed_samples: int | None = None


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


def check_tolerance(tolerance: float | None) -> None:
    if tolerance is not None and not (is_real(tolerance) and 0 < tolerance < 1):
        raise InputError(f"the tolerance must be a number between 0 and 1; got {tolerance!r}.")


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
    # At the nominal inputs.
    mesh: Mesh | None = None
    # By unknown and by output, the estimated relative error that a solve on this very
    # discretisation shares with a model, so that comparing the two cannot show it. Empty where
    # the solver always chooses its own resolution.
    errors: Mapping[str, float] = {}

    @property
    def vectors(self) -> Sequence[tuple[str, ...]]:
        """The groups of unknowns that the equations couple as a velocity or a displacement."""
        return ()

    @functools.cached_property
    def moving(self) -> Moving | None:
        """How the mesh follows the inputs, if any change the shape."""
        return Moving(self.mesh) if self.mesh and self.mesh.motion else None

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

    @property
    @abc.abstractmethod
    def effort(self) -> Effort: ...

    def cheapest(
        self, inputs: Arrays, where: Where, error_of: ErrorOf, error: float, seconds: float
    ) -> Cheapest:
        """The cheapest setting of the solver that reaches this error, after a search so long."""
        return loosest_tolerance(self, inputs, where, error_of, error, seconds)

    def check_inputs(self, inputs: Arrays) -> None:  # noqa: B027
        """Refuse inputs for which the problem is ill-posed. A solver's `attempt` does not."""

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
        """As `checked_coordinates` has them; on a shape, space defaults to the vertices."""
        coordinates = checked_coordinates(self.problem, given or {}, horizon)
        names = checked_names(self.problem, only)
        where = Where(self.problem, coordinates, names, vectors=self.vectors)
        if not coordinates.keys() - {"t"}:
            where = self.throughout(where)
        check_size(math.prod(where.shape_of((where.fields or where.names)[0])))
        return where

    def throughout(self, where: Where) -> Where:
        """The same times and names, at the points on which norms over the domain are taken."""
        return Where(self.problem, self.problem.grid, where.only).with_times(where.times)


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

    mesh: Mesh
    size: int
    # Each unknown's part of that vector.
    slices: Mapping[str, slice]

    @abc.abstractmethod
    def probes(self, where: Where, scalars: Mapping[str, float] | None = None) -> Probes:
        """In the shape that these scalar inputs give; None is the nominal shape.

        At the vertices the shape makes no difference.
        """

    @abc.abstractmethod
    def vertex_weights(self) -> NDArray:
        """[vertex]: the measure of the nominal domain that each vertex of `mesh` stands for."""

    @functools.cached_property
    def _vertices(self) -> tuple[NDArray, NDArray]:
        return self.mesh.points[: self.mesh.vertex_count], self.vertex_weights()

    def throughout(self, where: Where) -> Where:
        points, weights = self._vertices
        times = {} if where.steady else {"t": where["t"]}
        return Where(self.problem, times | {"points": points}, where.only, weights, self.vectors)

    @property
    def effort(self) -> Effort:
        work = self.size * (1 if self.problem.steady else _TRANSIENT_COST)
        samples = int(np.clip(_UNTIMED_WORK // work, 3, 24))
        # Else the one solve that a check needs may take longer than the training.
        tolerance = 3e-4 if self.size > _HUGE and not self.problem.steady else 1e-4
        return Effort(40, tolerance, 1e-4, 1e-4, 0, untimed_samples=samples)
