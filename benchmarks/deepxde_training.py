"""Trains DeepXDE's physics-informed DeepONet on diffusion-reaction, in the peers' environment.

    python deepxde_training.py TESTS.npz RESULT.json SECONDS LAUNCHED

The networks, points, functions and optimiser are those of DeepXDE's own demonstration of the zero
coordinate shift on this equation. The clock starts at LAUNCHED, in seconds since the epoch, and
stands still while the error is measured.
"""

import json
import sys
import time
from pathlib import Path

import deepxde as dde
import numpy as np
import torch
from scipy.interpolate import CubicSpline

SENSORS, WIDTHS, LEARNING_RATE = 50, [128] * 3, 5e-4
FUNCTIONS, BATCH = 1000, 50
MEASUREMENTS = 150


def build_model(diffusion: float, reaction: float, length: float) -> dde.Model:
    def residual(points: dict, u: torch.Tensor, source: torch.Tensor) -> torch.Tensor:
        derivative = dde.zcs.LazyGrad(points, u).compute
        return derivative((0, 1)) - diffusion * derivative((2, 0)) - reaction * u**2 - source

    box = dde.geometry.GeometryXTime(dde.geometry.Interval(0, 1), dde.geometry.TimeDomain(0, 1))
    conditions = [
        kind(box, lambda points: 0, lambda point, applies: applies)
        for kind in (dde.icbc.DirichletBC, dde.icbc.IC)
    ]
    counts = {"num_domain": 200, "num_boundary": 40, "num_initial": 20, "num_test": 500}
    data = dde.zcs.PDEOperatorCartesianProd(
        dde.data.TimePDE(box, residual, conditions, **counts),
        dde.data.GRF(length_scale=length),
        np.linspace(0, 1, SENSORS)[:, None],
        FUNCTIONS,
        function_variables=[0],
        num_test=100,
        batch_size=BATCH,
    )
    network = dde.nn.DeepONetCartesianProd(
        [SENSORS, *WIDTHS], [2, *WIDTHS], "tanh", "Glorot normal"
    )
    model = dde.zcs.Model(data, network)
    model.compile("adam", lr=LEARNING_RATE)
    return model


class Recorder(dde.callbacks.Callback):
    """Notes the error at even intervals, and ends the training when the time is up."""

    def __init__(self, tests: dict[str, np.ndarray], seconds: float, launched: float) -> None:
        super().__init__()
        begun, sources = time.time(), tests["sources"]
        spline = CubicSpline(np.linspace(0, 1, sources.shape[1]), sources, axis=1)
        points = np.stack(np.meshgrid(tests["x"], tests["t"]), -1).reshape(-1, 2)
        arrays = (spline(np.linspace(0, 1, SENSORS)), points)
        self._inputs = tuple(torch.as_tensor(array, dtype=torch.float32) for array in arrays)
        self._exact = torch.as_tensor(tests["exact"].reshape(len(sources), -1))
        self._seconds, self._due, self._zero = seconds, 0.0, launched + time.time() - begun
        self.curve: list[dict[str, float]] = []

    def on_epoch_end(self) -> None:
        now = time.time()
        elapsed = now - self._zero
        if elapsed < self._due:
            return
        with torch.no_grad():
            misses = self.model.net(self._inputs) - self._exact
            error = float((misses.norm(dim=1) / self._exact.norm(dim=1)).mean())
        steps = int(self.model.train_state.step)
        self.curve.append({"seconds": elapsed, "steps": steps, "error": error})
        self._due = min(elapsed + self._seconds / MEASUREMENTS, self._seconds)
        self.model.stop_training = elapsed >= self._seconds
        self._zero += time.time() - now


def main() -> None:
    source, target, seconds, launched = sys.argv[1:]
    with np.load(source) as file:
        tests = dict(file)
    dde.config.set_random_seed(0)
    model = build_model(*tests["constants"].tolist())
    recorder = Recorder(tests, float(seconds), float(launched))
    model.train(iterations=10**9, display_every=10**9, callbacks=[recorder], verbose=0)
    versions = {"deepxde": dde.__version__, "torch": torch.__version__}
    result = {"versions": versions, "threads": torch.get_num_threads(), "curve": recorder.curve}
    Path(target).write_text(json.dumps(result, indent=2))


if __name__ == "__main__":
    main()
