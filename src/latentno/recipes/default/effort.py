"""How much the default recipe spends on a problem, by what one state of it costs."""

import math
from typing import NamedTuple

from latentno.discretisation.spectral.solver.levels import least_cost
from latentno.problem.problem import Problem


class Effort(NamedTuple):
    """The aims and limits of the survey, of the choice of modes, and of a training step."""

    # The survey: samples solved, the accuracy asked of them, and the work allowed.
    samples: int
    tolerance: float
    work: float
    # The arguments of `Survey.modes`.
    wanted: float
    tolerated: float
    usual_modes: int
    most_modes: int
    # Principal components that the branch sees; (sample, time) pairs in a step, and times of those.
    components: int
    rows: int
    times: int
    # The work of the `Ladder`, and what it and the survey may each add to get a usable result.
    ladder_work: float = 0
    more_work: float = 0

    def aiming_at(self, error: float) -> "Effort":
        """For another error than `wanted`. A smaller one takes a finer survey, and more modes."""
        finer = min(error / self.wanted, 1)
        return self._replace(
            tolerance=self.tolerance * finer,
            wanted=error,
            tolerated=max(self.tolerated * finer, error / 2),
            most_modes=round(self.most_modes * min(1 / finer, 2)),
        )


# By the most modes of the solver's coarsest level.
_EFFORTS = {
    100: Effort(16, 2e-4, 3e8, 5e-6, 1e-3, 96, 600, 48, 256, 4),
    500: Effort(4, 5e-4, 6e8, 1e-4, 2e-3, 36, 4096, 128, 64, 2),
    math.inf: Effort(3, 5e-3, 8e8, 5e-4, 3e-3, 16, 6000, 128, 64, 2),
}
# For each step that the training will take: about a tenth and a twentieth of its work.
_SURVEY_WORK, _LADDER_WORK = 1.5e5, 6e4
_LEAST_STEPS, _MOST_STEPS = 1000, 150_000


def effort_for(problem: Problem, steps: float = 0) -> Effort:
    """A longer training affords more work in advance."""
    effort = next(effort for most, effort in _EFFORTS.items() if least_cost(problem) <= most)
    steps = min(max(steps, _LEAST_STEPS), _MOST_STEPS)
    more = _SURVEY_WORK * steps * (_SURVEY_WORK * steps > 2 * effort.work)
    return effort._replace(more_work=more, ladder_work=_LADDER_WORK * steps)
