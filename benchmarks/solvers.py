"""Batched time per sample of a surrogate, and of solvers that are just as accurate.

All are judged on the same inputs, and timed on the same batch, from NumPy arrays at the sensors
to NumPy arrays on the default grid. The surrogate and Exponax run on XLA, which may use every
core; our own solver runs on one.
"""

import functools
import time
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
from common import BUILT_IN, Percent, Row, Rows, Training, chosen, note, timings, train_for, trained
from exponax_burgers import ExponaxBurgers, mean_error

import latentno
from latentno.analysis.check.reference import solve_unseen
from latentno.analysis.report.break_even import CASES, break_even
from latentno.discretisation.spectral.solver.stepper import Budget
from latentno.inference.predictor import Predictor
from latentno.problem.problem import sample_count, select

# The seconds in which our solver may look for its cheapest setting.
SEARCH_SECONDS = {"burgers-1d": 10.0, "burgers-2d": 10.0, "rough-aquifer-2d": 30.0}
# By the number of space axes: as many as `break_even` tries its settings on.
SAMPLES = {1: 16, 2: 4}
REFERENCE_SECONDS = 20
FOR_SPEED = "training.prefer=speed"
TITLE = "Time per sample at equal error"


def measure(options: Namespace) -> Rows:
    for name in chosen(SEARCH_SECONDS, options):
        trainings = {"default": trained(name, options)}
        if name.startswith("burgers"):
            trainings["speed"] = train_for(name, BUILT_IN[name], options, settings=[FOR_SPEED])
        for kind, training in trainings.items():
            for row in race(name, training):
                yield TITLE, {"problem": name, "model": kind} | row


def race(name: str, training: Training) -> Iterator[Row]:
    note(f"solvers on {training.folder}")
    surrogate = latentno.load(training.folder).surrogate
    problem, limit = surrogate.problem, Budget(deadline=time.monotonic() + REFERENCE_SECONDS)
    reference = solve_unseen(problem, SAMPLES[len(problem.space)], limit=limit)
    (exact,), inputs = reference.fields.values(), reference.inputs
    predictor = Predictor(surrogate)
    (predicted,) = predictor(inputs, problem.grid).values()
    cost, error = training.result["wall_seconds"], mean_error(predicted, exact)
    ours = break_even(surrogate, reference, error, cost, SEARCH_SECONDS[name])
    peer = ExponaxBurgers(problem, inputs["g"]) if name.startswith("burgers") else None
    for case, rows in zip(CASES, (np.s_[:], np.s_[-1:]), strict=True):
        found, at = ours[case], problem.grid | {"t": problem.grid["t"][rows]}
        batch = select(inputs, np.arange(found["batch"]) % sample_count(inputs))
        label = {"case": case.replace("_", " "), "batch": found["batch"]}
        label["error"] = Percent(found["error"])
        yield label | comparison("ours", found | {"setting": setting_of(found)}, cost)
        if peer:
            found = peer.cheapest(at["t"], exact[:, rows], found["error"], batch["g"])
            taken = timings(functools.partial(predictor, batch, at))
            found["surrogate_seconds"] = min(taken) / label["batch"]
            yield label | comparison("Exponax", found, cost)


def setting_of(found: Row) -> str | None:
    if "solver_modes" not in found:
        return None
    return (
        f"{'×'.join(map(str, found['solver_modes']))} modes, {found['solver_stops']} stops, "
        f"step tolerance {found['solver_step_tolerance']:.1g}"
    )


def comparison(solver: str, found: Row, training_seconds: float) -> Row:
    """Where the solver did not match the error, its time and the ratio are too low."""
    ours, theirs = found["surrogate_seconds"], found["solver_seconds"]
    row = {"solver": solver, "matched": found["matched"], "surrogate µs": 1e6 * ours}
    if theirs is None:
        return row
    return row | {
        "solver µs": 1e6 * theirs,
        "times faster": theirs / ours,
        "pays after": training_seconds / (theirs - ours) if theirs > ours else "never",
        "solver's error": Percent(found["solver_error"]),
        "setting": found["setting"],
    }
