"""What the training loop needs of a loss, and the random numbers of a compiled step."""

from types import ModuleType
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from latentno.models.operator import Network

Tree = Any


class Objective(Protocol):
    """A loss on random batches, which it draws itself."""

    # Steps that one `draw` provides for. The loop looks up only between such rounds.
    steps: int

    def new_carry(self) -> Tree:
        """What one round hands to the next. Checkpoints store it."""

    def draw(self, network: Network, carry: Tree, key: PRNGKeyArray) -> tuple[Tree, Tree]:
        """(batches, carry). The leaves of `batches` are [steps, ...]; shorter ones repeat."""

    def value_and_grad(self, network: Network, batch: Tree) -> tuple[Array, Network]: ...


class JaxRandom:
    """The priors' source of random numbers inside compiled code."""

    xp: ModuleType = jnp
    held_out = False

    def __init__(self, key: PRNGKeyArray) -> None:
        self._key = key

    def _next(self) -> PRNGKeyArray:
        self._key, key = jax.random.split(self._key)
        return key

    def normal(self, shape: tuple[int, ...]) -> Array:
        return jax.random.normal(self._next(), shape)

    def uniform(self, shape: tuple[int, ...]) -> Array:
        return jax.random.uniform(self._next(), shape)


def shuffled_rows(random: JaxRandom, count: int, steps: int, batch: int) -> Array:
    """[step, batch] numbers below `count`; none comes again before all have come."""
    order = jnp.argsort(random.uniform((count,)))
    return order[np.arange(steps * batch).reshape(steps, batch) % count]
