"""Measures the error bound, the standard deviation and calibrate on trained runs.

    python benchmarks/trust.py runs/reaction runs/burgers --calibrate runs/reaction --out trust.json

Each run costs two sets of solves: fresh inputs, and the same at twice the amplitude.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import latentno
from latentno.analysis.reference import Reference
from latentno.analysis.scattered import Scattered
from latentno.analysis.uncertainty_picture import bounds_and_errors
from latentno.models.compilation import use_disk_cache
from latentno.problem.problem import sample_count, select
from latentno.solver.solve import Solver
from latentno.solver.stepper import Budget

# By the number of space axes.
SAMPLES = {1: 200, 2: 40, 3: 10}
TOLERANCE = {1: 2e-5, 2: 3e-4, 3: 1e-3}
WORK_PER_BATCH = 5e9
PROBES, NOISE = 80, 0.01
SEED = 2718


def solved(model: latentno.Model, inputs: dict[str, NDArray]) -> Reference:
    problem, horizon = model.problem, model._surrogate.horizon
    later = np.linspace(problem.axes["t"].stop, horizon, 21)
    at = problem.grid | {"t": np.union1d(problem.grid["t"], later)}
    solver = Solver(problem, at, TOLERANCE[len(problem.space)])
    parts = [
        solver.attempt(select(inputs, slice(start, start + solver.batch)), Budget(WORK_PER_BATCH))
        for start in range(0, sample_count(inputs), solver.batch)
    ]
    fields = {name: np.concatenate([part[name] for part in parts]) for name in problem.unknowns}
    return Reference(inputs, at, fields, solver.error)


def measure(model: latentno.Model, reference: Reference, times: slice) -> dict[str, float]:
    bounds, errors, by_unknown = bounds_and_errors(
        model._surrogate, model._trust.uncertainty, reference, times
    )
    scores, strays = np.concatenate(list(by_unknown.values())), set()
    for rows in model._trust.range.strays(reference.inputs).values():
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
        "fresh": measure(model, fresh, slice(inside)),
        "last time only": measure(model, fresh, slice(inside - 1, inside)),
    }
    if len(fresh.coordinates["t"]) > inside:
        results["past the domain"] = measure(model, fresh, slice(inside, None))
    if problem.inputs:
        # About the mean of a Gaussian prior, and about zero for the other priors of fields.
        means = {n: getattr(p, "mean", 0) for n, p in problem.priors.items() if inputs[n].ndim > 1}
        doubled = inputs | {name: 2 * inputs[name] - mean for name, mean in means.items()}
        results["twice the amplitude"] = measure(model, solved(model, doubled), slice(inside))
    return results


def recovery(run: Path, seed: int) -> dict[str, Any]:
    """The whole command, with the noise left for it to estimate."""
    problem, random = latentno.load(run).problem, np.random.default_rng(seed)
    (name,), unknown = problem.inputs, problem.unknowns[0]
    truth = problem.sample(1, SEED + 1 + seed)
    table = {n: random.uniform(axis.start, axis.stop, PROBES) for n, axis in problem.axes.items()}
    exact = Scattered(problem, table).solve(truth)[0][unknown]
    table[unknown] = exact + NOISE * np.sqrt(np.mean(exact**2)) * random.standard_normal(PROBES)
    with tempfile.TemporaryDirectory() as folder:
        probes, out = Path(folder, "probes.csv"), Path(folder, "found.npz")
        rows = np.stack(list(table.values()), 1)
        np.savetxt(probes, rows, delimiter=",", header=",".join(table), comments="")
        command = [sys.executable, "-m", "latentno", "calibrate", run, probes, "--out", out]
        begun = time.monotonic()
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        seconds = time.monotonic() - begun
        with np.load(out) as found:
            miss, deviation = found[name] - truth[name], found[f"{name}_std"]
    return {
        "error": float(np.linalg.norm(miss) / np.linalg.norm(truth[name])),
        "within_2_std": float(np.mean(np.abs(miss) <= 2 * deviation)),
        "seconds": seconds,
        "warnings": done.stderr.count("warning:"),
    }


def print_table(rows: dict[str, dict[str, Any]]) -> None:
    keys = list(next(iter(rows.values())))
    print("| | " + " | ".join(key.replace("_", " ") for key in keys) + " |")
    print("|---" * (len(keys) + 1) + "|")
    for label, row in rows.items():
        print(f"| {label} | " + " | ".join(f"{row[key]:.3g}" for key in keys) + " |")
    print(flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="*", type=Path, metavar="RUN")
    parser.add_argument("--count", type=int, help="fresh inputs for each run")
    parser.add_argument("--calibrate", type=Path, metavar="RUN", help="a run with one input")
    parser.add_argument("--seeds", type=int, default=5, help="how many inputs to recover")
    parser.add_argument("--out", type=Path, default=Path("trust.json"))
    arguments = parser.parse_args()
    if arguments.calibrate and len(latentno.load(arguments.calibrate).problem.inputs) != 1:
        parser.error("--calibrate needs a run whose problem has exactly one input")
    use_disk_cache()
    results = {str(run): trust(run, arguments.count) for run in arguments.runs}
    if arguments.calibrate:
        results[f"calibrate {arguments.calibrate}"] = {
            f"seed {seed}": recovery(arguments.calibrate, seed) for seed in range(arguments.seeds)
        }
    for title, rows in results.items():
        print(title)
        print_table(rows)
    arguments.out.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
