"""After how many predictions a training has paid for itself, against an equally good solver."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from latentno.analysis.check import metrics
from latentno.analysis.check.reference import Reference
from latentno.discretisation.where import Where
from latentno.errors import ComputationError
from latentno.inference.predictor import Predictor
from latentno.inference.surrogate import Arrays, Surrogate
from latentno.problem.problem import sample_count, select

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CASES = {"trajectory": "Whole trajectories", "single_time": "The last time alone"}
# Where the solver takes one sample at a time, the surrogate takes up to this many, or these values.
_BATCH, _BATCH_VALUES = 64, 2**23


def break_even(
    surrogate: Surrogate,
    reference: Reference,
    error: float,
    training_seconds: float,
    seconds: float = 8.0,
) -> dict[str, Any]:
    """Seconds per sample of both, and the number of samples from which the surrogate is cheaper.

    That number is training seconds / (the solver's seconds - the surrogate's), or None where the
    solver is never the dearer one. `error` is the surrogate's relative L2 error. If the search
    ends after `seconds` without matching it, `matched` is false, and the solver's cost is that of
    its best setting so far: too low. A steady problem has only the first of `CASES`.
    """
    everywhere = Where.of(surrogate.problem, reference.where).with_only(surrogate.problem.unknowns)
    inside = np.flatnonzero(everywhere.unit_times <= 1 + 1e-9)
    result: dict[str, Any] = {"training_seconds": training_seconds}
    for case, rows in zip(CASES, [inside, inside[-1:]][: 2 - everywhere.steady], strict=False):
        where = everywhere.with_times(everywhere.times[rows])
        exact = select(reference.fields, np.s_[:, rows])
        if case == "single_time":
            error = _error(surrogate.fields(reference.inputs, where), exact, where)
        with threadpool_limits(1):
            result[case] = _compare(surrogate, reference.inputs, where, exact, error, seconds / 2)
        saved = (result[case]["solver_seconds"] or 0) - result[case]["surrogate_seconds"]
        result[case]["break_even"] = math.ceil(training_seconds / saved) if saved > 0 else None
    return result


def cases_in(result: Mapping[str, Any]) -> dict[str, str]:
    """The keys of the cases that `break_even` gave, with their titles."""
    return CASES if "single_time" in result else {"trajectory": "Whole fields"}


def _error(fields: Arrays, exact: Arrays, where: Where) -> float:
    """`fields` may hold only the first samples."""
    exact = select(exact, slice(sample_count(fields)))
    return metrics.summary(metrics.errors_by_unknown(fields, exact, where))["rel_l2"]


def _compare(
    surrogate: Surrogate, inputs: Arrays, where: Where, exact: Arrays, error: float, seconds: float
) -> dict[str, Any]:
    found = surrogate.discretisation.cheapest(
        inputs, where, lambda fields: _error(fields, exact, where), error, seconds
    )
    count = solved = sample_count(found.batch)
    if solved == 1 and inputs:
        count = int(np.clip(_BATCH_VALUES // (len(where.times) * where.size), 1, _BATCH))
    predictor, batch = Predictor(surrogate), select(inputs, np.arange(count) % sample_count(inputs))
    result = {
        "error": error,
        "batch": count,
        "surrogate_seconds": _best_time(lambda: predictor(batch, where), warm=True) / count,
        "matched": False,
        "solver_seconds": None,
    }
    with contextlib.suppress(ComputationError):
        if found.solve:
            result["solver_seconds"] = _best_time(found.solve) / solved
            result |= {"matched": bool(found.error <= error), "solver_error": found.error}
            result |= {f"solver_{key}": value for key, value in found.setting.items()}
    return result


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
    cases = cases_in(result)
    (panels,) = figure.subplots(1, len(cases), squeeze=False)
    for panel, (key, title) in zip(panels, cases.items(), strict=True):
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
