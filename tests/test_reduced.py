"""The operator on a mesh: its parts against closed forms, and its equations against the solver."""

import json
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
import sympy

import latentno
from latentno.discretisation.elements.discretisation import Elements
from latentno.discretisation.elements.solution import solve
from latentno.models.settings import merge
from latentno.problem.functions import Evaluator, step
from latentno.problem.symbols import Jet
from latentno.recipes.reduced.collocation import TimeGrid, element_matrix, marching_matrix
from latentno.recipes.reduced.model import ProjectedModel
from latentno.recipes.reduced.quadrature import _sparse_fit
from latentno.recipes.reduced.reduced_basis import solve_reduced
from latentno.recipes.reduced.sites import Cases, sensors_first
from latentno.recipes.reduced.sizing import make_shortlist
from latentno.recipes.reduced.storage import packed, unpacked


def uniform(low, high):
    return {"prior": "uniform", "range": [low, high]}


def test_cubics_are_differentiated_and_interpolated_exactly():
    grid, cubic = TimeGrid(np.array([1, 1.1, 1.5, 3]), np.ones(1)), np.poly1d([2, -1, 3, 5])
    start = [np.full((1, 1, 1), cubic(1)), np.full((1, 1, 1), cubic.deriv()(1))]
    found = grid.derivatives(cubic(grid.times)[None, :, None], start, np)
    assert found[1].ravel() == pytest.approx(cubic.deriv()(grid.times), rel=1e-5)
    assert found[2].ravel() == pytest.approx(cubic.deriv(2)(grid.times), rel=1e-4)
    times = np.array([1, 1.05, 1.1, 2.2, 3])
    values = grid.interpolation(times, np) @ np.append(cubic(1), cubic(grid.times))
    assert values == pytest.approx(cubic(times), rel=1e-5)


@pytest.mark.parametrize("order", [1, 2])
def test_marching_inverts_the_equations_of_all_elements(order):
    random, grid = np.random.default_rng(order), TimeGrid(np.array([0, 0.2, 0.5]), np.zeros(1))
    jacobians = [np.eye(2) + 0.3 * random.normal(size=(2, 2)) for _ in range(order + 1)]
    values = random.normal(size=(2, 6, 1))
    state = grid.derivatives(values, [np.zeros((2, 1, 1))] * order, np)
    residual = sum(j @ part[:, :, 0] for j, part in zip(jacobians, state, strict=True))
    before = np.zeros(2 * order)
    for element, length in enumerate(grid.lengths):
        own = residual[:, element::2].T.ravel()
        found = marching_matrix(jacobians, length) @ np.append(own, before)
        assert found[:6] == pytest.approx(values[:, element::2, 0].T.ravel())
        before = found[4:]
    assert element_matrix(jacobians[:1], 1.0) is jacobians[0]


def test_the_estimate_of_the_error_in_time_is_about_right():
    grid, fine = TimeGrid(np.linspace(0, 1, 13), np.zeros(1)), np.linspace(0, 1, 999)
    values = np.sin(9 * grid.times)
    error = grid.interpolation(fine, np) @ np.append(0, values) - np.sin(9 * fine)
    estimate = np.sqrt(grid.errors(values[None], np.zeros((1, 1))).sum())
    assert 0.5 < estimate / np.sqrt(np.mean(error**2)) < 2


def test_a_few_positive_weights_integrate_functions_that_the_fit_never_saw():
    x, rates = (np.arange(2000) + 0.5) / 2000, np.random.default_rng(0).uniform(-6, 6, 300)
    rows = (np.exp(rates[:, None] * (x - 0.5)) / 2000).astype(np.float32)
    weights, _ = _sparse_fit(rows, rows.sum(1, float), np.arange(300) % 7 == 0, 1e-5, 100)
    assert weights.min() >= 0 and np.count_nonzero(weights) < 30
    assert np.exp(4.321 * (x - 0.5)) @ weights / 2000 == pytest.approx(
        2 * np.sinh(4.321 / 2) / 4.321, rel=1e-4
    )


@pytest.mark.parametrize("points", [(), (7,), (32, 32), (17, 16), (33, 33)])
def test_samples_go_last_in_the_order_of_the_sensors(points):
    values = np.random.default_rng(0).standard_normal((3, *points)).astype(np.float32)
    assert np.array_equal(sensors_first(jnp.asarray(values), jnp), values.reshape(3, -1).T)


