"""Models on meshes: time, memory and error of a training, and speed against finite elements."""

import math
import time
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from common import (
    SHAPES,
    Failed,
    Percent,
    Row,
    Rows,
    chosen,
    source_of,
    timings,
    train_default,
    train_for,
)
from numpy.typing import NDArray
from PIL import Image

import latentno
from latentno.analysis.check.metrics import errors_by_unknown
from latentno.discretisation.elements import newton
from latentno.discretisation.elements.adaptation import choose_mesh
from latentno.discretisation.elements.discretisation import Elements
from latentno.discretisation.elements.solution import solve
from latentno.problem.problem import select
from latentno.recipes.reduced.reduced_basis import solve_reduced

BATCH, TIMES = 256, 21
# For the steps in time, or for Newton's method; tried from the loosest.
TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4)
# Past this many unknowns, the search for the cheapest solve would take an hour.
_MOST_TIMED = 200_000
_HEIGHT, _GAP = 900, 14
_GATED = ("heat-sink", "thermal-block", "groundwater", "narrowed-channel")


def measure(options: Namespace) -> Rows:
    for name in chosen(SHAPES, options):
        label = {"problem": name}
        try:
            training = train_default(name, options)
        except Failed as failure:
            yield "Training", label | {"failed": str(failure)}
            continue
        model = latentno.load(training.folder)
        yield "Training", label | sizes(model) | training.summary() | errors(training.result)
        if options.pictures:
            save_top(training.folder / "check.png", options.pictures / f"{name}.png")
        if (unknowns := model.surrogate.discretisation.size) <= _MOST_TIMED:
            count = options.count or (2 if unknowns > 20_000 else 8)
            yield "Speed", label | speeds(model, count)


def networks_alone(options: Namespace) -> Rows:
    """The problems whose default models have gates, without them."""
    for name in chosen(_GATED, options):
        training = train_for(source_of(name), SHAPES[name], options, settings=["model.probes=0"])
        yield (
            "With model.probes=0",
            {"problem": name} | training.summary() | errors(training.result),
        )


def save_top(source: Path, target: Path) -> None:
    """A tall picture is cut in the lowest of the wide gaps between its first rows of panels."""
    picture = Image.open(source).convert("RGB")
    if picture.height > _HEIGHT:
        is_blank = (np.asarray(picture)[:_HEIGHT] == 255).all((1, 2))
        gaps = np.flatnonzero(np.convolve(is_blank, np.ones(_GAP), "valid") == _GAP)
        picture = picture.crop((0, 0, picture.width, int(gaps[-1])))
    picture.save(target, optimize=True)


def sizes(model: latentno.Model) -> Row:
    settings = model.surrogate.operator.plan.settings.model
    return {
        "unknowns": model.surrogate.discretisation.size,
        "functions": settings.modes[0],
        "stages": settings.stages,
    }


def errors(result: Row) -> Row:
    def listed(key: str) -> str:
        return ", ".join(f"{name} {100 * e:.2g}%" for name, e in result.get(key, {}).items())

    return {
        "error of the variation": Percent(result["rel_l2_variation"]),
        "by unknown": listed("rel_l2_variation_by_unknown"),
        "outputs, of their size": listed("rel_l2_by_output"),
        "mesh error": Percent(result.get("mesh_error", 0)),
        "verdict": result["verdict"],
    }


def speeds(model: latentno.Model, count: int) -> Row:
    problem, error = model.problem, model.metrics["rel_l2_variation"]
    times = None if problem.steady else problem.axes["t"].even(TIMES)
    inputs = problem.sample(BATCH, seed=1)
    own, tried = model.surrogate.discretisation, problem.sample(count, seed=2)
    seconds, reached = cheapest_solve(own, tried, times, error)
    row: Row = {"solve, s": seconds, "its error": Percent(reached)}
    coarse, allowed = coarsest_mesh(model)
    least = seconds if coarse is own else cheapest_solve(coarse, tried, times, allowed)[0]
    row |= {"coarsest mesh": coarse.size, "solve on it, s": least}
    wanted = {"fields": list(problem.unknowns), "outputs": list(problem.outputs)}
    for kind, names in wanted.items():
        if names:
            taken = timings(lambda names=names: model.predict(inputs, t=times, only=names), 1.0)
            each = float(np.median(taken)) / BATCH
            row |= {f"{kind}, us": 1e6 * each, f"{kind}, times faster": seconds / each}
            row[f"{kind}, against the coarsest"] = least / each
    one, projected = select(inputs, [0]), model.surrogate.operator.model
    calls = {
        "one call, ms": lambda: model.predict(one, t=times),
        "projected solve, ms": lambda: solve_reduced(problem, projected, one, error),
    }
    return row | {key: 1e3 * float(np.median(timings(call))) for key, call in calls.items()}


def coarsest_mesh(model: latentno.Model) -> tuple[Elements, float]:
    """The elements that adaptation gives for the model's total error, if they are fewer than its
    own; and the error that this leaves to the steps or to Newton's method."""
    own, error = model.surrogate.discretisation, model.metrics["rel_l2_variation"]
    total = math.hypot(error, model.metrics["mesh_error"])
    keys = model.problem.table.model_dump(exclude_defaults=True)
    keys.get("mesh", {}).pop("size", None)
    coarse, reached, *_ = choose_mesh(latentno.Problem(**keys), total)
    if reached > total or coarse.size >= own.size:
        return own, error
    return coarse, max(error, math.sqrt(total**2 - reached**2))


def cheapest_solve(
    elements: Elements, inputs: Mapping[str, NDArray], times: NDArray | None, error: float
) -> tuple[float, float]:
    """The seconds for one sample at the loosest tolerance that matches the error, and its error.

    The solver has its mesh and its compiled terms, and a steady solve that is not linear starts
    from the solution at the nominal inputs. None of that is charged.
    """
    problem = elements.problem
    where = elements.throughout(elements.where({"t": times}, problem.unknowns))
    probes = elements.probes(where)
    nominal = solve(elements, problem.nominal_inputs(), None, 1.0) if problem.steady else None
    start = None if nominal is None or nominal.system.is_linear else nominal.states[0]

    def run(tolerance: float) -> tuple[dict[str, Any], float]:
        begun, states = time.perf_counter(), []
        with mock.patch.object(newton, "TOLERANCE", tolerance if problem.steady else 1e-8):
            for row in range(len(next(iter(inputs.values())))):
                states.append(
                    solve(elements, select(inputs, [row]), times, tolerance, start).states
                )
        taken = (time.perf_counter() - begun) / len(states)
        return {
            n: np.array([(probes.matrix(n) @ s.T).T for s in states]) for n in where.fields
        }, taken

    truth, seconds = run(1e-8 if problem.steady else error / 10)
    if nominal is not None and start is None:
        return seconds, 0.0
    reached = math.inf
    for tolerance in TOLERANCES:
        fields, seconds = run(tolerance)
        reached = float(np.mean([e[1] for e in errors_by_unknown(fields, truth, where).values()]))
        if reached <= error:
            break
    return seconds, reached
