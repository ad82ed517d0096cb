"""The networks that fill the slots of both recipes."""

import itertools
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "silu": jax.nn.silu,
    "tanh": jnp.tanh,
    "relu": jax.nn.relu,
}


class Dense(eqx.Module):
    """x W + b. The bias is the last row of `matrix`, so SOAP preconditions it with the rest."""

    matrix: Float[Array, "inputs+1 outputs"]

    def __init__(
        self, inputs: int, outputs: int, random: np.random.Generator, gain: float = 1
    ) -> None:
        weights = random.standard_normal((inputs, outputs)) * gain / math.sqrt(max(inputs, 1))
        # With few inputs, the units differ mainly by where they bend.
        bias = random.uniform(-gain, gain, (1, outputs)) * (inputs < 4)
        self.matrix = jax.device_put(np.vstack([weights, bias]).astype(np.float32))

    def __call__(self, values: Float[Array, "*batch inputs"]) -> Float[Array, "*batch outputs"]:
        return values @ self.matrix[:-1] + self.matrix[-1]


class MLP(eqx.Module):
    """With `skip`, the last layer sees the input too, which gives a linear path."""

    layers: list[Dense]
    activation: str = eqx.field(static=True)
    skip: bool = eqx.field(static=True)

    def __init__(
        self,
        sizes: Sequence[int],
        random: np.random.Generator,
        activation: str = "silu",
        skip: bool = False,
        gain: float = 1,
    ) -> None:
        self.layers = [Dense(*pair, random) for pair in itertools.pairwise(sizes[:-1])]
        self.skip = skip and len(sizes) > 2
        self.layers.append(Dense(sizes[-2] + self.skip * sizes[0], sizes[-1], random, gain))
        self.activation = activation

    def hidden(self, values: Float[Array, "*batch inputs"]) -> Float[Array, "*batch hidden"]:
        """What the last layer sees."""
        hidden = values
        for layer in self.layers[:-1]:
            hidden = ACTIVATIONS[self.activation](layer(hidden))
        return jnp.concatenate([hidden, values], -1) if self.skip else hidden

    def __call__(self, values: Float[Array, "*batch inputs"]) -> Float[Array, "*batch outputs"]:
        return self.layers[-1](self.hidden(values))


class LatentNetwork(eqx.Module):
    """The Latent-DeepONet, z = Σₚ branchₚ(ξ) trunkₚ(t), and the reconstruction branch c(z)."""

    branch: Callable[..., Array]
    trunk: MLP
    decoder: MLP
    size: int = eqx.field(static=True)

    def latent(
        self, features: Float[Array, "sample ..."], times: Float[Array, "time features"]
    ) -> Float[Array, "sample time latent"]:
        branch, trunk = self.branch(features), self.trunk(times)
        parts = [jnp.split(part, part.shape[1] // self.size, 1) for part in (branch, trunk)]
        return sum((b[:, None] * t for b, t in zip(*parts, strict=True)), jnp.zeros(()))


class VanillaNetwork(eqx.Module):
    """One DeepONet, Σₚ branchₚ(ξ) trunkₚ(t, x), whose trunk is a series in x.

    `trunk` and the linear `decoder` are the two factors of that series' coefficients.
    """

    branch: MLP
    trunk: MLP
    decoder: MLP
    size: int = eqx.field(static=True)

    def latent(
        self, features: Float[Array, "sample ..."], times: Float[Array, "time features"]
    ) -> Float[Array, "sample time rank"]:
        branch = self.branch(features)
        trunk = self.trunk(times).reshape(times.shape[0], -1, self.size)
        return jnp.einsum("bp,tpr->btr", branch, trunk) / math.sqrt(branch.shape[1])


def parameter_count(network: eqx.Module) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(network))
