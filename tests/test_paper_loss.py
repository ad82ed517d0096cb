"""The paper's loss against the same formula written plainly, point by point."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import FIELD, problem, scalar
from jax.flatten_util import ravel_pytree
from scipy.interpolate import CubicSpline

import latentno
from latentno._xla import compilation
from latentno.api.configure import choose_settings, overrides_from
from latentno.models.networks import MLP
from latentno.recipes.factory import objective_for, operator_for, plan_for
from latentno.recipes.paper import collocation
from latentno.recipes.paper.chunking import chunked_sum
from latentno.recipes.paper.taylor import hidden_derivatives

TINY = {
    "model.trunk": "mlp",
    "model.scaled": False,
    "model.width": 4,
    "model.depth": 1,
    "model.basis": 3,
    "training.batch": 3,
    "training.times": 5,
    "training.points": 7,
}


def compiled(function):
    """Each runs once, so nothing is gained by optimising it."""
    return compilation.compiled(function, {"xla_backend_optimization_level": 0})


def prepared(stated, kind, settings):
    chosen = choose_settings(stated, overrides_from(TINY | settings, kind))
    operator = operator_for(stated, plan_for(stated, chosen))
    objective, network = objective_for(operator), operator.new_network(1)
    objective.steps = 1
    batches = compiled(lambda key: objective.draw(network, None, key)[0])(jax.random.key(0))
    return objective, network, jax.tree.map(lambda v: np.asarray(v)[0], batches)


def plain_model(network, inputs, features=lambda *x: jnp.stack(x)):
    """u(t, x, ...) as [sample], straight from the paper's formulas."""

    def u(t, *x):
        if not hasattr(network.branch, "decoder"):
            return network.branch(inputs) @ network.trunk(jnp.append(t, features(*x)))
        z = network.branch.latent(inputs, t.reshape(1, 1))[:, 0]
        return network.branch.decoder(z) @ network.trunk(features(*x))

    return u


def slope(function, index):
    return lambda *at: jax.jacfwd(function, index)(*at)


def on_grid(function, *axes):
    """[*axes, sample]."""
    mesh = jnp.meshgrid(*(jnp.asarray(axis, float) for axis in axes), indexing="ij")
    return jax.vmap(function)(*(m.ravel() for m in mesh)).reshape(*mesh[0].shape, -1)


def assert_same(objective, network, batch, plain_loss):
    value, gradient = compiled(objective.value_and_grad)(network, batch)
    true_value, true_gradient = compiled(jax.value_and_grad(plain_loss))(network)
    gradient, true_gradient = (
        np.concatenate([np.ravel(v) for v in jax.tree.leaves(g)]) for g in (gradient, true_gradient)
    )
    assert float(value) == pytest.approx(float(true_value), rel=1e-4)
    assert np.linalg.norm(gradient - true_gradient) < 1e-4 * np.linalg.norm(true_gradient)


@pytest.mark.parametrize("kind", ["latent", "vanilla"])
def test_a_nonlinear_equation_with_weighted_penalties(kind, monkeypatch):
    monkeypatch.setattr(collocation, "_ROWS", 10)
    stated = problem(
        "u_t = 0.1*u_xx - u*u_x - 2*u + s",
        "u = x",
        {"x_min": ["u = t"], "x_max": ["u_x + 2*u = 1"]},
        domain={"t": [0, 2], "x": [1, 4]},
        inputs={"s": FIELD | {"points": 12, "length": 1}},
    )
    weights = {"residual": 2.0, "boundary": 3.0, "initial": 5.0}
    settings = {f"training.{name}_weight": value for name, value in weights.items()}
    objective, network, batch = prepared(stated, kind, settings)
    t, x, x0 = 2 * batch.times[5], 1 + 3 * batch.points[0]["x"], 1 + 3 * batch.points[-1]["x"]
    source = CubicSpline(np.linspace(1, 4, 12), batch.inputs["s"].T)(x)

    def plain_loss(network):
        u = plain_model(network, batch.inputs)
        u_t, u_x = slope(u, 0), slope(u, 1)
        u_xx = slope(u_x, 1)
        inside = on_grid(lambda *p: u_t(*p) - 0.1 * u_xx(*p) + u(*p) * (u_x(*p) + 2), t, x) - source
        left = on_grid(lambda t, x: u(t, x) - t, t, [1])
        right = on_grid(lambda *p: u_x(*p) + 2 * u(*p) - 1, t, [4])
        start = on_grid(lambda t, x: u(t, x) - x, [0], x0)
        squares = [jnp.mean(values**2) for values in (inside, left, right, start)]
        return 2 * squares[0] + 3 * (squares[1] + squares[2]) + 5 * squares[3]

    assert_same(objective, network, batch, plain_loss)


