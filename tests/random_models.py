"""Small problems of every kind, and runs with random weights, which need no training."""

import jax
import numpy as np

import latentno
from latentno.io.runs.folder import Position, Run
from latentno.io.runs.tensors import read_tensors
from latentno.models.settings import merge, nested
from latentno.recipes.factory import operator_for, plan_for

TINY = {
    "model.width": 8,
    "model.latent": 4,
    "model.depth": 1,
    "model.modes": 8,
    "training.validation": 3,
}
TINY_FLAGS = [f"--set={key}={value}" for key, value in TINY.items()]

PROBLEMS = {
    # Kelvin, a clock that starts late, a scalar input, a time signal and a Robin condition.
    "kelvin": {
        "unknowns": ["T"],
        "equations": ["T_t = κ*T_xx"],
        "initial": ["T = g"],
        "domain": {"t": [7200.1, 7210.1], "x": [0, 0.1]},
        "boundary": {"x_min": ["T = h"], "x_max": ["T_x + 20*T = 20*1300"]},
        "inputs": {
            "κ": {"prior": "uniform", "range": [1e-4, 3e-4]},
            "g": {
                "over": ["x"],
                "points": 12,
                "prior": "rbf",
                "length": 0.05,
                "std": 0.5,
                "mean": 1300,
            },
            "h": {
                "over": ["t"],
                "points": 9,
                "prior": "rbf",
                "length": 5,
                "std": 0.5,
                "mean": 1300,
            },
        },
    },
    "marching": {
        "unknowns": ["u"],
        "equations": ["u_t + (1 + u)*u_x = 0.05*u_xx"],
        "initial": ["u = g"],
        "domain": {"t": [0, 1], "x": [0, 1]},
        "boundary": {"x": "periodic"},
        "inputs": {"g": {"over": ["x"], "points": 16, "prior": "rbf", "length": 0.3, "std": 0.2}},
        "model": {"windows": 2},
        "training": {"horizon": 1.5},
    },
    "system-2d": {
        "unknowns": ["v", "a"],
        "equations": ["v_tt = 0.2*laplacian(v) - a", "a_t = 0.1*laplacian(a) + tanh(v)*s"],
        "initial": ["v = sin(pi*x)*cos(2*pi*y)", "v_t = 0", "a = 0"],
        "domain": {"t": [0, 0.5], "x": [0, 1], "y": [0, 1]},
        "boundary": {"x_min": ["v = 0", "a = t*cos(2*pi*y)"], "x_max": ["v = 0", "a_x = 0"]}
        | {"y": "periodic"},
        "inputs": {"s": {"over": ["y", "x"], "points": 6, "prior": "rbf", "length": 0.4}},
        "grid": {"t": 5, "x": 9, "y": 8},
    },
    "no-inputs-3d": {
        "unknowns": ["u"],
        "equations": ["u_t = 0.02*laplacian(u) - u**3"],
        "initial": ["u = sin(pi*x)*cos(2*pi*y)*(1 + sin(2*pi*z)/2)"],
        "domain": {"t": [0, 0.5], "x": [0, 1], "y": [0, 1], "z": [0, 1]},
        "boundary": {"x_min": ["u = 0"], "x_max": ["u = 0"], "y": "periodic", "z": "periodic"},
        "grid": {"t": 4, "x": 9, "y": 8, "z": 6},
    },
}


def store_random_run(folder, keys, settings=TINY):
    """A run that stopped at step 0. No layer is zero, as the last ones are before training."""
    problem = latentno.load_problem(keys) if isinstance(keys, str) else latentno.Problem(**keys)
    plan = plan_for(problem, merge(problem.settings, nested(settings)))
    random = np.random.default_rng(0)
    network = jax.tree.map(
        lambda w: np.asarray(w) + 0.02 * random.standard_normal(w.shape, np.float32),
        operator_for(problem, plan).new_network(0),
    )
    folder.mkdir(exist_ok=True)
    Run(folder).create(problem, plan, {"network": network}, Position(steps=100))
    return folder


def checkpoint(folder):
    """Its arrays, and its position as a dict."""
    return read_tensors(folder / "checkpoint.safetensors")
