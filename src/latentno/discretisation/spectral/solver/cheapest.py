"""The fewest modes, stops and steps with which the spectral solver reaches an error."""

import math
import time

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.budget import Budget, OutOfBudget
from latentno.discretisation.cheapest import Arrays, Cheapest, ErrorOf
from latentno.discretisation.spectral.galerkin import States
from latentno.discretisation.spectral.readout import Readout
from latentno.discretisation.spectral.solver.breakdown import Breakdown
from latentno.discretisation.spectral.solver.levels import Level, allowed_sizes, first_level
from latentno.discretisation.spectral.solver.refinement import Solution, integrate
from latentno.discretisation.spectral.solver.stepper import Stepper
from latentno.discretisation.spectral.system import System
from latentno.discretisation.where import Where
from latentno.errors import ComputationError
from latentno.problem.interpolation import along, interpolation_matrix
from latentno.problem.problem import sample_count, select

# Samples that are timed together on one space axis. Each further axis makes one 8 times dearer.
_TIMED = 128
_FEWEST_MODES, _GROWTH, _LEVELS = 6, 1.3, 22
_LOOSEST = 0.3
# The solver may stop at this few times, and interpolate between them.
_STOPS = (5, 9, 17, 33)


def cheapest_level(
    inputs: Arrays, where: Where, error_of: ErrorOf, error: float, seconds: float
) -> Cheapest:
    system, axes = System(where.problem), len(where.problem.space)
    count = _TIMED // 8 ** (axes - 1) if inputs else 1
    batch = select(inputs, np.arange(count) % sample_count(inputs))
    tried = select(inputs, slice(max(2, 16 // 4 ** (axes - 1))))
    found = _search(system, tried, where, error_of, error, seconds)
    if found is None:
        return Cheapest(batch)
    solution, reached = found
    galerkin, level, stops = solution.galerkin, solution.level, solution.times
    scales = [np.resize(scale, count) for scale in solution.variation]
    readout, times = Readout(galerkin, where), where.unit_times

    def solve() -> None:
        steps = level.step_tolerance, level.longest_step
        try:
            with np.errstate(all="ignore"):
                states = Stepper(galerkin, batch, scales, *steps, Budget()).run(stops)
                readout(_interpolated(states, stops, times), batch, times[None])
        except Breakdown:
            raise ComputationError("this level fails on other inputs.") from None

    setting = {"modes": list(level.sizes), "step_tolerance": level.step_tolerance}
    return Cheapest(batch, solve, reached, setting | {"stops": len(stops)})


def _interpolated(states: States, stops: NDArray, times: NDArray) -> States:
    """Fewer stops than times are squares of even numbers: most happens early."""
    if len(stops) == len(times):
        return states
    matrix = interpolation_matrix(len(stops), False, np.sqrt(times / stops[-1]))
    return [along(matrix, values, 1) for values in states]


def _search(
    system: System, inputs: Arrays, where: Where, error_of: ErrorOf, error: float, seconds: float
) -> tuple[Solution, float] | None:
    """The fewest modes that reach the error; then the fewest stops, and the loosest steps."""
    problem, budget = system.problem, Budget(deadline=time.monotonic() + seconds)
    times, first = where.unit_times, first_level(system, inputs)
    best: tuple[Solution, float] | None = None

    def matches(sizes: tuple[int, ...], tolerance: float, stops: NDArray) -> bool:
        nonlocal best
        level = Level(sizes, tolerance, first.longest_step)
        try:
            # The scales of an earlier solution keep a start from rest from forcing tiny steps.
            solution = integrate(system, inputs, stops, level, budget, best and best[0])
        except Breakdown:
            return False
        states = _interpolated(solution.extended, stops, times)
        reached = error_of(Readout(solution.galerkin, where)(states, inputs, times[None]))
        if reached <= (max(error, best[1]) if best else math.inf):
            best = solution, reached
        return reached <= error

    shares, tolerance = np.array(first.sizes) / max(first.sizes), min(max(error / 3, 1e-9), 1e-2)
    try:
        for size in _FEWEST_MODES * _GROWTH ** np.arange(_LEVELS):
            sizes = allowed_sizes(problem, np.maximum(size * shares, _FEWEST_MODES).tolist())
            if matches(sizes, tolerance, times):
                fewer = (times[-1] * np.linspace(0, 1, n) ** 2 for n in _STOPS if n < len(times))
                stops = next((few for few in fewer if matches(sizes, tolerance, few)), times)
                while tolerance < _LOOSEST and matches(sizes, tolerance := 4 * tolerance, stops):
                    pass
                break
    except OutOfBudget:
        pass
    return best
