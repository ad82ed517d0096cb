"""Refines space and time together until two successive solutions agree."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.budget import Budget, OutOfBudget
from latentno.discretisation.spectral.galerkin import Galerkin, States
from latentno.discretisation.spectral.solver.resolution import needed_modes
from latentno.discretisation.spectral.solver.stepper import Breakdown, Stepper, norms
from latentno.discretisation.spectral.system import System
from latentno.errors import ComputationError
from latentno.problem.problem import Problem, sample_count
from latentno.problem.symbols import Jet

# Modes on an axis to start from and at most, and modes in all, by the number of space axes.
_FIRST = {1: 24, 2: 14, 3: 10}
_LAST = {1: 2049, 2: 513, 3: 129}
_MOST = 2**18 + 2**16
_GROWTH = 1.5
_FIRST_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Level:
    """One setting of the solver."""

    sizes: tuple[int, ...]
    step_tolerance: float = _FIRST_TOLERANCE
    longest_step: float = 1.0


@dataclass
class Solution:
    galerkin: Galerkin
    level: Level
    inputs: Mapping[str, NDArray]
    times: NDArray
    extended: States
    # The largest relative L2 distance of a sample to the solution one level coarser.
    error: float = math.inf
    coarser: Level | None = None

    def __post_init__(self) -> None:
        self.spectra = self.galerkin.spectra(self.extended)
        self.variation = [_variation(spectrum) for spectrum in self.spectra]
        self.floors = [np.zeros_like(variation) for variation in self.variation]

    def unknown_rows(self) -> list[int]:
        return [self.galerkin.states.index(Jet(name)) for name in self.galerkin.problem.unknowns]

    def tails(self, axis: int) -> NDArray:
        """[size]: the mean relative error of keeping only that many modes along one axis."""
        worst = np.zeros(self.level.sizes[axis] + 1)
        for row in self.unknown_rows():
            power = np.moveaxis(self.spectra[row] ** 2, 2 + axis, 1)
            power = power.reshape(*power.shape[:2], -1).sum(2) / len(self.times)
            size = np.maximum(self.variation[row], self.floors[row])
            lost = np.sqrt(np.cumsum(power[:, ::-1], 1)[:, ::-1]) / size[:, None]
            worst[:-1] = np.maximum(worst[:-1], lost.mean(0))
        return worst


def _variation(spectrum: NDArray) -> NDArray:
    """The standard deviation of each sample over space and time, kept above rounding."""
    flat = spectrum.reshape(*spectrum.shape[:2], -1)
    deviation = np.sqrt(flat[:, :, 0].var(1) + (flat[:, :, 1:] ** 2).sum(2).mean(1))
    return np.maximum(deviation, 1e-6 * np.abs(flat[:, :, 0]).max(1) + 1e-150)


def allowed_sizes(problem: Problem, sizes: Sequence[float]) -> tuple[int, ...]:
    """Whole numbers, and odd on periodic axes, where sines and cosines come in pairs."""
    return tuple(
        math.ceil(size) | problem.axes[axis].periodic
        for axis, size in zip(problem.space, sizes, strict=True)
    )


def first_level(system: System, inputs: Mapping[str, NDArray]) -> Level:
    problem, needed = system.problem, needed_modes(system, inputs)
    count = len(problem.space)
    sizes = [min(max(_FIRST[count], 1.3 * needed[a]), _LAST[count] / 4) for a in problem.space]
    return Level(allowed_sizes(problem, sizes), longest_step=min(1.0, 2 / needed["t"]))


def integrate(
    system: System,
    inputs: Mapping[str, NDArray],
    times: NDArray,
    level: Level,
    budget: Budget,
    coarser: Solution | None = None,
) -> Solution:
    """One pass at a fixed level, for scaled inputs and ascending times on the unit scale."""
    count = sample_count(inputs)
    with np.errstate(all="ignore"):
        if coarser is None:
            galerkin = Galerkin(system, level.sizes)
            bound, zero = galerkin.bind(inputs), np.zeros((1, 1))
            start = galerkin.extend(galerkin.initial(bound, count), bound, zero)
            coarser = Solution(galerkin, level, inputs, zero[0], start)
        galerkin = Galerkin(system, level.sizes, nominal_robin(coarser))
        steps = (level.step_tolerance, level.longest_step)
        stepper = Stepper(galerkin, dict(inputs), coarser.variation, *steps, budget)
        solution = Solution(galerkin, level, inputs, times, stepper.run(times))
        solution.floors = stepper.floors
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
    level = level or first_level(system, inputs)
    best: Solution | None = None
    breakdown: Breakdown | None = None
    while True:
        work = budget.work
        try:
            with budget.overdrawn(best is None and breakdown is None):
                solution = integrate(system, inputs, times, level, budget, best)
        except OutOfBudget:
            break
        except Breakdown as failure:
            # Too few modes can break down by themselves, but not twice at the same time.
            repeated = breakdown and abs(failure.time - breakdown.time) <= 0.03 * failure.time
            breakdown, best, shares = failure, None, [1.0] * len(level.sizes)
            if repeated:
                break
        else:
            if best is not None:
                solution.error, solution.coarser = _distance(solution, best), best.level
            breakdown, best = None, solution
            if best.error <= tolerance or budget.work < 1.5 * (work - budget.work):
                break
            shares = [best.tails(i)[int(n / _GROWTH)] for i, n in enumerate(level.sizes)]
        finer = _finer(system.problem, level, shares, best.error if best else math.inf, tolerance)
        if finer is None:
            break
        level = finer
    if best is None:
        raise _failure(system.problem, breakdown)
    return best


def _finer(
    problem: Problem, level: Level, tails: list[float], error: float, tolerance: float
) -> Level | None:
    """Refine the axes that hold the most in their last modes, and tighten the steps."""
    resolved = math.isfinite(error) and max(tails) < 1e-3 * error
    sizes = [
        min(size * _GROWTH, _LAST[len(tails)])
        if (tail >= 0.2 * max(tails) and not resolved) or math.isinf(error)
        else size
        for size, tail in zip(level.sizes, tails, strict=True)
    ]
    expected = min(error, max(tails)) / 100 if not resolved else 0
    step_tolerance = min(level.step_tolerance / 3, max(tolerance / 2, expected))
    finer = Level(allowed_sizes(problem, sizes), step_tolerance, level.longest_step)
    stuck = finer.sizes == level.sizes and not resolved
    return None if stuck or math.prod(finer.sizes) > _MOST or step_tolerance < 1e-14 else finer


def _distance(fine: Solution, coarse: Solution) -> float:
    """Leaves out the start, where the stated values are given in place of the series."""
    later, distances = fine.times > 0, []
    for row in fine.unknown_rows():
        difference = fine.spectra[row][:, later]
        difference[(..., *map(slice, coarse.level.sizes))] -= coarse.spectra[row][:, later]
        size = np.maximum(fine.variation[row], fine.floors[row])
        distances.append(norms(difference) / np.sqrt(len(later)) / size)
    return float(np.max(distances))


def _failure(problem: Problem, breakdown: Breakdown | None) -> ComputationError:
    if breakdown is None:
        return ComputationError(
            "the solver ran out of time before it had any solution: the problem is too stiff or "
            "too large. Shorten the time domain, or allow more time."
        )
    when = f"t = {problem.axes['t'].start + problem.axes['t'].length * breakdown.time:.4g}"
    if breakdown.time < 1e-6 and not breakdown.finite:
        return ComputationError(
            f"the equations are not finite at {when}. Look for a division by zero, or for the "
            "root or logarithm of a negative number."
        )
    return ComputationError(
        f"the solution blows up, or leaves the range in which the equations are defined, near "
        f"{when}. End the time domain before that, or check the signs and the priors."
    )
