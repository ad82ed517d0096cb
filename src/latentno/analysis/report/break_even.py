"""After how many predictions a training has paid for itself, against an equally good solver."""

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from latentno.analysis.check import metrics
from latentno.analysis.check.reference import Reference
from latentno.discretisation.budget import Budget, OutOfBudget
from latentno.discretisation.spectral.galerkin import States
from latentno.discretisation.spectral.readout import Readout
from latentno.discretisation.spectral.solver.refinement import (
    Level,
    Solution,
    allowed_sizes,
    first_level,
    integrate,
)
from latentno.discretisation.spectral.solver.stepper import Breakdown, Stepper
from latentno.discretisation.spectral.system import System
from latentno.inference.predictor import Predictor
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.problem.interpolation import along, interpolation_matrix
from latentno.problem.problem import sample_count, select

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CASES = {"trajectory": "Whole trajectories", "single_time": "The last time alone"}
# By the number of space axes: samples on which levels are tried, and samples timed together.
_TRIED = {1: 16, 2: 4, 3: 2}
_TIMED = {1: 128, 2: 16, 3: 2}
_FEWEST_MODES, _GROWTH, _LEVELS = 6, 1.3, 22
_LOOSEST = 0.3
# The solver may stop at this few times, and interpolate between them.
_STOPS = (5, 9, 17, 33)


def break_even(
    surrogate: Surrogate,
    reference: Reference,
    error: float,
    training_seconds: float,
    seconds: float = 8.0,
) -> dict[str, Any]:
    """Seconds per sample of both, and the number of samples from which the surrogate is cheaper.

    `error` is the surrogate's relative L2 error. `break_even` is None where the solver is never
    the dearer one. If the search ends after `seconds` without matching the error, `matched` is
    false, and the solver's cost is that of its best level so far: too low.
    """
    problem = surrogate.problem
    inside = np.flatnonzero(reference.coordinates["t"] <= problem.axes["t"].stop)
    result: dict[str, Any] = {"training_seconds": training_seconds}
    for case, rows in zip(CASES, (inside, inside[-1:]), strict=True):
        at = reference.coordinates | {"t": reference.coordinates["t"][rows]}
        exact = select(reference.fields, np.s_[:, rows])
        if case == "single_time":
            error = _error(surrogate.fields(reference.inputs, at), exact)
        with threadpool_limits(1):
            result[case] = _compare(surrogate, reference.inputs, at, exact, error, seconds / 2)
        saved = (result[case]["solver_seconds"] or 0) - result[case]["surrogate_seconds"]
        result[case]["break_even"] = math.ceil(training_seconds / saved) if saved > 0 else None
    return result


def _error(fields: Arrays, exact: Arrays) -> float:
    return metrics.summary(metrics.errors_by_unknown(fields, exact))["rel_l2"]


def _compare(
    surrogate: Surrogate, inputs: Arrays, at: Arrays, exact: Arrays, error: float, seconds: float
) -> dict[str, Any]:
    system, axes = System(surrogate.problem), len(surrogate.problem.space)
    count = _TIMED[axes] if inputs else 1
    batch, tried = select(inputs, np.arange(count) % sample_count(inputs)), slice(_TRIED[axes])
    found = _cheapest(system, select(inputs, tried), at, select(exact, tried), error, seconds)
    predictor = Predictor(surrogate)
    result = {
        "error": error,
        "batch": count,
        "surrogate_seconds": _best_time(lambda: predictor(batch, at), warm=True) / count,
        "matched": found is not None and bool(found[1] <= error),
        "solver_seconds": None,
    }
    if found is None:
        return result
    solution, reached = found
    galerkin, level, times = solution.galerkin, solution.level, solution.times
    scales = [np.resize(scale, count) for scale in solution.variation]
    readout, wanted = Readout(galerkin, at), system.problem.axes["t"].unit(at["t"])

    def solve() -> None:
        """`integrate`, less the set-up that any number of batches can share."""
        stepper = Stepper(
            galerkin, batch, scales, level.step_tolerance, level.longest_step, Budget()
        )
        readout(_interpolated(stepper.run(times), times, wanted), batch, wanted[None])

    try:
        with np.errstate(all="ignore"):
            result["solver_seconds"] = _best_time(solve) / count
    except Breakdown:
        return result | {"matched": False}
    return result | {
        "solver_error": reached,
        "solver_modes": list(level.sizes),
        "solver_step_tolerance": level.step_tolerance,
        "solver_stops": len(times),
    }


