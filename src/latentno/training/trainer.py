"""One compiled round of training: draw a stack of batches, then take a step on each."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from numpy.typing import NDArray

from latentno.models.compilation import compiled
from latentno.models.operator import Network
from latentno.models.settings import TrainingSettings
from latentno.training import soap
from latentno.training.devices import Devices
from latentno.training.objective import Objective, Tree

# "network", "optimizer" and "carry": all that a checkpoint needs to go on bit for bit.
State = dict[str, Tree]
_WARM_UP = 100
_REFRESH_STEPS = 32


def learning_rates(settings: TrainingSettings, steps: NDArray, fractions: NDArray) -> NDArray:
    """For each step, given its number and the share of the training that lies before it."""
    match settings.schedule:
        case "cosine":
            decay = (1 + np.cos(np.pi * np.minimum(fractions, 1))) / 2 + 1e-3
            factor = decay * np.minimum(1, (steps + 1) / _WARM_UP)
        case "step":
            factor = settings.decay_rate ** (steps // settings.decay_steps)
        case "exponential":
            factor = settings.decay_rate ** (steps / settings.decay_steps)
        case "constant":
            factor = np.ones(len(steps))
    with np.errstate(over="ignore"):
        return (factor * settings.learning_rate).astype(np.float32)


class Trainer:
    def __init__(self, objective: Objective, settings: TrainingSettings) -> None:
        self.objective, self.settings, self.devices = objective, settings, Devices()
        self._uses_soap = settings.optimizer == "soap"
        self._optimizer = soap.scale_by_soap() if self._uses_soap else optax.scale_by_adam()
        self._programs: list[Any] = []

    def new_state(self, network: Network) -> State:
        optimizer = compiled(self._optimizer.init)(network)
        return jax.device_get(
            {"network": network, "optimizer": optimizer, "carry": self.objective.new_carry()}
        )

    def compile(self, state: State, meanwhile: Callable[[], None] = lambda: None) -> None:
        """Tracing needs the interpreter; compiling does not, so `meanwhile` starts between."""
        everywhere, integer = self.devices.everywhere, np.zeros(2, np.uint32)
        with ThreadPoolExecutor() as pool:
            draw = compiled(self._draw, out_shardings=everywhere)
            traced = draw.trace(state["network"], state["carry"], integer)
            jobs = [pool.submit(traced.lower().compile)]
            learner = {"network": state["network"], "optimizer": state["optimizer"]}
            rates = np.zeros(self.objective.steps, np.float32)
            batches = jax.tree.map(
                lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype, sharding=everywhere),
                traced.out_info[0],
            )
            steps = compiled(self._steps, out_shardings=everywhere)
            jobs.append(pool.submit(steps.lower(learner, batches, rates, np.int32(0)).compile))
            if self._uses_soap:
                refresh = compiled(soap.refresh, out_shardings=everywhere)
                jobs.append(pool.submit(refresh.lower(state["optimizer"]).compile))
            meanwhile()
            self._programs = [job.result() for job in jobs]

    def round(self, state: State, seed: int, step: int, rates: NDArray) -> tuple[State, NDArray]:
        """Take one step for each learning rate: the new state, and the loss before each step."""
        draw, steps, *refresh = self._programs
        batches, carry = draw(state["network"], state["carry"], np.array([seed, step], np.uint32))
        learner = {"network": state["network"], "optimizer": state["optimizer"]}
        padded = np.pad(rates, (0, self.objective.steps - len(rates)))
        learner, losses = steps(learner, batches, padded, np.int32(len(rates)))
        if refresh and (step + len(rates)) // _REFRESH_STEPS > step // _REFRESH_STEPS:
            learner["optimizer"] = refresh[0](learner["optimizer"])
        return learner | {"carry": carry}, np.asarray(losses.addressable_data(0))[: len(rates)]

    def _draw(self, network: Network, carry: Tree, counter: Array) -> tuple[Tree, Tree]:
        key = jax.random.fold_in(jax.random.key(counter[0]), counter[1])
        return self.objective.draw(network, carry, key)

    def _steps(
        self, learner: State, batches: Tree, rates: Array, count: Array
    ) -> tuple[State, Array]:
        def step(index: Array, carried: tuple[State, Array]) -> tuple[State, Array]:
            learner, losses = carried
            batch = jax.tree.map(lambda stack: stack[index % len(stack)], batches)
            batch = self.devices.shard(batch, self.settings.batch or 1)
            loss, gradients = self.objective.value_and_grad(learner["network"], batch)
            # One freak sample must not poison the optimiser's moments.
            gradients = jax.tree.map(lambda g: jnp.where(jnp.abs(g) < 1e15, g, 0), gradients)
            updates, optimizer = self._optimizer.update(gradients, learner["optimizer"])
            network = jax.tree.map(lambda w, u: w - rates[index] * u, learner["network"], updates)
            return {"network": network, "optimizer": optimizer}, losses.at[index].set(loss)

        return jax.lax.fori_loop(0, count, step, (learner, jnp.zeros_like(rates)))
