"""How long the user waits: for a command, for a training to start, and for one prediction."""

import functools
import itertools
import subprocess
import tempfile
import time
from argparse import Namespace
from pathlib import Path
from statistics import median

import jax
import numpy as np
from common import (
    BUILT_IN,
    LATENTNO,
    Failed,
    Percent,
    Row,
    Rows,
    chosen,
    note,
    output_of,
    timings,
    trained,
)
from flops import product_flops
from threadpoolctl import threadpool_limits

import latentno
from latentno.io.runs.tensors import read_tensors
from latentno.studies.step_cost import compiled_trainer

MATRIX_SIZES = (512, 1024, 2048)
SAVING_SECONDS = 60


def measure(options: Namespace) -> Rows:
    names = chosen(BUILT_IN, options)
    for word in ("--help", "problems"):
        taken = timings(functools.partial(output_of, [*LATENTNO, word]), 1.0)
        yield "Commands", {"command": f"latentno {word}", "seconds": median(taken)}
    # The cache of this part is empty at first, and the first training of a problem fills it.
    for name in names:
        note(f"start-up of {name}")
        waits = {f"{cache} cache": seconds_to_first_step(name) for cache in ("cold", "warm")}
        yield "Seconds until the first training step", {"problem": name} | waits
    rate = product_rate()
    for name in names:
        yield "A training step", {"problem": name} | step_efficiency(name, rate)
    for name in names:
        row = {"problem": name} | latency(trained(name, options).folder)
        yield "A warm predict of one sample, median", row


def seconds_to_first_step(name: str) -> float:
    """From the start of the process, as its checkpoint tells once it is asked to stop."""
    with tempfile.TemporaryDirectory() as folder:
        command = [*LATENTNO, "train", name, "--out", folder]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                line = ""
                for line in process.stderr:
                    if " loss " in line:
                        break
                else:
                    raise Failed(line)
                process.terminate()
                end = time.monotonic() + SAVING_SECONDS
                while time.monotonic() < end:
                    time.sleep(0.1)
                    position = read_tensors(Path(folder, "checkpoint.safetensors"))[1]
                    if position["history"]:
                        return position["history"][0][1]
                raise Failed(f"the training of {name} wrote no checkpoint when asked to stop")
            finally:
                process.kill()


def product_rate() -> float:
    """The best single-precision rate that XLA or NumPy reaches on square matrices."""
    rates, product = [], jax.jit(jax.numpy.matmul)
    for size in MATRIX_SIZES:
        matrix = np.random.default_rng(0).random((size, size), np.float32)
        placed = jax.device_put(matrix)
        for work in (
            lambda placed=placed: product(placed, placed).block_until_ready(),
            lambda matrix=matrix: matrix @ matrix,
        ):
            rates.append(2 * size**3 / min(timings(work)))
    return max(rates)


def step_efficiency(name: str, rate: float) -> Row:
    """Drawing the inputs counts in work and in time, and SOAP's eigenvectors in time alone."""
    trainer, state = compiled_trainer(name, None, {})
    steps, rounds = trainer.objective.steps, itertools.count()
    draw, advance, *_ = trainer._programs
    flops = (product_flops(draw) + product_flops(advance, steps)) / steps

    def one_round() -> None:
        nonlocal state
        state, _ = trainer.round(state, 0, steps * next(rounds), np.full(steps, 1e-4, np.float32))
        jax.block_until_ready(state)

    with threadpool_limits(1):  # as in a training
        seconds = median(timings(one_round, 2.0)) / steps
    return {
        "ms": 1e3 * seconds,
        "MFLOP in matrix products": flops / 1e6,
        "GFLOP/s": flops / seconds / 1e9,
        "the machine's GFLOP/s": rate / 1e9,
        "share": Percent(flops / seconds / rate),
    }


def latency(run: Path) -> Row:
    model = latentno.load(run)
    grid, inputs = model.problem.grid, model.problem.sample(1, 0)
    row: Row = {"default grid": "×".join(str(len(points)) for points in grid.values())}
    for key, times in {"whole grid, ms": None, "a single time, ms": grid["t"][-1:]}.items():
        row[key] = 1e3 * median(timings(functools.partial(model.predict, inputs, t=times)))
    return row
