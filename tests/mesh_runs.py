"""Tiny models on meshes, each trained once for all the tests. Copy a run before changing it."""

import warnings

import filelock
import pytest

import latentno

MESH_PROBLEMS = {
    # Steady, on a shape that varies, with a coefficient that spans a decade.
    "plate": {
        "unknowns": ["T"],
        "equations": ["-div(k*grad(T)) = 10"],
        "regions": {"plate": "box([0, 2], [0, 1]) - disk([1, 0.5], r)"},
        "mesh": {"size": 0.3},
        "boundary": {"x_min": ["T = 300"], "x_max": ["-k*T_n = h*(T - 300)"], "rest": ["T_n = 0"]},
        "inputs": {
            "k": {"prior": "loguniform", "range": [0.5, 5]},
            "h": {"prior": "uniform", "range": [1, 4]},
            "r": {"prior": "uniform", "range": [0.2, 0.3]},
        },
        "outputs": {"average": "mean(T)", "loss": "integral(-k*T_n, x_min)"},
        "training": {"validation": 20},
    },
    # Transient, in two layers, with a lumped unknown.
    "wall": {
        "unknowns": ["u", "tank"],
        "lumped": ["tank"],
        "equations": ["u_t = div(k*grad(u))", "tank_t = h*(mean(u, x_max) - tank)"],
        "initial": ["u = 0", "tank = 0"],
        "domain": {"t": [0, 1]},
        "regions": {"inner": "box([0, 0.5])", "outer": "box([0.5, 1])"},
        "mesh": {"size": 0.125},
        "boundary": {"x_min": ["u = t^2"], "x_max": ["-k*u_n = h*(u - tank)"]},
        "constants": {"k": {"inner": 1, "outer": "c"}},
        "inputs": {
            "c": {"prior": "loguniform", "range": [0.3, 3]},
            "h": {"prior": "uniform", "range": [1, 4]},
        },
        "outputs": {"heat": "integral(u)"},
        "grid": {"t": 11},
        "training": {"validation": 4},
    },
}
SETTINGS = {"model.width": 16, "model.latent": 8, "model.depth": 1}


@pytest.fixture(scope="session")
def mesh_run(common_folder):
    """From a name in MESH_PROBLEMS to the folder of its run."""

    def trained(name):
        folder = common_folder / f"mesh-run-{name}"
        with filelock.FileLock(f"{folder}.lock"), warnings.catch_warnings(action="ignore"):
            if not folder.exists():
                problem = latentno.Problem(**MESH_PROBLEMS[name])
                latentno.train(problem, folder, steps=400, settings=SETTINGS, progress=False)
        return folder

    return trained
