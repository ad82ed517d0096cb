"""Solver runs on inputs that no training has seen."""

import math
import time
from dataclasses import dataclass

from numpy.typing import NDArray

from latentno.discretisation.budget import Budget
from latentno.discretisation.spectral.solver.solve import Solver
from latentno.errors import ComputationError
from latentno.problem.priors import NumpyRandom, Samples
from latentno.problem.problem import Problem, joined, select
from latentno.recipes.default.survey import VALIDATION_STREAM

# By the number of space axes.
_SAMPLES = {1: 128, 2: 40, 3: 20}
_TOLERANCE = {1: 1e-4, 2: 3e-4, 3: 1e-3}
# Work for one batch of the solver, for all of them, and to get the few samples a bound needs.
_BATCH_WORK, _TOTAL_WORK, _WORK_FOR_FEW = 2.5e9, 1.5e9, 8e9
_FEW = 20


@dataclass(frozen=True)
class Reference:
    inputs: dict[str, NDArray]
    coordinates: dict[str, NDArray]
    fields: dict[str, NDArray]
    # The solver's estimate of its own error, relative to the variation.
    error: float


def solve_unseen(
    problem: Problem,
    count: int | None = None,
    *,
    coordinates: dict[str, NDArray] | None = None,
    limit: Budget | None = None,
    stream: int = VALIDATION_STREAM,
) -> Reference:
    """`count` samples, or by default as many as a modest amount of work gives.

    `limit` may be changed from another thread; at its deadline this returns what it has.
    """
    dimensions, coordinates = len(problem.space), coordinates or problem.grid
    limit = limit or Budget()
    spent = -math.inf if count else 0.0
    held_out = [len(p.values) // 5 for p in problem.priors.values() if isinstance(p, Samples)]
    count = min([count or _SAMPLES[dimensions], *held_out]) if problem.inputs else 1
    inputs = problem.draw(NumpyRandom(0, stream, held_out=True), count)
    solver = Solver(problem, coordinates, _TOLERANCE[dimensions])
    parts: list[dict[str, NDArray]] = []
    done, took = 0, 0.0
    while done < count and (not parts or time.monotonic() + took < limit.deadline):
        if spent > (_TOTAL_WORK if done >= _FEW else _WORK_FOR_FEW):
            break
        # The first batch is small, so that a hard problem still gets one accurate answer.
        size = min(count - done, solver.batch if parts else max(1, solver.batch // 4))
        begun, limit.work, known = time.monotonic(), _BATCH_WORK, solver.error
        try:
            part = solver.attempt(select(inputs, slice(done, done + size)), limit)
        except ComputationError:
            if not parts or time.monotonic() < limit.deadline:
                raise
        if parts and time.monotonic() >= limit.deadline:
            solver.error = known
            break
        parts.append(part)
        done, took = done + size, time.monotonic() - begun
        spent += _BATCH_WORK - limit.work
    return Reference(select(inputs, slice(done)), coordinates, joined(parts), solver.error)
