"""Trainings with the paper's presets.

schedule    the 50,000 steps of diffusion-reaction, at 64 x 64 collocation points, for both models;
            the runs are kept under --out, and an unfinished one is taken up again
presets     all eight presets at full size for a few steps: the loss on one batch before and after
equal-time  latent against vanilla, each for --seconds of steps, at fewer collocation points;
            on burgers-1d also their error past t = 1, where they were never trained
"""

import json
import time
from argparse import Namespace

import jax
import numpy as np
from common import Rows, chosen

import latentno
from latentno.analysis.check import metrics
from latentno.analysis.check.reference import solve_unseen
from latentno.inference.surrogate import Surrogate
from latentno.io.runs.folder import Run
from latentno.studies.step_cost import compiled_trainer
from latentno.training.trainer import State, Trainer, learning_rates

# For equal-time: the same cut for both models, so that each takes a useful number of steps.
CUTS = {
    "diffusion-reaction-1d": {"times": 64, "points": 64},
    "burgers-1d": {"times": 32, "points": 64, "batch": 32},
    "stove-2d": {"times": 8, "points": 16, "batch": 8},
    "burgers-2d": {"times": 8, "points": 16, "batch": 16},
}
TEST_SAMPLES = {1: 32, 2: 8}


def schedule(options: Namespace) -> Rows:
    for kind in options.models:
        run = Run(options.out / "schedule" / kind)
        if not (run.folder / "result.json").exists():
            latentno.train(
                "diffusion-reaction-1d",
                run.folder,
                steps=options.steps,
                resume=True,
                model=kind,
                preset="paper",
                settings={"training.times": 64, "training.points": 64},
            )
        result = json.loads((run.folder / "result.json").read_text())
        keys = ("steps", "parameters", "rel_l2", "r2", "residual", "samples", "seconds")
        yield "The paper's schedule", {"model": kind} | {key: result[key] for key in keys}


def advance(trainer: Trainer, state: State, step: int, count: int) -> State:
    rates = learning_rates(trainer.settings, step + np.arange(count), np.zeros(count))
    return trainer.round(state, 0, step, rates)[0]


def presets(options: Namespace) -> Rows:
    for name in chosen(CUTS, options):
        for kind in options.models:
            trainer, state = compiled_trainer(name, "paper", {"model.kind": kind})
            steps, still = options.steps or 10, np.zeros(1, np.float32)
            # A step of length zero with another seed gives the loss on a batch never trained on.
            before, begun = trainer.round(state, 1, 0, still)[1][0], time.perf_counter()
            for step in range(steps):
                state = advance(trainer, state, step, 1)
            seconds = (time.perf_counter() - begun) / steps
            after = trainer.round(state, 1, 0, still)[1][0]
            row = {"problem": name, "model": kind, "steps": steps, "seconds per step": seconds}
            yield "The presets", row | {"loss before": float(before), "loss after": float(after)}


def trained_for(name: str, kind: str, options: Namespace) -> tuple[Surrogate, int]:
    """The clock runs during the steps alone: compiling and checking are not counted."""
    settings = {"model.kind": kind} | {f"training.{key}": v for key, v in CUTS[name].items()}
    trainer, state = compiled_trainer(name, "paper", settings)
    step, end = 0, time.perf_counter() + options.seconds
    while time.perf_counter() < end:
        state, step = (
            advance(trainer, state, step, trainer.objective.steps),
            step + trainer.objective.steps,
        )
    return Surrogate(trainer.objective._operator, jax.device_get(state["network"])), step


def equal_time(options: Namespace) -> Rows:
    for name in chosen(CUTS, options):
        problem = latentno.load_problem(name)
        count = TEST_SAMPLES[len(problem.space)]
        references = {"rel_l2": solve_unseen(problem, count)}
        if name == "burgers-1d":
            later = problem.grid | {"t": np.linspace(1, 5, 41)[1:]}
            references["rel_l2 on (1, 5]"] = solve_unseen(problem, count, coordinates=later)
        for kind in options.models:
            surrogate, steps = trained_for(name, kind, options)
            row = {"problem": name, "model": kind, "seconds": options.seconds, "steps": steps}
            row |= dict.fromkeys(("rel_l2", "rel_l2 on (1, 5]"), "")
            for key, reference in references.items():
                # `fields` takes any time; it is the public `predict` that refuses to extrapolate.
                fields = surrogate.fields(reference.inputs, reference.where)
                row[key] = metrics.summary(metrics.errors_by_unknown(fields, reference.fields))[
                    "rel_l2"
                ]
            yield "Equal time", row
