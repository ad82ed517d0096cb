"""The default recipe's loss: the residual on the modes, weighted to resemble the error."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from latentno.models.spectral import SpectralNetwork, SpectralOperator, Window, X
from latentno.problem.priors import draw_inputs
from latentno.space.galerkin import States
from latentno.training.objective import JaxRandom

_STEPS = X("ROUND",32)
# An input of this many sensors costs as much to draw as to train on, so it serves several steps.
_MANY_SENSORS = 1000
_REUSE = X("REUSE",4)
# The share of rollouts that go on past the time domain, and that are ever cut short.
_BEYOND = X("BEYOND",0.12)
_CUT = 0.03


class Rollouts(NamedTuple):
    """Where each sample of the last round stands. An index of 0 asks for a fresh sample."""

    inputs: dict[str, Array]
    start: States
    index: Array


class ProjectedLoss:
    steps = _STEPS

    def __init__(self, operator: SpectralOperator) -> None:
        self._operator, self._problem = operator, operator.system.problem
        self._settings = settings = operator.plan.settings.training
        assert settings.batch and settings.times
        self._batch, self._times = settings.batch, settings.times
        sensors = sum(math.prod(field.points) for field in self._problem.inputs.values())
        self._reuse = _REUSE if sensors >= _MANY_SENSORS or not sensors else X("RU1",1)
        self._count = self._batch * self.steps // self._reuse

    def new_carry(self) -> Rollouts | None:
        if self._operator.plan.reach == 1:
            return None
        return Rollouts(
            {n: jnp.zeros((self._count, *f.points)) for n, f in self._problem.inputs.items()},
            [jnp.zeros((self._count, 1, *shape)) for shape in self._operator.galerkin.shapes],
            jnp.zeros(self._count),
        )

    def draw(
        self, network: SpectralNetwork, carry: Rollouts | None, key: PRNGKeyArray
    ) -> tuple[tuple[Window, Array], Rollouts | None]:
        operator, random = self._operator, JaxRandom(key)
        inputs = draw_inputs(self._problem.priors, random, self._count)
        inputs = operator.system.scaled_inputs(inputs)
        if carry is None:
            window = operator.open(network, inputs, None, jnp.zeros(self._count))
        else:
            fresh = carry.index == 0
            inputs = {
                name: jnp.where(fresh.reshape(-1, *[1] * (new.ndim - 1)), new, carry.inputs[name])
                for name, new in inputs.items()
            }
            window = operator.open(network, inputs, carry.start, carry.index)
            carry = self._advance(network, inputs, window, random)
        rows = np.arange(self._count).reshape(-1, self._batch)
        # A reused sample meets other samples each time.
        rows = np.concatenate([np.roll(rows, 7 * turn) for turn in range(self._reuse)])
        offsets = random.uniform((self.steps, self._times))
        times = ((np.arange(self._times) + offsets) / self._times) ** operator.plan.warp
        if self._reuse == 1:
            return (jax.tree.map(lambda v: v.reshape(*rows.shape, *v.shape[1:]), window), times), carry
        return (jax.tree.map(lambda values: values[rows], window), times), carry

    def _advance(
        self, network: SpectralNetwork, inputs: dict[str, Array], window: Window, random: JaxRandom
    ) -> Rollouts:
        """Each sample goes on from where the model itself has left it, or makes way."""
        operator, index = self._operator, window.index + 1
        end = operator.states(network, window, jnp.ones(1))
        chance = jnp.where(index == operator.plan.settings.model.windows, _BEYOND, 1 - _CUT)
        goes_on = (random.uniform(index.shape) < chance) & (index < operator.plan.reach)
        for state in end:
            goes_on &= jnp.abs(state).reshape(len(state), -1).max(1) < 1e3
        return Rollouts(inputs, end, jnp.where(goes_on, index, 0))

    def value_and_grad(
        self, network: SpectralNetwork, batch: tuple[Window, Array]
    ) -> tuple[Array, SpectralNetwork]:
        return jax.value_and_grad(self.loss)(network, *batch)

    def loss(self, network: SpectralNetwork, window: Window, s: Array) -> Array:
        operator = self._operator
        states, defects = operator.defect(lambda s: operator.states(network, window, s), window, s)
        power = size = jnp.zeros(())
        for row, stiffness in enumerate(operator.stiffness(window)):
            weight = (1 + stiffness) ** -X("WP",1.0)
            modes = tuple(range(2, defects[row].ndim))
            if operator.galerkin.states[row].subscript:
                frequency = operator.duration * operator.lift.stiffness(window.bound, jnp)[row]
                # An error in the velocity moves a fast mode less than a slow one.
                weight = weight * (self._gain(row) / (1 + frequency)) ** 2
            else:
                size += (states[row] ** 2).sum(modes).mean(1)
            power += (weight * defects[row] ** 2).sum(modes)
        early = jnp.exp(-(self._settings.causality or 0) * operator.duration * s)
        early = early * s ** (X("IMP",0.0)*(1-1/operator.plan.warp))
        norms = jnp.sqrt((power * early).mean(1) + 1e-20)
        return (norms / (jax.lax.stop_gradient(size) + X("FLOOR",0.05)) ** (0.5*X("REL",1.0))).mean()

    def _gain(self, row: int) -> float:
        system, states = self._operator.system, self._operator.galerkin.states
        ratio = system.scale_of(states[row])[1] / system.scale_of(states[row - 1])[1]
        return 1 + ratio * self._problem.axes["t"].length * self._operator.duration
