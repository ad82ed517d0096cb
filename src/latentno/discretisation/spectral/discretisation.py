"""Products of Fourier and Legendre bases on a box, as a `Discretisation`."""

from latentno.discretisation.base import Discretisation, ReferenceSolver, Report
from latentno.discretisation.spectral.solver.solve import Solver
from latentno.discretisation.where import Where
from latentno.problem.problem import Problem


class SpectralDiscretisation(Discretisation):
    """Its solver chooses the number of modes anew for each batch, so it has no error of its own."""

    name = "spectral"

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def solver(
        self,
        where: Where,
        tolerance: float | None = None,
        *,
        refines: bool = True,
        seconds: float | None = None,
        report: Report | None = None,
    ) -> ReferenceSolver:
        return Solver(self.problem, where, tolerance)