def test_stored_expressions_keep_their_values():
    u, t = Jet("u", "x").symbol, sympy.Symbol("t")
    stored = {"e": [sympy.exp(-u / 3) * step(t - 1) + sympy.sqrt(u) / (1 + t**2), np.arange(3)]}
    expression, array = unpacked(packed(stored), ())["e"]
    value = Evaluator(np, {u: np.array(4.0), t: np.array(2.0)}.__getitem__)(expression)
    assert value == pytest.approx(np.exp(-4 / 3) + 0.4) and array.tolist() == [0, 1, 2]


PROBLEMS = {
    "radiation, a signal, a jump at the wall": {
        "unknowns": ["T"],
        "equations": ["T_t = div(k*grad(T)) + 300*P*step(0.5 - t)"],
        "initial": ["T = 293"],
        "domain": {"t": [0, 1]},
        "regions": {"a": "box([0, 1])", "b": "box([0.3, 0.6])"},
        "boundary": {"x_min": ["T = 330"], "x_max": ["-k*T_n = 5e-9*(T^4 - 293^4)"]},
        "constants": {"k": {"a": 1, "b": "c"}},
        "inputs": {"c": uniform(0.2, 2), "P": {"over": ["t"], "prior": "rbf", "length": 0.4}},
        "outputs": {"peak": "maximum(T, b)", "spread": "mean((T - mean(T))^2)"},
    },
    "flow past a body that varies": {
        "unknowns": ["u", "v", "p"],
        "equations": [
            "u*u_x + v*u_y = 0.05*laplacian(u) - p_x",
            "u*v_x + v*v_y = 0.05*laplacian(v) - p_y",
            "u_x + v_y = 0",
        ],
        "regions": {"fluid": "box([0, 3], [0, 1]) - box([1, 1.4], [-1, h])"},
        "faces": {"body": "x > 0.99 and x < 1.41 and y < 0.9"},
        "mesh": {"size": 0.25},
        "boundary": {
            "x_min": ["u = 4*speed*y*(1 - y)", "v = 0"],
            "x_max": ["p = 0"],
            "rest": ["u = 0", "v = 0"],
        },
        "inputs": {"speed": uniform(0.5, 1.5), "h": uniform(0.3, 0.4)},
        "outputs": {"drag": "integral(p*normal_x - 0.05*u_n, body)", "probe": "at(u, [0.5, 0.6])"},
    },
    "a random coefficient": {
        "unknowns": ["u"],
        "equations": ["-div(exp(m)*grad(u)) = 1"],
        "domain": {"x": [0, 1], "y": [0, 1]},
        "mesh": {"size": 0.15},
        "boundary": {"x_min": ["u = 0.1*g"], "rest": ["u_n = 0"]},
        "inputs": {
            "m": {"over": ["x", "y"], "points": 8, "prior": "rbf", "length": 0.7, "std": 0.4},
            "g": {"over": ["y"], "points": 8, "prior": "rbf", "length": 0.7},
        },
        "outputs": {"outflow": "integral(-exp(m)*u_n, x_min)"},
    },
    "a wave from a random start": {
        "unknowns": ["w"],
        "equations": ["w_tt + w_t = w_xx"],
        "initial": ["w = x*(1 - x)*a", "w_t = sin(pi*x)"],
        "domain": {"t": [0, 1]},
        "regions": {"string": "box([0, 1])"},
        "boundary": {"rest": ["w = 0"]},
        "inputs": {"a": {"over": ["x"], "prior": "rbf", "length": 0.5}},
    },
    "a condition that holds an integral": {
        "unknowns": ["S", "I"],
        "lumped": ["S"],
        "equations": ["S_t = -b*S*integral(I)", "I_t + I_x = 0.2*I_xx - 0.25*I"],
        "initial": ["S = 0.99", "I = 0.01"],
        "domain": {"t": [0, 10], "x": [0, 4]},
        "boundary": {"x_min": ["I = b*S*integral(I)"], "x_max": ["I_x = 0"]},
        "inputs": {"b": uniform(0.4, 0.7)},
    },
    "growth from a random start whose mean is flat": {
        "unknowns": ["u"],
        "equations": ["u_t = 0.02*u_xx + u*(1 - u)"],
        "initial": ["u = 0.1*exp(a)"],
        "domain": {"t": [0, 4]},
        "regions": {"shore": "box([0, 1])"},
        "boundary": {"rest": ["u_n = 0"]},
        "inputs": {"a": {"over": ["x"], "prior": "rbf", "length": 0.3, "std": 0.5}},
    },
    "a potential with no time derivative": {
        "unknowns": ["c", "mu"],
        "equations": ["c_t = mu_xx", "mu = c^3 - c - K*c_xx"],
        "initial": ["c = 0.1 + 0.2*cos(pi*x/4) + 0.1*cos(pi*x/8)"],
        "domain": {"t": [0, 10], "x": [0, 8]},
        "boundary": {"rest": ["c_n = 0", "mu_n = 0"]},
        "inputs": {"K": uniform(0.8, 1.2)},
    },
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_projected_equations_have_the_solutions_of_the_full_ones(name):
    problem = latentno.Problem(**PROBLEMS[name])
    elements = Elements.first(problem)
    plan = make_shortlist(problem, merge({}), elements).candidates[0].plan
    model, inputs = ProjectedModel.from_arrays(plan.arrays), problem.sample(1, seed=3)
    grid, (state, converged) = model.grid, solve_reduced(problem, model, inputs, 1e-5)
    truth = solve(elements, inputs, None if problem.steady else grid.times, 1e-5)
    assert converged
    for unknown in problem.unknowns:
        own = elements.slices[unknown]
        found = plan.scales[unknown][0] + (model.basis[own] @ state[0][:, :, 0]).T
        error = grid.weights @ np.mean((found - truth.states[:, own]) ** 2, 1)
        assert np.sqrt(error) < 3e-3 * truth.states[:, own].std()
    outputs = model.outputs(Cases(problem, model.motion, inputs, grid.times[:, None]), state)
    for output, values in outputs.items():
        expected = truth.outputs[output]
        size = np.ptp(expected) or abs(expected).max()
        assert grid.weights @ abs(values[:, 0] - expected) < 5e-3 * size


def test_a_point_that_moves_through_the_mesh_is_refused_in_an_equation():
    problem = latentno.Problem(
        unknowns=["u"],
        equations=["-u_xx = 1 - at(u, [s])"],
        domain={"x": [0, 1]},
        boundary={"rest": ["u = 0"]},
        inputs={"s": uniform(0.2, 0.8)},
    )
    with pytest.raises(latentno.InputError, match="varies with s"):
        make_shortlist(problem, merge({}), Elements.first(problem))


def test_an_error_that_lasts_is_laid_to_the_element_that_made_it():
    grid = TimeGrid(np.linspace(0, 1, 5), np.zeros(1))
    finer = np.sin(grid.halved().times)[None]
    errors = grid.lasting_errors((np.sin(grid.times) + 0.1 * (grid.times > 0.25))[None], finer)
    assert errors == pytest.approx([0, 0.75 * 0.1**2, 0, 0], abs=1e-8)


def test_a_pole_near_the_solutions_does_not_derail_the_training():
    problem = latentno.Problem(
        unknowns=["c"],
        equations=["c_t = 0.05*c_xx - rate*c/(0.05 + c)"],
        initial=["c = dose*step(0.3 - x)"],
        domain={"t": [0, 4]},
        regions={"rod": "box([0, 1])"},
        mesh={"size": 0.05},
        boundary={"x_min": ["c_n = 0"], "x_max": ["c = 0"]},
        inputs={"rate": uniform(0.02, 0.2), "dose": uniform(1, 4)},
    )
    model = latentno.train(problem, steps=400, settings={"training.validation": 4}, progress=False)
    assert model.metrics["rel_l2_variation"] < 0.02


def test_a_training_on_a_mesh_ends_beside_its_check(tmp_path):
    """Batches of inverses in two threads once waited for each other."""
    lines = [f"k{n} = {{ prior = 'uniform', range = [0.1, 1] }}" for n in range(8)]
    terms = " + ".join(f"k{n}*cos({n + 1}*x + {8 - n}*y)^2" for n in range(8))
    (tmp_path / "p.toml").write_text(
        f"unknowns = ['u']\nequations = ['-div(({terms})*grad(u)) = 1']\n"
        "domain = { x = [0, 1], y = [0, 1] }\nboundary.rest = ['u = 0']\nmesh.size = 0.1\n"
        "[inputs]\n" + "\n".join(lines)
    )
    command = [sys.executable, "-m", "latentno", "train", "p.toml", "--out", "run", "--json"]
    done = subprocess.run(
        [*command, "--steps", "640"], cwd=tmp_path, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["rel_l2_variation"] < 0.01