def _interpolated(states: States, stops: NDArray, times: NDArray) -> States:
    """Fewer stops than times are squares of even numbers: most happens early."""
    if len(stops) == len(times):
        return states
    matrix = interpolation_matrix(len(stops), False, np.sqrt(times / stops[-1]))
    return [along(matrix, values, 1) for values in states]


def _cheapest(
    system: System, inputs: Arrays, at: Arrays, exact: Arrays, error: float, seconds: float
) -> tuple[Solution, float] | None:
    """The fewest modes that reach the error; then the fewest stops, and the loosest steps."""
    problem, budget = system.problem, Budget(deadline=time.monotonic() + seconds)
    times, first = problem.axes["t"].unit(at["t"]), first_level(system, inputs)
    best: tuple[Solution, float] | None = None

    def matches(sizes: tuple[int, ...], tolerance: float, stops: NDArray) -> bool:
        nonlocal best
        level = Level(sizes, tolerance, first.longest_step)
        try:
            # The scales of an earlier solution keep a start from rest from forcing tiny steps.
            solution = integrate(system, inputs, stops, level, budget, best and best[0])
        except Breakdown:
            return False
        states = _interpolated(solution.extended, stops, times)
        reached = _error(Readout(solution.galerkin, at)(states, inputs, times[None]), exact)
        if reached <= (max(error, best[1]) if best else math.inf):
            best = solution, reached
        return reached <= error

    shares, tolerance = np.array(first.sizes) / max(first.sizes), min(max(error / 3, 1e-9), 1e-2)
    try:
        for size in _FEWEST_MODES * _GROWTH ** np.arange(_LEVELS):
            sizes = allowed_sizes(problem, np.maximum(size * shares, _FEWEST_MODES).tolist())
            if matches(sizes, tolerance, times):
                fewer = (times[-1] * np.linspace(0, 1, n) ** 2 for n in _STOPS if n < len(times))
                stops = next((few for few in fewer if matches(sizes, tolerance, few)), times)
                while tolerance < _LOOSEST and matches(sizes, tolerance := 4 * tolerance, stops):
                    pass
                break
    except OutOfBudget:
        pass
    return best


def _best_time(work: Callable[[], object], warm: bool = False) -> float:
    """The shortest of up to 50 runs; no run starts after a third of a second."""
    if warm:
        work()
    taken: list[float] = []
    while len(taken) < 50 and sum(taken) < 0.3:
        begun = time.perf_counter()
        work()
        taken.append(time.perf_counter() - begun)
    return min(taken)


def draw_break_even(result: dict[str, Any]) -> "Figure":
    from matplotlib.figure import Figure

    figure, training = Figure(figsize=(11, 3.9), layout="constrained"), result["training_seconds"]
    for panel, (key, title) in zip(figure.subplots(1, 2), CASES.items(), strict=True):
        case = result[key]
        point, solver = case["break_even"], case["solver_seconds"]
        scale = point or training / case["surrogate_seconds"]
        counts: NDArray = np.geomspace(1, max(100 * scale, 10), 200)
        label = f"surrogate: {training:.3g} s + {1e3 * case['surrogate_seconds']:.3g} ms each"
        panel.loglog(counts, training + counts * case["surrogate_seconds"], label=label)
        if solver:
            label = f"solver: {'' if case['matched'] else 'over '}{1e3 * solver:.3g} ms each"
            panel.loglog(counts, counts * solver, label=label)
        if point:
            panel.axvline(point, color="grey", linestyle=":")
            verdict = f"pays {'after' if case['matched'] else 'within'} {point:,} samples"
        else:
            verdict = "the surrogate never pays" if case["matched"] else "no solver level matched"
        panel.set(title=f"{title}: {verdict}", xlabel="samples", ylabel="seconds in all")
        panel.legend(loc="lower right", title=f"at an error of {100 * case['error']:.2g}%")
    return figure
