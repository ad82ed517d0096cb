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
    # Past this product of independent inputs, remainder and growth of errors, a map is hard.
    burden: float


# By the most modes of the solver's coarsest level.
_EFFORTS = {
    100: Effort(16, 2e-4, 3e8, 1e-5, 1e-3, 96, 600, 48, 256, 4, 3.0),
    500: Effort(4, 2e-3, 6e8, 2e-4, 2e-3, 36, 4096, 128, 64, 2, 1.0),
    math.inf: Effort(3, 5e-3, 8e8, 5e-4, 3e-3, 16, 6000, 128, 64, 2, 1.0),
}


def effort_for(problem: Problem) -> Effort:
    return next(effort for most, effort in _EFFORTS.items() if least_cost(problem) <= most)
