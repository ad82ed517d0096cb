"""The finite-element reference solver as users see it: any samples, at any points."""

import math

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.base import Arrays, Report, check_tolerance
from latentno.discretisation.budget import DEFAULT_TIME_LIMIT, Budget, OutOfBudget
from latentno.discretisation.elements.adaptation import Adaptation, first_elements
from latentno.discretisation.elements.discretisation import Elements
from latentno.discretisation.elements.posedness import check_solution
from latentno.discretisation.elements.probes import Probes
from latentno.discretisation.elements.sample import Program
from latentno.discretisation.elements.solution import Solution, solve
from latentno.discretisation.switches import space_features
from latentno.discretisation.where import Where
from latentno.errors import ComputationError, warn
from latentno.problem.problem import joined, sample_count, select
from latentno.problem.symbols import Jet

DEFAULT_TOLERANCE = 1e-3
# With no tolerance asked for: the work after which refinement stops, and the worst error that
# is then still given, with a warning.
_DEFAULT_WORK, _USABLE = 1.3e10, 0.1
# By default a pressure may be estimated at this many times the tolerance: it is of low order,
# so it gains most when the next order's solution is given.
_PRESSURE_SLACK = 5
# An output's error is warned of from this many times the tolerance.
_OUTPUT_SLACK = 10
# Errors are judged against the variation up to the last time wanted, however few times those are.
_SCALE_TIMES = np.array([0, 0.25, 0.5, 1])


