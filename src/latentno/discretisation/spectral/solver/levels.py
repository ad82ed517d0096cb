"""The settings of the solver: where refinement starts, how it goes on, and where it ends."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy
from numpy.typing import NDArray

from latentno.discretisation.spectral.features import SpaceFeatures
from latentno.discretisation.spectral.solver.breakdown import USE_ELEMENTS
from latentno.discretisation.spectral.solver.resolution import needed_modes
from latentno.discretisation.spectral.system import System
from latentno.errors import ComputationError
from latentno.problem.equations import unknown_jets
from latentno.problem.functions import floor, step
from latentno.problem.problem import Problem

# The modes in all at most, and the factor by which an axis is refined.
_MOST, _GROWTH = 2**18 + 2**16, 1.5
# The factor is this once the modes fall off so steeply that a finer level need only confirm them.
_CONFIRMING, _STEEP = 1.2, 4
_FIRST_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Level:
    """One setting of the solver."""

    sizes: tuple[int, ...]
    step_tolerance: float = _FIRST_TOLERANCE
    longest_step: float = 1.0


def _fewest(problem: Problem) -> int:
    """Modes on an axis to start from. Axes share the work, so each of many gets fewer."""
    return 4 + 20 // len(problem.space)


def _most(problem: Problem) -> int:
    return 1 + 8192 // 4 ** len(problem.space)


def least_cost(problem: Problem) -> int:
    """The modes of the coarsest level: what a step costs at least, for each state and sample."""
    return int(_fewest(problem) ** len(problem.space))


def allowed_sizes(problem: Problem, sizes: Sequence[float]) -> tuple[int, ...]:
    """Whole numbers, and odd on periodic axes, where sines and cosines come in pairs."""
    return tuple(
        math.ceil(size) | problem.axes[axis].periodic
        for axis, size in zip(problem.space, sizes, strict=True)
    )


def first_level(system: System, inputs: Mapping[str, NDArray]) -> Level:
    """The coarsest level that sees all the data."""
    problem, needed = system.problem, needed_modes(system, inputs)
    sizes = [min(max(_fewest(problem), 1.3 * needed[a]), _most(problem) / 4) for a in problem.space]
    level = Level(allowed_sizes(problem, sizes), longest_step=min(1.0, 2 / needed["t"]))
    return seeing(problem, level, SpaceFeatures(system, inputs))


def seeing(problem: Problem, level: Level, features: SpaceFeatures) -> Level:
    """The level, with enough modes for each pulse that only modes can catch."""
    sizes = dict(zip(problem.space, level.sizes, strict=True))
    for pulse in features.unresolved(level.sizes):
        if pulse.is_integrable:
            continue
        sizes[pulse.axis] = max(sizes[pulse.axis], pulse.modes)
        # There must be room for a finer level to compare with.
        finer = [_GROWTH * size for size in sizes.values()]
        if _GROWTH * pulse.modes > _most(problem) or math.prod(finer) > _MOST:
            raise ComputationError(
                f"{pulse} is too narrow for the spectral method, which would need "
                f"{pulse.modes:,} modes along {pulse.axis} to see it at all. Widen it, or try "
                + USE_ELEMENTS
            )
    modes = allowed_sizes(problem, list(sizes.values()))
    return Level(modes, level.step_tolerance, level.longest_step)


def finer(
    problem: Problem, level: Level, tails: list[NDArray], error: float, tolerance: float
) -> Level | None:
    """Refine the axes that hold the most in their last modes, and tighten the steps.

    `tails[axis][n]` is the error of keeping n modes, and `error` the distance to the level before.
    """
    before = [tail[int(size / _GROWTH)] for tail, size in zip(tails, level.sizes, strict=True)]
    last = max(tail[int(0.9 * size)] for tail, size in zip(tails, level.sizes, strict=True))
    resolved = math.isfinite(error) and max(before) < 1e-3 * error
    is_steep = math.isfinite(error) and last < min(tolerance / 2, max(before) / _STEEP)
    sizes = [
        min(size * (_CONFIRMING if is_steep else _GROWTH), _most(problem))
        if (tail >= 0.2 * max(before) and not resolved) or math.isinf(error)
        else size
        for size, tail in zip(level.sizes, before, strict=True)
    ]
    # Two levels must differ in their steps, or their distance would not show the steps' error.
    # That can wait while the last modes alone put the next level out of tolerance.
    tighter = level.step_tolerance / (1 if last > 3 * tolerance and math.isfinite(error) else 3)
    if resolved:
        step_tolerance = min(tighter, level.step_tolerance * max(tolerance / error / 2, 0.02))
    else:
        step_tolerance = min(tighter, max(tolerance / 2, min(error, max(before)) / 100))
    # On a jump in the rates the stages can cancel, and the steps then ignore their tolerance.
    jumps = sympy.Tuple(*problem.rates.values()).atoms(step, floor)
    is_jumpy = any(unknown_jets(jump, problem.unknowns) for jump in jumps)
    longest = min(level.longest_step, 1e-2) / _GROWTH if is_jumpy else level.longest_step
    result = Level(allowed_sizes(problem, sizes), float(step_tolerance), longest)
    stuck = result.sizes == level.sizes and not resolved
    return None if stuck or math.prod(result.sizes) > _MOST or step_tolerance < 1e-14 else result
