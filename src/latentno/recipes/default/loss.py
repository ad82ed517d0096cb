"""The default recipe's loss: the residual on the modes, weighted to resemble the error."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import sympy
from jaxtyping import Array, PRNGKeyArray

from latentno._xla.fences import fenced
from latentno._xla.layout import samples_last
from latentno.discretisation.spectral.galerkin import States
from latentno.discretisation.spectral.system import System
from latentno.problem.priors import draw_inputs
from latentno.problem.symbols import Flux, jets
from latentno.recipes.default.operator import SpectralOperator
from latentno.recipes.default.window import SpectralNetwork, Window
from latentno.training.objective import JaxRandom

_STEPS = 32
# A sample with this many sensors, or with stages, costs as much to prepare as to train on, so it
# serves several steps, at other times in each.
_MANY_SENSORS = 1000
_REUSE = 4
# The share of rollouts that go on past the time domain, and that are cut short: in each
# window, and at most in all.
_BEYOND = 0.12
_CUT, _ALL_CUTS = 0.03, 0.5
# A rollout ends at this multiple of the largest state that the solver showed.
_ASTRAY = 3.0
_WILD_PROBE = 1e6
_OUTLIER = 8.0
# Errors count relative to each sample, down to this mean square.
_SMALLEST_SIZE = 0.05


class Rollouts(NamedTuple):
    """Where each sample of the last round stands.

    The window number 0 asks for a fresh sample, and -n for one in each of n more rounds.
    """

    inputs: dict[str, Array]
    start: States
    number: Array


def _capacities(system: System) -> dict[int, sympy.Expr]:
    """By state, the factors of its time derivative that depend on the unknowns alone."""
    found, states = {}, set(system.states)
    for row, state in enumerate(system.states):
        slopes = [residual.diff(state.along("t").symbol) for residual in system.problem.residuals]
        slopes = [slope for slope in slopes if slope != 0]
        if len(slopes) == 1 and state.along("t") not in states and not slopes[0].has(Flux):
            factors = sympy.Mul.make_args(slopes[0])
            if own := [
                factor for factor in factors if jets(factor) and set(jets(factor)) <= states
            ]:
                found[row] = system.scaled(sympy.Mul(*own))
    return found


class ProjectedLoss:
    """The mean over samples of (mean over s of Σₖ e^(-κs) dₖ²/(1 + |Lₖ|))^½, relative to the state.

    d = f(c) - c' is the defect over a window, |L| the stiffness and κ the causality.
    """

    steps = _STEPS

    def __init__(self, operator: SpectralOperator) -> None:
        self._operator, self._problem = operator, operator.system.problem
        self._settings = settings = operator.plan.settings.training
        assert settings.batch and settings.times
        self._batch, self._times = settings.batch, settings.times
        sensors = sum(math.prod(field.points) for field in self._problem.inputs.values())
        is_staged = (operator.plan.settings.model.stages or 1) > 1
        self._reuse = 2 * _REUSE if is_staged else 1 if 0 < sensors < _MANY_SENSORS else _REUSE
        self._count = self._batch * self.steps // self._reuse
        self._capacities = _capacities(operator.system)
        # Several devices split the samples, and need them outermost.
        self._is_one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
        is_dear = is_staged and self._is_one_cpu
        self._open = fenced(samples_last(operator.open)) if is_dear else operator.open

    def new_carry(self) -> Rollouts | None:
        if self._operator.plan.reach == 1:
            return None
        windows = self._operator.plan.settings.model.windows or 1
        return Rollouts(
            {n: jnp.zeros((self._count, *f.points)) for n, f in self._problem.inputs.items()},
            [jnp.zeros((self._count, 1, *shape)) for shape in self._operator.galerkin.shapes],
            # Staggered, or else all would be in one window at a time.
            -(jnp.arange(self._count) % windows).astype(jnp.float32),
        )

    def draw(
        self, network: SpectralNetwork, carry: Rollouts | None, key: PRNGKeyArray
    ) -> tuple[tuple[Window, Array], Rollouts | None]:
        operator, random = self._operator, JaxRandom(key)
        inputs = draw_inputs(self._problem.priors, random, self._count)
        inputs = operator.system.scaled_inputs(inputs)
        if carry is None:
            window = self._open(network, inputs, None, jnp.zeros(self._count))
        else:
            fresh, waiting = carry.number <= 0, carry.number
            inputs = {
                name: jnp.where(fresh.reshape(-1, *[1] * (new.ndim - 1)), new, carry.inputs[name])
                for name, new in inputs.items()
            }
            window = self._open(network, inputs, carry.start, jnp.maximum(waiting, 0))
            carry = self._advance(network, inputs, window, random)
            carry = carry._replace(number=jnp.where(waiting < 0, waiting + 1, carry.number))
        # Half-trained gates can send a sample astray; it must not drown the others.
        tamed = [
            jnp.clip(jnp.nan_to_num(probe), -_WILD_PROBE, _WILD_PROBE) for probe in window.probes
        ]
        window = window._replace(probes=tamed)
        offsets: Array = random.uniform((self.steps, self._times))
        times = ((jnp.arange(self._times) + offsets) / self._times) ** operator.plan.warp
        return (jax.tree.map(self._stacked, window), times), carry

    def _stacked(self, values: Array) -> Array:
        """[step, sample, ...]."""
        return values.reshape(-1, self._batch, *values.shape[1:])

    def _advance(
        self, network: SpectralNetwork, inputs: dict[str, Array], window: Window, random: JaxRandom
    ) -> Rollouts:
        """Each sample goes on from where the model itself has left it, or makes way."""
        operator, index = self._operator, window.number + 1
        end = operator.states(network, window, jnp.ones(1))
        windows = operator.plan.settings.model.windows or 1
        chance = jnp.where(index == windows, _BEYOND, 1 - min(_CUT, _ALL_CUTS / windows))
        goes_on = (random.uniform(index.shape) < chance) & (index < operator.plan.reach)
        for state, largest in zip(end, operator.plan.largest, strict=True):
            goes_on &= jnp.linalg.norm(state.reshape(len(state), -1), axis=1) < _ASTRAY * largest
        return Rollouts(inputs, end, jnp.where(goes_on, index, 0))

    def value_and_grad(
        self, network: SpectralNetwork, batch: tuple[Window, Array]
    ) -> tuple[Array, SpectralNetwork]:
        if not self._is_one_cpu:
            return jax.value_and_grad(self.loss)(network, *batch)
        return fenced(jax.value_and_grad(samples_last(self.loss)))(network, *batch)

    def loss(self, network: SpectralNetwork, window: Window, s: Array) -> Array:
        operator = self._operator
        states, defects = operator.defect(lambda s: operator.states(network, window, s), window, s)
        power = size = jnp.zeros(())
        for row, stiffness in enumerate(operator.stiffness(window)):
            weight = 1 / (1 + stiffness)
            modes = tuple(range(2, defects[row].ndim))
            if operator.galerkin.states[row].subscript:
                frequency = (
                    operator.length(window) * operator.lift.stiffness(window.bound, jnp)[row]
                )
                # An error in the velocity moves a fast mode less than a slow one.
                weight = weight * (self._gain(row, window) / (1 + frequency)) ** 2
            else:
                size += (states[row] ** 2).sum(modes).mean(1)
            own = (weight * defects[row] ** 2).sum(modes)
            power += (
                own * self._capacity(row, states, window, s) if row in self._capacities else own
            )
        early = jnp.exp(-(self._settings.causality or 0) * operator.elapsed(window, s))
        norms = jnp.sqrt((power * early).mean(1) + 1e-20)
        relative = norms / jnp.sqrt(jax.lax.stop_gradient(size) + _SMALLEST_SIZE)
        # A sample gone astray counts for no more than a few ordinary ones.
        sound = jax.lax.stop_gradient(jnp.minimum(relative, 1e15))
        most = _OUTLIER * jnp.exp(jnp.log(sound).mean())
        return (relative * jnp.minimum(1, most / sound)).mean()

    def _capacity(self, row: int, states: States, window: Window, s: Array) -> Array:
        """[sample, time]: the mean square of m in m(u) u_t = f, relative to that over the window.

        This weight turns the defect back into the residual as written. Without it the loss has a
        pole where m vanishes, and a model that strays past it never comes back.
        """
        galerkin, time = self._operator.galerkin, self._operator.time(window, s)
        extended, grid = galerkin.extend(states, window.bound, time, jnp), galerkin.grid()
        values = galerkin.fields(extended, window.bound, time, grid, jnp)(self._capacities[row])
        size = jax.lax.stop_gradient(grid.mean(jnp.abs(values)).mean(1)) + 1e-30
        return grid.mean((values / size.reshape(-1, *[1] * (values.ndim - 1))) ** 2)

    def _gain(self, row: int, window: Window) -> Array | float:
        system, states = self._operator.system, self._operator.galerkin.states
        ratio = system.scale_of(states[row])[1] / system.scale_of(states[row - 1])[1]
        return 1 + ratio * self._problem.axes["t"].length * self._operator.length(window)
