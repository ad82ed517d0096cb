"""The error bound and the standard deviation of trained runs, against their true errors.

Each run costs two sets of solves: fresh inputs, and the same at twice the amplitude.
"""

from argparse import Namespace
from pathlib import Path

import numpy as np
from common import BUILT_IN, Rows, chosen, trained
from numpy.typing import NDArray

import latentno
from latentno.analysis.check.reference import Reference
from latentno.analysis.uncertainty.picture import bounds_and_errors
from latentno.discretisation.spectral.solver.solve import Solver
from latentno.discretisation.spectral.solver.stepper import Budget
from latentno.problem.problem import sample_count, select

# By the number of space axes.
SAMPLES = {1: 200, 2: 40, 3: 10}
TOLERANCE = {1: 2e-5, 2: 3e-4, 3: 1e-3}
WORK_PER_BATCH = 5e9
SEED = 2718


def solved(model: latentno.Model, inputs: dict[str, NDArray]) -> Reference:
    problem, horizon = model.problem, model.surrogate.horizon
    later = np.linspace(problem.axes["t"].stop, horizon, 21)
    at = problem.grid | {"t": np.union1d(problem.grid["t"], later)}
    solver = Solver(problem, at, TOLERANCE[len(problem.space)])
    parts = [
        solver.attempt(select(inputs, slice(start, start + solver.batch)), Budget(WORK_PER_BATCH))
        for start in range(0, sample_count(inputs), solver.batch)
    ]
    fields = {name: np.concatenate([part[name] for part in parts]) for name in problem.unknowns}
    return Reference(inputs, at, fields, solver.error)


def scores_of(model: latentno.Model, reference: Reference, times: slice) -> dict[str, float]:
    bounds, errors, by_unknown = bounds_and_errors(
        model.surrogate, model.trust.uncertainty, reference, times
    )
    scores, strays = np.concatenate(list(by_unknown.values())), set()
    for rows in model.trust.range.strays(reference.inputs).values():
        strays.update(rows)
    return {
        "samples": len(errors),
        "error": float(errors.mean()),
        "coverage": float(np.mean(errors <= bounds)),
        "median_ratio": float(np.median(bounds / errors)),
        **{f"within_{k}_std": float(np.mean(scores <= k)) for k in (1, 2, 3)},
        "warned": len(strays) / len(errors),
        "solver_error": reference.error,
    }


def trust(run: Path, count: int | None) -> dict[str, dict[str, float]]:
    model = latentno.load(run)
    problem, inside = model.problem, len(model.problem.grid["t"])
    inputs = problem.sample(count or SAMPLES[len(problem.space)], SEED)
    fresh = solved(model, inputs)
    results = {
        "fresh": scores_of(model, fresh, slice(inside)),
        "last time only": scores_of(model, fresh, slice(inside - 1, inside)),
    }
    if len(fresh.where["t"]) > inside:
        results["past the domain"] = scores_of(model, fresh, slice(inside, None))
    if problem.inputs:
        # About the mean of a Gaussian prior, and about zero for the other priors of fields.
        means = {n: getattr(p, "mean", 0) for n, p in problem.priors.items() if inputs[n].ndim > 1}
        doubled = inputs | {name: 2 * inputs[name] - mean for name, mean in means.items()}
        results["twice the amplitude"] = scores_of(model, solved(model, doubled), slice(inside))
    return results


def measure(options: Namespace) -> Rows:
    for run in options.runs or (trained(n, options).folder for n in chosen(BUILT_IN, options)):
        for case, row in trust(run, options.count).items():
            yield str(run), {"inputs": case} | row
