"""Solves, estimates and refines until a mesh is good enough."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from latentno.discretisation.base import Arrays, Report
from latentno.discretisation.budget import Budget, OutOfBudget
from latentno.discretisation.elements.discretisation import DEFAULT_ORDER, Elements
from latentno.discretisation.elements.estimate import Estimate, estimate
from latentno.discretisation.elements.functionals import Place
from latentno.discretisation.elements.outputs import Outputs
from latentno.discretisation.elements.posedness import check_solution, check_well_posed
from latentno.discretisation.elements.probes import Probes
from latentno.discretisation.elements.refinement import cuts_at, equidistributed, ratios_at
from latentno.discretisation.elements.sample import Program
from latentno.discretisation.elements.solution import Solution, solve
from latentno.discretisation.elements.stabilisation import peclet_number
from latentno.discretisation.switches import event_times, space_features
from latentno.errors import ComputationError, warn
from latentno.problem.domain.base import Cuts, MeshTooLarge
from latentno.problem.priors import NumpyRandom
from latentno.problem.problem import Problem, select
from latentno.problem.symbols import Functional

MESH_TOLERANCE = 0.005
_PASSES = 16
# Each pass aims at this share of the tolerance, with at most so many times the cells.
_AIM, _GROWTH = 0.6, 4.0
_LEAST_REDUCTION = 0.1
# Cusps are rounded over no more than the last error, divided by this.
_ROUNDING = 40
# Entries of a factorisation, which no refinement is expected to pass: about 2 GB.
_MOST_ENTRIES = 2e8
# The corners of the priors may have this many times the tolerance.
_AT_CORNERS = 2
# The work of one pass, above which no more are made for outputs alone, or with more samples.
# A core does about 3e8 in a second.
_FOR_OUTPUTS, _FOR_SAMPLES = 8e8, 5e8
_CHOOSING_WORK = 1.5e10
# Up to this many unknowns, a mesh on which no solution is found is halved.
_RETRIED_SIZE = 10_000
# From this Péclet number of the first mesh, resolving an outflow layer is not worth it.
_CONVECTIVE = 25


@dataclass(frozen=True)
class Pass:
    """The first sample's solution on one mesh, and the estimates of all the samples."""

    elements: Elements
    solution: Solution
    estimates: list[Estimate]
    work: float
    pressure_slack: float

    @property
    def error(self) -> float:
        slack = dict.fromkeys(self.elements.form.equations.velocities, self.pressure_slack)
        first, *others = (
            max(error / slack.get(name, 1) for name, error in own.unknowns.items())
            for own in self.estimates
        )
        return max([first, *(error / _AT_CORNERS for error in others)])

    @property
    def output_error(self) -> float:
        return max(self.estimates[0].outputs.values(), default=0.0)


def first_elements(problem: Problem, inputs: Arrays | None = None) -> Elements:
    """On a coarse mesh that follows the jumps and narrow features of the data."""
    inputs = typical_inputs(problem) if inputs is None else inputs
    features, domain = space_features(problem, inputs), problem.domain
    mesh = domain.mesh(cuts=cuts_at(features))
    for _ in range(8 if features and not domain.prescribed else 0):
        if (ratios := ratios_at(mesh, features)).min() > 0.7:
            break
        mesh = domain.refine(mesh, ratios, cuts_at(features))
    if features and (ratios := ratios_at(mesh, features)).min() < 0.3:
        place = ", ".join(f"{x:.4g}" for x in mesh.centres()[ratios.min(1).argmin()])
        warn(
            f"near ({place}) the data have a feature much narrower than the cells. The mesh may "
            "miss it, which no estimate of the error shows. Lower mesh.size, or leave it out."
        )
    elements = Elements(problem, mesh, problem.table.mesh.order or DEFAULT_ORDER)
    check_well_posed(elements, inputs)
    return elements


def typical_inputs(problem: Problem) -> dict[str, NDArray]:
    """The nominal scalars, with a draw of each field: its mean would lack the detail."""
    nominal = problem.nominal_inputs()
    return _draws(problem, 1) | {name: nominal[name] for name in problem.scalars}


def _draws(problem: Problem, count: int) -> dict[str, NDArray]:
    return problem.draw(NumpyRandom(0, 7), count)


def _outlying_inputs(problem: Problem) -> list[dict[str, NDArray]]:
    """Two opposite corners of the scalars' ranges, and the two others if there are more scalars."""
    names, draws = list(problem.scalars), _draws(problem, 5)
    patterns = [(0, 0), (2, 2), (0, 2), (2, 0)][: 2 * min(2, len(names) or bool(problem.inputs))]
    return [
        select(draws, [row])
        | {n: np.array([problem.scalars[n][ends[i > 0]]]) for i, n in enumerate(names)}
        for row, ends in enumerate(patterns, 1)
    ]


