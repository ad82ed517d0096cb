"""`Model.optimize` and `Model.sensitivity`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from latentno.analysis.design.measures import Measures, design_times, output_names
from latentno.analysis.design.search import Goal, Search, violation
from latentno.analysis.design.sobol import Sensitivity, sobol_indices
from latentno.analysis.design.space import DesignSpace
from latentno.analysis.uncertainty.training_range import describe_strays
from latentno.api.files import input_layout
from latentno.api.function import as_function
from latentno.api.prediction import Trust
from latentno.discretisation.base import Arrays, Report
from latentno.discretisation.where import Where
from latentno.errors import ComputationError, InputError, warn
from latentno.inference.surrogate import Surrogate
from latentno.io.data.writers import open_writer
from latentno.problem.axis import distinct_texts
from latentno.problem.expressions import normal_name
from latentno.problem.problem import Problem, whole_number
from latentno.problem.schema import located
from latentno.training.progress import progress_display

MAX_STARTS, MAX_SAMPLES = 1024, 10**9
# The fewest even times at which outputs are looked at.
_OPTIMIZE_TIMES, _SENSITIVITY_TIMES = 101, 21
# A difference from the solver is worth a warning from these shares of a quantity's spread.
_MISSED, _DISAGREED = 1e-3, 0.1
_QUIET_SECONDS = 2


@dataclasses.dataclass(frozen=True)
class Optimum:
    """The best design found, by the model's account and by the solver's.

    `inputs` holds every input as [1, *points], which `predict` and `solve` take. `constraints`
    has the value of each constraint's left side, at the time when it is tightest. What is
    `_solved` is None if the solver failed, and `confirmed` says that it met every constraint.
    """

    inputs: dict[str, NDArray]
    objective: float
    objective_solved: float | None
    constraints: dict[str, float]
    constraints_solved: dict[str, float] | None
    confirmed: bool


def _where(surrogate: Surrogate, times: NDArray, names: Sequence[str]) -> Where:
    given = {} if surrogate.problem.steady else {"t": times}
    return surrogate.where(given, names or output_names(surrogate.problem)[:1])


def _texts(given: str | Sequence[str] | None) -> Sequence[Any]:
    return () if given is None else given if isinstance(given, list | tuple) else [given]


def optimize(
    trust: Trust,
    minimize: str | None,
    maximize: str | None,
    subject_to: str | Sequence[str] | None,
    inputs: Mapping[str, ArrayLike] | None,
    starts: int,
    seed: int,
    progress: bool,
) -> Optimum:
    surrogate, problem = trust.surrogate, trust.surrogate.problem
    measures = Measures(problem, design_times(problem, _OPTIMIZE_TIMES))
    goal = _read_goal(measures, minimize, maximize, subject_to)
    starts, seed = whole_number("starts", starts, 1, MAX_STARTS), whole_number("seed", seed, 0)
    space = DesignSpace(problem, _fixed_inputs(problem, inputs))
    if not space.bounds:
        raise InputError("every input is fixed, so there is nothing to vary. Leave one free.")
    where = _where(surrogate, measures.times, goal.outputs)
    with progress_display(progress, _QUIET_SECONDS) as report:
        predict = functools.partial(trust.predictor, at=where)
        search = Search(goal, space, predict, as_function(surrogate, where), seed)
        variables, is_feasible = search.best(starts, report)
        design = space.inputs(variables[None])
        results = search.outputs_at(variables)
        objective, sides = float(goal.value(design, results)[0]), _sides(goal, design, results)
        if not is_feasible:
            raise ComputationError(
                "no design within the priors was found that meets the constraints. The nearest "
                f"has {_missed(goal, sides, 0 * search.spreads[1:])}. Relax a constraint, free an "
                "input, or widen the priors and train again."
            )
        solved = _solve(surrogate, where, design, report)
    if strays := trust.range.strays(design):
        causes = describe_strays(strays).replace(" in sample 0", "")
        warn(f"the design is outside what the model was trained on: {causes}.")
    optimum = Optimum(design, objective, None, _left_sides(goal, sides), None, False)
    return optimum if solved is None else _confirmed(optimum, goal, solved, search.spreads)


def _read_goal(
    measures: Measures,
    minimize: str | None,
    maximize: str | None,
    subject_to: str | Sequence[str] | None,
) -> Goal:
    if (minimize is None) == (maximize is None):
        names = ", ".join(output_names(measures.problem))
        raise InputError(
            f"give one of minimize and maximize: an expression of the inputs and of {names}."
        )
    with located("maximize" if minimize is None else "minimize"):
        objective = measures.read_number(maximize if minimize is None else minimize)
        if not objective.expression.free_symbols:
            raise InputError(f'"{objective.text}" is a constant. Name an output or an input.')
    with located("subject to"):
        constraints = [c for text in _texts(subject_to) for c in measures.read_constraints(text)]
    return Goal(measures, objective, -1 if minimize is None else 1, constraints)


def _fixed_inputs(problem: Problem, given: Mapping[str, ArrayLike] | None) -> dict[str, NDArray]:
    """Each as [1, *points]. A field may be given as one number, its value everywhere."""
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError(f"give the fixed inputs by name: {', '.join(problem.inputs)}.")
    arrays = {normal_name(str(name)): values for name, values in given.items()}
    for name, field in problem.inputs.items():
        if np.isscalar(arrays.get(name)):
            arrays[name] = np.full(field.points, arrays[name])
    fixed = problem.sensor_values(arrays, partial=True)
    if any(len(values) > 1 for values in fixed.values()):
        raise InputError("give one sample of each fixed input.")
    return fixed


def _sides(goal: Goal, design: Arrays, results: Arrays) -> list[tuple[float, float]]:
    return [(float(left[0]), float(right[0])) for left, right in goal.sides(design, results)]


def _left_sides(goal: Goal, sides: list[tuple[float, float]]) -> dict[str, float]:
    return {c.text: left for c, (left, _) in zip(goal.constraints, sides, strict=True)}


def _missed(goal: Goal, sides: list[tuple[float, float]], allowed: NDArray) -> str:
    """The constraints that are missed by more than is allowed, in words."""
    return " and ".join(
        f'{" against ".join(distinct_texts(*pair))} in "{constraint.text}"'
        for constraint, pair, most in zip(goal.constraints, sides, allowed, strict=True)
        if not violation(constraint, *pair) <= most
    )


def _solve(surrogate: Surrogate, where: Where, design: Arrays, report: Report) -> Arrays | None:
    report(1, "solving for the best design")
    try:
        return solve_like(surrogate, where, design)
    except (ComputationError, InputError) as error:
        warn(f"the design is not confirmed, because the solver failed: {error}")
        return None


def solve_like(surrogate: Surrogate, where: Where, inputs: Arrays) -> dict[str, NDArray]:
    """The solver's results, on the model's own mesh if it has one."""
    solver = surrogate.discretisation.solver(where, refines=False)
    results = solver(inputs)
    solver.report_shortfall()
    return results


def _confirmed(optimum: Optimum, goal: Goal, solved: Arrays, spreads: NDArray) -> Optimum:
    value, sides = (
        float(goal.value(optimum.inputs, solved)[0]),
        _sides(goal, optimum.inputs, solved),
    )
    if not abs(value - optimum.objective) <= _DISAGREED * spreads[0]:
        warn(
            f"the solver gives {value:.6g} for the objective, and the model "
            f"{optimum.objective:.6g}. The design may not be the best: train for longer."
        )
    if missed := _missed(goal, sides, _MISSED * spreads[1:]):
        warn(
            f"by the solver, the design misses a constraint: {missed}. "
            "Tighten it by the difference, or train for longer."
        )
    return dataclasses.replace(
        optimum,
        objective_solved=value,
        constraints_solved=_left_sides(goal, sides),
        confirmed=not missed,
    )


def sensitivity(
    trust: Trust, outputs: str | Sequence[str] | None, samples: int, seed: int, progress: bool
) -> Sensitivity:
    surrogate, problem = trust.surrogate, trust.surrogate.problem
    measures = Measures(problem, design_times(problem, _SENSITIVITY_TIMES))
    with located("output"):
        wanted = [measures.read(text) for text in _texts(outputs) or output_names(problem)]
    samples, seed = whole_number("samples", samples, 1, MAX_SAMPLES), whole_number("seed", seed, 0)
    where = _where(surrogate, measures.times, measures.outputs_in(*wanted))

    def quantities(inputs: Arrays) -> dict[str, NDArray]:
        results = trust.predictor(inputs, where)
        return {measure.text: measures.evaluate(measure, inputs, results) for measure in wanted}

    with progress_display(progress, _QUIET_SECONDS) as report:
        return sobol_indices(
            problem, quantities, measures.times, measures.weights, samples, seed, report
        )


@contextlib.contextmanager
def inputs_file(problem: Problem, out: Path) -> Iterator[Callable[[Arrays], None]]:
    """Gives the function that writes one sample. A path that will not do is refused at once."""
    coordinates, dimensions = input_layout(problem, {})
    with open_writer(out, problem, count=1, coordinates=coordinates, names=dimensions) as writer:
        yield lambda inputs: writer.append(inputs, dimensions)
