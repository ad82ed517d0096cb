"""Solver runs on inputs that no training has seen."""

import contextlib
import math
import time
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.base import Arrays, Discretisation, ReferenceSolver
from latentno.discretisation.budget import Budget
from latentno.discretisation.factory import discretise
from latentno.discretisation.switches import event_times
from latentno.discretisation.where import Where
from latentno.errors import ComputationError
from latentno.problem.priors import NumpyRandom, Samples
from latentno.problem.problem import Problem, joined, select

# The streams of random numbers that no training draws from.
VALIDATION_STREAM, CALIBRATION_STREAM = 102, 103
# That of the samples by which a training chooses. Of a file prior, it takes none that is held out.
TRIAL_STREAM = 111
# Work for one batch of the solver, for all of them, and to get the few samples a bound needs.
_BATCH_WORK, _TOTAL_WORK, _WORK_FOR_FEW = 2.5e9, 1.5e9, 8e9
_FEW = 20
# If there is time for it, the only sample, or a first batch with a larger error, takes this work.
_DOUBTFUL, _MOST_WORK = 1e-2, 1e11
# After this many failures and no success, there is no reference.
_MOST_FAILURES = 4

# The numbers of the samples that were solved, their results, and the numbers of those that failed.
_Solved = tuple[list[int], list[dict[str, NDArray]], list[int]]


@dataclass(frozen=True)
class Reference:
    """Inputs, and the solver's unknowns and outputs for them."""

    inputs: dict[str, NDArray]
    where: Where
    fields: dict[str, NDArray]
    # The solver's estimate of its own error, relative to the variation.
    error: float
    # The same samples during and after pulses so short that the other times could miss them.
    events: "Reference | None" = None
    # The inputs for which the solver found no solution.
    unsolved: dict[str, NDArray] = field(default_factory=dict)


def solve_unseen(
    source: Discretisation | Problem,
    count: int | None = None,
    *,
    coordinates: Arrays | None = None,
    limit: Budget | None = None,
    until: float = math.inf,
    stream: int = VALIDATION_STREAM,
) -> Reference:
    """`count` samples, or by default as many as a modest amount of work gives.

    After the first, no solve begins that would end later than `until` on the monotonic clock.
    `limit` may be changed from another thread; at its deadline this returns what it has.
    """
    discretisation = source if isinstance(source, Discretisation) else discretise(source)
    problem, effort, limit = discretisation.problem, discretisation.effort, limit or Budget()
    where = Where.of(problem, coordinates or discretisation.throughout(discretisation.where()))
    is_limited, most = not count, count or effort.check_samples
    if not count and math.isinf(until):
        most = effort.untimed_samples or most
    held_out = [len(p.values) // 5 for p in problem.priors.values() if isinstance(p, Samples)]
    most = min([most, *held_out]) if problem.inputs else 1
    inputs = problem.draw(NumpyRandom(0, stream, held_out=stream != TRIAL_STREAM), most)
    events = np.zeros(0) if where.steady else event_times(problem, inputs)
    everything = where.with_times(np.concatenate([where.times, events]))
    solver = discretisation.solver(everything, effort.check_tolerance, refines=False)
    if effort.untimed_samples:
        rows, parts, failed = _one_by_one(solver, inputs, most, limit, until)
    else:
        limit.deadline = min(limit.deadline, until)
        rows, parts, failed = _in_batches(solver, inputs, most, limit, is_limited)
    solved, fields, split = select(inputs, rows), joined(parts), len(where.times)
    late = Reference(solved, where.with_times(events), select(fields, np.s_[:, split:]), 0.0)
    return Reference(
        solved,
        where,
        select(fields, np.s_[:, :split]),
        solver.error,
        late if len(events) else None,
        select(inputs, failed) if failed else {},
    )


def _in_batches(
    solver: ReferenceSolver, inputs: Arrays, count: int, limit: Budget, is_limited: bool
) -> _Solved:
    """For a solver that counts its work, and gives the best answer that the work allows."""
    parts: list[dict[str, NDArray]] = []
    done, took, spent = 0, 0.0, 0.0 if is_limited else -math.inf
    is_timed = math.isfinite(limit.deadline)
    while done < count and (not parts or time.monotonic() + took < limit.deadline):
        if spent > (_TOTAL_WORK if done >= _FEW else _WORK_FOR_FEW):
            break
        # The first batch is small, so that a hard problem still gets one accurate answer.
        size = min(count - done, solver.batch if parts else max(1, solver.batch // 4))
        work = _MOST_WORK if count == 1 and is_timed else _BATCH_WORK
        begun, limit.work, known = time.monotonic(), work, solver.error
        try:
            part = solver.attempt(select(inputs, slice(done, done + size)), limit)
        except ComputationError:
            if not parts or time.monotonic() < limit.deadline:
                raise
        if parts and time.monotonic() >= limit.deadline:
            solver.error = known
            break
        if not parts and solver.error > _DOUBTFUL and is_timed and count > 1:
            part = _more_exactly(solver, select(inputs, slice(size)), limit) or part
        parts.append(part)
        done, took = done + size, time.monotonic() - begun
        spent += work - limit.work
    return list(range(done)), parts, []


def _more_exactly(solver: ReferenceSolver, inputs: Arrays, limit: Budget) -> dict[str, NDArray]:
    """Again, with all the work that the time allows. Nothing, if that is no better."""
    known, solver.error, limit.work = solver.error, 0.0, _MOST_WORK
    with contextlib.suppress(ComputationError):
        part = solver.attempt(inputs, limit)
        if solver.error < known:
            return part
    solver.error = known
    return {}


def _one_by_one(
    solver: ReferenceSolver, inputs: Arrays, count: int, limit: Budget, until: float
) -> _Solved:
    """For a solver that gives all or nothing. The first solution may take as long as it needs."""
    parts: list[dict[str, NDArray]] = []
    rows, failed, started = [], [], time.monotonic()
    for row in range(count):
        now = time.monotonic()
        if parts and now + (now - started) / row > until:
            break
        if parts:
            limit.deadline = min(limit.deadline, until + (now - started) / row)
        try:
            parts.append(solver.attempt(select(inputs, [row]), limit))
            rows.append(row)
        except ComputationError:
            is_late = time.monotonic() >= limit.deadline
            if not parts and (is_late or row + 1 == min(count, _MOST_FAILURES)):
                raise
            if is_late:
                break
            failed.append(row)
    return rows, parts, failed
