"""The built-in problems, each trained by the real command with no labels."""

import functools
import json
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from statistics import median

import numpy as np
from common import BUILT_IN, REACTION, Failed, Percent, Row, Rows, chosen, train_default, train_for
from numpy.typing import NDArray

import latentno
from latentno.analysis.check.metrics import sample_errors

# By the number of space axes: further inputs, and the tolerance to which they are solved.
FINER = {1: (64, 2e-7), 2: (8, 1e-5)}
SCATTERED = "dr_train_ls_0.5_1e5.npz"


def measure(options: Namespace) -> Rows:
    rows: dict[str, list[Row]] = {name: [] for name in chosen(BUILT_IN, options)}
    # Seed by seed, so that an interrupted benchmark has met every problem.
    for seed in range(options.seeds or 3):
        for name in rows:
            label = {"problem": name, "seed": seed}
            try:
                training = train_default(name, options, seed)
            except Failed as failure:
                yield "Every training", label | {"failed": str(failure)}
                continue
            row = training.summary()
            if "rel_l2_marching" in training.result:
                row["past the domain"] = Percent(training.result["rel_l2_marching"])
            row["against finer solves"] = against_finer_solves(training.folder)
            rows[name].append(row)
            yield "Every training", label | row
            if name == REACTION:
                found = against_scattered(training.folder, options.data / SCATTERED)
                yield f"Against {SCATTERED}", label | found
    for name, seeds in rows.items():
        if seeds:
            yield "Mean relative L2 error: median of the seeds", {"problem": name} | medians(seeds)


def networks_alone(options: Namespace) -> Rows:
    """With no gates, the model is the lift and the paper's two DeepONets."""
    for name in chosen(BUILT_IN, options):
        training = train_for(name, BUILT_IN[name], options, settings=["model.probes=0"])
        yield "With model.probes=0", {"problem": name} | training.summary()


def medians(seeds: Sequence[Row]) -> Row:
    columns = {key: [row[key] for row in seeds if row.get(key)] for key in seeds[0]}
    errors = ("error", "against finer solves", "lift alone", "collocation alone", "past the domain")
    return {
        "seeds": len(seeds),
        "seconds": median(columns["seconds"]),
        "peak MB": max(columns["peak MB"]),
        **{key: Percent(median(columns[key])) for key in errors if columns.get(key)},
        "spread of the error": [min(columns["error"]), max(columns["error"])],
    }


def against_finer_solves(run: Path) -> Percent:
    """The final check's solver is asked for less than these models reach."""
    model = latentno.load(run)
    inputs, exact = _finer_solves(model.problem.table.model_dump_json(exclude_defaults=True))
    return Percent(sample_errors(model.predict(inputs)["u"], exact)[0].mean())


@functools.cache
def _finer_solves(keys: str) -> tuple[dict[str, NDArray], NDArray]:
    problem = latentno.Problem(**json.loads(keys))
    count, tolerance = FINER[len(problem.space)]
    inputs = problem.sample(count, seed=7)
    return inputs, latentno.solve(problem, inputs, tolerance=tolerance)["u"]


def against_scattered(run: Path, path: Path) -> Row:
    """The file has a row for each point: the source at 101 sensors, (x, t), and the value."""
    if not path.exists():
        return {"skipped": f"{path} is absent; --data names its folder"}
    with np.load(path) as file:
        sources, points, values = file["X_train0"], file["X_train1"], file["y_train"].ravel()
    is_new = np.r_[True, (sources[1:] != sources[:-1]).any(1)]
    sample = np.cumsum(is_new) - 1
    (x, column), (t, row) = (np.unique(axis, return_inverse=True) for axis in points.T)
    fields = latentno.load(run).predict({"s": sources[is_new]}, t=t, x=x)["u"]
    misses = np.bincount(sample, (fields[sample, row, column] - values) ** 2)
    sizes = np.bincount(sample, values**2)
    return {
        "sources": len(sizes),
        "values": len(values),
        "mean error of a source": Percent(np.sqrt(misses / sizes).mean()),
        "error of all values": Percent(np.sqrt(misses.sum() / sizes.sum())),
    }
