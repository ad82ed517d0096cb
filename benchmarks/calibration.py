"""Inputs that `latentno calibrate` recovers from noisy values of the solver's solution."""

import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path

import numpy as np
from common import LATENTNO, REACTION, Row, Rows, trained

import latentno
from latentno.analysis.calibration.scattered import Scattered

PROBES, NOISE = 80, 0.01
SEED = 2719


def measure(options: Namespace) -> Rows:
    for run in options.runs or [trained(REACTION, options).folder]:
        if len(latentno.load(run).problem.inputs) != 1:
            sys.exit(f"{run}: calibration needs a run whose problem has exactly one input")
        for seed in range(options.seeds or 5):
            yield f"Calibration with {run}", {"seed": seed} | recovery(run, seed)


def recovery(run: Path, seed: int) -> Row:
    """The whole command, with the noise left for it to estimate."""
    model, random = latentno.load(run), np.random.default_rng(seed)
    problem = model.problem
    (name,), unknown = problem.inputs, problem.unknowns[0]
    truth = problem.sample(1, SEED + seed)
    table = {n: random.uniform(axis.start, axis.stop, PROBES) for n, axis in problem.axes.items()}
    probed = Scattered(model.surrogate.operator, table | {unknown: np.zeros(PROBES)})
    exact = probed.solve(truth, 1e-4)[0][unknown]
    table[unknown] = exact + NOISE * np.sqrt(np.mean(exact**2)) * random.standard_normal(PROBES)
    with tempfile.TemporaryDirectory() as folder:
        probes, out = Path(folder, "probes.csv"), Path(folder, "found.npz")
        rows = np.stack(list(table.values()), 1)
        np.savetxt(probes, rows, delimiter=",", header=",".join(table), comments="")
        command = [*LATENTNO, "calibrate", run, probes, "--out", out]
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
