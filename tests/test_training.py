"""The default recipe against closed forms, on problems for which nothing is set by hand."""

import jax
import numpy as np
import optax
import pytest
from builders import FIELD, problem, relative_error, scalar

import latentno
from latentno.inference.surrogate import Surrogate
from latentno.models.settings import merge
from latentno.recipes.default.operator import SpectralOperator
from latentno.recipes.factory import plan_for
from latentno.training import soap

PERIODIC = {"x": "periodic"}
SMALL = {"model.width": 32, "model.depth": 2, "model.latent": 12, "training.validation": 8}
TIMES, POINTS = np.linspace(0, 1, 9), np.linspace(0, 1, 21)


def trained(stated, steps=800, **settings):
    return latentno.train(stated, steps=steps, settings=SMALL | settings, progress=False)


def untrained(stated, noise=0.0):
    """With noise, every weight is moved at random, so that the network's part is not zero."""
    operator = SpectralOperator(stated, plan_for(stated, merge(stated.settings)))
    random = np.random.default_rng(0)
    network = jax.tree.map(
        lambda w: np.asarray(w) + noise * random.standard_normal(w.shape, "f"),
        operator.new_network(0),
    )
    return Surrogate(operator, network)


def test_other_peoples_diffusion_reaction_data(trained_run, shared_data):
    data = np.load(shared_data / "dr_train_ls_0.5_1e5.npz")
    sources, where, values = data["X_train0"], data["X_train1"], data["y_train"][:, 0]
    rows = np.flatnonzero((sources[:200] == sources[0]).all(1))
    (x, across), (t, along) = (np.unique(c, return_inverse=True) for c in where[rows].T)
    predicted = latentno.load(trained_run).predict({"s": sources[0]}, t=t, x=x)["u"]
    assert relative_error(predicted[0, along, across], values[rows]) < 1e-3


def test_the_lift_does_not_solve_for_a_source(trained_run):
    metrics = latentno.load(trained_run).metrics
    assert metrics["rel_l2_untrained"] == pytest.approx(1) and metrics["rel_l2"] < 1e-3


def test_burgers_marches_along_the_cole_hopf_solution():
    initial = "u = 0.2*pi*a*sin(2*pi*x + p)/(1 + a*cos(2*pi*x + p))"
    inputs = {"a": scalar(0.2, 0.6), "p": scalar(-3.2, 3.2)}
    stated = problem(
        "u_t + u*u_x = 0.05*u_xx",
        initial,
        PERIODIC,
        inputs=inputs,
        domain={"t": [0, 0.25], "x": [0, 1]},
    )
    model = trained(stated, **{"training.horizon": 1})
    a, angle = 0.5 * np.exp(-0.2 * np.pi**2 * TIMES[:, None]), 2 * np.pi * POINTS + 1
    truth = 0.2 * np.pi * a * np.sin(angle) / (1 + a * np.cos(angle))
    predicted = model.predict({"a": 0.5, "p": 1}, t=TIMES[::-1], x=POINTS)["u"][0, ::-1]
    assert relative_error(predicted[3:], truth[3:]) < 0.01
    assert model.metrics["rel_l2_marching"] < 0.01 < model.metrics["rel_l2_untrained"]
    with pytest.raises(latentno.InputError, match=r"march to t = 1 only.*training.horizon=1.5"):
        model.predict({"a": 0.5, "p": 1}, t=1.5)


def test_kelvin_and_metres_train_like_the_unit_problem():
    """One radiating rod, written twice."""
    inputs = {"h": scalar(1, 3)}
    unit = problem(
        "u_t = u_xx", "u = 0", {"x_min": "-u_x = 1", "x_max": "-u_x = h*(u + u^2)"}, inputs=inputs
    )
    cooling = "-0.002*u_x = h*((u - 293) + (u - 293)^2/0.01)"
    physical = problem(
        "u_t = 0.002^2/600*u_xx",
        "u = 293",
        {"x_min": "-0.002*u_x = 0.01", "x_max": cooling},
        inputs=inputs,
        domain={"t": [0, 600], "x": [0, 0.002]},
    )
    errors = [trained(stated).metrics["rel_l2_variation"] for stated in (unit, physical)]
    assert errors[0] < 0.005 and errors[1] < 1.5 * errors[0] + 1e-4


def test_stages_master_a_pointwise_reaction_of_many_inputs():
    field = FIELD | {"over": ["x", "y"], "length": 0.15, "std": 0.2, "points": 16}
    domain = {"t": [0, 1], "x": [0, 1], "y": [0, 1]}
    boundary = PERIODIC | {"y": "periodic"}
    stated = problem("u_t = -2*u^3", "u = g", boundary, domain=domain, inputs={"g": field})
    model = trained(stated, **{"model.modes": 25})
    g = stated.sample(1, seed=5)["g"]
    predicted = model.predict({"g": g}, t=1, x=np.arange(16) / 16, y=np.arange(16) / 16)["u"]
    assert relative_error(predicted[:, 0], g / np.sqrt(1 + 4 * g**2)) < 0.01
    assert model.metrics["rel_l2_untrained"] > 0.05


def test_stages_take_over_where_a_reaction_amplifies_errors():
    stated = problem("u_t = 3*(u - u^3)", "u = g", PERIODIC, inputs={"g": FIELD | {"std": 0.4}})
    assert plan_for(stated, merge()).settings.model.stages > 1


def test_waves_in_a_varying_medium_get_windows():
    medium = FIELD | {"length": 0.3, "std": 0.1}
    start = ["u = sin(pi*x)^5", "u_t = 0"]
    stated = problem("u_tt = (1 + m)^2*u_xx", start, inputs={"m": medium})
    assert plan_for(stated, merge()).settings.model.windows >= 4


