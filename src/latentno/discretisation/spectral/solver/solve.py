"""The reference solver as users see it: any number of samples, at any points."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.base import Report, check_tolerance
from latentno.discretisation.budget import DEFAULT_TIME_LIMIT, Budget
from latentno.discretisation.spectral.features import Pulse
from latentno.discretisation.spectral.posedness import check_well_posed
from latentno.discretisation.spectral.readout import Readout
from latentno.discretisation.spectral.solver.breakdown import USE_ELEMENTS
from latentno.discretisation.spectral.solver.levels import Level, least_cost
from latentno.discretisation.spectral.solver.refinement import NoSolution, refine
from latentno.discretisation.spectral.system import System
from latentno.errors import ComputationError, warn
from latentno.problem.problem import Problem, joined, sample_count, select

DEFAULT_TOLERANCE = 1e-5
# With no tolerance asked for, a result better than this is given, with a warning.
_USABLE = 1e-2
# Samples step together until their modes are this many, and their output times this many each.
_MODES_TOGETHER, _TIMES_TOGETHER = 2048, 128
# The work for a batch if neither a tolerance nor a time limit is asked for: about a minute.
_WORK = 2e10
# Errors are judged against the variation up to the last time wanted, however few times those are.
_SCALE_TIMES = np.array([0, 0.25, 0.5, 1])


class Solver:
    """Solves at fixed output points. It starts each batch from the level of the one before.

    `seconds` limits each batch of a call; None is the default limit.
    """

    def __init__(
        self,
        problem: Problem,
        coordinates: Mapping[str, NDArray],
        tolerance: float | None = None,
        seconds: float | None = None,
        report: Report | None = None,
    ) -> None:
        check_tolerance(tolerance)
        self._system, self._coordinates, self._tolerance = System(problem), coordinates, tolerance
        self._seconds, self._report = seconds, report
        self._level: Level | None = None
        self._smeared: Pulse | None = None
        self._ran_out = False
        self.error = 0.0  # the largest estimate so far
        self._wanted = problem.axes["t"].unit(coordinates["t"])
        extra = _SCALE_TIMES * self._wanted.max() if len(self._wanted) < len(_SCALE_TIMES) else []
        self._times = np.union1d(self._wanted, extra)
        together = 1 << (_MODES_TOGETHER // least_cost(problem)).bit_length() - 1
        self.batch = max(1, min(together, together * _TIMES_TOGETHER // len(self._times)))

    def __call__(self, inputs: Mapping[str, NDArray]) -> dict[str, NDArray]:
        """The unknowns for sensor values, or an error if the tolerance cannot be met."""
        check_well_posed(self._system, inputs)
        work = _WORK if self._tolerance is None and self._seconds is None else math.inf
        parts = []
        for start in range(0, sample_count(inputs), self.batch):
            batch = select(inputs, slice(start, start + self.batch))
            try:
                parts.append(self.attempt(batch, Budget.of(self._seconds, work, self._report)))
            except NoSolution as failure:
                raise ComputationError(f"{failure} {self._more_time()}") from None
            if self.error > (self._tolerance or _USABLE):
                raise ComputationError(self._shortfall())
        return joined(parts)

    def attempt(self, inputs: Mapping[str, NDArray], budget: Budget) -> dict[str, NDArray]:
        """The best that the budget allows for one batch; `error` says how good that is."""
        tolerance = self._tolerance or DEFAULT_TOLERANCE
        solution = refine(self._system, inputs, self._times, tolerance, budget, self._level)
        self._level, self.error = solution.coarser or self._level, max(self.error, solution.error)
        self._smeared = self._smeared or solution.smeared
        self._ran_out |= solution.ran_out
        rows = np.searchsorted(solution.times, self._wanted)
        extended = [values[:, rows] for values in solution.extended]
        readout = Readout(solution.galerkin, self._coordinates)
        return readout(extended, solution.inputs, self._wanted[None])

    def report_shortfall(self) -> None:
        if self.error > (self._tolerance or DEFAULT_TOLERANCE):
            warn(self._shortfall())
        if self._smeared:
            warn(
                f"{self._smeared} is narrower than the modes resolve. Its total effect is in the "
                "solution, but the values close to it are smoothed."
            )

    def _shortfall(self) -> str:
        reached = f"about {self.error:.1e}" if math.isfinite(self.error) else "no estimate"
        limit = "in the time allowed" if self._ran_out else "with the most modes that it takes"
        return (
            f"the solver cannot meet the tolerance {self._tolerance or DEFAULT_TOLERANCE:g}: it "
            f"reached {reached} {limit}. Shocks, jumps and corners converge slowly; ask for a "
            f"larger tolerance, smooth the data, or try {USE_ELEMENTS}"
            + f" {self._more_time()}"
            * self._ran_out
        )

    def _more_time(self) -> str:
        seconds = DEFAULT_TIME_LIMIT if self._seconds is None else self._seconds
        return (
            f"A batch of samples gets at most {seconds:g} s; --time-limit (in Python, time_limit) "
            "gives it more."
        )
