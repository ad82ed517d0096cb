"""Refines space and time together until two successive solutions agree."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.budget import Budget, OutOfBudget
from latentno.discretisation.spectral.features import Pulse, SpaceFeatures
from latentno.discretisation.spectral.galerkin import Galerkin, States
from latentno.discretisation.spectral.posedness import starts_finite
from latentno.discretisation.spectral.solver.breakdown import Breakdown
from latentno.discretisation.spectral.solver.galerkin import SolverGalerkin
from latentno.discretisation.spectral.solver.levels import (
    Level,
    finer,
    first_level,
    seeing,
)
from latentno.discretisation.spectral.solver.stepper import Stepper, norms
from latentno.discretisation.spectral.spectra import tail_norms, variation
from latentno.discretisation.spectral.system import System
from latentno.errors import ComputationError
from latentno.problem.problem import sample_count
from latentno.problem.symbols import Jet

# Levels that may break down at one time for want of modes, before the method is given up.
_MOST_BREAKDOWNS = 5
# A level takes at least this many times as long as the one before.
_DEARER = 1.5


class NoSolution(ComputationError):
    """The budget ran out during the first pass."""


@dataclass
class Solution:
    """The result of one pass: extended states at times on the unit scale."""

    galerkin: Galerkin
    level: Level
    inputs: Mapping[str, NDArray]
    times: NDArray
    extended: States
    # The largest relative L2 distance of a sample to the solution one level coarser.
    error: float = math.inf
    coarser: Level | None = None
    # The narrowest pulse whose total is in the solution, but not its shape.
    smeared: Pulse | None = None
    # Whether it was the budget that ended the refinement.
    ran_out: bool = False

    def __post_init__(self) -> None:
        self.spectra = self.galerkin.spectra(self.extended)
        self.variation = [variation(spectrum) for spectrum in self.spectra]
        self.floors = [np.zeros_like(size) for size in self.variation]

    def at(self, rows: NDArray) -> "Solution":
        """At some of its times."""
        part = replace(self, times=self.times[rows], extended=[v[:, rows] for v in self.extended])
        part.floors = self.floors
        return part

    def unknown_rows(self) -> list[int]:
        return [self.galerkin.states.index(Jet(name)) for name in self.galerkin.problem.unknowns]

    def tails(self, axis: int) -> NDArray:
        """[size]: the mean relative error of keeping only that many modes along one axis."""
        worst = np.zeros(self.level.sizes[axis] + 1)
        for row in self.unknown_rows():
            size = np.maximum(self.variation[row], self.floors[row])
            lost = tail_norms(self.spectra[row], axis) / size[:, None]
            worst[:-1] = np.maximum(worst[:-1], lost.mean(0))
        return worst


def integrate(
    system: System,
    inputs: Mapping[str, NDArray],
    times: NDArray,
    level: Level,
    budget: Budget,
    coarser: Solution | None = None,
    features: SpaceFeatures | None = None,
) -> Solution:
    """One pass at a fixed level, for ascending times on the unit scale."""
    count, features = sample_count(inputs), features or SpaceFeatures(system, inputs)
    breaks, modes = features.breaks(level.sizes), " x ".join(map(str, level.sizes))
    budget.share, budget.status = 0, f"solving with {modes} modes"
    if coarser is not None and math.isfinite(coarser.error):
        budget.status += f"; error so far {coarser.error:.1e}"
    # A bounded axis begins with a singular value decomposition.
    axes = zip(system.problem.space, level.sizes, strict=True)
    budget.spend(sum(n**3 / 2 for axis, n in axes if not system.problem.axes[axis].periodic))
    with np.errstate(all="ignore"):
        if coarser is None:
            galerkin = Galerkin(system, level.sizes, breaks=breaks)
            bound, zero = galerkin.bind(inputs), np.zeros((1, 1))
            start = galerkin.extend(galerkin.initial(bound, count), bound, zero)
            coarser = Solution(galerkin, level, inputs, zero[0], start)
        galerkin = SolverGalerkin(system, level.sizes, nominal_robin(coarser), breaks)
        steps = (level.step_tolerance, level.longest_step)
        stepper = Stepper(galerkin, dict(inputs), coarser.variation, *steps, budget)
        solution = Solution(galerkin, level, inputs, times, stepper.run(times))
    solution.floors = stepper.floors
    solution.smeared = next(iter(features.unresolved(level.sizes)), None)
    return solution


def nominal_robin(solution: Solution) -> list[float]:
    """The largest coefficient that each weak condition shows, to three digits."""
    galerkin, found = solution.galerkin, []
    for condition in galerkin.system.weak:
        grid = galerkin.grid(condition.face)
        fields = galerkin.fields(
            solution.extended, dict(solution.inputs), solution.times[None], grid
        )
        values = np.nan_to_num(fields(galerkin.system.robin_coefficient(condition)), posinf=0)
        found.append(float(f"{max(values.max(), 0):.3g}"))
    return found


def refine(
    system: System,
    inputs: Mapping[str, NDArray],
    times: NDArray,
    tolerance: float,
    budget: Budget,
    level: Level | None = None,
) -> Solution:
    """The first solution within tolerance of its forerunner, or else the best that was reached."""
    problem, features = system.problem, SpaceFeatures(system, inputs)
    level = seeing(problem, level, features) if level else first_level(system, inputs)
    best: Solution | None = None
    breakdowns: list[Breakdown] = []
    ran_out = False
    while level is not None:
        work, begun = budget.work, time.monotonic()
        try:
            with budget.overdrawn(best is None):
                solution = integrate(system, inputs, times, level, budget, best, features)
        except OutOfBudget:
            ran_out = True
            break
        except Breakdown as failure:
            if failure.time < 1e-8 and not starts_finite(system, inputs):
                raise Breakdown(0, "undefined").error(problem) from None
            best, breakdowns = None, [*breakdowns, failure]
            tails = [np.ones(size + 1) for size in level.sizes]
            if _is_final(breakdowns):
                break
        else:
            if best is not None:
                solution.error, solution.coarser = distance(solution, best), best.level
            best, breakdowns, now = solution, [], time.monotonic()
            is_tighter = best.coarser and best.coarser.step_tolerance > level.step_tolerance
            if best.error <= tolerance and is_tighter:
                break
            is_late = now + _DEARER * (now - begun) > budget.deadline
            if ran_out := is_late or budget.work < _DEARER * (work - budget.work):
                break
            tails = [best.tails(axis) for axis in range(len(level.sizes))]
        level = finer(problem, level, tails, best.error if best else math.inf, tolerance)
    if best is None:
        raise _failure(system, budget, breakdowns)
    best.ran_out = ran_out
    return best


def _is_final(breakdowns: list[Breakdown]) -> bool:
    """Too few modes can break down by themselves, but not twice at one time for a true cause."""
    *earlier, last = breakdowns
    repeats = bool(earlier) and last.repeats(earlier[-1]) and last.cause == earlier[-1].cause
    is_persistent = sum(map(last.repeats, breakdowns)) >= _MOST_BREAKDOWNS
    return (repeats and last.cause != "unresolved") or is_persistent


def distance(fine: Solution, coarse: Solution) -> float:
    """The largest relative L2 distance, without the start, where the stated values are given."""
    later, distances = fine.times > 0, []
    for row in fine.unknown_rows():
        difference = fine.spectra[row][:, later]
        difference[(..., *map(slice, coarse.level.sizes))] -= coarse.spectra[row][:, later]
        size = np.maximum(fine.variation[row], fine.floors[row])
        distances.append(norms(difference) / np.sqrt(len(later)) / size)
    return float(np.max(distances))


def _failure(system: System, budget: Budget, breakdowns: list[Breakdown]) -> ComputationError:
    if breakdowns:
        last = breakdowns[-1]
        is_confirmed = len(breakdowns) > 1 and last.repeats(breakdowns[-2])
        return (last if is_confirmed else Breakdown(last.time, "unresolved")).error(system.problem)
    return NoSolution(
        f"the solver reached its limit of {'time' if budget.is_late else 'work'} before it had any "
        f"solution, {budget.share:.0%} of the way through its first pass: the problem is too stiff "
        "or too large for it. Shorten the time domain."
    )