def test_the_branch_sees_a_signal_within_its_window_alone():
    signal = FIELD | {"over": ["t"], "points": 41}
    stated = problem("u_t = u_xx + h", "u = 0", inputs={"h": signal}, model={"windows": 4})
    encoder, times = untrained(stated).operator.encoder, np.linspace(0, 1, 41)
    seen = encoder.waves({"h": np.tile(times**3, (2, 1))}, [], np.array([0, 2]), np)["h"]
    stretches = np.array([[0], [0.5]]) + np.linspace(0, 0.25, seen.shape[1])
    np.testing.assert_allclose(seen, stretches**3, atol=1e-12)


@pytest.mark.parametrize(
    ("equations", "initial", "truth"),
    [
        (
            ["u_t + c*u_x = 0.01*u_xx"],
            ["u = sin(x)"],
            lambda t, x: np.exp(-t / 100) * np.sin(x - 2 * t),
        ),
        (
            ["u_tt = c^2*u_xx"],
            ["u = sin(x)", "u_t = 1"],
            lambda t, x: np.cos(2 * t) * np.sin(x) + t,
        ),
        (
            ["u_tt + 5*u_t = c^2*u_xx"],
            ["u = sin(x)", "u_t = -sin(x)"],
            lambda t, x: np.exp(-t) * np.sin(x),
        ),
        (
            ["u_t = -c*v_xx", "v_t = c*u_xx"],
            ["u = cos(3*x)", "v = sin(3*x)"],
            lambda t, x: np.cos(3 * x - 18 * t),
        ),
    ],
    ids=["drift", "wave", "overdamped", "Schroedinger"],
)
def test_the_lift_is_exact_for_constant_coefficients(equations, initial, truth):
    stated = problem(
        equations,
        initial,
        PERIODIC,
        unknowns=["u", "v"][: len(equations)],
        domain={"t": [0, 1], "x": [0, "2*pi"]},
        inputs={"c": scalar(1, 3)},
    )
    surrogate, inputs, at = untrained(stated), {"c": np.array([2.0])}, {"t": TIMES, "x": POINTS}
    assert relative_error(surrogate.fields(inputs, at)["u"], truth(TIMES[:, None], POINTS)) < 1e-4
    assert np.abs(surrogate.residuals(inputs, at)[0]).max() < 0.01


def test_conditions_hold_whatever_the_weights():
    inputs = {"h": FIELD | {"over": ["t"]}, "g": FIELD}
    boundary = {"x_min": "u = h", "x_max": "u_x + 2*u = sin(t)"}
    stated = problem("u_t = u_xx - u^3", "u = g", boundary, inputs=inputs)
    times, step = np.linspace(0, 1, 64), 1e-3
    given = stated.sample(2)
    at = {"t": times, "x": np.array([0, 1 - 2 * step, 1 - step, 1])}
    u = untrained(stated, noise=0.02).fields(given, at)["u"].astype(float)
    assert u[:, 0, [0, -1]] == pytest.approx(given["g"][:, [0, -1]], abs=1e-5)
    assert u[:, 1:, 0] == pytest.approx(given["h"][:, 1:], abs=1e-4)
    robin = u[:, 1:, 1:] @ [0.5, -2, 1.5] / step + 2 * u[:, 1:, -1]
    assert np.abs(robin - np.sin(times[1:])).max() < 0.01


def test_a_shifted_input_gives_the_shifted_prediction():
    stated = latentno.load_problem("burgers-1d")
    surrogate, g = untrained(stated, noise=0.05), stated.sample(1)["g"]
    at = {"t": np.array([0.5]), "x": stated.grid["x"]}
    plain, shifted = surrogate.fields({"g": np.vstack([g, np.roll(g, 17)])}, at)["u"]
    assert relative_error(shifted, np.roll(plain, 17)) < 1e-4


@pytest.mark.parametrize(
    ("inputs", "horizon", "message"),
    [
        ({"s": FIELD | {"over": ["t"]}}, 2, 'time signal "s" ends'),
        ({"s": FIELD}, 0.5, "after the end"),
    ],
)
def test_a_horizon_that_cannot_be(inputs, horizon, message):
    with pytest.raises(latentno.InputError, match=message):
        trained(problem("u_t = u_xx + s", inputs=inputs), **{"training.horizon": horizon})


def test_soap_beats_adam_on_a_badly_conditioned_fit():
    random = np.random.default_rng(0)
    mixing = np.linalg.qr(random.standard_normal((12, 12)))[0] * np.logspace(0, -2.5, 12)
    target = random.standard_normal((12, 3))

    def loss(weights):
        return ((mixing.T @ (weights - target)) ** 2).sum()

    def fit(optimizer, refresh):
        weights, gradient = np.zeros((12, 3), "f"), jax.jit(jax.grad(loss))
        state, update = optimizer.init(weights), jax.jit(optimizer.update)
        for rate in np.linspace(0.1, 0, 400, dtype="f"):
            updates, state = jax.device_get(update(gradient(weights), state))
            weights, state = weights - rate * updates, refresh(state)
        return loss(weights)

    assert fit(soap.scale_by_soap(), soap.refresh) < 0.5 * fit(optax.scale_by_adam(), lambda s: s)


def test_soap_finds_the_eigenvectors_of_the_gradients():
    gradient = np.random.default_rng(1).standard_normal((4, 6)).astype("f")
    optimizer = soap.scale_by_soap()
    state = optimizer.update(gradient, optimizer.init(gradient))[1]
    for _ in range(100):
        state = soap.refresh(jax.device_get(state))
    left = np.linalg.svd(gradient)[0]
    assert np.abs(left.T @ state.moments[0].bases[0]) == pytest.approx(np.eye(4), abs=1e-3)