def test_periodic_penalties_with_fourier_features(monkeypatch):
    monkeypatch.setattr(collocation, "_POINTS", 4)
    stated = problem(
        "u_t + u*u_x = 0.01*u_xx", "u = g", {"x": "periodic"}, inputs={"g": FIELD | {"points": 8}}
    )
    settings = {"model.fourier": 1, "model.activation": "tanh", "training.points": 8}
    objective, network, batch = prepared(stated, "latent", settings)
    t, x, x0 = batch.times[5], batch.points[0]["x"], batch.points[-1]["x"]
    spectrum = np.fft.rfft(batch.inputs["g"]) * np.array([1, 2, 2, 2, 1]) / 8
    initial = (np.exp(2j * np.pi * np.outer(x0, np.arange(5))) @ spectrum.T).real

    def features(x):
        return jnp.stack([x, jnp.cos(jnp.pi * x), jnp.sin(jnp.pi * x)])

    def plain_loss(network):
        u = plain_model(network, batch.inputs, features)
        u_x = slope(u, 1)
        inside = on_grid(
            lambda *p: slope(u, 0)(*p) + u(*p) * u_x(*p) - slope(u_x, 1)(*p) / 100, t, x
        )
        jumps = [jnp.diff(on_grid(f, t, [0, 1]), axis=1) for f in (u, u_x)]
        return sum(jnp.mean(v**2) for v in (inside, *jumps, on_grid(u, [0], x0) - initial))

    assert_same(objective, network, batch, plain_loss)


def test_the_gram_form_with_the_stoves_multiplier(monkeypatch):
    monkeypatch.setattr(collocation, "_ROWS", 40)
    monkeypatch.delattr(collocation._LatentSums, "_on_grid")
    stated = problem(
        "u_t = laplacian(u) + a*exp(-x**2 - y**2)/20",
        "u = 0",
        {face: ["u = 0"] for face in ("x_min", "x_max", "y_min", "y_max")},
        domain={"t": [0, 1], "x": [-2, 2], "y": [-2, 2]},
        inputs={"a": scalar(1, 2)},
    )
    settings = {"model.multiplier": True, "training.times": 12, "training.points": 10}
    objective, network, batch = prepared(stated, "latent", settings)
    x, y = (4 * batch.points[0][axis] - 2 for axis in "xy")

    def plain_loss(network):
        def u(t, x, y):
            factor = t * (x + 2) * (2 - x) * (y + 2) * (2 - y) / 4**4
            return factor * plain_model(network, batch.inputs)(t, x, y)

        def residual(t, x, y):
            laplacian = sum(slope(slope(u, axis), axis)(t, x, y) for axis in (1, 2))
            return (
                slope(u, 0)(t, x, y) - laplacian - batch.inputs["a"] * jnp.exp(-x * x - y * y) / 20
            )

        return jnp.mean(on_grid(residual, batch.times[12], x, y) ** 2)

    assert_same(objective, network, batch, plain_loss)


@pytest.mark.parametrize("activation", ["silu", "tanh"])
def test_mixed_and_high_derivatives_of_an_mlp(activation):
    network, point = MLP([2, 3, 3, 1], np.random.default_rng(0), activation), np.float32([0.3, 0.6])
    combination = (("", 0.5), ("xxy", 2.0), ("yyy", -1.0))
    seeds = {"": point, "x": np.float32([1, 0]), "y": np.float32([0, 1])}

    def ours():
        units = hidden_derivatives(
            network, lambda by: seeds.get(by, 0 * point)[:, None], [combination]
        )
        return units[combination].through(network.layers[-1].matrix)

    def plain():
        def f(x, y):
            return network(jnp.stack([x, y]))

        return sum(
            c * functools.reduce(slope, map("xy".index, by), f)(*point) for by, c in combination
        )

    assert compiled(ours)().item() == pytest.approx(compiled(plain)().item(), rel=1e-4)


def test_chunks_that_do_not_divide_the_rows():
    rows, data = np.float32(np.arange(7) / 7), np.float32(np.arange(7))

    def total(size, shared, own):
        return 3 * chunked_sum(
            lambda a, b, cut: jnp.sin(a * b + cut(data, 0)).sum(), shared, own, 7, size
        )

    found = compiled(jax.grad(functools.partial(total, 3), (0, 1)))(2.0, rows)
    cosine = 3 * np.cos(2 * rows + data)
    np.testing.assert_allclose(ravel_pytree(found)[0], [cosine @ rows, *(2 * cosine)], atol=1e-5)


def test_the_pool_is_fixed_and_every_input_gets_its_turn():
    stated = latentno.load_problem("diffusion-reaction-1d")
    chosen = choose_settings(stated, overrides_from(TINY | {"training.pool": 12}, None))
    objective = objective_for(operator_for(stated, plan_for(stated, chosen)))
    draw = compiled(lambda key: objective.draw(None, None, key)[0])
    first, second = (jax.device_get(draw(jax.random.key(seed))) for seed in (0, 1))
    assert len(set(first.inputs["s"][:4, :, 50].ravel())) == 12
    assert set(first.inputs["s"][..., 50].ravel()) == set(second.inputs["s"][..., 50].ravel())
    assert not np.array_equal(first.times[5], second.times[5])
