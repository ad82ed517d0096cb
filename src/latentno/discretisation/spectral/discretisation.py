"""Products of Fourier and Legendre bases on a box, as a `Discretisation`."""

import math

from latentno.discretisation.base import Arrays, Discretisation, Effort, ReferenceSolver, Report
from latentno.discretisation.cheapest import Cheapest, ErrorOf
from latentno.discretisation.spectral.posedness import check_well_posed
from latentno.discretisation.spectral.solver.cheapest import cheapest_level
from latentno.discretisation.spectral.solver.solve import Solver
from latentno.discretisation.spectral.system import System
from latentno.discretisation.where import Where
from latentno.problem.problem import Problem

# A solve takes about this many modes along each axis. For each limit on their product, the effort.
_TYPICAL_MODES = 64
_EFFORTS = {
    1e3: Effort(128, 1e-4, 1e-4, 1e-6, 40),
    1e5: Effort(40, 3e-4, 1e-3, 1e-4, 12),
    math.inf: Effort(20, 1e-3, 3e-3, 3e-4, 4),
}


class SpectralDiscretisation(Discretisation):
    """Its solver chooses the number of modes anew for each batch, so it has no error of its own."""

    name = "spectral"

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    def effort(self) -> Effort:
        modes = _TYPICAL_MODES ** len(self.problem.space)
        return next(effort for most, effort in _EFFORTS.items() if modes <= most)

    def cheapest(
        self, inputs: Arrays, where: Where, error_of: ErrorOf, error: float, seconds: float
    ) -> Cheapest:
        return cheapest_level(inputs, where, error_of, error, seconds)

    def check_inputs(self, inputs: Arrays) -> None:
        check_well_posed(System(self.problem), inputs)

    def solver(
        self,
        where: Where,
        tolerance: float | None = None,
        *,
        refines: bool = True,
        seconds: float | None = None,
        report: Report | None = None,
    ) -> ReferenceSolver:
        return Solver(self.problem, where, tolerance, seconds, report)
