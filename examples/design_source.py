"""The source that gives a wanted temperature profile, by gradient descent through the model.

latentno train diffusion-reaction-1d --out runs/reaction
python examples/design_source.py runs/reaction
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax

import latentno

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("run", help="the folder of a model trained on diffusion-reaction-1d")
parser.add_argument("--steps", type=int, default=1000)
arguments = parser.parse_args()

model = latentno.load(arguments.run)
x = np.linspace(0, 1, 101)
target = np.sin(np.pi * x) * (1 + 0.5 * np.cos(3 * np.pi * x))  # u at t = 1
final_state = model.as_function(t=1.0, x=x)

# A mix of draws from the prior keeps the search among sources that the model knows.
shapes = model.problem.sample(64)["s"] / np.sqrt(64)


def loss(weights: jax.Array) -> jax.Array:
    u = final_state({"s": weights @ shapes})["u"][0]
    return jnp.mean((u - target) ** 2) + 1e-6 * jnp.sum(weights**2)


optimizer = optax.adam(optax.cosine_decay_schedule(0.2, arguments.steps))


@jax.jit
def step(weights: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    updates, state = optimizer.update(jax.grad(loss)(weights), state)
    return weights + updates, state


weights = jnp.zeros(len(shapes))
state = optimizer.init(weights)
for _ in range(arguments.steps):
    weights, state = step(weights, state)

# An optimiser finds a model's errors too, so the solver has the last word.
design = {"s": np.asarray(weights) @ shapes}
for name, u in (
    ("model", model.predict(design, t=1.0, x=x)["u"]),
    ("solver", latentno.solve(model.problem, design, t=1.0, x=x)["u"]),
):
    print(f"{name}: misses the target by {np.linalg.norm(u - target) / np.linalg.norm(target):.2%}")
