"""What the speed buys: the lightest bracket beside SciPy with the solver, and Sobol indices."""

import json
import time
from argparse import Namespace

import numpy as np
import scipy.optimize
from common import LATENTNO, Row, Rows, chosen, output_of, trained
from numpy.typing import NDArray

import latentno
from latentno.discretisation.elements.solution import solve

FIXED, STRESS_LIMIT = {"load": 1500, "E": 205e9}, 2.5e8


def measure(options: Namespace) -> Rows:
    for name in chosen(("bracket", "heat-sink"), options):
        run, begun = trained(name, options).folder, time.perf_counter()
        if name == "heat-sink":
            asked = [*LATENTNO, "sensitivity", run, "--samples", 10**6, "--json"]
            samples = json.loads(output_of(asked))["samples"]
            yield "Sensitivity", {"samples": samples, "seconds": time.perf_counter() - begun}
            continue
        asked = [*LATENTNO, "optimize", run, "--minimize", "mass", "--json"]
        asked += ["--subject-to", f"stress <= {STRESS_LIMIT}"]
        asked += [word for pair in FIXED.items() for word in ("--input", "{}={}".format(*pair))]
        best = json.loads(output_of(asked))
        row = {"seconds": time.perf_counter() - begun, "solves": 1}
        row |= {key: f"{np.ravel(best['inputs'][key])[0]:.6g}" for key in ("thickness", "hole")}
        row |= {"mass": f"{best['objective_solved']:.6g}", "stress": best["constraints_solved"]}
        yield "The lightest bracket", {"method": "latentno optimize"} | row
        yield "The lightest bracket", {"method": "SLSQP"} | with_solver(latentno.load(run))


def with_solver(model: latentno.Model) -> Row:
    """From the middle of the ranges, with differences for gradients, on the model's own mesh."""
    names = [name for name in model.problem.scalars if name not in FIXED]
    low, _, high = np.array([model.problem.scalars[name] for name in names]).T
    known: dict[bytes, dict[str, float]] = {}

    def outputs(unit: NDArray) -> dict[str, float]:
        if unit.tobytes() not in known:
            values = FIXED | dict(zip(names, low + (high - low) * unit, strict=True))
            inputs = {name: np.array([value], float) for name, value in values.items()}
            found = solve(model.surrogate.discretisation, inputs, None, 1.0).outputs
            known[unit.tobytes()] = {name: float(value[0]) for name, value in found.items()}
        return known[unit.tobytes()]

    begun, middle = time.perf_counter(), np.full(len(names), 0.5)
    best = scipy.optimize.minimize(
        lambda unit: 10 * outputs(unit)["mass"] / outputs(middle)["mass"],
        middle,
        method="SLSQP",
        bounds=[(0, 1)] * len(names),
        constraints={
            "type": "ineq",
            "fun": lambda u: 10 - 10 * outputs(u)["stress"] / STRESS_LIMIT,
        },
        options={"ftol": 1e-2, "eps": 1e-4},
    ).x
    row = {"seconds": time.perf_counter() - begun, "solves": len(known)}
    row |= {name: f"{v:.6g}" for name, v in zip(names, low + (high - low) * best, strict=True)}
    return row | {name: f"{outputs(best)[name]:.6g}" for name in ("mass", "stress")}
