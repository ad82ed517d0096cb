"""The cheapest setting of a solver that is as accurate as a surrogate."""

import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import NDArray

from latentno.discretisation.budget import Budget
from latentno.discretisation.where import Where
from latentno.errors import ComputationError
from latentno.problem.problem import select

if TYPE_CHECKING:
    from latentno.discretisation.base import Discretisation

Arrays = Mapping[str, NDArray]
# Takes the results of the first samples, and gives their relative error.
ErrorOf = Callable[[Arrays], float]
# Tolerances to try, as multiples of the error: a solver's estimate is often cautious.
_MULTIPLES, _LOOSEST = (30, 5, 1, 0.2), 0.1


class Cheapest(NamedTuple):
    """The outcome of a search. If it was cut short, this is the best setting that it tried."""

    # The inputs on which to time the solver, and the surrogate beside it.
    batch: Arrays
    # Solves that batch, less the set-up that any number of batches share. None if nothing solved.
    solve: Callable[[], object] | None = None
    error: float = float("inf")
    # The setting, in types that JSON takes.
    setting: Mapping[str, Any] = {}


def loosest_tolerance(
    discretisation: "Discretisation",
    inputs: Arrays,
    where: Where,
    error_of: ErrorOf,
    error: float,
    seconds: float,
) -> Cheapest:
    """For a solver that stays on its mesh, and takes one sample at a time."""
    best, deadline = Cheapest(select(inputs, slice(1))), time.monotonic() + seconds
    for tolerance in dict.fromkeys(min(max(m * error, 1e-9), _LOOSEST) for m in _MULTIPLES):
        solver = discretisation.solver(where, tolerance, refines=False)

        def solve(solver: Any = solver, batch: Arrays = best.batch) -> Arrays:
            return solver.attempt(batch, Budget.of())

        try:
            reached = error_of(solve())
        except ComputationError:
            continue
        if reached < best.error:
            best = Cheapest(best.batch, solve, reached, {"tolerance": tolerance})
        if reached <= error or time.monotonic() > deadline:
            break
    return best
