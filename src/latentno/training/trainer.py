"""One compiled round of training: draw a stack of batches, then take a step on each."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from numpy.typing import NDArray

from latentno._xla.compilation import compiled
from latentno.models.operator import Network, Shortcut
from latentno.models.settings import TrainingSettings
from latentno.training import soap
from latentno.training.devices import Devices, local_copy
from latentno.training.objective import Objective, Tree
from latentno.training.programs import Add, Programs, Recall

# "network", "optimizer" and "carry": all that a checkpoint needs to go on bit for bit.
State = dict[str, Tree]
Leaves = list[Array]
_WARM_UP = 100
_REFRESH_STEPS = 32
# After this step a `Shortcut` is judged, by the loss of so many batches.
SHORTCUT_STEP, _SHORTCUT_BATCHES = 96, 8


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
    """Minimises an objective by steps w ← w - rate · update, with the update of SOAP or Adam."""

    def __init__(
        self, objective: Objective, settings: TrainingSettings, shortcut: Shortcut | None = None
    ) -> None:
        self.objective, self.settings, self.devices = objective, settings, Devices()
        self._shortcut = shortcut
        self._uses_soap = settings.optimizer == "soap"
        self._optimizer = soap.scale_by_soap() if self._uses_soap else optax.scale_by_adam()
        self._programs: list[Any] = []

    def new_state(self, network: Network) -> State:
        def start(network: Network) -> State:
            return {"optimizer": self._optimizer.init(network), "carry": self.objective.new_carry()}

        return jax.device_get({"network": network} | compiled(start)(network))

    def compile(
        self,
        state: State,
        meanwhile: Callable[[], None] = lambda: None,
        recall: Recall | None = None,
    ) -> None:
        """Tracing needs the interpreter; compiling does not, so `meanwhile` starts between.

        Recalled programs are ready too soon for that to pay, and it starts after them.
        """
        with ThreadPoolExecutor() as pool:
            programs = Programs(pool, self.devices.everywhere)
            programs.start(functools.partial(self._define, state), recall)
            if programs.were_traced:
                meanwhile()
            self._programs = programs.compiled()
        if not programs.were_traced:
            meanwhile()

    def _define(self, state: State, add: Add) -> None:
        """The programs take and give the leaves of trees, as no class of ours can be stored."""
        leaves, trees = _flattened(state)

        def draw(network: Leaves, carry: Leaves, counter: Array) -> tuple[Leaves, Leaves]:
            key = jax.random.fold_in(jax.random.key(counter[0]), counter[1])
            given = _unflattened(trees, network=network, carry=carry)
            batches, carried = self.objective.draw(given["network"], given["carry"], key)
            stacks, trees["batches"] = jax.tree.flatten(batches)
            return stacks, jax.tree.leaves(carried)

        def steps(
            network: Leaves, optimizer: Leaves, batches: Leaves, *schedule: Array
        ) -> tuple[Leaves, Leaves, Array]:
            learner = _unflattened(trees, network=network, optimizer=optimizer)
            after, losses = self._steps(learner, trees["batches"].unflatten(batches), *schedule)
            return jax.tree.leaves(after["network"]), jax.tree.leaves(after["optimizer"]), losses

        batches, _ = add(draw, leaves["network"], leaves["carry"], np.zeros(2, np.uint32))
        rates = np.zeros(self.objective.steps, np.float32)
        paces = self._paces(state["network"], 0)
        add(steps, leaves["network"], leaves["optimizer"], batches, rates, paces, np.int32(0))

    def round(self, state: State, seed: int, step: int, rates: NDArray) -> tuple[State, NDArray]:
        """Take one step for each learning rate: the new state, and the loss before each step."""
        state, losses = self._round(state, seed, step, rates)
        if self._uses_soap and (step + len(rates)) // _REFRESH_STEPS > step // _REFRESH_STEPS:
            with np.errstate(all="ignore"):
                refreshed = soap.refresh(local_copy(state["optimizer"]))
            state = state | {"optimizer": self.devices.replicate(refreshed)}
        if self._shortcut and step < SHORTCUT_STEP <= step + len(rates) and rates.any():
            network = self._shortcut.apply(local_copy(state["network"]))
            offered = state | {"network": self.devices.replicate(network)}
            still = np.zeros(_SHORTCUT_BATCHES, np.float32)
            own, other = (self._round(s, seed, step, still)[1].mean() for s in (state, offered))
            state = offered if other < own else state
        return state, losses

    def _paces(self, network: Network, step: int) -> NDArray:
        if self._shortcut and step >= SHORTCUT_STEP:
            return np.array(jax.tree.leaves(self._shortcut.paces(network)), np.float32)
        return np.ones(len(jax.tree.leaves(network)), np.float32)

    def _round(self, state: State, seed: int, step: int, rates: NDArray) -> tuple[State, NDArray]:
        (draw, steps), (leaves, trees) = self._programs, _flattened(state)
        batches, carry = draw(leaves["network"], leaves["carry"], np.array([seed, step], np.uint32))
        padded = np.pad(rates, (0, self.objective.steps - len(rates)))
        paces = self._paces(state["network"], step)
        network, optimizer, losses = steps(
            leaves["network"], leaves["optimizer"], batches, padded, paces, np.int32(len(rates))
        )
        state = _unflattened(trees, network=network, optimizer=optimizer, carry=carry)
        return state, np.asarray(losses.addressable_data(0))[: len(rates)]

    def _steps(
        self, learner: State, batches: Tree, rates: Array, paces: Array, count: Array
    ) -> tuple[State, Array]:
        def step(index: Array, carried: tuple[State, Array]) -> tuple[State, Array]:
            learner, losses = carried
            batch = jax.tree.map(lambda stack: stack[index % len(stack)], batches)
            batch = self.devices.shard(batch, self.settings.batch or 1)
            loss, gradients = self.objective.value_and_grad(learner["network"], batch)
            # One freak sample must not poison the optimiser's moments.
            gradients = jax.tree.map(lambda g: jnp.where(jnp.abs(g) < 1e15, g, 0), gradients)
            updates, optimizer = self._optimizer.update(gradients, learner["optimizer"])
            lengths = jax.tree.unflatten(jax.tree.structure(updates), list(rates[index] * paces))
            network = jax.tree.map(lambda w, u, a: w - a * u, learner["network"], updates, lengths)
            return {"network": network, "optimizer": optimizer}, losses.at[index].set(loss)

        return jax.lax.fori_loop(0, count, step, (learner, jnp.zeros_like(rates)))


def _flattened(state: State) -> tuple[dict[str, Leaves], dict[str, Any]]:
    """The leaves of each part, and its structure."""
    leaves, trees = {}, {}
    for name, part in state.items():
        leaves[name], trees[name] = jax.tree.flatten(part)
    return leaves, trees


def _unflattened(trees: dict[str, Any], **parts: Leaves) -> State:
    return {name: trees[name].unflatten(leaves) for name, leaves in parts.items()}
