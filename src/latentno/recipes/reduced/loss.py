"""The loss on a mesh: the projected residual, weighted so that it is close to the error.

    loss = mean over samples of ‖P⁻¹r(c)‖ / (the variation of that sample's solution)

P is the mean Jacobian or, for a steady problem, the sample's own, which makes P⁻¹r a Newton step.
The norm is that of the trunk, integrated over time. No part of a step sees the mesh.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from latentno._xla.fences import fenced
from latentno.problem.priors import draw_inputs
from latentno.recipes.reduced.draws import TowardsEnds
from latentno.recipes.reduced.operator import ReducedNetwork, ReducedOperator
from latentno.training.objective import JaxRandom

_STEPS = 32
# A sample gone astray counts for no more than this many ordinary ones.
_OUTLIER = 8.0
# Numbers of functions: up to the first, a Jacobian is cheap to invert; past the second, dear.
_FEW, _MANY = 32, 64


class ReducedLoss:
    """The `Objective` of the operator on a mesh."""

    steps = _STEPS

    def __init__(self, operator: ReducedOperator) -> None:
        self._operator, self._batch = operator, operator.plan.settings.training.batch or 1
        model, size = operator.model, len(operator.model.mean)
        self._inverts = model.grid.is_steady and not (model.is_contractive and size > _MANY)
        # Where inverting a sample's Jacobian costs more than a step, the sample serves twice.
        self._reuse = 1 + (self._inverts and size > _FEW)

    def new_carry(self) -> None:
        return None

    def draw(self, network: ReducedNetwork, carry: None, key: PRNGKeyArray) -> tuple[Any, None]:
        random = TowardsEnds(JaxRandom(key))
        inputs = draw_inputs(
            self._operator.problem.priors, random, self.steps // self._reuse * self._batch
        )
        scaled = self._operator.scaled_inputs(inputs, jnp)
        batches = {n: v.reshape(-1, self._batch, *v.shape[1:]) for n, v in scaled.items()}
        weights = functools.partial(self._operator.weights, network)
        return (batches, jax.lax.map(weights, batches) if batches and self._inverts else None), None

    def value_and_grad(self, network: ReducedNetwork, batch: Any) -> tuple[Array, ReducedNetwork]:
        return fenced(jax.value_and_grad(self.loss))(network, *batch)

    def loss(self, network: ReducedNetwork, inputs: dict[str, Array], inverses: Any) -> Array:
        operator, weights = self._operator, self._operator.model.grid.weights
        bound = operator.bind(inputs)
        c = operator.coefficients(network, bound)[-1]
        norms = jnp.sqrt(weights @ (operator.error(bound, c, inverses) ** 2).sum(0) + 1e-20)
        size = operator.model.norm.variation(jax.lax.stop_gradient(bound.extended(c)), weights)
        relative = norms / size
        sound = jax.lax.stop_gradient(jnp.minimum(relative, 1e15))
        most = _OUTLIER * jnp.exp(jnp.log(sound).mean())
        return (relative * jnp.minimum(1, most / sound)).mean()
