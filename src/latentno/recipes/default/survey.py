"""Measurements on a few quick solves, from which sizes and scales are chosen.

No loss sees these solutions. Besides sizes and scales they set the nominal coefficients, and, with
several windows, the mean and principal components by which the encoder sees the starting state of a
window (`fit_encoder`).
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.budget import Budget, OutOfBudget
from latentno.discretisation.spectral.galerkin import Galerkin, LinearTerm, States
from latentno.discretisation.spectral.lift import unsettled_terms
from latentno.discretisation.spectral.posedness import check_well_posed
from latentno.discretisation.spectral.solver.breakdown import Breakdown
from latentno.discretisation.spectral.solver.galerkin import SolverGalerkin
from latentno.discretisation.spectral.solver.levels import allowed_sizes
from latentno.discretisation.spectral.solver.refinement import (
    NoSolution,
    Solution,
    nominal_robin,
    refine,
)
from latentno.discretisation.spectral.solver.stepper import Stepper
from latentno.discretisation.spectral.spectra import minus_constant, root_mean_square, space_mean
from latentno.discretisation.spectral.system import Scales, System
from latentno.errors import ComputationError
from latentno.problem.priors import NumpyRandom
from latentno.problem.problem import Problem, sample_count, select
from latentno.recipes.default.effort import Effort
from latentno.recipes.default.timeline import KNOTS, find_knots, stretched

# The seed of a random stream that no training seed shares.
SURVEY_STREAM = 101
# The work for the growth of a disturbance, and the seconds of a survey that is not patient.
_DISTURBANCE_WORK, _SECONDS = 1.5e8, 9.0
# A survey whose last two levels differ by more than this goes on, if the training affords it.
_SETTLED = 2e-2
_DRAWS = 2048
_TIMES, _GOLDEN = 32, 0.618034
# The least share of the largest diffusion that its nominal value has, for stages to converge. If it
# depends on the state, the few solutions do not show the largest.
_CONVERGING = {False: 0.55, True: 0.65}


class Survey:
    """`reach` is how far to solve, in lengths of the time domain.

    A `patient` survey is limited by work alone, so that its result repeats exactly. `windows` is
    the user's number, if any. The times are even within each of the `spans` between knots.
    """

    def __init__(
        self,
        problem: Problem,
        reach: float,
        effort: Effort,
        patient: bool = True,
        windows: int | None = None,
    ) -> None:
        self.problem, self.effort = problem, effort
        budget = Budget.of(math.inf if patient else _SECONDS, effort.work)
        self.deadline = budget.deadline
        sensors = sum(math.prod(field.points) for field in problem.inputs.values())
        draws = max(256, min(_DRAWS, 2**21 // max(sensors, 1)))
        self.draws = problem.draw(NumpyRandom(0, SURVEY_STREAM), draws)
        self._system = System(problem)
        check_well_posed(self._system, self.draws)
        inputs = select(self.draws, slice(self.effort.samples))
        self.knots = find_knots(problem, inputs) if reach == 1 else {}
        self.spans = len(self.knots[KNOTS]) - 1 if self.knots else 1
        if (windows or 0) % self.spans:
            self.knots, self.spans = {}, 1
        # The intervals between times in a span.
        self.steps = _TIMES if not self.knots else max(_TIMES // 2 ** -(-self.spans // 12), 4)
        self.times = np.linspace(0, reach, 1 + self.spans * self.steps * min(math.ceil(reach), 2))
        if self.knots:
            self.times = stretched(self.knots[KNOTS], self.times)
        # At the ends of windows, collocation is far more exact than between them.
        offsets = (0.3 + _GOLDEN * np.arange(len(self.times) - 1)) % 1
        both = np.union1d(self.times, self.times[:-1] + offsets * np.diff(self.times))
        try:
            solution = refine(self._system, inputs, both, effort.tolerance, budget)
        except NoSolution as failure:
            cure = "" if patient else f" Training allows more than these {_SECONDS:g} s."
            raise ComputationError(f"no sizes can be chosen: {failure}{cure}") from None
        if solution.ran_out and solution.error > _SETTLED and effort.more_work:
            budget.work = effort.more_work
            with contextlib.suppress(ComputationError):
                longer = refine(self._system, inputs, both, _SETTLED, budget, solution.level)
                solution = min(longer, solution, key=lambda found: found.error)
        self.solution = solution.at(np.searchsorted(both, self.times))
        # At the start, and at one time inside each interval.
        self.between = solution.at(np.append(0, np.flatnonzero(~np.isin(both, self.times))))
        self.count = sample_count(inputs)
        self.robin = nominal_robin(self.solution)

    @property
    def most_windows(self) -> int:
        """In the time domain, for each to hold two intervals between the times."""
        return self.spans * self.steps // 2

    def reach_of(self, windows: int) -> int:
        """The windows up to the last time, with so many in the time domain."""
        return math.ceil(self.times[-1] * windows - 1e-9)

    def truncation(self, modes: Sequence[int]) -> float:
        """The error of keeping only so many modes; at least what the last surveyed ones hold."""
        tails = [self.solution.tails(axis) for axis in range(len(modes))]
        return math.hypot(*(t[min(n, len(t) - 3)] for t, n in zip(tails, modes, strict=True)))

    @functools.cached_property
    def scales(self) -> Scales:
        """An offset is taken out of a state only where it dwarfs the state's variation."""
        scales = {}
        inside = self.times <= 1
        for state, spectrum in zip(self.problem.states, self.solution.spectra, strict=True):
            offset = float(f"{space_mean(spectrum)[:, 0].mean():.9g}")
            size = root_mean_square(minus_constant(spectrum[:, inside], offset))
            if state.subscript or abs(offset) < 3 * size:
                offset, size = 0.0, root_mean_square(spectrum[:, inside])
            scales[str(state)] = (offset, max(size, 1e-9 * abs(offset)) or 1.0)
        for name, values in self.draws.items():
            mean, spread = float(values.mean()), float(values.std())
            offset = mean if abs(mean) > 0.5 * spread else 0.0
            scales[name] = (offset, spread if spread > 1e-12 * abs(mean) else abs(mean) or 1.0)
        return scales

    def modes(self, wanted: float, tolerated: float, usual: int, most: int) -> tuple[int, ...]:
        """On each axis, enough modes to leave an error `wanted`; more than `usual` only to
        get down to `tolerated`; and in all no more than `most`."""
        tails = [self.solution.tails(axis) for axis in range(len(self.problem.space))]
        while True:
            sizes = [
                max(
                    8, min(int(np.argmax(tail <= wanted)), usual), int(np.argmax(tail <= tolerated))
                )
                for tail in tails
            ]
            if math.prod(sizes) <= most:
                return allowed_sizes(self.problem, sizes)
            wanted, tolerated = wanted * 1.2, tolerated * 1.2

    def states(self, galerkin: Galerkin, solution: Solution | None = None) -> States:
        """The solutions, scaled and projected on the model's modes."""
        spectra = []
        for state, spectrum in zip(
            galerkin.states, (solution or self.solution).spectra, strict=True
        ):
            offset, scale = galerkin.system.scale_of(state)
            spectra.append(minus_constant(spectrum, offset) / scale)
        return galerkin.modes_of(spectra)

    def _extreme_inputs(self) -> dict[str, NDArray]:
        """Of each input, the draws with the highest and the lowest value, in several pairings."""
        extreme = {}
        for index, (name, values) in enumerate(self.draws.items()):
            flat = values.reshape(len(values), -1)
            ends = np.array([flat.max(1).argmax(), flat.min(1).argmin()])
            extreme[name] = values[
                ends[(np.arange(self.count) + index * (np.arange(self.count) // 2)) % 2]
            ]
        return extreme

    def _coefficients(
        self, galerkin: Galerkin, given: Mapping[str, NDArray]
    ) -> Iterator[tuple[str, LinearTerm, NDArray]]:
        """The values of each varying coefficient along the solutions, with these inputs."""
        inputs = galerkin.system.scaled_inputs(given)
        bound, times = galerkin.bind(inputs) | inputs, self.times[None, 1::4]
        extended = galerkin.extend([s[:, 1::4] for s in self.states(galerkin)], bound, times)
        fields = galerkin.fields(extended, bound, times, galerkin.grid())
        for name, term in unsettled_terms(galerkin).items():
            with np.errstate(all="ignore"):
                yield name, term, np.nan_to_num(fields(term.coefficient), posinf=0, neginf=0)

    def nominal(self, galerkin: Galerkin, iterates: bool = False) -> dict[str, float]:
        """The mean of each varying coefficient, where the mean says something about it.

        Stages diverge where diffusion is twice its nominal value, so that is raised if they
        `iterate`: far enough for the most extreme of all the draws.
        """
        grid, means = galerkin.grid(), {}
        extremes = self._coefficients(galerkin, self._extreme_inputs()) if iterates else ()
        outlying = {name: (values.min(), values.max()) for name, _, values in extremes}
        usual = self._coefficients(galerkin, self.solution.inputs)
        for name, (row, jet, coefficient), values in usual:
            mean, size = grid.mean(values).mean(), np.sqrt(grid.mean(values**2).mean())
            is_diffusion = jet.space and len(jet.space) % 2 == 0
            # A nonlinear reaction pulls towards its own equilibrium, not towards zero.
            is_reaction = not jet.space and galerkin.system.holds_state(coefficient)
            if is_diffusion and iterates:
                own = [t.coefficient for t in galerkin.linear_terms if t[:2] == (row, jet)]
                steady = sum(float(value) for value in own if value.is_number)
                share = _CONVERGING[galerkin.system.holds_state(coefficient)]
                ends = [share * (e + steady) for e in (values.min(), values.max(), *outlying[name])]
                mean = max(mean + steady, *ends, key=abs) - steady
            if is_diffusion or (abs(mean) > 0.7 * size and not is_reaction):
                means[name] = float(mean)
        return means

    def amplification(self) -> float:
        """By what factor a small, smooth disturbance of the initial state grows in the domain."""
        solution = self.solution
        level = solution.coarser or solution.level
        galerkin = SolverGalerkin(self._system, level.sizes, self.robin, solution.galerkin.breaks)
        if not galerkin.grid_terms:
            return 1.0
        rows = np.tile(np.arange(min(self.count, 2 if len(level.sizes) > 1 else 4)), 2)
        random, half = np.random.default_rng(0), len(rows) // 2
        sizes = [variation[rows] for variation in solution.variation]
        inputs = select(solution.inputs, rows)
        budget = Budget(_DISTURBANCE_WORK, self.deadline)
        stepper = Stepper(galerkin, inputs, sizes, 1e-3, level.longest_step, budget)
        for state, size in zip(stepper.start, sizes, strict=True):
            low = state[(slice(half, None), 0, *[slice(5)] * len(level.sizes))]
            low += (
                1e-5
                * random.standard_normal(low.shape)
                * size[half:].reshape(-1, *[1] * (low.ndim - 1))
            )
        try:
            states = stepper.run(np.linspace(0, 1, 9))
        except (Breakdown, OutOfBudget):
            return 1.0
        distance = sum(
            ((states[row][half:] - states[row][:half]) ** 2).reshape(half, 9, -1).sum(2)
            / sizes[row][half:, None] ** 2
            for row in solution.unknown_rows()
        )
        return float(np.median(np.sqrt(np.max(distance, 1) / np.asarray(distance)[:, 0])))
