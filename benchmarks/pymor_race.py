"""The thermal block: our model beside pyMOR's greedy reduced basis, in the same time."""

import json
from argparse import Namespace

import numpy as np
from common import HERE, Percent, Rows, output_of, timings, train_default
from shapes import BATCH, sizes

import latentno
from latentno.problem.problem import select

# The sizes of the set from which pyMOR's greedy search picks: a smaller one leaves it more rounds.
CANDIDATES = (200, 1000)


def measure(options: Namespace) -> Rows:
    if not options.peer_python:
        yield "Thermal block", {"skipped": "--peer-python names a Python that has pyMOR"}
        return
    training = train_default("thermal-block", options)
    model, result = latentno.load(training.folder), training.result
    inputs, seconds = model.problem.sample(BATCH, seed=1), result["wall_seconds"]
    one = select(inputs, [0])
    yield (
        "Thermal block",
        {"method": "latentno"}
        | sizes(model)
        | {
            "seconds": seconds,
            "error": Percent(result["rel_l2_variation"]),
            "us": 1e6 * float(np.median(timings(lambda: model.predict(one)))),
            "us in a batch": 1e6 * float(np.median(timings(lambda: model.predict(inputs)))) / BATCH,
        },
    )
    for count in CANDIDATES:
        row = json.loads(
            output_of([options.peer_python, HERE / "pymor_training.py", seconds, count])
        )
        row["error"] = Percent(row["error"])
        yield "Thermal block", {"method": f"pyMOR, {count} candidates"} | row
