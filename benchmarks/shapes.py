"""Models on meshes: time, memory and error of a training, and speed against finite elements."""

import dataclasses
import math
import shutil
import time
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from common import ROOT, SHAPES, Failed, Percent, Row, Rows, chosen, timings, train_for
from numpy.typing import NDArray

import latentno
from latentno.analysis.check.metrics import errors_by_unknown
from latentno.discretisation.elements import newton
from latentno.discretisation.elements.solution import solve
from latentno.discretisation.where import Where

BATCH, TIMES = 256, 21
# For the steps in time, or for Newton's method; tried from the loosest.
TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4)


def source_of(name: str) -> str | Path:
    files = [ROOT / folder / f"{name}.toml" for folder in ("examples", "benchmarks/problems")]
    return next((path for path in files if path.exists()), name)


def measure(options: Namespace) -> Rows:
    for name in chosen(SHAPES, options):
        label = {"problem": name}
        try:
            training = train_for(source_of(name), SHAPES[name], options)
        except Failed as failure:
            yield "Training", label | {"failed": str(failure)}
            continue
        model, result = latentno.load(training.folder), training.result
        outputs = {key: Percent(value) for key, value in result.get("rel_l2_by_output", {}).items()}
        sizes = model.surrogate.operator.plan.settings.model
        yield (
            "Training",
            label
            | {
                "unknowns": model.surrogate.discretisation.size,
                "mesh error": Percent(result["mesh_error"]),
                "functions": sizes.modes[0],
                "stages": sizes.stages,
                "error of the variation": Percent(result["rel_l2_variation"]),
                **{
                    key: value
                    for key, value in training.summary().items()
                    if key not in ("error", "lift alone")
                },
                "worst output": max(outputs.values(), default=None),
                "verdict": result["verdict"],
            },
        )
        if options.pictures:
            shutil.copyfile(training.folder / "check.png", options.pictures / f"{name}.png")
        yield "Speed", label | speeds(model, result["rel_l2_variation"], options.count or 2)


def speeds(model: latentno.Model, error: float, count: int) -> Row:
    problem, row = model.problem, {}
    times = (
        None if problem.steady else np.linspace(*dataclasses.astuple(problem.axes["t"])[1:3], TIMES)
    )
    inputs = problem.sample(BATCH, seed=1)
    seconds, reached = cheapest_solve(model, problem.sample(count, seed=2), times, error)
    row |= {"solve, s": seconds, "its error": Percent(reached)}
    wanted = {"fields": list(problem.unknowns), "outputs": list(problem.outputs)}
    for kind, names in wanted.items():
        if names:
            taken = timings(lambda names=names: model.predict(inputs, t=times, only=names), 1.0)
            each = float(np.median(taken)) / BATCH
            row |= {f"{kind}, us": 1e6 * each, f"{kind}, times faster": seconds / each}
    one = {name: values[:1] for name, values in inputs.items()}
    return row | {
        "one call, ms": 1e3 * float(np.median(timings(lambda: model.predict(one, t=times))))
    }


def cheapest_solve(
    model: latentno.Model, inputs: Mapping[str, NDArray], times: NDArray | None, error: float
) -> tuple[float, float]:
    """The seconds for one sample at the loosest tolerance that matches the error, and its error.

    The solver has its mesh and its compiled terms, and a steady solve that is not linear starts
    from the solution at the nominal inputs. None of that is charged.
    """
    problem, elements = model.problem, model.surrogate.discretisation
    where: Where = model.surrogate.where({"t": times}, problem.unknowns)
    probes = elements.probes(where)
    nominal = solve(elements, problem.nominal_inputs(), None, 1.0) if problem.steady else None
    start = None if nominal is None or nominal.system.is_linear else nominal.states[0]

    def run(tolerance: float) -> tuple[dict[str, Any], float]:
        begun, states = time.perf_counter(), []
        with mock.patch.object(newton, "TOLERANCE", tolerance if problem.steady else 1e-8):
            for row in range(len(next(iter(inputs.values())))):
                one = {name: values[row : row + 1] for name, values in inputs.items()}
                states.append(solve(elements, one, times, tolerance, start).states)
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
