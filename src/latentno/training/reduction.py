"""The paper's Algorithm 1: latent trajectories from labelled ones, for z to imitate."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from numpy.typing import NDArray

from latentno._xla.compilation import compiled
from latentno.models.networks import MLP
from latentno.training.components import principal_components

_STEPS, _BATCH, _WIDTH, _LEARNING_RATE = 3000, 128, 64, 3e-3
# The autoencoder works on at least this many principal components, not on the points.
_COMPONENTS = 64

Autoencoder = tuple[MLP, MLP]


def principal_coordinates(snapshots: NDArray, size: int) -> NDArray:
    """z = Wᵀu for [snapshot, point] values, with no mean taken out, as in the paper."""
    axes = principal_components(snapshots, size)[1]
    return np.pad(snapshots @ axes, ((0, 0), (0, size - axes.shape[1])))


def autoencoded(snapshots: NDArray, size: int) -> NDArray:
    """z = Encoder(u), standardised as a whole."""
    count = min(max(_COMPONENTS, 2 * size), *snapshots.shape)
    values = principal_coordinates(snapshots - snapshots.mean(0), count)
    values = (values / (values.std(0).max() or 1)).astype(np.float32)
    latent = np.asarray(train_autoencoder(values, size)[0](jnp.asarray(values)))
    return (latent - latent.mean(0)) / (np.sqrt(latent.var(0).mean()) or 1)


def train_autoencoder(values: NDArray, size: int) -> Autoencoder:
    """The encoder and the decoder that minimise the mean squared error of reconstruction."""
    random, count = np.random.default_rng(0), values.shape[1]
    networks = (
        MLP([count, _WIDTH, _WIDTH, size], random, skip=True),
        MLP([size, _WIDTH, _WIDTH, count], random, skip=True),
    )
    optimizer = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, _STEPS))

    def loss(networks: Autoencoder, batch: Array) -> Array:
        return ((networks[1](networks[0](batch)) - batch) ** 2).mean()

    def fit(networks: Autoencoder, values: Array, rows: Array) -> Autoencoder:
        def step(carried: tuple, rows: Array) -> tuple[tuple, None]:
            updates, state = optimizer.update(jax.grad(loss)(carried[0], values[rows]), carried[1])
            return (optax.apply_updates(carried[0], updates), state), None

        return jax.lax.scan(step, (networks, optimizer.init(networks)), rows)[0][0]

    return compiled(fit)(networks, values, random.integers(len(values), size=(_STEPS, _BATCH)))