def choose_mesh(
    problem: Problem, tolerance: float = MESH_TOLERANCE, report: Report | None = None
) -> tuple[Elements, float, dict[str, float], NDArray]:
    """Elements whose relative error is below the tolerance, if that can be had in good time.

    Also that error, the error of each output, and the solution [time, size] for `typical_inputs`.
    A mesh that the user prescribed is kept, and only its error is estimated.
    """
    inputs = typical_inputs(problem)
    times = None
    if not problem.steady:
        times = np.union1d(problem.axes["t"].even(11), event_times(problem, inputs, most=8))
    budget = Budget.of(math.inf, _CHOOSING_WORK, report)
    budget.overdraft = math.inf
    adaptation = Adaptation(problem, [inputs, *_outlying_inputs(problem)], times, tolerance, budget)
    last = adaptation.run(first_elements(problem, inputs), not problem.domain.prescribed)
    rows = [own.unknowns | own.outputs for own in last.estimates]
    last.elements.errors = errors = {n: float(np.mean([row[n] for row in rows])) for n in rows[0]}
    last.elements.nominal, last.elements.entries = (
        last.solution.states,
        int(last.solution.system.entries),
    )
    error = max(errors[name] for name in problem.unknowns)
    return last.elements, error, {n: errors[n] for n in problem.outputs}, last.solution.states


class Adaptation:
    """Refines for the first of the `samples`, and for the others while that is cheap."""

    def __init__(
        self,
        problem: Problem,
        samples: Sequence[Arrays],
        times: NDArray | None,
        tolerance: float,
        budget: Budget,
        pressure_slack: float = 1.0,
    ) -> None:
        self._pressure_slack = pressure_slack
        self._problem, self._samples, self._times = problem, list(samples), times
        self._tolerance, self._budget = tolerance, budget
        self._cuts: Cuts = cuts_at(space_features(problem, samples[0]))
        self._step_tolerance = min(tolerance, 1e-2) / 2
        # For each sample, by its id, the last solution: a first guess on the next mesh.
        self._earlier: dict[int, Solution] = {}

    def run(self, elements: Elements, refines: bool = True) -> Pass:
        """The last pass that ended. Raises OutOfBudget if none did."""
        with self._budget.overdrawn(True):
            best = self._first_pass(elements, refines)
        check_solution(best.solution, slack=5)
        setbacks, caution, power = 0, 1.0, 1.5
        for _ in range(_PASSES * refines):
            is_met = best.error <= self._tolerance
            if is_met and (best.output_error <= self._tolerance or best.work > _FOR_OUTPUTS):
                break
            # Steps far more accurate than the mesh are wasted.
            self._step_tolerance = caution * max(self._tolerance / 2, min(best.error, 0.1) / 25)
            try:
                if (finer := self._refined(best, power)) is None:
                    break
                finer.rounding = min(best.elements.rounding, caution * best.error / _ROUNDING)
                now = self._pass(finer)
            except (OutOfBudget, MeshTooLarge, MemoryError):
                break
            gain = now.output_error / best.output_error if is_met else now.error / best.error
            if gain > 0.7:
                # An output at a singular corner never converges; a field may wait for the steps.
                setbacks, caution = setbacks + is_met, caution / 2
            growth = math.log(max(1.2, now.elements.size / best.elements.size))
            best, power = now, min(max(math.log(now.work / best.work) / growth + 0.3, 1), 2)
            if setbacks > 1 and best.error <= self._tolerance:
                break
        check_solution(best.solution)
        return best

    def _first_pass(self, elements: Elements, refines: bool) -> Pass:
        """A coarse mesh may have no solution, or need stabilising."""
        for retries in reversed(range(3 if refines else 1)):
            try:
                first = self._solve(elements, self._samples[0])
                if not elements.stabilised and (names := _convective(first)):
                    elements = Elements(self._problem, elements.mesh, elements.order, names)
                    first = self._solve(elements, self._samples[0])
                return self._pass(elements, first, is_last_try=not retries)
            except ComputationError:
                if not retries or elements.size > _RETRIED_SIZE:
                    raise
                elements = self._on_ratios(elements, np.full(elements.mesh.cell_count, 0.5))
        raise AssertionError("the last try returns or raises")

    def _solve(self, elements: Elements, inputs: Arrays) -> Solution:
        self._budget.status = f"solving for {elements.size:,} unknowns"
        start = variation = None
        if earlier := self._earlier.get(id(inputs)):
            variation = earlier.variation
            if self._problem.steady and not earlier.system.is_linear:
                start = _transferred(earlier, elements.moved(inputs))
        return solve(
            elements, inputs, self._times, self._step_tolerance, start, self._budget, variation
        )

    def _pass(
        self, elements: Elements, first: Solution | None = None, is_last_try: bool = True
    ) -> Pass:
        solutions, estimates, work = [], [], 0.0
        for index, inputs in enumerate(list(self._samples)):
            try:
                solution = first if first and not index else self._solve(elements, inputs)
                self._budget.status = f"estimating the error of {elements.size:,} unknowns"
                estimates.append(estimate(solution, self._step_tolerance / 4))
            except ComputationError as error:
                if not index or not is_last_try:
                    raise
                warn(f"at a corner of the priors, {error}")
                self._samples = [other for other in self._samples if other is not inputs]
                continue
            solution = replace(solution, linearisation=None)
            self._earlier[id(inputs)] = solution
            solutions.append(solution)
            work += solution.system.work + estimates[-1].finer.system.work
            is_flow = self._problem.steady and not solution.system.is_linear
            if not index and work > _FOR_SAMPLES * (4 if is_flow else 1):
                break
        return Pass(elements, solutions[0], estimates, work, self._pressure_slack)

    def _refined(self, last: Pass, power: float) -> Elements | None:
        """None if there is no room for more cells. Work grows as this `power` of their number."""
        elements, tolerance = last.elements, self._tolerance
        room = (_MOST_ENTRIES / max(1, last.solution.system.entries)) ** 0.7
        room = min(room, (max(0, self._budget.work) / last.work) ** (1 / power))
        if room < 1.5:
            return None
        first, *others = (own.indicators for own in last.estimates)
        indicators = np.max([first, *(own / _AT_CORNERS**2 for own in others)], 0)
        is_met = last.error <= tolerance
        reduction = _AIM * tolerance / (last.output_error if is_met else last.error)
        # Asking more would refine everywhere, while a singular corner holds the error up.
        reduction = max(reduction, _LEAST_REDUCTION)
        growth = min(
            0.8 * room, _GROWTH * (2 if last.work < _FOR_SAMPLES else 1) / (2 if is_met else 1)
        )
        ratios = equidistributed(elements.mesh, indicators, reduction, elements.order, growth)
        if is_met:
            cells = _hot_cells(last, tolerance)
            ratios[cells] = np.minimum(ratios[cells], 0.5)
        finer = self._on_ratios(elements, ratios if ratios.shape[1] > 1 else ratios[:, 0])
        return finer if finer.size < 1.2 * room * elements.size else None

    def _on_ratios(self, elements: Elements, ratios: NDArray) -> Elements:
        mesh = self._problem.domain.refine(elements.mesh, ratios, self._cuts)
        return Elements(self._problem, mesh, elements.order, elements.stabilised)


