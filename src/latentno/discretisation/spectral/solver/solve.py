"""The reference solver as users see it: any number of samples, at any points."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.budget import Budget
from latentno.discretisation.spectral.posedness import check_well_posed
from latentno.discretisation.spectral.readout import Readout
from latentno.discretisation.spectral.solver.refinement import Level, refine
from latentno.discretisation.spectral.system import System
from latentno.errors import ComputationError, InputError, warn
from latentno.problem.axis import is_real
from latentno.problem.problem import Problem, joined, sample_count, select

DEFAULT_TOLERANCE = 1e-5
# With no tolerance asked for, a result better than this is given, with a warning.
_USABLE = 1e-2
# Samples that step together, by the number of space axes, and their budget (about a minute).
_TOGETHER = {1: 64, 2: 8, 3: 2}
_WORK = 2e10
# Errors are judged against the variation up to the last time wanted, however few times those are.
_SCALE_TIMES = np.array([0, 0.25, 0.5, 1])


class Solver:
    """Solves at fixed output points. It starts each batch from the level of the one before."""

    def __init__(
        self,
        problem: Problem,
        coordinates: Mapping[str, NDArray],
        tolerance: float | None = None,
    ) -> None:
        if tolerance is not None and not (is_real(tolerance) and 0 < tolerance < 1):
            raise InputError(f"the tolerance must be a number between 0 and 1; got {tolerance!r}.")
        self._system, self._coordinates, self._tolerance = System(problem), coordinates, tolerance
        self._level: Level | None = None
        self.error = 0.0  # the largest estimate so far
        self._wanted = problem.axes["t"].unit(coordinates["t"])
        extra = _SCALE_TIMES * self._wanted.max() if len(self._wanted) < len(_SCALE_TIMES) else []
        self._times = np.union1d(self._wanted, extra)
        together = _TOGETHER[len(problem.space)]
        self.batch = max(1, min(together, together * 128 // len(self._times)))

    def __call__(self, inputs: Mapping[str, NDArray]) -> dict[str, NDArray]:
        """The unknowns for sensor values, or an error if the tolerance cannot be met."""
        check_well_posed(self._system, inputs)
        parts = []
        for start in range(0, sample_count(inputs), self.batch):
            batch = select(inputs, slice(start, start + self.batch))
            parts.append(self.attempt(batch, Budget(_WORK * (3 if self._tolerance else 1))))
            if self.error > (self._tolerance or _USABLE):
                raise ComputationError(self._shortfall())
        return joined(parts)

    def attempt(self, inputs: Mapping[str, NDArray], budget: Budget) -> dict[str, NDArray]:
        """The best that the budget allows for one batch; `error` says how good that is."""
        tolerance = self._tolerance or DEFAULT_TOLERANCE
        solution = refine(self._system, inputs, self._times, tolerance, budget, self._level)
        self._level, self.error = solution.coarser or self._level, max(self.error, solution.error)
        rows = np.searchsorted(solution.times, self._wanted)
        extended = [values[:, rows] for values in solution.extended]
        readout = Readout(solution.galerkin, self._coordinates)
        return readout(extended, solution.inputs, self._wanted[None])

    def report_shortfall(self) -> None:
        if self.error > (self._tolerance or DEFAULT_TOLERANCE):
            warn(self._shortfall())

    def _shortfall(self) -> str:
        reached = f"about {self.error:.1e}" if math.isfinite(self.error) else "no estimate"
        return (
            f"the solver cannot meet the tolerance {self._tolerance or DEFAULT_TOLERANCE:g}: it "
            f"reached {reached} at its limits. Shocks, jumps and corners converge slowly; "
            "ask for a larger tolerance, or smooth the data."
        )
