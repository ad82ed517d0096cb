"""Each prior has the distribution that its keys promise."""

import numpy as np
import pytest
from builders import problem

import latentno
from latentno.problem.priors import NumpyRandom

SQUARE = {"t": [0, 1], "x": [0, 2], "y": [0, 2]}


def stated(entry, periodic=False):
    boundary = {"x": "periodic"} if periodic else {}
    return problem("u_t = s", "u = 0", boundary, domain=SQUARE, inputs={"s": entry})


def matern(distance):
    return (1 + np.sqrt(3) * distance) * np.exp(-np.sqrt(3) * distance)


@pytest.mark.parametrize("over", [["x"], ["x", "y"]])
@pytest.mark.parametrize(
    ("keys", "kernel"),
    [({"prior": "rbf"}, lambda d: np.exp(-(d**2) / 2)), ({"prior": "matern", "nu": 1.5}, matern)],
)
def test_covariance(over, keys, kernel):
    entry = keys | {"over": over, "points": 13, "length": 0.6, "std": 2, "mean": 5}
    values = stated(entry).sample(6000)["s"].reshape(6000, -1)
    points = np.meshgrid(*[np.linspace(0, 2, 13)] * len(over))
    distance = np.sqrt(sum(axis**2 for axis in points)).ravel()
    assert values.mean() == pytest.approx(5, abs=0.06)
    assert np.cov(values.T)[0] == pytest.approx(4 * kernel(distance / 0.6), abs=0.25)


@pytest.mark.parametrize("prior", ["rbf", "matern"])
def test_a_periodic_axis_has_no_seam(prior):
    entry = {"prior": prior, "over": ["x"], "points": 20, "length": 0.3}
    covariance = np.cov(stated(entry, periodic=True).sample(6000)["s"].T)
    assert covariance[0, 0] == pytest.approx(1, abs=0.06)
    assert covariance[0, -1] == pytest.approx(covariance[7, 8], abs=0.08)


@pytest.mark.parametrize(("name", "std"), [("burgers-1d", 0.214), ("burgers-2d", 0.042)])
def test_the_burgers_priors(name, std):
    values = latentno.load_problem(name).sample(3000)["g"].reshape(3000, -1)
    assert values.std() == pytest.approx(std, rel=0.03)
    assert np.abs(values.mean(1)).max() < 1e-12


def test_formulas_are_drawn_evenly():
    entry = {"prior": "formula", "formulas": ["a", "-a", "0"], "parameters": {"a": [1, 2]}}
    values = np.concatenate([stated(entry).sample(2, seed)["s"] for seed in range(300)])
    assert np.unique(np.sign(values), return_counts=True)[1] == pytest.approx(200, abs=30)
    assert np.abs(values[values != 0]).mean() == pytest.approx(1.5, abs=0.05)


@pytest.mark.parametrize("sides", [3, 4, 5, 6])
def test_the_stove_polygons_follow_the_papers_distance(sides):
    table = latentno.load_problem("stove-2d").table.inputs["s"]
    entry = {"prior": "formula", "over": ["x", "y"], "formulas": table.formulas[3 + sides]}
    domain = {"t": [0, 1], "x": [-2, 2], "y": [-2, 2]}
    keys = {"domain": domain, "constants": {"a": 5, "r": 1.1}, "inputs": {"s": entry}}
    source = problem("u_t = s", "u = 0", {}, **keys).sample(1)["s"][0]
    points = np.linspace(-2, 2, 32)[:, None, None] + 1j * np.linspace(-2, 2, 32)[:, None]
    corners = 1.1 * np.exp(1j * np.pi * (2 * np.arange(sides) + 1) / sides)
    edges = np.roll(corners, -1) - corners
    nearest = corners + np.clip(((points - corners) / edges).real, 0, 1) * edges
    assert source == pytest.approx(np.exp(-5 * np.abs(points - nearest).min(2)), abs=1e-9)


def test_file_samples_stay_paired_and_test_rows_stay_out_of_training(tmp_path):
    rows = np.arange(20.0)
    np.savez(tmp_path / "mine.npz", a=rows, s=np.outer(rows, np.ones(7)))
    entry = {"prior": "file", "path": tmp_path / "mine.npz"}
    own = problem("u_t = a*s", "u = 0", {}, inputs={"a": entry, "s": entry | {"over": "x"}})
    training, test = (own.draw(NumpyRandom(0, held_out=flag), 50) for flag in (False, True))
    assert training["s"][:, 3] == pytest.approx(training["a"])
    assert sorted([*set(training["a"]), *set(test["a"])]) == list(rows)