def _hot_cells(last: Pass, tolerance: float) -> NDArray:
    """The cells on which the outputs that miss the tolerance depend most, with their neighbours."""
    solution, mesh = last.solution, last.elements.mesh
    outputs, hot = Outputs(solution.system), np.zeros(mesh.cell_count, bool)
    for name, expression in solution.system.problem.outputs.items():
        if last.estimates[0].outputs[name] > tolerance:
            for functional in expression.atoms(Functional):
                hot[outputs.hot_cells(functional, solution.times[-1], solution.derivatives[-1])] = (
                    True
                )
    if hot.mean() > 0.2:
        return np.zeros(0, int)
    one, two = (mesh.cell_numbers(side.block, side.cell) for side in mesh.neighbours)
    return np.concatenate([np.flatnonzero(hot), one[hot[two]], two[hot[one]]])


def _convective(solution: Solution) -> list[str]:
    """The scalars that diffuse so little that, in a tenth of a region, the mesh cannot show it."""
    elements, found = solution.elements, set()
    equations = elements.form.equations
    for name in set(equations.fields).difference(*equations.vectors):
        for region, number in elements.form.regions.items():
            if equations.diffuses(name, region) and equations.is_carried(name, region):
                own = peclet_number(equations, name, region).xreplace(elements.order_rule)
                points = elements.points(Place(regions=(number,)))
                program = Program(solution.system.sample, points, [own])
                (values,) = program(solution.times[-1], solution.derivatives[-1])
                found |= {name} if np.quantile(values, 0.9) > _CONVECTIVE else set()
    return sorted(found)


def _transferred(solution: Solution, elements: Elements) -> NDArray:
    """A steady solution interpolated on another mesh of the same shape."""
    state, old = np.zeros(elements.size), solution.elements
    located: dict[int, Probes] = {}
    for name, order in elements.space.orders.items():
        dofs, nodes = elements.space.nodes(name)
        if order not in located:
            located[order] = old.probes_at(nodes.coordinates, clamps=True)
        state[dofs] = located[order].matrix(name) @ solution.states[0]
    return state