class Solver:
    """Solves one sample after another, each from the mesh on which the one before ended.

    The estimate is that of the elements' own order. The result given is the one of the next order,
    where that was solved for in full and the user did not prescribe the elements.
    """

    batch = 1

    def __init__(
        self,
        elements: Elements,
        where: Where,
        tolerance: float | None = None,
        refines: bool = True,
        seconds: float | None = None,
        report: Report | None = None,
    ) -> None:
        check_tolerance(tolerance)
        self._elements = self._latest = elements
        self._problem, self._where, self._refines = elements.problem, where, refines
        self._asked, self._tolerance = tolerance, tolerance or DEFAULT_TOLERANCE
        self._seconds, self._report = DEFAULT_TIME_LIMIT if seconds is None else seconds, report
        self._times = None
        if not where.steady:
            start = self._problem.axes["t"].start
            few = refines and len(where.times) < len(_SCALE_TIMES)
            extra = start + _SCALE_TIMES * (where.times.max() - start) if few else []
            self._times = np.union1d(where.times, extra)
        self._features: object = None
        self._guess: NDArray | None = None
        self._nominal_probes: Probes | None = None
        self.error = 0.0
        self.output_errors: dict[str, float] = {}

    def __call__(self, inputs: Arrays) -> dict[str, NDArray]:
        parts = []
        for row in range(sample_count(inputs)):
            work = math.inf if self._asked or not self._refines else _DEFAULT_WORK
            budget = Budget.of(self._seconds, work, self._report)
            budget.overdraft = math.inf
            parts.append(self.attempt(select(inputs, [row]), budget))
            if self.error > (self._asked or (math.inf if self._is_prescribed else _USABLE)):
                raise ComputationError(self._shortfall(budget.is_late))
        return joined(parts)

    def attempt(self, inputs: Arrays, budget: Budget) -> dict[str, NDArray]:
        parts = []
        for row in range(sample_count(inputs)):
            own = select(inputs, [row])
            try:
                solution = (self._refined if self._refines else self._plain)(own, budget)
            except OutOfBudget:
                raise ComputationError(
                    f"the solver reached its time limit while {budget.status}, with no result. "
                    "Raise --time-limit, or mesh.size."
                ) from None
            parts.append(self._read(solution, own))
        return joined(parts)

    def report_shortfall(self) -> None:
        if self.error > self._tolerance:
            warn(self._shortfall(False))
        for name, error in self.output_errors.items():
            if name in self._where.names and error > _OUTPUT_SLACK * self._tolerance:
                warn(
                    f'the output "{name}" has an estimated error of {error:.1e}. Lower mesh.size '
                    "near it. If it is a peak or a flux at a sharp corner, it may have no finite "
                    "value: round the corner, or take a mean over a face."
                )

    @property
    def _is_prescribed(self) -> bool:
        return self._problem.domain.prescribed and self._asked is None

    @property
    def _keeps_order(self) -> bool:
        return self._is_prescribed or bool(self._problem.table.mesh.order)

    def _plain(self, inputs: Arrays, budget: Budget) -> Solution:
        budget.status = f"solving for {self._elements.size:,} unknowns"
        with budget.overdrawn(True):
            solution = solve(self._elements, inputs, self._times, self._tolerance, budget=budget)
        check_solution(solution)
        self.error = max(self.error, solution.error)
        return solution

    def _refined(self, inputs: Arrays, budget: Budget) -> Solution:
        problem = self._problem
        features = [own[:4] for own in space_features(problem, inputs) if own.sample is not None]
        if features and features != self._features and not problem.domain.prescribed:
            self._latest, self._features = first_elements(problem, inputs), features
        slack = 1 if self._asked or self._keeps_order else _PRESSURE_SLACK
        adaptation = Adaptation(problem, [inputs], self._times, self._tolerance, budget, slack)
        last = adaptation.run(self._latest, not self._is_prescribed)
        (estimate,) = last.estimates
        self._latest, self.error = last.elements, max(self.error, last.error)
        for name, error in estimate.outputs.items():
            self.output_errors[name] = max(error, self.output_errors.get(name, 0))
        is_whole = len(estimate.finer.times) == len(last.solution.times)
        return estimate.finer if is_whole and not self._keeps_order else last.solution

    def _probes(self, solution: Solution, inputs: Arrays) -> Probes:
        where, own = self._where, solution.elements
        if where.at_vertices:
            if own.form is self._elements.form:
                return own.probes(where)
            return own.probes_at(self._elements.moved(inputs).mesh.vertices, clamps=True)
        if own is not self._elements:
            return own.probes_at(where.points)
        self._nominal_probes = self._nominal_probes or own.probes_at(where.points)
        return self._nominal_probes

    def _read(self, solution: Solution, inputs: Arrays) -> dict[str, NDArray]:
        where, problem = self._where, self._problem
        rows = np.searchsorted(solution.times, where.times)
        probes = self._probes(solution, inputs) if where.fields else None
        results = {}
        for name in where.names:
            if name in problem.outputs:
                values = solution.outputs[name]
            elif probes is None or name in problem.lumped:
                values = solution.states[:, solution.elements.slices[name].start]
            else:
                matrix = probes.matrix(name)
                values = np.array([matrix @ state for state in solution.states])
                initial = problem.initial.get(Jet(name))
                if self._refines and initial is not None and not initial.has(*problem.by_region):
                    # No mesh is chosen for the start, where the data themselves are at hand.
                    start = problem.axes["t"].start
                    (exact,) = Program(solution.system.sample, probes.points, [initial])(start)
                    values[np.ix_(solution.times <= start, probes.rows)] = exact
                values[:, ~probes.inside] = np.nan
            results[name] = values[rows].reshape(1, *where.shape_of(name))
        return results

    def _shortfall(self, is_late: bool) -> str:
        reached = f"about {self.error:.1e}" if math.isfinite(self.error) else "no estimate"
        if self._is_prescribed:
            return (
                f"on the mesh that the problem prescribes, the estimated error is {reached}. "
                "Give a tolerance to have it refined, or lower mesh.size."
            )
        limit = "at its time limit, which --time-limit raises" if is_late else "at its limits"
        return (
            f"the solver cannot meet the tolerance {self._tolerance:g}: it reached {reached} "
            f"{limit}. Shocks, jumps and corners converge slowly; ask for a larger tolerance, or "
            "smooth the data."
        )
