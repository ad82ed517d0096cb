"""Time and memory of a step of the paper's recipe.

speed   the latent loss and gradient on diffusion-reaction, against a straightforward JAX version
memory  the peak of a process that trains at 1024 x 1024 in 1-D, and at 20 x 1024^2 on the stove
"""

import time
from argparse import Namespace

import jax
import jax.numpy as jnp
import numpy as np
from common import Rows
from jax.flatten_util import ravel_pytree

import latentno
from latentno._xla.compilation import compiled
from latentno.api.configure import choose_settings, overrides_from
from latentno.problem.interpolation import spline_weights
from latentno.recipes.factory import objective_for, operator_for, plan_for
from latentno.recipes.paper.deeponet import DeepONetwork
from latentno.recipes.paper.latent import latent_core
from latentno.recipes.paper.loss import Collocation
from latentno.studies.step_cost import step_cost

DIFFUSION = REACTION = 0.01


def straightforward_loss(network: DeepONetwork, batch: Collocation) -> jax.Array:
    """The paper's formulas as they stand: forward mode through the whole model, on whole grids."""
    core, source = latent_core(network), batch.inputs["s"]
    times, x = batch.times[max(batch.times)], batch.points[0]["x"]

    def u(t: jax.Array, x: jax.Array) -> jax.Array:
        branch = core.branch(batch.inputs).reshape(len(source), -1, core.size)
        trunk = core.trunk(t[:, None]).reshape(len(t), -1, core.size)
        return core.decoder(jnp.einsum("spl,tpl->stl", branch, trunk)) @ network.trunk(x[:, None]).T

    def u_x(x: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: u(times, x), (x,), (jnp.ones_like(x),))[1]

    value, u_t = jax.jvp(lambda t: u(t, x), (times,), (jnp.ones_like(times),))
    u_xx = jax.jvp(u_x, (x,), (jnp.ones_like(x),))[1]
    s = source @ spline_weights(source.shape[1], x, 0, jnp).T
    residual = u_t - DIFFUSION * u_xx - REACTION * value**2 - s[:, None]
    ends, start = u(times, jnp.array([0.0, 1.0])), u(jnp.zeros(1), batch.points[-1]["x"])
    return (residual**2).mean() + 2 * (ends**2).mean() + (start**2).mean()


def speed(options: Namespace) -> Rows:
    size = options.size or 256
    problem = latentno.load_problem("diffusion-reaction-1d")
    overrides = overrides_from({"training.times": size, "training.points": size}, "latent")
    operator = operator_for(
        problem, plan_for(problem, choose_settings(problem, overrides, "paper"))
    )
    objective, network = objective_for(operator), operator.new_network(0)
    batch = jax.tree.map(lambda v: v[0], objective.draw(network, None, jax.random.key(0))[0])
    versions = {
        "straightforward": compiled(jax.value_and_grad(straightforward_loss)),
        "latentno": compiled(objective.value_and_grad),
    }
    results = {name: step(network, batch) for name, step in versions.items()}
    taken: dict[str, list[float]] = {name: [] for name in versions}
    # In turns, so that both meet the same load on the machine.
    for _ in range(options.repeats):
        for name, step in versions.items():
            begun = time.perf_counter()
            jax.block_until_ready(step(network, batch))
            taken[name].append(time.perf_counter() - begun)
    truth = ravel_pytree(results["straightforward"][1])[0]
    for name, (loss, gradient) in results.items():
        row = {
            "version": name,
            "milliseconds": 1e3 * float(np.median(taken[name])),
            "share of the time": float(
                np.median(taken[name]) / np.median(taken["straightforward"])
            ),
            "loss": float(loss),
            "gradient's relative difference": float(
                jnp.linalg.norm(ravel_pytree(gradient)[0] - truth) / jnp.linalg.norm(truth)
            ),
        }
        yield "A step of the paper's recipe", row


def memory(options: Namespace) -> Rows:
    size = options.size or 1024
    for kind in options.models:
        for name, times in {"diffusion-reaction-1d": size, "stove-2d": 20}.items():
            settings = {"model.kind": kind, "training.times": times, "training.points": size}
            row = {"problem": name, "model": kind, "times": times, "points per axis": size}
            cost = step_cost(name, "paper", settings, megabytes=16_000, seconds=3600)
            yield "Memory of the paper's recipe", row | cost
