"""Richards' equation with a saturated boundary: a steep front, behind which lies a cusp."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_banded

import latentno

TIMES, DEPTHS = np.linspace(0, 0.1, 5), np.linspace(0, 25, 51)
N, M = 1.56, 1 - 1 / 1.56


def laws(w):
    """Head, water content and conductivity. All are smooth in w = suction^(n - 1)."""
    suction = w ** (1 / (N - 1))
    base = 1 + suction**N
    conductivity = 24.96 * base ** (-M / 2) * (1 - w * base**-M) ** 2
    return np.array([-suction / 0.036, 0.352 * base**-M, conductivity])


def finite_volumes(cells):
    """Of first order, and conservative: implicit Euler steps, with gravity taken upwind."""
    dx, w = DEPTHS[-1] / cells, np.append(0, np.full(cells, 3.6 ** (N - 1)))
    times = np.union1d((TIMES[-1] * np.linspace(0, 1, cells) ** 1.5)[:-1], TIMES)
    heads = []
    for time, dt in zip(times[1:], np.diff(times), strict=True):
        before, change = laws(w)[1], np.ones(1)
        while abs(change).max() > 1e-5:
            head, content, k = values = laws(w)
            d_head, d_content, d_k = (laws(w + 1e-7) - values) / 1e-7
            mean, slope = (k[1:] + k[:-1]) / 2, np.diff(head) / dx
            residual = np.diff(np.append(mean * slope, 0) - k) / dx - (content - before)[1:] / dt
            above = (d_k[:-1] * (slope / 2 - 1) - mean * d_head[:-1] / dx) / dx
            below = (d_k[1:] * slope / 2 + mean * d_head[1:] / dx) / dx
            diagonal = np.append(above[1:], -d_k[-1] / dx) - below - d_content[1:] / dt
            bands = [np.append(0, below[1:]), diagonal, np.append(-above[1:], 0)]
            change = solve_banded((1, 1), bands, -residual)
            w[1:] = np.maximum(w[1:] + change.clip(-0.2, 0.2), 0)
        if time in TIMES:
            heads.append(laws(w)[0, :: cells // 50])
    return np.array(heads)


@pytest.fixture(scope="module")
def truth():
    return 2 * finite_volumes(1000) - finite_volumes(500)


@pytest.fixture(scope="module")
def loam():
    text = (Path(__file__).parents[1] / "benchmarks/problems/infiltration.toml").read_text("utf-8")
    return latentno.Problem(**tomllib.loads(text) | {"domain": {"t": [0, 0.1], "x": [0, 25]}})


def error(results, truth):
    return np.sqrt(np.mean((results["h"][0] - truth) ** 2)) / truth.std()


def test_the_solver_narrows_a_cusp_until_it_meets_the_tolerance(loam, truth):
    assert error(latentno.solve(loam, t=TIMES[1:], x=DEPTHS, tolerance=2e-3), truth) < 2e-3


def test_a_front_gets_a_model_that_training_does_not_spoil(loam, truth):
    model = latentno.train(loam, steps=2, progress=False)
    assert model.metrics["rel_l2"] == model.metrics["rel_l2_untrained"]
    assert error(model.predict(t=TIMES[1:], x=DEPTHS), truth) < 0.02
